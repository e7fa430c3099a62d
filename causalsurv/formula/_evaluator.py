"""Evaluating nodes on every row of a table."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from causalsurv._checks import show_some
from causalsurv._typing import Array, Floats
from causalsurv.data._columns import Levels
from causalsurv.data._packing import PackedArrays
from causalsurv.data._panel import Panel
from causalsurv.data._table import Table
from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.formula._nodes import Node, walk
from causalsurv.formula.functions._history import Baseline, Clock, Lag, RunningSum, State


class Evaluator:
    """Computes each node once. `overrides` replaces columns, to ask "what if"."""

    def __init__(self, table: Table, overrides: Mapping[str, ArrayLike] | None = None) -> None:
        self.table = table
        self._overrides = overrides or {}
        self._values = PackedArrays()
        self._is_finite: dict[str, bool] = {}
        self._is_fixed: dict[str, bool] = {}
        self._by_person: dict[str, Array] = {}
        self._past: Evaluator | None = None
        self._changed: set[str] = set()

    def column(self, node: Node) -> Floats:
        """Return a node's value on every row."""
        return np.broadcast_to(self._value(node), self.table.n_rows)

    def stored(self, node: Node) -> Array:
        """Return a node's values as they are kept: perhaps in a narrower type, or as one number."""
        owner = self._owner(node)
        if node.key not in owner._values:
            owner._value(node)
        return owner._values.packed[node.key].values

    def is_finite(self, node: Node) -> bool:
        """Whether a node is finite on every row."""
        if node.key not in self._is_finite:
            values = self.by_person(node) if self._is_fixed.get(node.key) else self.stored(node)
            self._is_finite[node.key] = bool(np.isfinite(values).all())
        return self._is_finite[node.key]

    def is_fixed(self, node: Node) -> bool:
        """Whether a node is known to have one value on all the rows of each person."""
        if node.key not in self._is_fixed:
            if node.name is None:
                self._is_fixed[node.key] = not node.history and all(map(self.is_fixed, node.inputs))
            else:
                values = np.broadcast_to(self.stored(node), self.table.n_rows)
                changes = values[1:] != values[:-1]
                changes[self.panel.last_row[:-1]] = False
                self._is_fixed[node.key] = not changes.any()
        return self._is_fixed[node.key]

    def by_person(self, node: Node) -> Array:
        """Return each person's value of a node that `is_fixed`, without computing every row's."""
        if node.key not in self._by_person:
            if node.constant is not None:  # one number, as functions get it on all rows too
                self._by_person[node.key] = self.stored(node)
            elif node.function is None:
                self._by_person[node.key] = self.column(node)[self.panel.first_row]
            else:
                with np.errstate(all="ignore"):
                    self._by_person[node.key] = node.function(*map(self.by_person, node.inputs))
        return self._by_person[node.key]

    def with_current(self, values: Mapping[str, ArrayLike]) -> "Evaluator":
        """Return an evaluator in which each row has other values, but its past as it is here."""
        other = Evaluator(self.table, {**self._overrides, **values})
        other._past, other._changed = self._past or self, self._changed | values.keys()
        return other

    def state_at_baseline(self, node: Node) -> State:
        """Return the state of a history function for each person, just before period 0."""
        panel = self.panel
        assert node.history is not None
        state = [values.copy() for values in node.history.start(panel.n_people)]
        n_earlier = panel.baseline_row - panel.first_row
        for position in range(n_earlier.max()):
            people = np.flatnonzero(n_earlier > position)
            rows = panel.first_row[people] + position
            _, after = node.history.step(
                [values[people] for values in state],
                self._history_input(node)[rows],
                Clock(position, panel.period[rows]),
            )
            for values, updated in zip(state, after, strict=True):
                values[people] = updated
        return state

    def _owner(self, node: Node) -> "Evaluator":
        """Return the evaluator that computes a node: the past's, if no change reaches it."""
        if self._past is not None and self._changed.isdisjoint(
            node.current | node.current_at_start
        ):
            return self._past
        return self

    def _value(self, node: Node) -> Array:
        owner = self._owner(node)
        if node.key in owner._values:
            return owner._values[node.key]
        values = owner._values[node.key] = owner._compute(node)
        return values

    def _compute(self, node: Node) -> Array:
        if node.constant is not None:
            return np.asarray(node.constant)
        if node.name is not None:
            return self._read(node.name, node.levels)
        with np.errstate(all="ignore"):  # whoever uses a value checks that it is finite
            if node.history is None:
                return node.function(*map(self._value, node.inputs))
            return self._run_history(node)

    def _read(self, name: str, levels: Levels | None) -> Floats:
        """Read a column in the coding that it had when the formula was compiled."""
        if name in self._overrides:
            return np.asarray(self._overrides[name], dtype=float)
        if levels is None or not levels.is_text:
            return self.table.numbers(name)
        column = self.table.column(name)
        if column.levels == levels:
            return column.values
        values = np.full(self.table.n_rows, np.nan)
        if column.levels is not None:
            recoded = np.array([*map(levels.encode, column.levels.labels), np.nan])
            values = recoded[column.levels.positions(column.values)]
        self.table.refuse(
            np.isnan(values) & ~np.isnan(column.values),
            name,
            "has the level {value}, never seen in fitting,",
            f"Use one of {show_some(levels.labels)}, or refit on data that include it.",
        )
        return values

    def _run_history(self, node: Node) -> Floats:
        panel, x = self.panel, self._history_input(node)
        assert node.history is not None
        past = None if self._past is None else self._past._history_input(node)
        if isinstance(node.history, Lag) and past is None:
            return _lagged(panel, x, node.history)
        if node.history == RunningSum(average=False) and past is None and _are_counts(x):
            total = np.cumsum(x.astype(np.int64))  # exact, so earlier people can be taken off again
            before = total[panel.first_row] - x[panel.first_row]
            earlier = before.repeat(panel.last_row - panel.first_row + 1)
            return np.subtract(total, earlier, out=earlier)
        result = np.empty(panel.n_rows)
        state = node.history.start(panel.n_people)
        for position, (rows, periods) in enumerate(panel.rows_by_position):
            state = [values[: len(rows)] for values in state]
            clock = Clock(position, periods)
            result[rows], after = node.history.step(state, x[rows], clock)
            state = after if past is None else node.history.step(state, past[rows], clock)[1]
        return result

    def _history_input(self, node: Node) -> Floats:
        x = self.column(node.inputs[0])
        if not isinstance(node.history, Baseline) and not self.table.followed.all():
            for source in walk(node.inputs):
                # A comparison would hide that the baseline value is still undefined.
                if isinstance(source.history, Baseline) and not isinstance(node.history, Lag):
                    raise DataError(
                        "baseline(...) is undefined before period 0, yet a running function reads "
                        f"it for {self.table.who(int(self.table.followed.argmin()))}. Put the "
                        "value in a column of its own, or remove the rows before period 0."
                    )
                if source.name is not None and source.name in node.inputs[0].current:
                    self.table.refuse(
                        np.isnan(self.column(source)),
                        source.name,
                        "is missing",
                        "A history function reads it there: fill it in, or remove those rows.",
                    )
        return x

    @property
    def panel(self) -> Panel:
        """The table, which must have periods."""
        if not isinstance(self.table, Panel):
            raise SpecificationError(
                "History functions such as lag and cumsum need one row per person and period."
            )
        return self.table


def _are_counts(x: Floats) -> bool:
    return bool(x.min() >= 0 and x.max() * len(x) < 2**53 and (x == np.floor(x)).all())


def _lagged(panel: Panel, x: Floats, lag: Lag) -> Floats:
    """Do what the steps of a lag do, in one shift of the whole column."""
    result, starts, ends = np.roll(x, lag.n), panel.first_row, panel.last_row
    for position in range(lag.n):
        longer = starts + position <= ends
        starts, ends = starts[longer], ends[longer]
        result[starts + position] = x[starts] if lag.fill is None else lag.fill
    return result
