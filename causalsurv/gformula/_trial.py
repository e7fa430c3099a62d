"""A trial's arms: telling them apart, resampling within them, and comparing them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from causalsurv._checks import check_alpha, check_option, show, show_some, suggest, warn
from causalsurv._typing import Integers
from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.gformula._analysis import Analysis
from causalsurv.gformula._estimator import ParametricGFormula
from causalsurv.gformula._measures import (
    CONTRASTS,
    Report,
    check_followed,
    choose_measures,
    choose_times,
)
from causalsurv.gformula._results import with_draws
from causalsurv.gformula._risks import Course
from causalsurv.gformula._scenarios import NATURAL_COURSE, OBSERVED, check_interventions
from causalsurv.gformula._specification import Specification
from causalsurv.inference._effects import EffectTable
from causalsurv.inference._replicates import BootstrapResult

PER_PROTOCOL = "per_protocol"
# Each scenario of a trial, with its name within an arm.
SCENARIOS = {
    "intention_to_treat": OBSERVED,
    NATURAL_COURSE: NATURAL_COURSE,
    PER_PROTOCOL: PER_PROTOCOL,
}
_UNTOUCHED = ("intention_to_treat", NATURAL_COURSE)
MAX_ARMS = 100


@dataclass(frozen=True)
class Trial:
    """A table with each person's position among the arms."""

    panel: Panel
    arm_col: Any
    arms: list[Any]
    arm: Integers

    @classmethod
    def read(cls, X: Any, arm_col: Any, estimator: Any, known: list[Any] | None = None) -> "Trial":
        """Find the arms, which must be among the `known` ones if those are given."""
        given = list(estimator.values()) if isinstance(estimator, Mapping) else [estimator]
        if not given or not all(isinstance(each, ParametricGFormula) for each in given):
            raise SpecificationError("estimator is a ParametricGFormula, or a dict of them by arm.")
        if arm_col is None:
            raise SpecificationError("arm_col is required.")
        specs = [Specification.of(each) for each in given]
        for name in ("id_col", "time_col", "kind", "causes", "time_scale"):
            if any(getattr(spec, name) != getattr(specs[0], name) for spec in specs):
                what = "outcome and competing events" if name in ("kind", "causes") else name
                raise SpecificationError(f"Every arm's estimator must have the same {what}.")
        panel = Panel(X, specs[0].id_col, specs[0].time_col)
        positions, labels = panel.groups(arm_col)
        remedy = "Give the arm as randomised, and the treatment received in another column."
        used, arm = np.unique(panel.per_person(arm_col, positions, remedy), return_inverse=True)
        arms = [labels[at] for at in used]
        if known is not None:
            unknown = np.array([label not in known for label in arms])[arm][panel.person]
            problem = "is {value}, never seen in fitting,"
            panel.refuse(unknown, arm_col, problem, f"Use one of {show_some(known)}.")
        elif not 2 <= len(arms) <= MAX_ARMS:
            raise DataError(
                f"Column {show(arm_col)} must have 2 to {MAX_ARMS} arms, but has {show_some(arms)}."
            )
        return cls(panel, arm_col, arms, arm)

    def split(self) -> Iterator[tuple[Any, pd.DataFrame]]:
        """Yield each arm with its rows."""
        frame = self.panel.frame
        ids = self.panel.series(self.panel.id_col).iloc[self.panel.baseline_row]
        for at, label in enumerate(self.arms):
            yield label, frame[frame[self.panel.id_col].isin(ids[self.arm == at]).to_numpy()]

    def configure(
        self, estimator: Any, protocols: Any, has_bootstrap: bool
    ) -> dict[Any, ParametricGFormula]:
        """Return each arm's own copy of its estimator, with its protocol as a scenario."""
        if not isinstance(estimator, Mapping):
            estimator = dict.fromkeys(self.arms, estimator)
        protocols = by_arm("protocols", protocols, self.arms)
        configured = {}
        for arm, given in by_arm("estimator", estimator, self.arms).items():
            if given.bootstrap is not None and not has_bootstrap:
                raise SpecificationError(
                    "Pass bootstrap= to PerProtocolGFormula, not its estimator."
                )
            scenarios = check_interventions(given.interventions)
            if taken := scenarios.keys() & SCENARIOS.keys():
                raise SpecificationError(
                    f"The scenario name {show_some(sorted(taken))} is taken; choose another."
                )
            scenarios[PER_PROTOCOL] = protocols[arm]
            configured[arm] = clone(given).set_params(interventions=scenarios, bootstrap=None)
            if Specification.of(given).kind != "survival" and given.n_periods is None:
                configured[arm].set_params(n_periods=self.panel.n_periods)
        ends = {e.n_periods for e in configured.values() if Specification.of(e).kind != "survival"}
        if len(ends) > 1:
            raise SpecificationError("Every arm must measure the outcome at the same n_periods.")
        return configured


