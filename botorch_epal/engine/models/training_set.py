"""Everything that a fit of the default model depends on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from botorch_epal.engine.utils.warp import InputWarp


@dataclass(frozen=True)
class Geometry:
    """What a kernel knows of the space."""

    warp: InputWarp
    on_log_scale: np.ndarray  # d: by the user's word
    is_pool: bool


@dataclass(frozen=True)
class TrainingSet:
    geometry: Geometry
    groups: list[slice]  # of outputs that share a kernel; a known output is in none
    X: Tensor
    Y: Tensor  # NaN where not measured
    Yvar: Tensor  # NaN where the noise is to be inferred
    fallback_scale: Tensor  # k: for an output that is constant

    def first(self, count: int) -> TrainingSet:
        return replace(self, X=self.X[:count], Y=self.Y[:count], Yvar=self.Yvar[:count])
