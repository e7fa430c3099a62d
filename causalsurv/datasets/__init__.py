"""Simulated cohorts that know their true effects, and loaders of real data."""

from importlib import import_module
from typing import Any

_HOMES = {
    "SimulatedData": "_simulated",
    "load_heart_transplant": "_heart",
    "make_feedback_cohort": "_feedback",
    "make_pooled_cohorts": "_pooled",
    "make_adherence_trial": "_adherence",
    "make_worker_cohort": "_workers",
    "make_switching_trial": "_switching",
    "make_miners_cohort": "_miners",
    "make_mediation_cohort": "_mediation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"causalsurv.datasets.{_HOMES[name]}"), name)
