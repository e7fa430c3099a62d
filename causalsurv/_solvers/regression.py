"""What every fitted regression holds, and the steps that the likelihoods share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from causalsurv._solvers.design import INTERCEPT
from causalsurv._solvers.newton import Objective, Optimum, invert, maximize, newton_step
from causalsurv._solvers.regressors import Regressors
from causalsurv._typing import Floats

_MANY_ROWS = 50_000
_NEAR = 3e5  # times the usual tolerance
_LAST_STEP = 1e-8  # the most that it may be, in squared standard errors


@dataclass(frozen=True)
class Estimates:
    """What is reported about a fit to the full data, and the start that it gives replicates."""

    names: list[str]
    dropped: list[str]
    coefficients: Floats  # one row per equation
    covariance: Floats
    log_likelihood: float
    n_parameters: int
    optimum: Optimum | None = None


class Derivatives(NamedTuple):
    """Each row's derivatives of its log-likelihood in the predictors.

    Those are each equation's linear predictor, then the log of any standard deviation.
    `curvature` gives minus the second derivatives, for each pair of them.
    """

    scores: list[Floats]
    curvature: Callable[[], list[list[Floats]]]


@dataclass(frozen=True)
class Regression:
    """A fitted regression. `parameters` is all that prediction needs.

    It holds a coefficient for each design column, equation after equation, then any others.
    Replicates have no `estimates`.
    """

    parameters: Floats
    estimates: Estimates | None = field(default=None, repr=False)

    @property
    def is_certain(self) -> bool:
        """Whether the outcome has no randomness left, so that the likelihood has no slope."""
        return False

    def with_parameters(self, parameters: Floats) -> Self:
        """Return the same regression with other parameters."""
        return replace(self, parameters=parameters, estimates=None)


def describe(
    regressors: Regressors,
    working: Floats,
    covariance: Floats,
    log_likelihood: float,
    n_equations: int = 1,
    optimum: Optimum | None = None,
) -> Estimates:
    """Express a solver's results in the design's own columns."""
    to_kept = np.kron(np.eye(n_equations), regressors.to_design[regressors.kept])
    size = len(to_kept)
    names = [regressors.columns[at] for at in regressors.kept]
    return Estimates(
        names,
        [name for name in regressors.columns if name not in names],
        (to_kept @ working[:size]).reshape(n_equations, -1),
        to_kept @ covariance[:size, :size] @ to_kept.T,
        log_likelihood,
        len(working),
        optimum,
    )


def fit_likelihood(
    regressors: Regressors,
    objective: Objective,
    weights: Floats,
    start: Optimum | Floats,
    *,
    replicate: bool,
    n_equations: int = 1,
    scale: float = 1.0,
    with_information: Objective | None = None,
) -> tuple[Floats, Estimates | None]:
    """Maximise a likelihood, and return a `Regression`'s parameters and estimates.

    `scale` is a natural unit for the linear predictor, if that has the variable's own units.
    `with_information` is the same objective, if it is quicker to find all three in one pass.
    """
    unit = float(weights.mean())
    parameters, curvature = (
        (start.parameters, start.curvature) if isinstance(start, Optimum) else (start, None)
    )
    optimum = None
    if not replicate and len(weights) >= _MANY_ROWS:
        # A first fit needs the exact information anyway, and on many rows that is worth several
        # passes: so it takes the last step too, unless that step shows there is more to do.
        near = maximize(objective, parameters, curvature, unit * _NEAR)
        last, decrement = newton_step(with_information or objective, near.parameters)
        if decrement < _LAST_STEP * unit and regressors.is_small(
            last.last_step / scale, n_equations
        ):
            optimum = last
        parameters, curvature = near.parameters, last.curvature
    if optimum is None:
        optimum = maximize(objective, parameters, curvature, unit)
        regressors.report(replace(optimum, last_step=optimum.last_step / scale), n_equations)
        if not replicate:
            log_likelihood, _, information = objective(optimum.parameters)
            optimum = replace(optimum, log_likelihood=log_likelihood, curvature=information())
    estimates = None
    if not replicate:
        covariance, log_likelihood = invert(optimum.curvature), optimum.log_likelihood
        estimates = describe(
            regressors, optimum.parameters, covariance, log_likelihood, n_equations, optimum
        )
    size = n_equations * len(regressors.kept)
    coefficients = optimum.parameters[:size].reshape(n_equations, -1) @ regressors.to_design.T
    return np.append(coefficients, optimum.parameters[size:]), estimates


def earlier_optimum(previous: object) -> Optimum | None:
    """Return the full data's solution, from which a replicate starts."""
    if isinstance(previous, Regression) and previous.estimates is not None:
        return previous.estimates.optimum
    return None


def constant_start(regressors: Regressors, value: float) -> Floats:
    """Return the coefficients whose linear predictor is nearest to one value on every row."""
    if regressors.columns[0] == INTERCEPT:
        return value / regressors.to_design[0, 0] * (regressors.kept == 0)
    sums = regressors.matrix.total(np.ones(regressors.matrix.shape[1]))
    return value * invert(regressors.unweighted_gram) @ sums
