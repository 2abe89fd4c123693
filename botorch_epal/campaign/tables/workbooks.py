"""Excel workbooks as rows of cells, with what their formulas and formats mean."""

from __future__ import annotations

import hashlib
import io
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from botorch_epal.campaign.tables.files import Place, Reading
from botorch_epal.exceptions import InputError

# A formula that reads a larger range is taken for a look-up.
MAX_PRECEDENTS = 1000
# Formulas that read formulas are followed so far, which also ends a circular reference.
MAX_DEPTH = 4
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
    values = _opened(path, content, data_only=True)
    texts = _opened(path, content) if _has_formulas(content) else values
    known: dict[tuple[Any, int], Formula] = {}
    found = []
    for sheet in values.worksheets:
        rows = [list(map(_shown, row)) for row in sheet.iter_rows(min_row=1, min_col=1)]
        formulas: dict[Place, Formula] = {}
        for cell in chain.from_iterable(texts[sheet.title].iter_rows()):
            if cell.data_type == "f":
                row, column = rows[cell.row - 1], cell.column - 1
                formulas[cell.row, column] = formula = _formula(cell, values, known)
                if formula.is_waiting:
                    row[column] = None
                elif _is_unsaved(sheet[cell.coordinate]):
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


def _has_formulas(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _shown(cell: Any) -> Any:
    # A sign in quotes or after a backslash is only a unit.
    if type(cell.value) in (int, float) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
        return Percent(cell.value)
    return cell.value


def _is_unsaved(result: Any) -> bool:
    return result.value is None and result.data_type == "n"


def _formula(cell: Any, values: Any, known: dict[Any, Formula], depth: int = 0) -> Formula:
    """A spreadsheet counts an empty cell as 0, so a formula over empty cells shows no result."""
    if (cell, depth) in known:
        return known[cell, depth]
    text = str(getattr(cell.value, "text", cell.value))
    read = [_cells_at(cell.parent, name) for name in _references(text)]
    sources, has_gap = [text], False
    for cells in filter(None, read):
        is_empty = True
        for other in cells:
            if other.data_type == "f" and depth < MAX_DEPTH:
                inner = _formula(other, values, known, depth + 1)
                sources.append(inner.source)
                is_empty &= inner.is_waiting
            else:
                sources.append(str(getattr(other.value, "text", other.value)))
                is_empty &= other.value in (None, "")
        has_gap |= is_empty
    result = values[cell.parent.title][cell.coordinate]
    is_void = not _is_unsaved(result) and (result.value in (None, 0) or result.data_type == "e")
    is_looked_up = None in read or bool(re.search(r"LOOKUP\(|INDEX\(|SUMIF", text.upper()))
    known[cell, depth] = Formula(
        source=hashlib.sha256(repr(sources).encode()).hexdigest()[:12],
        is_waiting=(has_gap and "IF(" not in text.upper())
        or (is_void and (has_gap or is_looked_up)),
        is_of_its_row="This Row" in text or any(x and x[0].row == cell.row for x in read),
    )
    return known[cell, depth]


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
