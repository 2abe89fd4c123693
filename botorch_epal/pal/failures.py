"""Where evaluations fail, judged from the nearest attempts."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.spaces.box import Box
from botorch_epal.tensors import chunk_rows, distances, rows_in


class Failures:
    """One failure may be an accident. Two that are nearest neighbours mark a failing region."""

    def __init__(self, space: Box, X_measured: Tensor, X_failed: Tensor) -> None:
        self._space, self._X_measured = space, X_measured
        self.X = X_failed[~rows_in(X_failed, X_measured)] if len(X_failed) else X_failed
        self.persistent = False
        if len(self.X) > 1:
            to_success, _, to_another_failure = self._distances(self.X)
            self.persistent = bool((to_another_failure < to_success).any())

    def hides(self, low: Tensor, high: Tensor) -> Tensor:
        """Cells that are everywhere twice as near to two failures as to any success."""
        if not self.persistent:
            return torch.zeros_like(low[:, 0], dtype=torch.bool)
        extent = self._space.extent(low, high)
        radius = (extent * (0.5 + 0.5 * self._space.is_categorical)).norm(dim=-1)
        to_success, _, to_second_failure = self._distances(low + (high - low) * self._to_centre)
        return 2 * (to_second_failure + radius) < to_success - radius

    def trusts(self, X: Tensor) -> Tensor:
        """Designs that may be returned. Once a region fails, only measured ones are known safe."""
        if self.persistent:
            return rows_in(X, self._X_measured)
        if not len(self.X):
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        to_success, to_failure, _ = self._distances(X)
        return to_success <= to_failure

    @property
    def _to_centre(self) -> Tensor:
        return 0.5 * (~self._space.is_categorical).to(self.X)

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """To the nearest success, the nearest failure and the second nearest failure."""
        embed, parts = self._space.embed, []
        successes, failures = embed(self._X_measured), embed(self.X)
        for chunk in embed(X.detach()).split(chunk_rows(len(successes) + len(failures))):
            far = chunk.new_full((len(chunk), 2), math.inf)
            to_success = torch.cat([distances(chunk, successes), far], dim=-1).amin(-1, True)
            to_failures = torch.cat([distances(chunk, failures), far], dim=-1)
            parts.append(torch.cat([to_success, to_failures.topk(2, largest=False).values], -1))
        first, second, third = torch.cat(parts).T
        return first, second, third
