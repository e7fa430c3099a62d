"""Simulated cohorts that know their true effects, and loaders of real data."""

from causalsurv.datasets._adherence import make_adherence_trial
from causalsurv.datasets._feedback import make_feedback_cohort
from causalsurv.datasets._heart import load_heart_transplant
from causalsurv.datasets._mediation import make_mediation_cohort
from causalsurv.datasets._miners import make_miners_cohort
from causalsurv.datasets._pooled import make_pooled_cohorts
from causalsurv.datasets._simulated import SimulatedData
from causalsurv.datasets._switching import make_switching_trial
from causalsurv.datasets._workers import make_worker_cohort

__all__ = [
    "SimulatedData",
    "load_heart_transplant",
    "make_adherence_trial",
    "make_feedback_cohort",
    "make_mediation_cohort",
    "make_miners_cohort",
    "make_pooled_cohorts",
    "make_switching_trial",
    "make_worker_cohort",
]
