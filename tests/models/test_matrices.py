"""Each way of holding a design, against the plain matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from causalsurv import models
from causalsurv._solvers import matrices, pilot, regression
from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataError, ModelWarning
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._design import StoredDesign
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._terms import compile_terms

RNG = np.random.default_rng(0)
LENGTHS = RNG.integers(1, 90, 600)
PERSON = np.arange(600).repeat(LENGTHS)
DATA = pd.DataFrame({"id": PERSON, "x": RNG.normal(size=len(PERSON))}).assign(
    t=lambda d: d.groupby("id").cumcount(),
    age=RNG.uniform(20, 60, 600)[PERSON],
    site=RNG.choice(list("abcde"), 600)[PERSON],
    nearly=lambda d: 1.0 * (d.index == len(d) - 1),
)
ROWS = (RNG.random(len(DATA)) < 0.9) & (PERSON % 50 != 3) | (DATA.nearly == 1).to_numpy()
FORMULA = "x + site + t + log(age) + age:t + nearly"
PLAIN = np.array(
    [
        np.ones(len(DATA)),
        DATA.x,
        *(DATA.site == s for s in "bcde"),
        DATA.t,
        np.log(DATA.age),
        DATA.nearly,
        DATA.age * DATA.t,
    ]
)


def build(formula=FORMULA):
    evaluator = Evaluator(Panel(DATA, "id", "t"))
    return StoredDesign.build(compile_terms(formula, Compiler(evaluator)), "it", evaluator, ROWS)


def by_person():
    matrix = build().matrix
    assert isinstance(matrix, matrices.ByPerson) and len(matrix.fixed) == 6
    return matrix


@pytest.mark.parametrize(
    "make",
    [
        by_person,
        lambda: matrices.Dense(PLAIN[:, ROWS]),
        lambda: matrices.Streamed((np.array(1.0), *PLAIN[1:]), ROWS),
    ],
)
@pytest.mark.parametrize("rows", [slice(None), slice(40, None, 2), slice(None, None, -97)])
def test_products_are_those_of_the_plain_matrix(make, rows, monkeypatch):
    monkeypatch.setattr(matrices, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(matrices, "_FEWEST_STREAMED", 1_000)
    X, person = PLAIN[:, ROWS][:, rows], PERSON[ROWS][rows]
    matrix = make().take(np.arange(ROWS.sum())[rows])
    rng = np.random.default_rng(1)
    b, w = rng.random((3, len(X))), rng.random((3, X.shape[1]))
    totals = [np.bincount(person, x * w[0], 600) for x in X]
    for found, expected in [
        (matrix.values, X),
        (matrix.predict(b), b @ X),
        (matrix.predict(b[0]), b[0] @ X),
        (matrix.total(w), w @ X.T),
        (matrix.total(w[0]), X @ w[0]),
        (matrix.gram(), X @ X.T),
        (matrix.gram(w[0]), (X * w[0]) @ X.T),
        (matrix.totals_by(person, 600, w[0]), totals),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("n_columns", [1, 4, 10])
def test_the_gram_matrix_of_a_long_block_with_few_columns(n_columns):
    X, w = PLAIN[-n_columns:], np.random.default_rng(1).random(len(DATA))
    np.testing.assert_allclose(matrices.Dense(X).gram(w), (X * w) @ X.T, rtol=1e-10)


def test_a_fixed_term_that_is_not_finite_is_refused():
    with pytest.raises(DataError, match=r"the term 'log\(age - 21\)' is nan for person"):
        build(f"{FORMULA} + log(age - 21)")


@pytest.mark.parametrize("intercept", [0, -4.5])
def test_starting_from_samples_of_the_rows_does_not_change_the_fit(intercept, monkeypatch):
    rng = np.random.default_rng(2)
    data = DATA.assign(y=1 * (rng.random(len(DATA)) < expit(intercept + DATA.x)))
    cold = models.Binary("y ~ x + site + age").fit(data)
    samples, fit_sample = [], pilot._fit_sample
    monkeypatch.setattr(
        pilot, "_fit_sample", lambda *args: samples.append(fit_sample(*args)) or samples[-1]
    )
    for name in ("_SAMPLE", "_ROWS_FOR_A_SAMPLE", "_ROWS_FOR_TWO"):
        monkeypatch.setattr(pilot, name, 2_000)
    warm = models.Binary("y ~ x + site + age").fit(data)
    assert len(samples) == 2
    np.testing.assert_allclose(warm.coef_, cold.coef_, atol=1e-7)
    np.testing.assert_allclose(warm.covariance_, cold.covariance_, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("n_rare", [1, 3, 30])
@pytest.mark.parametrize("intercept", [0, -4.5])
def test_separation_is_found_whichever_rows_the_samples_hold(intercept, n_rare, monkeypatch):
    for name in ("_SAMPLE", "_ROWS_FOR_A_SAMPLE", "_ROWS_FOR_TWO"):
        monkeypatch.setattr(pilot, name, 2_000)
    rng = np.random.default_rng(3)
    data = DATA[:10_000].assign(y=lambda d: 1 * (rng.random(len(d)) < expit(intercept + d.x)))
    for _ in range(3):
        data["rare"] = data.index.isin(rng.choice(data.index[data.y == 0], n_rare))
        with pytest.warns(ModelWarning, match="separation .*: 'rare' predict"):
            models.Binary("y ~ x + rare").fit(data)


def test_a_last_step_with_the_exact_information_reaches_the_same_fit(monkeypatch):
    data = DATA.assign(y=1 * (np.random.default_rng(4).random(len(DATA)) < expit(DATA.x - 3)))
    usual = models.Binary("y ~ x + site + age").fit(data)
    monkeypatch.setattr(regression, "_MANY_ROWS", 1)
    early = models.Binary("y ~ x + site + age").fit(data)
    np.testing.assert_allclose(early.coef_, usual.coef_, atol=1e-8)
    np.testing.assert_allclose(np.diag(early.covariance_), np.diag(usual.covariance_), rtol=1e-6)
