"""Small cohorts, and short ways to fit and read them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from causalsurv import ParametricGFormula
from causalsurv.interventions import Static
from causalsurv.models import Binary, Categorical, Hazard, Normal

NEVER_AND_ALWAYS = {"never": Static("A", 0), "always": Static("A", 1)}


def fit(data, outcome="Y ~ 1", covariates=None, **options):
    outcome = Hazard(outcome) if isinstance(outcome, str) else outcome
    options = {"random_state": 0, "n_simulations": 2_000} | options
    return ParametricGFormula("id", "t", covariates, outcome, **options).fit(data)


def estimates(g, measure="risk", cause="Y", **options):
    """Return one measure by scenario; by scenario and time if `times` is given."""
    table = g.effect(measures=measure, **options)
    table = table[(table["cause"] == cause) | table["cause"].isna()]
    keys = ["group"] * ("by" in options) + ["scenario"] + ["time"] * ("times" in options)
    return table.set_index(keys)["estimate"].sort_index()


def from_records(columns, records):
    """Build a table from pairs: a number of people, and the rows that each of them has."""
    people = [rows for count, rows in records for _ in range(count)]
    rows = [(i, t, *row) for i, own in enumerate(people) for t, row in enumerate(own)]
    return pd.DataFrame(rows, columns=["id", "t", *columns])


def copies_of(data, counts):
    """Return a table with each person as often as `counts`, indexed by id, says."""
    parts = [
        data[data["id"].map(counts) > copy].assign(id=lambda x, copy=copy: x["id"] * 100 + copy)
        for copy in range(int(counts.max()))
    ]
    return pd.concat(parts, ignore_index=True)


def last_rows(data):
    return data.groupby("id").tail(1)


def clinic(n=600, n_periods=4, n_history=0, seed=0):
    """Return a cohort with covariates of several kinds, censoring and two competing events."""
    return _clinic(n, n_periods, n_history, seed).copy()


@cache
def _clinic(n, n_periods, n_history, seed):
    rng = np.random.default_rng(seed)

    def toss(log_odds):
        return (rng.random(n) < expit(log_odds)).astype(int)

    fixed = {"id": np.arange(n), "sex": rng.choice(["f", "m"], n), "age": rng.normal(size=n)}
    fixed["arm"] = toss(0)
    ill = marker = treated = np.zeros(n)
    followed, periods = np.ones(n, dtype=bool), []
    for t in range(-n_history, n_periods):
        ill = toss(-0.3 + ill - treated + 0.3 * fixed["age"])
        marker = 0.5 * marker + 0.5 * ill + rng.normal(size=n)
        job = rng.choice(["pit", "desk", "mill"], n, p=[0.5, 0.3, 0.2])
        treated = toss(-0.7 + ill + treated + 0.3 * marker)
        row = {"t": t, "L": ill, "X": marker, "job": job, "A": treated}
        risks = {"lost": -3 + ill, "D": -3 + ill, "E": -3 + 0.5 * treated}
        risks["Y"] = -2.2 + ill + 0.3 * marker - 0.6 * treated - 0.4 * fixed["arm"]
        remaining = followed.copy()
        for event, log_odds in risks.items():
            row[event] = toss(log_odds) * remaining * (t >= 0)
            remaining &= row[event] == 0
        periods.append(pd.DataFrame(fixed | row)[followed])
        followed = remaining
    return pd.concat(periods).sort_values(["id", "t"], ignore_index=True)


def fit_clinic(data=None, **options):
    defaults = {
        "covariates": [
            Binary("L ~ lag(L) + lag(A) + age"),
            Normal("X ~ lag(X) + L"),
            Categorical("job ~ 1"),
            Binary("A ~ L + lag(A) + X"),
        ],
        "outcome": Hazard("Y ~ L + X + A + job + arm"),
        "competing": [Hazard("D ~ L"), Hazard("E ~ A")],
        "censoring": Hazard("lost ~ L"),
        "interventions": NEVER_AND_ALWAYS,
    }
    return fit(clinic() if data is None else data, **defaults | options)


def assert_same_effects(one, other, tolerance=1e-9, **options):
    """Compare every measure at every time; with tolerance 0, to the last bit."""
    tables = [g.effect(times="all", measures="all", **options) for g in (one, other)]
    limits = {"rtol": tolerance, "atol": tolerance} if tolerance else {"check_exact": True}
    pd.testing.assert_frame_equal(*tables, **limits)
