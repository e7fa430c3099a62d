"""Each intervention, read off pseudo-cohorts whose natural values it cannot affect."""

import numpy as np
import pandas as pd
import pytest

from causalsurv.exceptions import ExtrapolationWarning, ModelWarning, SpecificationError
from causalsurv.interventions import CarryForward, Dynamic, GracePeriod, Shift, Static, Threshold
from causalsurv.models import Absorbing, Binary, Categorical, Derived, Normal
from tests.gformula.toolkit import clinic, estimates, fit, fit_clinic, from_records

N = 2_000


def fit_independent(n_history=0, **options):
    """Draw every covariate afresh; with an outcome at the end, everybody has all rows."""
    data = clinic(n_history=n_history)
    data = data.assign(Z=data["age"].where(data["t"] == 3))
    covariates = [Binary("L ~ 1"), Normal("X ~ 1"), Categorical("job ~ 1"), Binary("A ~ 1")]
    return fit(data, Normal("Z ~ L + X + job + A + arm + sex"), covariates, **options)


@pytest.fixture(scope="module")
def g():
    return fit_independent()


def paths(g, intervention="natural_course"):
    """Return each variable with people on rows and periods on columns."""
    rows = g.simulate(intervention, N)
    return {name: rows[name].to_numpy().reshape(N, -1) for name in rows}


def carried(x, periods):
    x = x.copy()
    for t in periods:
        x[:, t] = x[:, t - 1]
    return x


def stays_on(h):
    return (h["X"] > 1) | (h["lag(A)"] == 1)


CASES = [
    (Static("A", True), lambda v: 1),
    (Static("X", [0, 1, 2, -1]), lambda v: [0, 1, 2, -1]),
    (Static("X", 2, times=[1]), lambda v: np.where(v["t"] == 1, 2, v["X"])),
    (Static("X", [2, 1], times=[3, 0]), lambda v: np.choose(v["t"], [1, v["X"], v["X"], 2])),
    (Static("X", [0, 1, 2, -1], times=range(2)), lambda v: np.where(v["t"] < 2, v["t"], v["X"])),
    (
        Static("X", 0, when="L == 1 and sex == 'f'"),
        lambda v: v["X"] * ~((v["sex"] == "f") & (v["L"] == 1)),
    ),
    (Static("X", 0, when="X > 1"), lambda v: v["X"] * (v["X"] <= 1)),
    (Static("job", "desk"), lambda v: "desk"),
    (Static("job", ["pit", "desk", "mill", "pit"]), lambda v: ["pit", "desk", "mill", "pit"]),
    (
        Static("job", "mill", when="job == 'pit'"),
        lambda v: np.where(v["job"] == "pit", "mill", v["job"]),
    ),
    (Threshold("X", lower=0), lambda v: v["X"].clip(0)),
    (Threshold("X", -1, 0.5), lambda v: v["X"].clip(-1, 0.5)),
    (Threshold("X", upper="lag(X, fill='first')"), lambda v: np.minimum.accumulate(v["X"], 1)),
    (Shift("X", 0.25), lambda v: v["X"] + 0.25),
    (Shift("X", "-X / 2", times=[0]), lambda v: v["X"] * [0.5, 1, 1, 1]),
    (CarryForward("X"), lambda v: v["X"][:, :1]),
    (CarryForward("job", times=[2]), lambda v: carried(v["job"], [2])),
    (Dynamic("A", "X > 1 or lag(A) == 1"), lambda v: np.maximum.accumulate(v["X"] > 1, 1)),
    (Dynamic("A", stays_on), lambda v: np.maximum.accumulate(v["X"] > 1, 1)),
    (Dynamic("A", "A and cumsum(A) <= 2"), lambda v: v["A"] * (v["A"].cumsum(1) <= 2)),
    (Dynamic("A", lambda h: h["A"] if h.period < 2 else 0), lambda v: v["A"] * (v["t"] < 2)),
    (Dynamic("A", lambda h: h["job"] == "pit"), lambda v: v["job"] == "pit"),
    (Dynamic("job", "'desk' if L else job"), lambda v: np.where(v["L"], "desk", v["job"])),
    (
        Dynamic("job", lambda h: np.where(h["L"], "desk", h["job"])),
        lambda v: np.where(v["L"], "desk", v["job"]),
    ),
    (Static("arm", 1), lambda v: 1),
    (Static("sex", "m"), lambda v: "m"),
    (Static("arm", 1, times=[2]), lambda v: np.where(v["t"] >= 2, 1, v["arm"])),
    (Shift("arm", 0.05), lambda v: v["arm"] + 0.05),
    (Dynamic("arm", "1 - arm"), lambda v: 1 - v["arm"]),
    (Dynamic("arm", "baseline(L)"), lambda v: v["L"][:, :1]),
]


