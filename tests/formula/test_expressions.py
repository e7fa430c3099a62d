import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from causalsurv.exceptions import SpecificationError
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._evaluator import Evaluator
from tests.formula.helpers import evaluate, evaluator_of

DATA = pd.DataFrame({"x": [-1, 0, 2, 4], "a": [1, 0, 1, 0], "job": ["pit", "x", "a & b", "pit"]})


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (3, [3, 3, 3, 3]),
        ("2 ** -1 + x / 2", [0, 0.5, 1.5, 2.5]),
        ("x ** 2 + x ** 3 + x ** 4", [1, 0, 28, 336]),
        ("x // 3 + x % 3", [1, 0, 2, 2]),
        ("x > 0 & a == 1", [0, 0, 1, 0]),
        ("x > 2 | x < 0 && a == 1", [1, 0, 0, 1]),
        ("(x > 0) + (a == 1)", [1, 0, 2, 1]),
        ("-(x > 0)", [0, 0, -1, -1]),
        ("~a", [0, 1, 0, 1]),
        ("not x or a", [1, 1, 1, 0]),
        ("0 <= x < 4", [0, 1, 1, 0]),
        ("a == True", [1, 0, 1, 0]),
        ("x in [-1, 4]", [1, 0, 0, 1]),
        ("x not in (0, 2)", [1, 0, 0, 1]),
        ("job.isin(['x', 'pit'])", [1, 1, 0, 1]),
        ("job == 'a & b'", [0, 0, 1, 0]),
        ("'pit' != job", [0, 1, 1, 0]),
        ("x if a else 9", [-1, 9, 2, 9]),
        ("where(x > 0, log(x), 0)", [0, 0, np.log(2), np.log(4)]),
        ("clip(x, 0, 3) + min(x, 0) + max(x, 3)", [2, 3, 5, 7]),
        ("logit(expit(x))", [-1, 0, 2, 4]),
        ("exp10(x)", [0.1, 1, 100, 10_000]),
        ("numpy.sin(np.pi * x / 2)", [-1, 0, 0, 0]),
        ("np.greater(x, 0) - 1", [-1, -1, 0, 0]),
        ("x +\n a", [0, 0, 3, 4]),
    ],
)
def test_values_worked_by_hand(expression, expected):
    assert_allclose(evaluate(expression, DATA), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("a = 1", "To compare, write =="),
        ("job == 'pti'", "'pti' is not a level in the data. Did you mean 'pit'"),
        ("job == 1", "1 is not a level"),
        ("job > 'pit'", "categories, not numbers"),
        ("job == x", "text can only be compared"),
        ("x == 'pit'", "text can only be compared"),
        ("x is 1", "not with 'is'"),
        ("x in 3", "needs a list"),
        ("x[0]", "not something a formula can compute"),
        ("rcs(x, [0, 1, 2])", "several columns"),
    ],
)
def test_mistakes_are_explained(expression, message):
    with pytest.raises(SpecificationError, match=message):
        evaluate(expression, DATA)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x", ["x"] * 4),  # a label, although a column has that name
        ("a & b", ["a & b"] * 4),
        ("'pit' if a else 'x'", ["pit", "x", "pit", "x"]),
        ("where(a, 'x', job)", ["x", "x", "x", "pit"]),
    ],
)
def test_a_value_for_a_text_variable_is_one_of_its_labels(source, expected):
    evaluator = evaluator_of(DATA)
    compiler = Compiler(evaluator)
    job = compiler.variable("job")
    assert list(job.levels.decode(evaluator.column(compiler.value_for(job, source)))) == expected


@pytest.mark.parametrize(("source", "message"), [("pti", "mean 'pit'"), ("a + 1", "not give")])
def test_other_values_for_a_text_variable_are_refused(source, message):
    compiler = Compiler(evaluator_of(DATA))
    with pytest.raises(SpecificationError, match=message):
        compiler.value_for(compiler.variable("job"), source)


def test_overrides_replace_a_column():
    evaluator = evaluator_of(DATA)
    node = Compiler(evaluator).expression("a * x")
    assert_array_equal(Evaluator(evaluator.table, {"a": 1}).column(node), DATA.x)
    assert_array_equal(evaluator.column(node), DATA.a * DATA.x)
