"""A user's table, checked column by column at the door."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import show, show_some, suggest
from causalsurv._typing import Array, ColumnName, Floats, Integers, Mask
from causalsurv.data._columns import Column, Levels, factorize, is_dates, values_and_levels
from causalsurv.data._ordering import lexical_order
from causalsurv.data._packing import Packed, is_long, narrowed
from causalsurv.exceptions import DataError, SpecificationError

# Text with more distinct numerals than this is a number column read wrongly, not a category.
_MOST_NUMERAL_LABELS = 20
_REMEDY = "Correct or impute the value, or remove that person."
_IMPUTE = (
    f"{_REMEDY} For a covariate, causalsurv.MultipleImputation pools over imputed tables, and the "
    "manual's page on missing covariates has a recipe for them."
)


def as_frame(X: Any) -> pd.DataFrame:
    """Return a pandas, polars or Arrow table as a pandas one, without copying the first."""
    if not isinstance(X, pd.DataFrame):
        if not hasattr(X, "to_pandas"):
            raise DataError(
                f"Expected a DataFrame with named columns, not {type(X).__name__}. In a Pipeline, "
                'call set_output(transform="pandas") on the steps before this one.'
            )
        try:
            X = X.to_pandas()
        except ModuleNotFoundError:  # polars converts through pyarrow, which is optional
            X = pd.DataFrame(X.to_dict(as_series=False))
        X = _sort_categories(X)
    if len(X) == 0:
        raise DataError("The table has no rows. Check the filters that made it.")
    return X


def _sort_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Sort the levels that polars and Arrow list as they met them, which depends on row order."""
    frame = frame.copy(deep=False)
    for at, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            levels = dtype.categories.sort_values()
            frame.isetitem(at, frame.iloc[:, at].cat.reorder_categories(levels).array)
    return frame


def get_series(frame: pd.DataFrame, name: ColumnName) -> pd.Series:
    """Return the one column of that name."""
    if not pd.api.types.is_hashable(name) or name not in frame.columns:
        if name is not None and name in frame.index.names:
            raise SpecificationError(f"{show(name)} is in the index; call reset_index() first.")
        raise SpecificationError(
            f"The table has no column {show(name)}. {suggest(name, frame.columns)}"
        )
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise DataError(f"The table has several columns named {show(name)}. Keep one of them.")
    return series


def identify_people(frame: pd.DataFrame, id_col: ColumnName) -> tuple[Integers, pd.Index]:
    """Return each row's position among the sorted ids, and those ids."""
    series = get_series(frame, id_col)
    if series.dtype == np.int64 and ((values := series.to_numpy())[1:] >= values[:-1]).all():
        starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
        person = np.arange(len(starts)).repeat(np.diff(starts, append=len(values)))
        return person, pd.Index(values[starts], name=id_col)
    if series.dtype.kind in "iu":
        person, found = pd.factorize(series, sort=True)
        ids = found.tolist()
    else:
        person, ids = factorize(series)
    if person.min() < 0:
        raise DataError(
            f"Column {show(id_col)} is missing on the row labelled "
            f"{show(frame.index[int(person.argmin())])}. Give every row its person's id."
        )
    return person, pd.Index(ids, name=id_col)


