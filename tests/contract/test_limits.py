"""Past a stated limit the refusal comes before the memory is asked for."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import resource
import numpy as np
import pytest
from causalsurv import *
from causalsurv import models
from causalsurv.exceptions import DataError, SpecificationError
from tests.contract.cases import case_of

in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 500 * 2**20,) * 2)
with pytest.raises(MemoryError):
    np.ones(10**9)


def refused(kind, message, change=lambda data: data, **params):
    case = case_of(kind)
    with pytest.raises((DataError, SpecificationError), match=message):
        case.make(**params).fit(change(case.data))


def many(data):
    ids = data["id"].max() + 1
    copies = data.iloc[np.tile(np.arange(len(data)), 30)].copy()
    copies["id"] += ids * np.repeat(np.arange(30), len(data))
    return copies.assign(site="person " + copies["id"].astype(str))


for kind in ParametricGFormula, PerProtocolGFormula, SNAFTGEstimator, SurvivalMediationPE:
    refused(kind, "limit of 2,000", many)
refused(RPSFTEstimator, "limit of 2,000", many, covariates=["site"], strata_col=None)
refused(CMRCalculator, "limit|at most", many)
refused(ParametricGFormula, "limit of 1,000", many, strata_col="site")
refused(ParametricGFormula, "limit of 100,000", lambda data: data.assign(t=data["t"] * 10**9))
refused(ParametricGFormula, "limit of 100,000", n_periods=10**9)
refused(ParametricGFormula, "10,?000", outcome__formula="Y ~ lag(A, 1000000000)")
refused(ParametricGFormula, "limit of 2,000", outcome__formula="Y ~ C(z):C(id % 200)")
refused(SNAFTGEstimator, "n_grid", n_grid=10**10)
g = case_of(ParametricGFormula).make().fit(case_of(ParametricGFormula).data)
with pytest.raises(SpecificationError, match="limit"):
    g.simulate(n=10**10)
print("all refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_oversized_requests_are_refused_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "all refused", done.stderr
