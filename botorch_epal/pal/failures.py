"""Where evaluations fail, judged from the nearest attempts."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_epal.pal.edge import Edge, find_edge
from botorch_epal.spaces.box import Box
from botorch_epal.tensors import chunk_rows, distances, distinct_rows, rows_in


class Failures:
    """One failure may be an accident. Two that are nearest neighbours mark a failing region."""

    def __init__(self, space: Box, X_measured: Tensor, X_failed: Tensor, seeks_edge: bool) -> None:
        self._space, self._X_measured = space, X_measured
        self.X = X_failed[~rows_in(X_failed, X_measured)] if len(X_failed) else X_failed
        self.persistent = False
        if len(self.X) > 1:
            to_success, _, to_another_failure, _ = self._nearest(self.X, space.embed)
            self.persistent = bool((to_another_failure < to_success).any())
        self._edge: Edge | None = None
        if self.persistent and seeks_edge:
            self._edge = find_edge(*(space.embed(distinct_rows(X)) for X in (X_measured, self.X)))

    def hides(self, low: Tensor, high: Tensor) -> Tensor:
        """Cells that are everywhere twice as near to two failures as to any success."""
        if not self.persistent:
            return torch.zeros_like(low[:, 0], dtype=torch.bool)
        is_categorical = self._space.is_categorical
        centre = low + (high - low) * 0.5 * ~is_categorical
        reach = self._space.extent(low, high) * (0.5 + 0.5 * is_categorical.to(low))
        radius = reach.norm(dim=-1)
        to_success, _, to_second_failure, _ = self._nearest(centre, self._space.embed)
        hidden = 2 * (to_second_failure + radius) < to_success - radius
        if self._edge is None:
            return hidden
        radius = self._edge.radius(reach, is_categorical)
        to_success, _, to_second_failure, clearance = self._nearest(centre, self._place)
        # An edge reaches far sideways, so it hides only what lies beyond a failure.
        return hidden | (clearance.maximum(2 * (to_second_failure + radius)) < to_success - radius)

    def doubts(self, X: Tensor) -> Tensor:
        """Designs that are nearer to a failure than to any success."""
        if not len(self.X):
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        to_success, to_failure, _, _ = self._nearest(X, self._place)
        return to_failure < to_success

    def trusts(self, X: Tensor) -> Tensor:
        """Designs that may be returned. Once a region fails, only measured ones are known safe."""
        return rows_in(X, self._X_measured) if self.persistent else ~self.doubts(X)

    @property
    def input_weights(self) -> Tensor:
        """`d`: how much each input bears on whether a cell is hidden."""
        if self._edge is None:
            return torch.ones_like(self._space.scale)
        return self._edge.weights(self._space.is_categorical)

    def _place(self, X: Tensor) -> Tensor:
        positions = self._space.embed(X)
        return positions if self._edge is None else self._edge.place(positions)

    def _nearest(
        self, X: Tensor, place: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Distances to the nearest success and the two nearest failures, and the lesser of
        those two failures' own distances to a success."""
        successes, failures, parts = place(self._X_measured), place(self.X), []
        clearance = _padded(distances(failures, successes)).amin(-1)
        clearance = _padded(clearance.unsqueeze(0))[0]
        for chunk in place(X.detach()).split(chunk_rows(len(successes) + len(failures))):
            to_success = _padded(distances(chunk, successes)).amin(-1, keepdim=True)
            to_failures, which = _padded(distances(chunk, failures)).topk(2, largest=False)
            parts.append(torch.cat([to_success, to_failures, clearance[which].amin(-1, True)], -1))
        first, second, third, fourth = torch.cat(parts).T
        return first, second, third, fourth


def _padded(distance: Tensor) -> Tensor:
    """So that every row has a nearest and a second nearest."""
    return torch.nn.functional.pad(distance, (0, 2), value=math.inf)
