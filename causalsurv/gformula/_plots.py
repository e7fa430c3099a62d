"""The g-formula's plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from causalsurv._checks import check_option
from causalsurv.exceptions import SpecificationError
from causalsurv.gformula._interventions import Limit
from causalsurv.gformula._scenarios import NATURAL_COURSE, OBSERVED, Scenario
from causalsurv.gformula._specification import Specification
from causalsurv.plotting import plot_curves, plot_forest
from causalsurv.plotting._style import GUIDE, finish, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def time_label(spec: Specification) -> str:
    """Name the time axis, with its unit."""
    if spec.time_scale is not None:
        return str(spec.time_scale)
    return f"Time since baseline ({spec.time_col} periods)"


def plot_effect(table: pd.DataFrame, spec: Specification, cause: Any, ax: Axes | None) -> Axes:
    """Draw one measure for one cause: over time if it has a course, or else as a forest plot."""
    table = of_cause(table, spec, cause)
    if table.empty:
        raise SpecificationError("There is nothing to draw: only the reference has been chosen.")
    label = _measure_label(table)
    if spec.kind != "survival":
        return plot_forest(table, ax=ax, xlabel=label)
    # The observed curve's band would lie on that of the natural course, and muddy it.
    table = table.assign(ci_lower=table["ci_lower"].where(table["scenario"] != OBSERVED))
    return plot_curves(table, ax=ax, xlabel=time_label(spec), ylabel=label)


def of_cause(table: pd.DataFrame, spec: Specification, cause: Any) -> pd.DataFrame:
    """Keep the rows of one cause, by default the outcome."""
    return table[(table["cause"] == spec.choose_cause(cause)) | table["cause"].isna()]


def plot_check(check: pd.DataFrame, spec: Specification, variable: Any, ax: Axes | None) -> Axes:
    """Draw one variable of the natural-course check."""
    variable = spec.outcome_name if variable is None else variable
    chosen = (check["variable"] == variable) | check["variable"].str.startswith(f"{variable} == ")
    if not chosen.any():
        check_option("variable", variable, check["variable"].unique())
    rows = check[chosen].rename(columns={"simulated": NATURAL_COURSE, "variable": "cause"})
    rows = rows.melt(
        ["group", "cause", "measure", "time"], ["observed", NATURAL_COURSE], "scenario", "estimate"
    )
    measure = rows["measure"].iloc[0] if variable in set(rows["cause"]) else "share at each level"
    return plot_curves(
        rows, ax=ax, xlabel=time_label(spec), ylabel=f"{words(measure)} of {variable}"
    )


def plot_limits(table: pd.DataFrame, scenarios: list[Scenario], ax: Axes | None) -> Axes:
    """Draw a risk against the limit of each scenario that is one plain `Limit`."""
    limits = {
        scenario.name: scenario.source[0]
        for scenario in scenarios[1:]
        if len(scenario.source) == 1 and isinstance(scenario.source[0], Limit)
    }
    kinds = {repr((x.variable, x.when, x.times, x.probability)) for x in limits.values()}
    if len(kinds) != 1:
        raise SpecificationError(
            "This plot needs scenarios that are each one Limit, differing only in upper=."
        )
    rows = table[table["scenario"].isin(limits)]
    rows = rows.assign(limit=[limits[name].upper for name in rows["scenario"]], scenario=None)
    ax = plot_curves(rows, ax=ax, x="limit")
    ax.lines[-1].set(marker="o", label="with the limit")
    natural = table.loc[table["scenario"] == NATURAL_COURSE, "estimate"].iloc[0]
    ax.axhline(natural, color=GUIDE, linestyle="--", label=NATURAL_COURSE)
    ylabel = f"{_measure_label(table)} by {table['time'].iloc[0]:g}"
    return finish(ax, f"Limit on {next(iter(limits.values())).variable}", ylabel)


def _measure_label(table: pd.DataFrame) -> str:
    measure, cause = table["measure"].iloc[0], table["cause"].iloc[0]
    if cause is None:
        return words(measure)
    joint = " of " if measure in ("risk", "mean") else ", "
    return words(measure) + joint + ("any event" if cause == "all" else cause)
