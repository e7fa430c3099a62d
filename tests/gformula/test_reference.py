"""Agreement with R's gfoRmula and with pygformula."""

import re

import numpy as np
import pytest

from causalsurv import ParametricGFormula
from tests import reference

# gfoRmula keeps these baselines too; the warning only says that they are kept.
pytestmark = pytest.mark.filterwarnings("ignore:At period 0")


def our_name(name):
    name = re.sub(r"lag1_(L1)(\d)", r"C(lag(\1))[T.\2]", name)
    name = re.sub(r"^(L1)(\d)", r"C(\1)[T.\2]", name)
    name = re.sub(r"as.factor\((\w+)\)(\d)", r"C(\1)[T.\2]", name)
    name = re.sub(r"(lag1|cumavg)_(\w+)", r"\1(\2)", name).replace("lag1", "lag")
    return {"(Intercept)": "Intercept", "fin": "fin[T.yes]", "I(week^2)": "I(week ** 2)"}.get(
        name, name
    )


@pytest.mark.parametrize("case", reference.cases("gformula"))
def test_matches_the_peer(case):
    spec, expected = reference.build(case["spec"]), case["expected"]
    n = 20_000 if case["name"].startswith("hiv") else 200_000  # those peers used only 5,000
    g = ParametricGFormula(**spec, n_simulations=n, random_state=0).fit(
        reference.read(case["data"])
    )
    outcome = spec["outcome"].variable
    table = g.effect(times="all", measures="mean" if "mean" in expected else "risk")
    curves = table[table["cause"] == outcome].groupby("scenario")["estimate"].agg(list)

    assert curves["observed"][-1] == pytest.approx(expected["observed"], abs=1e-6)
    for scenario, values in (
        expected.get("by_time") or expected.get("risk") or expected["mean"]
    ).items():
        ours = curves[scenario][-np.size(values) :]
        np.testing.assert_allclose(ours, values, rtol=0, atol=case["tolerance"])
    if "outcome_coefficients" in expected:
        theirs = {our_name(name): value for name, value in expected["outcome_coefficients"].items()}
        assert g.models_[outcome].coef_.to_dict() == pytest.approx(theirs, abs=1e-6)
    if "hazard_ratio_always_vs_never" in expected:
        ratios = g.effect("never", measures="hazard_ratio").set_index("scenario")["estimate"]
        theirs = expected["hazard_ratio_always_vs_never"]
        assert ratios["always"] == pytest.approx(theirs, abs=case["tolerance"])
