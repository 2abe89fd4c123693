"""Read what is told: designs, results, notes and labels, as arrays, frames or dicts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State, states_in
from botorch_epal.campaign.question.compiling import having_seen, with_num_outputs
from botorch_epal.campaign.question.inputs import as_matrix, as_results, as_tensor
from botorch_epal.campaign.question.naming import constraint_reads
from botorch_epal.campaign.question.pricing import shown
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials.merge import Row
from botorch_epal.campaign.trials.observations import split_error
from botorch_epal.campaign.trials.parts import outputs_listed
from botorch_epal.exceptions import InputError

# Columns in which a file may keep what was the index of a frame.
LABEL_COLUMNS = ("choice", "trial", "Unnamed: 0", "index")


@dataclass(frozen=True)
class Told:
    settings: Settings  # with any names that these rows were the first to show
    X: np.ndarray
    rows: list[Row]
    is_table: bool  # by name, so perhaps rounded by hand
    is_sheet: bool  # a table that may repeat earlier rows


def read_told(settings: Settings, X: Any, Y: Any, Yvar: Any) -> Told:
    names = settings.names
    is_table = names.is_named and frames.is_table(X)
    if Y is None and not is_table:
        raise InputError(
            "Y must be given, unless the run is named and X is a table that holds the results."
        )
    if Y is None and names.objectives is None:
        raise InputError("To find the results among X's columns, give maximize as a dict.")
    if is_table:
        is_sheet = not isinstance(X, pd.Series | Mapping)
        results = names.outputs if Y is None else ()
        X = frames.read("X", X, (), [*names.input_names, *(results or ())])
        is_sheet |= len(X) > 1
        if Y is None and is_sheet:  # spreadsheets save empty lines
            X = X[~X.astype(object).map(frames.is_missing).all(axis=1)] if len(X) else X
        designs = settings.encode("X", X)
    else:
        if "inputs" in names.generated and (headers := _headers(X, names.d)):
            settings = having_seen(settings, inputs=headers)
        is_sheet, designs = False, _read_array(settings, X)
    settings, rows = read_results(settings, X if Y is None else Y, Yvar, len(designs), X)
    return Told(settings, designs, rows, is_table, is_sheet)


def read_designs(settings: Settings, X: Any) -> Told:
    """Designs that come without results."""
    names = settings.names
    if not (names.is_named and frames.is_table(X)):
        designs = settings.designs("X", X).cpu().numpy()
        return Told(settings, designs, [Row()] * len(designs), False, False)
    table = frames.read("X", X, (), names.input_names)
    rows = [Row(labels=labels) for labels in labels_of(table, names)]
    return Told(settings, settings.encode("X", table), rows, True, False)


def read_results(
    settings: Settings, Y: Any, Yvar: Any, n: int, X: Any = None
) -> tuple[Settings, list[Row]]:
    """`n` rows in the order of `X`, and the settings with any names that they first show."""
    names = settings.names
    if names.is_named and names.outputs is None:
        settings = having_seen(settings, objectives=_objectives_in(Y, settings))
    elif "outputs" in names.generated and (headers := _headers(Y, len(names.outputs or ()))):
        settings = having_seen(settings, outputs=headers)
    names, tables = settings.names, [X] if isinstance(X, pd.DataFrame) and X is not Y else []
    absent: tuple[Hashable, ...] = ()
    if names.is_named and frames.is_table(Y):
        name, measured = "X" if X is Y else "Y", names.measured
        known = measured if X is None else [*names.input_names, *measured]
        table = frames.read(name, Y, measured if settings.costs is None else (), known)
        absent = absent_outputs(name, list(table.columns), measured, known)
        _check_count(n, len(table))
        tables.append(table if X is Y else _aligned("Y", table, X, names))
        values, variances = _read_columns(tables[-1], names.outputs or [], measured)
    else:
        values = _read_matrix("Y", Y, X, names, n, len(names.outputs or ()) or None)
        _check_count(n, len(values))
        settings = with_num_outputs(settings, values.shape[-1])
        variances = np.full_like(values, math.nan)
    if Yvar is not None:
        given = _read_variances(Yvar, X, names, values.shape)
        variances = np.where(np.isnan(given), variances, given)
    values[:, list(settings.exact_outputs)] = math.nan
    return settings, _rows(settings, tables, values, variances, absent)


def read_group(settings: Settings, Y: Any, n: int, group: Sequence[Hashable]) -> list[Row]:
    """`n` rows from the function that measures one group of outputs."""
    name = f"f[{shown(tuple(group))!r}]"
    if not settings.names.is_named:
        values = as_results(name, Y, n, len(group))
        values = as_matrix(name, values, columns=len(group), allow_nan=True)
        _check_count(n, len(values))
        absent = tuple(key for key in settings.names.measured if key not in group)
        return [Row(results=_present(group, y), absent=absent) for y in values.tolist()]
    if not frames.is_table(Y):
        cells = frames.plain(Y)
        cells = cells if len(group) > 1 or isinstance(cells, list) else [Y]
        if not isinstance(cells, list | tuple) or len(cells) != len(group):
            raise InputError(
                f"{name} must return a dict, or a number for each output; got {Y!r:.200}."
            )
        Y = dict(zip(group, cells, strict=True))
    return read_results(settings, frames.read(name, Y, group), None, n)[1]


def absent_outputs(
    name: str, present: list[Hashable], outputs: list[Hashable], known: list[Hashable]
) -> tuple[Hashable, ...]:
    """It is an error if all are absent, or if a column looks like a slip for one."""
    absent = tuple(key for key in outputs if key not in present)
    others = [key for key in present if key not in known]
    for key in absent:
        if len(absent) == len(outputs) or any(frames.is_misspelt(key, x) for x in others):
            frames.require(name, present, [key])
    return absent


def labels_of(table: pd.DataFrame, names: Names) -> list[tuple[Any, ...]]:
    """For each row, the values that may be its label: those in label columns, then its index."""
    levels = names.index_names or []
    sources = [frames.column(table, key).tolist() for key in _label_columns(table, names)]
    if len(levels) > 1 and all(level in table.columns for level in levels):
        sources.insert(0, list(zip(*(table[level].tolist() for level in levels), strict=True)))
    return list(zip(*sources, table.index.tolist(), strict=True))


def _label_columns(table: pd.DataFrame, names: Names) -> list[Hashable]:
    own = [*names.input_names, *(names.outputs or ())]
    keys = [*filter(None, names.index_names or ()), *LABEL_COLUMNS]
    return [key for key in keys if key in list(table.columns) and key not in own]


def _rows(
    settings: Settings,
    tables: list[pd.DataFrame],
    values: np.ndarray,
    variances: np.ndarray,
    absent: tuple[Hashable, ...],
) -> list[Row]:
    names = settings.names
    n, keys = len(values), list(names.outputs or ())
    taken = {*names.input_names, *keys, *(f"{key}_sem" for key in keys)} - {*names.formulas}
    notes: dict[Hashable, list[Any]] = {}
    states: list[State | None] = [None] * n
    for table in tables if names.is_named else ():
        others = table.drop(columns=[*taken, *_label_columns(table, names)], errors="ignore")
        header, found = states_in("The results", others)
        notes |= {as_note(key): cells.tolist() for key, cells in others.items() if key != header}
        states = found if any(found) else states
    asked: list[Any] = [None] * n
    if settings.is_priced and any(states):  # `trials()` has two more columns of its own then
        notes.pop("cost_" if "cost_" in notes else "cost", None)
        cells = ["" if frames.is_missing(x) else str(x) for x in notes.get("asked", ())]
        lists = [outputs_listed(cell, keys) for cell in cells]
        # A column of that name which holds anything else is the user's own note.
        if cells and [len(", ".join(map(str, own))) for own in lists] == list(map(len, cells)):
            asked = [own or None for own in lists]
            del notes["asked"]
    labels = labels_of(tables[0], names) if tables else [()] * n
    numbers = _stated_numbers(tables[0], taken) if tables else [None] * n
    return [
        Row(
            number=numbers[i],
            results=_present(keys, values[i].tolist())
            | _present(notes, [as_note(cells[i]) for cells in notes.values()]),
            variances=_present(keys, variances[i].tolist()),
            state=states[i],
            absent=absent,
            asked=asked[i],
            labels=labels[i],
        )
        for i in range(n)
    ]


def _stated_numbers(table: pd.DataFrame, taken: set[Hashable]) -> list[Any]:
    """They may be another run's, so they count only beside the design of that trial."""
    if table.index.name == "trial":
        return table.index.tolist()
    return [None] * len(table) if "trial" in taken else frames.column(table, "trial").tolist()


