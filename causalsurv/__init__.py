"""Causal survival analysis with scikit-learn-style estimators."""

from causalsurv import data, datasets, exceptions, interventions, models, plotting
from causalsurv.gestimation import RPSFTEstimator, SNAFTGEstimator
from causalsurv.gformula import ParametricGFormula, PerProtocolGFormula
from causalsurv.inference import Bootstrap
from causalsurv.mediation import SurvivalMediationPE
from causalsurv.mortality import CMRCalculator, RateTable

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "CMRCalculator",
    "ParametricGFormula",
    "PerProtocolGFormula",
    "RPSFTEstimator",
    "RateTable",
    "SNAFTGEstimator",
    "SurvivalMediationPE",
    "data",
    "datasets",
    "exceptions",
    "interventions",
    "models",
    "plotting",
]
