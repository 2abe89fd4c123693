"""CSV files as rows of cells, whichever program saved them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from botorch_epal.exceptions import InputError

# A cell is text, or in a workbook also a number, a flag, a time or None.
Rows: TypeAlias = list[list[Any]]
# A cell's line, from 1 as in a spreadsheet, and its column, from 0.
Place: TypeAlias = tuple[int, int]

SEPARATORS = [",", ";", "\t", "|"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# The separator is judged from so many characters.
SAMPLE = 20_000
# A spreadsheet runs text that starts like this as a formula, so an apostrophe goes before it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True)
class Reading:
    """The cells of a CSV file, or of one worksheet."""

    rows: Rows
    separator: str = ","
    encoding: str = "utf-8"
    worksheet: str | None = None
    formulas: Mapping[Place, Any] = field(default_factory=dict)


def read_csv(path: Path, content: bytes) -> Reading:
    from clevercsv import Detector  # a run that reads no file needs none of these libraries

    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. Save it as a CSV file, or as .xlsx by that name.")
    text, encoding = decoded(path, content)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path} has a NUL character in line {line}, so it is not plain text.")
    dialect = Detector().detect(text[:SAMPLE], delimiters=SEPARATORS)
    separator = (dialect and dialect.delimiter) or ","
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"{path} can't be read, in line {reader.line_num}: {error}.") from None
    # A quote that is never closed swallows the rest of the file.
    last = "".join(rows[-1][-1:]) if rows else ""
    if text.count('"') % 2 and separator in last and "\n" in last:
        raise InputError(f"{path} can't be read: a quote in row {len(rows)} is never closed.")
    return Reading(rows, separator, encoding)


def decoded(path: Path, content: bytes) -> tuple[str, str]:
    """The text and its encoding."""
    import chardet

    found = chardet.detect(content, include_encodings=ENCODINGS, max_bytes=len(content) + 1)
    encoding = (found["encoding"] or "utf-8").lower()
    try:
        return content.decode(encoding).strip("\ufeff\x1a\0"), encoding
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.") from None


def unescaped(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and FORMULA.match(cell) else cell


def escaped(text: str) -> str:
    return f"'{text}" if FORMULA.match(text) else text


def edited_csv(path: Path, reading: Reading, edits: Mapping[Place, str]) -> bytes:
    """Every other cell stays as it was typed, and in the file's own encoding."""
    rows = [list(row) for row in reading.rows]
    for (line, column), text in edits.items():
        rows += [[] for _ in range(line - len(rows))]
        rows[line - 1] += [""] * (column + 1 - len(rows[line - 1]))
        rows[line - 1][column] = text
    csv.writer(file := io.StringIO(newline=""), delimiter=reading.separator).writerows(rows)
    # Without a byte-order mark, Excel takes UTF-8 for something else.
    encoding = "utf-8-sig" if reading.encoding in ("ascii", "utf-8") else reading.encoding
    errors = "backslashreplace" if "utf" in encoding else "strict"
    try:
        return file.getvalue().encode(encoding, errors)
    except UnicodeEncodeError as error:
        letter = error.object[error.start]
        raise InputError(
            f"{path} is in {encoding}, which lacks {letter!r}. Save it as UTF-8."
        ) from None


def lock_files(path: Path) -> Sequence[Path]:
    """What Excel and LibreOffice put beside a file that they have open."""
    names = (f"~${path.name}", f"~${path.name[1:]}", f"~${path.name[2:]}", f".~lock.{path.name}#")
    return [path.with_name(name) for name in names if path.with_name(name).exists()]
