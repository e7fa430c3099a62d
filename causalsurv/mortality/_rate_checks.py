"""Making a table's causes exhaustive, and checking its unit."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from causalsurv._checks import show, show_some, suggest, warn
from causalsurv._typing import Floats
from causalsurv.exceptions import DataError, DataWarning, SpecificationError
from causalsurv.mortality._causes import code_span, is_icd
from causalsurv.mortality._labels import fold
from causalsurv.mortality._rate_grid import RateGrid

_ALL_CAUSES = re.compile(
    r"(all|any|total|overall)( ?causes?)?( of death| combined| deaths?| mortality)?( \(.*\))?"
)
# Among the very old a rate may rest on a few person-months, and so be far above 1.
_OLD_AGE, _HIGHEST_RATE, _HIGHEST_OLD_AGE_RATE = 85, 2, 50


def complete_causes(grid: RateGrid, all_causes: Any) -> RateGrid:
    """Replace an all-cause rate by what the other causes leave of it."""
    at = _find_total(grid.causes, all_causes)
    _refuse_nested_codes([cause for i, cause in enumerate(grid.causes) if i != at])
    if at is None:
        _refuse_unnamed_total(grid)
        return grid
    if len(grid.causes) == 1:
        return replace(grid, causes=["all"], has_total=True)
    total, parts = grid.rates[..., at], np.delete(grid.rates, at, axis=-1)
    causes = grid.causes[:at] + grid.causes[at + 1 :]
    left = total - parts.sum(axis=-1)
    slack = np.minimum(_rounding(grid.rates), np.maximum(0.01 * total, 2e-5)) + 1e-6 * total
    if (left < -slack).any():
        cell = int((left < -slack).argmax())
        raise DataError(
            f"The causes add up to more than the all-cause rate for {grid.describe(cell)}: "
            f"{parts.sum(axis=-1).flat[cell]:.6g} against {total.flat[cell]:.6g} a year. Remove "
            f"those of {show_some(causes)} that are part of another."
        )
    if (left <= slack).all():
        return replace(grid, rates=parts, causes=causes, has_total=True)
    taken = {fold(cause) for cause in causes}
    name = next(name for name in ("other", "remainder", "all minus parts") if name not in taken)
    rates = np.concatenate([parts, np.maximum(left, 0)[..., np.newaxis]], axis=-1)
    return replace(grid, rates=rates, causes=[*causes, name], remainder=name, has_total=True)


def check_unit(grid: RateGrid, per: float, from_counts: bool) -> None:
    """Refuse rates too high or too low to be deaths per person-year."""
    total = grid.rates.sum(axis=-1)
    old = (grid.age_bounds[:-1] >= _OLD_AGE)[:, np.newaxis]
    excess = total / np.where(old, _HIGHEST_OLD_AGE_RATE, _HIGHEST_RATE)
    if excess.max() > 1:
        cell = int(excess.argmax())
        remedy = (
            "Check that the population is in persons, not thousands, and the columns not swapped."
            if from_counts
            else "Say what the rates are per: per=100_000 if per 100,000 person-years, or "
            "per=1000 if per 1,000."
        )
        raise DataError(
            f"The rate for {grid.describe(cell)} comes to {total.flat[cell]:,.6g} deaths per "
            f"person-year, which cannot be right. {remedy}"
        )
    if per > 1 and grid.has_total and grid.age_bounds[-2] >= 60 and total.max() < 2e-3:
        message = (
            f"With per={show(per)} the highest all-cause rate is {total.max():.3g} a year, too low "
            "for people of 60 and over. Check per; it is 1 for rates per person-year. If these "
            "are the rates of one cause, name it in a cause column."
        )
        if total.max() < 1e-5:
            raise DataError(message)
        warn(message, DataWarning)


def _find_total(causes: list[Any], all_causes: Any) -> int | None:
    keys = [fold(cause) for cause in causes]
    if all_causes is not None:
        if fold(all_causes) not in keys:
            raise SpecificationError(
                f"all_causes={show(all_causes)} is not a cause. {suggest(all_causes, causes)}"
            )
        return keys.index(fold(all_causes))
    found = [at for at, key in enumerate(keys) if _ALL_CAUSES.fullmatch(re.sub("[-_]", " ", key))]
    if len(found) > 1:
        names = show_some(causes[at] for at in found)
        raise DataError(f"The rates have several all-cause rows, {names}. Keep one of them.")
    return found[0] if found else None


def _refuse_nested_codes(causes: list[Any]) -> None:
    codes = map(str, filter(is_icd, causes))
    spans = sorted((span, code) for code in codes if (span := code_span(code)))
    for (span, code), (next_span, next_code) in pairwise(spans):
        if next_span[0] <= span[1]:
            raise DataError(
                f"The causes {show(code)} and {show(next_code)} overlap, so some deaths would "
                "count twice. Keep one, or subtract the narrower from the wider and rename it."
            )


def _refuse_unnamed_total(grid: RateGrid) -> None:
    """Refuse a cause that is the sum of the others, since it would count each death twice."""
    rates = grid.cell_rates[grid.cell_rates.any(axis=1)]
    if len(grid.causes) < 3 or len(rates) < 2:
        return
    shares = rates / rates.sum(axis=1, keepdims=True)
    halves = np.abs(np.median(shares, axis=0) - 0.5) < 1e-3
    halves &= np.abs(shares - 0.5).mean(axis=0) < 2e-3
    # With shares that never vary, as in a made-up table, one half may be chance.
    if halves.any() and np.ptp(shares, axis=0).max() > 0.01:
        name = show(grid.causes[int(halves.argmax())])
        raise DataError(
            f"The rate of {name} is the sum of the other causes. Pass all_causes={name}, so that "
            "it is not added to its own parts."
        )


def _rounding(rates: Floats) -> float:
    """Return how far rounding for print can have moved a total from the sum of its parts."""
    for decimals in range(12):
        if np.allclose(rates.round(decimals), rates, rtol=1e-12, atol=0):
            return rates.shape[-1] * 0.5 * 10.0**-decimals
    return 0.0