def by_arm(argument: str, given: Any, arms: list[Any]) -> dict[Any, Any]:
    """Return a dict's values in the order of the arms, refusing a missing or unknown arm."""
    if not isinstance(given, Mapping):
        raise SpecificationError(f"{argument} is a dict with the keys {show_some(arms)}.")
    for arm in given:
        if arm not in arms:
            raise SpecificationError(
                f"{argument} names the arm {show(arm)}, which the data lack. {suggest(arm, arms)}"
            )
    for arm in arms:
        if given.get(arm) is None:
            hint = " An empty list leaves it as it naturally is." * (argument == "protocols")
            raise SpecificationError(f"{argument} has nothing for arm {show(arm)}. Add it.{hint}")
    return {arm: given[arm] for arm in arms}


@contextmanager
def arm_context(arm: Any) -> Iterator[None]:
    """Say in which arm an error or a warning arose."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except (DataError, SpecificationError) as error:
        raise type(error)(f"In arm {show(arm)}: {error}") from None
    for message, category in dict.fromkeys((str(x.message), x.category) for x in caught):
        warn(f"In arm {show(arm)}: {message}", category)


def shared_scenarios(analyses: Iterable[Analysis]) -> dict[str, str]:
    """Return a trial's own scenarios, and then any others that every arm's estimator names."""
    first, *others = (analysis.names[1:] for analysis in analyses)
    return SCENARIOS | {name: name for name in first if all(name in x for x in others)}


def compare_arms(
    analyses: dict[Any, Analysis],
    bootstrap: BootstrapResult | None,
    reference: Any,
    times: Any,
    measures: str | Iterable[str] | None,
    start: Any,
    alpha: float,
) -> pd.DataFrame:
    """Return the effect table, over the times that all arms cover."""
    check_option("reference", reference, analyses)
    spec = analyses[reference].data.spec
    firsts, lasts = zip(*(analysis.span for analysis in analyses.values()), strict=True)
    begin, ends = choose_times(spec.kind, max(firsts), min(lasts), times, start)
    courses = {}
    for at, (arm, analysis) in enumerate(analyses.items()):
        draws = bootstrap.replicates.get(f"tally_{at}") if bootstrap else None
        samples = with_draws(analysis.tally, draws).sum(axis=2)
        for scenario, name in shared_scenarios(analyses.values()).items():
            tally = samples[:, analysis.names.index(name)]
            courses[scenario, arm] = Course(tally, analysis.span[0], begin, ends)
        with arm_context(arm):
            check_followed(courses[NATURAL_COURSE, arm], spec)
    report = Report(spec, bootstrap, check_alpha(alpha), EffectTable())
    for measure in choose_measures(spec.kind, measures):
        for (scenario, arm), course in courses.items():
            if measure not in CONTRASTS:
                if measure != "percent_intervened" or scenario not in _UNTOUCHED:
                    report.add(measure, course, None, scenario=scenario, group=arm)
            elif arm != reference:
                against = courses[scenario, reference]
                report.add(
                    measure, course, against, scenario=scenario, group=arm, reference=reference
                )
    return report.table.to_frame()
