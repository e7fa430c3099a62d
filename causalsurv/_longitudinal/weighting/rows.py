"""The rows that get weights, and sums and products along each person's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from causalsurv._longitudinal.observed import share_missed
from causalsurv._longitudinal.results.tally import TallyGrid
from causalsurv._longitudinal.study.cohort import Cohort
from causalsurv._longitudinal.study.specification import Specification
from causalsurv._typing import Floats, Integers, Mask

LARGEST = 1e100  # keeps a product finite
_BATCH = 24_000  # rows, whose slopes then stay in the processor's cache


@dataclass(frozen=True)
class Rows:
    """A cohort's rows. `counted` marks those at risk of the causes, within the periods asked for.

    `shares` is how much of each counts, and `missed` how much of its period the censored miss on
    average; both are None if people leave only between periods.
    """

    person: Integers
    period: Integers
    baseline_row: Integers
    last_row: Integers
    case_weights: Floats
    counted: Mask
    shares: Floats | None
    missed: Floats | None

    @classmethod
    def of(cls, cohort: Cohort, spec: Specification, events: list[str]) -> "Rows":
        """Read a cohort whose weights undo these events."""
        panel, first = cohort.panel, spec.causes[0]
        counted = panel.followed & (panel.period < cohort.n_periods)
        counted &= (cohort.people.weights > 0)[panel.person]
        if spec.kind == "survival":
            counted &= cohort.at_risk[first]
        else:
            counted &= cohort.measured & (
                (panel.period < cohort.n_periods - 1) | cohort.at_risk[first]
            )
            for name in spec.events.keys() - {first}:
                counted &= cohort.values[name] == 0
        shares = cohort.row_weights(first, in_model=False)
        parts = None if isinstance(shares, float) else shares
        missed = share_missed(cohort, events, parts) if events and parts is not None else None
        people = panel.baseline_row, panel.last_row, cohort.people.weights
        return cls(panel.person, panel.period, *people, counted, parts, missed)

    def running_product(self, factors: Floats) -> Floats:
        """Multiply each person's factors from period 0, to and including each row."""
        product, (starts, counts) = factors.copy(), self._longest_first
        running = product[starts]
        for period, n in enumerate(counts[1:], start=1):
            rows = starts[:n] + period
            product[rows] = running = np.minimum(running[:n] * product[rows], LARGEST)
        return product

    @cached_property
    def _longest_first(self) -> tuple[Integers, list[int]]:
        return _longest_first(self.last_row, self.period)

    def before(self, products: Floats) -> Floats:
        """Return running products as they stood when each row's period began."""
        earlier = np.roll(products, 1)
        earlier[self.baseline_row] = 1
        return earlier

    def batches(self, among: Mask, most_people: int = _BATCH) -> Iterator[Integers]:
        """Yield some rows in order, a few whole people at a time."""
        step = max(1, min(most_people, _BATCH * len(self.last_row) // len(self.person)))
        for first in range(0, len(self.last_row), step):
            start, stop = self.baseline_row[first], self.last_row[first : first + step][-1] + 1
            if len(rows := start + np.flatnonzero(among[start:stop])):
                yield rows

    def by_group(self, among: Mask, grid: TallyGrid) -> Iterator[tuple[int, Integers]]:
        """Yield `batches` of one group at a time, with that group."""
        for rows in self.batches(among):
            if len(grid.labels) == 1:
                yield 0, rows
                continue
            groups = self.cells(rows, grid) // grid.n_times
            yield from ((group, rows[groups == group]) for group in np.unique(groups).tolist())

    def by_period(self, rows: Integers) -> tuple[Integers, list[slice]]:
        """Sort a batch, which has each person's rows from period 0 on; say where each period is.

        The longest records come first, so that a period's people are the first of those before.
        """
        period = self.period[rows]
        starts = np.flatnonzero(period == 0)
        last = np.append(starts[1:], len(rows)) - 1
        assert np.array_equal(period[last], last - starts) and len(starts) and starts[0] == 0
        starts, counts = _longest_first(last, period)
        order = np.concatenate([starts[:n] + k for k, n in enumerate(counts)])
        return rows[order], [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    def cells(self, rows: Integers, grid: TallyGrid) -> Integers:
        """Return where some rows fall in a tally."""
        period = self.period[rows]
        return period if len(grid.labels) == 1 else grid.first_cell[self.person[rows]] + period

    def running_sums(self, values: Floats, rows: Integers) -> Floats:
        """Add up, in place, the values on a batch of rows: the last axis, within each person."""
        starts = np.flatnonzero(np.diff(self.person[rows], prepend=-1))
        values[..., starts[1:]] -= np.add.reduceat(values, starts, axis=-1)[..., :-1]
        return np.cumsum(values, axis=-1, out=values)


def _longest_first(last_rows: Integers, period: Integers) -> tuple[Integers, list[int]]:
    """Return people's rows of period 0, the longest records first, and how many see each period."""
    ends = period[last_rows]
    shortfall = ends.max() - ends  # in the narrowest type, which sorts by counting
    order = np.argsort(shortfall.astype(np.min_scalar_type(ends.max())), kind="stable")
    starts = (last_rows - ends)[order]
    return starts, np.bincount(ends)[::-1].cumsum()[::-1].tolist()
