"""The gformula package."""
