"""The person-period table."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import show
from causalsurv._typing import Array, ColumnName, Floats, Integers, Mask
from causalsurv.data._columns import Column
from causalsurv.data._packing import Packed
from causalsurv.data._table import Table, get_series, identify_people
from causalsurv.exceptions import DataError

MAX_PERIODS = 100_000


class Panel(Table):
    """Rows sorted by person and period, each person's periods consecutive and including 0.

    Attributes
    ----------
    person, period : arrays with one value per row
        The position in `ids`, and the period; negative periods are history.
    first_row, baseline_row, last_row : arrays with one value per person
        Where their rows start, reach period 0, and end.
    """

    _gap_hint = (
        " For values measured at visits, causalsurv.data.from_visits carries them forward, for up "
        "to its max_age."
    )

    def __init__(self, X: object, id_col: ColumnName, time_col: Any) -> None:
        super().__init__(X)
        self.id_col, self.time_col = id_col, time_col
        self.person, self.ids = identify_people(self.frame, id_col)
        self.period: Integers = self._read_periods()
        self._order: Integers | None = None
        later = (self.person[1:] == self.person[:-1]) & (self.period[1:] > self.period[:-1])
        if not (later | (self.person[1:] > self.person[:-1])).all():
            self._order = np.lexsort((self.period, self.person))
            self.person, self.period = self.person[self._order], self.period[self._order]
        self.define(time_col, Column(self.period.astype(float)))
        self.first_row: Integers = np.searchsorted(self.person, np.arange(self.n_people))
        self.last_row: Integers = np.append(self.first_row[1:], self.n_rows) - 1
        self.baseline_row: Integers = self.first_row - self.period[self.first_row]
        self._check_consecutive()

    @cached_property
    def followed(self) -> Mask:
        """The rows from period 0 on."""
        return self.period >= 0

    @cached_property
    def n_periods(self) -> int:
        """The length of the longest follow-up."""
        return int(self.period[self.last_row].max()) + 1

    @property
    def rows_by_position(self) -> list[tuple[Integers, Integers]]:
        """Everyone's first rows with their periods, then second rows, and so on.

        The longest records come first, so those who remain are always the first of those before.
        """
        lengths = self.last_row - self.first_row + 1
        starts = self.first_row[np.argsort(-lengths, kind="stable")]
        periods = self.period[starts]
        remaining = self.n_people - np.cumsum(np.bincount(lengths))[:-1]
        return [(starts[:n] + at, periods[:n] + at) for at, n in enumerate(remaining)]

    def packed_people(self, rows: Mask) -> Packed:
        """Return whose each of some rows is, packed."""
        return Packed.of_people(rows, self.first_row)

    def who(self, row: int) -> str:
        """Name the person and period of a row, for a message."""
        return f"{super().who(row)} in period {self.period[row]}"

    def series(self, name: ColumnName) -> pd.Series:
        """Return a column unconverted, in this table's row order."""
        series = super().series(name)
        return series if self._order is None else series.iloc[self._order]

    def per_person(
        self, name: ColumnName, values: Array, remedy: str = "Give each person one."
    ) -> Array:
        """Return each person's value of a column that must not change during follow-up."""
        changed = np.zeros(self.n_rows, dtype=bool)
        changed[1:] = (values[1:] != values[:-1]) & (self.period[1:] > 0)
        self.refuse(changed, name, "must be constant within people but changes to {value}", remedy)
        return values[self.baseline_row]

    def events(self, names: Sequence[Any]) -> tuple[list[Floats], list[Mask]]:
        """Read event indicators, listed in their order within a period.

        Returns each event's zeros and ones, and the rows at risk of it: those on which it is
        recorded and nothing earlier in the order happened. An indicator may be missing on a
        person's last row only: beside another event, or to say, with all later indicators missing
        too, that they were not seen to the end of the period.
        """
        not_last = np.ones(self.n_rows, dtype=bool)
        not_last[self.last_row] = False
        read = [self.indicator(name, allow_missing=True) for name in names]
        happened = [values == 1 for values in read]
        for name, event in zip(names, happened, strict=True):
            remedy = "Remove the rows after a person's first event or censoring."
            self.refuse(event & not_last, name, "is 1, yet more rows follow,", remedy)
        at_risk, masks = self.followed, []
        for at, (name, values) in enumerate(zip(names, read, strict=True)):
            missing = np.isnan(values)
            remedy = "Code it 0, or end that person's rows there if they were censored."
            self.refuse(missing & not_last & self.followed, name, "is missing", remedy)
            for earlier, event in zip(names[:at], happened, strict=False):
                remedy = "Keep only the event that came first."
                self.refuse(happened[at] & event, name, f"and {show(earlier)} are both 1", remedy)
            # A later event on the row shows that this one did not happen, so it is not unknown.
            for event in happened[at + 1 :]:
                missing &= ~event
            for later, recorded in zip(names[at + 1 :], read[at + 1 :], strict=True):
                remedy = f"Code it 0 or 1 or, if they were censored, leave {show(later)} missing."
                self.refuse(missing & (recorded == 0) & at_risk, name, "is missing", remedy)
            masks.append(at_risk & ~missing)
            at_risk = masks[-1] & ~happened[at]
        return [event.astype(float) for event in happened], masks

    def content_order(self, names: Iterable[Any]) -> Integers:
        """Order people by their values, so that random draws ignore ids and the order of rows."""
        order = np.arange(self.n_people)
        rank = np.zeros(self.n_people, dtype=np.intp)  # along `order`, and equal among the tied
        tied = np.arange(self.n_people)  # places in `order`
        keys: list[Array] = [self.last_row - self.baseline_row, self.baseline_row - self.first_row]
        # Unequal multipliers tell apart two records with the same values in another order.
        periods = np.arange(self.period.min(), self.n_periods)
        multiplier = (2 + np.sin(periods))[self.period - periods[0]]
        for name in names:
            values = self.column(name, allow_missing=True).values
            if np.isnan(values).any():
                values = np.where(np.isnan(values), -1.0, values)
            keys += [
                values[self.baseline_row],
                np.add.reduceat(values * multiplier, self.first_row),
            ]
            among_tied = [rank[tied], *(key[order[tied]] for key in keys)]
            within = np.lexsort(among_tied[::-1])
            order[tied] = order[tied][within]
            differs = np.any([np.diff(key[within]) != 0 for key in among_tied], axis=0)
            rank[tied] = np.append(0, np.cumsum(differs))
            tied, keys = tied[np.append(~differs, False) | np.append(False, ~differs)], []
            if not len(tied):
                break
        return order

    def _at_start(self, name: ColumnName, values: Array, remedy: str | None) -> Array:
        if remedy is None:
            return values[self.baseline_row]
        return self.per_person(name, values, remedy)

    def _arrange(self, values: Array) -> Array:
        return super()._arrange(values) if self._order is None else values[self._order]

    def _read_periods(self) -> Integers:
        series = get_series(self.frame, self.time_col)
        if series.dtype == np.int64:
            periods = series.to_numpy(dtype=np.intp, copy=True)
            if -MAX_PERIODS < periods.min() <= periods.max() < MAX_PERIODS:
                return periods
        unsorted = Table(self.frame)
        unsorted.id_col, unsorted.person, unsorted.ids = self.id_col, self.person, self.ids
        values = unsorted.numbers(self.time_col)
        remedy = (
            "Number each person's periods 0, 1, 2, ...; "
            "causalsurv.data.from_intervals does that for start and stop times."
        )
        unsorted.refuse(values != np.floor(values), self.time_col, "is {value}", remedy)
        beyond = f"is {{value}}, beyond the limit of {MAX_PERIODS:,} periods,"
        unsorted.refuse(np.abs(values) >= MAX_PERIODS, self.time_col, beyond, remedy)
        return values.astype(np.intp)

    def _check_consecutive(self) -> None:
        def refuse(row: Any, problem: str, remedy: str) -> None:
            person = show(self.ids[self.person[row]])
            raise DataError(f"Column {show(self.time_col)} {problem} for person {person}. {remedy}")

        step = np.diff(self.period)
        step[self.last_row[:-1]] = 1
        if (step != 1).any():
            row = (step != 1).argmax()
            period = self.period[row]
            if step[row] == 0:
                refuse(row, f"repeats period {period}", "Keep one row per person and period.")
            remedy = f"Add that row, or end their follow-up at period {period}."
            refuse(row, f"skips period {period + 1}", remedy)
        outside = (self.baseline_row < self.first_row) | (self.baseline_row > self.last_row)
        if outside.any():
            row = self.first_row[outside.argmax()]
            remedy = "Count periods from each person's own start of follow-up, which is 0."
            refuse(row, f"starts at {self.period[row]} and has no period 0", remedy)
