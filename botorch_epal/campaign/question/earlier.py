"""Read `earlier`: related campaigns, which teach the model and count as no evaluation."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State, as_state
from botorch_epal.campaign.question import inputs
from botorch_epal.campaign.tables import table as sheets
from botorch_epal.engine.models.training_set import Campaign
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError, warn

# The user's own values by column, so that they still mean the same after an `update`.
Table: TypeAlias = dict[Hashable, list[Any]]
# An exact Gaussian process pays for each row at every step.
MAX_ROWS = 500


def as_earlier(value: Any, names: Names, d: int, fidelities: Collection[int]) -> list[Table]:
    """A campaign that lacks one of the `fidelities` is taken to be at its target."""
    if value is None:
        return []
    if (
        isinstance(value, pd.DataFrame | Mapping | str | os.PathLike)
        or _is_pair(value)
        and not _is_two_frames(value)
    ):
        value = [value]
    if not isinstance(value, list | tuple):
        raise InputError(
            f"earlier must be a list of frames, files or pairs (X, Y), got {type(value).__name__}."
        )
    tables = []
    for j, campaign in enumerate(value):
        frame = _finished(_as_frame(f"earlier[{j}]", campaign, names, d))
        if len(frame) > (most := MAX_ROWS // len(value)):
            warn(f"earlier[{j}] has {len(frame)} rows, of which a random {most} are used.")
            frame = frame.sample(most, random_state=0).sort_index()
        tables.append({as_note(k): list(map(as_note, x.tolist())) for k, x in frame.items()})
        _check(f"earlier[{j}]", tables[-1], names, d, fidelities)
    return tables


def campaign_of(
    name: str, table: Table, names: Names, k: int, rest: Tensor, conditions: Conditions | None
) -> Campaign:
    """An input that it lacks is taken to have had its value in `rest`."""
    X, Y = _designs(name, table, names, rest.tolist()), _results(name, table, names, k)
    usable = np.isfinite(X).all(-1) & np.isfinite(Y).any(-1)
    X = X if conditions is None else conditions.pin(like(X, rest)).cpu().numpy()
    # Replicates are averaged, since the model takes a source's roughness for exact.
    rows = pd.DataFrame(np.hstack([X, Y])[usable])
    means = rows.groupby(list(range(len(rest))), sort=False, as_index=False).mean().to_numpy()
    return Campaign(
        *(x.contiguous() for x in like(means.copy(), rest).tensor_split([len(rest)], dim=-1))
    )


def _is_pair(value: Any) -> bool:
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    X = value[0]
    first = X[0] if isinstance(X, list) and X else None
    is_rows = isinstance(first, list) and all(map(np.isscalar, first))
    return is_rows or isinstance(X, Tensor | np.ndarray | pd.DataFrame)


def _is_two_frames(pair: Sequence[Any]) -> bool:
    """As two campaigns are. Designs and their results have no column in common."""
    if not isinstance(pair[0], pd.DataFrame):
        return False
    return not isinstance(pair[1], pd.DataFrame | Tensor | np.ndarray) or (
        isinstance(pair[1], pd.DataFrame) and bool({*pair[0].columns} & {*pair[1].columns})
    )


def _as_frame(name: str, campaign: Any, names: Names, d: int) -> pd.DataFrame:
    known = [*_input_labels(names, d), *(names.outputs or ())]
    if isinstance(campaign, str | os.PathLike):
        return _of_file(campaign, names, d)
    if frames.is_table(campaign) and not isinstance(campaign, tuple):
        return frames.read(name, campaign, (), known).reset_index(drop=True)
    if not isinstance(campaign, tuple | list) or len(campaign) != 2:
        raise InputError(
            f"{name} must be a frame such as trials(), or a pair (X, Y); got {campaign!r:.80}."
        )
    X, Y = campaign
    if names.inputs is not None and frames.is_table(X):
        X = frames.read(name, X, (), known)
    else:
        matrix = inputs.as_matrix(f"X of {name}", X, columns=d).cpu().numpy()
        X = frames.of_columns(names.decode(matrix))
    if names.is_named and frames.is_table(Y):
        Y = frames.read(name, Y, (), known)
        if Y.index.is_unique and len(Y) == len(X) and Y.index.isin(X.index).all():
            Y = Y.loc[X.index]
    else:
        k = len(names.outputs or ()) if names.is_named else None
        values = inputs.as_matrix(
            f"Y of {name}", inputs.as_results(name, Y, len(X), k or 1), columns=k, allow_nan=True
        )
        Y = pd.DataFrame(values.cpu().numpy(), columns=names.output_labels(values.shape[-1]))
    if len(X) != len(Y):
        raise InputError(f"X and Y of {name} must have as many rows, got {len(X)} and {len(Y)}.")
    X, Y = (part.reset_index(drop=True) for part in (X, Y))
    return X.join(Y[[key for key in Y.columns if key not in X.columns]])


def _of_file(path: str | os.PathLike[str], names: Names, d: int) -> pd.DataFrame:
    outputs = [key for key in names.outputs or () if key not in names.input_names]
    try:
        table = sheets.Table.read(path, [*_input_labels(names, d), *outputs, "state", "state_"])
    except OSError as error:
        raise InputError(
            f"earlier has the file {path}, which can't be read: {error.strerror}."
        ) from None
    columns = {key: table.notes(key) for key in table.columns}
    columns |= {key: table.numbers(key) for key in outputs if key in columns}
    for column in names.columns(d):
        if column.name in columns:
            cells = enumerate(table.cells(column.name))
            columns[column.name] = (
                table.numbers(column.name)
                if column.is_numeric
                else [table.level(column, row, cell, may_be_new=True) for row, cell in cells]
            )
    return frames.of_columns(columns)


def _finished(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the rows of a `trials()` frame whose results don't count."""
    for key in ("state_", "state"):
        if any(states := list(map(as_state, frames.column(frame, key)))):
            return frame[[x not in (State.failed, State.removed, State.withdrawn) for x in states]]
    return frame


