"""Inputs that say how faithfully a design is measured, and not what the design is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.spaces.box import TOLERANCE, Box
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.utils.tensors import distances, like, row_keys

# The most combinations of levels that a proposal is chosen from.
MAX_SOURCES = 32


@dataclass(frozen=True)
class Fidelities:
    space: Box  # in which they are free
    target: dict[int, float]
    levels: dict[
        int, list[float]
    ]  # of each, those that are proposed, ascending and with the target

    def at_target(self, X: Tensor) -> Tensor:
        return self.values.where(self.is_fidelity, X)

    def is_target(self, X: Tensor) -> Tensor:
        return ((X - self.at_target(X)).abs() <= TOLERANCE * self.space.scale).all(-1)

    def distance(self, X: Tensor) -> Tensor:
        """From the target, in ranges. A target at a bound has the slope of the side within them."""
        offset = (X - self.at_target(X)) / self.space.scale
        is_above = (offset > 0) | ((offset == 0) & (self.values <= self.space.low))
        return offset.where(is_above, -offset).sum(-1)

    def versions(self, X: Tensor) -> Tensor:
        """`n x S x d`: each design at each combination of levels, the target first."""
        return self._combinations.where(self.is_fidelity, X.unsqueeze(-2))

    def legal_versions(self, X: Tensor) -> Tensor:
        """For a version that is not legal, a pool's nearest row at its levels, or else
        the design."""
        sites, space = self.versions(X).flatten(0, 1), self.space
        if isinstance(space, Pool):
            levels = [row_keys(x * self.is_fidelity) for x in (sites, space.rows)]
            distance = distances(space.embed(sites), space.embed(space.rows))
            distance, nearest = distance.masked_fill(
                levels[0][:, None] != levels[1], torch.inf
            ).min(-1)
            sites = space.rows[nearest].where(distance.isfinite().unsqueeze(-1), sites)
        is_legal = space.contains(sites).view(len(X), -1, 1)
        return sites.unflatten(0, (len(X), -1)).where(is_legal, X.unsqueeze(1))

    @cached_property
    def is_fidelity(self) -> Tensor:
        return like([i in self.target for i in range(self.space.d)], self.space.is_categorical)

    @cached_property
    def values(self) -> Tensor:
        """`d`: the targets, and 0 for other inputs."""
        return like([self.target.get(i, 0.0) for i in range(self.space.d)], self.space.low)

    @cached_property
    def _combinations(self) -> Tensor:
        own = [
            like(
                sorted(self.levels.get(i, [0.0]), key=lambda x: x != self.target.get(i)),
                self.values,
            )
            for i in range(self.space.d)
        ]
        rows = torch.cartesian_prod(*own).reshape(-1, self.space.d)
        return rows[:: -(-len(rows) // MAX_SOURCES)]
