"""IPWEstimator beside clone-censor-weight 0.1.0 and statsmodels, and on a million people."""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks.calibration.weighting import cohort, estimator
from benchmarks.speed import registry
from benchmarks.speed.measure import Figure, in_turns, measure
from causalsurv import models
from causalsurv.interventions import GracePeriod, Static
from causalsurv.weighting import IPWEstimator


def with_either_event(data):
    return data.assign(E=data[["D", "Y"]].sum(axis=1)).drop(columns=["D", "Y"]).copy()


def initiation():
    return with_either_event(cohort(10_000, 24, 4, kind="absorbing", rarity=1.5))


def switching():
    return with_either_event(cohort(20_000, 12, 3, rarity=1.0))


def our_grace_period():
    data = initiation()
    arms = {"not yet": Static("A", 0, times=range(6)), "by then": GracePeriod("A", "t >= 0", 5)}
    ipw = estimator("absorbing", outcome="E", competing=None, interventions=arms)
    return lambda: ipw.fit(data).effect("not yet", "all")


def cloning():
    import ccw

    warnings.simplefilter("ignore")
    data = initiation().astype({"A": int, "C": int, "E": int})
    started = data["A"] - data.groupby("id")["A"].shift(fill_value=0)
    rows = data.assign(start=started, event=0, lost=data["C"])
    # The peer wants each outcome on a further row, at the time by which it had happened.
    last = rows.groupby("id").tail(1).query("lost == 0")
    rows = pd.concat([rows, last.assign(t=last["t"] + 1, event=last["E"], start=0)])
    rows = rows.sort_values(["id", "t"], ignore_index=True).drop(columns=["A", "C", "E"])
    rows = rows.rename(columns={"t": "time"})
    arms = {"control": ccw.NoInitiationThrough(5), "intervention": ccw.InitiateBy(5)}
    columns = {"censoring": ("lost",), "baseline": ("W",), "time_varying": ("L1", "L2")}
    spec = ccw.DataSpec("id", "time", "start", "event", **columns)
    terms = {arm: {"artificial_censor": "W + L1 + L2", "lost": "L1 + L2"} for arm in arms}
    options = {"followup_end": 23, "censoring_model": "separate", "censoring_at_baseline": True}
    return lambda: ccw.CCW(spec, arms, terms, **options).fit(rows).risks


def our_structural_model():
    data = switching()
    ipw = estimator(
        outcome=models.Hazard("E ~ A + cumsum(A) + t"),
        competing=None,
        numerators=[models.Binary("A ~ lag(A) + I(t == 0)"), models.Hazard("C ~ A")],
        interventions=None,
    )
    return lambda: ipw.fit(data).coefficients()["estimate"].to_numpy()


def by_hand():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    warnings.filterwarnings("ignore", "cov_type not fully supported")
    data = switching().rename(columns={"C": "lost"})

    def work():
        treatment = data.groupby("id")["A"]
        rows = data.assign(before=treatment.shift(fill_value=0), total=treatment.cumsum())

        def chance(name, terms):
            fitted = smf.logit(f"{name} ~ {terms}", rows).fit(disp=0).predict()
            return np.where(rows[name] == 1, fitted, 1 - fitted)

        factors = chance("A", "before + I(t == 0)") / chance(
            "A", "W + L1 + L2 + before + I(t == 0)"
        )
        factors *= chance("lost", "A") / chance("lost", "L1 + L2 + A")
        rows["weight"] = pd.Series(factors).groupby(rows["id"]).cumprod()
        rows = rows[rows["lost"] == 0]
        model = smf.glm(
            "E ~ A + total + t", rows, family=sm.families.Binomial(), var_weights=rows["weight"]
        )
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows["id"]}).params.to_numpy()

    return work


def registry_study(n_people):
    data = registry.simulate(n_people)
    treatment = models.Binary("A ~ lag(A) + L1 + L2 + W + I(t == 0)")
    given = {"treatments": [treatment], "censoring": registry.CENSORING}
    ipw = IPWEstimator(**registry.STUDY, **given, outcome="Y", competing=["D"])

    def work():
        ipw.fit(data).effect(times="all")
        return data.memory_usage().sum() / 2**20

    return work


def compared(work, ours, theirs, target):
    ratio = theirs.seconds / ours.seconds
    measured = f"{ratio:.1f} times faster ({ours.seconds:.2f} s against {theirs.seconds:.2f} s)"
    return Figure(work, measured, f"at least {target} times", ratio >= target)


def compared_in_turns(work, ours, theirs, target):
    seconds = np.array(measure(in_turns, ours, theirs, repeats=1).result)
    low, ratio, high = np.quantile(seconds[:, 1] / seconds[:, 0], [0.25, 0.5, 0.75])
    each = "{:.2f} s against {:.2f} s".format(*np.median(seconds, axis=0))
    measured = f"{ratio:.1f} times faster (quartiles {low:.1f} to {high:.1f}; {each})"
    return Figure(work, measured, f"at least {target} times", ratio >= target)


def figures(n_people=1_000_000):
    work = "Grace period, 10,000 people: 24 times with intervals, against clone-censor-weight's one"
    if find_spec("ccw"):
        yield compared_in_turns(work, our_grace_period, cloning, 10)
    else:
        yield Figure(work, "not run: install clone-censor-weight", "at least 10 times", False)
    ours, theirs = measure(our_structural_model), measure(by_hand)
    work = "Structural model, 20,000 people"
    yield compared(f"{work}, against statsmodels by hand", ours, theirs, 2)
    gap = np.abs(ours.result - theirs.result).max()
    yield Figure(
        f"{work}: largest difference in a coefficient", f"{gap:.0e}", "under 1e-6", gap < 1e-6
    )
    large = measure(registry_study, n_people, repeats=1)
    ratio = large.peak_mb / large.result
    yield Figure(
        f"Weighted curves with intervals, {n_people:,} people: peak memory, the table included",
        f"{ratio:.1f} times the table ({large.peak_mb:,.0f} MB, {large.seconds:.0f} s)",
        "at most 4 times",
        ratio <= 4,
    )
