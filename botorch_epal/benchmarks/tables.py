"""A measured table as a problem: its rows are the choices, and their results are exact."""

from __future__ import annotations

import math
import sys
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.benchmarks.problems import Instance, signs_of
from botorch_epal.benchmarks.wanted import Units
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.question.inputs import as_vector
from botorch_epal.campaign.question.naming import in_order
from botorch_epal.campaign.question.relative import read_shares
from botorch_epal.campaign.tables.files import Reading
from botorch_epal.campaign.tables.table import Table, input_frame
from botorch_epal.engine.methods.dominance import pareto_front
from botorch_epal.engine.utils.tensors import RowIndex
from botorch_epal.engine.utils.warp import signed_log
from botorch_epal.exceptions import InputError

# The layouts of the public tables: in a checkout, and where an install puts them.
LAYOUT_FOLDERS = (Path(__file__).parents[2] / "studies", Path(sys.prefix) / "share/botorch_epal")
RELATIVE = 0.05
# For a public table, one with the same inputs. A layout may name another as `related`.
RELATED = {
    "jetson_inception_400": "jetson_inception_200",
    "jetson_inception_600": "jetson_inception_200",
    "jetson_inception_800": "jetson_inception_400",
    "spector_bfs_dense": "spector_bfs_sparse",
    "spector_bfs_sparse": "spector_bfs_dense",
    "storm_d": "storm_g",
    "storm_f": "storm_d",
    "storm_g": "storm_f",
    "nmt_en_ja": "nmt_ja_en",
    "nmt_ja_en": "nmt_en_ja",
    "nmt_so_en": "nmt_ja_en",
    "suzuki_case_1": "suzuki_case_3",
    "suzuki_case_2": "suzuki_case_1",
    "suzuki_case_3": "suzuki_case_2",
}


def layouts(folder: Path) -> dict[str, dict[str, Any]]:
    """How to read each table: by the folder's own `tables.toml`, or else by the project's."""
    for place in (folder, *LAYOUT_FOLDERS):
        if (path := place / "tables.toml").exists():
            return tomllib.loads(path.read_text(encoding="utf-8"))
    raise InputError(f"{folder} needs a tables.toml, such as studies/tables.toml of the project.")


def read_table(
    path: Path,
    maximize: Sequence[Any] = (),
    minimize: Sequence[Any] = (),
    ignore: Sequence[Any] = (),
    *,
    read_csv: dict[str, Any] | None = None,
    epsilon: Mapping[Any, float | str] | None = None,
) -> Instance:
    """Every other column is an input. A repeated design has the mean of its rows."""
    choices, values, columns, objectives = _read_rows(path, maximize, minimize, ignore, read_csv)
    categories = tuple(i for i, column in enumerate(columns) if column.is_category)
    default = dict(
        zip(objectives, (0.04 * (values.amax(0) - values.amin(0))).tolist(), strict=True)
    )
    given, relative = read_shares(in_order("--epsilon", default | dict(epsilon or {}), objectives))
    sizes = as_vector("--epsilon", given, values.device, positive=True)
    sign = signs_of(values, relative, objectives)
    table = _table(
        path.stem,
        choices,
        signed_log(values, sign),
        sizes.where(sign == 0, sizes.log1p()),
        categories,
    )
    signs = [1.0 if name in maximize else -1.0 for name in objectives]
    return replace(table, units=Units(objectives, signs, (sign != 0).tolist()))


