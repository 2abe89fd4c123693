"""Read users' tables by column name, or say which column and row is wrong."""

from __future__ import annotations

import difflib
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.exceptions import InputError

# What spreadsheets make of a number: "1,5", "1 200", "5 %", "$3", "(4)".
NUMBER_AS_TEXT = re.compile(
    r"[\s'$€£]*[-+−(]?[$€£]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)]?\s*[%$€£]?\s*"
)


def is_table(value: Any) -> bool:
    is_records = isinstance(value, list | tuple) and value and isinstance(value[0], Mapping)
    return isinstance(value, pd.DataFrame | pd.Series | Mapping) or bool(is_records)


def as_frame(name: str, value: Any, wanted: Sequence[Hashable]) -> pd.DataFrame:
    """The `wanted` columns of a frame, of one row, of a dict of columns or of a list of rows."""
    if isinstance(value, pd.Series):
        value = value.to_frame().T
    if isinstance(value, pd.DataFrame):
        require(name, list(value.columns), wanted)
        return value[list(wanted)]
    if isinstance(value, Mapping):
        require(name, list(value), wanted)
        columns = {key: _plain(value[key]) for key in wanted}
        lengths = {key: len(cells) for key, cells in columns.items() if isinstance(cells, list)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"{name} has columns of different lengths: {lengths}.")
        n = max(lengths.values(), default=1)
        columns = {key: cells if key in lengths else [cells] * n for key, cells in columns.items()}
        indices = [value[key].index for key in wanted if isinstance(value[key], pd.Series)]
        if any(not index.equals(indices[0]) for index in indices):
            raise InputError(f"{name} has columns whose indices differ. Join them in a DataFrame.")
        frame = pd.DataFrame(
            {key: pd.Series(cells, dtype=object) for key, cells in columns.items()}
        )
        return frame.set_axis(indices[0]) if indices else frame
    for row, record in enumerate(value):
        require(f"Row {row} of {name}", list(record) if isinstance(record, Mapping) else [], wanted)
    return as_frame(name, {key: [record[key] for record in value] for key in wanted}, wanted)


def require(name: str, present: list[Hashable], wanted: Iterable[Hashable]) -> None:
    wanted = list(wanted)
    for key in wanted:
        if key not in present:
            others = [other for other in present if other not in wanted]
            raise InputError(f"{name} has no column {key!r}.{suggestion(key, others or present)}")
        # pandas reads a second "yield" as "yield.1".
        if present.count(key) > 1 or (f"{key}.1" in present and f"{key}.1" not in wanted):
            raise InputError(f"{name} has the column {key!r} more than once.")


def suggestion(given: Any, options: Sequence[Any]) -> str:
    by_text = {str(option).strip().lower(): option for option in options}
    if near := difflib.get_close_matches(str(given).strip().lower(), by_text, 1):
        return f" The nearest is {by_text[near[0]]!r}."
    return f" There are {list(options)!r:.200}."


def to_numbers(name: str, column: pd.Series, may_be_missing: bool) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.full(len(column), np.nan)
        cells = [_plain(cell) for cell in column.tolist()]
        # One slip turns a whole column into text, so the slip is the one to name.
        for row in sorted(range(len(cells)), key=lambda row: parses(cells[row])):
            cell = cells[row]
            if isinstance(cell, numbers.Number) and not isinstance(cell, complex):
                values[row] = cell
            elif not is_missing(cell):
                kind = "the text" if isinstance(cell, str) else "the value"
                raise cell_error(name, column, row, f"has {kind} {cell!r:.80}, not a number")
    if (bad := np.isinf(values) if may_be_missing else ~np.isfinite(values)).any():
        problem = "is empty" if np.isnan(values[bad.argmax()]) else "is infinite"
        raise cell_error(name, column, int(bad.argmax()), problem)
    return values


def cell_error(
    name: str, column: pd.Series, row: int, problem: str, advice: str = ""
) -> InputError:
    label = _plain(column.index[row])
    return InputError(f"{name}: column {column.name!r}, row {label!r} {problem}.{advice}")


def is_missing(cell: Any) -> bool:
    return (isinstance(cell, str) and not cell.strip()) or pd.isna(cell) is True


def parses(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def in_order_of(rows: pd.Index, frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with its rows in that order, if it has the same labels and neither merely counts."""
    own = frame.index
    counts = any(index.equals(pd.RangeIndex(len(index))) for index in (rows, own))
    is_same = len(own) == len(rows) and own.is_unique and rows.is_unique and own.isin(rows).all()
    return frame.loc[rows] if is_same and not counts else frame


def _plain(value: Any) -> Any:
    return (
        value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic | pd.Series) else value
    )
