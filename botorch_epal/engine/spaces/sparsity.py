"""Designs in which at most k of some inputs are above 0, as in a blend of few ingredients."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import arange, like

# The share of neighbours in which two inputs trade their amounts, which no small step would do.
SWAPS = 0.3


@dataclass(frozen=True)
class Sparsity:
    groups: tuple[tuple[tuple[int, ...], int], ...]  # some inputs, and how many may be above 0

    def allows(self, X: Tensor) -> Tensor:
        allowed = torch.ones_like(X[..., 0], dtype=torch.bool)
        for inputs, most in self._groups(X):
            allowed &= (X[..., inputs] > 0).sum(-1) <= most
        return allowed

    def excess(self, X: Tensor) -> Tensor:
        """`n x groups`: the sum of all but the largest amounts, which is 0 at a legal design."""
        parts = [X[:, inputs].sort().values[:, :-most].sum(-1) for inputs, most in self._groups(X)]
        return torch.stack(parts, dim=-1)

    def ceiling(self, rank: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """`n x d`: `high` for the inputs that can't be 0 and for the first by `rank`, else 0."""
        rank, high = rank.masked_fill(low > 0, math.inf), high.expand_as(rank).clone()
        for inputs, most in self._groups(rank):
            own = rank[:, inputs].masked_fill(high[:, inputs] <= 0, -math.inf)
            place = own.argsort(descending=True, stable=True).argsort()
            high[:, inputs] *= (place < most) | own.isposinf()
        return high

    def narrowed(self, low: Tensor, high: Tensor) -> Tensor:
        """`high` of cells: where k inputs are surely above 0, the others are 0."""
        high = high.clone()
        for inputs, most in self._groups(low):
            is_used = low[:, inputs] > 0
            high[:, inputs] *= is_used | (is_used.sum(-1, keepdim=True) < most)
        return high

    def thinned(self, X: Tensor, low: Tensor, high: Tensor, is_summed: Tensor, seed: int) -> Tensor:
        """`X` with inputs chosen at random, each about as often among any first designs.

        A group whose inputs are all `is_summed` keeps its total.
        """
        rank = torch.zeros_like(X)
        for g, (inputs, most) in enumerate(self._groups(X)):
            # Each shuffle of the inputs serves as many designs as it has whole shares.
            count, turns = len(inputs), max(len(inputs) // most, 1)
            luck = np.random.default_rng([seed, g]).random((-(-len(X) // turns), count))
            places = luck.argsort(-1)[:, None] - most * np.arange(turns)[:, None]
            rank[:, inputs] = like(-(places % count).reshape(-1, count)[: len(X)], X)
        kept = X.minimum(self.ceiling(rank, low, high))
        for inputs, _ in self._groups(X):
            totals = [values[:, inputs].sum(-1, keepdim=True) for values in (X, kept)]
            growth = (totals[0] / totals[1]).nan_to_num(1.0, 1.0)
            kept[:, inputs] *= growth.where(is_summed[inputs].all(), 1.0)
        return kept

    def swapped(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        """In some rows, an input that is in use has traded amounts with any other of its group."""
        X, rows = X.clone(), arange(len(X), X)
        for inputs, _ in self._groups(X):
            luck = like(rng.random((2, len(X), len(inputs))), X)
            used, other = (inputs[x.argmax(-1)] for x in (luck[0] * (X[:, inputs] > 0), luck[1]))
            other = other.where(like(rng.random(len(X)), X) < SWAPS / len(self.groups), used)
            X[rows, used], X[rows, other] = X[rows, other], X[rows, used]
        return X

    def _groups(self, X: Tensor) -> list[tuple[Tensor, int]]:
        return [(like(inputs, X).long(), most) for inputs, most in self.groups]
