"""A finished analysis, and the questions that can be put to it."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import check_alpha, check_option, show
from causalsurv._typing import Floats
from causalsurv.exceptions import SpecificationError
from causalsurv.gformula import _coefficients
from causalsurv.gformula._analysis import Analysis, Data
from causalsurv.gformula._fitting import Trainings
from causalsurv.gformula._measures import (
    CONTRASTS,
    Report,
    check_followed,
    choose_measures,
    choose_times,
)
from causalsurv.gformula._monte_carlo import monte_carlo_error
from causalsurv.gformula._replication import Replication
from causalsurv.gformula._risks import Course
from causalsurv.gformula._scenarios import (
    NATURAL_COURSE,
    OBSERVED,
    Scenario,
    ScenarioCompiler,
    check_interventions,
)
from causalsurv.gformula._specification import Specification
from causalsurv.gformula._tally import AT_RISK, Grid
from causalsurv.inference._effects import EffectTable
from causalsurv.inference._replicates import BootstrapResult


def fit_analysis(
    estimator: Any, X: Any, seed: np.random.SeedSequence, saved: dict[str, Any] | None
) -> tuple[Analysis, Trainings, dict[str, Floats]]:
    """Run an estimator on the full data; also return its designs, and any saved replicates."""
    spec = Specification.of(estimator)
    check_interventions(estimator.interventions)
    data = Data.read(X, spec)
    trainings = data.prepare(seed)
    known: dict[str, Floats] = {}
    if saved is None:
        trainings = trainings.fit()
    else:
        trainings, known = _coefficients.restore(saved, trainings, data.cohort.strata)
    analysis = Analysis.run(
        data, trainings.models, estimator.interventions, seed, estimator.verbose
    )
    return analysis, trainings, known


def with_draws(tally: Floats, draws: Floats | None) -> Floats:
    """Put a tally and its replicates on one first axis."""
    return tally[np.newaxis] if draws is None else np.concatenate([[tally], draws])


class Results:
    """Answers from the stored tallies where it can, and simulates again where it must."""

    def __init__(
        self, analysis: Analysis, replication: Replication | None, n_jobs: Any, verbose: bool
    ) -> None:
        self.analysis, self.replication = analysis, replication
        self._n_jobs, self._verbose = n_jobs, verbose
        self._tallies: dict[Any, tuple[Grid, Floats]] = {}
        self._replications = {None: replication, analysis.tallied_by: replication}

    @cached_property
    def monte_carlo_error(self) -> pd.Series:
        """The Monte Carlo standard error of each risk or mean."""
        return monte_carlo_error(self.analysis)

    @property
    def last_unbroken_start(self) -> int | None:
        """None if someone is at risk at all times, or else the time after the last gap."""
        first, last = self.analysis.span
        natural = self.analysis.tally[1:2].sum(axis=1)
        if not Course(natural, first, first, np.array([last])).unfollowed.any():
            return None
        at_risk = np.trim_zeros(natural[0, AT_RISK], "b")
        return first + int(np.flatnonzero(at_risk == 0).max(initial=-1)) + 1

    def scenario(self, intervention: Any) -> Scenario:
        """Return a scenario by its name, or compile a new one."""
        analysis, data = self.analysis, self.analysis.data
        if isinstance(intervention, str):
            check_option("intervention", intervention, analysis.names[1:])
            return analysis.scenarios[analysis.names.index(intervention) - 1]
        compiler = ScenarioCompiler(data.cohort, data.spec, analysis.simulator.models, data.derived)
        return compiler.compile({"intervention": intervention})[0]

    def tally_by(self, by: Any) -> tuple[Grid, Floats]:
        """Return the groups of a column, or the total alone, and the tally in them."""
        analysis, by = self.analysis, _one_column(by)
        if by is None:
            return analysis.data.grid(), analysis.tally.sum(axis=1, keepdims=True)
        grid = analysis.data.grid(by)
        if by == analysis.tallied_by:
            return grid, analysis.tally
        if by not in self._tallies:
            self._tallies[by] = grid, analysis.tally_on(grid, verbose=self._verbose)
        return self._tallies[by]

    def effect(
        self,
        reference: Any,
        times: Any,
        measures: str | Iterable[str] | None,
        by: Any,
        start: Any,
        alpha: float,
    ) -> pd.DataFrame:
        """Return the effect table: the total, then each group."""
        spec, names, span = self.analysis.data.spec, self.analysis.names, self.analysis.span
        check_option("reference", str(reference), names)
        chosen = choose_measures(spec.kind, measures)
        begin, ends = choose_times(spec.kind, *span, times, start)
        table = EffectTable()
        for grouping in dict.fromkeys([None, _one_column(by)]):
            grid, samples, bootstrap = self._samples_by(grouping)
            report = Report(spec, bootstrap, check_alpha(alpha), table)
            for at, group in enumerate(grid.labels):
                courses = {
                    name: Course(samples[:, position, at], span[0], begin, ends)
                    for position, name in enumerate(names)
                }
                check_followed(courses[NATURAL_COURSE], spec, None if grouping is None else group)
                _add_scenarios(report, chosen, courses, str(reference), group)
        return table.to_frame()

    def _samples_by(self, by: Any) -> tuple[Grid, Floats, BootstrapResult | None]:
        """Return the groups, their tally followed by its replicates, and the bootstrap."""
        grid, tally = self.tally_by(by)
        replication = self._replication_by(by, grid)
        bootstrap = replication.result if replication else None
        draws = bootstrap.replicates.get("tally") if bootstrap else None
        if by is None and draws is not None:
            draws = draws.sum(axis=2, keepdims=True)
        return grid, with_draws(tally, draws), bootstrap

    def _replication_by(self, by: Any, grid: Grid) -> Replication | None:
        if self.replication is not None and by not in self._replications:
            rerun = self.replication.rerun(self.analysis, grid, self._n_jobs, self._verbose)
            self._replications[by] = rerun
        return self._replications.get(by)


def _one_column(by: Any) -> Any:
    if not isinstance(by, list):
        return by
    if len(by) > 1:
        raise SpecificationError(f"by takes one column, not {show(by)}. Combine them into one.")
    return by[0] if by else None


def _add_scenarios(
    report: Report, measures: list[str], courses: dict[str, Course], reference: str, group: Any
) -> None:
    """Add each measure's rows; the observed data are reported, but contrasted with nothing."""
    for measure in measures:
        for name, course in courses.items():
            if measure not in CONTRASTS:
                if name != OBSERVED or measure != "percent_intervened":
                    report.add(measure, course, None, scenario=name, group=group)
            elif name not in (OBSERVED, reference):
                against = courses[reference]
                report.add(
                    measure, course, against, scenario=name, group=group, reference=reference
                )
