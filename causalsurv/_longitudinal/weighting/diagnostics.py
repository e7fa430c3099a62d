"""Tables that show whether weights can be trusted: their spread, balance and overlap."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalsurv._longitudinal.results.tally import AT_RISK, EVENTS, TallyGrid
from causalsurv._longitudinal.results.widening import SIZES
from causalsurv._longitudinal.weighting.chances import Chances
from causalsurv._longitudinal.weighting.overlap import Overlap
from causalsurv._longitudinal.weighting.products import Weights
from causalsurv._longitudinal.weighting.rows import Rows
from causalsurv._longitudinal.weights import effective_size
from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.models import Binary, Categorical

_LEVELS = {"min": 0, "1%": 0.01, "median": 0.5, "99%": 0.99, "max": 1}


class PeriodWeights(NamedTuple):
    """The positive weights of one scenario in one period, and how many rows are at risk then."""

    scenario: str
    period: int
    at_risk: int
    weights: Floats
    case_weights: Floats
    is_truncated: Mask


def by_period(weights: Weights) -> Iterator[PeriodWeights]:
    """Split a scenario's weights into periods."""
    layout = weights.factors.rows
    for period, rows in _periods(layout):
        kept = rows[weights.values[rows] > 0]
        own = weights.values[kept], weights.copies[layout.person[kept]], weights.is_truncated[kept]
        yield PeriodWeights(weights.factors.plan.name, period, len(rows), *own)


def weight_table(periods: Iterable[PeriodWeights]) -> pd.DataFrame:
    """Return the followers, and the distribution of their weights, by scenario and period."""
    found = []
    for scenario, period, at_risk, weights, case_weights, is_truncated in periods:
        full = weights * case_weights
        row: dict[str, Any] = {"scenario": scenario, "period": period, "at_risk": at_risk}
        row |= {"followers": len(weights), "effective_size": effective_size(full)}
        if len(weights):
            row |= {
                "largest_share": full.max() / full.sum(),
                "mean": full.sum() / case_weights.sum(),
            }
            row |= zip(_LEVELS, np.quantile(weights, list(_LEVELS.values())), strict=True)
        found.append(row | {"truncated": int(is_truncated.sum())})
    counts = ["scenario", "period", "at_risk", "followers", "effective_size", "largest_share"]
    return pd.DataFrame(found, columns=[*counts, "mean", *_LEVELS, "truncated"])


def effective_sizes(
    sums: Floats, grid: TallyGrid, tally: Floats | None, overlap: Overlap | None = None
) -> Array:
    """Return the `SIZES` by (group, time), from the weights' `power_sums` and their overlap.

    Given a `tally` of events, those who have had one count too: a curve that has nearly reached 1
    needs few people at risk.
    """
    sizes = np.zeros((len(grid.labels), grid.n_times), SIZES)
    ratios = sums[:2] ** 2 / np.where(sums[1:] > 0, sums[1:], np.inf)
    sizes["seen"], sizes["df"] = ratios.reshape(2, *sizes.shape)
    if tally is not None:
        at_risk = np.where(tally[:, AT_RISK] > 0, tally[:, AT_RISK], np.inf)
        survival = np.cumprod(1 - tally[:, EVENTS:].sum(axis=1) / at_risk, axis=1)[:, :-1]
        later = sizes["seen"][:, 1:]
        later[:] = np.divide(
            later, survival, out=np.full(later.shape, np.inf), where=survival > 1e-12
        )
    sizes["expected"] = sizes["seen"]
    if overlap is not None:
        sizes["expected"] *= np.fmin(overlap.expected / overlap.seen, 1).reshape(sizes.shape)
    return sizes


