"""A file of rates, as a frame and the arguments that `RateTable` needs for it."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from causalsurv._checks import show, show_some, warn
from causalsurv.data._table import get_series
from causalsurv.exceptions import DataError, DataWarning, SpecificationError
from causalsurv.mortality import _publishers as publishers
from causalsurv.mortality._bands import parse_label
from causalsurv.mortality._labels import as_list, find_name, fold
from causalsurv.mortality._numerals import mark_of_counts, parse_number, read_numbers
from causalsurv.mortality._rate_rows import TOTALS, RateLayout
from causalsurv.mortality._sheets import NoHeaderError, Row, Sheet, read_sheet

_SAME_IN_ALL_CODE_PAGES = dict.fromkeys(map(ord, "\u00a0\u2013\u2014\u2018\u2019\u201c\u201d"))


def read_rate_file(
    path: str | os.PathLike[str],
    arguments: dict[str, Any],
    encoding: str | None,
    decimal: str | None,
    sheet_name: str | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table in a file, and `arguments` with those that its publisher's layout sets."""
    path, layout = Path(path).expanduser(), _layout(arguments)
    chosen = layout.rate_col if layout.deaths_col is None else layout.deaths_col
    needed = [*layout.key_cols, *as_list(layout.population_col)]
    if layout.across is None or not isinstance(chosen, str):
        needed += as_list(chosen)

    def is_header(row: Row) -> bool:
        keys = {fold(cell) for cell in row} - {""}
        has_columns = keys >= set(map(fold, needed)) and len(keys) > (layout.across is not None)
        return has_columns or publishers.is_hmd(row) or publishers.is_wonder(row)

    try:
        sheet = read_sheet(path, is_header, encoding, sheet_name)
    except NoHeaderError as error:
        raise SpecificationError(
            f"No row of {path.name} has the headings {show_some(needed)}; it starts with "
            f"{str(error) or 'nothing'}. Name its columns with age_col, period_col, rate_col and "
            "the like."
        ) from None
    if publishers.is_wonder(sheet.header):
        sheet, arguments = publishers.adapt_wonder(sheet, arguments)
    elif publishers.is_hmd(sheet.header):
        sheet, arguments = publishers.adapt_hmd(sheet, arguments)
    return _to_frame(sheet, _layout(arguments), decimal), arguments


def _layout(arguments: dict[str, Any]) -> RateLayout:
    names = [field.name for field in fields(RateLayout)]
    return RateLayout(**{name: arguments[name] for name in names if name in arguments})


def _to_frame(sheet: Sheet, layout: RateLayout, decimal: str | None) -> pd.DataFrame:
    width = len(sheet.header)
    heading = [fold(cell) for cell in sheet.header]
    rows = {
        line: row + [""] * (width - len(row))
        for line, row in sheet.rows.items()
        if fold(row[0]) != heading[0] or list(map(fold, row)) != heading  # again on each page
    }
    lines = pd.Index(list(rows), name="line")
    frame = pd.DataFrame([row[:width] for row in rows.values()], lines, sheet.header, dtype=object)
    frame = frame.loc[:, [key != "" for key in heading]]
    names = list(frame.columns)
    numeric = layout.value_cols(names) + [
        find_name(name, names) for name in as_list(layout.population_col)
    ]
    frame = _without_notes(frame, layout, numeric)
    last_named = max(at for at, key in enumerate(heading) if key)
    for line in frame.index:
        if any(cell != "" for cell in rows[line][last_named + 1 :]):
            raise DataError(
                f"Line {line} has more cells than the header: {show_some(rows[line])}. Give every "
                "column a heading, and put quotation marks around values with a comma in them."
            )
    if sheet.guessed_encoding:
        _warn_of_code_page(frame.drop(columns=numeric))
    if decimal is None and layout.deaths_col is not None:
        decimal = mark_of_counts(frame[numeric[:-1]], frame[numeric[-1]])
    frame[numeric] = read_numbers(frame[numeric], decimal, _usual_marks(sheet, layout))
    return frame


def _without_notes(frame: pd.DataFrame, layout: RateLayout, numeric: list[Any]) -> pd.DataFrame:
    """Drop a row of units, comments, and the total and notes below the table."""

    def columns(names: list[Any]) -> list[pd.Series]:
        return [get_series(frame, find_name(name, frame.columns)) for name in names]

    cause = find_name(layout.cause_col, frame.columns)
    labels = columns(layout.key_cols + [cause] * (cause in frame.columns))
    bands = columns([col for col in (layout.age_col, layout.period_col) if col in layout.key_cols])
    values = columns(numeric)

    def is_note(at: int) -> bool:
        words = {fold(column.iloc[at]) for column in labels}
        if "" in words and words & TOTALS:
            return True
        if all(parse_label(column.iloc[at]) for column in bands) and "" not in words:
            return False  # a cell without a rate, which must be refused
        return all(parse_number(v.iloc[at], mark) is None for v in values for mark in ".,")

    end = len(frame)
    while end and is_note(end - 1):
        end -= 1
    if end == 0:
        raise DataError("The file has a header but no rates below it.")
    comments = [at for at, cell in enumerate(frame.iloc[:end, 0]) if str(cell).startswith("#")]
    return frame.iloc[:end].drop(index=frame.index[list(filter(is_note, {0, *comments}))])


def _usual_marks(sheet: Sheet, layout: RateLayout) -> set[str]:
    """Return the marks whose English meaning the kind of file makes safe to assume."""
    counts = layout.deaths_col is not None
    if sheet.delimiter == ",":
        return {".", ","} if counts else {"."}
    return set() if counts or sheet.delimiter == ";" else {"."}


def _warn_of_code_page(labels: pd.DataFrame) -> None:
    for label in pd.unique(labels.to_numpy().ravel()):
        if not str(label).translate(_SAME_IN_ALL_CODE_PAGES).isascii():
            warn(
                f"The file is not UTF-8, and was read as Windows-1252. If {show(label)} is spelt "
                'rightly, pass encoding="cp1252"; if not, pass the encoding that it has.',
                DataWarning,
            )
            return