def _present(keys: Any, cells: list[Any]) -> dict[Hashable, Any]:
    return {key: x for key, x in zip(keys, cells, strict=True) if not frames.is_missing(x)}


def _read_array(settings: Settings, X: Any) -> np.ndarray:
    designs = settings.designs("X", as_tensor("X", X) if X is None else X)
    for i in settings.categorical if settings.choices is None else ():
        if len(unknown := designs[~torch.isin(designs[:, i], settings.levels[i]), i]):
            raise InputError(
                f"X[:, {i}] must be one of the categories {settings.levels[i].tolist()}, "
                f"got {unknown[0].item()}."
            )
    values = designs.cpu().numpy()
    for i, column in enumerate(settings.names.inputs):
        if not column.is_numeric and not np.isin(values[:, i], range(len(column.known))).all():
            raise InputError(f"X[:, {i}] must hold positions in the levels of {column.name!r}.")
    return values


def _read_columns(
    table: pd.DataFrame, keys: list[Hashable], measured: list[Hashable]
) -> tuple[np.ndarray, np.ndarray]:
    """`n x k` values and variances. A standard error is in a pair, or in a column of its own."""
    values, variances = np.full((2, len(table), len(keys)), math.nan)
    for key in measured:
        cells, j = frames.column(table, key), keys.index(key)
        if cells.dtype == object and len(cells):
            means, variances[:, j] = zip(*map(split_error, cells.tolist()), strict=True)
            cells = pd.Series(np.fromiter(means, dtype=object), cells.index, name=key)
        values[:, j] = frames.to_numbers("Y", cells)
        if f"{key}_sem" not in keys:
            errors = frames.to_numbers("Y", frames.column(table, f"{key}_sem"))
            variances[:, j] = np.where(np.isnan(errors), variances[:, j], errors**2)
    return values, variances


