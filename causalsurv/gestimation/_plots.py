"""The plots of the g-estimators."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from causalsurv.inference._inversion import Inversion
from causalsurv.plotting import plot_curves
from causalsurv.plotting._style import BAND_OPACITY, COLORS, GUIDE, INK, finish, get_axes, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_g_function(inversion: Inversion, alpha: float, ax: Axes | None) -> Axes:
    """Draw the test statistic against psi."""
    ax, found = get_axes(ax), inversion.confidence_set(alpha)
    points, roots, estimate = inversion.points, inversion.roots, inversion.estimate
    critical = ndtri(1 - alpha / 2)
    ax.axhspan(-critical, critical, color=GUIDE, alpha=BAND_OPACITY, lw=0, label="Not rejected")
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.plot(points, inversion.z, color=COLORS[0], label="Test statistic")
    label = f"{100 * (1 - alpha):g}% limits: {found.lower:.3g}, {found.upper:.3g}"
    for limit in filter(np.isfinite, (found.lower, found.upper)):
        ax.axvline(limit, color=INK, linestyle="--", linewidth=0.9, label=label)
        label = "_repeated"
    if len(others := roots[roots != estimate]):
        ax.plot(others, 0 * others, "o", color=COLORS[1], fillstyle="none", label="Other roots")
    ax.plot(estimate, 0, "o", color=COLORS[1], label=f"Estimate: {estimate:.3g}")
    # A precise estimate would be a sliver of the range searched; show all that is in doubt.
    doubtful = np.array([found.lower, found.upper, *roots, *np.ravel(found.beyond)])
    margin = 2 * (found.upper - found.lower)
    low, high = max(doubtful.min() - margin, points[0]), min(doubtful.max() + margin, points[-1])
    shown = np.interp([low, high], points, np.nan_to_num(inversion.z))
    shown = np.append(shown, inversion.z[(low <= points) & (points <= high)])
    height = 1.1 * max(np.nanmax(np.abs(shown)), 1.5 * critical)
    ax.set(xlim=(low, high), ylim=(-height, height))
    return finish(ax, "Candidate \N{GREEK SMALL LETTER PSI}", "Test statistic z")


def plot_survival(curves: pd.DataFrame, time_label: str, ax: Axes | None) -> Axes:
    """Draw an effect table of survival probabilities."""
    curves = curves.assign(scenario=curves["scenario"].map(words))
    ax = plot_curves(curves, ax=ax, xlabel=time_label, ylabel="Survival probability", step=True)
    ax.set_ylim(0, 1.02)
    return ax


def plot_weights(weights: pd.Series, ax: Axes | None) -> Axes:
    """Draw a histogram, with a log scale for the counts so that single large weights show."""
    from matplotlib import ticker

    ax = get_axes(ax)
    span = (weights.min(), max(weights.max(), weights.min() + 0.1))
    ax.hist(weights, bins=40, range=span, log=True, color=COLORS[0], edgecolor="white", lw=0.4)
    ax.set_ylim(bottom=0.5)
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    return finish(ax, "Censoring weight", "Uncensored people (log scale)")
