"""The layouts of the Human Mortality Database and of CDC WONDER."""

import re
from dataclasses import replace
from typing import Any

from causalsurv._checks import show, warn
from causalsurv.exceptions import DataError, DataWarning
from causalsurv.mortality._bands import parse_label
from causalsurv.mortality._labels import fold
from causalsurv.mortality._sheets import Row, Sheet

_HMD_HEADER = ["year", "age", "female", "male", "total"]
_HMD_SPARSE_FROM = 90
_WONDER_AGES = re.compile(r"(five-year |ten-year )?age groups?|single-year ages")
_WONDER_CAUSES = re.compile(r"cause|icd|injury (intent|mechanism)")
_WONDER_NESTED = re.compile(r"cause list|leading causes|^mcd|multiple cause")
_WONDER_FILTER = re.compile(
    r"(?:[um]cd - )?(?:icd-\d+ [^:]*|injury (?:intent|mechanism)[^:]*|drug/alcohol[^:]*"
    r"|15 leading[^:]*|cause of death):\s*(?!all\b)(\S.*)",
    re.IGNORECASE,
)


def is_hmd(header: Row) -> bool:
    """Whether these are the headings of a Human Mortality Database file."""
    return [fold(cell) for cell in header if cell != ""] == _HMD_HEADER


def is_wonder(header: Row) -> bool:
    """Whether these are the headings of a CDC WONDER export."""
    keys = [fold(cell) for cell in header]
    return {"notes", "deaths"} <= set(keys) and any(f"{key} code" in keys for key in keys)


def adapt_hmd(sheet: Sheet, arguments: dict[str, Any]) -> tuple[Sheet, dict[str, Any]]:
    """Read the columns Female, Male and Total as the stratum "sex"."""
    # Deaths, exposures and rates by year of birth come under the very same headings.
    kind = re.search(r"\(cohort|deaths \(|exposure to risk|population size", fold(sheet.title))
    if kind:
        raise DataError(
            f"The file's title, {show(sheet.title.strip()[:80])}, is not that of period death "
            "rates. Download an Mx file, such as Mx_1x1.txt; cMx files go by year of birth."
        )
    known: dict[str, Any] = {"period_col": "Year"}
    if "rate_col" not in arguments:
        known |= {"rate_col": ["Female", "Male", "Total"], "across": "sex"}
    age_at = [fold(cell) for cell in sheet.header].index("age")
    undefined = [parse_label(row[age_at]) for row in sheet.rows.values() if "." in row[age_at:]]
    end = min((label.lower for label in undefined if label), default=0)
    if end >= _HMD_SPARSE_FROM and not arguments.keys() & {"ages", "periods"}:
        warn(
            f"The file lacks some rates from age {end:g} on, where nobody was alive, so the table "
            f"ends at that age. Pass ages=(0, {end:g}) to say so yourself.",
            DataWarning,
        )
        known["ages"] = (0, end)
    return _close_years(sheet, "year"), known | arguments


def adapt_wonder(sheet: Sheet, arguments: dict[str, Any]) -> tuple[Sheet, dict[str, Any]]:
    """Take the rates from deaths and population, since crude rates are rounded or withheld."""
    keys = [fold(cell) for cell in sheet.header]
    if "population" not in keys:
        raise DataError("The CDC WONDER export has no Population column. Export it with one.")
    grouped = [key for key in keys if f"{key} code" in keys]
    # The code of "< 1 year" is 1, so ages go by their labels; years may say "(provisional)".
    age = next(filter(_WONDER_AGES.fullmatch, grouped), None)
    if age is None:
        raise DataError("The CDC WONDER export is not grouped by age. Group it by age and year.")
    cause = next(filter(_WONDER_CAUSES.search, grouped), None)
    strata = [key for key in grouped if key not in (age, cause, "year")]
    known = {
        "age_col": age,
        "period_col": "year code" if "year" in grouped else None,
        "cause_col": cause,
        "strata_cols": {key: "sex" if key == "gender" else key for key in strata},
        "deaths_col": "deaths",
        "population_col": "population",
    }
    rows, footer = _wonder_rows(sheet, keys.index("notes"), keys.index(age))
    sheet = replace(sheet, rows=rows)
    selection = next((match[1] for match in map(_WONDER_FILTER.match, footer) if match), None)
    if selection and cause is None:
        known["cause_col"] = "cause"
        rows = {line: [selection, *row] for line, row in rows.items()}
        sheet = replace(sheet, header=["cause", *sheet.header], rows=rows)
    if selection or _WONDER_NESTED.search(cause or ""):
        warn(
            f"The export's causes, {show(selection or cause)}, may not cover every death exactly "
            "once. Before computing a CMR, keep causes that do not overlap and add all-cause "
            "rates: join the to_frame() of each export in one RateTable.",
            DataWarning,
        )
    return _close_years(sheet, "year code") if "year" in grouped else sheet, known | arguments


def _close_years(sheet: Sheet, column: str) -> Sheet:
    """Write 2020 as 2020-2020: these are single years, not the starts of longer periods."""
    at = [fold(cell) for cell in sheet.header].index(column)
    rows = {}
    for line, row in sheet.rows.items():
        year = fold(row[at]) if len(row) > at else ""
        rows[line] = [*row[:at], f"{year}-{year}", *row[at + 1 :]] if year.isdigit() else row
    return replace(sheet, rows=rows)


def _wonder_rows(sheet: Sheet, notes_at: int, age_at: int) -> tuple[dict[int, Row], list[str]]:
    """Separate the cells from the footer, leaving out totals and deaths at an unknown age."""
    rows, footer = {}, []
    for line, row in sheet.rows.items():
        filled = [cell for cell in row if cell != ""]
        cells = dict(enumerate(row))
        if len(filled) == 1:
            footer.append(str(filled[0]))
        elif fold(cells.get(notes_at)) != "total" and fold(cells.get(age_at)) != "not stated":
            rows[line] = row
    return rows, footer
