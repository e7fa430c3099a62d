"""A start for a logistic regression on many rows, from a weighted case-control sample of them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import logit

from causalsurv._solvers.bernoulli import binary_likelihood
from causalsurv._solvers.matrices import run_starts
from causalsurv._solvers.newton import Optimum, maximize
from causalsurv._solvers.regression import constant_start
from causalsurv._solvers.regressors import Regressors
from causalsurv._typing import Array, Floats, Integers

_VAGUE = 0.02  # of the information that an average row gives
_SAMPLE, _SHARE_OF_SECOND = 16_000, 0.01  # of the rows
_ROWS_PER_COLUMN = 1_500  # which is all that the first sample needs
_ROWS_FOR_A_SAMPLE, _ROWS_FOR_TWO = 40_000, 200_000
_STRETCH = 65_536
_ROUGH = 1e9  # times the usual tolerance: a sample's own error is far larger


def pilot(regressors: Regressors, y: Floats, weights: Floats, fractional: bool) -> Optimum | Floats:
    """Find a start. On very many rows, a second sample favours those that surprise the first."""
    share = weights @ y / weights.sum()
    start = constant_start(regressors, logit(share))
    if len(y) < _ROWS_FOR_A_SAMPLE or fractional:
        return start
    least = _VAGUE * share * (1 - share) * weights.mean()
    importance = np.where(y > 0, np.float32(1 - y.mean()), np.float32(y.mean()))
    sample = _draw(importance, min(_SAMPLE, _ROWS_PER_COLUMN * len(start)))
    first = _fit_sample(regressors, y, weights, sample, start)
    parameters, vague = first.parameters, _vague_directions(regressors, first, least)
    parameters = parameters - vague @ (vague.T @ regressors.unweighted_gram @ (parameters - start))
    if not first.converged:
        return start
    unit, goes_on = weights.mean(), len(y) >= _ROWS_FOR_TWO and not vague.size
    for rows, block in regressors.matrix.blocks():
        log_odds = block.predict(parameters)
        if not max(log_odds.max(), -log_odds.min()) < 30:
            return start
        if goes_on:
            importance[rows] = weights[rows] / unit / (1 + np.exp((2 * y[rows] - 1) * log_odds))
    if not goes_on:
        return parameters if vague.size else first
    sample = _draw(importance, max(_SAMPLE, int(_SHARE_OF_SECOND * len(y))))
    second = _fit_sample(regressors, y, weights, sample, first)
    is_sound = second.converged and not _vague_directions(regressors, second, least).size
    return second if is_sound else first


def _vague_directions(regressors: Regressors, fit: Optimum, least: float) -> Floats:
    """Return, as columns, the combinations of coefficients about which a sample says too little.

    A sample can be separated, or lack a rare level, where the whole is and does not. A step from
    its fit could then go so far that the likelihood looks flat, and separation goes unnoticed.
    """
    variances, directions = eigh(fit.curvature, regressors.unweighted_gram)
    return directions[:, variances < least]


def _draw(importance: Array, size: int) -> tuple[Integers, Floats]:
    """Sample rows in proportion to their importance; return them, and how many each stands for."""
    step = float(importance.sum(dtype=float)) / size
    # Steps of the golden ratio spread evenly, without falling in step with the periods.
    turns = np.arange(size) * (np.sqrt(5) - 1) / 2
    marks = (np.arange(size) + (turns - np.floor(turns))) * step
    found, passed = [], 0.0
    for start in range(0, len(importance), _STRETCH):
        cumulative = passed + np.cumsum(importance[start : start + _STRETCH], dtype=float)
        here = slice(*np.searchsorted(marks, [passed, passed := cumulative[-1]]))
        found.append(start + np.searchsorted(cumulative, marks[here], side="right"))
    drawn = np.concatenate(found)
    starts = run_starts(drawn)
    rows, copies = drawn[starts], np.diff(starts, append=len(drawn))
    # A row that spans two steps is sure to be drawn, and so stands for itself alone.
    return rows, np.where(importance[rows] > 2 * step, 1, copies * step / importance[rows])


def _fit_sample(
    regressors: Regressors,
    y: Floats,
    weights: Floats,
    sample: tuple[Integers, Floats],
    start: Optimum | Floats,
) -> Optimum:
    rows, stands_for = sample
    objective = binary_likelihood(regressors.take(rows), y[rows], weights[rows] * stands_for)
    curvature = start.curvature if isinstance(start, Optimum) else None
    parameters = start.parameters if isinstance(start, Optimum) else start
    fit = maximize(objective, parameters, curvature, unit=_ROUGH * weights.mean())
    return replace(fit, curvature=objective(fit.parameters)[2]())
