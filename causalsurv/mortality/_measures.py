"""The ratios and differences of observed and expected deaths, and their Poisson limits."""

import numpy as np
from scipy.special import gammaincinv, ndtri

from causalsurv._typing import Floats
from causalsurv.inference._effects import Interval
from causalsurv.mortality._totals import Totals

MEASURES = [
    "observed",
    "expected",
    "expected_classical",
    "cmr",
    "smr",
    "crr",
    "excess_deaths",
    "person_years",
    "person_years_expected",
    "years_lost",
]
CLASSICAL = ["observed", "expected_classical", "smr", "person_years"]  # need no end of study
RATIOS = ["cmr", "smr", "crr"]


def with_margins(totals: Totals) -> Totals:
    """Put the sum over groups, and over causes, first on the last two axes."""
    extended = {}
    for name, values in totals.items():
        for axis in (-2, -1):
            values = np.concatenate([values.sum(axis, keepdims=True), values], axis)
        extended[name] = values
    shape = extended["observed"].shape
    for name in ("person_years", "person_years_expected"):
        extended[name] = np.broadcast_to(extended[name][..., :1], shape)
    # This is the sum over causes, plus any time that the lost go unobserved.
    difference = extended["person_years_expected"] - extended["person_years"]
    extended["years_lost"][..., 0] = difference[..., 0]
    return extended


def compute_measures(totals: Totals) -> Totals:
    """Return every measure, from sums that have their margins."""
    return totals | _contrasts(totals["observed"], totals)


def poisson_intervals(totals: Totals, alpha: float, method: str) -> dict[str, Interval]:
    """Return the limits that follow from those of the observed count, all else being fixed."""
    observed = totals["observed"]
    limits = byar_limits(observed, alpha) if method == "byar" else exact_limits(observed, alpha)
    lower, upper = (_contrasts(count, totals) for count in limits)
    errors = _contrasts(np.sqrt(observed), totals) | {"excess_deaths": np.sqrt(observed)}
    return {name: Interval(errors[name], lower[name], upper[name], method) for name in errors}


def byar_limits(count: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return Byar's approximate limits for the mean of a Poisson count."""

    def limit(n: Floats, z: float) -> Floats:
        return n * (1 - 1 / (9 * n) + z / (3 * np.sqrt(n))) ** 3

    z = ndtri(1 - alpha / 2)
    lower = np.where(count > 0, limit(np.maximum(count, 1), -z), 0)
    return np.maximum(lower, 0), limit(count + 1, z)


def exact_limits(count: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return the means under which a count so high, or so low, has probability alpha / 2."""
    lower = np.where(count > 0, gammaincinv(np.maximum(count, 1), alpha / 2), 0)
    return lower, gammaincinv(count + 1, 1 - alpha / 2)


def _contrasts(observed: Floats, totals: Totals) -> Totals:
    expected = totals["expected"]
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "observed": observed,
            "cmr": observed / expected,
            "smr": observed / totals["expected_classical"],
            "crr": observed / totals["person_years"] / (expected / totals["person_years_expected"]),
            "excess_deaths": observed - expected,
        }
