"""What a run calls its inputs and outputs, and the way between tables and tensors."""

from __future__ import annotations

import graphlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.engine.spaces.conditions import Rule, is_active
from botorch_epal.engine.utils.caveat import format_numbers
from botorch_epal.exceptions import InputError


@dataclass(frozen=True)
class Names:
    """A run that is not named knows only the columns of the frames that it has seen."""

    is_named: bool = False
    inputs: list[Column] | None = None
    outputs: list[Hashable] | None = None  # those that are objectives first
    objectives: list[Hashable] | None = None
    index: list[Any] | None = None  # of `choices`, unless it counts the rows
    index_names: list[Any] | None = None

    @property
    def input_names(self) -> list[Hashable]:
        return [column.name for column in self.inputs or ()]

    @property
    def known_outputs(self) -> dict[int, int]:
        """For each output that is a column of `choices`, the position of that column."""
        names, outputs = self.input_names * self.is_named, enumerate(self.outputs or ())
        return {j: names.index(name) for j, name in outputs if name in names}

    @cached_property
    def rules(self) -> list[Rule]:
        """The conditions on inputs, those of parents first."""
        names, inputs = self.input_names, self.inputs or []
        try:
            graph = {column.name: column.when for column in inputs}
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = " → ".join(map(str, error.args[1]))
            raise InputError(f"The conditions in bounds form a cycle: {cycle}.") from None
        children = [names.index(name) for name in order if name in names]
        return [self._rule(i, *pair) for i in children for pair in inputs[i].when.items()]

    def _rule(self, child: int, name: Hashable, levels: list[Any]) -> Rule:
        names, inputs = self.input_names, self.inputs or []
        where = f"The condition of {names[child]!r}"
        if name not in names:
            advice = frames.suggestion(name, names)
            raise InputError(f"{where} has the unknown input {name!r}.{advice}")
        parent = inputs[names.index(name)]
        if not levels or (parent.levels is None and not parent.is_integer):
            raise InputError(
                f"{where} must list levels of a Choice, an Integer or a stepped input."
            )
        codes = parent.encode(levels).tolist()
        for level, code in zip(levels, codes, strict=True):
            if code % 1 != 0 if parent.levels is None else code not in parent.codes:
                advice = frames.suggestion(level, parent.levels) if parent.levels else ""
                raise InputError(f"{where} has the unknown level {level!r} of {name!r}.{advice}")
        return Rule(child, names.index(name), tuple(codes))

    def encode(self, name: str, table: Any, optional: Sequence[int] = ()) -> np.ndarray:
        """`n x d`, with 0 for an inactive input, and NaN where an `optional` one is not given."""
        assert self.inputs is not None
        names = self.input_names
        needed = [key for i, key in enumerate(names) if i not in optional]
        frame = frames.read(name, table, [k for k in needed if not self._is_conditional(k)], names)
        columns = [frames.column(frame, key) for key in names]
        X = self.encode_columns([column.tolist() for column in columns])
        for i in np.flatnonzero(~np.isfinite(X).all(0)):
            if i not in optional:
                frames.require(name, list(frame.columns), [names[i]])
                raise self.inputs[i].refusal(name, columns[i], int(np.isfinite(X[:, i]).argmin()))
        return X

    def encode_columns(self, cells: Sequence[Sequence[Any]]) -> np.ndarray:
        """`n x d`, with 0 for an inactive input, and NaN for a value that has no number."""
        pairs = zip(self.columns(len(cells)), cells, strict=True)
        X = np.column_stack([column.encode(values) for column, values in pairs])
        return np.where(self._is_active(X), X, 0.0)

    def decode(self, X: Tensor | np.ndarray) -> dict[Hashable, list[Any]]:
        """The user's values by input, with None where one is inactive."""
        values = X if isinstance(X, np.ndarray) else X.double().cpu().numpy()
        decoded = {}
        for column, codes, active in zip(
            self.columns(X.shape[-1]), values.T, self._is_active(values).T, strict=True
        ):
            cells = np.full(len(codes), None, dtype=object)
            cells[active] = np.fromiter(column.decode(codes[active]), dtype=object)
            decoded[column.name] = cells.tolist()
        return decoded

    def designs(self, X: Tensor | np.ndarray) -> list[dict[Hashable, Any]]:
        """The same as a dict for each design."""
        decoded = self.decode(X)
        return [dict(zip(decoded, row, strict=True)) for row in zip(*decoded.values(), strict=True)]

    def describe(self, x: Tensor | np.ndarray) -> str:
        """One design in words for a message."""
        if self.inputs is None:
            return format_numbers(x)
        pairs = self.designs(x[None])[0].items()
        shown = [f"{k}={v:.4g}" if type(v) is float else f"{k}={v!r}" for k, v in pairs]
        return "(" + ", ".join(shown[:12] + ["…"] * (len(shown) > 12)) + ")"

    def columns(self, d: int) -> list[Column]:
        return self.inputs or [Column(f"x{i}") for i in range(d)]

    def objective_labels(self, m: int) -> list[Hashable]:
        known = self.objectives or []
        return known if len(known) == m else [f"y{j}" for j in range(m)]

    def output_labels(self, k: int) -> list[Hashable]:
        known = self.outputs or []
        return known if len(known) == k else [f"y{j}" for j in range(k)]

    def choice_label(self, row: int) -> Any:
        return row if self.index is None else self.index[row]

    def choice_index(self, rows: Sequence[int]) -> pd.Index:
        """The labels of these rows of `choices`."""
        return self.index_of(list(map(self.choice_label, rows)))

    def index_of(self, labels: list[Any]) -> pd.Index:
        """An index like that of `choices`, with these labels."""
        if len(names := self.index_names or [None]) > 1:
            parts = [x if isinstance(x, tuple) else (x,) * len(names) for x in labels]
            return pd.MultiIndex.from_tuples(parts, names=names)
        return pd.Index(labels, name=names[0], tupleize_cols=False)

    def to_frame(self, X: Tensor, index: pd.Index | None = None) -> pd.DataFrame:
        frame = frames.of_columns(self.decode(X))
        return frame if index is None else frame.set_axis(index)

    def _is_conditional(self, name: Hashable) -> bool:
        return any(column.when for column in self.inputs or () if column.name == name)

    def _is_active(self, X: np.ndarray) -> np.ndarray:
        if not self.rules:
            return np.ones(X.shape, dtype=bool)
        return is_active(self.rules, torch.as_tensor(X, device="cpu")).numpy()


@dataclass(frozen=True)
class Labels:
    """How a message points to a result."""

    names: Names
    numbers: Sequence[int] | None = None  # the trial behind each row of the data, in a run

    def output(self, j: int, k: int) -> Hashable:
        """The name of output `j` of `k`, or else its number."""
        known = self.names.outputs or ()
        return known[j] if len(known) == k else j

    def result(self, row: int, X: Tensor) -> str:
        """Row `row` of the data, whose designs are `X`."""
        if self.numbers is None:
            return f"row {row}" + f" {self.names.describe(X[row])}" * self.names.is_named
        trial = f"trial {self.numbers[row]} {self.names.describe(X[row])}"
        return trial if self.names.is_named else f"{trial}, which is row {row}"
