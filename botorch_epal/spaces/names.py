"""Inputs by name, and the numbers that stand for them. A category's number is its position."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.utils import frames

RARE = 5


@dataclass(frozen=True)
class Real:
    """An input from `low` to `high`. With `log`, it is searched and modelled on a log scale."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        _check_limits(self)


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included. `log` is as for `Real`."""

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        _check_limits(self)
        if self.low % 1 or self.high % 1:
            raise InputError(f"{self} must have whole numbers as limits.")


def _check_limits(entry: Real | Integer) -> None:
    if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in (entry.low, entry.high)):
        raise InputError(f"{entry} must have finite numbers as limits.")
    if entry.low > entry.high:
        raise InputError(f"{entry} must have the lower limit first.")
    if entry.log and entry.low <= 0:
        raise InputError(f"{entry} must have positive limits for a log scale.")


@dataclass(frozen=True)
class Column:
    name: Hashable
    is_integer: bool = False
    levels: list[Any] | None = None

    @staticmethod
    def of_entry(name: Hashable, entry: Any) -> Column:
        if isinstance(entry, Real | Integer):
            return Column(name, isinstance(entry, Integer))
        if not isinstance(entry, list) or not entry:
            raise InputError(
                f"bounds[{name!r}] must be Real(low, high), Integer(low, high) or a list of "
                f"categories, got {entry!r:.200}."
            )
        levels = [savable(f"bounds[{name!r}]", level) for level in entry]
        if len(set(levels)) < len(levels):
            raise InputError(f"bounds[{name!r}] must list each category once, got {entry!r:.200}.")
        return Column(name, levels=levels)

    @staticmethod
    def of_series(column: pd.Series, is_category: bool) -> Column:
        """Text is a category, unless it looks like numbers that were not read as such."""
        types = pd.api.types
        is_category |= isinstance(column.dtype, pd.CategoricalDtype)
        kind = types.infer_dtype(column)
        if not is_category and kind in (
            "integer",
            "floating",
            "mixed-integer-float",
            "decimal",
            "empty",
        ):
            return Column(column.name, kind == "integer")
        cells = column.tolist()
        for row, cell in enumerate(cells):
            if frames.is_missing(cell):
                advice = ' pandas reads "None" and "NA" as empty, unless keep_default_na=False.'
                raise frames.cell_error("choices", column, row, "is empty", advice)
        levels = list(dict.fromkeys(savable(f"choices[{column.name!r}]", x) for x in cells))
        if not is_category:
            _check_text(column, cells, levels)
        return Column(column.name, levels=levels)

    def encode(self, name: str, column: pd.Series) -> np.ndarray:
        if self.levels is None:
            return frames.to_numbers(name, column, may_be_missing=False)
        # A trip through a file turns True into "True", or "7" into 7.
        by_text = {str(level): code for code, level in enumerate(self.levels)}
        by_value = {level: code for code, level in enumerate(self.levels)}
        codes = []
        for row, cell in enumerate(column.tolist()):
            key = None if frames.is_missing(cell) else cell
            is_level = isinstance(cell, Hashable) and cell in by_value
            if (code := by_value[cell] if is_level else by_text.get(str(key))) is None:
                advice = frames.suggestion(cell, self.levels)
                raise frames.cell_error(
                    name, column, row, f"has the unknown level {cell!r}", advice
                )
            codes.append(code)
        return np.array(codes, dtype=float)

    def decode(self, values: np.ndarray) -> list[Any]:
        if self.levels is not None:
            return [self.levels[round(code)] for code in values.tolist()]
        is_whole = self.is_integer and not (values % 1).any()
        return (values.astype(np.int64) if is_whole else values).tolist()


def _check_text(column: pd.Series, cells: list[Any], levels: list[Any]) -> None:
    advice = ' Convert it to numbers, or use astype("category") if these are categories.'
    texts = [level for level in levels if isinstance(level, str)]
    numeric: set[Any] = {text for text in texts if frames.NUMBER_AS_TEXT.fullmatch(text)}
    numeric |= {x for x in levels if isinstance(x, numbers.Real) and not isinstance(x, bool)}
    # Digits with leading zeros are labels.
    is_code = all(map(str.isdigit, texts)) and any(len(t) > 1 and t[0] == "0" for t in texts)
    if texts and not is_code and 2 * sum(cell in numeric for cell in cells) > len(cells):
        rows = [row for row, cell in enumerate(cells) if isinstance(cell, str)]
        row = min(rows, key=lambda row: frames.parses(cells[row]))
        problem = f"has the text {cells[row]!r}, where the column looks like numbers"
        raise frames.cell_error("choices", column, row, problem, advice)
    seen: dict[str, str] = {}
    counts = Counter(cells)
    for text in sorted(texts, key=lambda text: -counts[text]):
        # Case tells Co from CO, so it marks a slip only in a spelling that is far the rarer.
        bare = _bare(text)
        first = seen.get(bare) or seen.get(bare.casefold(), text)
        if first != text and (_bare(first) == bare or counts[first] >= RARE * counts[text]):
            problem = f"has {text!r}, which looks like a slip for {first!r}"
            advice = ' Mend it, or use astype("category") if they are different categories.'
            raise frames.cell_error("choices", column, cells.index(text), problem, advice)
        seen |= {bare: text, bare.casefold(): seen.get(bare.casefold(), text)}


def _bare(text: str) -> str:
    """Without what copying and typing add: odd forms of letters, spaces, marks and a full stop."""
    text = re.sub(r"\x1b\[[\d;]*m|\s|[\x00-\x1f\u200b-\u200d\ufeff]|\.$", "", text)
    return unicodedata.normalize("NFKC", text)


def savable(name: str, value: Any) -> Any:
    """`value` in a type that a checkpoint keeps."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if type(value) is tuple:
        return tuple(savable(name, part) for part in value)
    if value is None or type(value) in (bool, int, float, str, pd.Timestamp):
        return value
    raise InputError(
        f"{name} may hold only text, numbers, None, timestamps and tuples of them, so that it can "
        f"be saved; got {value!r:.100}. Give such a thing a name, and look it up in your function."
    )


