"""Counterfactual risks: the fitted survival curves, averaged over the mediator and the people."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from causalsurv._checks import show_some, warn
from causalsurv._typing import Floats, Integers, Mask
from causalsurv.exceptions import EstimationError, InferenceWarning, SpecificationError
from causalsurv.mediation._cohort import Cohort
from causalsurv.mediation._decomposition import SCENARIOS, Contrast
from causalsurv.mediation._mediator import Point
from causalsurv.mediation._variables import Values, evaluate
from causalsurv.models._survival_fit import totals

# Nodes and masses that stand in for the standard normal distribution.
Rule: TypeAlias = tuple[Floats, Floats]

# The number of nodes in each rule, and the relative error of a risk at which it is good enough.
_TOLERANCES = {6: 1e-6, 12: 1e-6, 24: 1e-5, 65: 1e-5, 256: 1e-4, 1024: 1e-3}
_MOST_GAUSSIAN_NODES = 24
_MOST_NODES = 4096
_PEOPLE_PROBED = 100
_PEOPLE_IN_A_BLOCK = 20_000
_MOST_CELLS = 500_000  # people times times, in one pass
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class People:
    """The covariates and strata of those whose risks are wanted."""

    values: Values
    strata: Integers

    @classmethod
    def of(cls, cohort: Cohort, at: dict[str, float]) -> "People":
        """Return the cohort's own people, with some covariates set to one value for all."""
        values, strata = cohort.values | at, cohort.outcome._strata
        if not at.keys() & set(strata.names):
            return cls(values, cohort.sample.strata)
        codes = strata.encode([np.asarray(values[name]) for name in strata.names], len(cohort))
        if (codes < 0).any():
            raise SpecificationError(
                f"at gives a combination of {show_some(strata.names)} that is not in the data."
            )
        return cls(values, codes)

    def __len__(self) -> int:
        return len(self.strata)

    def take(self, rows: Integers | slice) -> "People":
        """Return some of the people."""
        values = {name: x[rows] if np.ndim(x) else x for name, x in self.values.items()}
        return People(values, self.strata[rows])


