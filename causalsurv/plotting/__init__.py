"""Plots of effect tables, in the style that every estimator's `plot` methods share."""

from causalsurv.plotting._curves import plot_curves
from causalsurv.plotting._forest import plot_forest

__all__ = ["plot_curves", "plot_forest"]
