"""Excel workbooks as rows of cells, with what their formulas and formats mean."""

from __future__ import annotations

import hashlib
import io
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from botorch_epal.campaign.tables.files import Place, Reading
from botorch_epal.exceptions import InputError

# A formula that reads a larger range is taken for a look-up.
MAX_PRECEDENTS = 1000
TITLE = "trials"


class Percent(float):
    """A number that is shown as a hundred times itself."""

    def __str__(self) -> str:
        return f"{100 * self:.15g}%"


class Unsaved(str):
    """A formula whose value the workbook does not hold."""


@dataclass(frozen=True)
class Formula:
    source: str  # a digest of its text and of the cells that it reads
    is_waiting: bool  # whether it reads empty cells, so that it has no result yet
    is_of_its_row: bool  # as one that was filled down is, and a total is not


def is_workbook(path: Path) -> bool:
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{path} is in a format that can't be used. Save it as .xlsx or .csv.")
    return path.suffix.lower() == ".xlsx"


def read_worksheets(path: Path, content: bytes) -> list[Reading]:
    values, found = _opened(path, content, data_only=True), []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    texts = (
        _opened(path, content) if any(re.search(rb"<(\w+:)?f[ >]", x) for x in parts) else values
    )
    for sheet in values.worksheets:
        rows = [list(map(_shown, row)) for row in sheet.iter_rows(min_row=1, min_col=1)]
        formulas: dict[Place, Formula] = {}
        for cell in [
            x for row in texts[sheet.title].iter_rows() for x in row if x.data_type == "f"
        ]:
            row, column = rows[cell.row - 1], cell.column - 1
            formulas[cell.row, column] = formula = _formula(cell, values)
            if formula.is_waiting:
                row[column] = None
            elif row[column] is None and sheet[cell.coordinate].data_type == "n":
                row[column] = Unsaved(cell.value)
        found.append(Reading(rows, worksheet=sheet.title, formulas=formulas))
    return found


def edited(path: Path, old: bytes, worksheet: str | None, edits: Mapping[Place, Any]) -> bytes:
    """The `old` workbook with these cells in that worksheet, or else a new one."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = _opened(path, old, rich_text=True) if old else openpyxl.Workbook()
    sheet = book[worksheet] if worksheet else book.active
    for merged in list(sheet.merged_cells.ranges):
        if any((line, column - 1) in edits for line, column in merged.cells):
            sheet.unmerge_cells(str(merged))
    for (line, column), value in edits.items():
        cell = sheet.cell(line, column + 1)
        cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value) if isinstance(value, str) else value
        cell.data_type = "s" if isinstance(value, str) else cell.data_type  # and never a formula
    if not old:
        sheet.title, sheet.freeze_panes = TITLE, "B2"
        for cell in sheet[1]:
            sheet.column_dimensions[cell.column_letter].width = max(len(cell.value) + 3, 12)
    book.save(content := io.BytesIO())
    return content.getvalue()


def has_drawings(content: bytes) -> bool:
    """Such as charts and text boxes, which may not survive being saved again."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(
            re.search(r"drawings/drawing|media/|pivot|threaded", x) for x in archive.namelist()
        )


def cell_name(line: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{line}"


def _opened(path: Path, content: bytes, **options: bool) -> Any:
    import openpyxl

    try:
        return openpyxl.load_workbook(io.BytesIO(content), **options)
    except Exception as error:  # it raises whatever its parsers do
        raise InputError(f"{path} can't be read as an Excel workbook: {error}") from None


def _shown(cell: Any) -> Any:
    # A sign in quotes or after a backslash is only a unit.
    is_percent = type(cell.value) in (int, float) and "%" in re.sub(
        r'".*?"|\\.', "", cell.number_format
    )
    return Percent(cell.value) if is_percent else cell.value


def _formula(cell: Any, values: Any, depth: int = 0) -> Formula:
    """A spreadsheet counts an empty cell as 0, so a formula over empty cells shows no result."""
    text = str(getattr(cell.value, "text", cell.value))
    read = [_cells_at(cell.parent, name) for name in _references(text)]
    sources, has_gap = [text], False
    for cells in filter(None, read):
        inner = [x.data_type == "f" and depth < 4 and _formula(x, values, depth + 1) for x in cells]
        pairs = list(zip(cells, inner, strict=True))
        sources += [own.source if own else str(x.value) for x, own in pairs]
        has_gap |= all(own.is_waiting if own else x.value in (None, "") for x, own in pairs)
    value = values[cell.parent.title][cell.coordinate].value
    is_void = value in (None, 0) or str(value).startswith("#")
    is_looked_up = None in read or bool(re.search(r"LOOKUP\(|INDEX\(|SUMIF", text.upper()))
    is_waiting = (has_gap and (is_void or "IF(" not in text.upper())) or (is_looked_up and is_void)
    is_of_its_row = "This Row" in text or any(x and x[0].row == cell.row for x in read)
    return Formula(
        hashlib.sha256(repr(sources).encode()).hexdigest()[:12], is_waiting, is_of_its_row
    )


def _references(text: str) -> list[str]:
    from openpyxl.formula.tokenizer import Tokenizer, TokenizerError

    with suppress(IndexError, TokenizerError):
        return [token.value for token in Tokenizer(text).items if token.subtype == "RANGE"]
    return [text]


def _cells_at(sheet: Any, reference: str) -> list[Any] | None:
    """None for a name, another file or a large range. No cell is made by looking."""
    from openpyxl.cell.cell import Cell
    from openpyxl.worksheet.cell_range import CellRange

    with suppress(KeyError, TypeError, ValueError):
        area = CellRange(reference)
        own = sheet.parent[area.title] if area.title else sheet
        if area.size["rows"] * area.size["columns"] <= MAX_PRECEDENTS:
            return [own._cells.get(place) or Cell(own, *place) for place in area.cells]
    return None
