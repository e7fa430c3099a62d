"""Tallies: weighted sums by group and time, from which every measure follows.

A tally's last two axes are the quantity and the time. Its quantities are the people entering,
those first intervened on, those at risk, and then the events of each cause. For an outcome at the
end of follow-up, the one "cause" holds the sum of the outcome. Checkpoints store this layout.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalsurv._checks import show
from causalsurv._longitudinal.study.cohort import People
from causalsurv._typing import Floats, Integers
from causalsurv.data._panel import MAX_PERIODS
from causalsurv.exceptions import DataError, SpecificationError

ENTERED, FIRST_CHANGED, AT_RISK, EVENTS = range(4)


def tally_of_risks(risks: Floats, is_event: bool = True) -> Floats:
    """Return the tally of one person who has these risks, by (..., cause, time).

    That gives every measure to an estimator that has no counts. An outcome that is no event has
    its means in place of risks. Nothing is known of how many were intervened on.
    """
    events = np.diff(risks, axis=-1, prepend=0) if is_event else risks
    at_risk = 1 - (risks - events).sum(axis=-2, keepdims=True)
    entered = np.broadcast_to(np.arange(risks.shape[-1]) == 0, at_risk.shape)
    return np.concatenate([entered, np.full_like(at_risk, np.nan), at_risk, events], axis=-2)


@dataclass(frozen=True)
class TallyGrid:
    """The cells of a tally, and the one in which each real person starts.

    Cell number `group * n_times + k` is for the period that starts at time `origin + k`.
    """

    labels: list[Any]
    origin: int
    n_times: int
    first_cell: Integers
    by: Any = None  # the column whose levels are the groups

    @classmethod
    def of(
        cls, people: People, group: Integers, labels: list[Any], time_scale: Any, by: Any = None
    ) -> "TallyGrid":
        """Lay out a grid that holds everybody's simulated follow-up."""
        origin = int(people.entry.min())
        n_times = int((people.entry + people.end).max()) - origin
        if n_times > MAX_PERIODS:
            raise DataError(
                f"Column {show(time_scale)} spans {n_times:,} periods, beyond the limit of "
                f"{MAX_PERIODS:,}. Check that it is measured in periods."
            )
        return cls(labels, origin, n_times, group * n_times + people.entry - origin, by)

    @property
    def n_cells(self) -> int:
        """The number of groups times the number of times."""
        return len(self.labels) * self.n_times

    @property
    def group(self) -> Integers:
        """Each person's group, as a position in `labels`."""
        return self.first_cell // self.n_times

    def check_read_by(self, label: str, variables: Container[str]) -> None:
        """Refuse groups to which a marginal model would give each other's risks."""
        if self.by is not None and self.by not in variables:
            raise SpecificationError(
                f"by={show(self.by)} needs that column in {label}, which would otherwise give "
                "every group the risk of the whole. Add it there, and its interaction with "
                "treatment if the effect may differ; or fit each group apart."
            )

    def effective_sizes(self, batches: Iterable[tuple[Integers, Floats]]) -> Floats:
        """Return how many equal weights would say as much as these, by (group, time)."""
        total, squares = np.zeros((2, self.n_cells))
        for cells, weights in batches:
            total += np.bincount(cells, weights, self.n_cells)
            squares += np.bincount(cells, weights**2, self.n_cells)
        return (total**2 / np.where(squares > 0, squares, np.inf)).reshape(-1, self.n_times)

    def unfold(self, sums: Floats) -> Floats:
        """Turn sums by (..., quantity, cell) into sums by (..., group, quantity, time)."""
        return sums.reshape(*sums.shape[:-1], len(self.labels), self.n_times).swapaxes(-2, -3)
