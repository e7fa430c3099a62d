"""Text files and workbooks, as rows of cells under a header."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from causalsurv._checks import show, show_some, suggest
from causalsurv.exceptions import DataError, SpecificationError

MOST_BYTES = 100_000_000
FALLBACK_ENCODING = "cp1252"
_MOST_TITLE_LINES = 200
_MOST_WORKBOOK_CELLS = 20_000_000
_SPACES = " "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

Row: TypeAlias = list[Any]
IsHeader: TypeAlias = Callable[[Row], bool]


@dataclass(frozen=True)
class Sheet:
    """A header, the text above it, and the rows below it that are not blank, by line number."""

    title: str
    header: Row
    rows: dict[int, Row]
    delimiter: str | None = None
    guessed_encoding: bool = False


class NoHeaderError(DataError):
    """No row of the file has the columns; the message shows how the file starts."""


def read_sheet(path: Path, is_header: IsHeader, encoding: str | None, name: str | None) -> Sheet:
    """Read the table that starts at the first row for which `is_header` holds."""
    _check_bytes(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(path, content, is_header, name)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(
            f"{path.name} is compressed, protected or in Excel's old format. Save it as plain "
            ".xlsx or CSV."
        )
    text, guessed = _decode(path, content, encoding)
    lines = io.StringIO(text.replace("\ufeff", "").rstrip("\x1a"), newline=None).readlines()
    for at, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in (",", "\t", ";", "|", _SPACES):
            # A quoted heading may run over several lines.
            first = lines[at : at + 5] if '"' in line else [line]
            if is_header(next(_split(path, first, delimiter, at))[1]):
                (_, header), *rows = _split(path, lines[at:], delimiter, at)
                return Sheet("".join(lines[:at]), header, _not_blank(rows), delimiter, guessed)
    raise NoHeaderError(show_some([line.strip()[:80] for line in lines[:20] if line.strip()][:3]))


def _check_bytes(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path.name} holds {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:,.0f} MB. "
            "Keep only the strata and years that the cohort needs."
        )


def _decode(path: Path, content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page had to be guessed."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:1000]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    known = encoding or marked
    for attempt in [known] if known else ["utf-8", FALLBACK_ENCODING]:
        try:
            return content.decode(attempt), not known and attempt == FALLBACK_ENCODING
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise SpecificationError(f"encoding={show(encoding)} is unknown.") from None
    raise DataError(
        f"{path.name} is not text in {known or 'UTF-8 or Windows-1252'}. Pass its encoding, as in "
        'encoding="cp1250", or save it as UTF-8.'
    )


def _split(path: Path, lines: list[str], delimiter: str, above: int) -> Iterator[tuple[int, Row]]:
    if delimiter == _SPACES:
        lines = [re.sub(r"\s+", " ", line).strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield above + reader.line_num, [_clean(cell) for cell in row]
    except csv.Error as error:
        raise DataError(
            f"Line {above + reader.line_num} of {path.name} cannot be read ({error}). Look for a "
            "quotation mark that is not closed."
        ) from None


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    cell = cell.replace("\u200b", "").replace("\0", "").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell  # Excel's ="5-9"


def _not_blank(rows: Iterable[tuple[int, Row]]) -> dict[int, Row]:
    return {line: row for line, row in rows if any(cell != "" for cell in row)}


def _read_workbook(path: Path, content: bytes, is_header: IsHeader, name: str | None) -> Sheet:
    book = _open_workbook(path, content)
    if name is not None and name not in book.sheetnames:
        raise SpecificationError(f"sheet={show(name)} is unknown. {suggest(name, book.sheetnames)}")
    tables = {}
    for page in book.worksheets if name is None else [book[name]]:
        rows = _cells(path, page)
        title = ""
        for _, row in islice(rows, _MOST_TITLE_LINES):
            if is_header(row):
                tables[page.title] = title, row, rows
                break
            title += " ".join(map(str, row))
    if not tables:
        raise NoHeaderError(f"the sheets {show_some(book.sheetnames)}")
    if len(tables) > 1:
        raise DataError(
            f"Several sheets of {path.name} hold rates: {show_some(tables)}. Pick one with sheet=."
        )
    ((title, header, rows),) = tables.values()
    return Sheet(title, header, _not_blank(rows))


def _open_workbook(path: Path, content: bytes) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError('Reading Excel files needs: pip install "causalsurv[excel]"') from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_bytes(path, sum(member.file_size for member in archive.infolist()))
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise DataError(
            f"{path.name} is not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV."
        ) from None


def _cells(path: Path, page: Any) -> Iterator[tuple[int, Row]]:
    page.reset_dimensions()  # some programs record too small a size, which would cut the table
    n_cells = 0
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        n_cells += len(row) + 1
        if n_cells > _MOST_WORKBOOK_CELLS:
            raise DataError(
                f"{path.name} has more than {_MOST_WORKBOOK_CELLS:,} cells, which is the limit. "
                "Copy the table to a new workbook, or save it as CSV."
            )
        yield line, [_clean(cell) for cell in row]
