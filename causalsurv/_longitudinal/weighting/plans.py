"""How likely a strategy is to assign the treatment that each row shows.

A row's factor is the chance of its treatment under the strategy, over its chance under the model.
If the strategy reads the natural value, the former adds up over the natural values that lead to it.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from causalsurv._checks import show
from causalsurv._longitudinal.weighting.chances import Chances, Part, chance_of
from causalsurv._longitudinal.weighting.rows import Rows
from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.exceptions import SpecificationError
from causalsurv.formula._evaluator import Evaluator
from causalsurv.interventions._scenario import Scenario
from causalsurv.models import Binary, Categorical, Normal

_OTHER_ROUTES = "IteratedGFormula or ParametricGFormula"


@dataclass(frozen=True, eq=False)
class Adherence:
    """The chance that a strategy assigns the observed treatment, on the rows of its model.

    `same` is that chance if the natural value is the observed one, and `other` if it is any other.
    Where it matters which other, `naturals` pairs each natural value with its chance instead.
    `assigned` is the level that the strategy gives, if it gives just one of more than two. If only
    some rows' factors divide by the model's chance, `divided` marks them among the table's.
    """

    same: Array | float = 1.0
    other: Array | float = 1.0
    naturals: list[tuple[Floats | float, Array]] = field(default_factory=list)
    assigned: Array | None = None
    divided: Mask | None = None

    def factors(self, chances: Chances) -> Floats:
        """Return the factor on each of the model's rows."""
        observed = chances.observed
        if self.naturals:
            return sum(p * chances.of(value) for value, p in self.naturals) / observed
        return (
            self.same / observed
            if self.same is self.other
            else self.same + self.other * (1 / observed - 1)
        )

    def factors_if_followed(self, chances: Chances, places: Integers) -> Floats:
        """Return the factor that some of those rows would have had by following the strategy."""
        if self.assigned is not None:
            return 1 / np.maximum(chances.of(self.assigned)[places], 1e-12)
        found = 1 / np.maximum(1 - chances.observed[places], 1e-12)
        if (agreed := self.is_possible(places)).any():
            found[agreed] = self.factors(chances)[places[agreed]]
        return found

    def is_possible(self, places: Integers | slice = slice(None)) -> Mask:
        """Return whether the strategy could have given some of those rows their treatment."""
        each: list[Array | float] = [p for _, p in self.naturals] or [self.same, self.other]
        return np.any([_at(p, places) for p in each], axis=0)

    def slopes(self, part: Part, sign: float = 1.0) -> Floats:
        """Return the gradient of the log factor on some of those rows: parameters by rows."""
        chances, places, design = part.chances, part.places, part.design
        if not self.naturals:
            share: Floats | float = 1.0
            if self.same is not self.other:  # of the factor, that which divides by the chance
                same, other, seen = _at(self.same, places), _at(self.other, places), part.observed
                share = other / np.maximum(same * seen + other * (1 - seen), 1e-300)
            return part.scores(-sign * share)
        values = [_at(value, places) for value, _ in self.naturals]
        shares = [
            p[places] * chance_of(chances.model, design, value)
            for value, (_, p) in zip(values, self.naturals, strict=True)
        ]
        total, slopes = np.maximum(sum(shares), 1e-300), part.scores(-sign)
        for value, share in zip(values, shares, strict=True):
            slopes += chances.scores(design, value) * (sign * share / total)
        return slopes


def _at(values: Array | float, places: Integers | slice) -> Any:
    return values if isinstance(values, float) else values[places]


@dataclass(frozen=True)
class Plan:
    """What a scenario's weights are made of, whatever the models' parameters are.

    It names the treatments that are set, the `events` that are prevented, and those of either whose
    `numerators` stabilise the weights. With `follows` False, every treatment history is weighted.
    """

    name: str
    treatments: dict[str, Adherence]
    events: tuple[str, ...]
    numerators: frozenset[str] = frozenset()
    follows: bool = True


