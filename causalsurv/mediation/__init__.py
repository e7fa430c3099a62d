"""The mediation package."""
