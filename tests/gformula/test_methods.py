"""predict, score, simulate, the natural-course check, the summary and the plots."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from causalsurv import Bootstrap
from causalsurv.exceptions import DataError, DataWarning, SpecificationError
from causalsurv.interventions import Static
from causalsurv.models import Binary, Hazard, Normal
from tests.gformula.toolkit import clinic, estimates, fit, fit_clinic, last_rows


@pytest.fixture(scope="module")
def g():
    return fit_clinic(n_simulations=30_000)


def test_predict_by_hand():
    g = fit(clinic(), "Y ~ age + arm", competing=[Hazard("D ~ 1")])
    people = pd.DataFrame({"id": ["b", "a"], "age": [1.0, -2.0], "arm": [0, 1]})
    b, competing = g.models_["Y"].coef_, expit(g.models_["D"].coef_.iloc[0])
    hazard = expit(b["Intercept"] + b["age"] * np.array([[-2], [1]]) + b["arm"])
    any_event = 1 - ((1 - competing) * (1 - hazard)) ** np.array([3, 1])
    share = competing / (competing + (1 - competing) * hazard)
    for cause, expected in {"all": 1, "D": share, None: 1 - share}.items():
        found = g.predict(people, Static("arm", 1), times=[3, 1], cause=cause)
        np.testing.assert_allclose(found, any_event * expected)
    assert found.index.tolist() == ["a", "b"] and found.columns.tolist() == [3, 1]
    np.testing.assert_allclose(g.predict(people), g.predict(people, times=4)[4])


def test_predictions_average_to_the_risk_and_read_no_later_row(g):
    predicted = g.predict(clinic(), "always")
    # Both have a Monte Carlo error of about 0.0005.
    assert predicted.mean() == pytest.approx(estimates(g)["always"], abs=0.003)
    baseline = clinic().query("t == 0").drop(columns=["lost", "D", "E", "Y"])
    pd.testing.assert_series_equal(g.predict(baseline, "always"), predicted)


def test_people_who_start_alike_get_one_prediction():
    data = clinic()
    g = fit(data, "Y ~ L", [Binary("L ~ lag(L)")])
    by_start = g.predict(data).groupby(data.query("t == 0")["L"].to_numpy())
    assert by_start.nunique().tolist() == [1, 1]
    ill = expit(g.models_["L"].coef_.cumsum().to_numpy())
    hazard = expit(g.models_["Y"].coef_.cumsum().to_numpy())
    step = np.column_stack([1 - ill, ill]) * (1 - hazard)
    expected = 1 - (1 - hazard) * np.linalg.matrix_power(step, 3).sum(axis=1)
    np.testing.assert_allclose(by_start.first(), expected, atol=4 * 0.1 / 25_000**0.5)


def test_predict_uses_history_and_gives_a_final_mean():
    data = clinic(n_history=1).assign(Y=lambda x: x["age"].where(x["t"] == 3))
    g = fit(data, Normal("Y ~ cumsum(X)"), [Normal("X ~ 1")])
    before = data.query("t == -1")["X"].to_numpy()
    expected = g.models_["Y"].coef_ @ [np.ones(600), before + 4]
    np.testing.assert_allclose(g.predict(data, Static("X", 1)), expected)
    for ask in (g.predict, g.score):
        with pytest.warns(DataWarning, match="fitted with rows before period 0"):
            ask(data.query("t >= 0"))


def test_predict_refuses_what_was_never_fitted(g):
    people = clinic().query("t == 0 and id < 5")
    with pytest.raises(DataError, match="'job' has the level 'farm', never seen"):
        g.predict(people.assign(job="farm"))
    with pytest.raises(DataError, match="'L' must be 0 or 1"):
        g.predict(people.assign(L=2))
    with pytest.raises(SpecificationError, match="Did you mean 'always'"):
        g.predict(people, "alway")
    pd.testing.assert_series_equal(g.predict(people.assign(L=True)), g.predict(people.assign(L=1)))


def test_score_is_the_held_out_log_likelihood_per_person():
    g = fit(clinic(), "Y ~ X", [Normal("X ~ lag(X)")], censoring=Hazard("lost ~ 1"))
    new = clinic(100, seed=1)
    b = {name: model.coef_.to_numpy() for name, model in g.models_.items()}
    mean = b["X"][0] + b["X"][1] * new.groupby("id")["X"].shift()
    stayed = new[new["lost"] == 0]
    total = (
        np.nansum(stats.norm.logpdf(new["X"], mean, g.models_["X"].sigma_))
        + stats.bernoulli.logpmf(new["lost"], expit(b["lost"][0])).sum()
        + stats.bernoulli.logpmf(stayed["Y"], expit(b["Y"][0] + b["Y"][1] * stayed["X"])).sum()
    )
    assert g.score(new) == pytest.approx(total / 100)


def test_a_pseudo_cohort_agrees_with_the_risks(g):
    rows = g.simulate("never", 30_000)
    assert rows.columns.tolist() == clinic().columns.drop("sex").tolist()
    assert rows["id"].nunique() == 30_000 and not rows["lost"].any()
    events, ends = rows[["D", "E", "Y"]], last_rows(rows)
    assert events.sum(axis=1).groupby(rows["id"]).sum().max() == 1
    assert events.sum().equals(ends[["D", "E", "Y"]].sum())
    assert (ends.loc[ends["t"] < 3, ["D", "E", "Y"]].sum(axis=1) == 1).all()
    shares = events.assign(all=events.sum(axis=1)).groupby(rows["t"]).sum().cumsum() / 30_000
    for cause in shares:
        risk = estimates(g, cause=cause, times="all")["never"]
        np.testing.assert_allclose(shares[cause], risk, atol=4 * 0.5 / 30_000**0.5)


def test_refitting_a_pseudo_cohort_gives_back_the_coefficients(g):
    again = fit_clinic(g.simulate(n=20_000), censoring=None, interventions=None)
    for name, model in again.models_.items():
        z = (model.coef_ - g.models_[name].coef_) / np.sqrt(np.diag(model.covariance_))
        assert z.abs().max() < 4, name


def test_a_pseudo_cohort_has_a_seed(g):
    pd.testing.assert_frame_equal(g.simulate(n=100), g.simulate(n=100))
    assert not g.simulate(n=100).equals(g.simulate(n=100, random_state=1))


def test_a_final_outcome_is_drawn_on_the_last_row():
    data = clinic(n_history=1).assign(Y=lambda x: x["L"].where(x["t"] == 3))
    g = fit(data, Binary("Y ~ X"), [Normal("X ~ lag(X)")], n_simulations=10_000)
    rows = g.simulate()
    assert (rows["Y"].notna() == (rows["t"] == 3)).all() and len(rows) == 50_000
    assert rows["Y"].mean() == pytest.approx(estimates(g, "mean")["natural_course"], abs=0.02)


def test_the_natural_course_check_matches_pandas_and_a_pseudo_cohort():
    g = fit_clinic(censoring=None, n_simulations=30_000)
    check = g.check_natural_course().set_index(["variable", "time"]).sort_index()
    for column, rows, tolerance in [
        ("observed", clinic(), 1e-9),
        ("simulated", g.simulate(), 0.04),
    ]:
        rows["job == 'pit'"] = rows["job"] == "pit"
        for name in ("L", "X", "A", "age", "job == 'pit'"):
            means = rows.groupby("t")[name].mean()
            np.testing.assert_allclose(check.loc[name, column], means, atol=tolerance)
    risk = estimates(g, times="all")
    np.testing.assert_allclose(
        check.loc["Y", "difference"], risk["natural_course"] - risk["observed"]
    )


def test_the_check_exposes_a_wrong_model():
    data = clinic().assign(X=lambda x: x["X"] + x["t"])
    gaps = [
        fit(data, "Y ~ 1", [Normal(formula)]).check_natural_course()["difference"].abs().max()
        for formula in ("X ~ t", "X ~ 1")
    ]
    assert gaps[0] < 0.15 and gaps[1] > 1


def test_summary_reports_the_data_models_and_estimates(g):
    text = str(g.summary())
    for part in ("600", "Y ~ L + X + A + job + arm", "risk_ratio", "always", "Monte Carlo"):
        assert part in text
    assert "<table" in g.summary()._repr_html_()


def test_plots_draw_the_tables():
    g = fit_clinic(bootstrap=Bootstrap(5))
    ax = g.plot(cause="D")
    ends = sorted(line.get_ydata()[-1] for line in ax.lines)
    np.testing.assert_allclose(ends, sorted(estimates(g, cause="D")))
    assert len(ax.collections) == 3 and "D" in ax.get_ylabel()  # the observed curve has no band
    ax.clear()
    assert g.plot_natural_course(ax, variable="X") is ax
    check = g.check_natural_course().query("variable == 'X'")
    np.testing.assert_allclose(
        [x.get_ydata() for x in ax.lines], check[["observed", "simulated"]].T
    )


def test_by_takes_a_list_of_one_column():
    g = fit(clinic(), "Y ~ age + arm")
    pd.testing.assert_frame_equal(g.effect(by=["arm"]), g.effect(by="arm"))
    pd.testing.assert_frame_equal(g.check_natural_course(["arm"]), g.check_natural_course("arm"))
    with pytest.raises(SpecificationError, match="by takes one column"):
        g.effect(by=["arm", "age"])


def test_a_gap_outside_where_is_refused_with_its_own_remedy():
    data = clinic().assign(X=lambda d: d["X"].where(d["L"] == 1))
    covariates = [Binary("L ~ 1"), Normal("X ~ 1", where="L == 1", otherwise="lag(X)")]
    with pytest.raises(DataError, match=r"'X' is missing for person .* the value of otherwise="):
        fit(data, "Y ~ X", covariates)


def test_a_time_after_follow_up_is_named(g):
    with pytest.raises(SpecificationError, match="at risk at time 80: follow-up runs from 0 to 4"):
        g.effect(times=[2, 80])
