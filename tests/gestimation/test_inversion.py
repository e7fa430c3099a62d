import numpy as np
import pytest
from pytest import approx

from causalsurv.exceptions import InferenceWarning
from causalsurv.gestimation._diagnostics import warn_of_confidence_set, warn_of_roots
from causalsurv.inference._inversion import SEARCHES, Inversion

GRID = np.linspace(-3, 3, 601)
Z = 1.959964


def invert(statistic, solver="root"):
    return Inversion(statistic, GRID, SEARCHES[solver])


def through(*corners):
    return lambda psi: float(np.interp(psi, *zip(*corners, strict=True)))


@pytest.mark.parametrize("solver", SEARCHES)
@pytest.mark.parametrize("std_error", [0.25, -0.25, 0.0001])
def test_a_straight_line_gives_wald_limits(solver, std_error):
    inversion = invert(lambda psi: (psi - 0.123) / std_error, solver)
    found, margin = inversion.confidence_set(0.05), Z * abs(std_error)
    assert inversion.roots == approx([0.123], abs=1e-6)
    assert (found.lower, found.upper) == approx((0.123 - margin, 0.123 + margin), abs=1e-6)
    assert inversion.std_error == approx(abs(std_error), abs=1e-6)
    assert found.gaps == found.beyond == []


def test_the_root_of_a_step_is_the_jump():
    assert invert(lambda psi: 1.0 if psi < 0.3456 else -0.1).estimate == approx(0.3456, abs=1e-6)


@pytest.mark.parametrize("ends", [(0.205, 0.655), (0.201, 0.208)])
def test_a_rest_on_zero_gives_its_middle(ends):
    inversion = invert(lambda psi: float(psi > ends[1]) - float(psi < ends[0]))
    assert inversion.roots == approx([np.mean(ends)], abs=1e-5)


def test_three_crossings_are_all_reported_and_the_gap_flagged():
    inversion = invert(through((-3, 9), (-1, 1), (-0.5, -1), (0, 1), (0.5, 4), (1, 1), (3, -9)))
    assert inversion.roots == approx([-0.75, -0.25, 1.2], abs=1e-6)
    assert inversion.estimate == approx(1.2, abs=1e-6)
    found = inversion.confidence_set(0.05)
    assert (found.lower, found.upper) == approx((-1 - (Z - 1) / 4, 1.2 + Z / 5), abs=1e-6)
    assert found.gaps == [approx((0.16, 0.84), abs=0.01)]
    with pytest.warns(InferenceWarning, match="crosses zero 3 times"):
        warn_of_roots(inversion)
    with pytest.warns(InferenceWarning, match="has gaps: the test rejects 0.1"):
        warn_of_confidence_set(found, inversion, 0.05, "test")


def test_the_edge_of_the_range_is_never_a_limit():
    inversion = invert(through((-3, 1.5), (0, 0), (3, -6)))
    found = inversion.confidence_set(0.05)
    assert (found.lower, found.upper) == approx((-np.inf, Z / 2), abs=1e-6)
    with pytest.warns(InferenceWarning, match="no lower limit"):
        warn_of_confidence_set(found, inversion, 0.05, "test")


def test_a_test_that_fades_after_a_decisive_rejection_keeps_its_limit():
    inversion = invert(through((-3, 0.5), (-1, 8), (3, -24)))
    found = inversion.confidence_set(0.05)
    assert found.lower == approx(-Z / 8, abs=1e-6)
    with pytest.warns(InferenceWarning, match="also fails to reject -3 to -2.6"):
        warn_of_confidence_set(found, inversion, 0.05, "test")


def test_a_test_that_fades_after_a_narrow_rejection_has_no_limit():
    assert invert(through((-3, 0.5), (-1, 2.2), (3, -6.6))).confidence_set(0.05).lower == -np.inf


def test_no_root_is_found_across_an_undefined_stretch():
    inversion = invert(lambda psi: np.nan if abs(psi) < 1 else psi)
    assert len(inversion.roots) == 0
    assert np.isnan(inversion.estimate)