def _read_matrix(name: str, Y: Any, X: Any, names: Names, n: int, k: int | None) -> np.ndarray:
    if names.outputs and "outputs" not in names.generated and _headers(Y):
        Y = frames.by_name_or_order(name, Y, names.outputs)
    if isinstance(Y, pd.DataFrame):
        Y = _aligned(name, Y, X, Names(False, []))
        if not Y.map(frames.parses).all(axis=None):
            Y = np.column_stack([frames.to_numbers(name, cells) for _, cells in Y.items()])
    # With nothing to say how many outputs there are, a value for each design is one objective.
    matrix = as_matrix(name, as_results(name, Y, n, k or 1), columns=k, allow_nan=True)
    return matrix.cpu().numpy()


def _read_variances(Yvar: Any, X: Any, names: Names, shape: tuple[int, ...]) -> np.ndarray:
    if names.is_named and frames.is_table(Yvar):
        keys = names.outputs or []
        table = _aligned("Yvar", frames.read("Yvar", Yvar, (), keys), X, names)
        if not any(key in table.columns for key in keys):
            frames.require("Yvar", list(table.columns), keys)
        given = np.column_stack([frames.to_numbers("Yvar", frames.column(table, k)) for k in keys])
    else:
        given = _read_matrix("Yvar", Yvar, X, names, *shape)
    if given.shape != shape:
        raise InputError(f"Yvar must have Y's shape, got {given.shape}.")
    if (given < 0).any():
        raise InputError(f"Yvar must not be negative, got {given[given < 0][0]}.")
    return given


