"""The values that a checkpoint can hold."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.exceptions import InputError

_SAVABLE = {type(None), bool, int, float, str, Decimal, type(pd.NA), type(pd.NaT)}
_SAVABLE |= {dt.date, dt.time, dt.datetime, dt.timedelta, pd.Timestamp, pd.Timedelta, pd.Period}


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
