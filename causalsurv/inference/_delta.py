"""The delta method, and Fieller's limits for a ratio."""

from collections.abc import Callable

import numpy as np
from numdifftools import Jacobian
from scipy.special import ndtri

from causalsurv._typing import Floats

_STEP = 1e-4  # in standard errors


def delta_covariance(
    function: Callable[[Floats], Floats], estimate: Floats, covariance: Floats
) -> Floats:
    """Return the large-sample covariance of a smooth vector function of some estimates.

    Each estimate is moved in units of its own standard error, so that one step suits them all,
    however the data were scaled.
    """
    errors = np.sqrt(np.diag(covariance))
    in_errors = Jacobian(lambda shift: function(estimate + errors * shift), step=_STEP)
    jacobian = in_errors(np.zeros(len(estimate))).reshape(-1, len(estimate))
    jacobian = jacobian / np.where(errors > 0, errors, 1)
    return jacobian @ covariance @ jacobian.T


def fieller_limits(
    numerator: Floats,
    denominator: Floats,
    variances: tuple[Floats, Floats],
    covariance: Floats,
    alpha: float,
) -> tuple[Floats, Floats]:
    """Return the limits of the ratios r for which ``numerator - r * denominator`` could be 0.

    Where the denominator itself could be 0, such ratios go on for ever and the limits are infinite.
    """
    critical = ndtri(1 - alpha / 2) ** 2
    square = denominator**2 - critical * variances[1]
    linear = numerator * denominator - critical * covariance
    constant = numerator**2 - critical * variances[0]
    with np.errstate(all="ignore"):
        root = np.sqrt(np.maximum(linear**2 - square * constant, 0))
        lower, upper = (linear - root) / square, (linear + root) / square
    return np.where(square <= 0, -np.inf, lower), np.where(square <= 0, np.inf, upper)
