"""Sorting a cohort's codes, and a rate table's causes, into the causes that are reported."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from causalsurv._checks import show, show_some, suggest, warn
from causalsurv._typing import Integers
from causalsurv.data._columns import factorize, plain_label
from causalsurv.data._table import Table
from causalsurv.exceptions import DataWarning, SpecificationError
from causalsurv.mortality._labels import as_list, fold
from causalsurv.mortality._rate_grid import RateGrid

ALIVE = -1
_UNMATCHED = -2
_EVERYTHING_ELSE = "*"
_NOT_A_DEATH = {"0", "-", ".", "alive", "living", "censored", "lost", "none", "na", "n/a", "nan"}
_CODE = re.compile(r"(?:([a-z]\d{2,4})|(\d{1,5}))(?:\.(\d{0,2}))?", re.ASCII)
_NEARLY_A_CODE = re.compile(r"[a-z]?\d[\d.]*( ?(-|to|:) ?[a-z]?[\d.]*|\.?[x*])")
_CODE_WIDTH = 7


@dataclass
class Cause:
    """A reported cause: the labels that it takes, and its ranges of ICD codes."""

    name: Any
    labels: set[str] = field(default_factory=set)
    spans: list[tuple[str, str]] = field(default_factory=list)

    def add(self, label: Any) -> None:
        """Take a label and, if it is a code or a range of codes, all that lies within it."""
        self.labels.add(fold(label))
        if span := code_span(label):
            self.spans.append(span)

    def covers(self, label: Any) -> bool:
        """Whether a code lies within this cause; one that lies partly within it is refused."""
        span = code_span(label)
        if span is None:
            return False
        met = [(low, high) for low, high in self.spans if low <= span[1] and span[0] <= high]
        if any(low <= span[0] and span[1] <= high for low, high in met):
            return True
        if met:
            raise SpecificationError(
                f"The code {show(label)} lies only partly within the cause {show(self.name)}. "
                "List that code itself under one cause of cause_map."
            )
        return False


def code_span(label: Any) -> tuple[str, str] | None:
    """Return the first and last full code under an ICD code or range, in a form that sorts."""
    text = str(plain_label(label)).strip().lower()
    matches = [_CODE.fullmatch(end.strip()) for end in re.split("[-\u2013]", text)]
    codes = [(m[1] or m[2].zfill(3)) + (m[3] or "") for m in matches if m]
    if len(codes) != len(matches) or len(codes) > 2:
        return None
    return codes[0].ljust(_CODE_WIDTH, "0"), codes[-1].ljust(_CODE_WIDTH, "9")


def is_icd(label: Any) -> bool:
    """Whether a label is surely an ICD code or range; a whole number may be a serial number."""
    return not fold(label).isdigit() and code_span(label) is not None


class CauseGroups:
    """The reported causes, with `grid` summed to them."""

    def __init__(self, grid: RateGrid, cause_map: Any) -> None:
        self.causes = _read_map(cause_map, grid.causes)
        self.rest = next(
            (at for at, c in enumerate(self.causes) if _EVERYTHING_ELSE in c.labels), None
        )
        mapped = len(self.causes)
        owners = [self._find(label, self.causes[:mapped]) for label in grid.causes]
        for at, label in enumerate(grid.causes):
            if owners[at] == _UNMATCHED and self.rest is not None:
                owners[at] = self.rest
            elif owners[at] == _UNMATCHED:
                owners[at] = len(self.causes)
                self.causes.append(Cause(label))
            self.causes[owners[at]].add(label)
        self._refuse_causes_without_rates(owners, grid)
        self._members = [
            [label for label, owner in zip(grid.causes, owners, strict=True) if owner == at]
            for at in range(mapped)
        ]
        if grid.causes == ["all"]:
            self.rest = 0
        elif self.rest is None and mapped and grid.remainder is not None:
            self.rest = owners[-1] if owners[-1] >= mapped else None
        rates = grid.rates @ np.eye(len(self.causes))[owners] if mapped else grid.rates
        self.grid = replace(grid, rates=rates, causes=[cause.name for cause in self.causes])

    def classify(self, table: Table, name: Any) -> Integers:
        """Return the position of each person's cause of death, or `ALIVE`."""
        positions, codes = factorize(table.series(name))
        found = np.array([*(self._find(code, self.causes) for code in codes), ALIVE])
        unmatched = found == _UNMATCHED
        table.refuse(
            (unmatched & [*(fold(code) in _NOT_A_DEATH for code in codes), False])[positions],
            name,
            "is {value}, which would count as a death,",
            "Leave the cause missing for the living, or use event_col for a 0/1 column.",
        )
        if self.rest is not None:
            self._warn_of_other_revision([codes[at] for at in np.flatnonzero(unmatched)])
            found[unmatched] = self.rest
        elif unmatched.any():
            first = codes[positions[unmatched[positions].argmax()]]
            table.refuse(
                unmatched[positions],
                name,
                "has the cause {value}, which the rates lack,",
                f"{suggest(first, self.grid.causes)} Correct it, or group the codes, as in "
                'cause_map={"lung": "C33-C34", "other": "*"}.',
            )
        unrated = [self._lacks_rate(code, at) for code, at in zip(codes, found, strict=False)]
        table.refuse(
            np.array([*unrated, False])[positions],
            name,
            "has the code {value}, which is in none of the rates that cause_map joins to it,",
            "Narrow that cause's codes to those of its rates, or add the missing rates.",
        )
        return found[positions]

    def _lacks_rate(self, code: Any, at: int) -> bool:
        """Whether a mapped cause's rates go by ICD codes, and none of them includes this one."""
        members = self._members[at] if at < len(self._members) else []
        if not (members and is_icd(code) and all(map(is_icd, members))):
            return False
        rated = Cause(self.causes[at].name)
        for member in members:
            rated.add(member)
        return not rated.covers(code)

    @staticmethod
    def _find(label: Any, causes: list[Cause]) -> int:
        key = fold(label)
        found = [at for at, cause in enumerate(causes) if key in cause.labels]
        found = found or [at for at, cause in enumerate(causes) if cause.covers(label)]
        if len(found) > 1:
            raise SpecificationError(
                f"The code {show(label)} falls under the causes "
                f"{show_some(causes[at].name for at in found)}. Causes must not overlap."
            )
        return found[0] if found else _UNMATCHED

    def _refuse_causes_without_rates(self, owners: list[int], grid: RateGrid) -> None:
        for at, cause in enumerate(self.causes):
            if at not in owners or (grid.causes == ["all"] and cause.name != "all"):
                raise SpecificationError(
                    f"cause_map has the cause {show(cause.name)}, for which there are no rates. "
                    + suggest(cause.name, grid.causes)
                )

    def _warn_of_other_revision(self, codes: list[Any]) -> None:
        """ICD-10 codes start with a letter and earlier ones do not, so a map may miss one kind."""
        mapped = {low[0].isdigit() for cause in self.causes for low, _ in cause.spans}
        strangers = [c for c in codes if (s := code_span(c)) and s[0][0].isdigit() not in mapped]
        if mapped and strangers:
            warn(
                f"The codes {show_some(strangers, 5)} seem to be from another ICD revision than "
                "any in cause_map, and all count as "
                f"{show(self.causes[self.rest or 0].name)}. Add that revision's codes to the map.",
                DataWarning,
            )


