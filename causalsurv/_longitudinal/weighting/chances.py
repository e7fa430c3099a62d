"""One model's part in the weights: the chance that it gives to what happened on each row."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from causalsurv._solvers.matrices import Dense, Streamed, gather
from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.data._packing import Packed, is_long
from causalsurv.formula._design import StoredDesign
from causalsurv.formula._evaluator import Evaluator
from causalsurv.models import Binary, Component
from causalsurv.models._family import has_scores
from causalsurv.models._fitting import ModelFrame

_BLOCK = 4096  # rows
_SMALLEST = 1e-100  # a chance of 0 would turn the weights of those who deviate into 0 * infinity


@dataclass(frozen=True, eq=False)
class Chances:
    """A model of a treatment or of an event that censors, on the `rows` where it applies.

    `y` has the treatment received there, perhaps in a narrow type, or 0 for staying. `outside` is
    the chance of staying where otherwise= gives it. After cross-fitting, `fits` holds a model for
    each `fold` of the rows.
    """

    name: str
    model: Component
    rows: Mask
    design: StoredDesign
    y: Array
    outside: tuple[Integers, Floats] | None = None
    frame: ModelFrame | None = None
    fits: list[Component] = field(default_factory=list)
    fold: Integers | None = None

    @classmethod
    def on(
        cls,
        model: Component,
        evaluator: Evaluator,
        eligible: Mask,
        is_event: bool,
        frame: ModelFrame | None = None,
    ) -> "Chances":
        """Prepare some rows, sharing the design of the model's `frame` if it has the same ones."""
        compiled = model.compiled
        rows, outside = compiled.applies(evaluator, eligible), None
        if frame is not None and np.array_equal(rows, frame.rows):
            rows, design, y = frame.rows, frame.X, frame.y
        else:
            design = compiled.design(evaluator, rows)
            y = np.empty(0) if is_event else evaluator.column(compiled.target)[rows]
        y = np.broadcast_to(0.0, len(design)) if is_event else Packed.of(y).values
        if is_event and compiled.otherwise is not None:
            hazard = evaluator.column(compiled.otherwise)
            places = np.flatnonzero(eligible & ~rows & (hazard > 0))
            outside = places, np.maximum(1 - hazard[places], _SMALLEST)
        return cls(str(model.variable), model, rows, design, y, outside, frame)

    def refit(self, counts: Array) -> "Chances":
        """Refit, counting each person so often."""
        assert self.frame is not None
        return replace(self, model=self.frame.refit(counts), fits=[], fold=None)

    def cross_fit(self, folds: Integers, counts: Array) -> "Chances":
        """Refit once without each fold of people."""
        assert self.frame is not None
        fits = [self.frame.refit(counts * (folds != k)) for k in range(folds.max() + 1)]
        return replace(self, fits=fits, fold=folds[self.design.person])

    @property
    def observed(self) -> Floats:
        """The chance, or density, of what happened on each of its rows."""
        return np.maximum(self.of(self.y), _SMALLEST) if self._kept is None else self._kept

    @cached_property
    def _kept(self) -> Floats | None:
        """The observed chances, unless memory is scarcer than the time to compute them again."""
        if is_long(len(self.rows)) and self.fold is None and has_scores(self.model):
            return None
        return np.maximum(self.of(self.y), _SMALLEST)

    def of(self, values: Array | float) -> Floats:
        """Return the chance, or density, of other values on its rows."""
        if self.fold is None:
            return chance_of(self.model, self.design, values)
        found, rows = np.empty(len(self.y)), np.flatnonzero(self.rows)
        for k, model in enumerate(self.fits):
            if len(places := np.flatnonzero(self.fold == k)):
                design = _part(self.design, places, rows[places])
                found[places] = chance_of(model, design, _floats(values, len(rows))[places])
        return found

    def on_every_row(self) -> Floats:
        """Return the chance of what happened on each row of the table; 1 where it was certain."""
        found = np.ones(len(self.rows))
        found[self.rows] = self.observed
        if self.outside is not None:
            found[self.outside[0]] = self.outside[1]
        return found

    def places(self, rows: Integers, among: Mask | None = None) -> tuple[Mask, Integers]:
        """Return which of some rows of the table are its own, and where in its design those are.

        `among` marks the only ones of its own that are wanted.
        """
        inside = (self.rows if among is None else among)[rows]
        if not len(own := rows[inside]) or len(self.y) == len(self.rows):
            return inside, own
        block = own.min() // _BLOCK
        so_far = np.cumsum(self.rows[block * _BLOCK : own.max() + 1], dtype=np.int32)
        return inside, so_far[own - block * _BLOCK] + (self._before_block[block] - 1)

    def part(self, rows: Integers, among: Mask | None = None) -> "Part":
        """Return its design on those of some rows of the table that are its own."""
        inside, places = self.places(rows, among)
        return Part(self, inside, places, _part(self.design, places, rows[inside]))

    def scores(self, design: StoredDesign, values: Array | float) -> Floats:
        """Return the gradient of the log chance of some values: parameters by rows."""
        assert has_scores(self.model)
        return self.model.scores(design, _floats(values, len(design)))[self.estimated]

    @cached_property
    def influence(self) -> Floats:
        """Each person's share of the error in the estimated parameters: parameters by people."""
        assert self.frame is not None
        return self.frame.influence()[self.estimated]

    @cached_property
    def estimated(self) -> Mask:
        """Which entries of the model's `parameter_vector` were estimated."""
        assert has_scores(self.model)
        first = self.part(np.array([self.rows.argmax()]))
        return self.model.compact_scores(first.design, _floats(self.y[:1], 1)).estimated

    @cached_property
    def _before_block(self) -> Integers:
        counts = [
            np.count_nonzero(self.rows[at : at + _BLOCK]) for at in range(0, len(self.rows), _BLOCK)
        ]
        return np.cumsum([0, *counts])

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True)
class Part:
    """Which of some rows are a model's own, their `places` among its rows, and its design there."""

    chances: Chances
    inside: Mask
    places: Integers
    design: StoredDesign

    @cached_property
    def observed(self) -> Floats:
        """The chance, or density, of what happened on each."""
        if (kept := self.chances._kept) is not None:
            return kept[self.places]
        return np.maximum(chance_of(self.chances.model, self.design, self._y), _SMALLEST)

    def scores(self, scale: Floats | float = 1.0) -> Floats:
        """Return the scores of what happened, times a scale: parameters by rows."""
        if not isinstance(self.chances.model, Binary):
            return self.chances.scores(self.design, self._y) * scale
        # A logistic model's residuals follow from its chances, which saves most of the work.
        columns, kept = self.design.values, self.chances.estimated[-len(self.design.columns) :]
        residuals = (2 * self._y - 1) * (1 - self.observed) * scale
        return (columns if kept.all() else columns[kept]) * residuals

    @property
    def _y(self) -> Array:
        return self.chances.y[self.places]

    def spread(self, values: Floats) -> Floats:
        """Lay out rows of values on all the rows asked for, with 0 outside the model."""
        if self.inside.all():
            return values
        found, places = np.zeros((len(values), len(self.inside))), np.flatnonzero(self.inside)
        for whole, own in zip(found, values, strict=True):
            whole[places] = own
        return found


def chance_of(model: Component, design: StoredDesign, values: Array | float) -> Floats:
    """Return the chance, or density, of some values on a design's rows."""
    return np.exp(model.log_density(design, _floats(values, len(design))))


def _floats(values: Array | float, n: int) -> Floats:
    return np.broadcast_to(np.asarray(values, dtype=float), n)


def _part(design: StoredDesign, places: Integers, rows: Integers) -> StoredDesign:
    matrix = design.matrix
    if isinstance(matrix, Streamed):  # its own `take` would pass over the whole table
        matrix = Dense(gather(matrix.columns, rows))
    else:
        matrix = matrix.take(places)
    part = StoredDesign(design.terms, design.label, matrix)
    if isinstance(design.second, StoredDesign):
        part.second = _part(design.second, places, rows)
    return part