@pytest.mark.parametrize(("intervention", "rule"), CASES, ids=range(len(CASES)))
def test_an_intervention_does_what_it_says_and_no_more(g, intervention, rule):
    natural, found = paths(g), paths(g, intervention)
    expected = np.broadcast_to(rule(natural), (N, 4))
    np.testing.assert_array_equal(found[intervention.variable], expected)
    for other in {"L", "X", "job", "A", "arm", "sex"} - {intervention.variable}:
        np.testing.assert_array_equal(found[other], natural[other])


@pytest.mark.parametrize("n_history", [0, 1])
@pytest.mark.parametrize("grace", [0, 1, 2])
def test_grace_period(grace, n_history):
    g = fit_independent(n_history)
    natural, found = paths(g), paths(g, GracePeriod("A", "X > 1", grace))["A"]
    for marker, wish, given in zip(
        *(x[:, n_history:] for x in (natural["X"], natural["A"], found)), strict=True
    ):
        trigger = next((t for t in range(4) if marker[t] > 1), 4)
        start = next((t for t in range(trigger, 4) if wish[t] or t == trigger + grace), 4)
        assert given.tolist() == [int(t >= start) for t in range(4)]


def test_carry_forward_starts_from_the_row_before_baseline():
    found = paths(fit_independent(n_history=2), CarryForward("X"))["X"]
    assert (found[:, 1:] == found[:, 1:2]).all() and (found[:, 0] != found[:, 1]).all()


def test_probability_is_per_period_but_once_for_a_constant_treatment(g):
    chosen = paths(g, Static("X", 0, probability=0.3, when="L == 1"))["X"] == 0
    ill = paths(g)["L"] == 1
    assert not chosen[~ill].any()
    assert chosen[ill].mean() == pytest.approx(0.3, abs=4 * (0.21 / ill.sum()) ** 0.5)
    twice = chosen[ill[:, 0] & ill[:, 1], :2].all(axis=1)
    assert twice.mean() == pytest.approx(0.09, abs=4 * (0.082 / len(twice)) ** 0.5)
    chosen = paths(g, Static("arm", 0.5, probability=0.3))["arm"] == 0.5
    assert (chosen == chosen[:, :1]).all()
    assert chosen.mean() == pytest.approx(0.3, abs=4 * (0.21 / N) ** 0.5)
    assert not (paths(g, Static("X", 0, probability=0))["X"] == 0).any()


def test_joint_interventions_act_in_the_order_of_the_period_then_of_the_list(g):
    found = paths(g, [Dynamic("A", "X > 0.9"), Shift("X", 1), Threshold("X", upper=1)])
    np.testing.assert_array_equal(found["X"], np.minimum(paths(g)["X"] + 1, 1))
    np.testing.assert_array_equal(found["A"], found["X"] > 0.9)


def test_joint_constant_treatments_stay_constant(g):
    found = paths(g, [Dynamic("arm", "sex == 'm'"), Static("sex", "m")])
    np.testing.assert_array_equal(found["arm"], paths(g)["sex"] == "m")


def test_changing_nothing_differs_by_exactly_nothing():
    idle = {"empty": [], "same": Dynamic("A", "A"), "far": Threshold("X", upper=99)}
    g = fit_clinic(interventions=idle)
    assert (estimates(g, "risk_difference", times="all") == 0).all()
    assert (estimates(g, "percent_intervened") == 0).all()


def test_percent_intervened_counts_people_once_and_only_while_at_risk():
    # Half die in each period. A is 0 at baseline for a quarter, and for everyone later.
    records = []
    for count, treated in [(10, 0), (30, 1)]:
        later = [(count, [(treated, 0), (0, dead)]) for dead in (0, 1)]
        records += [(2 * count, [(treated, 1)]), *later]
    covariates = [Binary("A ~ 1")]
    with pytest.warns(ModelWarning, match="always predict 0"):
        data = from_records(["A", "Y"], records)
        g = fit(data, "Y ~ A", covariates, interventions={"always": Static("A", 1)})
    found = estimates(g, "percent_intervened", times=[1, 2])["always"]
    np.testing.assert_allclose(found, [25, 25 + 75 / 2])


