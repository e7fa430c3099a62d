"""Bias and coverage of the two g-estimators, under the null and under an effect."""

from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.calibration.study import REPLICATES, Study, each_bootstrap_method
from causalsurv import Bootstrap, RPSFTEstimator, SNAFTGEstimator, datasets, models
from causalsurv.models._cox_regression import fit_cox

DURATION, QUANTILE = 5, 0.25
LIMITED = f"survival_ratio, first {DURATION} years"


def snaft(**options):
    return SNAFTGEstimator(
        id_col="id",
        time_col="year",
        event_col="dead",
        end_col="end",
        duration_col="length",
        exposure=models.Binary("exposed ~ lag(exposed) + sick", where="at_work == 1"),
        censoring=[models.Hazard("lost ~ sick + cumsum(exposed)"), models.Hazard("other ~ sick")],
        **options,
    )


def rpsft(**options):
    return RPSFTEstimator(event_col="dead", end_col="end", **options)


@cache
def worker_truth(psi):
    """True values over the span of time that g-estimation uses, from a large uncensored cohort.

    The hazards are not proportional, so the hazard ratio differs a little from the generator's,
    which stops at its horizon.
    """
    data = datasets.make_worker_cohort(200_000, psi=psi, censoring=False, random_state=10**6).data
    data["unexposed"] = data["length"] * np.exp(psi * data["exposed"])
    people = data.groupby("id").agg({"unexposed": "sum", "dead": "max", "end": "first"})
    end = people["end"] * min(1, np.exp(psi))
    time = np.minimum(people["unexposed"], end)
    dead = (people["dead"] == 1) & (people["unexposed"] < end)
    copies = np.repeat([[0], [1]], len(time), axis=0)
    cox = fit_cox(copies, np.append(time, time * np.exp(-psi)), np.tile(dead, 2))
    quantile = time.quantile(QUANTILE)  # nobody is censored this early
    limited = quantile * np.exp(-psi)
    if quantile >= DURATION * np.exp(psi):
        limited = quantile + DURATION * (1 - np.exp(psi))
    return {
        "psi": psi,
        "survival_ratio": np.exp(-psi),
        "hazard_ratio": np.exp(cox.coefficients[0]) if psi else 1.0,
        LIMITED: limited / quantile,
    }


def by_every_method(fitted, effects):
    """Return the effects under each kind of interval that one fit can give."""
    if fitted.bootstrap_ is None:
        tables = [effects(fitted.set_params(ci=ci)) for ci in ("test", "wald")]
    else:
        tables = [effects(each) for each in each_bootstrap_method(fitted)]
    return pd.concat(tables).drop_duplicates(["measure", "ci_method"])


def main_effects(fitted):
    # The survival ratio is exp(-psi), and its interval covers when psi's does.
    return fitted.effect(measures=["psi", "hazard_ratio"])


def worker_effects(fitted):
    limited = fitted.effect(DURATION, quantile=QUANTILE, measures="survival_ratio")
    return pd.concat([main_effects(fitted), limited.assign(measure=LIMITED)])


def workers(seed, psi, n_people, **options):
    data = datasets.make_worker_cohort(n_people, psi=psi, random_state=seed).data
    rows = by_every_method(snaft(random_state=seed, **options).fit(data), worker_effects)
    return rows.assign(truth=rows["measure"].map(worker_truth(psi)))


def trial(seed, psi, **options):
    simulated = datasets.make_switching_trial(400, psi=psi, random_state=seed)
    rows = by_every_method(rpsft(random_state=seed, **options).fit(simulated.data), main_effects)
    if options.get("covariates"):  # the hazard ratio is then conditional, and the truth marginal
        rows = rows[rows["measure"] == "psi"]
    return rows.assign(truth=rows["measure"].map(simulated.truth))


BOOTSTRAP = Bootstrap(REPLICATES)
# Fewer candidates than the default, because the regression tests fit a model at each.
COARSE = {"psi_range": (-1.5, 0.5), "n_grid": 21}
STUDIES = [
    *(
        Study(
            f"SNAFT, {transform}, psi {name}",
            partial(workers, psi=psi, n_people=2000, transform=transform),
            1000,
        )
        for transform in ("indicator", "min_time")
        for name, psi in [("0", 0.0), ("0.4", 0.4)]
    ),
    Study(
        "SNAFT, min_time, psi minus 0.4",
        partial(workers, psi=-0.4, n_people=2000, transform="min_time"),
        1000,
    ),
    Study("RPSFT, log-rank, psi 0", partial(trial, psi=0.0), 1000),
    Study("RPSFT, log-rank, psi minus 0.5", partial(trial, psi=-0.5), 1000),
    Study(
        "RPSFT, adjusted Cox, psi minus 0.5",
        partial(trial, psi=-0.5, test="cox", covariates=["high_risk"], **COARSE),
        1000,
    ),
    Study(
        "RPSFT, Weibull, psi minus 0.5", partial(trial, psi=-0.5, test="weibull", **COARSE), 1000
    ),
    *(
        Study(
            f"SNAFT, min_time, bootstrap, psi {psi:g}",
            partial(workers, psi=psi, n_people=800, transform="min_time", bootstrap=BOOTSTRAP),
            300,
        )
        for psi in (0.0, 0.4)
    ),
    *(
        Study(
            f"RPSFT, log-rank, bootstrap, psi {name}",
            partial(trial, psi=psi, bootstrap=BOOTSTRAP),
            300,
        )
        for name, psi in [("0", 0.0), ("minus 0.5", -0.5)]
    ),
]
