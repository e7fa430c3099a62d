"""Derivatives of a fitted family in its parameters: scores, information and influence.

A regression's parameters act on a row through a few *predictors*: one linear predictor for each
equation, then the log of the standard deviation if there is one. So a derivative is one number
per row and predictor, and the chain rule only multiplies it by the design.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from causalsurv._solvers.matrices import Dense, Matrix
from causalsurv._solvers.newton import invert
from causalsurv._solvers.regression import Derivatives
from causalsurv._solvers.regressors import Regressors
from causalsurv._typing import Floats, Integers, Mask
from causalsurv.formula._design import Design, StoredDesign


class Slope(NamedTuple):
    """Each row's derivative in one predictor, whose parameters are `at` in the vector."""

    at: slice
    design: Design | None  # None for a log standard deviation
    values: Floats

    @property
    def columns(self) -> Floats:
        """What multiplies `values`, with a row for each parameter."""
        return np.ones((1, len(self.values))) if self.design is None else self.design.to_numpy().T

    @property
    def matrix(self) -> Matrix:
        """The same, without building a long design."""
        return self.design.matrix if isinstance(self.design, StoredDesign) else Dense(self.columns)


@dataclass(frozen=True)
class Gradient:
    """A matrix of parameters by rows, held as one number per row and predictor.

    On a simulated design, use it before the simulation moves on.
    """

    slopes: list[Slope]
    estimated: Mask  # by parameter; the gradient in the others is 0
    n_rows: int

    def to_numpy(self) -> Floats:
        """Return the matrix."""
        matrix = np.zeros((len(self.estimated), self.n_rows))
        for slope in self.slopes:
            np.multiply(slope.columns, slope.values, out=matrix[slope.at])
        matrix[~self.estimated] = 0
        return matrix

    def __matmul__(self, weights: Floats) -> Floats:
        """Return the weighted sum over rows; `weights` is a vector, or rows by sums."""
        total = np.zeros((len(self.estimated), *weights.shape[1:]))
        for slope in self.slopes:
            total[slope.at] = slope.matrix.total(weights.T * slope.values).T
        total[~self.estimated] = 0
        return total

    def by_person(self, person: Integers, n_people: int, weights: Floats | float = 1.0) -> Floats:
        """Return the weighted sums within people, parameters by people."""
        sums = np.zeros((len(self.estimated), n_people))
        for slope in self.slopes:
            sums[slope.at] = slope.matrix.totals_by(person, n_people, weights * slope.values)
        sums[~self.estimated] = 0
        return sums


class PartScores(NamedTuple):
    """The derivatives of one part's log-likelihood, on every row of the model.

    A part that is fitted on some of the rows gives the `subset`'s name and rows.
    """

    derivatives: Derivatives
    subset: tuple[str, Mask] | None = None

    @classmethod
    def on(cls, derivatives: Derivatives, name: str, rows: Mask) -> "PartScores":
        """Confine a part to some of the rows."""
        scores = [np.where(rows, values, 0.0) for values in derivatives.scores]
        return cls(derivatives._replace(scores=scores), (name, rows))


class Information:
    """One part's information, in the solver's columns, where it is well conditioned."""

    def __init__(self, slopes: Sequence[Slope], part: PartScores, weights: Floats) -> None:
        design = slopes[0].design
        assert isinstance(design, StoredDesign)
        self.rows = slice(None) if part.subset is None else part.subset[1]
        if part.subset is not None:
            design = design.subset(*part.subset)
        self.at = slice(slopes[0].at.start, slopes[-1].at.stop)
        self.slopes, self.weights = slopes, weights[self.rows]
        self.regressors = regressors = Regressors.of(design, self.weights)
        blocks = [np.eye(1) if slope.design is None else regressors.to_design for slope in slopes]
        self.to_design = block_diag(*blocks) if len(blocks) > 1 else blocks[0]
        curvature = part.derivatives.curvature()
        n_equations = sum(slope.design is not None for slope in slopes)
        weighted = [[(weights * pair)[self.rows] for pair in row] for row in curvature]
        self.inverse = invert(regressors.information(weighted, n_equations))

    def influence(self, person: Integers, n_people: int) -> Floats:
        """Return the inverse information times each person's weighted scores."""
        sums = []
        for slope in self.slopes:
            matrix = None if slope.design is None else self.regressors.matrix
            own, scores = person[self.rows], self.weights * slope.values[self.rows]
            sums.append(
                np.bincount(own, scores, n_people)
                if matrix is None
                else matrix.totals_by(own, n_people, scores)
            )
        return self.to_design @ (self.inverse @ np.vstack(sums))
