"""Where evaluations fail, judged from the nearest attempts."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.edge import Edge, find_edge
from botorch_epal.engine.utils.tensors import chunk_rows, distances, distinct_rows, rows_in


class Failures:
    """One failure may be an accident. Two that are nearest neighbours mark a failing region."""

    def __init__(self, space: Box, X_measured: Tensor, X_failed: Tensor, seeks_edge: bool) -> None:
        self._space, self._X_measured = space, X_measured
        self.X = X_failed[~rows_in(X_failed, X_measured)] if len(X_failed) else X_failed
        self._plain = _Attempts(space, X_measured, self.X)
        self.persistent = False
        if len(self.X) > 1:
            to_success, to_failures, _ = self._plain.nearest(self.X)
            self.persistent = bool((to_failures[:, 1] < to_success).any())
        self._edge: Edge | None = None
        if self.persistent and seeks_edge:
            self._edge = find_edge(*(space.embed(distinct_rows(X)) for X in (X_measured, self.X)))
        self._by_edge = _Attempts(space, X_measured, self.X, self._edge)

    def hides(self, low: Tensor, high: Tensor) -> Tensor:
        """Cells that are everywhere twice as near to two failures as to any success."""
        if not self.persistent:
            return torch.zeros_like(low[:, 0], dtype=torch.bool)
        is_categorical = self._space.is_categorical
        centre = low + (high - low) * 0.5 * ~is_categorical
        reach = self._space.extent(low, high) * (0.5 + 0.5 * is_categorical.to(low))
        radius = reach.norm(dim=-1)
        to_success, to_failures, _ = self._plain.nearest(centre)
        hidden = 2 * (to_failures[:, 1] + radius) < to_success - radius
        if self._edge is None:
            return hidden
        radius = self._edge.radius(reach, is_categorical)
        to_success, to_failures, which = self._by_edge.nearest(centre)
        # An edge reaches far sideways, so it hides only what lies beyond a failure.
        clearance = self._by_edge.clearance[which].amin(-1)
        return hidden | (clearance.maximum(2 * (to_failures[:, 1] + radius)) < to_success - radius)

    def doubts(self, X: Tensor) -> Tensor:
        """Designs that are nearer to a failure than to any success."""
        if not len(self.X):
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        to_success, to_failures, _ = self._by_edge.nearest(X)
        return to_failures[:, 0] < to_success

    def trusts(self, X: Tensor) -> Tensor:
        """Designs that may be returned. Once a region fails, only measured ones are known safe."""
        return rows_in(X, self._X_measured) if self.persistent else ~self.doubts(X)

    @property
    def input_weights(self) -> Tensor:
        """`d`: how much each input bears on whether a cell is hidden."""
        if self._edge is None:
            return torch.ones_like(self._space.scale)
        return self._edge.weights(self._space.is_categorical)


class _Attempts:
    """Successes and failures, under an edge's distance or else the plain one."""

    def __init__(
        self, space: Box, X_measured: Tensor, X_failed: Tensor, edge: Edge | None = None
    ) -> None:
        self._space, self._edge = space, edge
        self._successes, self._failures = self._place(X_measured), self._place(X_failed)

    def nearest(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Distances to the nearest success and (`n x 2`) two nearest failures, and which two."""
        rows, parts = chunk_rows(len(self._successes) + len(self._failures)), []
        for chunk in self._place(X.detach()).split(rows):
            to_success = _padded(distances(chunk, self._successes)).amin(-1)
            to_failures, which = _padded(distances(chunk, self._failures)).topk(2, largest=False)
            parts.append((to_success, to_failures, which))
        to_success, to_failures, which = (torch.cat(part) for part in zip(*parts, strict=True))
        return to_success, to_failures, which

    @cached_property
    def clearance(self) -> Tensor:
        """Each failure's distance to the nearest success."""
        return _padded(distances(self._failures, self._successes).amin(-1))

    def _place(self, X: Tensor) -> Tensor:
        positions = self._space.embed(X)
        return positions if self._edge is None else self._edge.place(positions)


def _padded(distance: Tensor) -> Tensor:
    """So that every row has a nearest and a second nearest."""
    return torch.nn.functional.pad(distance, (0, 2), value=math.inf)
