"""Mediation of an effect on survival."""

from causalsurv.mediation._estimator import SurvivalMediationPE

__all__ = ["SurvivalMediationPE"]
