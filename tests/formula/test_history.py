import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._design import SimulatedDesign, StoredDesign
from causalsurv.formula._terms import compile_terms
from tests.formula.helpers import design, evaluate, evaluator_of, ragged_panel, replay


def time_since(x):
    last = [max((j for j in range(k + 1) if x.iloc[j] != 0), default=0) for k in range(len(x))]
    return pd.Series(np.arange(len(x)) - last, x.index)


# Each takes one person's values, indexed by period.
TWINS = {
    "lag({})": lambda x: x.shift(1, fill_value=0),
    "lag({}, 3, fill=-2)": lambda x: x.shift(3, fill_value=-2),
    "lag({}, n=2, fill='first')": lambda x: x.shift(2, fill_value=x.iloc[0]),
    "cumsum({})": lambda x: x.cumsum(),
    "cumavg({})": lambda x: x.expanding().mean(),
    "rolling_sum({}, 3)": lambda x: x.rolling(3, min_periods=1).apply(np.sum, raw=True),
    "rolling_mean({}, 2)": lambda x: x.rolling(2, min_periods=1).apply(np.mean, raw=True),
    "rolling_mean({}, 1)": lambda x: x,
    "time_since({})": time_since,
    "baseline({})": lambda x: pd.Series(x.loc[0], x.index),
}
NESTED = [(outer.format(inner.format("a * x")), outer, inner) for outer in TWINS for inner in TWINS]


def nested_cases(most_history):
    """Every pair of functions; baseline has no value for another to read before period 0."""
    return [
        (text, outer, inner)
        for text, outer, inner in NESTED
        if not (most_history and inner == "baseline({})")
    ]


@pytest.mark.parametrize("most_history", [0, 3])
def test_every_pair_of_functions_equals_a_loop_over_people(most_history):
    frame = ragged_panel(n=10, most_history=most_history)
    people = [(rows.a * rows.x).set_axis(rows.t) for _, rows in frame.groupby("id")]
    shuffled, followed = frame.sample(frac=1, random_state=0), frame.t.to_numpy() >= 0
    for text, outer, inner in nested_cases(most_history):
        expected = np.concatenate([TWINS[outer](TWINS[inner](x)) for x in people])
        found = evaluate(text, shuffled)
        assert_allclose(found[followed], expected[followed], atol=1e-12, err_msg=text)


@pytest.mark.parametrize("most_history", [0, 3])
@pytest.mark.parametrize("ask", ["always", "last period only"])
def test_simulation_computes_what_fitting_does(most_history, ask):
    evaluator = evaluator_of(ragged_panel(1, most_history=most_history))
    texts = [text for text, _, _ in nested_cases(most_history)]
    texts += ["cumsum(t)", "lag(t, fill='first')", "cumavg(1)", "cumsum(w)", "x - baseline(x)"]
    texts += ["cumsum(job != lag(job))", "lag(x, 0)", "cumsum(x * lag(cumsum(x), fill='first'))"]
    nodes = [Compiler(evaluator).expression(text) for text in texts]
    for stepper, rows in replay(evaluator, nodes, peek=ask == "always"):
        if ask == "always" or stepper.period == evaluator.table.n_periods - 1:
            for text, node in zip(texts, nodes, strict=True):
                assert_array_equal(stepper.column(node), evaluator.column(node)[rows], text)
    assert stepper.period == 6 and 0 < stepper.n < 25


@pytest.mark.parametrize(
    "formula",
    [
        "x * a + w + I(w**2) + t + job + w:t + w:job",
        "C(t) + lag(job) + lag(C(a)) + cut(lag(x), [1, 2]) + baseline(job)",
        "rcs(t, 3) + bs(t, df=4) + cr(t, df=3) + poly(t, 2):w + cut(t, [2]) + center(t)",
        "rcs(lag(x), 4) + bs(lag(x, 2, fill=1), df=4) + poly(lag(x, fill='first'), 2)",
        "lag(rcs(x, 3)) + rcs(cumavg(x), 3):lag(a) + cumsum(poly(x, 2)) + rcs(w, 3)",
    ],
)
def test_a_simulated_design_equals_the_stored_one(formula):
    evaluator = evaluator_of(ragged_panel(2))
    terms = compile_terms(formula, Compiler(evaluator))
    followed = evaluator.table.followed
    stored = np.zeros((len(followed), len(terms.names)))
    stored[followed] = StoredDesign.build(terms, "the model", evaluator, followed).to_numpy()
    coefficients = np.random.default_rng(0).normal(size=(len(terms.names), 2))
    simulated = None
    for stepper, rows in replay(evaluator, terms.nodes):
        simulated = simulated or SimulatedDesign(terms, "the model", stepper)
        assert_allclose(simulated.to_numpy(), stored[rows], atol=1e-12)
        assert_allclose(simulated @ coefficients, stored[rows] @ coefficients, atol=1e-10)


