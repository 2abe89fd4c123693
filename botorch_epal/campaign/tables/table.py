"""The one reader of users' tables. Each column is read by its type, or the cell is named."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column, bare_text
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.tables import files, numbers, workbooks
from botorch_epal.exceptions import InputError

# The header must be among so many of the first rows.
MAX_TITLES = 50
SHORT_LEVEL = 2
SYNONYMS = {"none": "", "wahr": "true", "falsch": "false", "vrai": "true", "faux": "false"}
TOTALS = ("total", "totals", "grand total")


@dataclass(frozen=True)
class Table:
    """The rows below the header that are not empty, by column."""

    path: Path
    columns: dict[Hashable, list[Any]]  # under the known name, where a header stands for one
    places: dict[Hashable, int]  # of each column in the file
    lines: list[int]  # each row's number in a spreadsheet
    header_line: int
    reading: files.Reading

    @staticmethod
    def read(
        path: str | os.PathLike[str],
        known: Sequence[Hashable] = (),
        required: Sequence[Hashable] = (),
        content: bytes | None = None,
        worksheet: str | None = None,
    ) -> Table:
        """The header is the row with most of the `known` names, whatever their case.

        A path such as "book.xlsx#March" names a worksheet, where `worksheet` only prefers one.
        """
        named = re.fullmatch(r"(.*\.xlsx)#(.+)", os.fspath(path), re.IGNORECASE)
        path, known = Path(named[1] if named else path), list(dict.fromkeys([*required, *known]))
        content = path.read_bytes() if content is None else content
        readings = (
            workbooks.read_worksheets(path, content)
            if workbooks.is_workbook(path)
            else [files.read_csv(path, content)]
        )
        titles = [reading.worksheet for reading in readings]
        if named and (worksheet := named[2]) not in titles:
            advice = frames.suggestion(worksheet, titles)
            raise InputError(f"{path} has no worksheet {worksheet!r}.{advice}")
        readings = [x for x in readings if x.worksheet == worksheet] or readings
        found = [(*_find_header(x.rows, known), x) for x in readings if any(map(_width, x.rows))]
        if not found:
            raise InputError(f"{path} is empty.")
        count, start, reading = max(found, key=lambda entry: entry[0])
        if len(rivals := [x.worksheet for own, _, x in found if 2 * own > count or not count]) > 1:
            raise InputError(
                f"{path} has like columns in the worksheets {rivals}. Name a campaign's own one "
                f"{worksheet or workbooks.TITLE!r}, and give any other as {path.name}#{rivals[0]}."
            )
        header = [_text(files.unescaped(cell)) for cell in reading.rows[start]]
        body = [
            (line, row)
            for line, row in enumerate(reading.rows[start + 1 :], start + 2)
            if _width(row) and row != reading.rows[start]
        ]
        places = _places(path, header, known, body, start + 1)
        frames.require(str(path), list(places), required)
        if reading.worksheet is None:
            body = [(line, list(map(files.unescaped, row))) for line, row in body]
        columns = {
            key: [row[i] if i < len(row) else None for _, row in body] for key, i in places.items()
        }
        return Table(path, columns, places, [line for line, _ in body], start + 1, reading)

    def error(self, key: Hashable, row: int, problem: str) -> InputError:
        cell = workbooks.cell_name(self.lines[row], self.places[key])
        stop = "" if problem.endswith((".", "?")) else "."
        return InputError(f"{self.path}: cell {cell}, in column {key!r}, {problem}{stop}")

    def cells(self, key: Hashable) -> list[Any]:
        """As they stand, with None for an empty one."""
        cells = self.columns.get(key, [None] * len(self.lines))
        for row, cell in enumerate(cells):
            if isinstance(cell, workbooks.Unsaved):
                raise self.error(key, row, "has a formula with no value. Save the file in Excel")
        return [None if isinstance(x, str) and not x.strip() else x for x in cells]

    def numbers(self, key: Hashable) -> list[float]:
        """With NaN for an empty cell."""
        return [self.number(key, row, cell) for row, cell in enumerate(self.cells(key))]

    def number(self, key: Hashable, row: int, cell: Any) -> float:
        try:
            return numbers.as_number(cell, self._marks[key])
        except ValueError as error:
            raise self.error(key, row, str(error)) from None

    def levels_like(self, column: Column, cell: Any) -> list[Any]:
        """The levels that a cell may stand for: the one that it spells, or else all that
        are alike."""
        for same in (str, frames.folded, self._meaning):
            if found := [x for x in column.known if same(shown(x)) == same(shown(cell))]:
                return found
        return []

    def could_be(self, level: Any, cell: Any) -> bool:
        """Whether a spreadsheet may have made this cell of the level, as it makes 1.1 of 1.10."""
        text = shown(cell)
        if shown(level) == text:
            return True
        is_tidy = not isinstance(cell, str) or re.fullmatch(r"-?(0|[1-9]\d*)([.,]\d*[1-9])?", text)
        return bool(
            is_tidy and self._meaning(shown(level)) == self._meaning(text)
        ) or frames.is_same_date(level, cell)

    def level(self, column: Column, row: int, cell: Any, may_be_new: bool = False) -> Any:
        if len(found := self.levels_like(column, cell)) > 1:
            raise self.error(column.name, row, f"has {cell!r}, which may be any of {found}")
        if not found:
            self._check_not_a_total(column.name, row)
        if found or may_be_new:
            return found[0] if found else cell
        advice = frames.suggestion(cell, column.levels or [])
        problem = "is empty" if cell is None else f"has the unknown level {cell!r}.{advice}"
        raise self.error(column.name, row, problem)

    def notes(self, key: Hashable) -> list[Any]:
        return list(map(self.note, self.cells(key)))

    def note(self, cell: Any) -> Any:
        """Text stays text, unless it is a number just as one would be written."""
        if isinstance(cell, str) and len(cell) < 25 and numbers.PLAIN.fullmatch(cell):
            value = int(cell) if cell.lstrip("+-").isdigit() else float(cell.replace(",", "."))
            return value if shown(value, self.has_decimal_commas) == cell else cell
        return as_note(cell)

    def inferred(self, key: Hashable, is_category: bool = False) -> pd.Series:
        """A column of inputs whose type is not stated: numbers if most cells are,
        else categories."""
        cells = self.cells(key)
        if None in cells:
            raise self.error(key, cells.index(None), "is empty")
        self._check_not_a_total(key, len(cells) - 1)
        texts = [unicodedata.normalize("NFC", _text(cell)) for cell in cells]
        is_code = all(map(str.isdigit, texts)) and any(x[0] == "0" and len(x) > 1 for x in texts)
        count = sum(bool(frames.NUMBER_AS_TEXT.fullmatch(text)) for text in texts)
        if not is_category and not is_code and 2 * count > len(cells):
            values = np.array(self.numbers(key))
            is_digits = all(map(str.isdigit, texts))
            for row, value in enumerate(values.tolist()):
                if math.isnan(value):
                    raise self.error(key, row, f"has {cells[row]!r}, not a number")
                if is_digits and value >= 2**53:
                    raise self.error(key, row, "has too many digits to be exact")
            is_whole = (values % 1 == 0).all() and np.abs(values).max(initial=0) < 2**53
            return pd.Series(values.astype(int) if is_whole else values, name=key)
        usual: dict[str, str] = {}
        for text, _ in Counter(texts).most_common() if not is_category else ():
            # Case tells Co from CO, but in a longer name it is likelier a slip.
            bare = bare_text(text)
            first = usual.setdefault(bare.casefold() if len(bare) > SHORT_LEVEL else bare, text)
            if first != text:
                raise self.error(
                    key, texts.index(text), f"has {text!r}, which looks like a slip for {first!r}"
                )
        return pd.Series(texts, name=key, dtype=object).astype("category")

    @cached_property
    def has_decimal_commas(self) -> bool:
        return self.reading.separator != "," and {","} in self._marks.values()

    @cached_property
    def _marks(self) -> dict[Hashable, set[str]]:
        """Each column's decimal marks. One that shows none goes by the others."""
        own = {key: numbers.decimal_marks(cells) for key, cells in self.columns.items()}
        marks = set[str]().union(*own.values())
        # Semicolons part the cells where commas are decimal marks.
        if self.reading.separator == ";" and ("," in marks or not (marks or self._has_points)):
            marks = {","}
        return defaultdict(set, {key: found or marks for key, found in own.items()})

    @property
    def _has_points(self) -> bool:
        cells = (x for own in self.columns.values() for x in own if isinstance(x, str))
        return any("." in x and numbers.EITHER.fullmatch(x.strip()) for x in cells)

    def _check_not_a_total(self, key: Hashable, row: int) -> None:
        cells = self.columns.get(key)
        if cells and frames.folded(shown(cells[row])) in TOTALS and cells.count(cells[row]) == 1:
            raise self.error(key, row, "looks like the label of a row of totals. Delete that row")

    def _meaning(self, text: str) -> Any:
        """What two spellings of one value share."""
        text = frames.folded(text).removesuffix(" 00:00:00")
        if numbers.PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        return SYNONYMS.get(text, text)


