"""Correct specifications for the simulated cohorts, shared by benchmarks and tests."""

from causalsurv import ParametricGFormula, PerProtocolGFormula, models
from causalsurv.interventions import Limit, Threshold

EXPOSURE_WINDOWS = "lag(rolling_sum(silica, 13), 2) + lag(cumsum(silica), 15)"
LIMITS = (0.1, 0.05, 0.025, 0.01, 0)
TWO_PART_COHORTS = ("tungsten", "pottery")


def silica_estimator(*, employment=True, **overrides):
    """The silica study's analysis, for `make_pooled_cohorts`: the natural course and five limits.

    Scenarios are named as in its `truth`. It suits three cohorts or more. `employment=False`
    leaves work out of the death models. Fitting warns that `male` is dropped in the gold cohort.
    """
    dust = "silica ~ year + male + log(lag(silica) + 0.01)"
    at_work = {"where": "at_work == 1", "otherwise": 0, "simulate_baseline": True}
    death = f"age + year + male + {EXPOSURE_WINDOWS}" + " + lag(at_work, 2)" * employment
    return ParametricGFormula(
        id_col="id",
        time_col="t",
        covariates=[
            models.Derived("age", "entry_age + t"),
            models.Derived("year", "entry_year + t"),
            models.Absorbing("silicosis ~ age + lag(cumsum(silica))"),
            models.Binary(
                "at_work ~ age + male + silicosis + lag(cumsum(silica))",
                where="lag(at_work) == 1",
                otherwise=0,
            ),
            models.ByStratum(
                {name: models.ZeroInflatedLogNormal(dust, **at_work) for name in TWO_PART_COHORTS},
                default=models.LogNormal(dust, **at_work),
            ),
        ],
        outcome=models.Hazard(f"lung_cancer ~ {death}"),
        competing=[models.Hazard(f"other_death ~ {death}")],
        interventions={f"limit_{limit:g}": Limit("silica", upper=limit) for limit in LIMITS},
        time_scale="age",
        end_col="end",
        strata_col="cohort",
        sampling="equal",
        random_state=0,
    ).set_params(**overrides)


def adherence_estimator(**overrides):
    """The per-protocol analysis of `make_adherence_trial`; `estimator__...` reaches the arms."""
    within_arm = ParametricGFormula(
        id_col="id",
        time_col="visit",
        covariates=[
            models.Absorbing("hypertension ~ age + lag(exercise)"),
            models.ZeroInflatedLogNormal("exercise ~ hypertension + lag(exercise) + visit"),
        ],
        outcome=models.Hazard("diabetes ~ age + hypertension + cumavg(exercise) + visit"),
        competing=[models.Hazard("dead ~ age + hypertension")],
        censoring=models.Hazard("lost ~ hypertension + exercise"),
    )
    protocols = {
        "control": Threshold("exercise", lower=30),
        "intensive": Threshold("exercise", lower=45),
    }
    return PerProtocolGFormula(within_arm, "arm", protocols, random_state=0).set_params(**overrides)
