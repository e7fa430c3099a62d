"""From the backward passes to every scenario's curve and its error."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from causalsurv._checks import show
from causalsurv._longitudinal.results.table import Samples
from causalsurv._longitudinal.results.tally import TallyGrid, tally_of_risks
from causalsurv._longitudinal.route import RouteAnalysis
from causalsurv._longitudinal.study.study import Study
from causalsurv._longitudinal.weighting.concerns import warn_of_poor_overlap
from causalsurv._longitudinal.weighting.diagnostics import effective_sizes
from causalsurv._longitudinal.weighting.models import WeightModels
from causalsurv._longitudinal.weighting.overlap import Overlap
from causalsurv._longitudinal.weighting.plans import Plan
from causalsurv._longitudinal.weighting.product_limit import ProductLimit, as_risks
from causalsurv._longitudinal.weighting.products import Weights
from causalsurv._typing import Array, Floats
from causalsurv.exceptions import EstimationError, SpecificationError
from causalsurv.formula._evaluator import Evaluator
from causalsurv.inference.bootstrap._resampler import Resample
from causalsurv.interventions._scenario import OBSERVED
from causalsurv.iterated._backward import Stage
from causalsurv.iterated._checks import (
    warn_of_falls,
    warn_of_no_risk,
    warn_of_weights,
    within_reach,
)
from causalsurv.iterated._errors import joint_errors, no_surer_than_counts
from causalsurv.iterated._passes import Estimates, Passes
from causalsurv.iterated._periods import lost_by_model
from causalsurv.iterated._recursion import Folds, Recursion
from causalsurv.iterated._strategy import Strategy
from causalsurv.iterated._targeting import target_weights
from causalsurv.models import Component

_MOST_VALUES = 2**27  # of influence, a gigabyte
_ZERO = 1e-10  # a risk below this is the 0 that a logit can only approach


@dataclass(frozen=True)
class Options:
    """The estimator's settings. Only the doubly robust one has a `min_probability`."""

    min_probability: float | None
    followers_only: bool
    monotone: bool
    n_jobs: int | None
    verbose: bool