def shown(value: Any, with_comma: bool = False) -> str:
    """The text of a cell."""
    if type(value) is float:
        text = "" if math.isnan(value) else repr(value)
        return text.replace(".", ",") if with_comma else text
    return "" if value is None else str(value)


def _text(cell: Any) -> str:
    return frames.trimmed(shown(cell))


def _width(row: list[Any]) -> int:
    """How many cells are filled."""
    return sum(
        cell is not None and (not isinstance(cell, str) or bool(cell.strip())) for cell in row
    )


def _find_header(rows: files.Rows, known: Sequence[Hashable]) -> tuple[int, int]:
    """How many known names the header has, and its row. With none, it is the first wide row."""
    wanted = {frames.folded(str(key)) for key in known}
    first = [[] if row and str(row[0])[:4] == "sep=" else row for row in rows[:MAX_TITLES]]
    if any(counts := [len(wanted & {frames.folded(_text(x)) for x in row}) for row in first]):
        return max(counts), counts.index(max(counts))
    widths = sorted(filter(None, map(_width, rows[: 4 * MAX_TITLES]))) or [0]
    return 0, next(
        (i for i, row in enumerate(first) if 2 * _width(row) > widths[len(widths) // 2]), 0
    )


def _places(
    path: Path,
    header: list[str],
    known: Sequence[Hashable],
    body: list[tuple[int, list[Any]]],
    line: int,
) -> dict[Hashable, int]:
    exact, alike = {str(key): key for key in known}, dict[str, list[Hashable]]()
    for key in known:
        alike.setdefault(frames.folded(str(key)), []).append(key)
    places: dict[Hashable, int] = {}
    for i in range(max(len(row) for row in [header, *(row for _, row in body)])):
        text = header[i] if i < len(header) else ""
        if text and not frames.is_blank_header(text):
            others = alike.get(frames.folded(text), [])
            if (key := exact.get(text, others[0] if len(others) == 1 else text)) in places:
                cell = workbooks.cell_name(line, i)
                raise InputError(f"{path}: cell {cell} is a second header for {key!r}.")
            places[key] = i
            continue
        filled = [
            (number, row[i]) for number, row in body if i < len(row) and _width(row[i : i + 1])
        ]
        labels = [_text(x) for _, x in filled]
        # pandas and R put the rows' numbers first, under no header.
        is_index = i == 0 and all(map(str.isdigit, labels)) and len(set(labels)) == len(body)
        if filled and not is_index:
            raise InputError(
                f"{path}: cell {workbooks.cell_name(filled[0][0], i)} has {filled[0][1]!r}, but "
                f"its column has no header in {workbooks.cell_name(line, i)}. Name the column, or "
                "look in that row for a separator too many, such as a decimal comma."
            )
    return places


def input_frame(
    table: Table, skipped: Collection[Hashable] = (), categories: Collection[Hashable] = ()
) -> pd.DataFrame:
    """The other columns, as choices."""
    keys = [key for key in table.columns if key not in skipped]
    return pd.DataFrame({key: table.inferred(key, key in categories) for key in keys})
