import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.formula import _design
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._terms import compile_terms
from tests.formula.helpers import design, evaluator_of

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.normal(size=200),
        "z": rng.uniform(1, 5, 200),
        "a": rng.choice(list("bca"), 200),
        "b": rng.choice(list("vu"), 200),
        "k": rng.integers(1, 4, 200),
        "flag": rng.random(200) < 0.5,
        "x y": rng.uniform(1, 2, 200),
        "b.c": rng.uniform(1, 2, 200),
    }
).assign(
    grade=lambda d: pd.Categorical(d.a, ["c", "a", "b"]),
    stage=lambda d: pd.Categorical(d.k, [3, 1, 2]),
    capped=lambda d: d.z.clip(upper=2.5),
    floored=lambda d: d.z.clip(lower=3.5),
)

AS_IN_FORMULAIC = """
1; x; x + z - 1; 0 + x; x * z; x:z + x; (x + z + k)**2; x * z - x; flag; flag:a; {x + z}
a; 0 + a; 0 + a + b; a * b; a:b; 0 + a:b; a + a:b; a / b; b %in% a; a:x; x + a:x; x:a + z:a:b
a:b:C(k); a * b * C(k); b + a:b:C(k); (a + b + x)**2; grade; stage; grade:stage; C(k) * x
C(a, contr.sum); 0 + C(a, contr.sum); C(a, contr.poly); C(a, contr.helmert); C(a, contr.diff)
C(a, contr.SAS); C(a, Treatment('b')); C(a, Treatment(reference='c')); C(k, Treatment(2))
C(a, contr.treatment(base='b')):x; C(a, levels=['c', 'a', 'b']); C(a, Sum) * b
I(x**2) + I(x**3); log(z); np.sqrt(z):a; exp(x); I(x > 0); I(a == 'b'); np.maximum(x, 0)
`x y`; log(`x y`); Q('x y'); `b.c`; b.c; center(x); scale(x); scale(x, center=False)
scale(x, ddof=0); standardize(x); standardize(x, rescale=False); center(x):a; center(log(z))
poly(x, 3); poly(x, 2, raw=True); poly(z, 2):b; bs(x, df=5); bs(x, 4, None, 2); bs(x, df=4):a
bs(z, knots=[2, 3]); bs(x, df=4, degree=0); bs(z, df=4, lower_bound=0, upper_bound=6)
bs(capped, df=6); bs(floored, df=6); 0 + bs(x, df=5, include_intercept=True); cr(x, df=4)
cr(x, df=4, constraints='center'); cr(z, knots=[2, 3]); cr(z, df=4, lower_bound=2, upper_bound=4)
cs(x, df=3); cc(x, df=4); cc(z, df=4, lower_bound=0, upper_bound=6); bs(x, df=3):bs(z, df=3)
"""


@pytest.mark.parametrize("formula", AS_IN_FORMULAIC.strip().replace("\n", "; ").split("; "))
def test_names_and_values_are_formulaics(formula):
    ours, theirs = design(formula, DATA), model_matrix(formula, DATA)
    assert list(ours) == list(theirs)
    assert_allclose(ours, theirs.astype(float), atol=1e-10)


def test_new_rows_use_what_was_learnt():
    formula = "a * center(x) + poly(z, 2) + bs(x, df=4) + C(k)"
    few = DATA[(DATA.a != "a") & (DATA.k == 2)]
    assert_allclose(design(formula, DATA, few), design(formula, DATA).loc[few.index], atol=1e-12)


def test_levels_and_centres_are_learnt_on_the_fitted_rows():
    evaluator, rows = evaluator_of(DATA), (DATA.a != "a").to_numpy()
    terms = compile_terms("a + center(x)", Compiler(evaluator, rows))
    assert terms.names == ("Intercept", "a[T.c]", "center(x)")
    assert evaluator.column(terms.nodes[2])[rows].mean() == pytest.approx(0, abs=1e-12)


def test_compiled_terms_survive_pickling():
    formula = "a * rcs(x, 4) + bs(z, df=4) + cut(z, [2, 3]) + poly(x, 2) + I(x > 0 & z < 3)"
    terms = compile_terms(formula, Compiler(evaluator_of(DATA)))
    evaluator = evaluator_of(DATA)
    restored = [evaluator.column(node) for node in pickle.loads(pickle.dumps(terms)).nodes]
    assert_array_equal(np.transpose(restored), design(formula, DATA))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("a", {"a": "new"}, "level 'new', never seen in fitting"),
        ("a", {"a": 1}, "level 1, never seen in fitting"),
        ("C(k)", {"k": 7}, "level 7 for the person in row 0, never seen"),
        ("stage", {"stage": 7}, "level 7 for the person in row 0, never seen"),
        ("x", {"x": "high"}, "must hold numbers but has the text 'high'"),
        ("log(z)", {"z": 0}, r"'log\(z\)' is -inf for the person in row 0"),
    ],
)
def test_values_that_the_fit_cannot_handle_are_refused(formula, change, message):
    with pytest.raises(DataError, match=message):
        design(formula, DATA, DATA.assign(**change))


