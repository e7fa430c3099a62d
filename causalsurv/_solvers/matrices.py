"""Three ways to hold a design matrix, which all give the same products.

`Dense` is the plain one. `ByPerson` saves time when people have many rows, and `Streamed` saves
memory when the table is very long.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dtrsm

from causalsurv._typing import Array, Floats, Integers, Mask

_BLOCK_CELLS = 65_536  # half a megabyte, so that a block stays in the processor's cache
_FEWEST_ROWS = 1_024  # in a block
_PIECE, _VERY_FEW_COLUMNS, _FEW_COLUMNS = 256, 7, 48
_FEWEST_STREAMED = 50_000  # rows
SHORTEST_RECORDS = 16  # rows a person, on average, for `ByPerson` to pay


class Matrix(ABC):
    """A matrix X with a row for each observation. Products run over it block by block."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of columns and of rows, which is the shape of `values`."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The transpose of X, which must not be changed."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice, "Matrix"]]:
        """Yield runs of rows, and the matrix on them."""

    @abstractmethod
    def take(self, rows: Integers) -> "Matrix":
        """Return the matrix on some of the rows."""

    def predict(self, coefficients: Floats) -> Floats:
        """Return X b; for several b, one to a row, as many rows."""
        result = np.empty((*coefficients.shape[:-1], self.shape[1]))
        for rows, block in self.blocks():
            result[..., rows] = block.predict(coefficients)
        return result

    def total(self, weights: Floats) -> Floats:
        """Return X'w; for several w, one to a row, as many rows."""
        return np.sum([block.total(weights[..., rows]) for rows, block in self.blocks()], axis=0)

    def gram(self, weights: Floats | None = None) -> Floats:
        """Return X'WX, or X'X."""
        total = np.zeros((self.shape[0],) * 2)
        for rows, block in self.blocks():
            total += block._gram(None if weights is None else weights[rows])
        return total

    def totals_by(self, group: Integers, n_groups: int, weights: Floats) -> Floats:
        """Return X'w within groups, columns by groups."""
        totals = np.zeros((self.shape[0], n_groups))
        for rows, block in self.blocks():
            starts = run_starts(group[rows])
            sums = np.add.reduceat(block.values * weights[rows], starts, axis=1)
            for total, own in zip(totals, sums, strict=True):
                np.add.at(total, group[rows][starts], own)
        return totals

    def _gram(self, weights: Floats | None) -> Floats:
        values = self.values
        return _products(values if weights is None else values * weights, values)


def _products(left: Floats, right: Floats) -> Floats:
    """Return ``left @ right.T``. With few columns, BLAS is a third quicker on short pieces."""
    n_columns, n_rows = left.shape
    if not 0 < n_columns <= _FEW_COLUMNS or n_rows < 8 * _PIECE:
        return left @ right.T
    if n_columns <= _VERY_FEW_COLUMNS:  # and with these, twice as quick a column at a time
        return np.array([right @ column for column in left])
    left = left.copy() if left is right else left  # or BLAS takes its slower symmetric route
    end = n_rows - n_rows % _PIECE
    lefts, rights = (x[:, :end].reshape(n_columns, -1, _PIECE) for x in (left, right))
    pieces = lefts.transpose(1, 0, 2) @ rights.transpose(1, 2, 0)
    return pieces.sum(axis=0) + left[:, end:] @ right[:, end:].T


def gather(columns: Sequence[Array] | Array, rows: Integers) -> Floats:
    """Return some rows of columns, a column to a row. They may have any type, or be one number."""
    values = np.empty((len(columns), len(rows)))
    for own, column in zip(values, columns, strict=True):
        if column.size == 1:
            own[:] = column
        elif column.dtype == float:  # in the default mode, take would write to a buffer first
            column.take(rows, out=own, mode="wrap")
        else:
            own[:] = column.take(rows, mode="wrap")
    return values


def run_starts(labels: Array) -> Integers:
    """Return where each run of equal labels starts."""
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))