def _read_map(cause_map: Any, rate_causes: list[Any]) -> list[Cause]:
    if cause_map is None:
        return []
    if not isinstance(cause_map, Mapping):
        raise SpecificationError('cause_map must be a dict, such as {"lung": "C33-C34"}.')
    pairs = [(name, code) for name, codes in cause_map.items() for code in as_list(codes)]
    known = {fold(cause) for cause in rate_causes}
    if all(
        fold(value) in known and not code_span(value) and fold(key) not in known
        for key, value in pairs
    ) and all(isinstance(value, str) for value in cause_map.values()):
        pairs = [(name, code) for code, name in pairs]  # written from code to cause
    causes: dict[str, Cause] = {}
    for name, entry in pairs:
        cause = causes.setdefault(fold(name), Cause(name, {fold(name)}))
        listed = re.split("[,;]", entry) if isinstance(entry, str) else [entry]
        for code in listed if all(map(code_span, listed)) else [entry]:
            _check_code(code, name)
            cause.add(code)
    if "all" in causes or sum(_EVERYTHING_ELSE in c.labels for c in causes.values()) > 1:
        raise SpecificationError('cause_map may use "*" only once, and no cause may be "all".')
    return list(causes.values())


def _check_code(code: Any, name: Any) -> None:
    """Refuse a mistyped range, which would match nothing and leave its deaths to the rest."""
    span = code_span(code)
    if span is None:
        mistyped = _NEARLY_A_CODE.fullmatch(fold(code)) is not None
    else:
        mistyped = span[0] > span[1] or span[0][0].isdigit() != span[1][0].isdigit()
    if mistyped:
        raise SpecificationError(
            f"cause_map has {show(code)} under {show(name)}. Write a range from its first code to "
            'its last, as in "C33-C34"; a code such as "C34" includes its subdivisions.'
        )
