"""The plotting package."""
