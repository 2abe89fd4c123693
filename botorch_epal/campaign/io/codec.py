"""The user's values in JSON's own types. One that JSON lacks is a dict of one tag, as `$tuple`."""

from __future__ import annotations

import datetime as dt
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import Choice, Integer, Real, Target
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.question.earlier import Earlier
from botorch_epal.campaign.question.formulas import Formula
from botorch_epal.campaign.question.functions import Absent, WeightedSum, WeightedSums

# Each type's tag, and how to write and read it as text.
_AS_TEXT: dict[type, tuple[str, Callable[[Any], str], Callable[[str], Any]]] = {
    dt.date: ("date", dt.date.isoformat, dt.date.fromisoformat),
    dt.time: ("time", dt.time.isoformat, dt.time.fromisoformat),
    dt.datetime: ("datetime", dt.datetime.isoformat, dt.datetime.fromisoformat),
    dt.timedelta: (
        "duration",
        lambda value: str(pd.Timedelta(value)),
        lambda text: pd.Timedelta(text).to_pytimedelta(),
    ),
    pd.Timedelta: ("timedelta", str, pd.Timedelta),
    Decimal: ("decimal", str, Decimal),
    type(pd.NaT): ("no_time", str, lambda _: pd.NaT),
    type(pd.NA): ("no_value", str, lambda _: pd.NA),
}
_READERS = {tag: read for tag, _, read in _AS_TEXT.values()}
# Each class's tag, and its keys in the order of its arguments.
_OBJECTS: dict[type, tuple[str, Sequence[str]]] = {
    Real: ("real", ("low", "high", "log", "step", "when")),
    Integer: ("integer", ("low", "high", "log", "step", "when")),
    Choice: ("choice", ("levels", "ordered", "when")),
    Target: ("target", ("value",)),
    Formula: ("formula", ("text", "values")),
    WeightedSum: ("weighted_sum", ("weights", "offset")),
    WeightedSums: ("weighted_sums", ("sums",)),
    Earlier: ("campaign", ("columns",)),
}
_CLASSES = {tag: kind for kind, (tag, _) in _OBJECTS.items()}


def to_json(value: Any) -> Any:
    """Tensors stay, as copies. Of a function, only that there was one."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else {"$float": str(value)}
    if isinstance(value, list):
        return list(map(to_json, value))
    if isinstance(value, Mapping):
        if all(type(key) is str and not key.startswith(("$", "__")) for key in value):
            return {key: to_json(item) for key, item in value.items()}
        return {"$dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, Tensor):
        return value.clone()
    tag, content = _tagged(value)
    return {f"${tag}": to_json(content)}


def from_json(value: Any, option: str = "") -> Any:
    """The inverse of `to_json`. A function of this `option` gets a stand-in."""
    if isinstance(value, list):
        return [from_json(item, option) for item in value]
    if not isinstance(value, dict):
        return value.clone() if isinstance(value, Tensor) else value
    items = {key: from_json(item, option) for key, item in value.items()}
    if len(items) != 1 or not (tag := next(iter(items))).startswith("$"):
        return items
    content = items[tag]
    match tag := tag[1:]:
        case "float":
            return float(content)
        case "tuple":
            return tuple(content)
        case "dict":
            return dict(content)
        case "timestamp":
            return _in_zone(pd.Timestamp(content[0]), content[1])
        case "period":
            return pd.Period(ordinal=content[0], freq=content[1])
        case "frame":
            return _frame_of(**content)
        case "function":
            return Absent(option)
    return _CLASSES[tag](**content) if tag in _CLASSES else _READERS[tag](content)


def is_savable(function: Any) -> bool:
    return isinstance(function, WeightedSum | WeightedSums | Formula)


def keyed(item: Any, keys: Sequence[str]) -> dict[str, Any]:
    return {key: getattr(item, key) for key in keys}


def _tagged(value: Any) -> tuple[str, Any]:
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, pd.Timestamp):
        return "timestamp", [value.isoformat(), _zone_name(value)]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, pd.DataFrame):
        return "frame", _frame_parts(value)
    for kind, (tag, keys) in _OBJECTS.items():
        if isinstance(value, kind):
            return tag, keyed(value, keys)
    if callable(value):
        return "function", None
    tag, write, _ = _AS_TEXT[type(value)]
    return tag, write(value)


def _frame_parts(frame: pd.DataFrame) -> dict[str, Any]:
    """Columns are arrays, since a pool may be large: of numbers, or of places among `levels`."""
    columns = []
    for name, cells in frame.items():
        column = {"name": as_note(name), "levels": None, "is_category": cells.dtype == "category"}
        if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fi":
            values = cells.to_numpy()
        else:  # by their text, which tells 1 from True
            values = (cells.map(repr) if cells.dtype == object else cells).factorize(
                use_na_sentinel=False
            )[0]
            column["levels"] = as_note(cells.iloc[np.unique(values, return_index=True)[1]].tolist())
        columns.append(column | {"values": torch.tensor(values.copy(), device="cpu")})
    is_count = frame.index.equals(pd.RangeIndex(len(frame)))
    index = None if is_count else as_note(frame.index.tolist())
    return {"columns": columns, "index": index, "index_names": as_note(list(frame.index.names))}


def _frame_of(columns: list[dict[str, Any]], index: Any, index_names: list[Any]) -> pd.DataFrame:
    parts = []
    for column in columns:
        cells = pd.Series(values := column["values"].cpu().numpy())
        if column["levels"] is not None:
            cells = frames.of_columns({0: column["levels"]})[0].iloc[values].reset_index(drop=True)
        parts.append(cells.astype("category") if column["is_category"] else cells)
    frame = pd.concat(parts, axis=1).set_axis(
        frames.index_of([x["name"] for x in columns], [None]), axis=1
    )
    return frame.set_axis(frames.index_of(index or list(range(len(frame))), index_names))


def _zone_name(time: pd.Timestamp) -> str | None:
    """dateutil's zones print as the path of their file."""
    if time.tz is None:
        return None
    _, is_file, name = str(time.tz).rpartition("zoneinfo/")
    return "dateutil/" + name.rstrip("')") if is_file else name


def _in_zone(time: pd.Timestamp, zone: str | None) -> pd.Timestamp:
    """A zone that is unknown here leaves the same moment, at its offset from UTC."""
    try:
        moved = time.tz_convert(zone) if zone else time
    except (KeyError, OSError, TypeError, ValueError):
        return time
    return moved if moved.utcoffset() == time.utcoffset() else time