@dataclass
class IteratedAnalysis(RouteAnalysis):
    """The strategies of one study, the natural course first; `estimates` are for everybody."""

    study: Study
    outcome: Component
    strategies: list[Strategy]
    models: WeightModels
    folds: Folds
    options: Options
    seed: int
    estimates: Estimates = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.names = [OBSERVED, *(x.scenario.name for x in self.strategies)]
        self.is_targeted = self.options.min_probability is not None
        self.has_influence = self.is_targeted or self.outcome.estimator is None
        evaluator = Evaluator(self.study.cohort.panel)
        weighted = self.strategies if self.is_targeted else []
        self._plans: list[Plan] = [self.models.plan(x.scenario, evaluator) for x in weighted]
        self._recursions: dict[str, Recursion] = {}

    def recursion(self, by: Any = None) -> Recursion:
        """Return the designs. Without targeting, groups can differ only through a term for them."""
        terms, is_set = "", any(by in x.scenario.actions for x in self.strategies)
        if is_set and self.is_targeted:
            raise SpecificationError(
                f"by={show(by)} is intervened on, so a group would have no followers. Use a "
                "variable that is known before treatment."
            )
        if not (by is None or is_set or self.is_targeted):
            terms = f" + C(baseline(Q({by!r})))"
        if terms not in self._recursions:
            self._recursions[terms] = Recursion.of(
                self.study,
                self.outcome,
                self.strategies,
                self.options.followers_only,
                self.is_targeted,
                self.seed,
                terms,
            )
        return self._recursions[terms]

    def weights(self, models: WeightModels) -> list[Weights]:
        """Return each strategy's weights; there are none without targeting."""
        floor = self.options.min_probability or 0.0
        return [models.factors(plan).weights(min_probability=floor) for plan in self._plans]

    def samples(self, grid: TallyGrid, ci: str | None) -> Samples:
        """Return the data's tally in the groups of a grid, with its influence unless ci is None."""
        weights, ci = self.weights(self.models), ci if self.has_influence else None
        stages = self._stages(grid, weights, None)
        estimates = self._run(grid, stages, None, ci is not None)
        if grid.by is None:
            self.estimates = {key: x._replace(influence=None) for key, x in estimates.items()}
        risks = self._risks(grid, stages, estimates)
        risks, (curves, seen) = self._projected(risks), self._observed(self.models)
        warn_of_falls(self.study, self.names[1:], grid, risks)
        observed, sizes = curves.tally(seen, grid), None
        if self.is_targeted:
            is_event = self.study.spec.kind == "survival"
            each = [effective_sizes(seen.power_sums(grid), grid, observed if is_event else None)]
            for own, tally in zip(weights, tally_of_risks(np.nan_to_num(risks)), strict=True):
                overlap, sums = Overlap.of(own, grid), own.power_sums(grid)
                if grid.by is None:
                    warn_of_poor_overlap(own, self.study.cohort.panel, overlap)
                each.append(effective_sizes(sums, grid, tally if is_event else None, overlap))
            if grid.by is None:
                warn_of_weights(self.study, self.models, weights)
            sizes = np.array(each)
            if is_event:
                sizes[1:][np.isnan(risks[:, :, 0])] = 0
        else:  # with sizes, the effect table widens such an interval itself
            warn_of_no_risk(self.study, self.names[1:], grid, risks)
        if ci is None:
            return Samples(grid.labels, self._tally(observed, risks)[np.newaxis], None, sizes)
        is_fitted = self.folds.n == 1 and not self.models.without_scores
        [of_data] = curves.influence([seen], grid, is_fitted)
        counted = self._copies(None) > 0 if self.is_targeted else None
        errors = joint_errors(of_data, risks, estimates, grid.group, counted, ci)
        if self.is_targeted and self.study.spec.kind != "continuous":
            events = np.array([curves.count_events(x, grid) for x in weights])
            errors = errors[0], no_surer_than_counts(errors[1], risks, events.cumsum(axis=-1))
        tallies = self._tally(errors[0].samples(observed), errors[1].samples(risks))
        return Samples(grid.labels, tallies, errors[1], sizes)

    def replicate(self, grid: TallyGrid, resample: Resample) -> dict[str, Floats]:
        """Refit everything to a resample, in which a person's copies share a fold."""
        counts = resample.counts
        models = refit(self.models, self.folds, counts)
        stages = self._stages(grid, self.weights(models), counts)
        risks = self._projected(self._risks(grid, stages, self._run(grid, stages, counts, False)))
        curves, seen = self._observed(models)
        return {"tally": self._tally(curves.tally(seen, grid), risks)}

    def _copies(self, counts: Array | None) -> Floats:
        return self.study.cohort.people.weights * (1 if counts is None else counts)

    def _stages(
        self, grid: TallyGrid, weights: list[Weights], counts: Array | None
    ) -> list[list[Stage]]:
        recursion, copies, group = self.recursion(grid.by), self._copies(counts), grid.group
        if not self.is_targeted:
            stages = recursion.stages(copies, group, self.folds, None)
            return within_reach(self.study, recursion, stages, copies, counts is None, grid.by)
        floor, lost = (
            self.options.min_probability,
            lost_by_model(self.study.cohort, self.study.spec),
        )
        largest = 1 / floor if floor else np.inf
        targets = [target_weights(recursion.periods, x, largest, lost, group) for x in weights]
        return recursion.stages(copies, group, self.folds, targets)

    def _run(
        self, grid: TallyGrid, stages: list[list[Stage]], counts: Array | None, with_influence: bool
    ) -> Estimates:
        spec, last, copies = self.study.spec, grid.n_times, self._copies(counts)
        horizons = range(last, 0 if spec.kind == "survival" else last - 1, -1)
        tasks = [(cause, k) for k, cause in product(horizons, range(len(spec.causes)))]
        size = len(grid.labels) * len(stages) * len(tasks) * len(copies)
        if with_influence and not self.is_targeted and grid.by is not None and size > _MOST_VALUES:
            raise SpecificationError(
                f"The sandwich for the {len(grid.labels):,} groups of by={show(grid.by)} needs "
                f"{size:,} values, beyond the limit of {_MOST_VALUES:,}. Merge groups, fit each "
                "apart, or use a bootstrap."
            )
        link, people = self.recursion().link, (copies, grid.group, len(grid.labels), self.folds)
        options = self.options if counts is None else replace(self.options, n_jobs=1, verbose=False)
        passes = Passes(stages, tasks, link, *people, with_influence)
        return passes.run(self.outcome.estimator is not None, options.n_jobs, options.verbose)

    def _risks(
        self,
        grid: TallyGrid,
        stages: list[list[Stage]],
        estimates: Estimates,
    ) -> Floats:
        """Return the estimates by (strategy, group, cause, time), while there are followers."""
        spec = self.study.spec
        risks = np.full((len(stages), len(grid.labels), len(spec.causes), grid.n_times), np.nan)
        for (at, cause, horizon), estimate in estimates.items():
            risks[at, :, cause, horizon - 1] = estimate.values
        for own, each in zip(risks, stages, strict=True):
            for k, stage in enumerate(each):
                if (target := stage.step.target) is not None:
                    own[np.bincount(stage.group[target.rows], minlength=len(own)) == 0, :, k:] = (
                        np.nan
                    )
        if spec.kind != "survival":
            risks[..., :-1] = 0
        return risks if spec.kind == "continuous" else np.where(risks < _ZERO, 0, risks)

    def _projected(self, risks: Floats) -> Floats:
        """Return the nearest curves that never fall, if that was asked for."""
        if self.options.monotone and self.study.spec.kind == "survival":
            risks = risks.copy()
            for curve in risks.reshape(-1, risks.shape[-1]):
                if (known := ~np.isnan(curve)).any():
                    curve[known] = isotonic_regression(curve[known]).x
        return risks

    def _observed(self, models: WeightModels) -> tuple[ProductLimit, Weights]:
        cohort, spec = self.study.cohort, self.study.spec
        weights = models.factors(models.plan_for_observed(cohort, spec)).weights()
        return ProductLimit.of(cohort, spec, models.rows), weights

    def _tally(self, observed: Floats, risks: Floats) -> Floats:
        is_event = self.study.spec.kind == "survival"
        observed = np.expand_dims(as_risks(observed) if is_event else observed, -4)
        return np.concatenate([observed, tally_of_risks(risks, is_event)], axis=-4)


def refit(models: WeightModels, folds: Folds, counts: Array | None = None) -> WeightModels:
    """Return the weights' models for the data or a resample, cross-fitted if there are folds."""
    if folds.n == 1:
        return models if counts is None else models.refit(counts)
    try:
        return models.cross_fit(folds.of_person, counts)
    except EstimationError as error:
        raise EstimationError(
            f"A model cannot be fitted without one of the {folds.n} folds of people. {error} Or "
            "lower n_periods, if late periods have few rows."
        ) from None
