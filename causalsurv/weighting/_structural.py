"""A marginal structural model: a weighted regression of the outcome on treatment history."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from causalsurv._longitudinal.results.sandwich import TallyInfluence
from causalsurv._longitudinal.results.support import FEWEST
from causalsurv._longitudinal.results.tally import AT_RISK, ENTERED, TallyGrid
from causalsurv._longitudinal.study.fitting import vector_of
from causalsurv._longitudinal.study.study import Study
from causalsurv._longitudinal.weighting.chances import Chances
from causalsurv._longitudinal.weighting.models import WeightModels
from causalsurv._longitudinal.weighting.products import Truncation, Weights
from causalsurv._typing import Floats
from causalsurv.inference import BootstrapResult
from causalsurv.interventions._scenario import Scenario
from causalsurv.models import Component
from causalsurv.models._family import has_scores
from causalsurv.models._fitting import ModelFrame
from causalsurv.weighting._curves import Baselines, PersonCurves
from causalsurv.weighting._support import Support

NAME = "structural_model"  # of its weights
_BATCH = 2**14  # people


@dataclass(frozen=True)
class StructuralModel:
    """A model for each cause, and their `frames` without the inverse probability `weights`.

    `errors` has each model's influence values: its `parameter_vector` by people.
    """

    frames: dict[str, ModelFrame]
    weights: Weights
    curves: PersonCurves
    baselines: Baselines
    errors: list[Floats]
    support: Support

    @classmethod
    def fit(
        cls,
        study: Study,
        frames: dict[str, ModelFrame],
        scenarios: list[Scenario],
        models: WeightModels,
        truncation: Truncation,
        ci: str | None,
    ) -> "StructuralModel":
        """Fit to the full data."""
        weights = models.factors(models.plan_for_all(NAME)).weights(truncation)
        components, errors = {}, []
        for name, frame in frames.items():
            components[name], frame = _weighted(frame, weights).fit()
            errors += [_influence(frame, weights, ci == "sandwich")] if ci else []
        curves = PersonCurves(components, study.spec.kind == "survival")
        baselines = Baselines.read(study.cohort.panel, components.values(), scenarios)
        frames = {name: replace(x, component=components[name]) for name, x in frames.items()}
        return cls(
            frames, weights, curves, baselines, errors, Support.check(weights, study.cohort.panel)
        )

    def refit(self, models: WeightModels, truncation: Truncation) -> "StructuralModel":
        """Refit to the resample to which the weights' models were refitted."""
        assert models.counts is not None
        weights = models.factors(self.weights.factors.plan).weights(truncation)
        fits = {name: _weighted(x, weights).refit(models.counts) for name, x in self.frames.items()}
        return replace(self, weights=weights, curves=replace(self.curves, models=fits), errors=[])

    @property
    def models(self) -> dict[str, Component]:
        """The fitted components."""
        return self.curves.models

    @property
    def parameters(self) -> dict[str, Floats]:
        """Each regression's parameters, as a replicate keeps them."""
        return {
            f"parameters of {name}": vector
            for name, model in self.models.items()
            if model.estimator is None and (vector := vector_of(model)) is not None
        }

    def reported(self, bootstrap: BootstrapResult | None) -> dict[str, Component]:
        """Return the components with covariances that allow for weights and repeated rows."""
        found = dict(self.models)
        for at, (name, model) in enumerate(self.models.items()):
            if has_scores(model):
                frame, size = self.frames[name], len(model.coef_)
                estimated = Chances(name, model, frame.rows, frame.X, frame.y).estimated
                kept = np.flatnonzero(estimated)[:size]  # a standard deviation comes last
                covariance = self._covariance(at, name, bootstrap)
                if covariance is None or len(kept) < size or self.support.least["seen"] < FEWEST:
                    found[name] = model.with_covariance(np.full((size, size), np.nan))
                else:
                    found[name] = model.with_covariance(covariance[np.ix_(kept, kept)])
        return found

    def _covariance(self, at: int, name: str, bootstrap: BootstrapResult | None) -> Floats | None:
        if self.errors:
            return self.errors[at] @ self.errors[at].T
        if bootstrap is None or not bootstrap.complete or len(bootstrap.indices) < 2:
            return None
        with np.errstate(invalid="ignore"):  # what is not estimated may be infinite
            draws = bootstrap.replicates[f"parameters of {name}"]
            return np.cov(draws.T) * bootstrap.resampler.fraction

    def standardize(
        self, scenario: Scenario, grid: TallyGrid, with_gradient: bool
    ) -> tuple[Floats, TallyInfluence]:
        """Add up everybody's curves under a scenario: the tally, and what people do to it."""
        copies, group = self.weights.copies, grid.group
        tally = np.zeros((len(grid.labels), AT_RISK + 1 + len(self.models), grid.n_times))
        tally[:, ENTERED, 0] = np.bincount(group, copies, len(grid.labels))
        errors = self.errors if with_gradient else []
        gradient = np.zeros((*tally[:, AT_RISK:].shape, sum(map(len, errors))))
        for people, sums in self.baselines.batches(group, copies, len(grid.labels), _BATCH):
            steps = self.curves.steps(people, scenario, grid.n_times, with_gradient)
            for period, values, slopes in steps:
                tally[:, AT_RISK:, period] += (values @ sums).T
                if with_gradient:
                    gradient[:, :, period] += (slopes @ sums).transpose(2, 0, 1)

        def own(people: slice) -> Floats:
            distinct, place = self.baselines.distinct(people)
            curves = self.curves.of(distinct, scenario, grid.n_times)
            return curves[place] * copies[people, np.newaxis, np.newaxis]

        return tally, TallyInfluence(own, gradient, errors, coo_array((len(group), 0)))


def _weighted(frame: ModelFrame, weights: Weights) -> ModelFrame:
    return replace(frame, weights=frame.weights * weights.values[frame.rows])


def _influence(frame: ModelFrame, weights: Weights, is_fitted: bool) -> Floats:
    """Return the influence values of a weighted regression, allowing for the weights' fit."""
    influence, factors = frame.influence(), weights.factors
    if is_fitted and factors.errors:
        own = Chances("", frame.component, frame.rows, frame.X, frame.y)
        in_model = frame.weights
        gradient = np.zeros((len(influence), sum(map(len, factors.errors))))
        for rows in factors.rows.batches(weights.values > 0):
            part = own.part(rows)
            scores = part.spread(part.scores(in_model[part.places]))
            gradient[own.estimated] += weights.gradient(rows, scores)
        influence += factors.correction(frame.inverse_information() @ gradient)
    return influence