@dataclass(frozen=True)
class Standardization:
    """The mediation formula for one cohort's models, some people and one contrast."""

    cohort: Cohort
    people: People
    contrast: Contrast

    @cached_property
    def event_times(self) -> Floats:
        """The time of each event in these people's strata, in ascending order."""
        sample = self.cohort.sample
        counted = np.isin(sample.strata, self.people.strata) & (sample.weights > 0)
        times = np.sort(sample.follow_up.time[sample.follow_up.event & counted])
        if not len(times):
            raise EstimationError("The chosen stratum has no events; choose another with at=.")
        return times

    def no_risk_yet(self, times: Floats) -> Mask:
        """Mark the times at which all risks are 0: for a Cox model, before the first event."""
        baseline = self.cohort.outcome._baseline(times)
        return baseline[:, np.unique(self.people.strata)].max(axis=1) == 0

    def choose_rule(self) -> Rule:
        """Return the smallest rule for a normal mediator that a finer one agrees with.

        It is tried on a few people, at the first event and the last, so that it is the same
        whichever times are asked for.
        """
        if self.cohort.mediator.is_binary:
            return _rule(1)
        rows = np.unique(np.linspace(0, len(self.people) - 1, _PEOPLE_PROBED).astype(np.intp))
        probe = Standardization(self.cohort, self.people.take(rows), self.contrast)
        baseline = self.cohort.outcome._baseline(self.event_times[[0, -1]])

        @cache
        def risks(size: int) -> Floats:
            return np.array([probe.risks(x, baseline, _rule(size)) for x in ((0, 0), (1, 1))])

        for size, finer in pairwise([*_TOLERANCES, _MOST_NODES]):
            gap, total = np.abs(risks(finer) - risks(size)).sum(-1), risks(finer).sum(-1)
            if (gap <= _TOLERANCES[size] * total).all():
                return _rule(size)
        # Even across a step, a grid's error falls in proportion to its spacing.
        if (gap * size / finer > _TOLERANCES[size] * total).any():
            warn(
                "The risks change so sharply with the mediator that their average over it may be "
                "out by more than 0.1%. Give it a smoother term in the outcome's formula.",
                InferenceWarning,
            )
        return _rule(_MOST_NODES)

    def risks(self, scenario: tuple[int, int | None], baseline: Floats, rule: Rule) -> Floats:
        """Return each person's risk in a scenario, with a row for each row of `baseline`."""
        own_baseline = baseline[:, self.people.strata]
        risks = np.zeros(own_baseline.shape)
        for point, columns in self._designs(scenario, rule):
            risks -= point.mass * np.expm1(-self._hazard(own_baseline, columns))
        return risks

    def log_risks(self, times: Floats, rule: Rule) -> Floats:
        """Return the log of each scenario's mean risk, with a row per time."""
        shares = self.cohort.shares
        means = [
            [self.risks(scenario, baseline, rule) @ shares for scenario in SCENARIOS]
            for _, baseline in self._passes(times)
        ]
        return np.log(np.hstack(means)).T

    def log_risks_and_covariance(self, times: Floats, rule: Rule) -> tuple[Floats, Floats]:
        """Return `log_risks` and, for each time, their covariance by the delta method.

        A person moves a mean risk through their own covariates, the mediator's parameters, the
        outcome's, and the baseline hazard. The covariance is the sum of squares of that influence.
        """
        cohort, shares = self.cohort, self.cohort.shares
        on_outcome = cohort.outcome._influence(cohort.sample)
        on_mediator = cohort.mediator.influence(cohort.training)
        logs, covariances = [], []
        for some, baseline in self._passes(times):
            risks, (by_mediator, by_outcome, by_baseline) = self._all_scenarios(baseline, rule)
            for at, (time, influence) in enumerate(zip(some, risks, strict=True)):
                means = (influence @ shares)[:, np.newaxis]
                influence -= means
                influence *= shares
                influence += by_mediator[at] @ on_mediator
                influence += by_outcome[at] @ on_outcome.parameters
                influence += on_outcome.baseline(time, by_baseline[at])
                influence /= means
                logs.append(np.log(means[:, 0]))
                covariances.append(influence @ influence.T)
        return np.array(logs), np.array(covariances)

    def _all_scenarios(self, baseline: Floats, rule: Rule) -> tuple[Floats, list[Floats]]:
        """Return `_risks_and_slopes` by time and then scenario, working on blocks of people."""
        shares, blocks = self.cohort.shares, []
        risks = np.empty((len(baseline), len(SCENARIOS), len(shares)))
        for start in range(0, len(shares), _PEOPLE_IN_A_BLOCK):
            rows = slice(start, start + _PEOPLE_IN_A_BLOCK)
            block = Standardization(self.cohort, self.people.take(rows), self.contrast)
            parts = [block._risks_and_slopes(x, baseline, rule, shares[rows]) for x in SCENARIOS]
            risks[..., rows], *slopes = (np.stack(x, axis=1) for x in zip(*parts, strict=True))
            blocks.append(slopes)
        return risks, [np.sum(slopes, axis=0) for slopes in zip(*blocks, strict=True)]

    def _risks_and_slopes(
        self, scenario: tuple[int, int | None], baseline: Floats, rule: Rule, shares: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return `risks`, and the derivatives of their sum when weighted by `shares`.

        These are in the mediator's parameters, the outcome's, and each log baseline hazard.
        """
        strata, outcome = self.people.strata, self.cohort.outcome
        own_baseline = baseline[:, strata]
        risks, by_location, by_hazard = np.zeros((3, *own_baseline.shape))
        by_variance, by_outcome = np.zeros(len(baseline)), np.zeros((len(baseline), 1))
        for point, columns in self._designs(scenario, rule):
            hazard = self._hazard(own_baseline, columns)
            risk = -np.expm1(-hazard)
            slope = (1 - risk) * hazard * (point.mass * shares)  # in the log of the hazard
            by_hazard += slope
            by_outcome = by_outcome + slope @ outcome._log_relative_gradient(columns, strata).T
            risk *= point.mass
            risks += risk
            by_location += risk * point.location_score
            by_variance += risk @ shares * point.variance_score
        by_coefficients = (by_location * shares) @ self._mediator_design(scenario[1] or 0).T
        by_baseline = np.array([totals(strata, x, baseline.shape[1]) for x in by_hazard])
        return risks, np.column_stack([by_coefficients, by_variance]), by_outcome, by_baseline

    def _designs(
        self, scenario: tuple[int, int | None], rule: Rule
    ) -> Iterator[tuple[Point, Floats]]:
        """Yield each point of a scenario's mediator, and the outcome's design there."""
        variables, mediator = self.cohort.variables, self.cohort.mediator
        (exposure, source), held = scenario, self.contrast.mediator_value
        values = {**self.people.values, variables.exposure: self.contrast.exposures[exposure]}

        def design(value: float | Floats) -> Floats:
            given = {**values, variables.mediator: value}
            return evaluate(variables.outcome_terms, given, len(self.people))

        if source is not None:
            for point in mediator.points(self._mediator_design(source), rule):
                yield point, design(point.value)
        elif mediator.is_binary:  # its mean lies between its two values
            yield Point(held, 1.0, 0.0), (1 - held) * design(0.0) + held * design(1.0)
        else:
            yield Point(held, 1.0, 0.0), design(held)

    def _mediator_design(self, source: int) -> Floats:
        variables = self.cohort.variables
        values = {**self.people.values, variables.exposure: self.contrast.exposures[source]}
        return evaluate(variables.mediator_terms, values, len(self.people))

    def _hazard(self, own_baseline: Floats, columns: Floats) -> Floats:
        with np.errstate(over="ignore"):  # far in the mediator's tail, the risk is simply 1
            relative = self.cohort.outcome._relative(columns, self.people.strata)
        return own_baseline * np.minimum(relative, 1e200)

    def _passes(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield a few times at once, with their baseline hazards.

        While every risk is 0 a proportion of them is 0 / 0. Its limit is what a vanishing
        multiple of the hazard at the first event gives.
        """
        if (early := self.no_risk_yet(times)).any():
            times = np.where(early, self.event_times[0], times)
        baseline = self.cohort.outcome._baseline(times)
        baseline[early] *= _NEGLIGIBLE
        size = max(_MOST_CELLS // len(self.people), 1)
        for start in range(0, len(times), size):
            yield times[start : start + size], baseline[start : start + size]


@cache
def _rule(size: int) -> Rule:
    """Return Gauss-Hermite nodes or, for the kinks and steps that defeat them, an even grid."""
    if size <= _MOST_GAUSSIAN_NODES:
        nodes, masses = hermegauss(size)
    else:
        nodes = np.linspace(-8, 8, size)
        masses = np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()
