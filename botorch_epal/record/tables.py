"""Results that arrive as frames or dicts, matched to a run's columns by name."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.exceptions import InputError, warn
from botorch_epal.spaces.names import Column, Names
from botorch_epal.utils import frames


def designs_of(names: Names, name: str, X: Any) -> Any:
    """`X` by position."""
    if names.inputs is None or not frames.is_table(X):
        return X
    if names.is_named or not isinstance(X, pd.DataFrame):
        return names.encode(name, X)
    X = _matched(name, X, [column.name for column in names.inputs])
    return names.encode(name, X) if any(column.levels for column in names.inputs) else X


def results_of(names: Names, X: Any, Y: Any, Yvar: Any) -> tuple[Names, Any, Any]:
    """`Y` and `Yvar` by position, and the names with whatever these were first to show."""
    if Y is None:
        if not (names.is_named and frames.is_table(X)):
            raise InputError(
                "Y must be given, unless the run is named and X is a table that holds the results."
            )
        if names.objectives is None:
            raise InputError("To find the results among X's columns, give maximize as a dict.")
        Y = X
    if names.is_named and names.objectives is None:
        names = _with_objectives(names, Y)
    elif not names.is_named:
        if names.inputs is None and (labels := _labels(X)):
            names = replace(names, inputs=[Column(label) for label in labels])
        if names.outputs is None and (labels := _labels(Y)):
            names = replace(names, outputs=labels)
    return names, _values(names, "Y", Y, X), _values(names, "Yvar", Yvar, X)


def _values(names: Names, name: str, table: Any, X: Any) -> Any:
    if names.outputs is None or not frames.is_table(table):
        return table
    if names.is_named:
        frame = frames.as_frame(name, table, names.outputs)
    elif _labels(table):
        frame = table.to_frame().T if isinstance(table, pd.Series) else table
        frame = _matched(name, frame, names.outputs)
    else:
        return table
    if isinstance(X, pd.DataFrame):
        frame = frames.in_order_of(X.index, frame)
    if not names.is_named and frame.map(frames.parses).all(axis=None):
        return frame
    return np.column_stack([frames.to_numbers(name, cells, True) for _, cells in frame.items()])


def _with_objectives(names: Names, Y: Any) -> Names:
    """Every number in the first result that is not an input, or read by a constraint."""
    first = Y[0] if isinstance(Y, list | tuple) and Y else Y
    if not isinstance(first, Mapping | pd.DataFrame | pd.Series):
        raise InputError(f"In a named run a result must be a dict by name, got {Y!r:.200}.")
    taken = [*(column.name for column in names.inputs or ()), *(names.outputs or ())]
    keys = [key for key, _ in first.items() if key not in taken and isinstance(key, str)]
    frame = frames.as_frame("Y", Y, keys)
    objectives: list[Hashable] = [
        key
        for key in keys
        if all(isinstance(x, numbers.Real) or frames.is_missing(x) for x in frame[key].tolist())
    ]
    return replace(names, objectives=objectives, outputs=[*objectives, *(names.outputs or ())])


def _labels(table: Any) -> list[Hashable] | None:
    """A frame's columns, or a row's, if they are names."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return None
    labels = list(table.keys())
    is_named = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return [str(label) for label in labels] if is_named else None


def _matched(name: str, frame: pd.DataFrame, known: list[Hashable]) -> pd.DataFrame:
    """By name where that can be done. A run that is not named also goes by position."""
    labels = list(frame.columns)
    is_in_place = all(known.index(x) == i for i, x in enumerate(labels) if x in known)
    if len(labels) != len(known) or not is_in_place or labels == known:
        return frames.as_frame(name, frame, known)
    if _labels(frame):
        warn(f"{name} has the columns {labels}, which were taken in this order for {known}.")
    return frame.set_axis(known, axis=1)
