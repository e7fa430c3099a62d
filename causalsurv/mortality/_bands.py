"""Labels of age and period bands, such as "15-19" and "85+", as numbers."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from causalsurv._checks import show, warn
from causalsurv._typing import Floats
from causalsurv.exceptions import DataError, DataWarning
from causalsurv.mortality._labels import fold

OLDEST_AGE = 150

_NUMBER = r"(\d+(?:\.\d+)?)"
_WORDS = re.compile(r"(?<![a-z])(?:years?(?: old| of age)?|yrs?|y|age[sd]?)(?![a-z])|^'")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_OPEN = r"(?:\+|plus|-|(?:and|or|&) ?(?:over|older|above|more|up|later))"
_FORMS = {
    "start": r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)",
    "range": rf"{_NUMBER} ?(?:-|to|_) ?{_NUMBER}",
    "interval": rf"[\[(] ?(-?[\d.]+|-inf) ?[,;] ?(-?[\d.]+|inf) ?[\])]|{_NUMBER} ?- ?< ?{_NUMBER}",
    "below": rf"(?:<|under|less than|before) ?{_NUMBER}",
    "above": rf"{_NUMBER} ?{_OPEN}|(?:>=|\u2265) ?{_NUMBER}",
}


class Label(NamedTuple):
    """What a label says on its own; the ends of a "start" and a "range" depend on the others."""

    form: str
    lower: float
    upper: float


@dataclass(frozen=True)
class Bands:
    """Each label's band, closed on the left and open on the right."""

    lower: Floats
    upper: Floats
    likely_end: float = np.inf  # where a last band that is only taken to be open might end


def parse_label(label: Any) -> Label | None:
    """Read one label; return None if it names no band."""
    text = _DASHES.sub("-", _WORDS.sub("", fold(label))).strip()
    if isinstance(label, str) and re.fullmatch(r"[12][.,' ]\d{3}", text):
        text = text[0] + text[2:]  # a year that a spreadsheet gave a thousands separator
    elif re.fullmatch(r"\d+,\d\d?", text):
        text = text.replace(",", ".")
    for form, pattern in _FORMS.items():
        if match := re.fullmatch(pattern, text):
            try:
                return _make_label(form, *(float(part) for part in match.groups() if part))
            except ValueError:
                return None
    return None


def _make_label(form: str, first: float, second: float = np.inf) -> Label | None:
    if form == "below":
        return Label(form, -np.inf, first)
    if form == "range" and first > 1000 and second < 100:  # 1960-64
        second = first + (second - first) % 100
    return Label(form, first, second) if first < second + (form == "range") else None


def read_bands(labels: list[Any], axis: str) -> Bands:
    """Turn the distinct labels of the "age" or the "period" axis into bands."""
    parsed = [_parse_or_refuse(label, axis) for label in labels]
    forms = np.array([label.form for label in parsed])
    lower, upper = np.array([label[1:] for label in parsed]).T
    ranges, starts = forms == "range", forms == "start"
    if ranges.any():
        upper[ranges] += _ends_are_included(lower, upper, ranges)
        upper[starts] = lower[starts] + 1  # the "0" before "1-4"
        return Bands(lower, upper)
    bounds = np.unique(lower)
    widths = np.diff(bounds[np.isfinite(bounds)])
    upper[starts] = np.append(bounds, np.inf)[np.searchsorted(bounds, lower[starts], "right")]
    if starts.sum() > 3:
        _warn_of_skipped_band(np.unique(lower[starts]), axis)
    last = starts & (lower == bounds[-1])
    if not last.any() or len(widths) == 0:
        return Bands(lower, upper)
    if axis == "age":
        return Bands(lower, upper, bounds[-1] + widths[-1])
    upper[last] = bounds[-1] + widths[-1]
    return Bands(lower, upper)


def write_band(lower: float, upper: float) -> str:
    """Return a label that `read_bands` reads back as this band."""
    if np.isinf(lower):
        return "[-inf, inf)" if np.isinf(upper) else f"<{upper:.10g}"
    return f"{lower:.10g}+" if np.isinf(upper) and lower >= 0 else f"[{lower:.10g}, {upper:.10g})"


def _parse_or_refuse(label: Any, axis: str) -> Label:
    parsed = parse_label(label)
    if parsed is None or (
        axis == "age" and (parsed.lower > OLDEST_AGE or -np.inf < parsed.lower < 0)
    ):
        examples = '15, "15-19", "<1" or "85+"' if axis == "age" else '1960 or "1960-1964"'
        raise DataError(
            f"The rates have the {axis} {show(label)}, which names no band. Write it in years, as "
            f"{examples}, or remove its rows. If a spreadsheet turned a label such as 5-9 into a "
            "date, format the column as text and type the label again."
        )
    return parsed


def _ends_are_included(lower: Floats, upper: Floats, ranges: Any) -> bool:
    """Tell 15-19, 20-24, in completed years, from 15-20, 20-25, in exact ones."""
    ends, widths = upper[ranges], (upper - lower)[ranges]
    if (ends % 1 != 0).any():
        return False
    inner = lower[ranges] < lower.max()
    touching = inner.any() and np.isin(ends[inner], lower).all() and (widths > 0).all()
    # One shared end alone may be a slip, as in 15-19, 19+, unless it is a round number.
    regular = inner.sum() > 1 or (ends[inner] % 5 == 0).all()
    return not (touching and regular and np.isin(widths[~inner], widths[inner]).all())


def _warn_of_skipped_band(starts: Floats, axis: str) -> None:
    """Lower bounds alone cannot show a gap, except as one wide band among equal ones."""
    widths = np.diff(starts)
    before, middle, after = widths[:-2], widths[1:-1], widths[2:]
    skipped = (before == after) & (middle > before) & (middle % before == 0)
    if skipped.any():
        at = int(skipped.argmax()) + 1
        warn(
            f"The rates seem to skip the {axis} {starts[at] + before[at - 1]:g}, so the band from "
            f"{starts[at]:g} runs to {starts[at + 1]:g}. Add the missing rows or, if that is "
            'meant, label the bands with both ends, as in "20-29".',
            DataWarning,
        )
