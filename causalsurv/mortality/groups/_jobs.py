"""A job history, checked, and the times at which its exposure adds up to given amounts."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from causalsurv._checks import show, suggest, warn
from causalsurv._solvers.matrices import run_starts
from causalsurv._typing import Array, Floats, Integers
from causalsurv.data._columns import factorize
from causalsurv.data._dates import read_years
from causalsurv.data._table import Table
from causalsurv.exceptions import DataError, DataWarning, SpecificationError
from causalsurv.mortality._cohort import ONE_DAY, TIE, MortalityCohort
from causalsurv.mortality.rates._bands import OLDEST_AGE

_SPELLS_PER_BATCH = 40_000  # few enough to stay in the processor's cache
_ROUNDING = 1e-9  # five years at 0.2 must reach 1, whatever the last digit of their product


class _JobTable(Table):
    """The jobs' table, in which a person has any number of rows."""

    def __init__(self, jobs: pd.DataFrame, id_col: Hashable) -> None:
        super().__init__(jobs)
        self.owner_col = id_col

    def who(self, row: int) -> str:
        """Name a spell and its person, for a message."""
        owner = self.series(self.owner_col).iloc[row]
        whose = "" if pd.isna(owner) else f"person {show(owner)} in "
        return f"{whose}row {show(self.ids[row])} of the jobs"

    def _arrange(self, values: Array) -> Array:
        return values.view()  # there may be millions, and none is kept or changed


