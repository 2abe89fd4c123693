"""A measured table as a problem: its rows are the choices, and their results are exact."""

from __future__ import annotations

import math
import sys
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.benchmarks.problems import Instance
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.engine.methods.dominance import pareto_front
from botorch_epal.engine.utils.tensors import RowIndex
from botorch_epal.engine.utils.warp import signed_log
from botorch_epal.exceptions import InputError

# The layouts of the public tables: in a checkout, and where an install puts them.
LAYOUT_FOLDERS = (Path(__file__).parents[2] / "studies", Path(sys.prefix) / "share/botorch_epal")
RELATIVE = 0.05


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
) -> Instance:
    """Every other column is an input. A repeated design has the mean of its rows."""
    objectives = [*maximize, *minimize]
    if not objectives or len(set(objectives)) < len(objectives):
        raise InputError("Name each objective of the table once, with --maximize or --minimize.")
    try:
        frame = pd.read_csv(
            path, **{"keep_default_na": False, "na_values": [""]} | (read_csv or {})
        )
    except (OSError, UnicodeError, pd.errors.EmptyDataError, pd.errors.ParserError) as error:
        raise InputError(f"{path} can't be read as a CSV file in UTF-8: {error}") from None
    frame = frames.read(str(path), frame.dropna(how="all"), [*objectives, *ignore])
    objectives.sort(key=list(frame.columns).index)
    Y = np.column_stack([frames.to_numbers(str(path), frame[name]) for name in objectives])
    for row, j in np.argwhere(np.isnan(Y))[:1]:
        raise frames.not_a_number(str(path), frame[objectives[j]], int(row))
    names = [
        c for c in frame.columns if c not in (*objectives, *ignore) and "Unnamed: " not in str(c)
    ]
    if not names or len(frame) < 2:
        raise InputError(f"{path} must have a column of inputs and at least 2 rows.")
    columns = [Column.of_series(frame[name], is_category=False) for name in names]
    X = np.column_stack([column.encode(frame[column.name].tolist()) for column in columns])
    for row, i in np.argwhere(~np.isfinite(X))[:1]:
        raise columns[i].refusal(str(path), frame[names[i]], int(row))
    Y = Y * [1 if name in maximize else -1 for name in objectives]
    means = (
        pd.DataFrame(np.hstack([X, Y]))
        .groupby(list(range(len(names))), sort=False, as_index=False)
        .mean()
    )
    choices, values = torch.tensor(means.to_numpy()).split([len(names), len(objectives)], dim=-1)
    if not (epsilon := 0.04 * (values.amax(0) - values.amin(0))).all():
        raise InputError(
            f"{path}: the objective {objectives[int(epsilon.argmin())]!r} is constant."
        )
    categories = tuple(i for i, column in enumerate(columns) if column.is_category)
    return _table(path.stem, choices.contiguous(), values, epsilon, categories)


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
        noise_std=0 * epsilon,
        ref_point=front.amin(0) - (0.1 * (front.amax(0) - front.amin(0))).maximum(epsilon),
        choices=choices,
        cat_dims=cat_dims,
    )


def public_table(folder: Path, name: str) -> Instance:
    layout = layouts(folder)[name]
    options = {key: None if x is False else x for key, x in layout.get("read_csv", {}).items()}
    roles = (layout.get(role, ()) for role in ("maximize", "minimize", "ignore"))
    return read_table(folder / f"{name}.csv", *roles, read_csv=options)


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
