import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

from causalsurv import RateTable
from causalsurv.exceptions import DataError, DataWarning, SpecificationError

AXES = {"sex": ["F", "M"], "age": ["15-19", "20+"], "period": [1960, 1965], "cause": ["a", "b"]}
LONG = pd.MultiIndex.from_product(AXES.values(), names=AXES).to_frame(index=False)
LONG["rate"] = np.arange(1, 17) / 1000


def table(frame=LONG, **arguments):
    return RateTable(frame, **{"strata_cols": ["sex"]} | arguments)


def bands(axis, labels):
    other = {"age": "period_col", "period": "age_col"}[axis]
    rates = RateTable(pd.DataFrame({axis: labels, "rate": 0.1}), **{other: None})
    return getattr(rates._grid, f"{axis}_bounds").tolist()


@pytest.mark.parametrize(
    ("axis", "labels", "bounds"),
    [
        ("age", ["<1", "1-4", "5-14", "15+"], [0, 1, 5, 15, np.inf]),
        ("age", ["0", "1-4", "5-9"], [0, 1, 5, 10]),
        ("age", ["Under 1 year", "1 to 84 years", "85 and over"], [0, 1, 85, np.inf]),
        ("age", ["15\u201319", "20 - 24", "\u226525"], [15, 20, 25, np.inf]),
        ("age", ["15-20", "20-25"], [15, 20, 25]),
        ("age", ["[15,20)", "[20, Inf)"], [15, 20, np.inf]),
        ("age", pd.IntervalIndex.from_breaks([15, 20, 30], closed="left"), [15, 20, 30]),
        ("age", [20, 0, 0.5], [0, 0.5, 20, np.inf]),
        ("age", ["108", "109", "110+"], [108, 109, 110, np.inf]),
        ("age", ["15-19", "All ages"], [15, 20]),
        ("period", ["1960-1964", "1965-1969", "1970"], [1960, 1965, 1970, 1971]),
        ("period", ["1993-97", "1998-02"], [1993, 1998, 2003]),
        ("period", ["1950-1955", "1955-1960"], [1950, 1955, 1960]),
        ("period", [1960, 1965], [1960, 1965, 1970]),
        ("period", [1960], [1960, np.inf]),
    ],
)
def test_labels_become_bands(axis, labels, bounds):
    assert bands(axis, labels) == bounds


def test_each_rate_lands_in_its_cell():
    frame = table(LONG.sample(frac=1, random_state=0)).to_frame()
    assert frame["rate"].tolist() == LONG["rate"].tolist()
    assert frame.iloc[-1].tolist() == ["M", "20+", "[1965, 1970)", "b", 0.016]
    assert_frame_equal(table(frame).to_frame(), frame)


@pytest.mark.parametrize("across", AXES)
def test_wide_equals_long(across):
    index = [name for name in AXES if name != across]
    wide = LONG.pivot(index=index, columns=across, values="rate").reset_index()
    assert_frame_equal(table(wide, across=across).to_frame(), table().to_frame())


def test_units_and_counts_give_the_same_rates():
    counts = LONG.assign(deaths=LONG["rate"] * 2000, population=2000).drop(columns="rate")
    for other in [
        table(LONG.assign(rate=LONG["rate"] * 1e5), per=100_000),
        table(counts, deaths_col="deaths", population_col="population"),
    ]:
        assert_frame_equal(other.to_frame(), table().to_frame())


def test_periods_may_have_their_own_age_bands():
    frame = pd.DataFrame(
        {"age": ["85+", "85-89", "90+"], "period": [1980, 1990, 1990], "rate": [0.2, 0.1, 0.3]}
    )
    assert RateTable(frame).to_frame()["rate"].tolist() == [0.2, 0.1, 0.2, 0.3]


def changed(column, new, row=15):
    frame = LONG.astype({column: object})
    frame.loc[row, column] = new
    return frame


CELL = r"sex 'M', age '20\+', period 1965, cause 'b' \(row 15\)"


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LONG[:-1], r"gap.*sex 'M', age '20\+', period '\[1965, 1970\)', cause 'b'"),
        (LONG.replace("20+", "25+"), r"gap.*age '\[20, 25\)'"),
        (LONG.replace("20+", "19+"), r"overlap.*'15-19'.*'19\+'"),
        (LONG.replace({"15-19": "15-20", "20+": "20-24"}), "overlap"),
        (pd.concat([LONG, LONG[-1:]]), f"duplicate cell: {CELL}"),
        (pd.concat([LONG.assign(race=1), LONG.assign(race=2)]), "They differ in 'race'"),
        (changed("rate", -0.1), f"{CELL} is -0.1"),
        (changed("rate", "Suppressed"), f"{CELL} is 'Suppressed'"),
        (changed("rate", None), f"{CELL} is missing"),
        (changed("rate", np.inf), f"{CELL} is inf"),
        (changed("sex", " "), "'sex' of the rates is blank in row 15"),
        (changed("age", "05-Sep"), "'05-Sep', which names no band.*spreadsheet"),
        (changed("age", -5), "-5, which names no band"),
        (changed("age", 43926), "43926, which names no band"),
        (LONG.assign(rate=LONG["rate"] * 1e5), "cannot be right.*per=100_000"),
        (LONG.replace({"a": "C00-D48", "b": "C34"}), "'C00-D48' and 'C34' overlap"),
        (LONG.replace("a", "All causes"), "more than the all-cause rate"),
    ],
)
def test_bad_cells_are_named(frame, message):
    with pytest.raises(DataError, match=message):
        table(frame)


def test_a_band_with_no_rate_can_be_left_out():
    assert len(table(changed("rate", "Suppressed"), ages=(0, 20)).to_frame()) == 8


def test_a_unit_applied_twice_is_refused():
    frame = pd.DataFrame({"age": [40, 80], "rate": [0.003, 0.1]})
    with pytest.raises(DataError, match="too low"):
        RateTable(frame, period_col=None, per=100_000)
    with pytest.warns(DataWarning, match="too low"):
        RateTable(frame.assign(rate=[3, 100]), period_col=None, per=100_000)


def test_a_skipped_lower_bound_warns():
    with pytest.warns(DataWarning, match="skip the period 1970"):
        bands("period", [1960, 1965, 1975, 1980])


def test_a_total_is_recognised_by_its_values_and_may_be_rounded():
    frame = pd.DataFrame({"age": [0, 50], "x": [100.1, 900.0], "y": [300.1, 200.0]})
    frame["alle"] = [400.1, 1100.1]
    arguments = {"period_col": None, "across": "cause", "per": 1e5}
    with pytest.raises(DataError, match="all_causes='alle'"):
        RateTable(frame, **arguments)
    rates = RateTable(frame, all_causes="alle", **arguments)
    assert rates.causes == ["x", "y"]
    assert rates.to_frame()["rate"].sum() == approx(0.015002)


def test_a_huge_grid_is_refused_before_it_is_made():
    steps = np.arange(5000)
    with pytest.raises(DataError, match="limit is 10,000,000"):
        RateTable(pd.DataFrame({"age": steps / 64, "period": steps, "cause": steps, "rate": 0.1}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"age_col": "agee"}, "Did you mean 'age'"),
        ({"cause_col": "couse"}, "Did you mean 'cause'"),
        ({"per": 0}, "positive"),
        ({"deaths_col": "rate"}, "both"),
        ({"ages": 5}, "pair"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(SpecificationError, match=message):
        table(**arguments)
