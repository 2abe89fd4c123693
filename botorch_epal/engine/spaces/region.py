"""The part of a space that a promise is about."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.engine.spaces.failures import Failures
from botorch_epal.engine.utils.tensors import rows_in


@dataclass(frozen=True)
class Region:
    """Designs are left out where evaluations keep failing, or if they fall short of `ref_point`."""

    failures: Failures
    ref_point: Tensor | None  # m, with the criteria's signs
    X_confirmed: Tensor | None = None  # if given, the only designs that may be returned
    X_pending: Tensor | None = None  # taken for measured when choosing, never when proving
    has_margin: bool = False

    @property
    def has_holes(self) -> bool:
        return self.failures.persistent

    @property
    def admits_only_measured(self) -> bool:
        return self.has_holes or self.X_confirmed is not None

    def leaves_out(self, low: Tensor, high: Tensor | None = None) -> Tensor:
        """Designs, or whole cells, that are left out whatever their values."""
        left_out = self.failures.hides(low, low if high is None else high)
        return left_out | self.failures.doubts(low) if self.has_margin else left_out

    def admits(self, X: Tensor) -> Tensor:
        """Designs that may be returned."""
        confirmed = self.X_confirmed
        admitted = self.failures.trusts(X) if confirmed is None else rows_in(X, confirmed)
        return admitted if self.X_pending is None else admitted | rows_in(X, self.X_pending)

    def with_margin(self) -> Region:
        """Also without the designs that are likelier to fail than to work."""
        return replace(self, has_margin=self.has_holes)

    def given(self, X_pending: Tensor) -> Region:
        earlier = [] if self.X_pending is None else [self.X_pending]
        return replace(self, X_pending=torch.cat([*earlier, X_pending]))