def _check(name: str, table: Table, names: Names, d: int, fidelities: Collection[int]) -> None:
    columns = names.columns(d)
    if not any(column.name in table for column in columns):
        raise InputError(
            f"{name} shares no inputs with this run, which has {_input_labels(names, d)}. Its "
            f"columns are {list(table)}.{frames.separator_hint(list(table))}"
        )
    needed = [c.name for i, c in enumerate(columns) if not c.when and i not in fidelities]
    if lacking := [key for key in needed if key not in table]:
        warn(
            f"{name} lacks the inputs {lacking}, so it is taken to have held them at one value."
            + frames.suggestion(lacking[0], list(table))
        )
    X = _designs(name, table, names, [0.0] * d)
    if unplaced := int((~np.isfinite(X).all(-1)).sum()):
        warn(f"{unplaced} rows of {name} are not used: an input is empty or an unknown level.")
    if names.is_named and names.objectives is None:
        raise InputError("earlier needs maximize as a dict, which says what the objectives are.")
    k = len(names.outputs or ()) if names.is_named else len(_unnamed_outputs(table, names))
    Y = _results(name, table, names, k)[np.isfinite(X).all(-1)]
    if not (np.isfinite(Y).sum(0) > 1).any():
        wanted = names.outputs if names.is_named else "y0, y1 and so on"
        raise InputError(
            f"{name} must have at least 2 results of one of the outputs {wanted}. It has {len(Y)} "
            f"usable rows, and its columns are {list(table)}."
        )


def _designs(name: str, table: Table, names: Names, rest: list[float]) -> np.ndarray:
    n, codes = len(next(iter(table.values()))), []
    for column, default in zip(names.columns(len(rest)), rest, strict=True):
        if column.name not in table:
            codes.append(np.full(n, default))
        elif column.is_numeric:
            cells = pd.Series(table[column.name], dtype=object, name=column.name)
            codes.append(frames.to_numbers(name, cells))
        else:
            codes.append(_with_new_levels(column, table[column.name]))
        if column.when:
            codes[-1] = np.where(np.isnan(codes[-1]), default, codes[-1])
    return np.column_stack(codes)


def _with_new_levels(column: Column, cells: list[Any]) -> np.ndarray:
    """A category that this run lacks gets a number of its own."""
    codes, new = column.encode(cells), dict[str, int]()
    for row in np.flatnonzero(np.isnan(codes)) if column.is_category else ():
        if not frames.is_missing(cells[row]):
            codes[row] = -new.setdefault(str(cells[row]), len(new) + 1)
    return codes


def _results(name: str, table: Table, names: Names, k: int) -> np.ndarray:
    labels = names.output_labels(k)
    if not names.is_named:
        own = _unnamed_outputs(table, names)
        labels = labels if {*own} <= {*labels} else own
        if len(labels) != k or len(own) < k and all(key == f"y{j}" for j, key in enumerate(own)):
            raise InputError(
                f"{name} has {len(own)} outputs, but this run has {k}. Give it a column of NaN for "
                "one that it lacks."
            )
    n, Y = len(next(iter(table.values()))), []
    for j, key in enumerate(labels):
        cells = table.get(key, [None] * n) if j not in names.known_outputs else [None] * n
        means = [x[0] if isinstance(x, tuple) else x for x in cells]
        Y.append(frames.to_numbers(name, pd.Series(means, dtype=object, name=key)))
    return np.column_stack(Y) if Y else np.full((n, 0), math.nan)


def _unnamed_outputs(table: Table, names: Names) -> list[Hashable]:
    """The columns that `trials()` gives the outputs of a run with no names."""
    known = [key for key in names.outputs or () if key in table]
    return known or [key for j in range(len(table)) if (key := f"y{j}") in table]


def _input_labels(names: Names, d: int) -> list[Hashable]:
    return [column.name for column in names.columns(d)]