@dataclass(frozen=True)
class Names:
    """What a run calls things. One that is not named knows only the columns of frames it saw."""

    is_named: bool = False
    inputs: list[Column] | None = None
    outputs: list[Hashable] | None = None  # those that are objectives first
    objectives: list[Hashable] | None = None
    index: list[Any] | None = None  # of `choices`, unless it counts the rows
    index_names: list[Any] | None = None

    def encode(self, name: str, table: Any) -> np.ndarray:
        assert self.inputs is not None
        frame = frames.as_frame(name, table, [column.name for column in self.inputs])
        parts = [column.encode(name, frame.iloc[:, i]) for i, column in enumerate(self.inputs)]
        return np.column_stack(parts)

    def columns(self, d: int) -> list[Column]:
        return self.inputs or [Column(f"x{i}") for i in range(d)]

    def objective_labels(self, m: int) -> list[Hashable]:
        known = self.objectives or []
        return known if len(known) == m else [f"y{j}" for j in range(m)]

    def decode(self, X: Tensor) -> dict[Hashable, list[Any]]:
        pairs = zip(self.columns(X.shape[-1]), X.double().cpu().numpy().T, strict=True)
        return {column.name: column.decode(values) for column, values in pairs}

    def to_frame(self, X: Tensor, rows: Sequence[int]) -> pd.DataFrame:
        """`rows` are the designs' places in `choices`, or else any numbers for them."""
        # pandas would turn the 1 of [1, 2.5] into 1.0, and None into NaN.
        frame = pd.DataFrame(
            {
                name: pd.Series(cells, dtype=object if len({*map(type, cells)}) > 1 else None)
                for name, cells in self.decode(X).items()
            }
        )
        labels = rows if self.index is None else [self.index[row] for row in rows]
        names = self.index_names or [None]
        if len(names) > 1:
            return frame.set_axis(pd.MultiIndex.from_tuples(labels, names=names))
        return frame.set_axis(pd.Index(labels, name=names[0], tupleize_cols=False))

    def to_plain(self) -> dict[str, Any]:
        inputs = None if self.inputs is None else [vars(column) for column in self.inputs]
        return _tagged(vars(self) | {"inputs": inputs})

    @staticmethod
    def from_plain(saved: dict[str, Any]) -> Names:
        fields = _untagged(saved)
        inputs = fields["inputs"] and [Column(**column) for column in fields["inputs"]]
        return Names(**fields | {"inputs": inputs})


def _tagged(value: Any) -> Any:
    """JSON has no tuples or times."""
    if isinstance(value, pd.Timestamp):
        return {"timestamp": [value.isoformat(), value.tz and str(value.tz)]}
    if isinstance(value, tuple):
        return {"tuple": _tagged(list(value))}
    if isinstance(value, Mapping):
        return {key: _tagged(item) for key, item in value.items()}
    return list(map(_tagged, value)) if isinstance(value, list) else value


def _untagged(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(map(_untagged, value)) if isinstance(value, list) else value
    if "timestamp" in value:
        time, zone = value["timestamp"]
        return pd.Timestamp(time).tz_convert(zone) if zone else pd.Timestamp(time)
    if "tuple" in value:
        return tuple(_untagged(value["tuple"]))
    return {key: _untagged(item) for key, item in value.items()}
