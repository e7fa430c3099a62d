"""Calibration of SurvivalMediationPE: every interval, under an effect and under two nulls."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.calibration.study import Study
from causalsurv import Bootstrap, SurvivalMediationPE, datasets, models

TIMES = [0.6, 1.0]
PROPORTIONS = ["pe_total", "pe_pure"]
EFFECTS = ["total_effect", "pure_direct", "total_indirect"]
AT = {"C1": 0.5, "C2": 0}
NORMAL, COX = models.Normal("M ~ A + C1 + C2"), models.Cox("A + M + C1 + C2")


def with_truth(table, cohort):
    """Add each row's true value; a proportion of no effect has none, and is left out."""
    exact = cohort.truth_at(TIMES)
    table["truth"] = [
        cohort.truth[measure] if np.isnan(time) else exact.loc[time, measure]
        for measure, time in zip(table["measure"], table["time"], strict=True)
    ]
    return table.dropna(subset="truth")


def analytic_rows(estimator, closed_form=True):
    """Delta intervals for every measure, and Fieller's for the proportions."""
    questions = [{"at": AT}] * closed_form + [{"times": TIMES}]
    return pd.concat(
        estimator.set_params(ci=ci).effect(measures=measures, **question)
        for ci, measures in (("delta", PROPORTIONS + EFFECTS), ("fieller", PROPORTIONS))
        for question in questions
    )


def analytic(seed, mediator=NORMAL, outcome=COX, **truth):
    cohort = datasets.make_mediation_cohort(1000, follow_up=1.2, random_state=seed, **truth)
    fitted = SurvivalMediationPE("time", "event", "A", mediator, outcome).fit(cohort.data)
    # The generator's closed-form truth is on the hazard scale, and a Weibull model's is not.
    return with_truth(analytic_rows(fitted, isinstance(outcome, models.Cox)), cohort)


def sampled(seed):
    """Keep every case and 40% of the rest; half of the people enter late."""
    cohort = datasets.make_mediation_cohort(1500, follow_up=1.2, random_state=seed)
    data, rng = cohort.data, np.random.default_rng([seed, 1])
    chance = np.where(data["event"] == 1, 1, 0.4)
    entry = np.maximum(rng.uniform(-0.3, 0.3, len(data)), 0)
    kept = (rng.random(len(data)) < chance) & (data["time"] > entry)
    data = data.assign(weight=1 / chance, entry=entry)[kept]
    outcome = models.Cox("A + M + C2", strata="C1")
    fitted = SurvivalMediationPE("time", "event", "A", NORMAL, outcome, "entry", "weight").fit(data)
    return with_truth(analytic_rows(fitted), cohort)


def resampled(seed, **truth):
    cohort = datasets.make_mediation_cohort(500, follow_up=1.2, random_state=seed, **truth)
    fitted = SurvivalMediationPE(
        "time", "event", "A", NORMAL, COX, bootstrap=Bootstrap(200), random_state=seed
    ).fit(cohort.data)
    # The three kinds of limits share one set of replicates, which effect() would compute thrice.
    contrast, tables = fitted._contrast(1, 0), []
    measures = ["pe_total", "total_indirect"]
    for times in (None, TIMES[-1]):
        result = fitted._decompose(contrast, times, measures, 0.05)
        for method in ("percentile", "normal", "basic"):
            fitted.bootstrap_.method = method
            tables.append(fitted._tabulate(result, measures, 0.05))
    return with_truth(pd.concat(tables), cohort)


NO_MEDIATION = {"mediator_on_hazard": 0}
NO_EFFECT = {"mediator_on_hazard": 0, "exposure_on_hazard": 0}
BINARY = {
    "mediator": models.Binary("M ~ A + C1 + C2"),
    "outcome": models.Cox("A * M + C1 + C2"),
    "binary_mediator": True,
    "mediator_on_hazard": 0.4,
    "interaction": 0.3,
}
WEIBULL = {"outcome": models.WeibullAFT("A * M + C1 + C2"), "interaction": 0.2}

STUDIES = [
    Study("Mediation, effect", analytic, 1000),
    Study("Mediation, no indirect effect", partial(analytic, **NO_MEDIATION), 1000),
    Study("Mediation, no effect", partial(analytic, **NO_EFFECT), 1000),
    Study("Mediation, binary mediator with interaction", partial(analytic, **BINARY), 1000),
    Study("Mediation, Weibull with interaction", partial(analytic, **WEIBULL), 1000),
    Study("Mediation, weights, strata and late entry", sampled, 1000),
    Study("Mediation bootstrap, effect", resampled, 300),
    Study("Mediation bootstrap, no indirect effect", partial(resampled, **NO_MEDIATION), 300),
]
