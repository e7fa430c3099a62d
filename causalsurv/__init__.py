"""Causal survival analysis with scikit-learn-style estimators."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Bootstrap": "inference",
    "CMRCalculator": "mortality",
    "ParametricGFormula": "gformula",
    "PerProtocolGFormula": "gformula",
    "RPSFTEstimator": "gestimation",
    "RateTable": "mortality",
    "SNAFTGEstimator": "gestimation",
    "SurvivalMediationPE": "mediation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"causalsurv.{_HOMES[name]}"), name)
