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
from botorch_epal.exceptions import InputError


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
        listed = [column.name for column in self.names.inputs or () if not column.is_numeric]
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
    """An affine function of named outputs, as a checkpoint remembers it."""

    weights: Mapping[Any, float]
    offset: float

    def __call__(self, Y: Mapping[Hashable, Tensor]) -> Tensor:
        terms = [weight * Y[name] for name, weight in self.weights.items()]
        return sum(terms[1:], terms[0]) + self.offset


@dataclass(frozen=True)
class WeightedSums:
    """The same for each of several named objectives."""

    sums: Mapping[Hashable, WeightedSum]

    def __call__(self, Y: Mapping[Hashable, Tensor]) -> dict[Hashable, Tensor]:
        return {name: function(Y) for name, function in self.sums.items()}


def probe(
    name: str, function: Callable[..., Any], device: torch.device | None
) -> tuple[list[Hashable], Any]:
    """The outputs that a function reads, and what it returns."""

    class Recorder(dict[Hashable, Tensor]):
        def __missing__(self, key: Hashable) -> Tensor:
            if not isinstance(key, str):
                raise KeyError(key)
            return self.setdefault(key, torch.ones(3, dtype=torch.float64, device=device or "cpu"))

    try:
        returned = function(seen := Recorder())
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"In a named run, {name} gets a dict of tensors, as in Y['cost']. It raised {error!r}."
        ) from error
    return list(seen), returned
