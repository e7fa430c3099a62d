"""From each row's factor to its weight, and how that weight moves with the models' parameters."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from causalsurv._checks import check_number, show
from causalsurv._longitudinal.results.tally import TallyGrid
from causalsurv._longitudinal.weighting.chances import Chances
from causalsurv._longitudinal.weighting.plans import Plan
from causalsurv._longitudinal.weighting.rows import LARGEST, Rows
from causalsurv._longitudinal.weighting.slopes import Source, slopes_of
from causalsurv._longitudinal.weights import check_truncation
from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.exceptions import EstimationError, SpecificationError

Truncation: TypeAlias = float | tuple[float, float] | None


@dataclass(frozen=True)
class Factors:
    """Each row's factor under a plan: the models that divide it, and those that multiply it.

    `counts` says how often a resample holds each person.
    """

    plan: Plan
    rows: Rows
    denominators: list[Chances]
    numerators: list[Chances]
    counts: Array | None = None

    def values(self) -> tuple[Floats, Floats]:
        """Return each row's factor in the weights of later rows, and in its own.

        They differ where people are censored inside a period, and so miss only part of it.
        """
        through = np.ones(len(self.rows.person))
        for chances in self.denominators:
            if chances.name in self.plan.treatments:
                through[chances.rows] *= self.plan.treatments[chances.name].factors(chances)
        for chances in self.numerators:
            if chances.name in self.plan.treatments:
                through[chances.rows] *= chances.observed
        own = through if self.rows.missed is None else through.copy()
        for models, change in [(self.denominators, np.divide), (self.numerators, np.multiply)]:
            if events := [x.on_every_row() for x in models if x.name in self.plan.events]:
                staying = events[0] if len(events) == 1 else np.prod(events, axis=0)
                change(through, staying, out=through)
                if self.rows.missed is not None:
                    change(own, 1 - (1 - staying) * self.rows.missed, out=own)
        return through, own

    @property
    def sources(self) -> list[Source]:
        """Each model's part in the factors."""
        found, is_partial = [], self.rows.missed is not None
        for models, sign in [(self.denominators, 1.0), (self.numerators, -1.0)]:
            events = tuple(x for x in models if is_partial and x.name in self.plan.events)
            for chances in models:
                rule = self.plan.treatments.get(chances.name) if sign > 0 else None
                found.append(Source(chances, rule, sign, events if chances in events else ()))
        return found

    def slopes(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return the gradients of the logs of both factors on some rows: parameters by rows."""
        return slopes_of(self.sources, self.rows, rows)

    @property
    def errors(self) -> list[Floats]:
        """People's shares of the error in the same parameters: (parameter, person) by model."""
        return [source.chances.influence for source in self.sources]

    def correction(self, gradient: Floats) -> Floats:
        """Return what fitting the models adds to some estimates' influence values, by person.

        `gradient` is that of the estimates in the models' parameters, a row for each.
        """
        found, start = np.zeros((len(gradient), len(self.rows.last_row))), 0
        for errors in self.errors:
            found += gradient[:, start : start + len(errors)] @ errors
            start += len(errors)
        return found

    def weights(self, truncation: Truncation = None, min_probability: float = 0.0) -> "Weights":
        """Return the running products, truncated, and at most 1 / `min_probability`."""
        rows, (through, own) = self.rows, self.values()
        values = rows.running_product(through)
        if own is not through:
            values = rows.before(values) * own
        values[~rows.counted] = 0
        copies = rows.case_weights
        if self.counts is not None:  # a replicate's model may rule out people whom it never saw
            copies = copies * self.counts
            values[(self.counts == 0)[rows.person]] = 0
        positive, is_truncated = values > 0, np.zeros(len(values), dtype=bool)
        lowest, highest = 0.0, np.inf
        if truncation is not None and positive.any():
            each = values[positive], rows.case_weights, self.counts, rows.person[positive]
            lowest, highest = _bounds(truncation, *each)
        highest = min(highest, 1 / min_probability) if min_probability else highest
        if (lowest, highest) != (0, np.inf):
            is_truncated = positive & ((values < lowest) | (values > highest))
            values[is_truncated] = values[is_truncated].clip(lowest, highest)
        if not values.max() < LARGEST**0.5:
            raise EstimationError(
                f"In scenario {show(self.plan.name)}, the models give someone's own treatment, or "
                "their staying, no chance, so their weight is infinite. Simplify or regularise "
                "those models."
            )
        return Weights(self, values, is_truncated, copies)


@dataclass(frozen=True, eq=False)
class Weights:
    """Each row's inverse probability weight: 0 unless it is counted, and follows the plan.

    `values` leaves out the share of a row that counts and `copies`, each person's case weight times
    their count in a resample.
    """

    factors: Factors = field(repr=False)
    values: Floats
    is_truncated: Mask
    copies: Floats

    def in_full(self, rows: Integers | Mask | slice = slice(None)) -> Floats:
        """Return the weights of some rows, times their case weights and shares of a period.

        For a slice, it may be a view of `values`, which must not be changed.
        """
        layout = self.factors.rows
        found = self.values[rows]
        if self.has_copies:
            found = found * self.copies[layout.person[rows]]
        return found if layout.shares is None else found * layout.shares[rows]

    def power_sums(self, grid: TallyGrid, n: int = 3, among: Mask | None = None) -> Floats:
        """Return, by cell, the first `n` of: the sum of the weights, of squares, of 4th powers."""
        layout, sums, positive = self.factors.rows, np.zeros((n, grid.n_cells)), self.values > 0
        for rows in layout.batches(positive if among is None else positive & among):
            cells, values = layout.cells(rows, grid), self.in_full(rows)
            for at, total in enumerate(sums):
                values = values * values if at else values
                total += np.bincount(cells, values, grid.n_cells)
        return sums

    @cached_property
    def has_copies(self) -> bool:
        """Whether anyone counts more or less than once."""
        return bool((self.copies != 1).any())

    def unless_truncated(self, rows: Integers, terms: Floats) -> Floats:
        """Return terms on some rows, with 0 where the weight no longer moves with the models."""
        return terms * ~self.is_truncated[rows] if self._has_truncated else terms

    @cached_property
    def _has_truncated(self) -> bool:
        return bool(self.is_truncated.any())

    def gradient(self, rows: Integers, terms: Floats) -> Floats:
        """Sum terms times the gradient of the log weights, on one of `Rows.batches`."""
        through, own = self.factors.slopes(rows)
        terms = self.unless_truncated(rows, terms)
        # A row's factor is in its own weight, and in those of the person's later rows.
        onwards = self.factors.rows.running_sums(terms[:, ::-1].copy(), rows[::-1])[:, ::-1]
        found = np.ascontiguousarray(onwards) @ through.T
        return found if own is through else found + terms @ (own - through).T


def check_weight_truncation(truncation: Any) -> Truncation:
    """Return an upper quantile, a largest weight, or a lower and an upper quantile."""
    if not isinstance(truncation, list | tuple):
        return check_truncation(truncation)
    levels = [check_number("weight_truncation", level, 0, 1) for level in truncation]
    if len(levels) != 2 or not levels[0] < 0.5 < levels[1]:
        raise SpecificationError(
            "weight_truncation as a pair is a lower and an upper quantile, such as (0.01, 0.99), "
            f"not {show(truncation)}."
        )
    return levels[0], levels[1]


def _bounds(
    truncation: float | tuple[float, float],
    values: Floats,
    case_weights: Floats,
    counts: Array | None,
    person: Integers,
) -> tuple[float, float]:
    if not isinstance(truncation, tuple):
        if truncation > 1:
            return 0.0, truncation
        truncation = 0.0, truncation
    # Whole case weights are frequencies; others have no natural unit.
    copies = case_weights / (case_weights.mean() if (case_weights % 1).any() else 1)
    lowest, highest = quantiles(
        values, (copies * (1 if counts is None else counts))[person], truncation
    )
    return lowest, highest


def quantiles(values: Floats, copies: Floats, levels: Any) -> Floats:
    """Return NumPy's quantiles of the values, each repeated `copies` times."""
    if (copies == 1).all():
        return np.quantile(values, levels)
    order = np.argsort(values)
    ends = np.cumsum(copies[order])
    place = np.asarray(levels) * max(ends[-1] - 1, 0)
    below, above = (
        values[
            order[np.searchsorted(ends, np.floor(place) + step, "right").clip(max=len(ends) - 1)]
        ]
        for step in (0, 1)
    )
    return below + place % 1 * (above - below)
