"""The sandwich against numerical derivatives and the bootstrap, and where no interval is given."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from benchmarks.calibration.gformula import in_exact_times
from causalsurv import Bootstrap
from causalsurv._longitudinal.results.risks import RiskCurves
from causalsurv.exceptions import ExtrapolationWarning, InferenceWarning, SpecificationError
from causalsurv.inference.bootstrap._resampler import Resample
from causalsurv.interventions import Dynamic, GracePeriod, Shift, Static
from causalsurv.models import Binary, Categorical, Hazard, Normal
from tests.gformula.toolkit import clinic, estimates, from_records
from tests.weighting.common import fit, fit_clinic, ignore_thin, rows_of

SETTINGS = {
    "curves": {
        "treatments": [Normal("X ~ L"), Categorical("job ~ L"), Binary("A ~ L + X")],
        "competing": [Hazard("D ~ L")],
        "eliminate_competing": True,
        "weight_truncation": 4,
        "interventions": {
            "grace": [GracePeriod("A", "t >= 0", 1), Shift("X", 0.2, probability=0.5)],
            "moved": Dynamic("job", "'mill'", when="job == 'desk'", probability=0.7),
        },
    },
    "many widely followed": {
        "treatments": [Binary("A ~ L + X")],
        "competing": ["D"],
        "interventions": {
            "a": Static("A", 1, times=[0]),
            "b": Static("A", 1, when="L == 1"),
            "c": Static("A", 0, times=[1]),
            "d": Static("A", 1, probability=0.3),
            "e": GracePeriod("A", "t >= 0", 1),
        },
    },
    "structural": {
        "treatments": [Normal("X ~ L"), Binary("A ~ L + X")],
        "outcome": Hazard("Y ~ A + cumsum(X) + age + arm"),
        "competing": [Hazard("D ~ A + age + arm")],
        "numerators": [Normal("X ~ age"), Binary("A ~ 1"), Hazard("lost ~ age")],
        "interventions": {"both": [Static("A", 1), Static("X", 0.5)]},
    },
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.filterwarnings(ignore_thin, "ignore:Few of those who began")
def test_the_sandwich_is_the_infinitesimal_jackknife(name):
    n, step, events = 130, 1e-4, ["lost", "D", "Y"]
    data = clinic(n, 2).assign(Y=lambda x: x["Y"] + x["E"], w=lambda x: 1 + x["id"] % 3 / 2)
    ipw = fit_clinic(in_exact_times(data, "t", events, 0), weights_col="w", **SETTINGS[name])
    analysis, last = ipw._analysis, list(ipw.interventions)[-1]
    grid = analysis.study.grid("arm")

    def differences(counts):
        tally = analysis.replicate(grid, Resample(0, counts, None))["tally"]
        risks = [RiskCurves(x, 0, 0, np.array([1, 2])).risk for x in tally[1:]]
        return (np.array(risks[1:]) - risks[0])[:, :, len(analysis.study.spec.causes) - 1]

    centre = differences(np.ones(n))
    slopes = np.array([differences(1 + step * person) - centre for person in np.eye(n)]) / step
    table = ipw.effect(times="all", measures="risk_difference", by="arm")
    table = table.query("group != 'all' and cause == 'Y'").sort_values(
        ["scenario", "group", "time"]
    )
    assert last in set(table["scenario"])
    np.testing.assert_allclose(table["estimate"], centre.ravel(), rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], np.sqrt((slopes**2).sum(axis=0)).ravel(), 2e-3)


@pytest.mark.parametrize("options", [{}, {"weight_truncation": 0.9, "n_periods": 3}])
def test_a_scenario_has_the_same_errors_alone_as_among_others(options):
    data = clinic(1500, 4, n_history=1)
    strategies = SETTINGS["many widely followed"]["interventions"] | {"always": Static("A", 1)}
    together = fit_clinic(data, interventions=strategies, **options)
    for name, strategy in strategies.items():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("causalsurv._longitudinal.weighting.product_limit._WIDELY", 1)
            alone = fit_clinic(data, interventions={name: strategy}, **options)
        found, expected = (
            rows_of(x, name, "risk_difference", times="all")["std_error"] for x in (together, alone)
        )
        assert (expected > 0).any()
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


def test_a_structural_model_reports_the_errors_of_the_chosen_interval():
    data = clinic(1500, 3).assign(Y=lambda x: x[["D", "E", "Y"]].sum(axis=1))
    options = {"outcome": Hazard("Y ~ A + t"), "competing": None, "random_state": 0}
    sandwich, resampled, without = (
        fit_clinic(data, **options, **more)
        for more in ({}, {"bootstrap": Bootstrap(50)}, {"ci": None})
    )
    errors = sandwich.coefficients()["std_error"]
    np.testing.assert_allclose(resampled.coefficients()["std_error"], errors, rtol=0.3)
    np.testing.assert_allclose(np.diag(sandwich.models_["Y"].covariance_), errors**2)
    assert without.models_["Y"].covariance_.isna().all(axis=None)
    assert without.effect()["ci_lower"].isna().all()
    assert "Structural model" in sandwich.summary()
    assert "widened" in sandwich.summary() and "widened" not in without.summary()


def test_a_band_is_wider_than_the_pointwise_limits():
    ipw = fit_clinic()
    points, band = (rows_of(ipw, "always", times="all", simultaneous=x) for x in (False, True))
    assert (band["ci_lower"] < points["ci_lower"]).all()


def test_a_learner_needs_the_bootstrap():
    options = {"treatments": [Binary("A ~ L + lag(A) + X", estimator=LogisticRegression())]}
    with pytest.raises(SpecificationError, match=r"'A' has a learner.*bootstrap=.*DoublyRobust"):
        fit_clinic(**options)
    ipw = fit_clinic(**options, bootstrap=Bootstrap(3), random_state=0)
    np.testing.assert_allclose(estimates(ipw), estimates(fit_clinic()), atol=0.002)
    assert ipw.effect()["std_error"].gt(0).all()


def dwindling():
    """Always treated: 200 people in period 0, 20 in the next, then 3, then none."""

    def person(n_treated, event=0):
        return [(int(t < n_treated), event * (t == 3)) for t in range(4)]

    records = [(160, person(1)), (20, [(1, 1)]), (17, person(2)), (3, person(3))]
    return from_records(["A", "Y"], [*records, (150, person(0)), (50, person(0, 1))])


@pytest.mark.parametrize("options", [{}, {"bootstrap": Bootstrap(5), "random_state": 0}])
@pytest.mark.filterwarnings("ignore:.*replicates")
def test_followers_that_run_out_are_reported_and_give_no_interval(options):
    message = (
        r"'always': under 25 effective followers in period 1.*under 10 effective followers in "
        r"period 2, so no interval.*no followers in period 3.*Stop at n_periods=1"
    )
    treatment = Binary("A ~ I(t == 0)", where="t == 0 or lag(A) == 1")
    options = options | {"treatments": [treatment], "interventions": {"always": Static("A", 1)}}
    with pytest.warns(InferenceWarning, match=message):
        ipw = fit(dwindling(), **options)
    for measure in ("risk", "risk_difference"):
        rows = rows_of(ipw, "always", measure, times="all")
        assert rows["estimate"].notna().tolist() == [True, True, True, False]
        for column in ("std_error", "ci_lower", "ci_upper"):
            assert rows[column].notna().tolist() == [True, True, False, False]
    assert fit(dwindling(), **options, n_periods=1).effect()["ci_upper"].notna().all()


def test_a_thin_group_is_reported_when_it_is_asked_for():
    ipw = fit_clinic(clinic(1500, 3).assign(few=lambda x: x["id"] < 20))
    with pytest.warns(InferenceWarning, match="in group True"):
        rows = rows_of(ipw, "always", by="few")
    assert rows["ci_upper"].notna().tolist() == [True, True, False]


def test_no_events_among_followers_is_no_certainty():
    data = from_records(["A", "Y"], [(40, [(1, 0)]), (360, [(0, 0)]), (40, [(0, 1)])])
    ipw, bound = fit(data, "A ~ 1"), 1 - 0.025 ** (1 / 40)
    assert rows_of(ipw, "always").iloc[0][["ci_lower", "ci_upper"]].tolist() == pytest.approx(
        [0, bound]
    )
    assert rows_of(ipw, "always", "survival")["ci_lower"].item() == pytest.approx(1 - bound)
    upper = rows_of(ipw, "always", "risk_difference", reference="never")["ci_upper"].item()
    lower = rows_of(ipw, "never", "risk_difference", reference="always")["ci_lower"].item()
    assert (
        upper
        == pytest.approx(-lower)
        == pytest.approx(np.hypot(bound, stats.t.ppf(0.975, 400) * 0.015) - 0.1, abs=1e-5)
    )
    assert rows_of(ipw, "always", "risk_ratio")["ci_upper"].isna().all()


@pytest.mark.parametrize("options", [{}, {"bootstrap": Bootstrap(39), "random_state": 0}])
def test_limits_allow_for_uneven_weights_and_for_followers_who_are_missing(options):
    cells = {(0, 1, 1): 10, (0, 1, 0): 40, (0, 0, 0): 50, (1, 1, 1): 6, (1, 1, 0): 4}
    cells |= {(1, 0, 1): 50, (-1, 1, 0): 30, (-1, 0, 0): 30}
    data = from_records(["L", "A", "Y"], [(n, [row]) for row, n in cells.items()])
    ipw = fit(data, **options)
    slope = ipw.models_["A"].coef_.to_numpy()
    chance, factors = expit(slope[0] + slope[1] * data["L"]), {}
    for name, follows, g in [
        ("always", data["A"] == 1, chance),
        ("never", data["A"] == 0, 1 - chance),
    ]:
        w = 1 / g[follows]
        seen = (w**2).sum() / w.sum() ** 2
        expected = 1 / len(data) + (1 / g[~follows]).sum() / len(data) ** 2
        df = (w**2).sum() ** 2 / (w**4).sum()
        factors[name] = np.sqrt(max(expected / seen, 1)) * stats.t.ppf(0.95, df)
        assert name == "never" or expected > 1.02 * seen
    risks = {name: rows_of(ipw, name, alpha=0.1).iloc[0] for name in factors}
    if options:
        tallies = ipw.bootstrap_.replicates["tally"][:, -1, 0, -1, 0]
        plain = np.sort(tallies)[[1, -2]]
        margins = (logit(plain) - logit(risks["always"]["estimate"])) / stats.norm.ppf(0.95)
    else:
        risk, error = risks["always"][["estimate", "std_error"]]
        margins = np.array([-1, 1]) * error / (risk * (1 - risk))
        variances = [x["std_error"] ** 2 for x in risks.values()]
        pooled = np.sqrt(np.average(np.square([*factors.values()]), weights=variances))
        row = rows_of(ipw, "always", "risk_difference", reference="never", alpha=0.1).iloc[0]
        assert row["ci_upper"] - row["estimate"] == pytest.approx(pooled * row["std_error"])
    limits = expit(logit(risks["always"]["estimate"]) + factors["always"] * margins)
    assert risks["always"][["ci_lower", "ci_upper"]].tolist() == pytest.approx(limits)


def test_poor_overlap_is_found_for_one_level_among_several():
    rng = np.random.default_rng(0)
    data = clinic(2000, 1).assign(frail=lambda x: (x["age"] > 1) * x["age"])
    data["job"] = np.where(
        data["frail"] > 0, rng.integers(2, size=2000), rng.integers(3, size=2000)
    )
    data.loc[data.loc[data["frail"] > 0, "frail"].idxmin(), "job"] = 2
    options = {"treatments": [Categorical("job ~ frail")], "weight_truncation": 10}
    with pytest.warns(ExtrapolationWarning, match="overlap in scenario 'third'"):
        fit_clinic(data, **options, interventions={"third": Static("job", 2)})
    fit_clinic(data, **options, interventions={"first": Static("job", 0)})


def test_people_who_could_not_follow_are_reported_though_the_weights_look_well():
    rng = np.random.default_rng(0)
    data = clinic(2000, 1).assign(frail=lambda x: (x["age"] > 1) * x["age"])
    data["A"] = 1 * (rng.random(2000) < 0.5) * (data["frail"] == 0)
    data.loc[data.loc[data["frail"] > 0, "frail"].idxmin(), "A"] = 1
    options = {"treatments": [Binary("A ~ frail")]}
    with pytest.warns(
        ExtrapolationWarning, match=r"overlap in scenario 'always': some people.*when="
    ):
        fit_clinic(data, **options, weight_truncation=10)
    fit_clinic(data, **options, interventions={"if fit": Static("A", 1, when="frail == 0")})


def test_a_structural_model_that_a_few_people_carry_is_reported():
    data = clinic(1500, 4).assign(Y=lambda x: x[["D", "E", "Y"]].sum(axis=1))
    data["X"] += 3.5 * data["L"]
    options = {"treatments": [Normal("X ~ L + lag(X)")], "numerators": [Normal("X ~ lag(X)")]}
    options |= {"outcome": Hazard("Y ~ X"), "competing": None, "interventions": None}
    with pytest.warns(InferenceWarning, match="A few people carry.*weight_truncation"):
        fit_clinic(data, **options)
    fit_clinic(data, **options, weight_truncation=0.99)


@pytest.mark.filterwarnings(ignore_thin)
def test_a_structural_model_gives_no_interval_from_three_treated_people():
    cells = {(1, 1): 1, (1, 0): 2, (0, 1): 100, (0, 0): 300}
    data = from_records(["A", "Y"], [(n, [row]) for row, n in cells.items()])
    with pytest.warns(InferenceWarning, match=r"only 3\.0 people ever have 'A' equal to 1"):
        ipw = fit(data, "A ~ 1", Hazard("Y ~ A"), numerators=[Binary("A ~ 1")])
    assert ipw.coefficients()["ci_upper"].isna().all()
    assert ipw.effect(measures="risk")["ci_upper"].isna().tolist() == [False, False, False, True]
