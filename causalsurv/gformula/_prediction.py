"""The fitted models applied to other people."""

from typing import Any

import numpy as np
import pandas as pd

from causalsurv._typing import Floats, Integers
from causalsurv.data._panel import Panel
from causalsurv.data._panel_part import PanelPart
from causalsurv.data._table import as_frame
from causalsurv.gformula._analysis import PREDICTION, Analysis
from causalsurv.gformula._cohort import Cohort, People, read_end, read_entry, read_strata
from causalsurv.gformula._derived import add_derived
from causalsurv.gformula._fitting import log_likelihood
from causalsurv.gformula._population import blocks_of
from causalsurv.gformula._scenarios import Scenario
from causalsurv.gformula._simulation import variables_of
from causalsurv.inference._seeds import branch

_FEWEST_DRAWS = 100


def score(analysis: Analysis, X: Any) -> float:
    """Return the log-likelihood per person of another table."""
    spec, fitted = analysis.data.spec, analysis.data.cohort
    panel = Panel(X, spec.id_col, spec.time_col)
    add_derived(panel, analysis.data.derived)
    cohort = Cohort.read(panel, spec, fitted.n_periods, fitted.strata)
    return log_likelihood(cohort, spec, analysis.simulator.models)


def predict(
    analysis: Analysis,
    X: Any,
    scenario: Scenario,
    cause: str,
    times: Integers | None,
    n_draws: int | None,
) -> pd.DataFrame:
    """Return each person's risk or mean: by each of `times`, or else by their own end."""
    spec, n_periods = analysis.data.spec, analysis.simulator.n_periods
    frame = as_frame(X)
    if spec.time_col not in frame and spec.id_col in frame and frame[spec.id_col].is_unique:
        frame = frame.copy(deep=False)
        frame[spec.time_col] = 0
    whole = Panel(frame, spec.id_col, spec.time_col)
    panel = PanelPart(whole, np.flatnonzero(whole.period <= 0))
    add_derived(panel, analysis.data.derived)
    stratum, _ = read_strata(panel, spec, analysis.data.cohort.strata)
    entry = read_entry(panel, spec)
    elapsed = (
        read_end(panel, spec, n_periods)[:, np.newaxis]
        if times is None
        else times - entry[:, np.newaxis]
    )
    reachable = (elapsed > 0) & (elapsed <= n_periods)
    end = np.where(reachable, elapsed, 1).max(axis=1)
    people = People(np.ones(panel.n_people), stratum, entry, end)
    curves = _curves(analysis, panel, people, scenario, cause, n_draws)
    values = np.take_along_axis(curves, np.where(reachable, elapsed - 1, 0), axis=1)
    columns = None if times is None else pd.Index(times, name="time")
    return pd.DataFrame(np.where(reachable, values, np.nan), panel.ids, columns)


def _curves(
    analysis: Analysis,
    panel: Panel,
    people: People,
    scenario: Scenario,
    cause: str,
    n_draws: int | None,
) -> Floats:
    """Return each person's cumulative incidence by the end of each period."""
    simulator, spec = analysis.simulator, analysis.data.spec
    if n_draws is None:
        by_chance = any(a.probability < 1 for each in scenario.actions.values() for a in each)
        is_random = by_chance or len(spec.covariates) > len(spec.derived)
        wanted = max(_FEWEST_DRAWS, analysis.population.n_simulations // panel.n_people)
        n_draws = wanted if is_random else 1
    baseline = simulator.baseline(panel, [scenario])
    order = panel.content_order(variables_of(simulator.nodes(0, analysis.scenarios[0])))
    counted = [at for at, name in enumerate(spec.causes) if cause in (name, "all")]
    expected = np.zeros((people.end.max(), panel.n_people))
    for block in blocks_of(people, order, n_draws, branch(analysis.seed, PREDICTION)):
        persons, place = np.unique(block.person, return_inverse=True)
        for _, world in simulator.run(baseline, block, [scenario]):
            for at in counted if world.expected else ():
                added = np.bincount(place[: world.stepper.n], world.expected[at], len(persons))
                expected[world.stepper.period, persons] += added
    return np.cumsum(expected, axis=0).T
