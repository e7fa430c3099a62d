"""SurvivalMediationPE against the same two fits in lifelines and statsmodels, and at scale."""

import warnings

import numpy as np

from benchmarks.speed.measure import Figure, measure
from causalsurv import SurvivalMediationPE, datasets, models
from causalsurv.exceptions import DataWarning

MEDIATOR, OUTCOME = "M ~ A + C1 + C2", "A + M + C1 + C2"


def ours(n, times=None):
    data = datasets.make_mediation_cohort(n, random_state=0).data
    warnings.filterwarnings("ignore", "The outcome is common", DataWarning)

    def work():
        mediator, outcome = models.Normal(MEDIATOR), models.Cox(OUTCOME)
        fitted = SurvivalMediationPE("time", "event", "A", mediator, outcome).fit(data)
        return fitted.effect(times=times).loc[0, "estimate"]

    return work


def peers(n):
    import statsmodels.formula.api as smf
    from lifelines import CoxPHFitter

    data = datasets.make_mediation_cohort(n, random_state=0).data

    def work():
        b1 = smf.ols(MEDIATOR, data).fit().params["A"]
        g1, g2 = CoxPHFitter().fit(data, "time", "event", formula=OUTCOME).params_[["A", "M"]]
        return np.exp(g1) * np.expm1(b1 * g2) / np.expm1(g1 + b1 * g2)

    return work


def figures():
    own, theirs = measure(ours, 1000, repeats=20), measure(peers, 1000, repeats=20)
    np.testing.assert_allclose(own.result, theirs.result, rtol=1e-4)
    ratio = theirs.seconds / own.seconds
    yield Figure(
        "Mediation: both fits and the closed form with its variance, 1,000 people",
        f"{1000 * own.seconds:.1f} ms, {ratio:.0f} times faster than lifelines and statsmodels",
        "10 times faster",
        ratio >= 10,
    )
    for work, times in (("the closed form", None), ("risks at one time", 1.0)):
        large = measure(ours, 1_000_000, times, repeats=1)
        yield Figure(
            f"Mediation: both fits and {work}, with intervals, 1,000,000 people",
            f"{large.seconds:.1f} s, {large.peak_mb:.0f} MB",
            "under 1 GB",
            large.peak_mb < 1000,
        )
