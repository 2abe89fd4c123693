"""An exact Gaussian process over one or more tasks, with a cached Cholesky factor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.surrogates.kernels import same_design
from botorch_epal.surrogates.matheron import MatheronPaths
from botorch_epal.utils.tensors import cholesky, chunk_rows, like

# Variances are differences of numbers of the prior's size. Rounding must not make them zero.
ROUNDING = 1e-14
# A few residuals set a kurtosis, so its excess is trusted only up to that of a logistic law.
MAX_EXCESS = 1.2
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

    def variance(self, X: Tensor) -> Tensor | float:
        """k(x, x), which is the same at every row of `X`."""

    def position(self, X: Tensor) -> Tensor:
        """The coordinates in which the kernel is stationary."""

    def spectrum(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """About `count` frequencies ω and weights w, with E Σ w cos(ω · offset) equal to k."""


KernelType = TypeVar("KernelType", bound=Covariance)


@dataclass
class ConditionedProcess(Generic[KernelType]):
    """Cov(fₛ(x), fₜ(x')) = Bₛₜ k(x, x') + nuggetₛ [s = t and x = x'], in the user's units."""

    kernel: KernelType
    task_covariance: Tensor  # B: T x T
    prior_mean: Tensor  # T
    nugget: Tensor | None  # T
    X: Tensor  # N x d
    task: Tensor  # N
    y: Tensor  # N
    y_variance: Tensor  # N
    outputs: list[int]  # the task behind each output
    noise: Tensor  # one for each output
    log_sign: Tensor | None = None  # one for each output
    caveat: str | None = None
    has_noise_floor: bool = False  # known to be above 10⁻¹⁰ of the prior variance

    has_paths = is_gaussian = True

    def __post_init__(self) -> None:
        self.num_outputs, self.output_tasks = len(self.outputs), like(self.outputs, self.task)
        is_all = self.outputs == list(range(len(self.task_covariance)))
        self.selected = slice(None) if is_all else self.output_tasks
        self._against_data = self.kernel.against(self.X)
        K = self._against_data(self.X).mul_(self.task_covariance[self.task][:, self.task])
        if self.nugget is not None:
            same = same_design(self.X, self.X) & (self.task[:, None] == self.task)
            K.add_(same * self.nugget[self.task])
        K.diagonal().add_(self.y_variance)
        self._root = cholesky(K)
        centred = (self.y - self.prior_mean[self.task]).unsqueeze(-1)
        self.weights = torch.cholesky_solve(centred, self._root).squeeze(-1)  # K⁻¹ y

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if len(X) > (size := max(chunk_rows(4 * len(self.X), X.device), 256)):
            means, stds = zip(*map(self.predict, X.split(size)), strict=True)
            return torch.cat(means), torch.cat(stds)
        cross, (mean, prior, least) = self.cross_covariance(X), self._prior
        variance = prior - self._whiten(cross).square().sum(-1).T
        return (cross @ self.weights).T + mean, variance.clamp_min(least).sqrt()

    @cached_property
    def _prior(self) -> tuple[Tensor, Tensor, Tensor]:
        variance = self._scaled_variance(self.kernel.variance(self.X))
        return self.prior_mean[self.selected], variance, ROUNDING * variance

    def covariance(self, X: Tensor) -> Tensor:
        whitened = self._whiten(self.cross_covariance(X.flatten(0, 1))).unflatten(1, X.shape[:2])
        prior = self.task_covariance.diag()[self.selected, None, None, None] * self.kernel(X, X)
        if self.nugget is not None:
            prior = prior + self.nugget[self.selected, None, None, None] * same_design(X, X)
        return (prior - whitened @ whitened.mT).transpose(0, 1)

    def given(self, X_pending: Tensor) -> Self:
        tasks = self.output_tasks.repeat(len(X_pending))
        return replace(
            self,
            X=torch.cat([self.X, X_pending.repeat_interleave(self.num_outputs, dim=0)]),
            task=torch.cat([self.task, tasks]),
            y=torch.cat([self.y, self.predict(X_pending)[0].flatten()]),
            y_variance=torch.cat([self.y_variance, self.noise.repeat(len(X_pending))]),
        )

    def without(self, X: Tensor, measured: Tensor) -> Self:
        same = same_design(self.X, self.X) & (self.task[:, None] == self.task)
        is_output = self.task[:, None] == self.output_tasks
        taken_back = (same_design(self.X, X).to(X) @ measured.to(X) * is_output).sum(-1)
        kept = (same.triu(1).sum(-1) >= taken_back).nonzero()[:, 0]
        X, task, y, y_variance = (c[kept] for c in (self.X, self.task, self.y, self.y_variance))
        return replace(self, X=X, task=task, y=y, y_variance=y_variance)

    def forecast_errors(self, count: int) -> Tensor:
        # Row i of the Cholesky solve is result i's error given the results before it.
        z = self._root.T @ self.weights
        if len(self.task_covariance) == 1:
            return z[-count:]
        return torch.cat([z[self.task == t][-count:] for t in self.outputs])

    def paths(
        self, count: int, num_frequencies: int, probes: Tensor, rng: np.random.Generator
    ) -> MatheronPaths:
        return MatheronPaths(self, count, num_frequencies, probes, rng)

    def solve(self, columns: Tensor) -> Tensor:
        """K⁻¹ times `N x r`, where K is the covariance of the observations."""
        return torch.cholesky_solve(columns, self._root)

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.X[self.task == t], self.y[self.task == t]) for t in self.outputs]

    def residuals(self) -> list[Tensor]:
        return [self._left_out[self.task == t] for t in self.outputs]

    @cached_property
    def tail_freedom(self) -> np.ndarray:
        """For each output, the degrees of freedom of the t law with its residuals' kurtosis."""
        squares = [z.square() for z in self.residuals()]
        kurtosis = torch.stack([s.square().mean() / s.mean().square() for s in squares])
        return (4 + 6 / (kurtosis.nan_to_num(0.0) - 3).clamp(1e-6, MAX_EXCESS)).cpu().numpy()

    @cached_property
    def _left_out(self) -> Tensor:
        return self.weights / torch.cholesky_inverse(self._root).diag().sqrt()

    @cached_property
    def _loadings(self) -> Tensor:
        """B between each output and each observation: `k x 1 x N`."""
        return self.task_covariance[self.selected][:, None, self.task]

    def _scaled_variance(self, kernel_variance: Tensor | float) -> Tensor:
        """Each output's prior variance where k(x, x) is `kernel_variance`."""
        variance = self.task_covariance.diag() * kernel_variance
        return (variance if self.nugget is None else variance + self.nugget)[..., self.selected]

    def cross_covariance(self, X: Tensor) -> Tensor:
        """Prior covariance of each output at `n x d` with the observations: `k x n x N`."""
        cross = self._against_data(X) * self._loadings
        if self.nugget is not None:
            own_task = self.nugget.diag()[self.selected][:, None, self.task]
            cross = cross + same_design(X, self.X) * own_task
        return cross

    def _whiten(self, cross: Tensor) -> Tensor:
        rows = cross.flatten(0, -2).T
        return torch.linalg.solve_triangular(self._root, rows, upper=False).T.reshape(cross.shape)
