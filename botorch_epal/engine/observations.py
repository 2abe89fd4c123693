"""Results as tensors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from botorch_epal.engine.utils.tensors import TensorTable


@dataclass(frozen=True)
class Observations(TensorTable):
    X: Tensor  # n x d
    Y: Tensor  # n x k; NaN where not measured
    Yvar: Tensor  # n x k; NaN where the noise is unknown

    @property
    def failed(self) -> Tensor:
        return self.Y.isnan().all(-1)

    @property
    def exact(self) -> Tensor:
        """Which results leave nothing to learn about their design."""
        return (~self.Y.isnan() & (self.Yvar == 0)).all(-1)

    @cached_property
    def has_gaps(self) -> bool:
        return bool(self.Y.isnan().any())

    @cached_property
    def successes(self) -> Observations:
        return self[~self.failed] if self.has_gaps else self
