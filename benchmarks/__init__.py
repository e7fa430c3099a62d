"""Speed, memory and calibration studies. Run them from the project's root with ``python -m``."""
