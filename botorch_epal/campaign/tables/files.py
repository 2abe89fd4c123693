"""CSV and Excel files as rows of cells, whichever program saved them."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from botorch_epal.exceptions import InputError

# A cell is text, or in a workbook also a number, a flag, a time or None.
Rows: TypeAlias = list[list[Any]]

SEPARATORS = ",;\t|"
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# The separator is judged from so many characters.
SAMPLE = 20_000
# A spreadsheet runs text that starts like this as a formula, so an apostrophe goes before it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True)
class Reading:
    """The cells of a CSV file, or of one worksheet."""

    rows: Rows
    separator: str = ","
    worksheet: str | None = None


class Formula(str):
    """One whose value the workbook does not hold."""


def is_workbook(path: Path) -> bool:
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{path} is in a format that can't be used. Save it as .xlsx or .csv.")
    return path.suffix.lower() == ".xlsx"


def readings(path: Path, content: bytes) -> list[Reading]:
    if is_workbook(path):
        return _worksheets(path, content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. Save it as a CSV file, or as .xlsx by that name.")
    from clevercsv import Detector  # a run that reads no file has no need of it, nor of the others

    text = decoded(path, content)
    dialect = Detector().detect(text[:SAMPLE], delimiters=list(SEPARATORS))
    separator = (dialect and dialect.delimiter) or ","
    try:
        return [Reading(_split(text, separator), separator)]
    except csv.Error as error:
        raise InputError(f"{path} can't be read as a CSV file: {error}") from None


def decoded(path: Path, content: bytes) -> str:
    import chardet

    found = chardet.detect(content, include_encodings=ENCODINGS, max_bytes=len(content) + 1)
    try:
        return content.decode(found["encoding"] or "utf-8").strip("\ufeff\x1a\0")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.") from None


def _split(text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            rows.append([x[1:] if x[:1] == "'" and FORMULA.match(x) else x for x in row])
    except csv.Error as error:
        raise csv.Error(f"line {reader.line_num}: {error}.") from None
    # A quote that is never closed swallows the rest of the file.
    if (
        rows
        and rows[-1]
        and text.count('"') % 2
        and separator in rows[-1][-1]
        and "\n" in rows[-1][-1]
    ):
        raise csv.Error(f"a quote in row {len(rows)} is never closed.")
    # Excel's "sep=;" is no title, and is not written back.
    return [[], *rows[1:]] if text.startswith(("sep=", '"sep=')) else rows


def _worksheets(path: Path, content: bytes) -> list[Reading]:
    values, found = _workbook(path, content, data_only=True), []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name]
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in parts)
    formulas = _workbook(path, content) if has_formulas else None
    for sheet in values.worksheets:
        rows = [list(row) for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True)]
        for line in formulas[sheet.title].iter_rows() if formulas else ():
            for cell in line:
                if cell.data_type == "f" and sheet.cell(cell.row, cell.column).data_type == "n":
                    own = rows[cell.row - 1]
                    if own[cell.column - 1] is None:
                        own[cell.column - 1] = Formula(cell.value)
        found.append(Reading(rows, worksheet=sheet.title))
    return found


def _workbook(path: Path, content: bytes, data_only: bool = False) -> Any:
    import openpyxl

    try:
        return openpyxl.load_workbook(io.BytesIO(content), data_only=data_only)
    except Exception as error:  # it raises whatever its parsers do
        raise InputError(f"{path} can't be read as an Excel workbook: {error}") from None


def as_csv(rows: Rows, separator: str, show: Callable[[Any], str]) -> bytes:
    """With a byte-order mark, without which Excel takes UTF-8 for something else."""
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=separator).writerows(
        ["'" + x if isinstance(x, str) and FORMULA.match(x) else show(x) for x in row]
        for row in rows
    )
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def as_workbook(
    path: Path, rows: Rows, num_titles: int, old: bytes, worksheet: str | None
) -> bytes:
    """The `old` workbook with these rows in that worksheet, or else a new one."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = _workbook(path, old) if old else openpyxl.Workbook()
    sheet = book[worksheet] if worksheet else book.active
    if not old:
        sheet.title, sheet.freeze_panes = "trials", "B2"
        for i, name in enumerate(rows[0], 1):
            sheet.column_dimensions[sheet.cell(1, i).column_letter].width = max(len(name) + 3, 12)
    for merged in [x for x in sheet.merged_cells.ranges if x.max_row > num_titles]:
        sheet.unmerge_cells(str(merged))
    for line in sheet.iter_rows(min_row=num_titles + 1):
        for cell in line:
            cell.value = None
    for number, row in enumerate(rows[num_titles:], num_titles + 1):
        for i, value in enumerate(row, 1):
            if isinstance(value, str):
                sheet.cell(number, i, ILLEGAL_CHARACTERS_RE.sub(" ", value)).data_type = "s"
            elif value is not None:
                sheet.cell(number, i, value)
    book.save(content := io.BytesIO())
    return content.getvalue()


def has_more_than_cells(content: bytes) -> bool:
    """Whether a workbook has parts, such as charts, that are lost when it is saved again."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(re.search("drawings/|media/|pivot", name) for name in archive.namelist())


def lock_files(path: Path) -> Sequence[Path]:
    """What Excel and LibreOffice put beside a file that they have open."""
    names = (f"~${path.name}", f"~${path.name[1:]}", f"~${path.name[2:]}", f".~lock.{path.name}#")
    return [path.with_name(name) for name in names if path.with_name(name).exists()]


def cell_name(column: int, line: int) -> str:
    """As a spreadsheet has it, such as "C7". Columns count from 0."""
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{line}"
