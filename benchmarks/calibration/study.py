"""One simulation study: many data sets with a known truth, and what the intervals made of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from causalsurv.exceptions import EstimationError


@dataclass(frozen=True)
class Study:
    """`analyse(seed)` draws one data set and returns effect-table rows with a `truth` column.

    Rows are matched across data sets by `measure`, `time` and `ci_method`.
    """

    name: str
    analyse: Callable[[int], pd.DataFrame]
    n_datasets: int


def run(study, n_jobs):
    """Return every data set's rows. The seeds are 0, 1, 2, ..., and none is ever skipped."""
    tasks = (delayed(_analyse)(study.analyse, seed) for seed in range(study.n_datasets))
    return pd.concat(Parallel(n_jobs=n_jobs)(tasks), ignore_index=True)


def _analyse(analyse, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rows = analyse(seed)
        except EstimationError:
            return pd.DataFrame({"seed": [seed]})
    return rows.assign(seed=seed, warned=float(bool(caught)))


def summarise(name, rows):
    """Return one line per quantity and interval, with Monte Carlo errors in parentheses."""
    lines = []
    attempted = rows["seed"].nunique()
    keys = ["measure", "time", "ci_method"]
    for (measure, time, method), part in rows.dropna(subset="measure").groupby(
        keys, dropna=False, sort=False
    ):
        n, error = len(part), part["estimate"] - part["truth"]
        covered = ((part["ci_lower"] <= part["truth"]) & (part["truth"] <= part["ci_upper"])).mean()
        spread, kurtosis = error.std(), error.kurt() + 3
        ratio = np.sqrt((part["std_error"] ** 2).mean()) / spread
        # Judged against the error that a true 95% would have, at two standard errors.
        off = abs(covered - 0.95) > 2 * np.sqrt(0.95 * 0.05 / n)
        lines.append(
            {
                "Study": name,
                "Measure": measure + ("" if pd.isna(time) else f" at {time:g}"),
                "Interval": method,
                "Data sets": f"{n}" if n == attempted else f"{n} of {attempted}",
                "Truth": f"{part['truth'].mean():.4g}",
                "Bias": f"{error.mean():.2g} ({spread / np.sqrt(n):.1g})",
                "SE / spread": ""
                if np.isnan(ratio)
                else f"{ratio:.2f} ({ratio * np.sqrt((kurtosis - 1) / (4 * n)):.2f})",
                "Coverage, %": f"{100 * covered:.1f} "
                f"({100 * np.sqrt(covered * (1 - covered) / n):.1f})" + (" †" if off else ""),
                "Warned, %": f"{100 * part['warned'].mean():.0f}",
            }
        )
    return lines
