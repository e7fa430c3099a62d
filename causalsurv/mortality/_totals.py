"""Each person's observed and expected deaths and years, and their sums."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from causalsurv._typing import Floats, Integers
from causalsurv.inference._resampling import Resample
from causalsurv.mortality._causes import ALIVE
from causalsurv.mortality._cohort import TIE, Cohort
from causalsurv.mortality._pieces import Integrator

Totals = dict[str, Floats]


def contributions(people: Cohort, integrator: Integrator, times: Floats) -> Iterator[Totals]:
    """Yield, for each of the increasing times since entry, arrays of people by causes.

    Person-years belong to no cause, and have one column.
    """
    dead = np.flatnonzero(people.cause != ALIVE)
    for time, integrals in zip(times, _integrals(people, integrator, times), strict=True):
        classical, expected, expected_death_time, person_years, person_years_expected = integrals
        observed = np.zeros_like(expected)
        observed[dead, people.cause[dead]] = people.exit[dead] <= time + TIE
        horizon = np.minimum(people.end, time)[:, np.newaxis]
        lost = observed * (horizon - people.exit[:, np.newaxis])
        yield {
            "observed": observed,
            "expected": expected,
            "expected_classical": classical,
            "person_years": person_years,
            "person_years_expected": person_years_expected,
            "years_lost": lost - (horizon * expected - expected_death_time),
        }


def _integrals(people: Cohort, integrator: Integrator, times: Floats) -> Iterator[list[Floats]]:
    """Integrate up to each time, going on from the one before."""
    since, alive = 0.0, np.ones(len(people))
    before: list[Floats] = []
    for time in times:
        pieces = integrator.integrate(people, since, time, alive)
        years = [pieces.observed, pieces.expected]
        sums = [*_times_rates(pieces.cell, [*years, pieces.timed], integrator.grid.cell_rates)]
        sums += [lived.sum(axis=0)[:, np.newaxis] for lived in years]
        for total, earlier in zip(sums, before, strict=False):
            total += earlier
        if integrator.step is None:  # the recursion starts afresh, since a cut would change it
            since, alive, before = time, pieces.survival, sums
        yield sums


def add_up(cohort: Cohort, integrator: Integrator, times: Floats) -> Totals:
    """Return sums with the axes time, group and cause."""
    n_groups = int(cohort.group.max()) + 1
    totals: Totals = {}
    for batch in integrator.batches(cohort):
        people = cohort[batch]
        members = _membership(people.group, np.ones(len(people)), n_groups)
        for at, values in enumerate(contributions(people, integrator, times)):
            for name, value in values.items():
                if name not in totals:
                    totals[name] = np.zeros((len(times), n_groups, value.shape[1]))
                totals[name][at] += members @ value
    return totals


def per_person(cohort: Cohort, integrator: Integrator, times: Floats, names: list[str]) -> Totals:
    """Return some of the contributions, with the axes person, time and cause."""
    kept: Totals = {}
    for batch in integrator.batches(cohort):
        for at, values in enumerate(contributions(cohort[batch], integrator, times)):
            for name in names:
                if name not in kept:
                    kept[name] = np.empty((len(cohort), len(times), values[name].shape[1]))
                kept[name][batch, at] = values[name]
    return kept


@dataclass(frozen=True)
class ResampledTotals:
    """The sums in a resample. The rates are fixed, so people are integrated only once."""

    values: Totals  # from `per_person`
    group: Integers

    def __call__(self, resample: Resample) -> Totals:
        """Return sums with the axes time, group and cause."""
        n_groups = int(self.group.max()) + 1
        members = _membership(self.group, resample.counts.astype(float), n_groups)
        return {
            name: (members @ value.reshape(len(value), -1))
            .reshape(n_groups, *value.shape[1:])
            .swapaxes(0, 1)
            for name, value in self.values.items()
        }


def tabulate_cells(cohort: Cohort, integrator: Integrator) -> pd.DataFrame:
    """Return person-years and deaths, observed and expected, by cell and cause."""
    grid = integrator.grid
    n_cells, n_causes = grid.cell_rates.shape
    years = np.zeros((2, n_cells))
    for batch in integrator.batches(cohort):
        pieces = integrator.integrate(cohort[batch])
        for total, lived in zip(years, (pieces.observed, pieces.expected), strict=True):
            total += np.bincount(pieces.cell.ravel(), lived.ravel(), n_cells)
    dead = cohort[cohort.cause != ALIVE]
    deaths = np.zeros((n_cells, n_causes), dtype=int)
    np.add.at(deaths, (integrator.cell_at_exit(dead), dead.cause), 1)
    visited = np.flatnonzero((years.max(axis=0) > TIE) | deaths.any(axis=1))
    cell, cause = np.repeat(visited, n_causes), np.tile(np.arange(n_causes), len(visited))
    rate = grid.cell_rates[cell, cause]
    return pd.DataFrame(
        grid.label_cells(cell)
        | {
            "cause": np.array(list(map(str, grid.causes)), dtype=object)[cause],
            "rate": rate,
            "person_years": years[0, cell],
            "observed": deaths[cell, cause],
            "expected_classical": rate * years[0, cell],
            "person_years_expected": years[1, cell],
            "expected": rate * years[1, cell],
        }
    )


def _times_rates(cell: Integers, weights: list[Floats], rates: Floats) -> Iterator[Floats]:
    """Sum weight x rate over each person's pieces, without an array of pieces by causes."""
    n_pieces, n_people = cell.shape
    layout = cell.T.ravel(), np.arange(n_people + 1) * n_pieces
    for weight in weights:
        yield sparse.csr_array((weight.T.ravel(), *layout), (n_people, len(rates))) @ rates


def _membership(group: Integers, counts: Floats, n_groups: int) -> sparse.csc_array:
    return sparse.csc_array((counts, group, np.arange(len(group) + 1)), (n_groups, len(group)))