def _block_rows(n_columns: int) -> int:
    return max(_BLOCK_CELLS // max(n_columns, 1), _FEWEST_ROWS)


class Dense(Matrix):
    """Every cell is stored."""

    def __init__(self, values: Floats) -> None:
        self._values = values

    @property
    def shape(self) -> tuple[int, int]:
        return self._values.shape[0], self._values.shape[1]

    @property
    def values(self) -> Floats:
        return self._values

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        size = _block_rows(len(self._values))
        for start in range(0, self.shape[1], size):
            rows = slice(start, start + size)
            yield rows, Dense(self._values[:, rows])

    def take(self, rows: Integers) -> Matrix:
        return Dense(gather(self._values, rows))

    def predict(self, coefficients: Floats) -> Floats:
        return coefficients @ self._values

    def total(self, weights: Floats) -> Floats:
        return (self._values @ weights.T).T


@dataclass(frozen=True, eq=False)
class ByPerson(Matrix):
    """Columns that never change within a person are stored, and multiplied, once for each.

    `varying` and `fixed` hold a column to a row, and `places` says where in X the columns of each
    belong. Person k has `lengths[k]` rows, from `starts[k]` on.
    """

    varying: Floats
    fixed: Floats
    places: tuple[Integers, Integers]
    starts: Integers
    lengths: Integers

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.varying) + len(self.fixed), self.varying.shape[1]

    @cached_property
    def values(self) -> Floats:
        values = np.empty(self.shape)
        values[self.places[0]] = self.varying
        values[self.places[1]] = self.fixed.repeat(self.lengths, axis=1)
        values.flags.writeable = False
        return values

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        firsts = run_starts(self.starts // (2 * _block_rows(len(self.varying)))).tolist()
        for first, last in pairwise([*firsts, len(self.starts)]):
            starts, lengths = self.starts[first:last], self.lengths[first:last]
            rows = slice(int(starts[0]), int(starts[-1] + lengths[-1]))
            parts = self.varying[:, rows], self.fixed[:, first:last]
            yield rows, ByPerson(*parts, self.places, starts - rows.start, lengths)

    def take(self, rows: Integers) -> Matrix:
        person = np.arange(len(self.starts)).repeat(self.lengths)[rows]
        starts = run_starts(person)[: len(rows)]
        parts = gather(self.varying, rows), gather(self.fixed, person[starts])
        some = ByPerson(*parts, self.places, starts, np.diff(starts, append=len(rows)))
        return some if len(rows) > SHORTEST_RECORDS * len(starts) else Dense(some.values)

    def predict(self, coefficients: Floats) -> Floats:
        result = coefficients[..., self.places[0]] @ self.varying
        result += (coefficients[..., self.places[1]] @ self.fixed).repeat(self.lengths, axis=-1)
        return result

    def total(self, weights: Floats) -> Floats:
        total = np.empty((self.shape[0], *weights.shape[:-1]))
        total[self.places[0]] = self.varying @ weights.T
        total[self.places[1]] = self.fixed @ np.add.reduceat(weights.T, self.starts)
        return total.T

    def _gram(self, weights: Floats | None) -> Floats:
        varying, fixed = self.places
        weighted = self.varying if weights is None else self.varying * weights
        gram = np.empty((self.shape[0],) * 2)
        gram[varying[:, None], varying] = _products(weighted, self.varying)
        mixed = np.add.reduceat(weighted, self.starts, axis=1) @ self.fixed.T
        gram[varying[:, None], fixed], gram[fixed[:, None], varying] = mixed, mixed.T
        by_person = self.lengths if weights is None else np.add.reduceat(weights, self.starts)
        gram[fixed[:, None], fixed] = (self.fixed * by_person) @ self.fixed.T
        return gram


@dataclass(frozen=True, eq=False)
class Streamed(Matrix):
    """Nothing is stored: each block is read from a table's `columns`, on its chosen `rows`.

    The columns may have any numeric type, or be one number. Given the `triangle` R of their QR
    decomposition, the matrix is Q.
    """

    columns: tuple[Array, ...]
    rows: Mask
    triangle: Floats | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.columns), int(np.count_nonzero(self.rows))

    @property
    def values(self) -> Floats:
        values = np.empty(self.shape)
        for rows, block in self.blocks():
            values[:, rows] = block.values
        return values

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        size, done = 2 * max(_block_rows(len(self.columns)), 2 * _FEWEST_ROWS), 0
        for start in range(0, len(self.rows), size):
            stretch = slice(start, start + size)
            if len(chosen := np.flatnonzero(self.rows[stretch])):
                yield slice(done, done := done + len(chosen)), self._read(stretch, chosen)

    def take(self, rows: Integers) -> Matrix:
        is_few = len(rows) < max(_FEWEST_STREAMED, len(self.rows) // 50)
        if is_few and 2 * self.shape[1] > len(self.rows):  # then those left out are the short list
            skipped = np.flatnonzero(~self.rows)
            chosen = rows + np.searchsorted(skipped - np.arange(len(skipped)), rows, side="right")
        else:
            chosen = np.flatnonzero(self.rows)[rows]
        if is_few or (chosen[1:] <= chosen[:-1]).any():
            return self._read(slice(None), chosen)
        marked = np.zeros(len(self.rows), dtype=bool)
        marked[chosen] = True
        return replace(self, rows=marked)

    def _read(self, stretch: slice, chosen: Integers) -> Dense:
        columns = [column if column.size == 1 else column[stretch] for column in self.columns]
        if stretch.start is None or len(chosen) < len(self.rows[stretch]):
            values = gather(columns, chosen)
        else:
            values = np.array(np.broadcast_arrays(*columns, chosen)[:-1], dtype=float)
        if self.triangle is not None:  # multiplying by its inverse would lose digits
            values = dtrsm(1.0, self.triangle, values.T, side=1, overwrite_b=True).T
        return Dense(values)
