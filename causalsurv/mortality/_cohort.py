"""A cohort's table, checked and turned into arrays."""

import datetime
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from causalsurv._checks import check_number, show, show_some, suggest
from causalsurv._typing import Floats, Integers
from causalsurv.data._dates import read_years
from causalsurv.data._table import Table
from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.mortality._bands import OLDEST_AGE
from causalsurv.mortality._causes import ALIVE, CauseGroups
from causalsurv.mortality._labels import as_list, find_name, fold
from causalsurv.mortality._rate_grid import Key, RateGrid, combine_keys

TIE = 1e-9  # years; times this close differ only by rounding
_MOST_GROUPS = 10_000


@dataclass(frozen=True)
class Cohort:
    """One entry per person. `start`, `exit` and `end` are in years since entry."""

    age: Floats  # at entry
    year: Floats  # of entry
    start: Floats  # 0, unless the time before the rate table begins is dropped
    exit: Floats  # of observed follow-up
    end: Floats  # of potential follow-up
    stratum: Integers
    cause: Integers  # position among the causes, or ALIVE
    group: Integers

    def __len__(self) -> int:
        return len(self.age)

    def __getitem__(self, people: Any) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[people] for f in fields(self)})


@dataclass(frozen=True)
class CohortLayout:
    """The arguments of `CMRCalculator` that say what is where."""

    birth_col: Any
    entry_col: Any
    exit_col: Any
    cause_col: Any
    event_col: Any
    end_of_study: Any
    lost_col: Any
    id_col: Any

    def read(self, table: Table, causes: CauseGroups) -> Cohort:
        """Read who is followed when, and who dies of what."""
        return replace(self.read_times(table, causes.grid), cause=self._read_deaths(table, causes))

    def read_times(self, table: Table, grid: RateGrid, horizon: float | None = None) -> Cohort:
        """Read who is followed when. With a `horizon`, for prediction, exits are optional."""
        entry = read_years(table, self.entry_col)
        age = entry - self._read_birth(table, grid, entry)
        end = None if self.end_of_study is None else self._read_end(table) - entry
        if end is not None:
            remedy = "Remove those who enter after the end of the study."
            table.refuse(end < -TIE, self.entry_col, "is {value}, after end_of_study,", remedy)
        if horizon is None or (end is not None and self.exit_col in table.names):
            exit = self._read_exit(table, entry, age, end)
            end = exit if end is None else np.where(self._read_lost(table), exit, end)
        else:
            exit = end = np.full(len(age), horizon) if end is None else end
        end = np.maximum(exit, end)
        if horizon is not None:
            exit, end = np.minimum(exit, horizon), np.minimum(end, horizon)
        zeros = np.zeros(len(age), dtype=np.intp)
        strata = _match_strata(table, grid)
        return Cohort(
            age, entry.copy(), np.zeros(len(age)), exit, end, strata, zeros + ALIVE, zeros
        )

    def _read_deaths(self, table: Table, causes: CauseGroups) -> Integers:
        if self.cause_col is None:
            cause = np.where(table.indicator(self.event_col) == 1, 0, ALIVE)
        else:
            cause = causes.classify(table, self.cause_col)
        if self.cause_col is not None and self.event_col is not None:
            table.refuse(
                (table.indicator(self.event_col) == 1) != (cause != ALIVE),
                self.cause_col,
                f"disagrees with {show(self.event_col)}",
                'Give every death a cause, if only "unknown", and the living none.',
            )
        table.refuse(
            self._read_lost(table) & (cause != ALIVE),
            self.lost_col,
            "marks a death as a loss to follow-up",
            "Someone whose death is known is not lost; set it to 0.",
        )
        return cause

    def _read_birth(self, table: Table, grid: RateGrid, entry: Floats) -> Floats:
        if self.birth_col is None:
            if grid.age_bounds.tolist() != [0, np.inf]:
                raise SpecificationError("The rates depend on age, so birth_col is needed.")
            return entry
        birth = read_years(table, self.birth_col)
        remedy = "Correct the dates; birth_col is a date or year of birth, not an age."
        problem = f"is {{value}}, after {show(self.entry_col)},"
        table.refuse(birth > entry + TIE, self.birth_col, problem, remedy)
        problem = f"is {{value}}, over {OLDEST_AGE} years before {show(self.entry_col)},"
        table.refuse(entry - birth > OLDEST_AGE, self.birth_col, problem, remedy)
        return np.minimum(birth, entry)

    def _read_exit(self, table: Table, entry: Floats, age: Floats, end: Floats | None) -> Floats:
        name = self.exit_col
        exit = read_years(table, name) - entry
        problem = f"is {{value}}, before {show(self.entry_col)},"
        table.refuse(exit < -TIE, name, problem, "Correct the dates, or remove that person.")
        if end is not None:
            table.refuse(
                exit > end + TIE,
                name,
                "is {value}, after end_of_study,",
                "Move the end of the study, or let that person exit alive at it. The year 2005 "
                "means 1 January 2005.",
            )
        table.refuse(
            age + exit > OLDEST_AGE,
            name,
            f"is {{value}}, at an age above {OLDEST_AGE},",
            "Times must be dates or years, not days or months.",
        )
        return np.maximum(exit, 0)

    def _read_lost(self, table: Table) -> Any:
        return False if self.lost_col is None else table.indicator(self.lost_col) == 1

    def _read_end(self, table: Table) -> Floats | float:
        end = self.end_of_study
        if isinstance(end, str) and (end in table.names or not any(map(str.isdigit, end))):
            return read_years(table, end)
        if not isinstance(end, str | datetime.date | np.datetime64):
            return check_number("end_of_study", end)
        try:
            return float(read_years(Table(pd.DataFrame({"end": [end]})), "end")[0])
        except DataError:
            raise SpecificationError(
                f'end_of_study={show(end)} is not a column, a date such as "2005-12-31" or a '
                f"number such as 2006.0. If it is a column: {suggest(end, table.names)}"
            ) from None


