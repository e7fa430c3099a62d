"""Poisson and bootstrap limits of the SMR, CMR and CRR, in simulated cohorts of miners."""

from functools import partial

import pandas as pd

from benchmarks.calibration.study import REPLICATES, Study, each_bootstrap_method
from causalsurv import Bootstrap, CMRCalculator, RateTable
from causalsurv.datasets import make_miners_cohort

NULL = {"lung_ratio": 1, "other_ratio": 1}
SHORT = {"end_of_study": 1965, "entry_ages": (20, 45)}  # about 5% die
EXTINCT = {"end_of_study": 2000, "entry_ages": (50, 65)}  # over 99% die
POISSON = ["smr", "cmr", "crr", "cmr_lung_cancer"]
RESAMPLED = ["smr", "cmr", "cmr_lung_cancer", "years_lost"]


def analyse(setting, methods, seed):
    miners = make_miners_cohort(2000, random_state=seed, **setting)
    calculator = CMRCalculator(RateTable(miners.rates), end_of_study="end_of_study")
    if methods == "poisson":
        names = POISSON
        effects = [
            calculator.set_params(ci=ci).fit(miners.data).effect() for ci in ("byar", "exact")
        ]
    else:
        names = RESAMPLED
        calculator.set_params(bootstrap=Bootstrap(REPLICATES), random_state=seed).fit(miners.data)
        effects = [each.effect() for each in each_bootstrap_method(calculator)]
    rows = pd.concat(effects, ignore_index=True)
    rows["measure"] += ("_" + rows["cause"]).replace("_all", "")
    rows = rows[rows["measure"].isin(names)]
    return rows.assign(truth=rows["measure"].map(miners.truth))


def study(name, setting, methods, n_datasets):
    return Study(f"Miners, {name}, {methods}", partial(analyse, setting, methods), n_datasets)


STUDIES = [
    study("few die, null", SHORT | NULL, "poisson", 2000),
    study("few die, effect", SHORT, "poisson", 2000),
    study("a quarter die, null", NULL, "poisson", 1000),
    study("a third die, effect", {}, "poisson", 1000),
    study("near extinction, effect", EXTINCT, "poisson", 1000),
    study("a quarter die, null", NULL, "bootstrap", 300),
    study("a third die, effect", {}, "bootstrap", 300),
    study("near extinction, effect", EXTINCT, "bootstrap", 300),
]
