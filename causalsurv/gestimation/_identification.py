"""What the two estimators must each supply, and the search for psi that they share."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np

from causalsurv._checks import check_integer, check_number, show
from causalsurv._typing import Floats
from causalsurv.exceptions import EstimationError, SpecificationError
from causalsurv.gestimation._structural import FollowUp, Regime
from causalsurv.gestimation._survival import Survival
from causalsurv.inference._effects import Interval
from causalsurv.inference._inversion import QUICK_SEARCH, SEARCHES, Inversion

MAX_GRID = 1_000_000


class Identification(ABC):
    """A weighted sample, and the test that its unexposed times must pass at the true psi.

    The methods that take `weights` serve bootstrap replicates, which reweight the same people.
    """

    follow_up: FollowUp
    weights: Floats

    @abstractmethod
    def z(self, psi: float) -> float:
        """Return the test statistic; NaN where the data say nothing."""

    @abstractmethod
    def n_events(self, psi: float) -> int:
        """Count the events that recensoring leaves."""

    @abstractmethod
    def scenarios(self, psi: float, regime: Regime, weights: Floats) -> tuple[Survival, Survival]:
        """Return survival without exposure, and under a regime."""

    @abstractmethod
    def log_hazard_ratio(self, psi: float, regime: Regime, weights: Floats) -> float:
        """Compare the two scenarios in a Cox model."""

    def hazard_ratio_interval(
        self, estimate: float, regime: Regime, inversion: Inversion, alpha: float
    ) -> Interval | None:
        """Return an analytic interval, or None for the hazard ratios at the limits of psi."""
        return None


def make_grid(psi_range: Any, n_grid: Any, doses: Floats) -> Floats:
    """Return the candidate values of psi."""
    pair = np.shape(psi_range) == (2,) and all(isinstance(x, Real) for x in psi_range)
    if not (pair and -np.inf < psi_range[0] < psi_range[1] < np.inf):
        raise SpecificationError(
            f"psi_range must be two finite numbers, the lower first, not {show(psi_range)}."
        )
    low, high = psi_range
    check_number("n_grid", check_integer("n_grid", n_grid, lowest=3), 3, MAX_GRID)
    grid = np.linspace(low, high, n_grid)
    # With large doses all that matters happens near 0, which then gets a grid of its own.
    reach = 6 / np.abs(doses).max()
    near_low, near_high = max(low, -reach), min(high, reach)
    if 0 < near_high - near_low < (high - low) / 2:
        outer = grid[(grid < near_low) | (grid > near_high)]
        grid = np.sort(np.append(outer, np.linspace(near_low, near_high, n_grid)))
    return grid


def solve(test: Identification, grid: Floats, solver: str) -> Inversion:
    """Scan the test along the grid, and refuse to go on unless it changes sign."""
    inversion = Inversion(test.z, grid, SEARCHES[solver])
    if len(inversion.roots):
        return inversion
    where = f"for psi between {grid[0]:g} and {grid[-1]:g}"
    if np.isnan(inversion.z).all():
        raise EstimationError(
            f"The test statistic is undefined {where}: too few events are left, or exposure does "
            "not vary among comparable people. Check the data and psi_range."
        )
    raise EstimationError(
        f"The test statistic does not change sign {where}, so there is no estimate. Widen "
        "psi_range; if that fails, the data say too little about psi."
    )


def solve_replicate(test: Identification, grid: Floats) -> dict[str, Any]:
    """Return what a bootstrap replicate keeps: enough to answer any later call of `effect`."""
    psi = Inversion(test.z, grid, QUICK_SEARCH).estimate
    if np.isnan(psi):
        psi = solve(test, grid, "root").estimate
    log_ratio = test.log_hazard_ratio(psi, Regime(), test.weights)
    return {"psi": psi, "hazard_ratio": np.exp(log_ratio), "weights": test.weights}
