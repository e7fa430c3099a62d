"""The exposure model, which is fitted once and then reduced to a few sums per person."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from causalsurv import models
from causalsurv._checks import show, warn
from causalsurv._solvers.matrices import run_starts
from causalsurv._solvers.newton import invert
from causalsurv._solvers.regressors import Regressors
from causalsurv._typing import ColumnName, Floats, Integers, Mask
from causalsurv.exceptions import EstimationError, ModelWarning, SpecificationError
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._nodes import Node, walk
from causalsurv.formula.functions._history import Baseline, Lag
from causalsurv.inference._isolation import isolated
from causalsurv.models._component import Component
from causalsurv.models._filled_history import InventedHistory, find_invented_history
from causalsurv.models._fitting import ModelFrame, prepare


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

    model_frame: ModelFrame
    left_out: InventedHistory | None = None

    @classmethod
    def fit(
        cls,
        component: Component,
        evaluator: Evaluator,
        weights: Floats,
        end_col: ColumnName,
        seed: int,
    ) -> "Exposure":
        """Fit the model, leaving out rows whose filled-in lags disagree with the rest.

        The test is valid on any rows chosen by their period, so that costs only precision.
        """
        table = evaluator.table
        row_weights = weights[table.person]

        def fit_on(rows: Mask) -> ModelFrame:
            """Fit the model, adding potential follow-up unless its terms already cover that."""
            frame = prepare(component, evaluator, rows, row_weights, seed=seed)
            if frame.y.min() == frame.y.max():
                raise EstimationError(
                    f"{show(component.variable)} is {frame.y[0]:g} on every row of its model, so "
                    "there is no contrast from which to estimate psi. Check the column and where=."
                )
            if end_col is not None and not _covers(frame, table.numbers(end_col), end_col):
                term = end_col if str(end_col).isidentifier() else f"`{end_col}`"
                extended = clone(component).set_params(formula=f"{component.formula} + {term}")
                frame = prepare(extended, evaluator, rows, row_weights, seed=seed)
            return frame.fit()[1]

        model_frame = fit_on(table.followed)
        if (invented := find_invented_history(model_frame, evaluator)) is None:
            return cls(model_frame)
        return cls(fit_on(table.followed & ~invented.rows), invented)

    @property
    def model(self) -> Component:
        """The fitted component."""
        return self.model_frame.component

    def warn_of_earlier_dose(self, dose: Node) -> None:
        """Warn if people were exposed before entry, and the dose adds up a history without that."""
        histories = [node.history for node in walk([dose]) if node.history is not None]
        if self.left_out and not all(isinstance(x, Lag | Baseline) for x in histories):
            warn(
                f"{self.left_out.describe()} Those rows are left out of the test, but the dose "
                "then lacks its earlier history too, which biases psi. Add that history as rows "
                "before period 0, or use a dose of the current exposure alone.",
                ModelWarning,
            )

    def refit(self, weights: Floats) -> "Exposure":
        """Fit again with other weights, one per person."""
        unweighted = replace(self.model_frame, weights=np.ones(len(self.model_frame.y)))
        model, row_weights = unweighted.refit(weights), weights[self.model_frame.person]
        return Exposure(replace(self.model_frame, component=model, weights=row_weights))

    def coefficient(self, values: Floats) -> float:
        """Refit with one more term, which has a value per person, and return its coefficient."""
        model_frame = self.model_frame
        if not has_exact_score(self.model):
            raise SpecificationError(
                f"The model for {show(self.model.variable)} has no single coefficient for a term. "
                "That needs Binary, Normal, LogNormal or Poisson, without estimator=."
            )
        terms = Regressors.of(model_frame.X, model_frame.weights).values
        rows = pd.DataFrame(terms.T).add_prefix("x").assign(tested=values[model_frame.person])
        family = models.Binary("") if isinstance(self.model, models.Binary) else clone(self.model)
        family.set_params(formula=" + ".join(["y ~ 0", *rows.columns]), where=None, otherwise=None)
        # What concerns the model's own terms was said when it was first fitted.
        with isolated() as problems:
            family.fit(rows.assign(y=model_frame.y, w=model_frame.weights), weights_col="w")
        if any("tested" in text or "converge" in text for _, text in problems):
            return np.nan
        return float(family.coef_["tested"])

    def sums(self) -> ExposureSums:
        """Add up residuals and scores within people."""
        person, weights = self.model_frame.person, self.model_frame.weights
        (scores,), curvature = self.model.predictor_scores(self.model_frame.X, self.model_frame.y)
        residuals, variance = weights * scores, weights * curvature()[0][0]
        regressors = Regressors.of(self.model_frame.X, weights)
        starts = run_starts(person)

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


def refuse_the_future(model: Component, later: list[ColumnName]) -> None:
    """Refuse a model that reads something which is not settled until later in the period."""
    used = frozenset().union(*(node.current for node in model.compiled.nodes))
    for name in later:
        if name in used:
            raise SpecificationError(
                f"The model for {show(model.variable)} uses {show(name)}, which comes later in "
                "the period and so reveals how follow-up ends. Remove it."
            )


def _covers(model_frame: ModelFrame, column: Floats, name: ColumnName) -> bool:
    """Whether a column is in the design, constant, or a combination of the design's columns."""
    values = column[model_frame.rows]
    if name in model_frame.X.terms.variables or values.min() == values.max():
        return True
    design = model_frame.X.to_numpy()
    scaled = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    left = values - scaled @ np.linalg.lstsq(scaled, values)[0]
    return bool(left @ left < 1e-20 * (values @ values))
