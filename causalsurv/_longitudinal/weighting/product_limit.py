"""Weighted Kaplan-Meier and Aalen-Johansen curves, and means at the end of follow-up.

Each is a smooth function of a tally of weighted rows, whose influence values are plain: a person's
own rows, plus what they do to everybody's weights through the fitted models.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from scipy.sparse import coo_array

from causalsurv._longitudinal.results.sandwich import TallyInfluence
from causalsurv._longitudinal.results.tally import AT_RISK, ENTERED, EVENTS, TallyGrid
from causalsurv._longitudinal.study.cohort import Cohort
from causalsurv._longitudinal.study.specification import Specification
from causalsurv._longitudinal.weighting.products import Weights
from causalsurv._longitudinal.weighting.rows import Rows
from causalsurv._longitudinal.weighting.slopes import gradient_by_period, slopes_of
from causalsurv._solvers.matrices import gather
from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.data._packing import Packed

_WIDELY = 1 / 3  # of the rows, for a scenario to be widely followed
_MOST_TOGETHER = 4  # scenarios, since each one's terms meet every other's slopes


@dataclass(frozen=True)
class ProductLimit:
    """The rows `at_risk`, and each cause's events or the outcome's values."""

    rows: Rows
    at_risk: Mask
    outcomes: list[Array]

    @classmethod
    def of(cls, cohort: Cohort, spec: Specification, rows: Rows) -> "ProductLimit":
        """Read the causes of a cohort."""
        at_risk = rows.counted & cohort.at_risk[spec.causes[0]]
        return cls(
            rows,
            at_risk,
            [Packed.of(np.where(at_risk, cohort.values[x], 0)).values for x in spec.causes],
        )

    def tally(self, weights: Weights, grid: TallyGrid, at_risk: Floats | None = None) -> Floats:
        """Return the tally by (group, quantity, time); `at_risk` may be known already, by cell."""
        sums = np.zeros((EVENTS + len(self.outcomes), grid.n_cells))
        sums[ENTERED] = np.bincount(grid.first_cell, weights.copies, grid.n_cells)
        sums[AT_RISK] = weights.power_sums(grid, 1, self.at_risk) if at_risk is None else at_risk
        for total, (rows, values) in zip(sums[EVENTS:], self._events(weights), strict=True):
            total += np.bincount(self.rows.cells(rows, grid), values, grid.n_cells)
        return grid.unfold(sums)

    def count_events(self, weights: Weights, grid: TallyGrid) -> Array:
        """Return the followers' events, without weights, by (group, cause, time)."""
        cells = (self.rows.cells(rows[x != 0], grid) for rows, x in self._events(weights))
        return grid.unfold(np.array([np.bincount(x, minlength=grid.n_cells) for x in cells]))

    def influence(
        self, scenarios: list[Weights], grid: TallyGrid, is_fitted: bool
    ) -> list[TallyInfluence]:
        """Return what people do to tallies; with `is_fitted`, through the weights' models too."""
        gradients: dict[Weights, Floats] = {}
        for together in _sharing_rows([x for x in scenarios if is_fitted and x.factors.sources]):
            gradients |= self._gradients(together, grid)
        none = np.zeros((len(grid.labels), 1 + len(self.outcomes), grid.n_times, 0))
        return [
            TallyInfluence(
                partial(self._own_at_risk, weights, grid.n_times),
                gradients.get(weights, none),
                weights.factors.errors if is_fitted else [],
                self._own_events(weights, grid.n_times),
            )
            for weights in scenarios
        ]

    def _gradients(self, scenarios: list[Weights], grid: TallyGrid) -> dict[Weights, Floats]:
        """Return the gradients of tallies in their models' parameters, from one pass."""
        sources = list(dict.fromkeys(x for weights in scenarios for x in weights.factors.sources))
        ends = np.cumsum([0, *(len(x.chances.influence) for x in sources)])
        columns = {x: range(*ends[at : at + 2]) for at, x in enumerate(sources)}
        n_terms = len(scenarios) * (1 + len(self.outcomes))
        total = np.zeros((len(grid.labels), n_terms, grid.n_times, ends[-1]))
        followed = reduce(np.logical_or, (weights.values > 0 for weights in scenarios))
        for group, rows in self.rows.by_group(followed, grid):
            rows, periods = self.rows.by_period(rows)
            each = np.array([x.unless_truncated(rows, x.in_full(rows)) for x in scenarios])
            terms = each[:, np.newaxis] * gather([self.at_risk, *self.outcomes], rows)
            total[group, :, : len(periods)] += gradient_by_period(
                terms.reshape(n_terms, -1), *slopes_of(sources, self.rows, rows), periods
            )
        return {
            weights: own[..., [at for x in weights.factors.sources for at in columns[x]]]
            for weights, own in zip(scenarios, np.split(total, len(scenarios), 1), strict=True)
        }

    def _own_at_risk(self, weights: Weights, n_times: int, people: slice) -> Floats:
        """Return some people's weights while at risk, by (person, 1, time)."""
        first, last = self.rows.baseline_row[people], self.rows.last_row[people]
        span = slice(first[0], last[-1] + 1)
        period, values = self.rows.period[span], weights.in_full(span) * self.at_risk[span]
        found = np.zeros((len(first), n_times))
        has_row = np.tri(n_times, dtype=bool).take(last - first, axis=0, mode="clip")
        found[has_row] = values[(period >= 0) & (period < n_times)]
        return found[:, np.newaxis]

    def _own_events(self, weights: Weights, n_times: int) -> coo_array:
        """Return everybody's weighted events, by (person, cause and time)."""
        each = [
            (values, self.rows.person[rows], cause * n_times + self.rows.period[rows])
            for cause, (rows, values) in enumerate(self._events(weights))
        ]
        values, people, cells = map(np.concatenate, zip(*each, strict=True))
        return coo_array((values, (people, cells)), (len(weights.copies), len(each) * n_times))

    def _events(self, weights: Weights) -> Iterator[tuple[Integers, Floats]]:
        """Yield, for each cause, the few rows that add to it, and what they add."""
        for outcome, rows in zip(self.outcomes, self._event_rows, strict=True):
            yield rows, outcome[rows] * weights.in_full(rows)

    @cached_property
    def _event_rows(self) -> list[Integers]:
        return [np.flatnonzero(x != 0) for x in self.outcomes]


def _sharing_rows(scenarios: list[Weights]) -> list[list[Weights]]:
    """Put together those with many followers, for whom one reading of the rows saves time."""
    dense = [x for x in scenarios if np.count_nonzero(x.values > 0) > _WIDELY * len(x.values)]
    shared = [dense[at : at + _MOST_TOGETHER] for at in range(0, len(dense), _MOST_TOGETHER)]
    return shared + [[x] for x in scenarios if x not in dense]


def as_risks(tallies: Floats) -> Floats:
    """Rescale each period of tallies to one person who is never censored.

    Risks stay the same, and hazard ratios no longer depend on how the weights are scaled.
    """
    at_risk = tallies[..., AT_RISK : AT_RISK + 1, :]
    shares = tallies[..., AT_RISK:, :] / np.where(at_risk > 0, at_risk, np.inf)
    survival = np.cumprod(
        np.maximum(1 - shares[..., 1:, :].sum(axis=-2, keepdims=True), 0), axis=-1
    )
    shares[..., 1:] *= survival[..., :-1]
    return np.concatenate([tallies[..., :AT_RISK, :], shares], axis=-2)
