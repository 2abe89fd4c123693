"""Call the user's functions with names and with the user's own values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.engine.spaces.nonlinear import on_rows
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import AbsentFunction, InputError


@dataclass(frozen=True)
class OfOutputs:
    """Calls a function with a dict of tensors, in place of their last dimension."""

    function: Callable[..., Any]
    names: Sequence[Hashable]
    returns: Sequence[Hashable] | None = None

    def __call__(self, values: Tensor) -> Tensor:
        result = self.function(dict(zip(self.names, values.unbind(-1), strict=True)))
        if self.returns is None:
            return result
        return torch.stack([result[name] for name in self.returns], dim=-1)


@dataclass(frozen=True)
class OfDesigns:
    """Calls a function of one design on each row of `n x d`, with the dict that `f` would get."""

    function: Callable[..., Any]
    names: Names

    def __call__(self, X: Tensor) -> Tensor:
        designs = self.names.designs(X)
        try:
            values = np.array([self.function(design) for design in designs])
            return torch.as_tensor(values if values.dtype == bool else values * 1.0).to(X.device)
        except (ArithmeticError, AttributeError, TypeError):
            return self._with_tensors(X, designs)

    def _with_tensors(self, X: Tensor, designs: list[dict[Hashable, Any]]) -> Tensor:
        """For a function written with torch: numeric inputs are tensors, and levels are not."""
        listed = [column.name for column in self.names.inputs if not column.is_numeric]
        groups = defaultdict(list)
        for row, design in enumerate(designs):
            groups[tuple((k, v) for k, v in design.items() if k in listed or v is None)].append(row)
        order = like([row for rows in groups.values() for row in rows], X).long()
        chunks = X[order].split([len(rows) for rows in groups.values()])
        values = [
            on_rows(partial(self._at, dict(levels)), chunk).reshape(len(chunk))
            for levels, chunk in zip(groups, chunks, strict=True)
        ]
        return torch.cat(values)[order.argsort()]

    def _at(self, levels: dict[Hashable, Any], x: Tensor) -> Tensor:
        return self.function(dict(zip(self.names.input_names, x.unbind(), strict=True)) | levels)


@dataclass(frozen=True)
class WeightedSum:
    """An affine function of the outputs, by name or by position. A checkpoint can hold it."""

    weights: Mapping[Any, float]
    offset: float = 0.0

    def __call__(self, Y: Mapping[Hashable, Tensor] | Tensor) -> Tensor:
        read = {key: Y[key] if isinstance(Y, Mapping) else Y[..., key] for key in self.weights}
        terms = (self.weights[key] * values for key, values in read.items() if self.weights[key])
        return sum(terms, torch.zeros_like(next(iter(read.values())))) + self.offset


@dataclass(frozen=True)
class WeightedSums:
    """The same for each of several objectives."""

    sums: Mapping[Any, WeightedSum]

    def __call__(self, Y: Mapping[Hashable, Tensor] | Tensor) -> dict[Hashable, Tensor] | Tensor:
        values = {name: function(Y) for name, function in self.sums.items()}
        return values if isinstance(Y, Mapping) else torch.stack(list(values.values()), dim=-1)


def as_weighted_sums(
    weight: Tensor, offset: Tensor, m: int, maximize: Sequence[bool], names: Names
) -> tuple[WeightedSums, list[WeightedSum]]:
    """The `m` objectives and the constraints that affine `Criteria` stand for."""
    keys: Sequence[Any] = (names.outputs or ()) if names.is_named else range(len(weight))
    signs = -torch.ones_like(offset)
    signs[:m] = like([1.0 if flag else -1.0 for flag in maximize], offset)
    sums, end = [], 0
    for j, column in enumerate((signs * weight).T.tolist()):
        # A named run orders its outputs as they are first read, and weights of 0 keep that order.
        used = [i for i, w in enumerate(column) if w] or [0]
        start, end = end, len(keys) if j == len(offset) - 1 else max(end, used[-1] + 1)
        terms = {keys[i]: column[i] for i in sorted({*used, *range(start, end)})}
        sums.append(WeightedSum(terms, float(signs[j] * offset[j])))
    return WeightedSums(dict(zip(names.objective_labels(m), sums, strict=False))), sums[m:]


@dataclass(frozen=True)
class Absent:
    """Stands in for a function of the user's, which a checkpoint never holds."""

    option: str

    def __call__(self, *args: Any) -> Any:
        raise AbsentFunction(
            f"This copy of the run lacks its {self.option}. Pass that to AdaptiveEpsilonPAL.load, "
            "with the copy's state_dict()."
        )


def functions_in(value: Any) -> list[Callable[..., Any]]:
    """Those that an option holds, however they are nested."""
    if isinstance(value, list | tuple | Mapping):
        items = value.values() if isinstance(value, Mapping) else value
        return [function for item in items for function in functions_in(item)]
    return [value] if callable(value) else []


def probe(name: str, function: Callable[..., Any], device: str) -> tuple[list[Hashable], Any]:
    """The outputs that a function reads, and what it returns."""

    class Recorder(dict[Hashable, Tensor]):
        def __missing__(self, key: Hashable) -> Tensor:
            if not isinstance(key, str):
                raise KeyError(key)
            return self.setdefault(key, torch.ones(3, dtype=torch.float64, device=device))

    try:
        returned = function(seen := Recorder())
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"In a named run, {name} gets a dict of tensors, as in Y['cost']. It raised {error!r}."
        ) from error
    return list(seen), returned