def balance_table(weights: Weights, covariates: Mapping[str, Floats]) -> pd.DataFrame:
    """Return each covariate's imbalance in each period, without and with the weights."""
    factors, found = weights.factors, []
    layout, plan = factors.rows, factors.plan
    if plan.follows:
        earlier = layout.before(weights.values)
        entered = (
            (layout.period >= 0)
            & (earlier > 0)
            & (layout.period <= layout.period[layout.counted].max())
        )
        decided = [x.rows for x in factors.denominators if x.name in plan.treatments]
        if decided:  # a period with no decision is balanced by construction, and would flatter
            entered &= np.isin(layout.period, layout.period[entered & np.any(decided, axis=0)])
        compared = {"followers": (entered, np.empty(0))}
    else:
        compared = dict(_residual_treatments(weights))
    for label, (among, treatment) in compared.items():
        for period, rows in _periods(layout, among):
            case, after = weights.copies[layout.person[rows]], weights.in_full(rows)
            for name, values in covariates.items():
                known = np.isfinite(x := values[rows])
                x, plain, weighted = x[known], case[known], after[known]
                if not weighted.any() or not np.ptp(x[plain > 0]):
                    continue
                x = x / _spread(x, plain)
                if plan.follows:
                    target = plain * earlier[rows][known]
                    pair = [
                        float(np.average(x, weights=own) - np.average(x, weights=everyone))
                        for own, everyone in [(plain * (weighted > 0), plain), (weighted, target)]
                    ]
                else:
                    is_dose = label in plan.treatments and not _is_discrete(
                        factors.denominators, label
                    )
                    pair = [
                        _slope(x, treatment[rows][known], w, is_dose) for w in (plain, weighted)
                    ]
                found.append((plan.name, label, name, period, *pair))
    columns = ["scenario", "comparison", "covariate", "period", "unweighted", "weighted"]
    return pd.DataFrame(found, columns=columns)


def propensities(chances: Chances) -> Iterator[tuple[str, Floats, Mask]]:
    """Yield each level of a treatment: its label, its fitted chance, and who received it."""
    levels = chances.model.compiled.target.levels
    if isinstance(chances.model, Binary):
        yield chances.name, chances.of(1.0), chances.y == 1
    elif isinstance(chances.model, Categorical) and levels is not None:
        for code, label in zip(levels.codes.tolist(), levels.labels, strict=True):
            yield f"{chances.name} == {label}", chances.of(code), chances.y == code


def overlap_table(treatments: Iterable[Chances], layout: Rows) -> pd.DataFrame:
    """Return the spread of the fitted chance of treatment, among those with and without it."""
    found = []
    for chances in treatments:
        for label, fitted, received in propensities(chances):
            for period, rows in _periods(layout, layout.counted & chances.rows):
                places = chances.places(rows)[1]
                for has_it in (False, True):
                    values = fitted[places][received[places] == has_it]
                    spread = np.quantile(values if len(values) else np.nan, list(_LEVELS.values()))
                    found.append((label, period, has_it, len(values), *spread))
    return pd.DataFrame(found, columns=["treatment", "period", "received", "n", *_LEVELS])


def _periods(layout: Rows, among: Mask | None = None) -> Iterator[tuple[int, Integers]]:
    among = layout.counted if among is None else among
    rows, last = layout.baseline_row, layout.last_row
    for period in range(layout.period[layout.counted].max() + 1):
        yield period, rows[among[rows]]
        rows, last = rows[rows < last] + 1, last[rows < last]


def _residual_treatments(weights: Weights) -> Iterator[tuple[str, tuple[Mask, Floats]]]:
    """Yield each treatment less what its numerator expects, on the rows where it is decided."""
    factors = weights.factors
    numerators = {chances.name: chances for chances in factors.numerators}
    for chances in factors.denominators:
        if chances.name in factors.plan.treatments:
            above = numerators.get(chances.name)
            residuals = {
                label: received - (0 if above is None else expected)
                for label, expected, received in propensities(above or chances)
            }
            if not residuals:
                expected_dose = 0 if above is None else above.model.mean(above.design)
                residuals = {chances.name: chances.y - expected_dose}
            for label, values in residuals.items():
                whole = np.zeros(len(chances.rows))
                whole[chances.rows] = values
                yield label, (chances.rows & factors.rows.counted, whole)


def _is_discrete(models: list[Chances], name: str) -> bool:
    return any(x.name == name and isinstance(x.model, Binary | Categorical) for x in models)


def _spread(x: Floats, weights: Floats) -> float:
    return float(np.sqrt(np.average((x - np.average(x, weights=weights)) ** 2, weights=weights)))


def _slope(x: Floats, treatment: Floats, weights: Floats, is_dose: bool) -> float:
    """Return the change in x with a treatment, or with one standard deviation of a dose."""
    spread = _spread(treatment, weights)
    if spread < 1e-9 or not (is_dose or 0 < (treatment > 0).mean() < 1):
        return np.nan
    centred = treatment - np.average(treatment, weights=weights)
    return float(np.average(x * centred, weights=weights) / spread ** (1 if is_dose else 2))
