import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataError
from tests.formula.helpers import ragged_panel

NA = np.nan


def one_person(**columns):
    frame = pd.DataFrame(columns)
    return Panel(frame.assign(id=17, t=columns.get("t", range(len(frame)))), "id", "t")


@pytest.mark.parametrize("ids", [[3, 10], [0.5, 2.0], ["a", "b"], [b"a", b"b"], [2**62, 2**62 + 1]])
@pytest.mark.parametrize("dtype", [int, float, "Int8", "category", "int64[pyarrow]"])
def test_rows_are_sorted_by_person_and_period(ids, dtype):
    frame = pd.DataFrame({"id": [ids[k] for k in (1, 0, 0, 1, 0)], "t": [1, 1, -1, 0, 0]})
    frame = frame.astype({"t": dtype}).assign(x=[5, 3, 1, 4, 2]).set_axis([0] * 5)
    before = frame.copy()
    panel = Panel(frame, "id", "t")
    assert panel.numbers("x").tolist() == panel.series("x").tolist() == [1, 2, 3, 4, 5]
    assert panel.period.tolist() == [-1, 0, 1, 0, 1]
    assert_array_equal(
        [panel.first_row, panel.baseline_row, panel.last_row], [[0, 3], [1, 3], [2, 4]]
    )
    assert (panel.n_people, panel.n_periods) == (2, 2)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([0, 1, 3], "skips period 2 for person 17. Add that row"),
        ([-2, 0], "skips period -1"),
        ([0, 1, 1], "repeats period 1 for person 17"),
        ([1, 2], "starts at 1 and has no period 0 for person 17"),
        ([-2, -1], "has no period 0"),
        ([0, 0.5], r"is 0\.5 for person 17"),
        ([0, NA], "is missing for person 17"),
        ([0, 1e18], "beyond the limit of 100,000 periods"),
        (["0", "1"], "must hold numbers"),
    ],
)
def test_bad_periods_are_refused(periods, message):
    with pytest.raises(DataError, match=f"Column 't' .*{message}"):
        one_person(t=periods)


def test_an_error_names_the_right_row_of_a_shuffled_table():
    frame = ragged_panel()
    frame.loc[(frame.id == 11) & (frame.t == 0), "a"] = 2
    with pytest.raises(DataError, match="but is 2 for person 11 in period 0"):
        Panel(frame.sample(frac=1, random_state=0), "id", "t").indicator("a")


def test_a_constant_may_be_missing_before_baseline_but_not_change_after():
    panel = one_person(t=[-1, 0, 1], sex=[NA, 1, 1], x=[1, 1, 2])
    assert panel.per_person("sex", panel.numbers("sex")).tolist() == [1]
    with pytest.raises(DataError, match="changes to 2 for person 17 in period 1"):
        panel.per_person("x", panel.numbers("x"))


@pytest.mark.parametrize(
    ("last", "at_risk"),
    [
        ((0, 0, 0), [1, 1, 1]),
        ((0, 0, 1), [1, 1, 1]),
        ((0, 0, NA), [1, 1, 0]),
        ((0, 1, 0), [1, 1, 0]),
        ((0, 1, NA), [1, 1, 0]),
        ((1, 0, 0), [1, 0, 0]),
        ((1, NA, NA), [1, 0, 0]),
        ((0, NA, NA), [1, 0, 0]),
        ((NA, NA, 1), [1, 1, 1]),
    ],
)
def test_each_event_is_at_risk_where_nothing_earlier_happened(last, at_risk):
    columns = {name: [NA, 0, value] for name, value in zip("CDY", last, strict=True)}
    events, masks = one_person(t=[-1, 0, 1], **columns).events(list("CDY"))
    assert_array_equal(masks, [[0, 1, flag] for flag in at_risk])
    assert_array_equal(events, [[0, 0, value == 1] for value in last])


@pytest.mark.parametrize(
    ("d", "y", "message"),
    [
        ([0, 0], [1, 0], "'Y' is 1, yet more rows follow, for person 17 in period 0"),
        ([0, 0], [0, 2], "'Y' must be 0 or 1 but is 2"),
        ([0, 0], [NA, 0], "'Y' is missing for person 17 in period 0"),
        ([0, 1], [0, 1], "'Y' and 'D' are both 1"),
        ([0, NA], [0, 0], "'D' is missing for person 17 in period 1"),
    ],
)
def test_impossible_events_are_refused(d, y, message):
    with pytest.raises(DataError, match=message):
        one_person(D=d, Y=y).events(["D", "Y"])


@pytest.mark.parametrize("names", [["x", "a"], ["a"], ["a", "job"], ["zero"]])
def test_content_order_ignores_ids_and_row_order(names):
    def records(frame):
        panel = Panel(frame, "id", "t")
        values = np.column_stack([panel.column(name).values for name in ["t", *names]])
        return [values[panel.person == who].tolist() for who in panel.content_order(names)]

    frame = ragged_panel(n=200).assign(zero=0)
    renamed = frame.assign(id=np.random.default_rng(0).permutation(200)[frame.id].astype(str))
    assert records(renamed.sample(frac=1, random_state=0)) == records(frame)
