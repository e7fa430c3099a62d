"""Cases worked by hand, the paper's formulas and figures, and the values of R's packages."""

from math import exp, log

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from causalsurv import CMRCalculator, RateTable
from causalsurv.exceptions import DataWarning, SpecificationError
from tests import reference
from tests.mortality.helpers import fit, flat_rates, people, value

pytestmark = pytest.mark.filterwarnings("ignore:Over a fifth of the cohort died|Nearly everybody")


def test_two_people_by_hand():
    # Survival halves each year before age 50 and quarters after; a third of deaths are from a.
    h = log(2)
    frame = pd.DataFrame({"age": ["<50", "50+"], "a": [h / 3, 2 * h / 3]})
    rates = RateTable(frame.assign(b=2 * frame["a"]), period_col=None, rate_col=["a", "b"])
    cohort = people(birth=[1951, 1970], exit=[2001.5, 2002], cause=["a", None])
    calculator = fit(cohort, rates, end_of_study=2002)
    expected, years = 7 / 8 + 3 / 4, (1 / 2 + 3 / 16 + 3 / 4) / h
    assert calculator.predict(cohort).tolist() == approx([7 / 8, 3 / 4])
    assert calculator.predict(cohort, times=[2, 1], cause="a").to_numpy() == approx(
        np.array([[7 / 8, 1 / 2], [3 / 4, 1 / 2]]) / 3
    )
    assert calculator.effect().query("cause == 'all'").set_index("measure")[
        "estimate"
    ].to_dict() == approx(
        {
            "observed": 1,
            "expected": expected,
            "expected_classical": 4 * h,
            "cmr": 1 / expected,
            "smr": 1 / (4 * h),
            "crr": (1 / 3.5) / (expected / years),
            "excess_deaths": 1 - expected,
            "person_years": 3.5,
            "person_years_expected": years,
            "years_lost": years - 3.5,
        }
    )
    assert value(calculator, "cmr", "a") == approx(3 / expected)
    assert value(calculator, "years_lost", "a") == approx(0.5 - (4 - years) / 3)
    assert calculator.score(cohort) == approx((log(2 * h / 3) - 4 * h) / 2)
    cells = calculator.person_time().query("cause == 'a'")
    assert cells["age"].tolist() == ["[0, 50)", "50+"]
    assert cells["person_years"].tolist() == approx([3, 0.5])
    assert cells["observed"].tolist() == [0, 1]
    assert cells["expected"].tolist() == approx([5 / 12, 1 / 8])


def test_constant_hazard_closed_forms():
    calculator = fit(people(100, exit=2001.0, cause="any"))
    assert value(calculator, "expected_classical") == approx(10)
    assert value(calculator, "expected") == approx(100 * (1 - exp(-1)))
    assert value(calculator, "person_years_expected") == approx(100 * (1 - exp(-1)) / 0.1)
    assert value(calculator, "crr") == approx(10) == value(calculator, "smr")


def test_a_rate_of_zero_keeps_everyone_alive():
    calculator = fit(people(3), RateTable.constant(0))
    assert value(calculator, "person_years_expected") == approx(30)
    assert value(calculator, "expected") == 0


def test_the_discrete_recursion_and_its_limit():
    cohort = people(exit=2003.0, cause="any")
    calculator = fit(cohort, step=2)
    assert value(calculator, "expected") == approx(1 - 0.8**5)
    assert value(calculator, "person_years_expected") == approx((1 - 0.8**5) / 0.1)
    assert value(calculator, "crr") == approx(value(calculator, "smr"))
    curve = calculator.effect(times=[1, 3, 10], measures="expected")["estimate"]
    assert curve.tolist() == approx([0.1, 1 - 0.8 * 0.9, 1 - 0.8**5])
    assert value(fit(cohort, step=0.005), "expected") == approx(1 - exp(-1), rel=2e-4)
    with pytest.raises(SpecificationError, match="risk in one step exceeds 1"):
        fit(cohort, RateTable.constant(0.3), step=5)


def with_counts(observed, expected, ci):
    """A cohort of 4,000 in which so many die and, counterfactually, so many are expected to."""
    cause = ["any"] * observed + [None] * (4000 - observed)
    rates = RateTable.constant(-log(1 - expected / 4000) / 10)
    return fit(people(cause=cause), rates, ci=ci)


