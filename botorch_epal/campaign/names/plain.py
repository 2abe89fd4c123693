"""The values that a checkpoint can hold, and their form in JSON."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.exceptions import InputError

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
_SAVABLE = {type(None), bool, int, float, str, pd.Timestamp, pd.Period, *_AS_TEXT}


def savable(name: str, value: Any) -> Any:
    """`value` in a type that a checkpoint keeps."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Series([value]).iloc[0]
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if type(value) is tuple:
        return tuple(savable(name, part) for part in value)
    if type(value) in _SAVABLE:
        return value
    raise InputError(
        f"{name} may hold only text, numbers, None, times and tuples of them, so that it can be "
        f"saved; got {value!r:.100}. Give such a thing a name, and look it up in your function."
    )


def as_note(value: Any) -> Any:
    """`value` if a checkpoint can keep it, and otherwise its text."""
    if type(value) in _SAVABLE:
        return value
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {as_note(key): as_note(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(as_note, value))
    try:
        return savable("", value)
    except InputError:
        return str(value)


def to_json(value: Any) -> Any:
    """`value` in JSON's own types. Every other type becomes a dict of one tag."""
    if type(value) is float:
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return list(map(to_json, value))
    if isinstance(value, tuple):
        return {"tuple": to_json(list(value))}
    if isinstance(value, Mapping):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, pd.Timestamp):
        return {"timestamp": [value.isoformat(), _zone_name(value)]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if type(value) in _AS_TEXT:
        tag, write, _ = _AS_TEXT[type(value)]
        return {tag: write(value)}
    return value


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    if not isinstance(value, dict):
        return list(map(from_json, value)) if isinstance(value, list) else value
    ((tag, content),) = value.items()
    match tag:
        case "float":
            return float(content)
        case "tuple":
            return tuple(from_json(content))
        case "dict":
            return {from_json(key): from_json(item) for key, item in content}
        case "timestamp":
            return _in_zone(pd.Timestamp(content[0]), content[1])
        case "period":
            return pd.Period(ordinal=content[0], freq=content[1])
    return _READERS[tag](content)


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
