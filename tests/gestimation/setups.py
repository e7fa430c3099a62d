"""Estimators and small data sets that the tests share."""

from functools import cache

from causalsurv import RPSFTEstimator, SNAFTGEstimator, datasets, models

EXPOSURE = "exposed ~ lag(exposed) + sick"


def snaft(**options):
    arguments = {
        "id_col": "id",
        "time_col": "year",
        "event_col": "dead",
        "end_col": "end",
        "duration_col": "length",
        "exposure": models.Binary(EXPOSURE, where="at_work == 1"),
        "censoring": [
            models.Hazard("lost ~ sick + cumsum(exposed)"),
            models.Hazard("other ~ sick"),
        ],
        "transform": "min_time",
    }
    return SNAFTGEstimator(**arguments | options)


def rpsft(**options):
    return RPSFTEstimator(**{"event_col": "dead", "end_col": "end"} | options)


@cache
def _workers(n_people, psi):
    return datasets.make_worker_cohort(n_people, psi=psi, random_state=0).data


def workers(n_people=1500, psi=0.4):
    return _workers(n_people, psi).copy()


def trial(n_people=600, **options):
    return datasets.make_switching_trial(n_people, random_state=0, **options).data


def uncensored(data):
    return data[(data["lost"] + data["other"]).groupby(data["id"]).transform("max") == 0]


def row(effects, measure):
    return effects.set_index("measure").loc[measure]


def numbers(effects):
    return effects[["estimate", "std_error", "ci_lower", "ci_upper"]].to_numpy()
