"""The standardised and the causal mortality ratio."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from causalsurv._base import CausalEstimator
from causalsurv._checks import check_alpha, check_number, check_option, show, warn
from causalsurv._summary import Section, Summary
from causalsurv._typing import Floats, RandomState
from causalsurv.data._table import Table
from causalsurv.exceptions import InferenceWarning, SpecificationError
from causalsurv.inference._bootstrap import Bootstrap, check_bootstrap
from causalsurv.inference._effects import check_measures, check_times
from causalsurv.mortality import _display as display
from causalsurv.mortality._assumptions import MANY_DIED, NO_END, TOO_MANY, broken_assumptions
from causalsurv.mortality._causes import ALIVE, CauseGroups
from causalsurv.mortality._cohort import Cohort, CohortLayout, read_groups
from causalsurv.mortality._measures import CLASSICAL, MEASURES
from causalsurv.mortality._outside import settle_outside
from causalsurv.mortality._pieces import Integrator
from causalsurv.mortality._rate_grid import RateGrid
from causalsurv.mortality._rate_table import RateTable
from causalsurv.mortality._results import AT_END, Results
from causalsurv.mortality._totals import add_up, per_person, tabulate_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CMRCalculator(CausalEstimator):
    """Compare a cohort's deaths with those expected at reference rates.

    The causal mortality ratio (CMR) divides the observed deaths by the number that the same people
    would have had by the end of the study, had the reference rates applied to them from entry.
    The standardised mortality ratio (SMR) applies those rates to the person-time that was
    observed, which a harmful exposure shortens. The CMR is causal if the reference rates are
    those that the cohort would have had unexposed, and nobody is lost to follow-up.

    Parameters
    ----------
    rates : RateTable
        The reference rates. The cohort needs a column for each of their strata.
    birth_col, entry_col, exit_col : str, default "birth", "entry" and "exit"
        Dates or decimal years. `birth_col` may be None if the rates do not depend on age.
    cause_col : str, optional
        The cause of death, missing for the living. By default "cause", unless there is an
        `event_col`.
    event_col : str, optional
        1 for a death and 0 otherwise, for all causes alone.
    end_of_study : str, date or float, optional
        When follow-up would have ended for a survivor: a column, a date or a decimal year.
        Without it there is an SMR but no CMR.
    id_col : str, optional
        Names people, who otherwise go by the index.
    lost_col : str, optional
        1 for those lost to follow-up, whose potential follow-up then ends at their exit.
    by : str or list of str, optional
        Subgroups to report beside the whole cohort.
    cause_map : dict, optional
        Each cause's codes, as in ``{"lung": ["C33-C34", 162], "other": "*"}``. It groups the
        causes of the rates as well as the cohort's; ``"*"`` takes whatever is left.
    outside : {"raise", "nearest", "drop"}, default "raise"
        What to do with follow-up at ages or in years that the rates do not cover.
    ci : {"byar", "exact"}, default "byar"
        The Poisson limits used without a bootstrap.
    step : float, optional
        Use the source's discrete recursion, in steps of at most this many years, in place of
        exact integration.
    bootstrap : Bootstrap, optional
        Resample people, within the subgroups. Use it for the CMR when many of them die.
    n_jobs, random_state, verbose
        Workers, seed and progress bar of the bootstrap.

    Attributes
    ----------
    causes_, groups_ : list of str
        The causes and subgroups reported, each starting with "all".
    outside_ : dict
        The `person_years`, `potential_years` and `deaths` outside the rate table.
    bootstrap_ : BootstrapResult or None

    References
    ----------
    Richardson, Keil, Cole and MacLehose. Observed and expected mortality in cohort studies.
    Am J Epidemiol 2017;185:479.

    Examples
    --------
    >>> from causalsurv import Bootstrap, CMRCalculator, RateTable, datasets
    >>> miners = datasets.make_miners_cohort(3000, random_state=0)
    >>> calculator = CMRCalculator(
    ...     RateTable(miners.rates), end_of_study="end_of_study", bootstrap=Bootstrap(200)
    ... )
    >>> calculator.fit(miners.data).table()[["observed", "smr", "cmr"]].round(2)
                 observed   smr   cmr
    cause
    all              1020  1.44  1.30
    lung_cancer       250  4.18  3.73
    other             770  1.19  1.07
    """

    def __init__(
        self,
        rates: RateTable | None = None,
        *,
        birth_col: Any = "birth",
        entry_col: Any = "entry",
        exit_col: Any = "exit",
        cause_col: Any = None,
        event_col: Any = None,
        end_of_study: Any = None,
        id_col: Any = None,
        lost_col: Any = None,
        by: Any = None,
        cause_map: dict[Any, Any] | None = None,
        outside: str = "raise",
        ci: str = "byar",
        step: float | None = None,
        bootstrap: Bootstrap | None = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.rates = rates
        self.birth_col = birth_col
        self.entry_col = entry_col
        self.exit_col = exit_col
        self.cause_col = cause_col
        self.event_col = event_col
        self.end_of_study = end_of_study
        self.id_col = id_col
        self.lost_col = lost_col
        self.by = by
        self.cause_map = cause_map
        self.outside = outside
        self.ci = ci
        self.step = step
        self.bootstrap = bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Count the deaths in `X`, one row per person, and those expected; `y` is ignored."""
        rates, layout = self._check_arguments()
        grid = rates.all_causes() if layout.cause_col is None else rates
        causes = CauseGroups(grid, self.cause_map)
        table = Table(X, self.id_col)
        group, groups = read_groups(table, self.by)
        cohort = replace(layout.read(table, causes), group=group)
        notes = broken_assumptions(cohort, rates, layout)
        cohort, outside = settle_outside(cohort, causes.grid, self.outside, table)
        results = Results(cohort, Integrator(causes.grid, self.step), groups, self.ci)
        for message, category in notes:
            warn(message, category)
        self.bootstrap_ = results.resample(self)
        self.causes_, self.groups_, self.outside_ = results.causes, results.groups, outside
        self._results, self._layout, self._causes = results, layout, causes
        self._outside, self._notes = self.outside, [message for message, _ in notes]
        return self

    def effect(self, times: Any = None, measures: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect table, for every group and cause.

        Parameters
        ----------
        times : float or list of float, optional
            Count only the first so many years after each person's entry; by default, all.
        measures : str or list of str, optional
            By default all of `observed`, `expected`, `expected_classical`, `cmr`, `smr`, `crr`,
            `excess_deaths`, `person_years`, `person_years_expected` and `years_lost`.
        alpha : float, default 0.05
            One minus the confidence level.
        """
        effects, cautions = self._effect(times, measures, alpha)
        for message in cautions:
            warn(message, InferenceWarning)
        return effects

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row per cause: deaths, both expected numbers, both ratios and their limits."""
        effects = self.effect(measures=self._available(display.TABLE_MEASURES), alpha=alpha)
        return display.spread_measures(effects, ["smr", "cmr"])

    def person_time(self, group: Any = "all") -> pd.DataFrame:
        """Return person-years and deaths, observed and expected, by cell of the rates and cause."""
        at, cohort = self._position("group", group), self._results.cohort
        people = cohort[cohort.group == at - 1] if at else cohort
        cells = tabulate_cells(people, self._results.integrator)
        if self._layout.end_of_study is None:
            return cells.drop(columns=["person_years_expected", "expected"])
        return cells

    def predict(self, X: Any, times: Any = None, cause: Any = "all") -> pd.Series | pd.DataFrame:
        """Return each person's probability of dying, at the reference rates.

        Parameters
        ----------
        X : pandas.DataFrame
            One row per person; exits and deaths are not needed.
        times : float or list of float, optional
            Give one column for each of these years since entry. Follow-up still stops at the
            end of the study, if there is one.
        cause : str, default "all"
            The cause of death.
        """
        at = self._position("cause", cause)
        if times is None and self._layout.end_of_study is None:
            raise SpecificationError("Without end_of_study, predict needs times.")
        horizons = AT_END if times is None else _check_times(times)
        table = Table(X, self._layout.id_col)
        cohort = self._settle(
            self._layout.read_times(table, self._causes.grid, horizons[-1]), table
        )
        risks = per_person(cohort, self._results.integrator, horizons, ["expected"])["expected"]
        risk = np.minimum(risks[..., at - 1] if at else risks.sum(axis=-1), 1)
        if times is None:
            return pd.Series(risk[:, 0], index=table.ids, name="risk")
        asked = pd.Index(check_times(times), name="time")
        return pd.DataFrame(risk[:, np.searchsorted(horizons, asked)], table.ids, asked)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the log-likelihood per person of the follow-up in `X`, at the reference rates."""
        check_is_fitted(self)
        table, integrator = Table(X, self._layout.id_col), self._results.integrator
        cohort = self._settle(self._layout.read(table, self._causes), table)
        dead = cohort[cohort.cause != ALIVE]
        with np.errstate(divide="ignore"):
            log_rates = np.log(
                integrator.grid.cell_rates[integrator.cell_at_exit(dead), dead.cause]
            )
        hazard = add_up(cohort, integrator, AT_END)["expected_classical"]
        return float((log_rates.sum() - hazard.sum()) / len(cohort))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report of the cohort, its deaths and what limits their reading."""
        effects, cautions = self._effect(None, None, alpha)
        step = self._results.integrator.step
        facts: dict[str, Any] = {
            "people": len(self._results.cohort),
            "all-cause rate": "given" if self._causes.grid.has_total else "sum of the causes",
            "integration": "exact" if step is None else f"steps of at most {step:g} years",
        }
        if any(self.outside_.values()):
            for name, amount in self.outside_.items():
                facts[f"{name.replace('_', ' ')} outside the rates ({self._outside})"] = amount
        sections: list[Section] = [("Cohort", facts), *display.result_sections(effects, alpha)]
        if self.bootstrap_ is not None:
            sections += self.bootstrap_._sections()
        share_dead = np.mean(self._results.cohort.cause != ALIVE)
        if self.bootstrap_ is None and self._available(["cmr"]) and 0.1 < share_dead <= TOO_MANY:
            cautions.append(MANY_DIED)
        if self._notes or cautions:
            sections.append(("Notes", "\n".join(self._notes + cautions)))
        return Summary("Observed and expected deaths", sections)

    def plot(self, cause: Any = "all", group: Any = "all", *, ax: Axes | None = None) -> Axes:
        """Draw observed deaths and both kinds of expected deaths against time since entry."""
        self._position("cause", cause)
        self._position("group", group)
        times = np.linspace(0, self._results.cohort.end.max(), 61)
        effects, _ = self._effect(times, self._available(list(display.CURVES)), 0.05)
        rows = effects[(effects["cause"] == str(cause)) & (effects["group"] == str(group))]
        title = "All causes" if cause == "all" else str(cause)
        return display.draw_deaths(rows, ax, title if group == "all" else f"{title}, {group}")

    def plot_ratios(
        self, group: Any = "all", *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw the SMR beside the CMR for each cause, with their limits."""
        self._position("group", group)
        effects = self.effect(measures=self._available(["smr", "cmr"]), alpha=alpha)
        rows = effects[effects["group"] == str(group)]
        return display.draw_ratios(rows, ax, None if group == "all" else str(group))

    def _check_arguments(self) -> tuple[RateGrid, CohortLayout]:
        check_bootstrap(self.bootstrap)
        check_option("outside", self.outside, ["raise", "nearest", "drop"])
        check_option("ci", self.ci, ["byar", "exact"])
        if self.step is not None and check_number("step", self.step) <= 0:
            raise SpecificationError(f"step must be positive, not {show(self.step)}.")
        if not isinstance(self.rates, RateTable):
            raise SpecificationError(
                f"rates must be a RateTable, not {type(self.rates).__name__}. Make one with "
                "RateTable(frame), RateTable.read(path) or RateTable.constant(rate)."
            )
        layout = CohortLayout(**{f.name: getattr(self, f.name) for f in fields(CohortLayout)})
        if self.cause_col is None and self.event_col is None:
            layout = replace(layout, cause_col="cause")
        if layout.cause_col is None and self.cause_map is not None:
            raise SpecificationError("cause_map needs cause_col; event_col has no causes.")
        return self.rates._grid, layout

    def _effect(self, times: Any, measures: Any, alpha: float) -> tuple[pd.DataFrame, list[str]]:
        available = self._available(MEASURES)
        chosen = available if measures is None else check_measures(measures, MEASURES)
        if not set(chosen) <= set(available):
            raise SpecificationError(NO_END)
        horizons = None if times is None else _check_times(times)
        estimates = self._results.estimate(horizons, chosen, check_alpha(alpha))
        return self._results.tabulate(estimates, chosen), self._results.cautions(estimates, chosen)

    def _available(self, measures: list[str]) -> list[str]:
        check_is_fitted(self)
        has_end = self._layout.end_of_study is not None
        return [name for name in measures if has_end or name in CLASSICAL]

    def _position(self, argument: str, label: Any) -> int:
        check_is_fitted(self)
        labels = self.causes_ if argument == "cause" else self.groups_
        check_option(argument, str(label), labels)
        return labels.index(str(label))

    def _settle(self, cohort: Cohort, table: Table) -> Cohort:
        return settle_outside(cohort, self._causes.grid, self._outside, table)[0]


def _check_times(times: Any) -> Floats:
    values = np.unique(check_times(times))
    if values[0] < 0 or values[-1] > 1000:
        raise SpecificationError(f"times are years since entry, not {show(times)}.")
    return values