class Table:
    """One row per person, in the caller's order; people go by `id_col`, or else by index label.

    Columns are converted when first asked for. The arrays are read-only and the table's own.
    """

    _gap_hint = ""  # a further remedy for a missing value

    def __init__(self, X: object, id_col: ColumnName = None) -> None:
        self.frame = as_frame(X)
        self.id_col = id_col
        self.person: Integers = np.arange(len(self.frame))
        self.ids: pd.Index = self.frame.index
        self._columns: dict[Any, Column] = {}
        self._defined: set[Any] = set()
        self._finite: set[Any] = set()  # the columns known to be finite on every row
        self._indicators: set[Any] = set()  # and those known to hold only zeros and ones
        self._is_detached = False
        self._dtypes: dict[Any, Any] = {}  # the true types of columns that `frame` holds narrower
        self.gaps: dict[Any, Mask] = {}  # the missing values met inside `gathering_gaps`
        self._gathering = False
        if id_col is not None:
            person, ids = identify_people(self.frame, id_col)
            self.ids = ids[person]
            self.refuse(
                self.ids.duplicated(), id_col, "is repeated", "Keep one row for each person."
            )

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.person)

    @property
    def n_people(self) -> int:
        """The number of people."""
        return len(self.ids)

    @property
    def names(self) -> list[Any]:
        """The names of the columns, computed ones included."""
        return list(dict.fromkeys([*self.frame.columns, *self._columns]))

    @property
    def columns_read(self) -> Mapping[Any, Column]:
        """The columns that have been asked for or computed so far."""
        return self._columns

    @property
    def followed(self) -> Mask:
        """The rows that belong to follow-up, and so must be complete."""
        return np.ones(self.n_rows, dtype=bool)

    def detach(self) -> None:
        """Copy the frame, so that later changes to the caller's do not reach this table."""
        frame, self._is_detached = self.frame, True
        if not is_long(len(frame)) or not frame.columns.is_unique:
            self.frame = frame.copy()
            return
        index, copies = frame.index.copy(deep=True), {}
        for at, (name, series) in enumerate(frame.items()):
            is_plain = series.dtype in (np.int64, np.float64)
            if is_plain and (narrow := narrowed(series.to_numpy(), same_kind=True)).itemsize < 8:
                self._dtypes[name], copies[at] = series.dtype, pd.Series(narrow, copy=False)
            else:
                copies[at] = pd.Series(series.array, dtype=series.dtype, copy=True)
        self.frame = pd.DataFrame(copies, copy=False)
        self.frame.index, self.frame.columns = index, frame.columns.copy(deep=True)

    def packed_people(self, rows: Mask) -> Packed:
        """Return whose each of some rows is, packed."""
        return Packed.of(self.person[rows])

    def who(self, row: int) -> str:
        """Name the person on a row, for a message."""
        label = show(self.ids[self.person[row]])
        return f"person {label}" if self.id_col is not None else f"the person in row {label}"

    def refuse(self, bad: Mask, name: ColumnName, problem: str, remedy: str) -> None:
        """Raise if any row is bad; ``{value}`` in `problem` stands for the first bad value."""
        if bad.any():
            if "{value}" in problem:
                problem = problem.replace("{value}", show(self._original(name, int(bad.argmax()))))
            raise DataError(f"{self._describe(bad, name, problem)} {remedy}")

    def series(self, name: ColumnName) -> pd.Series:
        """Return a column unconverted, in this table's row order."""
        series = get_series(self.frame, name)
        return series.astype(self._dtypes[name]) if name in self._dtypes else series

    def column(self, name: ColumnName, allow_missing: bool = False) -> Column:
        """Return a column of numbers or categories, complete unless `allow_missing`."""
        if not pd.api.types.is_hashable(name) or name not in self._columns:
            self._keep(name, self._convert(name))
        column = self._columns[name]
        if name in self._finite:
            return column
        values = column.values
        if np.isfinite(values).all():
            self._finite.add(name)
            return column
        self.refuse(np.isinf(values), name, "is infinite", _REMEDY)
        if not allow_missing and (missing := np.isnan(values) & self.followed).any():
            if not self._gathering or missing[self.followed].all():
                self.refuse(missing, name, "is missing", _IMPUTE + self._gap_hint)
            self.gaps[name] = missing
            self._keep(name, Column(self._stand_ins(values, missing), column.levels))
        return self._columns[name]

    @contextmanager
    def gathering_gaps(self) -> Iterator[None]:
        """Note missing values in `gaps` instead of refusing the first, so that all are named.

        Stand-ins take their place. The caller must call `refuse_gaps` before it estimates anything.
        """
        self._gathering = True
        try:
            yield
        finally:
            self._gathering = False

    def refuse_gaps(self, read: Mapping[Any, Mask] | None = None, hint: str = "") -> None:
        """Refuse all the gaps, or those in the rows of each column that are `read`."""
        found = []
        for name, rows in self.gaps.items():
            rows = rows if read is None else rows & read.get(name, False)
            if rows.any():
                found.append(self._describe(rows, name, "is missing"))
        if found:
            raise DataError(f"{' '.join(found)} {_IMPUTE}{hint or self._gap_hint}")

    def define(self, name: ColumnName, column: Column) -> None:
        """Add or replace a column in this table, leaving the caller's frame alone."""
        self._keep(name, column)
        self._defined.add(name)

    def numbers(self, name: ColumnName, allow_missing: bool = False) -> Floats:
        """Return a numeric column."""
        column = self.column(name, allow_missing)
        if column.levels is not None and column.is_text:
            words = np.isnan(_as_numerals(column.levels.labels))
            self.refuse(
                np.isin(column.values, column.levels.codes[words if words.any() else ~words]),
                name,
                "must hold numbers but has the text {value}",
                "Convert it with pandas.to_numeric, or map its labels to numbers.",
            )
        return column.values

    def indicator(self, name: ColumnName, allow_missing: bool = False) -> Floats:
        """Return a column of zeros and ones."""
        values = self.numbers(name, allow_missing)
        if name not in self._indicators:
            self.refuse(
                (values != 0) & (values != 1) & ~np.isnan(values),
                name,
                "must be 0 or 1 but is {value}",
                "Recode it, with one 0/1 column for each kind of event or level.",
            )
            self._indicators.add(name)
        return values

    def check_indicator(self, name: ColumnName) -> None:
        """Refuse a column with values other than 0 and 1, missing ones apart."""
        if name not in self._indicators:
            self.indicator(name, allow_missing=True)

    def weights(self, name: ColumnName) -> Floats:
        """Return each row's case weight: ones if `name` is None."""
        if name is None:
            return np.ones(self.n_rows)
        values = self.numbers(name)
        self.refuse(values < 0, name, "is {value}", "Weights must be 0 or more.")
        if not (values > 0).any():
            self.refuse(values == 0, name, "is 0", "Some weights must be positive.")
        return values

    def groups(self, name: ColumnName) -> tuple[Integers, list[Any]]:
        """Return each row's position among a column's distinct labels, and those labels."""
        if pd.api.types.is_hashable(name) and name in self._defined:
            column = self._columns[name]
            values = column.levels.decode(column.values) if column.levels else column.values
            positions, labels = factorize(pd.Series(values))
        else:
            positions, labels = factorize(self.series(name))
        self.refuse((positions < 0) & self.followed, name, "is missing", "Give everyone a group.")
        return positions, labels

    def person_groups(
        self, name: ColumnName, known: Sequence[Any] | None = None, remedy: str | None = None
    ) -> tuple[Integers, list[Any]]:
        """Return each person's position among the labels in use, or among `known`, and those.

        Given a `remedy`, the label must never change; without one, that at the start counts.
        """
        positions, labels = self.groups(name)
        used, group = np.unique(self._at_start(name, positions, remedy), return_inverse=True)
        labels = [labels[at] for at in used]
        if known is None:
            return group, labels
        group = np.array([known.index(x) if x in known else -1 for x in labels])[group]
        unseen = (group < 0)[self.person] & self.followed
        self.refuse(
            unseen, name, "is {value}, never seen in fitting,", f"Use one of {show_some(known)}."
        )
        return group, list(known)

    def content_order(self, names: Iterable[Any]) -> Integers:
        """Order people by their values, so that random draws ignore ids and the order of rows."""
        keys = [self.column(name, allow_missing=True).values for name in names]
        return lexical_order(keys) if keys else np.arange(self.n_people)

    def _describe(self, bad: Mask, name: ColumnName, problem: str) -> str:
        others = f" ({bad.sum():,} rows in all)" if bad.sum() > 1 else ""
        return f"Column {show(name)} {problem} for {self.who(int(bad.argmax()))}{others}."

    def _at_start(self, name: ColumnName, values: Array, remedy: str | None) -> Array:
        return values

    def _keep(self, name: ColumnName, column: Column) -> None:
        column.freeze()
        self._columns[name] = column
        self._finite.discard(name)
        self._indicators.discard(name)

    def _stand_ins(self, values: Floats, missing: Mask) -> Floats:
        """Fill gaps with a person's own nearest value, or else with anyone's."""
        own = pd.Series(values).groupby(self.person).ffill().groupby(self.person).bfill()
        return np.where(missing, own.ffill().bfill().to_numpy(), values)

    def _arrange(self, values: Array) -> Array:
        """Return values of the frame as this table's own, in its order of rows."""
        return values if self._is_detached else values.copy()

    def _original(self, name: ColumnName, row: int) -> Any:
        if name in self.frame.columns:
            return self.series(name).iloc[row]
        return self._columns[name].values[row]

    def _convert(self, name: ColumnName) -> Column:
        series = get_series(self.frame, name)
        contents = pd.api.types.infer_dtype(series)  # which looks at every object, so only once
        if is_dates(series, contents):
            self.refuse(
                self._arrange(series.notna().to_numpy()),
                name,
                "holds a date or duration, {value},",
                "Convert it to a number, such as years since entry.",
            )
        if series.dtype.kind in "Oc" and contents in ("mixed", "complex"):
            unusable = [isinstance(x, complex) or not pd.api.types.is_hashable(x) for x in series]
            remedy = "Give each row one number or label."
            self.refuse(self._arrange(np.array(unusable)), name, "holds {value}", remedy)
        values, levels = values_and_levels(series, contents)
        column = Column(self._arrange(values), levels)
        if column.levels and column.is_text and not isinstance(series.dtype, pd.CategoricalDtype):
            self._refuse_misread_numbers(name, column.values, column.levels)
        return column

    def _refuse_misread_numbers(self, name: ColumnName, values: Floats, levels: Levels) -> None:
        numerals = ~np.isnan(_as_numerals(levels.labels))
        mixed = any(isinstance(label, Real) for label in levels.labels)
        if mixed or numerals.sum() > max(_MOST_NUMERAL_LABELS, len(numerals) / 2):
            words = ~numerals if not numerals.all() else [type(x) is str for x in levels.labels]
            self.refuse(
                np.isin(values, levels.codes[words]),
                name,
                "looks numeric but has the text {value}",
                'Convert it with pandas.to_numeric or, if these are labels, astype("category").',
            )


def _as_numerals(labels: tuple[Any, ...]) -> Floats:
    text = pd.Series([str(label).replace(",", ".") for label in labels], dtype=object)
    return pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