def _read_rows(
    path: Path,
    maximize: Sequence[Any],
    minimize: Sequence[Any],
    ignore: Sequence[Any],
    read_csv: dict[str, Any] | None,
) -> tuple[Tensor, Tensor, list[Column], list[Any]]:
    """The distinct designs, their objectives to maximise, the inputs and the objectives' names."""
    objectives = [*maximize, *minimize]
    if not objectives or len(set(objectives)) < len(objectives):
        raise InputError("Name each objective of the table once, with --maximize or --minimize.")
    table = _stated(path, read_csv) if read_csv else _found(path, [*objectives, *ignore])
    frames.require(str(path), list(table.columns), [*objectives, *ignore])
    objectives.sort(key=list(table.columns).index)
    Y = np.column_stack([table.numbers(name) for name in objectives])
    if np.isnan(Y).any():
        row, j = np.argwhere(np.isnan(Y))[0].tolist()
        raise table.error(objectives[j], row, "is empty")
    frame = input_frame(table, [*objectives, *ignore])
    if not (names := list(frame.columns)) or len(frame) < 2:
        raise InputError(f"{path} must have a column of inputs and at least 2 rows.")
    columns = [Column.of_series(frame[name], is_category=False) for name in names]
    X = np.column_stack([column.encode(frame[column.name].tolist()) for column in columns])
    Y = Y * [1 if name in maximize else -1 for name in objectives]
    means = (
        pd.DataFrame(np.hstack([X, Y]))
        .groupby(list(range(len(names))), sort=False, as_index=False)
        .mean()
    )
    choices, values = torch.tensor(means.to_numpy()).split([len(names), len(objectives)], dim=-1)
    if not (spread := values.amax(0) - values.amin(0)).all():
        raise InputError(f"{path}: the objective {objectives[int(spread.argmin())]!r} is constant.")
    return choices.contiguous(), values, columns, objectives


def _found(path: Path, names: list[Any]) -> Table:
    try:
        return Table.read(path, required=names)
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None


def _stated(path: Path, options: dict[str, Any]) -> Table:
    """A public table whose layout says how to split it, such as one with no header."""
    frame = pd.read_csv(path, **{"dtype": str, "keep_default_na": False} | options)
    columns = {key: frame[key].tolist() for key in frame.columns if "Unnamed: " not in str(key)}
    places = {key: i for i, key in enumerate(frame.columns)}
    return Table(path, columns, places, list(range(1, len(frame) + 1)), 0, Reading([]))


def _table(
    name: str, choices: Tensor, values: Tensor, epsilon: Tensor, cat_dims: tuple[int, ...]
) -> Instance:
    front = pareto_front(values)
    return Instance(
        name=name,
        function=_LookUp(RowIndex(choices), values),
        bounds=torch.stack([choices.amin(0), choices.amax(0)]),
        front=front,
        epsilon=epsilon,
        noise_std=torch.zeros_like(epsilon),
        ref_point=front.amin(0) - (0.1 * (front.amax(0) - front.amin(0))).maximum(epsilon),
        choices=choices,
        cat_dims=cat_dims,
    )


def public_table(folder: Path, name: str) -> Instance:
    path, *roles, options = _arguments(folder, name)
    return read_table(path, *roles, read_csv=options)


def related_rows(folder: Path, name: str) -> tuple[Tensor, Tensor] | None:
    """The designs and results of the table that is `related` to this one, in this one's numbers."""
    if (other := layouts(folder)[name].get("related") or RELATED.get(name)) is None:
        return None
    X, Y, theirs, _ = _read_rows(*_arguments(folder, other))
    ours = _read_rows(*_arguments(folder, name))[2]
    places = {column.name: i for i, column in enumerate(theirs)}
    cells = (theirs[places[c.name]].decode(X[:, places[c.name]].numpy()) for c in ours)
    X = torch.tensor(np.column_stack([c.encode(own) for c, own in zip(ours, cells, strict=True)]))
    return X[is_known := X.isfinite().all(-1)], Y[is_known]


def _arguments(folder: Path, name: str) -> tuple[Any, ...]:
    layout = layouts(folder)[name]
    options = {key: None if x is False else x for key, x in layout.get("read_csv", {}).items()}
    roles = (layout.get(role, ()) for role in ("maximize", "minimize", "ignore"))
    return folder / f"{name}.csv", *roles, options


def with_relative_epsilon(table: Instance) -> Instance:
    """The same rows, where ε is a share of the value of each objective that has one sign."""
    assert table.choices is not None
    values = table.f(table.choices)
    sign = values[0].sign() * (values.sign() == values[0].sign()).all(0)
    epsilon, values = table.epsilon.where(sign == 0, math.log1p(RELATIVE)), signed_log(values, sign)
    return _table(f"{table.name}/{RELATIVE:.0%}", table.choices, values, epsilon, table.cat_dims)


def is_flattering(table: Instance) -> bool:
    """Whether one row is within ε of the whole front, which any search finds soon."""
    return bool((table.front + table.epsilon >= table.front.amax(0)).all(-1).any())


@dataclass(frozen=True)
class _LookUp:
    index: RowIndex
    values: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return self.values[self.index.find(X)]
