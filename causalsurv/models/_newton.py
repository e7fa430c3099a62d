"""One damped Newton solver for every likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from causalsurv._typing import Floats

# Maps parameters to the log-likelihood, its gradient, and a function for minus its Hessian,
# which is the costly part and often is not needed.
Objective: TypeAlias = Callable[[Floats], tuple[float, Floats, Callable[[], Floats]]]

_MOST_STEPS = 200
_MOST_HALVINGS = 60
# The decrement is the squared distance to the optimum in standard errors.
_TOLERANCE = 1e-11
# An inherited or updated curvature is kept while each step cuts the decrement by this factor.
_GOOD_PROGRESS = 0.1


@dataclass(frozen=True)
class Optimum:
    """Where the solver stopped.

    `last_step` is the step that would have come next. It is negligible at a true maximum, and
    large along any direction in which the likelihood rises for ever, as under separation.
    `curvature` approximates the information, for starting a similar problem.
    """

    parameters: Floats
    log_likelihood: float
    converged: bool
    last_step: Floats
    curvature: Floats


def maximize(
    objective: Objective, start: Floats, curvature: Floats | None = None, unit: float = 1.0
) -> Optimum:
    """Maximise a log-likelihood by Newton steps, halved until they go uphill.

    Between fresh Hessians the curvature is updated from gradients alone (BFGS), so a refit that
    starts from a similar problem's `curvature` may need none. `unit` is the mean case weight,
    which makes the stopping rule indifferent to how the weights are scaled.
    """
    parameters = np.array(start, dtype=float)
    value, gradient, information = objective(parameters)
    fresh = curvature is None
    curvature = information() if curvature is None else curvature
    previous = np.inf
    for _ in range(_MOST_STEPS):
        step = solve(curvature, gradient)
        if not fresh and gradient @ step > _GOOD_PROGRESS * previous:
            curvature, fresh = information(), True
            step = solve(curvature, gradient)
        decrement = previous = float(gradient @ step)
        if decrement < _TOLERANCE * unit:
            return Optimum(parameters + step, value, True, step, curvature)
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                trial = objective(parameters + step)
            if trial[0] >= value - 1e-12 * abs(value) and np.isfinite(trial[1]).all():
                break
            step, previous = step / 2, 0.0
        else:
            break
        curvature, fresh = _update(curvature, step, gradient - trial[1]), False
        parameters = parameters + step
        value, gradient, information = trial
    return Optimum(parameters, value, False, step, curvature)


def solve(information: Floats, right: Floats) -> Floats:
    """Solve with an information matrix whose parameters may differ wildly in scale.

    Eigenvalues are kept positive, so that a step goes uphill even where the likelihood is flat
    or not concave.
    """
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    values, vectors = np.linalg.eigh(information / scale / scale[:, np.newaxis])
    vectors = vectors / scale[:, np.newaxis]
    return (vectors / np.maximum(np.abs(values), 1e-15)) @ (vectors.T @ right)


def invert(information: Floats) -> Floats:
    """Return the covariance matrix that an information matrix implies."""
    return solve(information, np.eye(len(information)))


def _update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    pushed = curvature @ step
    seen, assumed = change @ step, pushed @ step
    if not (seen > 0 and assumed > 0):
        return curvature
    return curvature + np.outer(change, change) / seen - np.outer(pushed, pushed) / assumed
