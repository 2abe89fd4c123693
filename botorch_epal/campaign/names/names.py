"""What a run calls its inputs and outputs, and the way between tables and tensors."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.engine.spaces.conditions import Rule, is_active
from botorch_epal.engine.utils.caveat import format_list
from botorch_epal.exceptions import InputError


def generated(letter: str, count: int) -> list[Hashable]:
    return [f"{letter}{i}" for i in range(count)]


@dataclass(frozen=True)
class Names:
    """A run that is not named has x0, x1, … and y0, y1, …, until a frame shows it others."""

    is_named: bool
    inputs: list[Column]
    outputs: list[Hashable] | None = None  # once they are known. Objectives come first
    objectives: list[Hashable] | None = None
    generated: frozenset[str] = frozenset()  # of "inputs" and "outputs"
    index: list[Any] | None = field(default=None, compare=False)  # of `choices`, unless a count
    index_names: list[Any] | None = field(default=None, compare=False)
    # The outputs that are functions of one design.
    formulas: dict[Hashable, Callable[..., Any]] = field(default_factory=dict, compare=False)

    @property
    def d(self) -> int:
        return len(self.inputs)

    @cached_property
    def input_names(self) -> list[Hashable]:
        return [column.name for column in self.inputs]

    @cached_property
    def known_outputs(self) -> dict[int, int]:
        """For each output that is a column of `choices`, the position of that column."""
        names, outputs = self.input_names if self.is_named else [], enumerate(self.outputs or ())
        return {j: names.index(name) for j, name in outputs if name in names}

    @cached_property
    def measured(self) -> list[Hashable]:
        """The outputs that are neither such a column nor a formula."""
        outputs = [key for j, key in enumerate(self.outputs or ()) if j not in self.known_outputs]
        return [key for key in outputs if key not in self.formulas]

    def position(self, option: str, key: Any) -> int:
        """Of the input that an option gives by its name or by its position."""
        names = self.input_names
        if key in names and (self.is_named or isinstance(key, str)):
            return names.index(key)
        if isinstance(key, str):
            raise InputError(
                f"{option} has the unknown input {key!r}.{frames.suggestion(key, names)}"
            )
        if key not in range(-self.d, self.d):
            raise InputError(f"{option} must name inputs from 0 to {self.d - 1}, got {key!r}.")
        return int(key) % self.d

    def output(self, key: Hashable) -> Hashable:
        """The name of an output, which a run that is not named gives by its position."""
        if self.is_named or type(key) is not int:
            return key
        return dict(enumerate(self.outputs or ())).get(key, f"y{key}")

    def respelling(self, old: Names) -> tuple[dict, dict, dict]:
        """What the `old` inputs and outputs are called now, and by input the old levels.

        In a named run they may differ in case and spaces. Otherwise they go by position.
        """

        def renamed(part: str, before: Any, after: Any) -> dict[Any, Any]:
            if self.is_named:
                return frames.respelt(before or (), after or ())
            is_moved = part in old.generated or {*(before or ())} != {*(after or ())}
            pairs = zip(before or (), after or (), strict=False)
            return {a: b for a, b in pairs if is_moved and a != b}

        inputs = renamed("inputs", old.input_names, self.input_names)
        known = {inputs.get(c.name, c.name): c.known for c in old.inputs}
        levels = {
            (column.name, before): now
            for column in self.inputs
            for before, now in frames.respelt(
                known.get(column.name, ()), column.levels or ()
            ).items()
        }
        return inputs, renamed("outputs", old.outputs, self.outputs), levels

    @cached_property
    def rules(self) -> list[Rule]:
        """The conditions on inputs, those of parents first."""
        names, inputs = self.input_names, self.inputs
        try:
            graph = {column.name: column.when for column in inputs}
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = " → ".join(map(str, error.args[1]))
            raise InputError(f"The conditions in bounds form a cycle: {cycle}.") from None
        children = [names.index(name) for name in order if name in names]
        return [self._rule(i, *pair) for i in children for pair in inputs[i].when.items()]

    def _rule(self, child: int, name: Hashable, levels: list[Any]) -> Rule:
        names, inputs = self.input_names, self.inputs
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
        pairs = zip(self.inputs, cells, strict=True)
        X = np.column_stack([column.encode(values) for column, values in pairs])
        return np.where(self._is_active(X), X, 0.0)

    def decode(self, X: Tensor | np.ndarray) -> dict[Hashable, list[Any]]:
        """The user's values by input, with None where one is inactive."""
        values = X if isinstance(X, np.ndarray) else X.double().cpu().numpy()
        decoded = {}
        for column, codes, active in zip(
            self.inputs, values.T, self._is_active(values).T, strict=True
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
        pairs = self.designs(x[None])[0].items()
        shown = [f"{k}={v:.4g}" if type(v) is float else f"{k}={v!r}" for k, v in pairs]
        return f"({format_list(shown, most=12)})"

    def objective_labels(self, m: int) -> list[Hashable]:
        known = self.objectives or []
        return known if len(known) == m else generated("y", m)

    def output_labels(self, k: int) -> list[Hashable]:
        known = self.outputs or []
        return known if len(known) == k else generated("y", k)

    def choice_label(self, row: int) -> Any:
        return row if self.index is None else self.index[row]

    def choice_index(self, rows: Sequence[int]) -> pd.Index:
        """The labels of these rows of `choices`."""
        return self.index_of(list(map(self.choice_label, rows)))

    def index_of(self, labels: list[Any]) -> pd.Index:
        """An index like that of `choices`, with these labels."""
        return frames.index_of(labels, self.index_names or [None])

    def to_frame(self, X: Tensor, index: pd.Index | None = None) -> pd.DataFrame:
        frame = frames.of_columns(self.decode(X))
        return frame if index is None else frame.set_axis(index)

    def _is_conditional(self, name: Hashable) -> bool:
        return any(column.when for column in self.inputs if column.name == name)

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
        return self.names.output_labels(k)[j]

    def result(self, row: int, X: Tensor) -> str:
        """Row `row` of the data, whose designs are `X`."""
        place = f"row {row}" if self.numbers is None else f"trial {self.numbers[row]}"
        return f"{place} {self.names.describe(X[row])}"
