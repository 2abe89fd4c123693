"""Read users' tables by column name, or say which column and row is wrong."""

from __future__ import annotations

import contextlib
import datetime as dt
import difflib
import functools
import math
import numbers
import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.exceptions import InputError

# What spreadsheets make of a number: "1,5", "1 200", "5 %", "$3", "(4)".
NUMBER_AS_TEXT = re.compile(
    r"[\s'$€£]*[-+−(]?[$€£]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)]?\s*[%$€£]?\s*"
)
DATE = re.compile(
    r"\d{1,4}[-./ ]\s?(\d{1,2}|[^\W\d]{3,9})[-./ ]\s?\d{2,4}|[^\W\d]{3,9}\.? \d{1,2},? \d{4}"
)
SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}


def is_table(value: Any) -> bool:
    is_records = isinstance(value, list | tuple) and value and isinstance(value[0], Mapping)
    return isinstance(value, pd.DataFrame | pd.Series | Mapping) or bool(is_records)


def read(
    name: str, value: Any, required: Sequence[Hashable], optional: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """A frame, one row, a dict of columns or a list of rows as a frame, other columns included."""
    known = list(dict.fromkeys([*required, *optional]))
    if isinstance(value, pd.Series):
        is_column = value.name in known and not any(key in value.index for key in known)
        value = value.to_frame() if is_column else value.astype(object).to_frame().T
    if isinstance(value, Mapping):
        value = _of_dict(
            name, dict(zip(_headers(value, known), value.values(), strict=True)), known
        )
    elif not isinstance(value, pd.DataFrame):
        for row, record in enumerate(value):
            keys = _headers(record, known) if isinstance(record, Mapping) else []
            require(f"Row {row} of {name}", keys, required)
        keys = list(dict.fromkeys(key for record in value for key in record))
        value = _of_cells({key: [plain(record.get(key)) for record in value] for key in keys})
    present = _headers(value.columns, known)
    require(name, present, [key for key in known if key in required or key in present])
    return value.set_axis(pd.Index(present, tupleize_cols=False), axis=1)


def column(frame: pd.DataFrame, key: Hashable) -> pd.Series:
    """That column, or an empty one if the frame has none."""
    if key in (labels := list(frame.columns)):
        return frame.iloc[:, labels.index(key)]
    return pd.Series([None] * len(frame), frame.index, object, name=key)


def of_columns(columns: Mapping[Hashable, list[Any]]) -> pd.DataFrame:
    """A frame that keeps each value's type: pandas would make 1.0 of the 1 in [1, 2.5]."""

    def series(cells: list[Any]) -> pd.Series:
        return pd.Series(cells, dtype=object if len({*map(type, cells)}) > 1 else None)

    return pd.DataFrame({name: series(cells) for name, cells in columns.items()})


def index_of(labels: list[Any], names: list[Any]) -> pd.Index:
    if len(names) > 1:
        parts = [x if isinstance(x, tuple) else (x,) * len(names) for x in labels]
        return pd.MultiIndex.from_tuples(parts, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _of_dict(name: str, value: dict[Hashable, Any], known: list[Hashable]) -> pd.DataFrame:
    """The known columns say how many rows there are. Any other list may be one row's note."""
    columns = {key: plain(cells) for key, cells in value.items()}
    lengths = {key: len(columns[key]) for key in known if isinstance(columns.get(key), list)}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{name} has columns of different lengths: {lengths}.")
    n = max(lengths.values(), default=1)
    for key, cells in columns.items():
        if not (lengths and isinstance(cells, list) and len(cells) == n):
            columns[key] = [cells] * n
    indices = [value[key].index for key in lengths if isinstance(value[key], pd.Series)]
    if any(not index.equals(indices[0]) for index in indices):
        raise InputError(f"{name} has columns whose indices differ. Join them in a DataFrame.")
    return _of_cells(columns).set_axis(indices[0]) if indices else _of_cells(columns)


def _of_cells(columns: dict[Hashable, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame({key: pd.Series(cells, dtype=object) for key, cells in columns.items()})


def _headers(present: Iterable[Hashable], known: list[Hashable]) -> list[Hashable]:
    """The headers, with a known name for one that differs from it only in the spaces around it."""
    present = list(present)
    by_text = {trimmed(str(key)): key for key in known if key not in present}
    return [key if key in known else by_text.get(trimmed(str(key)), key) for key in present]


def trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").strip()


def folded(text: str) -> str:
    """Without what tells only two spellings apart: case, spaces and odd forms of letters."""
    return " ".join(unicodedata.normalize("NFKC", trimmed(text)).casefold().split())


def respelt(before: Sequence[Any], after: Sequence[Any]) -> dict[Any, Any]:
    """For each text that has gone, the one new text that is only spelt differently."""
    gone, new = (
        [x for x in a if type(x) is str and x not in b]
        for a, b in ((before, {*after}), (after, {*before}))
    )
    alike = {old: [x for x in new if folded(x) == folded(old)] for old in gone}
    return {old: found[0] for old, found in alike.items() if len(found) == 1}


def is_blank_header(label: Any) -> bool:
    """Whether pandas has made it up, for a column of a file that had none."""
    return bool(re.fullmatch(r"Unnamed: \d+", str(label)))


def require(name: str, present: list[Hashable], wanted: Iterable[Hashable]) -> None:
    wanted = list(wanted)
    for key in wanted:
        if key not in present:
            others = [other for other in present if other not in wanted]
            raise InputError(
                f"{name} has no column {key!r}.{nearest(key, others)} Its columns are {present}."
                + separator_hint(present)
            )
        # pandas reads a second "yield" as "yield.1".
        if present.count(key) > 1 or (f"{key}.1" in present and f"{key}.1" not in wanted):
            raise InputError(f"{name} has the column {key!r} more than once.")


def separator_hint(headers: list[Hashable]) -> str:
    """A sentence, if the headers look like those of a file that was split at the wrong mark."""
    text = str(headers[0]) if headers else ""
    if text.startswith("sep="):
        return f" The file begins with {text!r}: read it with that separator and skiprows=1."
    for mark, word in SEPARATORS.items():
        if mark in text and len(headers) <= text.count(mark):
            return f" The file seems to be separated by {word}: read it with sep={mark!r}."
    return ""


def suggestion(given: Any, options: Sequence[Any]) -> str:
    return nearest(given, options) or f" There are {list(options)!r:.200}."


def nearest(given: Any, options: Sequence[Any]) -> str:
    if options and all(isinstance(x, numbers.Real) for x in (given, *options)):
        return f" The nearest is {min(options, key=lambda option: abs(option - given))!r}."
    by_text = {str(option).strip().lower(): option for option in options}
    near = difflib.get_close_matches(str(given).strip().lower(), by_text, 1)
    return f" The nearest is {by_text[near[0]]!r}." if near else ""


def is_like(a: Any, b: Any) -> bool:
    """Whether two names may be one: "yield" is like "Yield (%)" and "yeild", but x1 not like x2."""
    ours, theirs = (re.findall(r"\d[\d.,]*\d|\d|[^\W\d_]+", str(x).casefold()) for x in (a, b))
    if not ours or not theirs or str not in (type(a), type(b)):
        return False
    return {*ours} <= {*theirs} or {*theirs} <= {*ours} or is_misspelt(a, b)


def is_misspelt(a: Any, b: Any) -> bool:
    """Whether two names differ only in case or in a letter or so. Digits always count."""
    ours, theirs = str(a).casefold(), str(b).casefold()
    has_same_digits = re.findall(r"\d", ours) == re.findall(r"\d", theirs)
    return has_same_digits and difflib.SequenceMatcher(None, ours, theirs).ratio() >= 0.8


def is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, complex)


def numbers_or_nan(cells: Sequence[Any]) -> np.ndarray:
    def number(cell: Any) -> Any:
        return cell if is_number(cell := plain(cell)) else math.nan

    return np.array([x if type(x) in (float, int) else number(x) for x in cells], dtype=float)


def to_numbers(name: str, cells: pd.Series) -> np.ndarray:
    """Finite numbers, with NaN for empty cells."""
    values = numbers_or_nan(listed := cells.tolist())
    for row in np.flatnonzero(~np.isfinite(values)):
        if not is_missing(plain(listed[row])):
            raise not_a_number(name, cells, int(row))
    return values


def not_a_number(name: str, column: pd.Series, row: int) -> InputError:
    cells = list(map(plain, column.tolist()))
    if is_missing(cells[row]) or is_number(cells[row]):
        return cell_error(
            name, column, row, "is empty" if is_missing(cells[row]) else "is infinite"
        )
    # One slip turns a whole column into text, so the slip is the one to name.
    wrong = [i for i, cell in enumerate(cells) if not (is_number(cell) or is_missing(cell))]
    row = min(wrong, key=lambda i: parses(cells[i]))
    kind = "the text" if isinstance(cells[row], str) else "the value"
    has_comma = re.fullmatch(r"\s*-?\d+,\d+\s*", str(cells[row]))
    advice = " If that is a decimal comma, read the file with decimal=','." if has_comma else ""
    return cell_error(name, column, row, f"has {kind} {cells[row]!r:.80}, not a number", advice)


def cell_error(
    name: str, column: pd.Series, row: int, problem: str, advice: str = ""
) -> InputError:
    label = plain(column.index[row])
    return InputError(f"{name}: column {column.name!r}, row {label!r} {problem}.{advice}")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or (pd.api.types.is_scalar(cell) and bool(pd.isna(cell)))


def parses(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def plain(value: Any) -> Any:
    """Python's own numbers and lists in place of those of NumPy, pandas and torch."""
    is_array = isinstance(value, Tensor | np.ndarray | np.generic | pd.Series | pd.Index)
    return value.tolist() if is_array and not isinstance(value, np.datetime64) else value


def by_name_or_order(name: str, table: Any, known: Sequence[Hashable]) -> pd.DataFrame:
    """The `known` columns, by position if the frame's own are only numbers."""
    frame = table.to_frame().T if isinstance(table, pd.Series) else table
    labels, known = list(frame.columns), list(known)
    if len(labels) != len(known) or {*labels} == {*known} or any(type(x) is str for x in labels):
        return read(name, frame, known)[known]
    return frame.set_axis(known, axis=1)


def rounds_to(exact: float, shown: float) -> bool:
    """Whether `shown` is `exact`, rounded to the decimals that `shown` has."""
    return bool(abs(exact - shown) <= rounding_error(shown))


def rounding_error(shown: float) -> float:
    """How far from `shown` the number may be that was rounded to it."""
    if not math.isfinite(shown):
        return math.nan
    exponent = Decimal(repr(float(shown))).normalize().as_tuple().exponent
    return 0.5000001 * 10.0 ** min(int(exponent), 0) + 1e-12 * abs(shown)


def is_same_date(a: Any, b: Any) -> bool:
    """Whether both are dates or times, and can be read as the same one, in either order of day
    and month."""
    return bool((readings := _as_times(a)) and readings & _as_times(b))


def _as_times(value: Any) -> frozenset[pd.Timestamp]:
    if isinstance(value, dt.date):
        return frozenset([pd.Timestamp(value).tz_localize(None)])
    return _read_times(value.strip()) if isinstance(value, str) else frozenset()


@functools.lru_cache(maxsize=1024)
def _read_times(text: str) -> frozenset[pd.Timestamp]:
    if not DATE.match(text):
        return frozenset()
    found = set()
    for is_day_first in (False,) if text[:4].isdigit() else (False, True):
        with (
            contextlib.suppress(OverflowError, ValueError),
            warnings.catch_warnings(action="ignore"),
        ):
            found.add(pd.to_datetime(text, dayfirst=is_day_first).tz_localize(None))
    return frozenset(found)


def free_label(label: Hashable, taken: pd.Index) -> Hashable:
    """A user's column keeps its name, so one of ours that would hide it gains an underscore."""
    return free_label(f"{label}_", taken) if label in taken else label
