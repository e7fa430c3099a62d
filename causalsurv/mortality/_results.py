"""A fitted cohort's measures and intervals, at any times since entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import show
from causalsurv._typing import Floats
from causalsurv.data._table import Table
from causalsurv.inference._bootstrap import check_bootstrap
from causalsurv.inference._effects import EffectTable, Interval
from causalsurv.inference._replicates import BootstrapResult
from causalsurv.inference._resampling import Resampler, run_bootstrap
from causalsurv.inference._seeds import root_seed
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
_FEW_DEATHS = 10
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
        """Say where the intervals of these measures cannot be trusted."""
        observed = estimates.values["observed"][..., : len(self.causes)]
        expected = estimates.values["expected"][..., : len(self.causes)]
        messages = []
        impossible = (observed > 0) & (expected == 0)
        if impossible.any() and set(measures) & set(RATIOS):
            messages.append(
                f"Deaths were observed where none are expected, for {self._name(impossible)}, so "
                "the ratios are infinite. Check the rates, or join that cause to another."
            )
        # Those whose follow-up was dropped whole are no part of the cohort.
        sizes = np.bincount(self.cohort.group, self.cohort.end > 0)
        most = observed > np.append(sizes.sum(), sizes)[:, np.newaxis] / 2
        if self.bootstrap is None and most.any() and {"cmr", "excess_deaths"} & set(measures):
            messages.append(
                f"Most of the cohort died ({self._name(most)}), so the count is far from Poisson, "
                "and the limits of the CMR and of excess deaths are too wide. Use "
                "bootstrap=Bootstrap() for them; those of the SMR hold."
            )
        few = (observed < _FEW_DEATHS) & (expected > 0)
        if self.bootstrap is not None and few.any() and set(measures) & set(RATIOS):
            messages.append(
                f"There are fewer than {_FEW_DEATHS} deaths for {self._name(few)}, too few for "
                'bootstrap limits, which have no width at 0. Use ci="exact" without a bootstrap '
                "for such rows."
            )
        return messages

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
