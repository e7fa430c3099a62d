"""A simulated cohort with drawn events, laid out like the data."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._typing import Array, Floats, Integers
from causalsurv.data._panel import Panel
from causalsurv.exceptions import SpecificationError
from causalsurv.gformula._analysis import Analysis
from causalsurv.gformula._noise import EVENT
from causalsurv.gformula._population import Block
from causalsurv.gformula._scenarios import Scenario
from causalsurv.gformula._simulation import Baseline, Simulator, variables_of
from causalsurv.inference._seeds import stream

MAX_ROWS = 500_000_000
_ID, _PERIOD, _SOURCE = object(), object(), object()  # keys that no column can have


def pseudo_cohort(
    analysis: Analysis, scenario: Scenario, n: int, seed: np.random.SeedSequence
) -> pd.DataFrame:
    """Simulate n people, each until their first event or the end of their follow-up."""
    spec, simulator, panel = analysis.data.spec, analysis.simulator, analysis.data.cohort.panel
    if n * simulator.n_periods > MAX_ROWS:
        raise SpecificationError(f"n={n:,} could give more than the limit of {MAX_ROWS:,} rows.")
    changing = list(dict.fromkeys([*spec.covariates, *scenario.actions]))
    baseline = simulator.baseline(panel, [scenario])
    pieces: dict[Any, list[Array]] = defaultdict(list)
    for block in analysis.population.unweighted_blocks(n, seed):
        rows = [_history(panel, block), *_follow_up(simulator, baseline, block, scenario, changing)]
        for places, period, values in rows:
            # The real row behind each: the same one before baseline, and the baseline row after.
            source = panel.baseline_row[block.person[places]] + np.minimum(period, 0)
            pieces[_ID].append(block.number[places])
            pieces[_PERIOD].append(np.broadcast_to(period, len(places)))
            pieces[_SOURCE].append(source)
            for name in changing:
                pieces[name].append(values[name] if values else panel.column(name).values[source])
            for name in spec.events:
                unmeasured = name == spec.outcome_name and spec.kind != "survival"
                pieces[name].append(
                    values.get(name, np.full(len(places), np.nan if unmeasured else 0))
                )
    order = np.lexsort([np.concatenate(pieces[key]) for key in (_PERIOD, _ID)])
    found = {key: np.concatenate(arrays)[order] for key, arrays in pieces.items()}

    columns = {spec.id_col: found[_ID], spec.time_col: found[_PERIOD]}
    used = [*analysis.data.columns_used(simulator.models), *variables_of(scenario.nodes), *changing]
    for name in (name for name in panel.names if name in used and name not in columns):
        if name in found:
            columns[name] = _as_in_data(panel, name, found[name])
        else:
            columns[name] = panel.series(name).array[found[_SOURCE]]
    if spec.weights_col is not None:
        columns[spec.weights_col] = np.ones(len(order))
    return pd.DataFrame({name: columns[name] for name in panel.names if name in columns})


def _history(panel: Panel, block: Block) -> tuple[Integers, Any, dict[str, Floats]]:
    """Return the rows before baseline, which are the real person's."""
    lengths = (panel.baseline_row - panel.first_row)[block.person]
    places = np.repeat(np.arange(len(lengths)), lengths)
    return places, np.arange(len(places)) - np.cumsum(lengths)[places], {}


def _follow_up(
    simulator: Simulator, baseline: Baseline, block: Block, scenario: Scenario, names: list[str]
) -> Iterator[tuple[Integers, Any, dict[str, Floats]]]:
    """Yield each period's survivors by their places in the block, with their values."""
    spec, rng = simulator.spec, stream(block.seed, EVENT)
    alive = np.ones(len(block.person), dtype=bool)
    for _, world in simulator.run(baseline, block, [scenario]):
        stepper = world.stepper
        alive = alive[: stepper.n]
        places = np.flatnonzero(alive)
        values = {name: stepper.values[name] for name in names}
        if spec.kind == "survival":
            left = rng.random(stepper.n) * world.at_risk
            for name, expected in zip(spec.causes, world.expected, strict=True):
                values[name] = alive & (left < expected)
                alive, left = alive & ~values[name], left - expected
        elif world.expected:
            noise = world.components[spec.outcome_name].draw_noise(rng, stepper.n)
            with np.errstate(all="ignore"):
                values[spec.outcome_name] = world.sample(spec.outcome_name, noise)
        yield places, stepper.period, {k: v[places].astype(float) for k, v in values.items()}


def _as_in_data(panel: Panel, name: str, values: Floats) -> Any:
    levels = panel.column(name, allow_missing=True).levels
    if levels is not None and levels.expand:
        return levels.decode(values)
    return values.astype(np.int64) if (values % 1 == 0).all() else values
