"""G-estimation of structural accelerated failure time models."""

from causalsurv.gestimation._rpsft import RPSFTEstimator
from causalsurv.gestimation._snaft import SNAFTGEstimator

__all__ = ["RPSFTEstimator", "SNAFTGEstimator"]
