"""Agreement with the paper's R function and with regmedint."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from causalsurv import SurvivalMediationPE, models
from tests import reference
from tests.mediation.common import effect

REGMEDINT = {
    "cde": "controlled_direct",
    "pnde": "pure_direct",
    "tnie": "total_indirect",
    "tnde": "total_direct",
    "pnie": "pure_indirect",
    "te": "total_effect",
}


def read_setup(case):
    def find(pattern):
        return re.search(pattern, case["setup"]).groups()

    (exposure,) = find(r"Exposure (\w+),")
    kind, formula = find(r"Mediator model \((.*?)\): (.*?)\. ")
    mediator = (models.Binary if kind == "logistic" else models.Normal)(formula)
    family = models.WeibullAFT if "weibull" in case["name"] else models.Cox
    outcome = family(*find(r"Surv\(time, event\) ~ (.*?)\. "))
    question = {
        "a": float(*find(r" a1? = ([\d.]*\d)")),
        "a_star": float(*find(r" a[0*] = ([\d.]*\d)")),
    }
    if "m_cde" in case["setup"]:
        pairs = re.findall(r"(\w+) = ([\d.]*\d)", *find(r"conditional on (.*?)\. M"))
        question |= {"mediator_value": 1, "at": {name: float(x) for name, x in pairs}}
    return SurvivalMediationPE("time", "event", exposure, mediator, outcome), question


@pytest.mark.parametrize("case", reference.cases("mediation"))
def test_matches_r(case):
    estimator, question = read_setup(case)
    fitted = estimator.fit(reference.read(case["data"][0]))
    table, found = effect(fitted, **question), {}
    for key, measure in {
        "pm": "pe_total",
        "pe_aprime_a": "pe_total",
        "pe_aprime_astar": "pe_pure",
    }.items():
        estimate, error = table.loc[measure, ["estimate", "std_error"]]
        found |= {f"{key}.estimate": estimate, f"{key}.se": error, f"{key}.variance": error**2}
    for key, measure in REGMEDINT.items():
        ratio, error = table.loc[measure, ["estimate", "std_error"]]
        found |= {f"{key}.estimate": np.log(ratio), f"{key}.se": error / ratio}
    for role, model in zip(("mediator", "outcome"), fitted.models_.values(), strict=True):
        for term, value in model.coef_.items():
            name = re.sub(r"\[T\.(\w+)\]", r"_\1", term).replace("Intercept", "intercept")
            found[f"{role}.coef.{name}"] = value
            found[f"{role}.se.{name}"] = np.sqrt(model.covariance_.loc[term, term])
    analysis, (mediator, event) = fitted._analysis, fitted.models_
    outcome = fitted.models_[event]
    found |= {
        "n": analysis.n_people,
        "events": analysis.n_events,
        "mediator.sigma2": analysis.cohort.mediator.variance,
        "outcome.scale": getattr(outcome, "scale_", None),
        "outcome.cov_exposure_mediator": outcome.covariance_.loc[fitted.exposure_col, mediator],
    }
    for key, expected in case["expected"].items():
        assert_allclose(found[key], expected, rtol=1e-5, err_msg=key)
