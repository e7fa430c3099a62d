"""A fitted cohort's measures and intervals, at any times since entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import show
from causalsurv._typing import Floats
from causalsurv.data._table import Table
from causalsurv.exceptions import EstimationError
from causalsurv.inference._bootstrap import check_bootstrap
from causalsurv.inference._effects import EffectTable, Interval
from causalsurv.inference._replicates import BootstrapResult
from causalsurv.inference._resampling import Resampler, run_bootstrap
from causalsurv.inference._seeds import root_seed
from causalsurv.mortality._assumptions import (
    FEW,
    FEW_DEATHS,
    FEW_SURVIVORS,
    NEAR_EXTINCTION,
    NEARLY_ALL,
    NONE_EXPECTED,
    NOT_POISSON,
    TOO_MANY,
)
from causalsurv.mortality._cohort import Cohort
from causalsurv.mortality._measures import (
    RATIOS,
    compute_measures,
    poisson_intervals,
    with_margins,
)
from causalsurv.mortality._pieces import Integrator
from causalsurv.mortality._totals import ResampledTotals, Totals, add_up, per_person

AT_END = np.array([np.inf])
_OF_RISK = ["cmr", "excess_deaths"]
_VALUES_PER_PASS = 10_000_000


@dataclass(frozen=True)
class Estimates:
    """Measures with the axes time, group and cause; "all" is first on the last two."""

    times: Floats
    values: Totals
    intervals: dict[str, Interval]


class Results:
    """Holds the cohort as arrays, so that any time since entry can be asked for after fitting."""

    def __init__(self, cohort: Cohort, integrator: Integrator, groups: list[str], ci: str) -> None:
        self.cohort, self.integrator, self.ci = cohort, integrator, ci
        causes = integrator.grid.causes
        self.groups = ["all", *groups]
        self.causes = ["all", *map(str, causes if causes != ["all"] else [])]
        self.totals = add_up(cohort, integrator, AT_END)
        self.bootstrap: BootstrapResult | None = None
        if not self.totals["person_years_expected"].any():
            raise EstimationError(
                "The cohort has no follow-up within the rate table. Check the entries and exits, "
                "and the ages and periods of the rates."
            )

    def resample(self, estimator: Any) -> BootstrapResult | None:
        """Run the estimator's bootstrap, if it has one, within the subgroups."""
        seed = root_seed(estimator.random_state)
        if settings := check_bootstrap(estimator.bootstrap):
            # The cohort as it was understood, whatever its dtypes, identifies a checkpoint.
            table = Table(pd.DataFrame(vars(self.cohort)))
            order, group = table.content_order(table.names), self.cohort.group
            self._resampler = Resampler(order, group, settings.resample_size, seed)
            self.bootstrap = run_bootstrap(
                estimator, self._statistic(AT_END), table, order=order, seed=seed, strata=group
            )
        return self.bootstrap

    def estimate(self, times: Floats | None, measures: list[str], alpha: float) -> Estimates:
        """Return the measures at increasing times, or else at the end of follow-up."""
        totals = self.totals if times is None else add_up(self.cohort, self.integrator, times)
        values = compute_measures(with_margins(totals))
        if self.bootstrap is None or not len(self.bootstrap.indices):
            intervals = poisson_intervals(values, alpha, self.ci)
        else:
            draws = self._draws(self.bootstrap, times)
            intervals = {
                name: self.bootstrap.interval(
                    values[name], draws[name], alpha, ratio=name in RATIOS, name=name
                )
                for name in measures
            }
        return Estimates(np.array([np.nan]) if times is None else times, values, intervals)

    def tabulate(self, estimates: Estimates, measures: list[str]) -> pd.DataFrame:
        """Return the effect table."""
        table = EffectTable()
        for g, c in np.ndindex(len(self.groups), len(self.causes)):
            for name in measures:
                whole, part = estimates.intervals.get(name), None
                if whole is not None:
                    numbers = (whole.std_error, whole.lower, whole.upper)
                    error, lower, upper = (np.asarray(x)[:, g, c] for x in numbers)
                    part = Interval(error, lower, upper, whole.method)
                table.add(
                    name,
                    estimates.values[name][:, g, c],
                    part,
                    group=self.groups[g],
                    cause=self.causes[c],
                    time=estimates.times,
                )
        return table.to_frame()

    def cautions(self, estimates: Estimates, measures: list[str]) -> list[str]:
        """Say where the estimates or intervals of these measures cannot be trusted."""
        deaths = estimates.values["observed"][..., : len(self.causes)]
        possible = estimates.values["expected"][..., : len(self.causes)] > 0
        # Those whose follow-up was dropped whole are no part of the cohort.
        sizes = np.bincount(self.cohort.group, self.cohort.end > 0)
        others = np.append(sizes.sum(), sizes)[:, np.newaxis] - deaths
        checks = [(NONE_EXPECTED, RATIOS, (deaths > 0) & ~possible)]
        if self.bootstrap is None:
            checks += [
                (NOT_POISSON, [*_OF_RISK, "crr"], deaths > TOO_MANY * (deaths + others)),
                (NEAR_EXTINCTION, ["smr"], deaths > NEARLY_ALL * (deaths + others)),
            ]
        else:
            checks += [
                (FEW_DEATHS, [*RATIOS, *_OF_RISK], (deaths < FEW) & possible),
                (FEW_SURVIVORS, _OF_RISK, (others < FEW) & (deaths >= FEW)),
            ]
        return [
            message.format(self._name(flagged))
            for message, concerned, flagged in checks
            if flagged.any() and set(concerned) & set(measures)
        ]

    def _name(self, flagged: Any) -> str:
        _, group, cause = np.argwhere(flagged)[0]
        where = f" in group {show(self.groups[group])}" if group else ""
        return (f"cause {show(self.causes[cause])}" if cause else "all causes") + where

    def _statistic(self, times: Floats) -> ResampledTotals:
        values = per_person(self.cohort, self.integrator, times, list(self.totals))
        return ResampledTotals(values, self.cohort.group)

    def _draws(self, bootstrap: BootstrapResult, times: Floats | None) -> Totals:
        totals = bootstrap.replicates if times is None else self._replay(bootstrap, times)
        # A small resample has smaller counts; scale them up to the cohort's size.
        scale = np.array([len(members) for members in self._resampler.members], dtype=float)
        scale = (scale / self._resampler.sizes)[:, np.newaxis]
        return compute_measures(with_margins({name: scale * x for name, x in totals.items()}))

    def _replay(self, bootstrap: BootstrapResult, times: Floats) -> Totals:
        """Draw the fit's own resamples again, for as many times at once as memory allows."""
        size = max(_VALUES_PER_PASS // (len(self.cohort) * 4 * len(self.causes)), 1)
        passes = []
        for first in range(0, len(times), size):
            statistic = self._statistic(times[first : first + size])
            sums = [statistic(self._resampler.draw(int(index))) for index in bootstrap.indices]
            passes.append({name: np.stack([s[name] for s in sums]) for name in self.totals})
        return {name: np.concatenate([p[name] for p in passes], axis=1) for name in self.totals}
