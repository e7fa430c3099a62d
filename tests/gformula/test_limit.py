import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from causalsurv import ParametricGFormula, models
from causalsurv.exceptions import ExtrapolationWarning, SpecificationError
from causalsurv.interventions import Limit, Static, Threshold

N = 20_000


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 3_000
    rows = pd.DataFrame({"id": np.arange(n).repeat(2), "t": [0, 1] * n})
    rows["site"] = rows["id"] % 2
    rows["at_work"] = (rng.random(2 * n) < 0.8).astype(int)
    exposed = rows["at_work"] * (rng.random(2 * n) < 0.7)
    rows["dust"] = exposed * rng.lognormal(0.8 * rows["site"], 0.5)
    rows["y"] = rows["t"] * (rng.random(2 * n) < expit(-2 + 0.5 * rows["dust"]))
    return rows


def fit(data, dust=None, **interventions):
    dust = dust or models.ZeroInflatedLogNormal("dust ~ site", where="at_work == 1", clip=False)
    return ParametricGFormula(
        "id",
        "t",
        [models.Binary("at_work ~ 1"), dust],
        models.Hazard("y ~ dust", where="t == 1"),
        interventions=interventions,
        n_simulations=N,
        random_state=0,
    ).fit(data)


def test_it_matches_a_literal_redraw_loop(data):
    g = fit(data, limit=Limit("dust", 1.5), cap=Threshold("dust", upper=1.5))
    model, outcome, rng = g.models_["dust"], g.models_["y"].coef_, np.random.default_rng(1)
    nonzero, amount = (np.cumsum(model.coef_[part].to_numpy()) for part in ("nonzero", "amount"))
    working, looped = expit(g.models_["at_work"].coef_.item()), np.zeros(N)
    for person in range(N):
        site = person % 2
        if rng.random() < working and rng.random() < expit(nonzero[site]):
            looped[person] = np.inf
            while looped[person] > 1.5:
                looped[person] = rng.lognormal(amount[site], model.sigma_)
    assert stats.ks_2samp(g.simulate("limit").query("t == 1")["dust"], looped).pvalue > 0.001
    assert stats.ks_2samp(g.simulate("cap").query("t == 1")["dust"], looped).pvalue < 1e-20
    risks = expit(outcome["Intercept"] + outcome["dust"] * looped)
    risk = g.effect(measures="risk").set_index("scenario")["estimate"]
    error = np.sqrt(2 / N) * risks.std()
    assert abs(risk["limit"] - risks.mean()) < 4 * error < risk["cap"] - risks.mean()


def test_only_values_above_the_limit_change_those_at_baseline_included(data):
    g = fit(data)
    natural, limited = g.simulate(), g.simulate(Limit("dust", 1.5))
    above = natural["dust"] > 1.5
    assert above[natural["t"] == 0].any()
    assert limited["dust"][~above].equals(natural["dust"][~above])
    assert limited["dust"][above].between(0, 1.5, inclusive="neither").all()


def test_rows_outside_where_keep_their_value(data):
    background = data.assign(dust=data["dust"].where(data["at_work"] == 1, 2.0))
    limited = fit(background).simulate(Limit("dust", 1.5))
    assert limited.groupby("at_work")["dust"].max().round(2).to_dict() == {0: 2.0, 1: 1.5}


@pytest.mark.filterwarnings("ignore::causalsurv.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("depth", [6, 40])
@pytest.mark.parametrize(
    ("family", "to_data", "back"),
    [(models.Normal, np.float64, np.float64), (models.LogNormal, np.exp, np.log)],
)
def test_far_into_the_tail_draws_are_finite_and_right(data, family, to_data, back, depth):
    normal = np.random.default_rng(0).normal(size=len(data))
    g = fit(data.assign(dust=to_data(normal)), family("dust ~ 1", clip=False))
    mean, sigma = g.models_["dust"].coef_.item(), g.models_["dust"].sigma_
    limit = Limit("dust", to_data(mean - depth * sigma))
    z = (back(g.simulate(limit)["dust"]) - mean) / sigma
    assert np.isfinite(z).all()
    assert stats.kstest(z, stats.truncnorm(-np.inf, -depth).cdf).pvalue > 0.001


def test_a_limit_of_zero_eliminates_exposure_and_a_high_one_does_nothing(data):
    g = fit(data, zero=Limit("dust", 0), none=Static("dust", 0), high=Limit("dust", 1e6))
    risk = g.effect(measures="risk").set_index("scenario")["estimate"]
    assert risk["zero"] == risk["none"] < risk["high"] == risk["natural_course"]


def test_a_limit_far_below_the_data_warns(data):
    with pytest.warns(ExtrapolationWarning, match="far outside its observed range"):
        fit(data.eval("dust = dust + 100"), models.Normal("dust ~ 1"), low=Limit("dust", 50))


def test_the_plot_has_each_limits_risk_and_the_natural_course(data):
    g = fit(data, b=Limit("dust", 2), a=Limit("dust", 1), other=Static("dust", 0))
    risk = g.effect(measures="risk").set_index("scenario")["estimate"]
    ax = g.plot_limits()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, risk["a"]], [2, risk["b"]]])
    assert ax.lines[1].get_ydata()[0] == risk["natural_course"]
    assert ax.get_xlabel() == "Limit on dust"
    for scenarios in ({}, {"a": Limit("dust", 1), "b": Limit("dust", 2, when="site == 1")}):
        with pytest.raises(SpecificationError, match="each one Limit"):
            g.with_interventions(scenarios).plot_limits()


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (Limit("dust", -1), "never negative"),
        (Limit("dust", np.nan), "finite number"),
        (Limit("site", 0), "needs a model"),
    ],
)
def test_refusals(data, limit, message):
    with pytest.raises(SpecificationError, match=message):
        fit(data, limit=limit)
