"""Identification by no unmeasured confounding: T(psi) must not predict exposure."""

import numpy as np

from causalsurv._typing import Floats, Mask
from causalsurv.gestimation._exposure import ExposureSums
from causalsurv.gestimation._identification import Identification
from causalsurv.gestimation._structural import ROUNDING, FollowUp, Regime
from causalsurv.gestimation._survival import Survival, log_hazard_ratio

TRANSFORMS = ("indicator", "min_time")


class ExposureTest(Identification):
    """The score test for adding a function of T(psi) to the exposure model."""

    def __init__(
        self, follow_up: FollowUp, weights: Floats, sums: ExposureSums, transform: str
    ) -> None:
        self.follow_up, self.weights, self.sums = follow_up, weights, sums
        self.tested = follow_up.take(sums.people)
        # If nobody's follow-up has an end, the indicator is 1 for all and T(psi) is used itself.
        self.transform = transform if np.isfinite(follow_up.end).all() else "min_time"

    def z(self, psi: float) -> float:
        """Return the test statistic; NaN where recensoring leaves no event."""
        time, end, seen = _delta(self.tested, psi)
        if not seen.any():
            return np.nan
        if self.transform == "indicator":
            return self.sums.z(seen.astype(float))
        time = np.where(seen, time, end)
        return self.sums.z(time / max(time.max(), np.finfo(float).tiny))

    def n_events(self, psi: float) -> int:
        """Count the events that would have been seen under any exposure."""
        return int(_delta(self.follow_up, psi)[2].sum())

    def scenarios(self, psi: float, regime: Regime, weights: Floats) -> tuple[Survival, Survival]:
        """Return the whole uncensored cohort twice: never exposed, and under the regime."""
        unexposed = self.follow_up.recensored(psi, weights).take(weights > 0)
        return unexposed, regime.apply(psi, unexposed)

    def log_hazard_ratio(self, psi: float, regime: Regime, weights: Floats) -> float:
        """Fit a Cox model to the two copies of the cohort."""
        unexposed, exposed = self.scenarios(psi, regime, weights)
        time = np.append(unexposed.time, exposed.time)
        both = Survival(time, np.tile(unexposed.event, 2), np.tile(unexposed.weights, 2))
        return log_hazard_ratio(np.repeat([[0.0], [1.0]], len(unexposed.time), axis=0), both)


def _delta(follow_up: FollowUp, psi: float) -> tuple[Floats, Floats, Mask]:
    """Return T(psi), C(psi), and Delta(psi): whether the event comes strictly before C(psi)."""
    time, end = follow_up.unexposed_time(psi), follow_up.unexposed_end(psi)
    return time, end, follow_up.event & (time < end * (1 - ROUNDING))