def test_absorbing_and_derived_variables_see_the_new_value():
    data = clinic()
    data["S"] = (data["X"] > 1).groupby(data["id"]).cummax()
    covariates = [Absorbing("S ~ 1"), Derived("dose", "2 * S")]
    g = fit(data, "Y ~ dose", covariates)
    rows = g.simulate(Static("S", 1, times=[1]), 500).query("t >= 1")
    assert (rows["S"] == 1).all() and (rows["dose"] == 2).all()
    assert (g.simulate(Static("dose", 1), 500)["dose"] == 1).all()


REFUSED = [
    (Static("a", 0), "no variable 'a'.*Did you mean 'A'"),
    (Static("Z", 0), "not a treatment"),
    (Static("t", 0), "not a treatment"),
    (Static("A", 0.5), "sets 'A' to 0.5, but it must be one of 0, 1"),
    (Shift("A", 1), "sets 'A' to 2"),
    (Static("A", "1"), "finite number"),
    (Static("job", "dsk"), "Did you mean 'desk'"),
    (Static("A", [0, 1]), "2 entries for 4 periods"),
    (Static("A", 0, times=[4]), "from 0 to 3"),
    (Static("A", 0, probability=30), "between 0 and 1"),
    (Static("L", 0, when="A == 1"), "'A' before its turn"),
    (Static("arm", 0, when="L == 1"), r"Write baseline\(L\)"),
    (Static("A", 0, when="Y == 1"), "constant within people"),
    (Threshold("X"), "lower=, upper= or both"),
    (Threshold("X", 2, 1), "above upper"),
    (Dynamic("X", "log(X)"), "must be a finite number"),
    (Dynamic("A", lambda h: [0, 1]), "one per person"),
    (Dynamic("job", lambda h: "farm"), "not one of its levels"),
    (GracePeriod("A", "A == 1", 1), "only through lag"),
    ([Static("A", 0), "never"], "must be an intervention"),
]


@pytest.mark.parametrize(("intervention", "message"), REFUSED, ids=range(len(REFUSED)))
def test_impossible_interventions_are_refused_wherever_they_are_given(g, intervention, message):
    for ask in (
        lambda: g.with_interventions({"new": intervention}),
        lambda: g.simulate(intervention, 50),
        lambda: g.predict(clinic().query("id < 20"), intervention),
    ):
        with pytest.raises(SpecificationError, match=message):
            ask()


def test_values_far_outside_the_data_warn_wherever_they_are_given(g):
    far, people = Static("X", 50), clinic().query("id < 5")
    for ask in (lambda: g.simulate(far, 50), lambda: g.predict(people, far)):
        with pytest.warns(ExtrapolationWarning, match="'X' far outside"):
            ask()
    with pytest.warns(ExtrapolationWarning, match="'X' far outside"):
        warned = g.with_interventions({"far": far})
    assert isinstance(warned.predict(people, "far"), pd.Series)  # and no second warning


def test_a_rule_cannot_read_a_baseline_that_is_yet_to_be_drawn():
    covariates = [Binary("A ~ 1"), Binary("L ~ 1", simulate_baseline=True)]
    with pytest.raises(SpecificationError, match="'L' before its turn"):
        fit(clinic(), "Y ~ A + L", covariates, interventions={"x": Dynamic("A", "baseline(L)")})


def test_warnings_of_interventions_that_cannot_work_as_meant():
    with pytest.warns(ModelWarning, match="No other variable's model uses 'E2'"):
        fit_clinic(clinic().assign(E2=lambda x: x["arm"]), interventions={"x": Static("E2", 1)})
    covariates = [Binary("A ~ 1"), Binary("L ~ A")]
    options = {"interventions": {"always": Static("A", 1)}}
    with pytest.warns(ModelWarning, match="At period 0, 'A' is intervened on, but 'L'"):
        fit(clinic(), "Y ~ L", covariates, **options)
    g = fit(clinic(), "Y ~ L", [covariates[0], Binary("L ~ A", simulate_baseline=True)], **options)
    share = clinic().query("A == 1")["L"].mean()
    drawn = g.simulate("always", 10_000).query("t == 0")["L"]
    assert drawn.mean() == pytest.approx(share, abs=4 * 0.005)
