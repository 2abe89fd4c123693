"""Where evaluations fail, or lack an output."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.classifier import Classifier
from botorch_epal.engine.utils.tensors import TensorTable, chunk_rows, is_first, rows_in


@dataclass(frozen=True)
class Attempts(TensorTable):
    X: Tensor
    has_failed: Tensor  # n: whether it gave nothing of use
    lacks: Tensor  # n x k: the needed outputs that the others came back without
    batch: Tensor  # n: the asks that came before its result, or −1 if that is not known


class Failures:
    """One classifier says where evaluations can work, and one more where each output can
    be read."""

    def __init__(self, space: Box, attempts: Attempts, X_worked: Tensor) -> None:
        """`X_worked` holds the designs that have given all the outputs, in one attempt
        or several."""
        self._space, self._attempts = space, attempts
        self.X, self._X_twice, self.persistent = attempts.X[:0], attempts.X[:0], False
        self._X_worked, self._classifiers = X_worked, list[Classifier]()
        if not (attempts.has_failed | attempts.lacks.any(-1)).any():
            return
        X, has_failed = attempts.X, attempts.has_failed
        is_new = ~rows_in(X, self._X_worked)
        self.X = X[has_failed & is_new]
        # A table may hold rows that always fail, wherever they lie.
        self._X_twice = self.X[~is_first(self.X)]
        self.persistent = len(self._X_twice) > 0
        if len(self.X):
            self._classifiers.append(self._fit(attempts, has_failed, TRUST.failing_odds))
            self.persistent |= self._leaves_out(self._classifiers[-1], self.X)
        # What was told before any ask may be old data, in which an output was never tried.
        for j in attempts.lacks[attempts.batch > 0].any(0).nonzero()[:, 0].tolist():
            self._classifiers.append(classifier := self._of_output(j))
            if self._leaves_out(classifier, X[attempts.lacks[:, j]]):
                lost = X[attempts.lacks[:, j] & is_new & ~rows_in(X, self.X)]
                self.X, self.persistent = torch.cat([self.X, lost]), True

    def chance(self, X: Tensor) -> Tensor:
        """That each design can give all the outputs."""
        chance, positions = torch.ones_like(X[:, 0]), self._space.embed(X.detach())
        for classifier in self._classifiers:
            chance = chance * classifier.chance(positions)
        if not self._classifiers:
            return chance
        return chance.masked_fill(rows_in(X, self._X_twice), 0.0).masked_fill(
            rows_in(X, self._X_worked), 1.0
        )

    def hides(self, low: Tensor, high: Tensor) -> Tensor:
        """Designs that are unlikely to work, or cells that are so at their centre and faces.

        A cell that holds a success, or several categories, is never hidden.
        """
        if not self.persistent:
            return torch.zeros_like(low[:, 0], dtype=torch.bool)
        centre = low + (high - low) / 2
        hidden = self.chance(centre) < TRUST.least_workable
        if low is high:
            return hidden
        hidden &= ~((high > low) & self._space.is_categorical).any(-1)
        cells = (hidden & (high > low).any(-1)).nonzero()[:, 0]
        d, worked = low.shape[-1], self._X_worked
        for own in cells.split(chunk_rows(d * max(len(worked), 2 * d))) if len(cells) else ():
            a, b, middle = (x[own].unsqueeze(1) for x in (low, high, centre))
            is_axis = torch.ones_like(low[0]).diag().bool()
            faces = torch.cat([a.where(is_axis, middle), b.where(is_axis, middle), middle], dim=1)
            z = torch.special.ndtri(self.chance(faces.flatten(0, 1)).clamp(1e-12, 1 - 1e-12))
            lower, upper, inner = z.view(faces.shape[:2]).split(d, dim=1)
            # At a corner, the rises towards its faces add up.
            corner = inner[:, 0] + (lower.maximum(upper) - inner).clamp_min(0).sum(-1)
            has_success = ((a <= worked) & (worked <= b)).all(-1).any(-1)
            hidden[own] = (torch.special.ndtr(corner) < TRUST.least_workable) & ~has_success
        return hidden

    def doubts(self, X: Tensor) -> Tensor:
        """Designs that are likelier to fail than to work."""
        return self.chance(X) < 0.5

    def trusts(self, X: Tensor) -> Tensor:
        """Designs that may be returned. Once a region fails, only measured ones are known safe."""
        return rows_in(X, self._X_worked) if self.persistent else ~self.doubts(X)

    def unread(self, X: Tensor) -> Tensor:
        """`n x k`: the outputs that are likelier to be NaN than not at designs yet to work."""
        lacks, positions = self._attempts.lacks, self._space.embed(X)
        unread = lacks.new_zeros(len(X), lacks.shape[-1])
        for j in lacks.any(0).nonzero()[:, 0].tolist() if len(X) else ():
            unread[:, j] = self._of_output(j).chance(positions) < 0.5
        return unread & ~rows_in(X, self._X_worked).unsqueeze(-1)

    @cached_property
    def input_weights(self) -> Tensor:
        """`d`: how much each input bears on whether a cell is hidden."""
        rates = torch.stack([c.weight @ c.rates[:, 0] for c in self._classifiers]).sum(0)
        weights = rates[: self._space.d].masked_fill(self._space.is_categorical, rates.max())
        return (weights / weights.max().clamp_min(1e-300)).clamp_min(0.1)

    def _of_output(self, j: int) -> Classifier:
        attempts = self._attempts[~self._attempts.has_failed]
        return self._fit(attempts, attempts.lacks[:, j], TRUST.unread_odds)

    def _fit(self, attempts: Attempts, is_lost: Tensor, odds: float) -> Classifier:
        own = -1 - torch.arange(len(attempts), device=is_lost.device)
        batch = attempts.batch.where(attempts.batch >= 0, own)
        return Classifier.fit(self._space.embed(attempts.X), is_lost, batch, odds)

    def _leaves_out(self, classifier: Classifier, X: Tensor) -> bool:
        return bool(classifier.chance(self._space.embed(X)).min() < TRUST.least_workable)
