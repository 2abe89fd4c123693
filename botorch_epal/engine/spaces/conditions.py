"""Inputs that exist only under some levels of others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import like


class Rule(NamedTuple):
    """Input `child` is active only where input `parent` is active and has one of `values`."""

    child: int
    parent: int
    values: tuple[float, ...]


def is_active(rules: Sequence[Rule], low: Tensor, high: Tensor | None = None) -> Tensor:
    """`... x d`: the inputs that are active at designs, or anywhere in cells.

    The rules of a parent must come before those of its children.
    """
    high = low if high is None else high
    active = list(torch.ones_like(low, dtype=torch.bool).unbind(-1))
    for child, parent, values in rules:
        allowed = like(values, low)
        holds = (low[..., parent, None] <= allowed) & (allowed <= high[..., parent, None])
        active[child] = active[child] & active[parent] & holds.any(-1)
    return torch.stack(active, dim=-1)


@dataclass(frozen=True)
class Conditions:
    """An inactive input rests at one value, so designs that differ only there are equal rows."""

    rules: Sequence[Rule]
    rest: Tensor  # d

    def pin(self, X: Tensor) -> Tensor:
        """`X` with its inactive inputs at rest."""
        return X.where(is_active(self.rules, X), self.rest.to(X)) if self.rules else X

    def fill(self, X: Tensor, values: Tensor) -> Tensor:
        """`X` with these values for its inactive inputs."""
        return X.where(is_active(self.rules, X), values)

    def below(self, parent: int) -> list[int]:
        """The inputs that this one can make inactive."""
        found = [parent]
        for rule in self.rules:
            if rule.parent in found:
                found.append(rule.child)
        return found[1:]

    def shrink(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The cells, with no extent along the inputs that are inactive throughout them."""
        active = is_active(self.rules, low, high)
        return low.where(active, self.rest), high.where(active, self.rest)
