"""Changes to a table that must not change the answer, and bounds that every answer must keep."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from causalsurv import (
    Bootstrap,
    CMRCalculator,
    ParametricGFormula,
    PerProtocolGFormula,
    RPSFTEstimator,
    SNAFTGEstimator,
    SurvivalMediationPE,
    datasets,
    models,
)
from causalsurv.interventions import Static
from tests.contract.cases import (
    ESTIMATORS,
    assert_same_numbers,
    case_of,
    effect_of,
    every_estimator,
    expected,
    renamed,
)

seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=4)


@every_estimator
@few
@given(seed=seeds, as_text=st.booleans())
def test_the_order_of_rows_and_columns_and_the_names_of_people(kind, seed, as_text):
    case, rng = case_of(kind), np.random.default_rng(seed)
    data = case.data.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    ids = rng.permutation(data["id"].max() + 1)[data["id"]]
    data["id"] = ids.astype(str) if as_text else ids - 100
    assert_same_numbers(effect_of(case, case.make(), data), expected(kind))


@every_estimator
@few
@given(prefix=st.text("abcXYZ é.-_1%", min_size=1, max_size=6))
def test_the_names_of_columns(kind, prefix):
    case = case_of(kind)
    names = {name: f"{prefix}{at}" for at, name in enumerate(reversed(list(case.data)))}
    table = effect_of(case, renamed(case.make(), names), case.data.rename(columns=names))
    assert_same_numbers(table, expected(kind))


@every_estimator
@few
@given(dtype=st.sampled_from(["int16", "uint32", "float32", "Int64", "Float64", "int32[pyarrow]"]))
def test_the_dtype_of_whole_numbers(kind, dtype):
    case = case_of(kind)
    data = case.data.astype(dict.fromkeys(case.data.select_dtypes("integer"), dtype))
    assert_same_numbers(effect_of(case, case.make(), data), expected(kind))


@pytest.mark.parametrize("kind", [kind for kind in ESTIMATORS if kind is not CMRCalculator])
@few
@given(scale=st.sampled_from([1e-6, 1 / 12, 365.25, 1e6]), origin=st.sampled_from([0, 1950]))
def test_the_units_of_a_covariate(kind, scale, origin):
    case = case_of(kind)
    data = case.data.assign(z=(case.data["z"] + origin) * scale)
    assert_same_numbers(effect_of(case, case.make(), data), expected(kind), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "parameter"),
    [
        (ParametricGFormula, "outcome__formula"),
        (PerProtocolGFormula, "estimator__outcome__formula"),
        (SNAFTGEstimator, "exposure__formula"),
        (RPSFTEstimator, "covariates"),
        (SurvivalMediationPE, "outcome__formula"),
    ],
)
def test_calendar_year_cubed_gives_what_the_centred_year_does(kind, parameter):
    case = case_of(kind)
    terms = case.make().get_params()[parameter]
    more = [*terms, "z2", "z3"] if isinstance(terms, list) else f"{terms} + z2 + z3"
    centred, raw = (
        effect_of(case, case.make(**{parameter: more}), case.data.assign(z=z, z2=z**2, z3=z**3))
        for z in (case.data["z"] - 20, case.data["z"] + 1960)
    )
    assert_same_numbers(raw, centred, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "prefix"),
    [(ParametricGFormula, ""), (PerProtocolGFormula, "estimator__"), (SurvivalMediationPE, None)],
)
@few
@given(seed=seeds)
def test_weight_two_is_a_duplicated_person(kind, prefix, seed):
    case = case_of(kind)
    data, params = case.data, {}
    doubled = (np.random.default_rng(seed).random(data["id"].max() + 1) < 0.3)[data["id"]]
    if prefix is not None:
        # With baseline values alone nothing is drawn, so that the comparison can be exact.
        data["A"] = data.groupby("id")["A"].transform("first")
        params = {f"{prefix}covariates": [], f"{prefix}outcome__formula": "Y ~ A + z + site + t"}
        params[f"{prefix}n_simulations"] = 3000
    copies = pd.concat([data, data[doubled].assign(id=lambda rows: -1 - rows["id"])])
    weighted = case.make(**params, **{f"{prefix or ''}weights_col": "w"})
    np.testing.assert_allclose(
        effect_of(case, weighted, data.assign(w=1 + doubled))["estimate"],
        effect_of(case, case.make(**params), copies)["estimate"],
        rtol=1e-3 if prefix is None else 1e-7,  # a linear model's n - p differs by a person or two
    )


@settings(max_examples=10)
@given(seed=seeds, n_periods=st.integers(3, 8), by_age=st.booleans(), share=st.floats(0.2, 0.4))
@pytest.mark.filterwarnings("ignore:.*Perfect separation", "ignore:.*undefined")
def test_risks_rise_within_bounds_and_add_up_over_causes(seed, n_periods, by_age, share):
    data = datasets.make_feedback_cohort(800, n_periods=n_periods, random_state=seed).data
    cause = np.digitize(np.random.default_rng(seed).random(len(data)), [share, 2 * share])
    data = data.assign(**{name: data["Y"] * (cause == at) for at, name in enumerate("DEY")})
    g = ParametricGFormula(
        "id",
        "t",
        [*case_of(ParametricGFormula).template.covariates, models.Derived("age", "entry + t")],
        models.Hazard("Y ~ L + A"),
        competing=[models.Hazard("D ~ L"), models.Hazard("E ~ A + age")],
        interventions={"never": Static("A", 0)},
        time_scale="age" if by_age else None,
        n_simulations=1000,
        bootstrap=Bootstrap(3),
        random_state=seed,
    ).fit(data.assign(entry=40 + data["id"] % 3))
    table = g.effect(times="all", measures="risk")
    assert table[["estimate", "ci_lower", "ci_upper"]].stack().between(0, 1).all()
    for _, rows in table.groupby("scenario"):
        risks = rows.pivot(index="time", columns="cause", values="estimate")
        assert (risks.diff().dropna() >= 0).all(axis=None)
        np.testing.assert_allclose(risks[["D", "E", "Y"]].sum(axis=1), risks["all"])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_predicted_probabilities_are_monotone_and_bounded(kind):
    case = case_of(kind)
    times = np.multiply(case.times[0], [1, 2]) if kind is not SurvivalMediationPE else case.times
    predicted = case.make().fit(case.data).predict(case.data, times=times).to_numpy(dtype=float)
    steps = np.diff(predicted, axis=1)
    steps = steps[~np.isnan(steps)]
    assert np.nanmin(predicted) >= 0 and np.nanmax(predicted) <= 1
    assert steps.any() and ((steps >= 0).all() or (steps <= 0).all())