def adherence_to(
    scenario: Scenario, treatments: dict[str, Chances], evaluator: Evaluator, rows: Rows
) -> dict[str, Adherence]:
    """Compare a strategy with the rows, refusing one that nobody could have followed."""
    found, possible = {}, np.ones(len(rows.person), dtype=bool)
    impossible: list[tuple[Mask, str]] = []
    for name in scenario.actions:
        if name not in treatments:
            _refuse(
                scenario,
                f'{name!r} has no model. Add one to treatments, as in models.Binary("{name} ~ L"), '
                'with where="t == 0" if it is decided once',
            )
        chances = treatments[name]
        is_discrete = isinstance(chances.model, Binary | Categorical)
        found[name], unseen, changed = (_discrete if is_discrete else _shifted)(
            scenario, chances, evaluator
        )
        possible[chances.rows] &= found[name].is_possible()
        fixed = (
            f"another value of {name!r} than its model allows, since where= or Absorbing says that "
            "it cannot change there. Give the intervention the same condition as when=, or times=; "
            f"or use {_OTHER_ROUTES}"
        )
        impossible.append(
            (unseen & chances.rows, f"a value of {name!r} that nobody has. Use {_OTHER_ROUTES}")
        )
        impossible.append((changed & ~chances.rows, fixed))
    # Only those who have followed the strategy so far matter.
    deviations, last_followed = np.flatnonzero(~possible), rows.last_row.copy()
    np.minimum.at(last_followed, rows.person[deviations], deviations)
    for marked, problem in impossible:
        places = np.flatnonzero(marked & rows.counted)
        if len(places := places[places <= last_followed[rows.person[places]]]):
            _refuse(scenario, f"it gives {evaluator.table.who(int(places[0]))} {problem}")
    return found


def _discrete(
    scenario: Scenario, chances: Chances, evaluator: Evaluator
) -> tuple[Adherence, Mask, Mask]:
    """Try each natural value in turn.

    Also mark the rows that could get a value outside the model, and those whose own is changed.
    """
    target, own = chances.model.compiled.target, chances.rows
    observed, is_binary = evaluator.column(target), isinstance(chances.model, Binary)
    levels = [0.0, 1.0] if is_binary or target.levels is None else target.levels.codes.tolist()
    modelled = levels if is_binary else np.unique(chances.y).tolist()
    unseen, changed = np.zeros((2, len(own)), dtype=bool)
    naturals: list[tuple[Floats | float, Array]] = []
    for level in levels:
        branches = scenario.assignments(chances.name, evaluator, np.broadcast_to(level, len(own)))
        has_level, assigns = observed == level, []
        for p, values in branches:
            unseen |= reduce(np.logical_and, (values != known for known in modelled), p > 0)
            changed |= (p > 0) & has_level & (values != level)
            assigns.append(values == observed if len(branches) == 1 else p * (values == observed))
        naturals.append((level, reduce(np.add, assigns)[own]))
    first, last = naturals[0][1], naturals[-1][1]
    if all(np.array_equal(p, first) for _, p in naturals[1:]):
        assigned = None
        if not is_binary and len(branches) == 1:
            assigned = np.where(unseen[own], chances.y, branches[0][1][own])
        return Adherence(first, first, assigned=assigned), unseen, changed
    if is_binary:
        treated, divided = chances.y == 1, np.zeros(len(own), dtype=bool)
        same, other = np.where(treated, last, first), np.where(treated, first, last)
        divided[own] = other > 0
        return Adherence(same, other, divided=divided), unseen, changed
    return Adherence(naturals=naturals), unseen, changed


def _shifted(
    scenario: Scenario, chances: Chances, evaluator: Evaluator
) -> tuple[Adherence, Mask, Mask]:
    """Find the natural dose that a shift would have turned into the observed one."""
    name, own = chances.name, chances.rows
    if isinstance(chances.model, Normal) and all(x.is_shift for x in scenario.actions[name]):
        dose = evaluator.column(chances.model.compiled.target)
        branches, step = scenario.assignments(name, evaluator), np.pi * np.ptp(dose[own])
        moved = scenario.assignments(name, evaluator, dose + step)
        if all(
            np.array_equal(p[own], q[own])
            and np.allclose((new - old)[own], step, rtol=1e-9, atol=0)
            for (p, old), (q, new) in zip(branches, moved, strict=True)
        ):
            naturals = [((2 * dose - values)[own], p[own]) for p, values in branches]
            changed = np.any([(p > 0) & (values != dose) for p, values in branches], axis=0)
            return Adherence(naturals=list(naturals)), np.zeros(len(own), dtype=bool), changed
    _refuse(
        scenario,
        f"{name!r} has a {type(chances.model).__name__} model, and nobody follows a strategy for a "
        "continuous dose exactly. Weights exist only for a Shift of a Normal one, by an amount "
        f"that does not read the dose. Use {_OTHER_ROUTES}; for fixed doses, IPWEstimator with a "
        "structural model as its outcome; for a few distinct doses, models.Categorical",
    )


def _refuse(scenario: Scenario, reason: str) -> NoReturn:
    raise SpecificationError(f"Weights cannot estimate scenario {show(scenario.name)}: {reason}.")
