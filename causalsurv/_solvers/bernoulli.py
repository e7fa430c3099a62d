"""The likelihoods of logistic regression."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_expit

from causalsurv._solvers.matrices import Matrix
from causalsurv._solvers.newton import Objective
from causalsurv._solvers.regressors import Regressors
from causalsurv._typing import Floats

_LARGEST_LOG_ODDS = 700.0  # or a row left out of a resample could add 0 times infinity


def binary_likelihood(
    regressors: Regressors, y: Floats, weights: Floats, eager: bool = False
) -> Objective:
    """Take y of 0 or 1, block by block; if `eager`, find the information in the same pass."""
    against, is_unweighted = 1 - 2 * y.astype(np.int8), (weights == 1).all()

    def blocks(coefficients: Floats) -> Iterator[tuple[slice, Matrix, Floats]]:
        """Yield runs of rows with the odds of the outcome that did not happen."""
        for rows, block in regressors.matrix.blocks():
            odds = block.predict(coefficients)
            odds *= against[rows]
            yield rows, block, np.exp(np.minimum(odds, _LARGEST_LOG_ODDS, out=odds), out=odds)

    def gram(rows: slice, block: Matrix, odds: Floats) -> Floats:
        return block.gram(weights[rows] * (odds / (total := 1 + odds)) / total)

    def objective(coefficients: Floats) -> Any:
        value, gradient = 0.0, np.zeros(len(coefficients))
        information = np.zeros((len(coefficients),) * 2)
        for rows, block, odds in blocks(coefficients):
            value -= float(weights[rows] @ np.log1p(odds))
            residuals = odds / (1 + odds)
            residuals *= against[rows]
            gradient -= block.total(residuals if is_unweighted else residuals * weights[rows])
            if eager:
                information += gram(rows, block, odds)
        if eager:
            return value, gradient, lambda: information
        return value, gradient, lambda: sum(gram(*each) for each in blocks(coefficients))

    return objective


def fractional_likelihood(regressors: Regressors, y: Floats, weights: Floats) -> Objective:
    """Count each row as y of a 1 and 1 - y of a 0: the Bernoulli quasi-likelihood."""
    ones, zeros = weights * y, weights * (1 - y)

    def objective(coefficients: Floats) -> Any:
        log_odds = regressors.matrix.predict(coefficients)
        log_p, log_q = log_expit(log_odds), log_expit(-log_odds)
        p, q = np.exp(log_p), np.exp(log_q)  # 1 - p would lose its digits where p is near 1
        gradient = regressors.matrix.total(ones * q - zeros * p)
        return ones @ log_p + zeros @ log_q, gradient, lambda: regressors.gram(weights * p * q)

    return objective
