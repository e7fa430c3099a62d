"""Cox's partial likelihood, with ties, late entry, strata and weights."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from causalsurv._checks import check_option
from causalsurv._typing import Array, Floats
from causalsurv.models._risk_sets import RiskSets
from causalsurv.models._survival_fit import (
    SurvivalFit,
    better_start,
    consecutive,
    find_maximum,
    floats,
)

TIES = ("efron", "breslow")
# Weights that count a whole population would give Efron's sum more terms than memory holds.
_MOST_TERMS = 1_000_000


def fit_cox(
    X: Array,
    time: Array,
    event: Array,
    *,
    entry: Array | None = None,
    weights: Array | None = None,
    strata: Array | None = None,
    ties: str = "efron",
    start: Array | None = None,
) -> SurvivalFit:
    """Fit a Cox model to a design of shape (n, p) without an intercept. It never warns.

    People are at risk after `entry`, up to and including `time`. Whole-number weights give the
    fit of a table with that many copies of each person. Under other weights, Efron's method
    counts each tied person once, at the tie's mean weight.
    """
    check_option("ties", ties, TIES)
    columns = np.asarray(X, dtype=float).T
    weights = np.ones(len(time)) if weights is None else np.asarray(weights, dtype=float)
    event = (np.asarray(event) != 0) & (weights > 0)
    if not event.any():
        return SurvivalFit.undefined(len(columns))
    sets = RiskSets(np.asarray(time, dtype=float), event, floats(entry), consecutive(strata))
    return PartialLikelihood(columns, sets, weights, copies_in(weights), ties).maximize(start)


def copies_in(weights: Floats) -> Floats:
    """Return how many people each row stands for: its weight, if all weights are whole numbers."""
    return weights if (weights == np.round(weights)).all() else np.sign(weights)


class PartialLikelihood:
    """The log partial likelihood, as a function of the coefficients of `columns`.

    Each slot with events adds their log risks and subtracts some terms ``log(S - f * D)``, where
    S is the total risk of those at risk and D of those who fail. Breslow's method has one term,
    with f = 0. Efron's has one for each of the d tied people, with f = 0, 1/d, 2/d and so on.
    """

    def __init__(
        self, columns: Floats, sets: RiskSets, weights: Floats, copies: Floats, ties: str
    ) -> None:
        self.sets, self.weights = sets, weights
        self.center = columns @ weights / weights.sum()
        self.columns = np.ascontiguousarray(columns - self.center[:, np.newaxis])
        self.events = sets.failing(weights)
        self.case_total = self.columns[:, sets.cases] @ weights[sets.cases]
        rows = sets.failing(np.sign(weights))
        tied = sets.failing(copies) if ties == "efron" else np.sign(rows)
        # Past the limit, neighbouring terms are merged at their mean f.
        n_terms = np.minimum(tied, rows * max(_MOST_TERMS // max(rows.sum(), 1), 1)).astype(np.intp)
        self.slot = slot = np.repeat(np.arange(len(n_terms)), n_terms)
        rank = np.arange(len(slot)) - (n_terms.cumsum() - n_terms)[slot]
        self.fraction = (rank + 0.5) / n_terms[slot] - 0.5 / tied[slot]
        self.term_weights = self.events[slot] / n_terms[slot]

    def __call__(self, coefficients: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
        """Return the value, the gradient and a function for the information."""
        state = CoxState(self, coefficients)
        return state.log_likelihood, state.gradient, state.information

    def maximize(self, start: Array | None = None) -> SurvivalFit:
        """Find the coefficients, starting from 0 unless `start` is a better guess."""
        first = better_start(self, floats(start), np.zeros(len(self.columns)))
        return find_maximum(self, first, self.columns, float(self.weights.mean()))


class CoxState:
    """The sums over risk sets at given coefficients, and all that follows from them.

    Risks and hazards are relative to a person at the likelihood's `center`.
    """

    def __init__(self, likelihood: PartialLikelihood, coefficients: Floats) -> None:
        self.likelihood, self.sets = likelihood, likelihood.sets
        self.risk = np.exp(coefficients @ likelihood.columns) * likelihood.weights
        at_risk, failing = self.sets.at_risk(self.risk), self.sets.failing(self.risk)
        self.totals = at_risk[likelihood.slot] - likelihood.fraction * failing[likelihood.slot]
        self.log_likelihood = float(
            coefficients @ likelihood.case_total - likelihood.term_weights @ np.log(self.totals)
        )
        # The jump of the baseline hazard in each slot, and the part that tied cases are spared.
        self.hazard, self.spared = self._sum_terms(1, 0), self._sum_terms(1, 1)
        self.expected = self._exposed_to(self.hazard, self.spared)

    @property
    def gradient(self) -> Floats:
        """The covariates of the cases, less their expectation."""
        return self.likelihood.case_total - self.likelihood.columns @ self.expected

    def information(self) -> Floats:
        """Return minus the Hessian: the covariance of the covariates within risk sets."""
        columns = self.likelihood.columns
        at_risk, failing = self._covariate_sums
        whole, part = self._mean_times_hazard
        return (columns * self.expected) @ columns.T - whole @ at_risk.T + part @ failing.T

    def scores(self) -> Floats:
        """Return each person's weighted share of the gradient, with one row per coefficient."""
        cases, slots = self.sets.cases, self.sets.case_slots
        at_risk, failing = self._covariate_sums
        means = (self.hazard * at_risk - self.spared * failing) * self._per_event
        scores = self.likelihood.columns * -self.expected
        for at, (whole, part) in enumerate(zip(*self._mean_times_hazard, strict=True)):
            observed = self.likelihood.columns[at, cases] - means[at, slots]
            scores[at, cases] += self.likelihood.weights[cases] * observed
            scores[at] += self._exposed_to(whole, part)
        return scores

    def hazard_gradient(self) -> Floats:
        """Return the derivative of each slot's cumulative hazard in the coefficients."""
        return -self.sets.accumulate(self._mean_times_hazard[0].T)

    def hazard_influence(self, multipliers: Floats) -> Floats:
        """Return each person's influence on ``multipliers @ hazard``, at fixed coefficients."""
        cases, slots = self.sets.cases, self.sets.case_slots
        whole, part, _ = self._squares
        influence = -self._exposed_to(multipliers * whole, multipliers * part)
        jumps = multipliers * self.hazard * self._per_event
        influence[cases] += self.likelihood.weights[cases] * jumps[slots]
        return influence

    def _sum_terms(self, total_power: int, fraction_power: int) -> Floats:
        terms = self.likelihood.term_weights / self.totals**total_power
        terms *= self.likelihood.fraction**fraction_power
        return np.bincount(self.likelihood.slot, terms, len(self.sets.times))

    def _exposed_to(self, whole: Floats, spared: Floats) -> Floats:
        """Return each person's risk times a sum over their slots, less what they are spared."""
        totals = self.sets.while_at_risk(whole)
        totals[self.sets.cases] -= spared[self.sets.case_slots]
        return self.risk * totals

    @cached_property
    def _per_event(self) -> Floats:
        events = self.likelihood.events
        return np.divide(1, events, out=np.zeros(len(events)), where=events > 0)

    @cached_property
    def _squares(self) -> list[Floats]:
        return [self._sum_terms(2, power) for power in range(3)]

    @cached_property
    def _covariate_sums(self) -> tuple[Floats, Floats]:
        """The risk-weighted totals of each covariate in each slot: at risk, and failing."""
        at_risk, failing = np.empty((2, len(self.likelihood.columns), len(self.sets.times)))
        for at, column in enumerate(self.likelihood.columns):
            weighted = column * self.risk
            at_risk[at], failing[at] = self.sets.at_risk(weighted), self.sets.failing(weighted)
        return at_risk, failing

    @cached_property
    def _mean_times_hazard(self) -> tuple[Floats, Floats]:
        """The risk set's mean covariates times `hazard`, and times `spared`."""
        at_risk, failing = self._covariate_sums
        plain, linear, square = self._squares
        return plain * at_risk - linear * failing, linear * at_risk - square * failing