@pytest.mark.parametrize(
    ("observed", "expected", "published"),
    [(549, 186.0, [3.0, 2.7, 3.2]), (97, 34.1, [2.8, 2.3, 3.5]), (585, 579.0, [1.0, 0.9, 1.1])],
)
def test_published_byar_limits(observed, expected, published):
    row = with_counts(observed, expected, "byar").table().loc["all"]
    assert row[["cmr", "cmr_lower", "cmr_upper"]].round(1).tolist() == published


@pytest.mark.parametrize(
    ("observed", "alpha", "limits"),
    [(3, 0.05, [0.412, 5.845]), (3, 0.1, [0.545, 5.169]), (0, 0.05, [0, 3.689 / 1.5])],
)
def test_exact_limits(observed, alpha, limits):
    row = with_counts(observed, 1.5, "exact").table(alpha).loc["all"]
    assert row[["cmr_lower", "cmr_upper"]].tolist() == approx(limits, abs=5e-4)


def test_the_lost_keep_their_follow_up_unless_marked():
    cohort = people(exit=[2005, 2010], lost=[1, 0])
    with pytest.warns(DataWarning, match="1 of 2 people were lost"):
        assert value(fit(cohort), "expected") == approx(2 - 2 * exp(-1))
    marked = fit(cohort, lost_col="lost")
    assert value(marked, "expected") == approx(2 - exp(-1) - exp(-0.5))
    assert marked.predict(cohort).sum() == approx(value(marked, "expected"))


def test_the_remainder_competes_and_the_total_is_not_added_to_its_parts():
    calculator = fit(people(cause=["lung", "other", None]), flat_rates(Total=0.1, lung=0.02))
    assert calculator.causes_ == ["all", "lung", "other"]
    assert value(calculator, "expected") == approx(3 * (1 - exp(-1)))
    assert value(calculator, "expected", "lung") == approx(0.6 * (1 - exp(-1)))


OUR_NAMES = {
    "expected_counterfactual": "expected",
    "person_years_observed": "person_years",
    "person_years_counterfactual": "person_years_expected",
}


@pytest.mark.filterwarnings(r"ignore:\d+ of 679 people were lost")
@pytest.mark.parametrize("case", reference.cases("mortality"))
def test_values_of_r_packages(case):
    folder = reference.FOLDER / "data"
    if case["name"] == "ltasr_niosh_layout":
        return check_niosh_layout(case, folder)
    strata = ["sex", "race"] if "ltasr" in case["name"] else None
    rates = RateTable.read(folder / case["data"][1], strata_cols=strata)
    cohort = reference.read(case["data"][0])
    ours = {"n": len(cohort)}
    for ci in ("byar", "exact"):
        calculator = fit(cohort, rates, end_of_study="end_of_study", outside="nearest", ci=ci)
        for row in calculator.effect().itertuples():
            key = f"{row.cause}.{row.measure}"
            ours[key] = row.estimate
            ours[f"{key}_{ci}_lower"], ours[f"{key}_{ci}_upper"] = row.ci_lower, row.ci_upper
    # Two cases count days in other ways, which moves a time by up to a day.
    other_days = case["name"] in ("ltasr_day_counting", "ltasr_iso_dates_365_25")
    for key, theirs in case["expected"].items():
        if key != "person_days":
            cause, _, name = key.rpartition(".")
            key = key if key == "n" else f"{cause or 'all'}.{OUR_NAMES.get(name, name)}"
            assert ours[key] == approx(theirs, rel=2e-3 if other_days else 1e-8), key


def check_niosh_layout(case, folder):
    rates = RateTable.read(
        folder / "niosh_rates.csv",
        age_col="ageCat",
        period_col="CPCat",
        cause_col="minor",
        strata_cols=["gender", "race"],
    )
    cohort = reference.read("niosh_persons.csv")
    calculator = CMRCalculator(
        rates,
        birth_col="dob",
        entry_col="pybegin",
        exit_col="dlo",
        cause_col="code",
        cause_map={52: "G30", 55: "410-414"},
    )
    with pytest.warns(UserWarning, match="no CMR"):
        calculator.fit(cohort)
    for minor in ("16", "52", "55"):
        for name in ("observed", "expected_classical"):
            theirs = case["expected"][f"minor_{minor}.{name}"]
            assert value(calculator, name, minor) == approx(theirs, rel=1e-3)
