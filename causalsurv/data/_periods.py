"""Cutting follow-up into periods: the rules that the reshaping functions share.

Period k runs from just after time k up to and including time k + 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import show, warn
from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.data._clock import Clock
from causalsurv.data._table import Table
from causalsurv.exceptions import DataError, DataWarning, SpecificationError

MAX_ROWS = 100_000_000


class Periods:
    """Every person's rows, from `start` to `exit` (in periods, one value per person).

    Attributes
    ----------
    person, period, start, stop : arrays with one value per row
        `start` and `stop` bound the part of the period in which the person was followed.
    last_row : array with one value per person
    """

    def __init__(self, exit: Floats, start: Floats | float = 0.0) -> None:
        start = np.broadcast_to(start, exit.shape)
        first = np.floor(start).astype(np.intp)
        lengths = np.ceil(exit).astype(np.intp) - first
        if lengths.sum() > MAX_ROWS:
            raise DataError(
                f"The table would have {lengths.sum():,} rows, beyond the limit of {MAX_ROWS:,}. "
                "Use a longer period_length."
            )
        self.last_row: Integers = np.cumsum(lengths) - 1
        self.person: Integers = np.repeat(np.arange(len(exit)), lengths)
        shift = self.last_row + 1 - lengths - first
        self.period: Integers = np.arange(len(self.person)) - shift[self.person]
        self.start: Floats = np.maximum(self.period, start[self.person])
        self.stop: Floats = np.minimum(self.period + 1, exit[self.person])

    @property
    def duration(self) -> Floats:
        """The share of each row's period that was followed."""
        return self.stop - self.start

    def events(self, ended_by: Mapping[Any, Mask]) -> list[tuple[Any, Floats]]:
        """Return each event's column, given who ended with it.

        Whoever left part-way through a period without an event is not known to have survived
        it, so their outcome on that row is missing.
        """
        left_early = self.stop[self.last_row] % 1 != 0
        censored = left_early & ~np.any(list(ended_by.values()), axis=0)
        columns = []
        for name, happened in ended_by.items():
            values = np.zeros(len(self.person))
            values[self.last_row] = np.where(censored, np.nan, happened)
            columns.append((name, values))
        return columns


def as_names(names: Any) -> list[Any]:
    """Return no name, one name or a list of names as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def check_mapping(argument: str, value: Any, example: str) -> Mapping[Any, Any]:
    """Refuse anything but a dict with at least one entry."""
    if not isinstance(value, Mapping) or not value:
        raise SpecificationError(f"{argument} must be a dict such as {example}, not {show(value)}.")
    return value


def refuse_no_follow_up(table: Table, bad: Mask, name: Any) -> None:
    """Refuse those who leave at or before time zero, since they are at risk in no period."""
    table.refuse(
        bad,
        name,
        "is {value}, which leaves no follow-up,",
        "Remove that person or, if they left on the day of entry, add part of a day to the time.",
    )


def refuse_ties(table: Table, ended_by: Mapping[Any, Mask]) -> None:
    """Refuse follow-up that ends with two events at once."""
    names = list(ended_by)
    for at, name in enumerate(names):
        for other in names[:at]:
            both = ended_by[name] & ended_by[other]
            problem = f"and {show(other)} give two events at the same time"
            table.refuse(both, name, problem, "Keep only the event that came first.")


def read_potential_end(clock: Clock, end_col: Any, exit: Floats) -> Floats:
    """Return each row's potential follow-up in periods, which must reach its real exit."""
    end = clock.periods(end_col)
    clock.table.refuse(
        end < exit - clock.tolerance,
        end_col,
        "is {value}, before follow-up ends,",
        "It is the time at which follow-up would have ended without an event or a loss.",
    )
    return np.where(end <= exit + clock.tolerance, exit, end)


def warn_of_changes(counts: Mapping[Any, tuple[int, int]]) -> None:
    """Report, for each column, its changes that show late and those that never show."""
    found = [
        f"{show(name)}: {late:,} shown late, {lost:,} never shown"
        for name, (late, lost) in counts.items()
        if late or lost
    ]
    if found:
        warn(
            "A row holds the values at the start of its period, so a change inside a period shows "
            "from the next one, and never if follow-up ends or the value changes again first "
            f"({'; '.join(found)}). Use a shorter period_length, or accept this with "
            "warn_changes=False.",
            DataWarning,
        )


def assemble(
    table: Table, rows: Integers, new: list[tuple[Any, Array | pd.Series]], used: list[Any]
) -> pd.DataFrame:
    """Return the id, the new columns, and the given rows of each column that was not used up."""
    ids = table.series(table.id_col).array.take(rows)
    kept = [name for name in table.frame.columns if name != table.id_col and name not in used]
    taken = [table.id_col, *kept]
    for name, _ in new:
        if name in taken:
            raise SpecificationError(
                f"The result would have two columns named {show(name)}. Rename yours, or choose "
                "another name for the new one (time_col= and duration_col= name the added ones)."
            )
        taken.append(name)
    others = {name: table.series(name).array.take(rows) for name in kept}
    return pd.DataFrame({table.id_col: ids} | dict(new) | others, copy=False)
