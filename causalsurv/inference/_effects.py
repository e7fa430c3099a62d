"""The effect table, which is the same for every estimator."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from causalsurv._checks import MAX_TIMES, check_integer, check_option, show
from causalsurv._typing import Floats, Label, Mask
from causalsurv.exceptions import SpecificationError

COLUMNS = {
    "measure": object,
    "scenario": object,
    "reference": object,
    "group": object,
    "cause": object,
    "time": float,
    "estimate": float,
    "std_error": float,
    "ci_lower": float,
    "ci_upper": float,
    "ci_method": object,
}


@dataclass(frozen=True)
class Interval:
    """Standard errors and confidence limits, for one estimate or for an array of them."""

    std_error: ArrayLike = np.nan
    lower: ArrayLike = np.nan
    upper: ArrayLike = np.nan
    method: str | None = None


def wald_interval(
    estimate: ArrayLike, std_error: ArrayLike, alpha: float, method: str, *, ratio: bool = False
) -> Interval:
    """Return normal limits; a ratio's are symmetric on the log scale, its error on its own."""
    estimate, std_error = np.asarray(estimate, dtype=float), np.asarray(std_error, dtype=float)
    margin = ndtri(1 - alpha / 2) * std_error
    if not ratio:
        return Interval(std_error, estimate - margin, estimate + margin, method)
    with np.errstate(all="ignore"):
        factor = np.exp(margin / estimate)
        return Interval(std_error, estimate / factor, estimate * factor, method)


def merge_intervals(rows: Mask, chosen: Interval, others: Interval) -> Interval:
    """Return one interval's numbers in some rows, and another's in the rest."""
    return Interval(
        np.where(rows, chosen.std_error, others.std_error),
        np.where(rows, chosen.lower, others.lower),
        np.where(rows, chosen.upper, others.upper),
        others.method,
    )


class EffectTable:
    """Collects rows, then gives the DataFrame that `effect` returns."""

    def __init__(self) -> None:
        self._labels: list[list[str | None]] = []
        self._numbers: list[Floats] = []

    def add(
        self,
        measure: str,
        estimate: ArrayLike,
        interval: Interval | None = None,
        *,
        scenario: Label = None,
        reference: Label = None,
        group: Label = "all",
        cause: Label = None,
        time: ArrayLike = np.nan,
    ) -> None:
        """Add one row, or one for each element where `estimate` and `time` are arrays."""
        interval = interval or Interval()
        labels = [None if x is None else str(x) for x in (scenario, reference, group, cause)]
        numbers = time, estimate, interval.std_error, interval.lower, interval.upper
        self._labels.append([measure, *labels, interval.method])
        self._numbers.append(np.array(np.broadcast_arrays(*numbers), float).reshape(5, -1))

    def to_frame(self) -> pd.DataFrame:
        """Return the rows in the order added."""
        lengths = [block.shape[1] for block in self._numbers]
        *labels, method = np.array(self._labels, object).reshape(-1, 6).T.repeat(lengths, axis=1)
        columns = *labels, *np.hstack([np.zeros((5, 0)), *self._numbers]), method
        return pd.DataFrame(
            {
                name: values if dtype is float else pd.Series(values, dtype=dtype, copy=False)
                for (name, dtype), values in zip(COLUMNS.items(), columns, strict=True)
            },
            copy=False,
        )


def check_measures(measures: str | Iterable[str], known: Iterable[str]) -> list[str]:
    """Return the measures asked for as a list, refusing unknown ones."""
    chosen = list(dict.fromkeys([measures] if isinstance(measures, str) else measures))
    known = list(known)
    for measure in chosen:
        check_option("measures", measure, known)
    return chosen


def check_times(times: Any) -> Floats:
    """Return one time or several as an array."""
    # A range is not built just to be counted.
    if isinstance(times, range | list | tuple) or np.ndim(times):
        check_integer("len(times)", len(times), lowest=0, limit=MAX_TIMES)
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise SpecificationError(f"times must be a number or a list of numbers, not {show(times)}.")
    return values
