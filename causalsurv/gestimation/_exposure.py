"""The exposure model, which is fitted once and then reduced to a few sums per person."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from causalsurv import models
from causalsurv._checks import show
from causalsurv._typing import Floats, Integers
from causalsurv.exceptions import EstimationError, SpecificationError
from causalsurv.formula._evaluator import Evaluator
from causalsurv.models._component import Component
from causalsurv.models._fitting import Training, prepare
from causalsurv.models._newton import invert
from causalsurv.models._regressors import Regressors


@dataclass(frozen=True)
class ExposureSums:
    """All that the score test needs to know of the people on whom the model was fitted.

    Adding a person-level term H to the model has the score ``H @ residuals``. Regressing H on the
    model's own terms gives the coefficients ``projection @ H``, whose scores are in `scores`.
    """

    people: Integers
    residuals: Floats
    scores: Floats  # terms by people
    projection: Floats  # terms by people

    def z(self, values: Floats) -> float:
        """Return the robust score statistic of a term with one value per person."""
        raw = values * self.residuals
        contributions = raw - (self.projection @ values) @ self.scores
        variance = contributions @ contributions
        # Nothing but rounding error is left if the model's own terms explain the new one.
        if not variance > 1e-18 * (raw @ raw):
            return np.nan
        return float(contributions.sum() / np.sqrt(variance))


@dataclass(frozen=True)
class Exposure:
    """The exposure model, fitted to the uncensored with their weights."""

    training: Training

    @classmethod
    def fit(
        cls, component: Component, evaluator: Evaluator, weights: Floats, end_col: Any, seed: int
    ) -> "Exposure":
        """Fit the model, adding potential follow-up to it unless its terms already cover that."""
        table = evaluator.table
        arguments = (evaluator, table.followed, weights[table.person])
        training = prepare(component, *arguments, seed=seed)
        if training.y.min() == training.y.max():
            raise EstimationError(
                f"{show(component.variable)} is {training.y[0]:g} on every row of its model, so "
                "there is no contrast from which to estimate psi. Check the column and where=."
            )
        if end_col is not None and not _covers(training, table.numbers(end_col), end_col):
            term = end_col if str(end_col).isidentifier() else f"`{end_col}`"
            extended = clone(component).set_params(formula=f"{component.formula} + {term}")
            training = prepare(extended, *arguments, seed=seed)
        return cls(training.fit()[1])

    @property
    def model(self) -> Component:
        """The fitted component."""
        return self.training.component

    def refit(self, weights: Floats) -> "Exposure":
        """Fit again with other weights, one per person."""
        unweighted = replace(self.training, weights=np.ones(len(self.training.y)))
        model, row_weights = unweighted.refit(weights), weights[self.training.person]
        return Exposure(replace(self.training, component=model, weights=row_weights))

    def sums(self) -> ExposureSums:
        """Add up residuals and scores within people."""
        person, weights = self.training.person, self.training.weights
        residuals, variance = _residuals(self.training)
        residuals, variance = weights * residuals, weights * variance
        regressors = Regressors.of(self.training.X, weights)
        starts = np.flatnonzero(np.append(True, person[1:] != person[:-1]))

        def by_term(values: Floats) -> Floats:
            return np.array([np.add.reduceat(x * values, starts) for x in regressors.values])

        projection = invert(regressors.gram(variance)) @ by_term(variance)
        totals = np.add.reduceat(residuals, starts)
        return ExposureSums(person[starts], totals, by_term(residuals), projection)


def has_exact_score(model: Component) -> bool:
    """Whether the test's variance allows exactly for this model having been estimated."""
    families = models.Binary | models.Normal | models.LogNormal | models.Poisson
    two_part = isinstance(model, models.ZeroInflatedLogNormal)
    return isinstance(model, families) and not two_part and model.estimator is None


def refuse_the_future(model: Component, later: list[Any]) -> None:
    """Refuse a model that reads something which is not settled until later in the period."""
    used = frozenset().union(*(node.current for node in model._compiled.nodes))
    for name in later:
        if name in used:
            raise SpecificationError(
                f"The model for {show(model.variable)} uses {show(name)}, which comes later in "
                "the period and so reveals how follow-up ends. Remove it."
            )


def _residuals(training: Training) -> tuple[Floats, Floats | float]:
    """Return the residuals on the model's own scale, and the slope of its mean in the predictor."""
    model, y = training.component, training.y
    mean = model.mean(training.X)
    if isinstance(model, models.Binary):
        return y - mean, mean * (1 - mean)
    if isinstance(model, models.Poisson):
        return y - mean, mean
    if isinstance(model, models.LogNormal) and not isinstance(model, models.ZeroInflatedLogNormal):
        return np.log(y / mean) + model.sigma_**2 / 2, 1.0
    return y - mean, 1.0


def _covers(training: Training, column: Floats, name: Any) -> bool:
    """Whether a column is in the design, constant, or a combination of the design's columns."""
    values = column[training.rows]
    if name in training.X._terms.variables or values.min() == values.max():
        return True
    design = training.X.to_numpy()
    scaled = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    left = values - scaled @ np.linalg.lstsq(scaled, values)[0]
    return bool(left @ left < 1e-20 * (values @ values))
