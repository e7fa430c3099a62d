"""Data and estimators that the tests of cohorts and trials share."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.specifications import adherence_estimator, silica_estimator
from causalsurv import datasets


@cache
def pooled(n_people=3_000, effect=1.0):
    return datasets.make_pooled_cohorts(n_people, effect=effect, random_state=0)


@cache
def trial(n_people=1_500, effect=1.0):
    return datasets.make_adherence_trial(n_people, effect=effect, random_state=0)


def fit_silica(data, **overrides):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped 'male' .* stratum 'gold'")
        return silica_estimator(**overrides).fit(data)


def small_trial_estimator(**overrides):
    return adherence_estimator(**{"estimator__n_simulations": 1_000} | overrides)


def pick(table, **labels):
    """Return the one row with these labels."""
    [row] = table[(table[list(labels)] == pd.Series(labels)).all(axis=1)].itertuples()
    return row


def disguise(data):
    """Shuffle the rows, and rename people so that they sort in another order."""
    rng = np.random.default_rng(0)
    names = np.char.add("p", rng.permutation(data["id"].max() + 1).astype(str))
    return data.assign(id=names[data["id"]]).sample(frac=1, random_state=0)