def test_true_is_the_same_level_as_one():
    fitted = pd.DataFrame({"v": [0, 1, 1]})
    assert_array_equal(design("C(v)", fitted, fitted.astype(bool)), [[1, 0], [1, 1], [1, 1]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("flga", "no column 'flga'. Did you mean 'flag'"),
        ("lgo(z)", "Did you mean 'log'"),
        ("I(x - np.mean(x))", "np.mean is not a function that formulas know"),
        ("I(x - x.mean())", "x.mean is not a function"),
        ("I(k^2)", r"write powers with \*\*"),
        ("log(a)", "'a' gives categories, not numbers"),
        ("log(z, 2)", "takes 1 unnamed"),
        ("I(['a'] == 1)", "expected a number or a variable"),
        ("C(a, Treatment('bb'))", "reference 'bb' is not among the levels. Did you mean 'b'"),
        ("C(a, 'b')", "Treatment"),
        ("C(a, levels='abc')", "list of distinct labels"),
        ("C(a, levels=['a', 'a', 'b', 'c'])", "list of distinct labels"),
        ("lag(x)", "one row per person and period"),
        ("x +", "Cannot read the formula"),
        ("x | z", "several parts"),
        ("x ~ .", "Cannot read the formula"),
        ("log(z) ~ x", "left side"),
        (3, "A formula is text"),
    ],
)
def test_mistakes_in_a_formula_are_explained(formula, message):
    with pytest.raises(SpecificationError, match=message):
        design(formula, DATA)


def test_levels_must_cover_the_data():
    with pytest.raises(DataError, match="leaves out 'c'"):
        design("C(a, levels=['a', 'b'])", DATA)


@pytest.mark.parametrize("formula", ["Intercept", "0 + Intercept", "`x:z` + x:z"])
def test_a_column_cannot_take_the_name_of_another_term(formula):
    with pytest.raises(SpecificationError, match="two different terms"):
        design(formula, DATA.assign(**{"Intercept": DATA.k, "x:z": DATA.k}))


@pytest.mark.parametrize("name", ["1/0", "it's", "a & b", "x + z", "{0}", "np.pi", "exit()", "µg"])
def test_a_column_name_is_never_evaluated(name):
    built = design(f"0 + `{name}` + log(`{name}`)", DATA.assign(**{name: DATA.z}))
    assert_allclose(built, np.column_stack([DATA.z, np.log(DATA.z)]))


def test_a_name_that_python_would_respell_is_found():
    assert_allclose(design("0 + log(µg)", pd.DataFrame({"µg": [1, np.e]})), [[0], [1]])


def test_a_level_is_never_evaluated():
    levels = ["a", "1/0", "exit()", "{field}", "x')]", "<b>"]
    built = design("0 + v", pd.DataFrame({"v": levels}))
    assert_array_equal(built[[f"v[{level}]" for level in levels]], np.eye(6))


def test_a_formula_cannot_call_other_code(tmp_path):
    target = tmp_path / "made"
    with pytest.raises(SpecificationError, match="not a function that formulas know"):
        design(f"I(open({str(target)!r}, 'w'))", DATA)
    assert not target.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(x)", "5,000 levels, beyond the limit of 2,000"),
        ("C(k):C(m)", "beyond the limit of 2,000 columns"),
        ("poly(x, 10**9)", "between 0 and 100,"),
        ("bs(x, df=10**9)", "between 0 and 100,"),
        ("rcs(x, 10**9)", "between 0 and 100,"),
        ("lag(x, 10**9)", "between 0 and 10000"),
        ("rolling_sum(x, 10001)", "between 1 and 10000"),
        ("C(id)", "would give each person a term"),
    ],
)
def test_limits_are_refused_before_anything_is_built(formula, message):
    n = np.arange(5000)
    with pytest.raises(SpecificationError, match=message):
        design(formula, pd.DataFrame({"id": n, "t": 0, "x": n, "k": n % 70, "m": n // 70}))


def test_the_limit_on_cells(monkeypatch):
    monkeypatch.setattr(_design, "MAX_CELLS", 599)
    with pytest.raises(SpecificationError, match="3 columns by 200 rows"):
        design("x + z", DATA)