def _aligned(name: str, table: pd.DataFrame, X: Any, names: Names) -> pd.DataFrame:
    """`table` in the order of `X`: by label where the two have the same labels."""
    if not isinstance(X, pd.DataFrame) or len(X) != len(table):
        return table
    own, wanted = table.index, X.index
    only_counts = own.equals(pd.RangeIndex(len(own)))
    has_inputs = any(key in table.columns for key in names.input_names)
    if not own.equals(wanted) and own.is_unique and wanted.is_unique and own.isin(wanted).all():
        by_label = table.loc[wanted]
        if only_counts and not has_inputs:
            raise InputError(
                f"X's labels are out of order, and {name}'s only count its rows. If {name} is in "
                f"X's order, give it index=X.index. If it goes by label, pass {name}.loc[X.index]."
            )
        if not only_counts or not _contradiction(by_label, X, names):
            table = by_label
    elif not (own.equals(wanted) or only_counts or has_inputs) and own.isin(wanted).any():
        raise InputError(
            f"{name} has only some of X's labels. If it is in X's order, give it index=X.index."
        )
    if problem := _contradiction(table, X, names):
        raise InputError(
            f"{name} contradicts X: {problem}. Give both the same index, or one table."
        )
    return table


def _contradiction(table: pd.DataFrame, X: pd.DataFrame, names: Names) -> str | None:
    """The first input that a table of results gives another value than `X` does."""
    for i, column in enumerate(names.inputs):
        if i in names.known_outputs.values() or column.name not in table.columns:
            continue
        theirs, ours = (frames.column(t, column.name).tolist() for t in (table, X))
        a, b = column.encode(theirs), column.encode(ours)
        for row in np.flatnonzero((a != b) & np.isfinite(b)):
            is_rounded = frames.rounds_to(b[row], a[row]) or frames.rounds_to(a[row], b[row])
            if not (frames.is_missing(theirs[row]) or is_rounded):
                label = frames.plain(X.index[row])
                return f"row {label!r} has {column.name} = {theirs[row]!r}, not {ours[row]!r}"
    return None


def _objectives_in(Y: Any, settings: Settings) -> list[Hashable]:
    """Every number in the first result is an objective, unless an input or a constraint has it."""
    first = Y[0] if isinstance(Y, list | tuple) and Y else Y
    if not isinstance(first, Mapping | pd.DataFrame | pd.Series):
        raise InputError(f"In a named run a result must be a dict by name, got {Y!r:.200}.")
    taken = [*settings.names.input_names, *itertools.chain(*constraint_reads(settings.question))]
    keys = [key for key, _ in first.items() if key not in taken and isinstance(key, str)]
    table = frames.read("Y", Y, keys)

    def is_result(cell: Any) -> bool:
        return frames.is_number(frames.plain(split_error(cell)[0])) or frames.is_missing(cell)

    objectives: list[Hashable] = [key for key in keys if all(map(is_result, table[key].tolist()))]
    if not objectives:
        raise InputError(f"A result must hold a number for an objective, got {Y!r:.200}.")
    return objectives


def _headers(table: Any, count: int = 0) -> list[Hashable] | None:
    """A frame's columns, or a row's, if they are names, and as many as any `count`."""
    labels = list(table.keys()) if isinstance(table, pd.DataFrame | pd.Series) else []
    are_names = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return [str(label) for label in labels] if are_names and count in (0, len(labels)) else None


def _check_count(designs: int, results: int) -> None:
    if designs != results:
        raise InputError(f"X and Y must have as many rows, got {designs} and {results}.")