class JobHistory:
    """Spells of exposure at a steady rate, matched to the people of a cohort."""

    def __init__(
        self,
        jobs: pd.DataFrame,
        people: Table,
        cohort: MortalityCohort,
        start_col: Hashable,
        stop_col: Hashable,
        rate_col: Hashable,
    ) -> None:
        self.spells = spells = _JobTable(jobs, people.id_col)
        for name in (people.id_col, start_col, stop_col, *([] if rate_col is None else [rate_col])):
            if name not in spells.names:
                raise SpecificationError(
                    f"The jobs have no column {show(name)}. {suggest(name, spells.names)}"
                )
        self.entry, self.start_col = cohort.year, start_col
        self.start = read_years(spells, start_col)
        self.stop = read_years(spells, stop_col, allow_missing=True)
        remedy = "Supply the date; for a job that was still held, give the end of the study."
        spells.refuse(np.isnan(self.stop), stop_col, "is missing", remedy)
        problem = f"is {{value}}, before {show(start_col)},"
        spells.refuse(self.stop < self.start, stop_col, problem, "Correct the dates.")
        if rate_col is None:
            self.rate = np.broadcast_to(1.0, spells.n_rows)
        else:
            self.rate = spells.numbers(rate_col)
            remedy = "Exposure cannot be negative; replace any code for an unknown value."
            spells.refuse(self.rate < 0, rate_col, "is {value}", remedy)
        self._match(people)

    def reach(self, amounts: Floats) -> tuple[Floats, Floats]:
        """Return when each person's exposure reaches each amount, and first grows after entry.

        Times are years since entry, and infinite for what never happens.
        """
        times = np.full((len(self.entry), len(amounts)), np.inf)
        times[:, amounts == 0] = -np.inf
        first_after_entry = np.full(len(self.entry), np.inf)
        overlapping = []
        for people, rows in self._batches():
            start, stop, rate, rows = self._in_order(people, rows)
            shared = np.maximum.accumulate(np.where(rate > 0, stop, -np.inf))[:-1]
            twice = (np.minimum(shared, stop[1:]) - start[1:] > ONE_DAY) & (rate[1:] > 0)
            overlapping += rows[1:][twice].tolist()
            after_entry = (stop > ONE_DAY) & (stop > start) & (rate > 0)
            first_after_entry[people] = np.where(after_entry, start, np.inf).min(axis=0).clip(0)
            if (start[1:] < stop[:-1] - TIE).any():
                start, stop, rate = _disjoint(start, stop, rate)
            total = np.cumsum(rate * (stop - start), axis=0)
            for at in np.flatnonzero(amounts):
                times[people, at] = _time_of(amounts[at], total, stop, rate)
        if overlapping:
            warn(
                f"Spells of one person overlap, first for {self.spells.who(min(overlapping))} "
                f"({len(overlapping):,} in all), and their exposures are added up. Remove any that "
                "is a duplicate, and write jobs held together as one spell.",
                DataWarning,
            )
        return times, first_after_entry

    def _match(self, people: Table) -> None:
        """Count each person's spells, and find the order of rows that puts them together."""
        owner = self._owners(people) + 1  # those outside the cohort are 0, and so come first
        counts = np.bincount(owner, minlength=people.n_people + 1)
        self.counts, self.first = counts[1:], counts.cumsum()[:-1]
        self.facts = {
            "people without a job spell": int(np.sum(self.counts == 0)),
            "job spells of people outside the cohort": int(counts[0]),
        }
        if all(self.facts.values()):
            message = (
                f"{np.sum(self.counts == 0):,} people have no job spell, such as "
                f"{people.who(int(self.counts.argmin()))}, while {counts[0]:,} spells belong to "
                f"nobody in the cohort, such as that of {self.spells.who(int(owner.argmin()))}. "
                f"Write {show(people.id_col)} alike in both tables, as text or as numbers"
            )
            if not self.counts.any():
                raise DataError(f"{message}.")
            warn(f"{message}, or remove those spells if the others were unexposed.", DataWarning)
        self.order = None
        if (owner[1:] < owner[:-1]).any():  # sorting numbers is much quicker than an argsort
            owner *= len(owner)
            owner += np.arange(len(owner))
            owner.sort()
            self.order = np.remainder(owner, len(owner), out=owner)

    def _owners(self, people: Table) -> Integers:
        """Return the position in the cohort of each spell's person, or -1."""
        ids = self.spells.series(people.id_col)
        if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
            # A person's spells usually follow each other, and one look-up then serves them all.
            numbers = ids.to_numpy()
            first = run_starts(numbers)
            found = people.ids.get_indexer(pd.Index(numbers[first]))
            return found.repeat(np.diff(first, append=len(ids)))
        positions, labels = factorize(ids)
        self.spells.refuse(positions < 0, people.id_col, "is missing", "Give it its person's id.")
        return people.ids.get_indexer(pd.Index(labels))[positions]

    def _batches(self) -> Iterator[tuple[Integers, Integers]]:
        """Yield people with equally many spells, and their rows with one column per person."""
        by_count = np.argsort(self.counts, kind="stable")
        for alike in np.split(by_count, np.flatnonzero(np.diff(self.counts[by_count])) + 1):
            if count := self.counts[alike[0]]:
                size = max(_SPELLS_PER_BATCH // count, 1)
                for people in np.split(alike, range(size, len(alike), size)):
                    rows = self.first[people] + np.arange(count)[:, np.newaxis]
                    yield people, rows if self.order is None else self.order[rows]

    def _in_order(
        self, people: Integers, rows: Integers
    ) -> tuple[Floats, Floats, Floats, Integers]:
        """Return the spells' starts and stops since entry, rates and rows, earliest first."""
        start = self.start[rows] - self.entry[people]
        if np.abs(start).max() > OLDEST_AGE:
            self.spells.refuse(
                np.isin(self.spells.person, rows[np.abs(start) > OLDEST_AGE]),
                self.start_col,
                f"is {{value}}, over {OLDEST_AGE} years from entry,",
                "Give the jobs dates or years, on the same scale as the cohort's.",
            )
        if (start[1:] < start[:-1]).any():
            start, rows = _arranged(start.argsort(axis=0), start, rows)
        return start, self.stop[rows] - self.entry[people], self.rate[rows], rows


def _arranged(order: Integers, *arrays: Array) -> list[Array]:
    return [np.take_along_axis(values, order, axis=0) for values in arrays]


def _disjoint(start: Floats, stop: Floats, rate: Floats) -> tuple[Floats, Floats, Floats]:
    """Cut spells at every start and stop, and add up the rates of those that run together."""
    times, steps = np.concatenate([start, stop]), np.concatenate([rate, -rate])
    times, steps = _arranged(times.argsort(axis=0), times, steps)
    return times[:-1], times[1:], steps.cumsum(axis=0)[:-1].clip(0)


def _time_of(amount: float, total: Floats, stop: Floats, rate: Floats) -> Floats:
    """Go back from the stop of the first spell by whose end the total has reached the amount."""
    spell = np.sum(total < amount * (1 - _ROUNDING), axis=0)
    times = np.full(len(spell), np.inf)
    people = np.flatnonzero(spell < len(total))
    at = spell[people], people
    times[people] = stop[at] - np.maximum(total[at] - amount, 0) / rate[at]
    return times
