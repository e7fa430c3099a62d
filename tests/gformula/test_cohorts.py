"""The age scale, administrative ends and strata, on tables small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from causalsurv import ParametricGFormula, models
from causalsurv.exceptions import (
    DataError,
    DataWarning,
    EstimationError,
    InferenceWarning,
    SpecificationError,
)
from causalsurv.interventions import Static
from tests.gformula.studies import pick, pooled

AGE = models.Derived("age", "entry + t")

# Entry age, potential periods, periods seen, cause of death.
PEOPLE = [
    (60, 2, 1, "y"),
    (60, 2, 1, "d"),
    (60, 2, 2, "y"),
    (60, 2, 2, None),
    (61, 1, 1, "d"),
    (61, 1, 1, "d"),
    (61, 1, 1, None),
]


def table(people, **columns):
    rows = [
        (i, t, entry, end, cause == "y" and t == seen - 1, cause == "d" and t == seen - 1)
        for i, (entry, end, seen, cause) in enumerate(people)
        for t in range(seen)
    ]
    return pd.DataFrame(rows, columns=["id", "t", "entry", "end", "y", "d"]).assign(**columns)


def estimator(terms="1", **options):
    settings = {"time_scale": "age", "end_col": "end", "n_simulations": 70, "random_state": 0}
    settings |= {"competing": [models.Hazard(f"d ~ {terms}")]}
    return ParametricGFormula("id", "t", [AGE], models.Hazard(f"y ~ {terms}"), **settings | options)


def risks(g, scenario="natural_course", **options):
    rows = g.effect(measures="risk", **options).query("scenario == @scenario")
    return rows.set_index("cause")["estimate"].to_dict()


@pytest.mark.parametrize("scenario", ["observed", "natural_course"])
def test_late_entry_by_hand(scenario):
    # At 60, 1 of 4 dies of each cause. At 61, three join the two left: 1 of 5 has y, and 2 have d.
    g = estimator("C(age)").fit(table(PEOPLE))
    assert risks(g, scenario, times=61) == pytest.approx({"y": 1 / 4, "d": 1 / 4, "all": 1 / 2})
    assert risks(g, scenario) == pytest.approx({"y": 0.35, "d": 0.45, "all": 0.8})
    assert risks(g, scenario, start=61) == pytest.approx({"y": 0.2, "d": 0.4, "all": 0.6})


def test_each_age_pools_hazards_by_survival_up_to_each_persons_end():
    people = [*PEOPLE, (60, 1, 1, None), (61, 2, 2, "y"), (61, 2, 2, None), (59, 3, 3, "d")]
    data = table(people).eval("x = id < 4")
    g = estimator("x + age", interventions={"none": Static("x", 0)}).fit(data)

    def life_table(x_of):
        counts = np.zeros((3, 63))
        for i, (entry, end, _, _) in enumerate(people):
            alive = 1.0
            for age in range(entry, entry + end):
                d, y = (expit(g.models_[c].coef_ @ [1, x_of(i), age]) for c in "dy")
                counts[:, age] += alive, alive * d, alive * (1 - d) * y
                alive *= (1 - d) * (1 - y)
        surviving, risk = 1.0, np.zeros(2)
        for at_risk, *deaths in counts.T[59:]:
            risk += surviving * np.array(deaths) / at_risk
            surviving = 1 - risk.sum()
        return {"d": risk[0], "y": risk[1], "all": risk.sum()}

    natural, none = life_table(lambda i: i < 4), life_table(lambda i: 0)
    assert risks(g) == pytest.approx(natural)
    assert risks(g, "none") == pytest.approx(none)
    prevented = g.effect(measures="prevented_per_1000").set_index("cause")["estimate"].to_dict()
    assert prevented == pytest.approx({c: 1000 * (natural[c] - none[c]) for c in natural})


@pytest.mark.parametrize("sampling", ["equal", "proportional"])
def test_strata_are_weighted_back_to_their_sizes(sampling):
    other = [(60, 2, 1, "y"), (60, 2, 1, "d"), (60, 2, 2, "d"), (60, 2, 2, "y"), (61, 1, 1, None)]
    data = table(PEOPLE + other * 5).assign(site=lambda x: np.where(x["id"] < 7, "small", "big"))
    g = estimator("C(age)", strata_col="site", sampling=sampling, n_simulations=128).fit(data)
    assert risks(g) == pytest.approx(risks(g, "observed"))
    row = pick(g.effect(by="site"), group="small", scenario="natural_course", cause="y")
    assert row.estimate == pytest.approx(0.35)


def test_exposure_before_entry_counts_and_is_not_intervened_on():
    data = pooled(400).data
    few = data[data["id"] < 20]
    windows = "lag(rolling_sum(silica, 13), 2) + lag(cumsum(silica), 15)"
    g = ParametricGFormula(
        "id",
        "t",
        [models.Derived("year", "entry_year + t"), models.Normal("silica ~ 1")],
        models.Hazard(f"other_death ~ year + {windows}"),
        end_col="end",
        n_simulations=400,
        interventions={"none": Static("silica", 0)},
    ).fit(data)
    expected = {}
    for person, rows in few.groupby("id"):
        before, surviving = rows[rows["t"] < 0], 1.0
        for t in range(rows["end"].iloc[0]):
            ago, dust = t - before["t"].to_numpy(), before["silica"].to_numpy()
            terms = [1, rows["entry_year"].iloc[0] + t, dust @ ((ago >= 2) & (ago < 15))]
            surviving *= 1 - expit(g.models_["other_death"].coef_ @ [*terms, dust @ (ago >= 15)])
        expected[person] = 1 - surviving
    predicted = g.predict(few, "none", n_draws=1)
    assert predicted.to_dict() == pytest.approx(expected)


def test_an_age_with_nobody_at_risk():
    data = table(PEOPLE + [(entry + 10, *rest) for entry, *rest in PEOPLE])
    g = estimator("C(age)").fit(data.eval("late = entry > 65"))
    with pytest.raises(EstimationError, match=r"Nobody is at risk at age 62.*one side of it"):
        g.effect()
    with pytest.raises(SpecificationError, match=r"Nobody is at risk at .* 16: .* from 60 to 72"):
        g.effect(start=16)
    assert risks(g, start=70) == pytest.approx(risks(g, times=62))
    assert "0.35" in str(g.summary())
    with pytest.warns(InferenceWarning, match="Nobody is at risk at age 60 in group True"):
        by_group = g.effect(times=62, by="late", measures="risk")
    assert by_group.groupby("group")["estimate"].count().to_dict()["True"] == 0


def test_a_stratum_with_no_events():
    spared = [(60, 2, 2, None), (60, 2, 1, "d")]
    data = table(PEOPLE + spared).assign(site=lambda x: np.where(x["id"] < 7, "mine", "office"))
    with pytest.warns(DataWarning, match="'y' has no events in stratum 'office' of 'site'"):
        g = estimator(strata_col="site").fit(data)
    row = pick(g.effect(by="site"), group="office", scenario="natural_course", cause="y")
    assert row.estimate == pytest.approx(0, abs=1e-12)


def test_ages_that_are_not_whole_warn():
    with pytest.warns(DataWarning, match="not in whole periods"):
        estimator().fit(table(PEOPLE).eval("entry = entry + 0.5"))


@pytest.mark.parametrize(
    ("options", "end", "error", "message"),
    [
        ({"time_scale": "entry"}, 2, DataError, "must rise by 1 each period"),
        ({}, 1, DataError, "'end' is 1, yet there is a row for person 2"),
        ({}, 2.5, DataError, "not a whole number"),
        ({"sampling": "equal"}, 2, SpecificationError, "needs strata_col"),
    ],
)
def test_refusals(options, end, error, message):
    with pytest.raises(error, match=message):
        estimator(**options).fit(table(PEOPLE, end=end))


@pytest.mark.parametrize(
    ("stratum", "strata_col", "message"),
    [(60, None, "needs strata_col"), (60, "entry", "no model for stratum 61"), (6, "entry", "6,")],
)
def test_by_stratum_must_fit_the_strata(stratum, strata_col, message):
    outcome = models.ByStratum({stratum: models.Hazard("y ~ 1")})
    data = table([*PEOPLE, (61, 1, 1, "y")])
    with pytest.raises(SpecificationError, match=message):
        estimator(strata_col=strata_col).set_params(outcome=outcome).fit(data)
