"""What the search needs from a group of model outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import TensorTable


@dataclass(frozen=True)
class CellBounds(TensorTable):
    """The range of μ ± bσ over each of n cells, for k outputs and a free axes."""

    lower: Tensor  # n x k
    upper: Tensor  # n x k
    mean_slope: Tensor  # n x k x a: change in μ from the centre to a face
    band_slope: Tensor  # n x k x a: change in bσ from the centre to a face
    slack: Tensor  # n x k x a: how much each axis adds to the bounds


@dataclass(frozen=True)
class Smoothness(TensorTable):
    """The paper's Assumption 1 for k outputs: sd(f(x) − f(y)) ≤ C ‖x − y‖^α on the unit cube."""

    constant: Tensor
    alpha: Tensor
    prior_std: Tensor


@dataclass(frozen=True)
class PathDraw:
    """Which sample paths to draw: M blocks of S paths."""

    blocks: int
    count: int
    frequencies: int  # of each block's draw from the prior
    probes: Tensor  # designs like those at which the paths will be evaluated
    rng: np.random.Generator


class Process(Protocol):
    """The posterior of k outputs that are independent of the model's other outputs."""

    num_outputs: int
    output_scale: OutputScale | None  # on which the posterior is, if not their own
    is_gaussian: bool
    is_independent: bool  # known to be Gaussian outputs that are independent of each other
    has_paths: bool  # otherwise each call of what `paths` returns is a new joint draw
    is_fitted: bool  # whether it is a fit of one setting of its hyperparameters, or a batch of such
    is_checked: bool  # whether `residuals` and `forecast_errors` test it
    has_prefix_posterior: bool  # whether `without` has any effect
    caveat: str | None  # why its cell bounds are estimates, if they are
    noise: Tensor  # k: variance of a new measurement

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and deviation at `n x d`, each `n x k`."""

    def covariance(self, X: Tensor) -> Tensor:
        """Each output's covariance within the batches of `b x q x d`: `b x k x q x q`."""

    def given(self, X_pending: Tensor) -> Process:
        """The same mean, with the variance that measuring `X_pending` will leave."""

    def without(self, X: Tensor, measured: Tensor) -> Process:
        """Before the latest results at `X` were in, or unchanged where that can't be known."""

    def paths(self, draw: PathDraw) -> Callable[[Tensor], Tensor]:
        """Joint samples, as a map of `n x d` or `M x n x d` to `M x k x n x S`."""

    def bound_cells(self, centre: Tensor, radius: Tensor, axes: Tensor, b: float) -> CellBounds:
        """Bounds over `centre ± radius`, where only `axes` have a radius."""

    def peak_rate(self, X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, int]:
        """(λ, p): near `X`, (f − μ)/σ has (bλ)ᵖ chances to exceed b along each whole axis."""

    def smoothness(self, X: Tensor, axes: Tensor, scale: Tensor) -> Smoothness:
        """Constants for inputs divided by `scale`. `X` samples the space."""

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        """Each output's training inputs and values."""

    def residuals(self) -> list[Tensor]:
        """Each output's standardised leave-one-out residuals, or none where there are none."""

    def left_out_stds(self) -> list[Tensor]:
        """The deviations that those residuals were divided by, where they are in its own units."""

    def forecast_errors(self, count: int) -> Tensor:
        """Standardised errors of each output's last results, each given those before it."""

    def fingerprint(self) -> Tensor:
        """Numbers that change when the prior does."""

    def cell_cost(self, num_axes: int) -> int:
        """Roughly the floating-point operations that bounding one cell takes."""
