"""The gestimation package."""
