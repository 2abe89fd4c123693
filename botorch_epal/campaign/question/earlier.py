"""Read `earlier`: related campaigns, which teach the model and count as no evaluation."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.names import Names, generated
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import VOID, states_in
from botorch_epal.campaign.question import inputs
from botorch_epal.campaign.tables.table import Table
from botorch_epal.engine.models.training_set import Campaign
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError, warn

# An exact Gaussian process pays for each row at every step.
MAX_ROWS = 500


@dataclass(frozen=True)
class Earlier:
    """The user's own values by column, so that they still mean the same after an `update`."""

    columns: dict[Hashable, list[Any]]

    def renamed(self, names: Mapping[Any, Hashable], levels: Any = None) -> Earlier:
        """`levels` has the new spelling by column and level."""
        columns = {names.get(key, key): list(cells) for key, cells in self.columns.items()}
        for (key, old), new in (levels or {}).items():
            if key in columns:
                columns[key] = [new if cell == old else cell for cell in columns[key]]
        return Earlier(columns)


def as_earlier(value: Any, names: Names, fidelities: Collection[int]) -> list[Earlier]:
    """A campaign that lacks one of the `fidelities` is taken to be at its target."""
    if value is None:
        return []
    if isinstance(value, pd.DataFrame | Mapping | str | os.PathLike) or _is_pair(value):
        value = [value]
    if not isinstance(value, list | tuple):
        raise InputError(
            f"earlier must be a list of frames, files or pairs (X, Y), got {type(value).__name__}."
        )
    if value and names.is_named and names.objectives is None:
        raise InputError("earlier needs maximize as a dict, which says what the objectives are.")
    campaigns = []
    for j, campaign in enumerate(value):
        name, is_new = f"earlier[{j}]", not isinstance(campaign, Earlier)
        if is_new:
            campaign = _finished(name, _as_frame(name, campaign, names), MAX_ROWS // len(value))
        _check_usable(name, table := campaign.columns, names)
        if is_new:
            _check_spelling(name, table, names, fidelities)
        campaigns.append(campaign)
    return campaigns


def campaign_of(
    name: str, earlier: Earlier, names: Names, k: int, rest: Tensor, conditions: Conditions | None
) -> Campaign:
    """An input that it lacks is taken to have had its value in `rest`."""
    table, labels = earlier.columns, names.output_labels(k)
    if "outputs" in names.generated and (count := len(_outputs(table, names))) != k:
        raise InputError(
            f"{name} has {count} outputs, but this run has {k}. Give it a column of NaN for one "
            "that it lacks."
        )
    X, Y = _designs(name, table, names, rest.tolist()), _results(name, table, names, labels)
    usable = np.isfinite(X).all(-1) & np.isfinite(Y).any(-1)
    X = X if conditions is None else conditions.pin(like(X, rest)).cpu().numpy()
    # Replicates are averaged, since the model takes a source's roughness for exact.
    rows = pd.DataFrame(np.hstack([X, Y])[usable])
    means = rows.groupby(list(range(names.d)), sort=False, as_index=False).mean().to_numpy()
    return Campaign(*(x.contiguous() for x in like(means.copy(), rest).tensor_split([names.d], -1)))


def _is_pair(value: Any) -> bool:
    """Whether it is designs and their results, which have no column in common as campaigns do."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    X, Y = value
    if isinstance(X, pd.DataFrame) and isinstance(Y, pd.DataFrame):
        return not {*X.columns} & {*Y.columns}
    if isinstance(X, pd.DataFrame):
        return isinstance(Y, Tensor | np.ndarray)
    first = X[0] if isinstance(X, list) and X else None
    is_rows = isinstance(first, list) and all(map(np.isscalar, first))
    return is_rows or isinstance(X, Tensor | np.ndarray)


def _as_frame(name: str, campaign: Any, names: Names) -> pd.DataFrame:
    known = [*names.input_names, *(names.outputs or ())]
    if isinstance(campaign, str | os.PathLike):
        return _of_file(campaign, names)
    if frames.is_table(campaign) and not isinstance(campaign, tuple):
        return frames.read(name, campaign, (), known).reset_index(drop=True)
    if not isinstance(campaign, tuple | list) or len(campaign) != 2:
        raise InputError(
            f"{name} must be a frame such as trials(), or a pair (X, Y); got {campaign!r:.80}."
        )
    X, Y = campaign
    if frames.is_table(X) and "inputs" not in names.generated:
        X = frames.read(name, X, (), known)
    else:
        X = names.to_frame(inputs.as_matrix(f"X of {name}", X, columns=names.d))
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


def _of_file(path: str | os.PathLike[str], names: Names) -> pd.DataFrame:
    try:
        table = Table.read(path, [*names.input_names, *names.measured, "state", "state_"])
    except OSError as error:
        raise InputError(
            f"earlier has the file {path}, which can't be read: {error.strerror}."
        ) from None
    columns = {key: table.notes(key) for key in table.columns}
    columns |= {key: table.numbers(key) for key in names.measured if key in columns}
    for column in names.inputs:
        if column.name in columns:
            cells = enumerate(table.cells(column.name))
            columns[column.name] = (
                table.numbers(column.name)
                if column.is_numeric
                else [table.level(column, row, cell, may_be_new=True) for row, cell in cells]
            )
    return frames.of_columns(columns).set_axis(table.lines)


def _finished(name: str, frame: pd.DataFrame, most: int) -> Earlier:
    """Without the rows whose state says that their results don't count."""
    frame = frame.loc[[state not in VOID for state in states_in(name, frame)[1]]]
    if len(frame) > most:
        warn(f"{name} has {len(frame)} rows, of which a random {most} are used.")
        frame = frame.sample(most, random_state=0).sort_index()
    return Earlier({as_note(key): as_note(cells.tolist()) for key, cells in frame.items()})


def _check_usable(name: str, table: dict[Hashable, list[Any]], names: Names) -> None:
    if not any(key in table for key in names.input_names):
        raise InputError(
            f"{name} shares no inputs with this run, which has {names.input_names}. Its columns "
            f"are {list(table)}.{frames.separator_hint(list(table))}"
        )
    is_placed = np.isfinite(_designs(name, table, names, [0.0] * names.d)).all(-1)
    Y = _results(name, table, names, outputs := _outputs(table, names))[is_placed]
    if not (np.isfinite(Y).sum(0) > 1).any():
        raise InputError(
            f"{name} must have at least 2 results of one of the outputs {outputs or 'y0, y1, …'}. "
            f"It has {len(Y)} usable rows, and its columns are {list(table)}."
        )


def _check_spelling(
    name: str, table: dict[Hashable, list[Any]], names: Names, fidelities: Collection[int]
) -> None:
    """A campaign may lack a column or have other levels, but not ours under another spelling."""
    ours = [*names.input_names, *(names.outputs or ())]
    others = [key for key in table if key not in ours and str(key).removesuffix("_sem") not in ours]
    lacking = [key for key in ours if key not in table]
    for key, other in product(lacking, others):
        if frames.is_like(key, other):
            raise InputError(
                f"{name} has no column {key!r}, but has {other!r}. If that is it, rename it. If "
                "not, drop it."
            )
    for column in (c for c in names.inputs if not c.is_numeric and c.name in table):
        cells, codes = table[column.name], column.encode(table[column.name])
        unused = [x for code, x in enumerate(column.levels or ()) if code not in codes]
        unknown = {str(x): x for x, code in zip(cells, codes, strict=True) if np.isnan(code)}
        for cell, level in product(unknown.values(), unused):
            if frames.is_like(level, cell):
                raise InputError(
                    f"{name} has the level {cell!r} of {column.name!r}, where this run has "
                    f"{level!r}. If they are one, spell them alike. If not, give it another name."
                )
        if len(unused) == len(column.levels or ()) and not all(map(frames.is_missing, cells)):
            warn(f"{name} has none of this run's levels of {column.name!r}, {unused!r:.200}.")
    optional = [c.name for i, c in enumerate(names.inputs) if c.when or i in fidelities]
    if held := [key for key in lacking if key in names.input_names and key not in optional]:
        warn(f"{name} lacks the inputs {held}, so it is taken to have held them at one value.")
    if unmeasured := [key for key in lacking if key in names.measured]:
        warn(f"{name} lacks the outputs {unmeasured}, so it teaches nothing about them.")
    if unplaced := np.isnan(_designs(name, table, names, [0.0] * names.d)).any(-1).sum():
        warn(f"{unplaced} rows of {name} are not used: an input is empty or an unknown level.")


def _designs(
    name: str, table: dict[Hashable, list[Any]], names: Names, rest: list[float]
) -> np.ndarray:
    n, codes = len(next(iter(table.values()))), []
    for column, default in zip(names.inputs, rest, strict=True):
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


def _results(
    name: str, table: dict[Hashable, list[Any]], names: Names, labels: Sequence[Hashable]
) -> np.ndarray:
    Y = np.full((len(next(iter(table.values()))), len(labels)), np.nan)
    for j, key in enumerate(labels):
        if key in table and j not in names.known_outputs and key not in names.formulas:
            means = [x[0] if isinstance(x, tuple) else x for x in table[key]]
            Y[:, j] = frames.to_numbers(name, pd.Series(means, dtype=object, name=key))
    return Y


def _outputs(table: dict[Hashable, list[Any]], names: Names) -> list[Hashable]:
    if "outputs" in names.generated:
        return [key for key in generated("y", len(table)) if key in table]
    return names.outputs or []
