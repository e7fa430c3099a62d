"""The mortality package."""
