"""
2. Comparing methods on one worker cohort
=========================================

Sick workers leave exposed jobs and die sooner, so the most exposed are the healthiest: the
healthy-worker survivor effect. This example gives one such cohort, whose true effect is known, to
two Cox models, the g-formula and g-estimation, and sets the SMR and CMR beside them. Then it breaks
one model at a time, to show what each g-method relies on.
"""

# %%
# The cohort
# ----------
# Exposure makes a worker's biological clock run faster. The target is the hazard ratio over 15
# years, had everybody always been exposed against never. Nobody is lost, and everybody could have
# been followed for at least that long.
import matplotlib.pyplot as plt
import pandas as pd
from lifelines import CoxPHFitter
from sklearn.base import clone

from causalsurv import (
    Bootstrap,
    CMRCalculator,
    ParametricGFormula,
    RateTable,
    SNAFTGEstimator,
    datasets,
    models,
)
from causalsurv.interventions import Static
from causalsurv.plotting import plot_forest

cohort = datasets.make_worker_cohort(10_000, psi=0.4, censoring=False, random_state=0)
data = cohort.data.query("year < 15").assign(end=15)
truth = cohort.truth["hazard_ratio"]
print(data.groupby("sick")[["at_work", "exposed", "dead"]].mean().round(3))

# %%
# Two Cox models
# --------------
# Both use the share of years exposed so far, which is 1 for the always exposed and 0 for the never
# exposed. The first is confounded by sickness. The second adjusts for it, and so removes the harm
# that exposure does by making people sick.
spells = data.assign(
    share=data.groupby("id")["exposed"].cumsum() / (data["year"] + 1),
    stop=data["year"] + (data["length"] * 12).apply("ceil") / 12,  # to the month, for speed
)


def cox(formula):
    fit = CoxPHFitter().fit(spells, "stop", "dead", entry_col="year", formula=formula)
    columns = ["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%"]
    row = fit.summary.loc[["share"], columns].set_axis(["estimate", "ci_lower", "ci_upper"], axis=1)
    return row.assign(measure="hazard_ratio")


results = {"Cox, naive": cox("share + age"), "Cox, adjusted": cox("share + age + sick + at_work")}

# %%
# Two g-methods
# -------------
# The g-formula models sickness and death. G-estimation models exposure, and assumes a form for
# its effect. Their effect tables have the same columns.
g_formula = ParametricGFormula(
    id_col="id",
    time_col="year",
    covariates=[
        models.Absorbing("sick ~ lag(exposed) + lag(cumsum(exposed)) + age + year"),
        models.Binary("at_work ~ sick", where="lag(at_work) == 1", otherwise=0),
        models.Binary("exposed ~ lag(exposed) + sick", where="at_work == 1", otherwise=0),
    ],
    outcome=models.Hazard("dead ~ sick * (exposed + cumsum(exposed) + age + year)"),
    interventions={"never": Static("exposed", 0), "always": Static("exposed", 1)},
    bootstrap=Bootstrap(50, method="normal"),  # use 500 or more to publish
    random_state=0,
)
g_estimation = SNAFTGEstimator(
    id_col="id",
    time_col="year",
    event_col="dead",
    end_col="end",
    duration_col="length",
    exposure=models.Binary("exposed ~ lag(exposed) + sick", where="at_work == 1"),
    transform="min_time",
    psi_range=(-1, 1),
)


def hazard_ratios(g_formula, g_estimation):
    simulated = g_formula.fit(data).effect("never", measures="hazard_ratio")
    return {
        "G-formula": simulated.query("scenario == 'always'"),
        "G-estimation": g_estimation.fit(data).effect(measures="hazard_ratio"),
    }


results |= hazard_ratios(g_formula, g_estimation)

# %%
# The SMR and the CMR
# -------------------
# These compare the cohort, as it was, with outside rates. Ours come from a large population like
# the workers, on whom exposure has no effect. The ratios are nearer to 1 than the hazard ratio, and
# rightly so: the workers were exposed for only part of their time.
outside = datasets.make_worker_cohort(100_000, psi=0, censoring=False, random_state=1).data
outside = outside.query("year < 15").assign(age=lambda rows: rows["age"] + rows["year"])
by_age = outside.groupby("age", as_index=False)[["dead", "length"]].sum()
rates = RateTable(by_age, period_col=None, deaths_col="dead", population_col="length")

people = data.groupby("id", as_index=False).agg(
    age=("age", "first"), entry=("hired", "first"), years=("length", "sum"), dead=("dead", "max")
)
people = people.eval("birth = entry - age \n exit = entry + years \n close = entry + 15")
calculator = CMRCalculator(rates, event_col="dead", end_of_study="close")
calculator.set_params(bootstrap=Bootstrap(200), random_state=0).fit(people)  # many die: not Poisson
results |= {name.upper(): calculator.effect(measures=name) for name in ("smr", "cmr")}

# %%
# One table and one plot
# ----------------------


def show(results):
    table = pd.concat(results, names=["method"]).reset_index("method")
    print(
        table[["method", "measure", "estimate", "ci_lower", "ci_upper"]]
        .round(2)
        .to_string(index=False)
    )
    ax = plot_forest(table, label="method", xlabel="Ratio, with its 95% interval")
    ax.axvline(truth, color="black", linestyle="--", label="true hazard ratio")
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    plt.show()


show(results)

# %%
# With one model wrong
# --------------------
# First the death model forgets sickness, which only the g-formula uses. Then the exposure model
# forgets it, which only g-estimation uses: under a static strategy the g-formula overwrites every
# exposure that it draws. Each method fails with its own model, and survives the other's. When the
# two agree, on different assumptions, that is worth something.
no_sickness_in_death = hazard_ratios(
    clone(g_formula).set_params(outcome__formula="dead ~ exposed + cumsum(exposed) + age + year"),
    g_estimation,
)
no_sickness_in_exposure = hazard_ratios(
    clone(g_formula).set_params(covariates__exposed__formula="exposed ~ lag(exposed)"),
    clone(g_estimation).set_params(exposure__formula="exposed ~ lag(exposed)"),
)
show(
    {f"{name}, death model wrong": row for name, row in no_sickness_in_death.items()}
    | {f"{name}, exposure model wrong": row for name, row in no_sickness_in_exposure.items()}
)

# %%
# Exercises
# ---------
# 1. Make the cohort with ``psi=0``. Which methods still find an effect, and in which direction?
# 2. Workers who have left cannot be exposed, so "always exposed" is an extrapolation. Estimate the
#    effect of ``Static("exposed", 1, when="at_work == 1")``, and compare it with
#    ``cohort.truth["hazard_ratio_at_work"]``.
# 3. Divide the g-formula's risk under the natural course by its risk under never exposed. Which of
#    the SMR and the CMR estimates that ratio?