def test_a_simulated_design_refuses_an_unseen_level_only_where_it_is_used():
    evaluator = evaluator_of(ragged_panel())
    terms = compile_terms("C(a)", Compiler(evaluator))
    stepper, rows = next(replay(evaluator, terms.nodes))
    simulated = SimulatedDesign(terms, "the model", stepper)
    stepper.set("a", np.r_[2.0, np.ones(len(rows) - 1)])
    with pytest.raises(DataError, match="level 2 for a simulated person in period 0"):
        simulated @ np.ones(2)
    simulated.used = stepper.values["a"] == 1
    assert_array_equal((simulated @ np.ones(2))[1:], 2)


@pytest.mark.parametrize("basis", ["rcs({}, 4)", "bs({}, df=5)", "poly({}, 3)"])
def test_the_basis_of_a_lag_is_that_of_a_lagged_column(basis):
    frame = ragged_panel()
    frame["before"] = frame.groupby("id").x.shift(2, fill_value=1.5)
    lagged = design(basis.format("lag(x, 2, fill=1.5)"), frame)
    assert_allclose(lagged, design(basis.format("before"), frame), atol=1e-12)


def test_rows_before_baseline_count_and_nothing_leaks_between_people():
    frame = pd.DataFrame(
        {"id": [1] * 4 + [2] * 2, "t": [-2, -1, 0, 1, 0, 1], "x": [1, 3, 5, 7, 10, 20]}
    )
    assert_array_equal(evaluate("lag(cumavg(x))", frame)[2:], [2, 3, 0, 10])


def test_a_window_of_zeros_is_exactly_zero():
    frame = pd.DataFrame({"id": 1, "t": range(5), "x": [0.1, 0.2, 0.3, 0, 0]})
    assert evaluate("rolling_sum(x, 2)", frame)[-1] == 0


@pytest.mark.parametrize(
    ("term", "first"),
    [
        ("lag(job)", "desk"),
        ("lag(job, fill='pit')", "pit"),
        ("lag(job, fill='first')", "mill"),
        ("lag(C(job, levels=['pit', 'mill', 'desk']))", "pit"),
        ("lag(ranked)", "3"),
        ("lag(C(k))", "1"),
        ("lag(C(k, levels=[2, 3, 1]))", "2"),
        ("C(lag(k))", "0"),
    ],
)
def test_a_lagged_category_starts_at_its_first_level(term, first):
    frame = pd.DataFrame(
        {"id": 1, "t": range(4), "job": ["mill", "pit", "desk", "pit"], "k": [2, 3, 1, 2]}
    ).assign(ranked=lambda d: pd.Categorical(d.k, [3, 2, 1]))
    assert design(f"0 + {term}", frame).iloc[0].idxmax() == f"{term}[{first}]"


def test_a_gap_before_baseline_matters_only_if_it_is_read():
    frame = pd.DataFrame({"id": 7, "t": [-1, 0, 1], "x": [np.nan, 1, 2]})
    assert_array_equal(design("0 + x + baseline(x)", frame), [[1, 1], [2, 1]])
    for formula in ["lag(x)", "cumsum(x > 0)", "time_since(x)", "baseline(lag(x))"]:
        with pytest.raises(DataError, match="'x' is missing for person 7 in period -1"):
            design(formula, frame)


def test_baseline_has_no_value_before_period_zero():
    frame = pd.DataFrame({"id": 7, "t": [-1, 0, 1], "x": [5, 1, 2]})
    with pytest.raises(DataError, match=r"undefined before period 0.* person 7 in period -1"):
        design("cumsum(x > baseline(x))", frame)
    with pytest.raises(DataError, match="is nan for person 7 in period 0"):
        design("lag(x - baseline(x))", frame)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("lag(x, -1)", "at least 0"),
        ("lag(x, 1.5)", "whole number"),
        ("lag(x, fill='frist')", "finite number"),
        ("lag(job, fill='pti')", "Did you mean 'pit'"),
        ("lag(x, periods=2)", "cannot take these arguments"),
        ("rolling_sum(x, 0)", "at least 1"),
        ("rolling_mean(x)", "cannot take these arguments"),
        ("cumsum(job)", "categories, not numbers"),
        ("cumavg(C(a))", "cannot be summed"),
    ],
)
def test_bad_arguments_are_refused(expression, message):
    with pytest.raises(SpecificationError, match=message):
        evaluate(expression, ragged_panel())


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("lag(x)", [0, 2, 4, 0]),
        ("lag(x, 2, fill='first')", [2, 2, 2, 4]),
        ("cumsum(x)", [2, 6, 6, 12]),
        ("lag(cumavg(x))", [0, 2, 3, 2]),
        ("rolling_mean(x, 2)", [2, 3, 2, 3]),
        ("time_since(x)", [0, 0, 1, 0]),
        ("baseline(x)", [np.nan, 4, 4, 4]),
    ],
)
def test_one_person_worked_by_hand(expression, expected):
    frame = pd.DataFrame({"id": 1, "t": [-1, 0, 1, 2], "x": [2, 4, 0, 6]})
    assert_array_equal(evaluate(expression, frame), expected)
