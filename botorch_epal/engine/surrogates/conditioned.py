"""An exact Gaussian process over one or more tasks, with a cached Cholesky factor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.surrogates.kernels import same_design
from botorch_epal.engine.surrogates.matheron import MatheronPaths
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.utils.tensors import cholesky, chunk_rows, like, row_keys
from botorch_epal.exceptions import InputError

# Variances are differences of numbers of the prior's size. Rounding must not make them zero.
ROUNDING = 1e-14
# A factor takes 8 N² bytes and N³ / 3 operations, for each output or group of tasks.
MAX_RESULTS, MAX_JOINT_VALUES = 10_000, 16_000


def check_size(num_values: int, num_tasks: int) -> None:
    limit = MAX_RESULTS if num_tasks == 1 else MAX_JOINT_VALUES
    if num_values > limit:
        raise InputError(
            f"An exact Gaussian process can take {MAX_RESULTS:,} results, or {MAX_JOINT_VALUES:,} "
            f"values in a multi-task model; got {num_values:,}. Use fewer, such as those near the "
            "front and a sample of the rest."
        )


class Covariance(Protocol):
    def __call__(self, X: Tensor, Z: Tensor) -> Tensor:
        """`... x n x d` and `... x n' x d` to `... x n x n'`."""

    def against(self, Z: Tensor) -> Callable[[Tensor], Tensor]:
        """The same with `Z` fixed, and the work on it done once."""

    def variance(self, X: Tensor) -> Tensor:
        """k(x, x), which is the same at every row of `X`."""

    def position(self, X: Tensor) -> Tensor:
        """The coordinates in which the kernel is stationary."""

    def spectrum(
        self, count: int, member: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """About `count` frequencies ω and weights w, with E Σ w cos(ω · offset) equal to k."""


KernelType = TypeVar("KernelType", bound=Covariance)


@dataclass
class ConditionedProcess(Generic[KernelType]):
    """Cov(fₛ(x), fₜ(x')) = Bₛₜ k(x, x') + nuggetₛ [s = t and x = x'], in the user's units.

    It may be a batch of M members that share the data. `...` below is then M, and what a method
    returns gains that dimension, before those of the designs and the outputs.
    """

    kernel: KernelType
    task_covariance: Tensor  # B: ... x T x T
    prior_mean: Tensor  # T
    nugget: Tensor | None  # ... x T
    X: Tensor  # N x d
    task: Tensor  # N
    y: Tensor  # N, or ... x N
    y_variance: Tensor  # ... x N
    outputs: list[int]  # the task behind each output
    noise: Tensor  # ... x k
    log_sign: Tensor | None = None  # k
    caveat: str | None = None
    has_noise_floor: bool = False  # known to be above 10⁻¹⁰ of the prior variance

    has_paths = is_gaussian = is_checked = has_prefix_posterior = is_fitted = True

    def __post_init__(self) -> None:
        self.num_outputs, self.output_tasks = len(self.outputs), like(self.outputs, self.task)
        self.num_tasks = self.task_covariance.shape[-1]
        is_all = self.outputs == list(range(self.num_tasks))
        self.selected = slice(None) if is_all else self.output_tasks
        self._against_data = self.kernel.against(self.X)
        by_task = self.task_covariance
        if self.num_tasks > 1:
            by_task = by_task[..., self.task, :][..., self.task]
        K = self._against_data(self.X).mul_(by_task)
        if self.nugget is not None:
            same = same_design(self.X, self.X) & (self.task[:, None] == self.task)
            K.add_(same * self.nugget[..., None, self.task])
        K.diagonal(dim1=-2, dim2=-1).add_(self.y_variance)
        self.root = cholesky(K)
        self.centred = (self.y - self.prior_mean[self.task]).unsqueeze(-1)
        self.weights = self.solve(self.centred).squeeze(-1)  # K⁻¹ y

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if X.shape[-2] > (size := max(chunk_rows(4 * self.weights.numel(), X.device), 256)):
            means, stds = zip(*map(self.predict, X.split(size, dim=-2)), strict=True)
            return torch.cat(means, dim=-2), torch.cat(stds, dim=-2)
        cross, prior = self.cross_covariance(X), self.prior_variance.unsqueeze(-2)
        variance = prior - self._whiten(cross).square().sum(-1).mT
        return self._mean(cross), variance.maximum(self._least_variance).sqrt()

    def covariance(self, X: Tensor) -> Tensor:
        whitened = self._whiten(self.cross_covariance(X))
        scales = self.task_covariance.diagonal(dim1=-2, dim2=-1)[..., self.selected, None, None]
        prior = scales * self.kernel(X, X).unsqueeze(-3)
        if self.nugget is not None:
            own = self.nugget[..., self.selected, None, None]
            prior = prior + own * same_design(X, X).unsqueeze(-3)
        return prior - whitened @ whitened.mT

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean at `... x q x d`, and the covariance of all k q values, output by output."""
        cross, q = self.cross_covariance(X), X.shape[-2]
        B = self.task_covariance[..., self.selected, :][..., self.selected]
        prior = B[..., :, None, :, None] * self.kernel(X, X)[..., None, :, None, :]
        if self.nugget is not None:
            own = self.nugget[..., self.selected].diag_embed()[..., :, None, :, None]
            prior = prior + own * same_design(X, X)[..., None, :, None, :]
        whitened = self._whiten(cross).flatten(-3, -2)
        covariance = prior.flatten(-2).flatten(-3, -2) - whitened @ whitened.mT
        rounding = 1e3 * self._least_variance.squeeze(-2).repeat_interleave(q, dim=-1)
        return self._mean(cross), covariance + rounding.diag_embed()

    def given(self, X_pending: Tensor) -> Self:
        expected = self.predict(X_pending)[0].flatten(-2)
        return replace(
            self,
            X=torch.cat([self.X, X_pending.repeat_interleave(self.num_outputs, dim=0)]),
            task=torch.cat([self.task, self.output_tasks.repeat(len(X_pending))]),
            y=torch.cat([self.y.expand_as(self.weights), expected], dim=-1),
            y_variance=torch.cat([self.y_variance, self.noise.tile(len(X_pending))], dim=-1),
        )

    def without(self, X: Tensor, measured: Tensor) -> Self:
        same = same_design(self.X, self.X) & (self.task[:, None] == self.task)
        is_output = self.task[:, None] == self.output_tasks
        taken_back = (same_design(self.X, X).to(X) @ measured.to(X) * is_output).sum(-1)
        kept = (same.triu(1).sum(-1) >= taken_back).nonzero()[:, 0]
        y, y_variance = self.y[..., kept], self.y_variance[..., kept]
        return replace(self, X=self.X[kept], task=self.task[kept], y=y, y_variance=y_variance)

    def forecast_errors(self, count: int) -> Tensor:
        # Row i of the Cholesky solve is result i's error given the results before it.
        z = self.root.T @ self.weights
        if self.num_tasks == 1:
            return z[-count:]
        return torch.cat([z[self.task == t][-count:] for t in self.outputs])

    def paths(self, draw: PathDraw) -> MatheronPaths:
        return MatheronPaths(self, draw)

    def solve(self, columns: Tensor) -> Tensor:
        """K⁻¹ times `... x N x r`, where K is the covariance of the observations."""
        if columns.dim() <= self.root.dim():
            return torch.cholesky_solve(columns, self.root)
        side_by_side = columns.transpose(0, 1)
        solved = torch.cholesky_solve(side_by_side.flatten(1), self.root)
        return solved.reshape(side_by_side.shape).transpose(0, 1)

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.X[self.task == t], self.y[self.task == t]) for t in self.outputs]

    def residuals(self) -> list[Tensor]:
        return self._by_output(self.weights * self._left_out_std)

    def left_out_stds(self) -> list[Tensor]:
        return self._by_output(self._left_out_std)

    @cached_property
    def tail_freedom(self) -> np.ndarray:
        """`... x k`: the degrees of freedom of the t law with each output's residual kurtosis."""
        squares = [z.square() for z in self.residuals()]
        kurtosis = torch.stack([s.square().mean(-1) / s.mean(-1).square() for s in squares], -1)
        return (
            (4 + 6 / (kurtosis.nan_to_num(0.0) - 3).clamp(1e-6, TRUST.max_excess_kurtosis))
            .cpu()
            .numpy()
        )

    @cached_property
    def prior_variance(self) -> Tensor:
        """`... x k`."""
        scales = self.task_covariance.diagonal(dim1=-2, dim2=-1)
        variance = scales * self.kernel.variance(self.X).unsqueeze(-1)
        return (variance if self.nugget is None else variance + self.nugget)[..., self.selected]

    def cross_covariance(self, X: Tensor) -> Tensor:
        """The prior covariance of each output at `n x d` with the observations: `k x n x N`."""
        cross = self._against_data(X).unsqueeze(-3) * self._loadings
        if self.nugget is None:
            return cross
        is_same = row_keys(X)[..., None, :, None] == self._keys
        return cross + is_same * self._own_nugget

    def _mean(self, cross: Tensor) -> Tensor:
        explained = (cross * self.weights[..., None, None, :]).sum(-1)
        return explained.mT + self.prior_mean[self.selected]

    def _by_output(self, values: Tensor) -> list[Tensor]:
        return [
            values if self.num_tasks == 1 else values[..., self.task == t] for t in self.outputs
        ]

    def _whiten(self, cross: Tensor) -> Tensor:
        """L⁻¹ times each row of `cross`. All the rows of a member are one triangular solve."""
        is_batch = self.root.dim() == 3
        moved = cross.movedim(-4, 0) if is_batch else cross
        rows = moved.flatten(int(is_batch), -2).mT
        solved = torch.linalg.solve_triangular(self.root, rows, upper=False).mT.reshape(moved.shape)
        return solved.movedim(0, -4) if is_batch else solved

    @cached_property
    def _least_variance(self) -> Tensor:
        return ROUNDING * self.prior_variance.unsqueeze(-2)

    @cached_property
    def _left_out_std(self) -> Tensor:
        return torch.cholesky_inverse(self.root).diagonal(dim1=-2, dim2=-1).rsqrt()

    @cached_property
    def _loadings(self) -> Tensor:
        """B between each output and each observation: `... x k x 1 x N`."""
        return self.task_covariance[..., self.selected, :][..., None, self.task]

    @cached_property
    def _own_nugget(self) -> Tensor:
        assert self.nugget is not None
        return self.nugget.diag_embed()[..., self.selected, :][..., None, self.task]

    @cached_property
    def _keys(self) -> Tensor:
        return row_keys(self.X)