def read_groups(table: Table, by: Any) -> tuple[Integers, list[str]]:
    """Return each person's subgroup, and the names of the subgroups (none without `by`)."""
    keys = [Key(name, *table.groups(name)) for name in as_list(by)]
    group, combinations = combine_keys(keys, table.n_people)
    if len(combinations) > _MOST_GROUPS:
        raise SpecificationError(
            f"by={show(by)} makes {len(combinations):,} groups, and the limit is "
            f"{_MOST_GROUPS:,}. Cut a continuous column into categories first."
        )
    names = [", ".join(map(str, labels)) for labels in combinations] if keys else []
    if len({"all", *names}) <= len(names):
        raise DataError(
            f'The groups of by={show(by)} need distinct names other than "all", which stands for '
            "the whole cohort. Rename them."
        )
    return group, names


def _match_strata(table: Table, grid: RateGrid) -> Integers:
    keys = []
    for at, wanted in enumerate(grid.strata_names):
        name = find_name(wanted, table.names)
        key = Key(name, *table.groups(name))
        offered = {fold(stratum[at]): stratum[at] for stratum in grid.strata}
        table.refuse(
            np.array([fold(label) not in offered for label in key.labels])[key.positions],
            name,
            "is {value}, which the rates lack,",
            f"Recode it as one of {show_some(offered.values())}, or add its rates.",
        )
        keys.append(key)
    positions, combinations = combine_keys(keys, table.n_people)
    places = {tuple(map(fold, stratum)): at for at, stratum in enumerate(grid.strata)}
    found = np.array([places.get(tuple(map(fold, labels)), -1) for labels in combinations])
    stratum = found[positions]
    if stratum.min() < 0:
        row = int(stratum.argmin())
        raise DataError(
            f"The rates lack the combination {show_some(combinations[positions[row]])} of "
            f"{show_some(grid.strata_names)}, which {table.who(row)} has. Add its rates."
        )
    return stratum
