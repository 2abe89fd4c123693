"""A Gaussian process prior. The fit, its chains, the posterior and the audit all use this one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.surrogates.sources import Discrepancy, Located

# In prior variances, the noise of a value that was not measured. It then has no effect, so outputs
# with different gaps can share one batch.
UNMEASURED = 1e30


class Covariance(Protocol):
    """A kernel whose parameters have the batch dimensions `... x G`, which designs broadcast to."""

    def place(self, X: Tensor) -> Any:
        """`X` in a form that stands for it below, with the work that no parameter affects done."""

    def against(self, Z: Any) -> Callable[[Any], Tensor]:
        """For `N x d` designs, the map from `n x d` others to `... x G x n x N` covariances."""

    def among(self, X: Any) -> Tensor:
        """`against(X)(X)`, which is symmetric."""

    @property
    def variance(self) -> Tensor:
        """`... x G x 1`: k(x, x), which is the same everywhere."""

    def position(self, X: Tensor) -> Tensor:
        """The coordinates in which the kernel is stationary."""

    def spectrum(self, blocks: int, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """`blocks x G` sets of about `count` frequencies ω and weights w, with E Σ w cos(ω
        · offset)
        equal to k."""

    def groups(self, which: Tensor) -> Self:
        """The kernel of some of the G groups."""


KernelType = TypeVar("KernelType", bound=Covariance)


@dataclass(frozen=True)
class Prior(Generic[KernelType]):
    """G independent groups of T tasks. Members, or starts of a fit, are batch dimensions before G.

    In a group, Cov(fₛ(x), fₜ(x')) = Bₛₜ k(x, x') + nuggetₛ [s = t and x = x'].
    """

    kernel: KernelType
    task_covariance: Tensor  # B: ... x G x T x T
    mean: Tensor  # ... x G x T
    nugget: Tensor | None = None  # ... x G x T
    discrepancy: Discrepancy | None = None  # of the sources other than the target, if there are any

    def at_target(self, X: Tensor) -> Tensor:
        """The designs as the kernel and the nugget see them."""
        return X if self.discrepancy is None else self.discrepancy.sources.at_target(X)

    def locate(self, X: Tensor, campaign: Tensor | None = None) -> Located | None:
        return None if self.discrepancy is None else self.discrepancy.sources.locate(X, campaign)

    @cached_property
    def task_variance(self) -> Tensor:
        return self.task_covariance.diagonal(dim1=-2, dim2=-1)

    @cached_property
    def variance(self) -> Tensor:
        """`... x G x T`, with the nugget."""
        variance = self.task_variance * self.kernel.variance
        return variance if self.nugget is None else variance + self.nugget

    def of_observations(
        self,
        gram: Tensor,
        task: Tensor,
        is_same: Tensor | None,
        noise: Tensor,
        where: Located | None = None,
        with_target: bool = True,
    ) -> Tensor:
        """The covariance of N noisy observations, from the kernel's values, which it may overwrite.

        `is_same` marks the pairs of observations that have one design and one task, and `where`
        gives their sources. Without `with_target` it is the covariance of their errors alone.
        """
        scale = self.task_covariance
        if scale.shape[-1] > 1:
            scale = by_task(by_task(scale, task).mT, task)
        K = gram * scale if gram.requires_grad else gram.mul_(scale)
        if self.nugget is not None and is_same is not None:
            K.addcmul_(is_same, by_task(self.nugget, task).unsqueeze(-1))
        if self.discrepancy is not None and where is not None:
            shared, own, added = self.discrepancy.between(where, where)
            K = K * (shared + own if with_target else own) + added * scale
        K.diagonal(dim1=-2, dim2=-1).add_(noise)
        return K

    def rescaled(self, shift: Tensor, scale: Tensor) -> Self:
        """The prior of `shift + scale * f`, for `G x T` numbers."""
        covariance = self.task_covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        nugget = None if self.nugget is None else self.nugget * scale.square()
        return replace(
            self, task_covariance=covariance, mean=shift + scale * self.mean, nugget=nugget
        )

    def groups(self, which: Tensor) -> Prior:
        return Prior(
            self.kernel.groups(which),
            self.task_covariance[..., which, :, :],
            self.mean[..., which, :],
            None if self.nugget is None else self.nugget[..., which, :],
            None if self.discrepancy is None else self.discrepancy.groups(which),
        )


def by_task(values: Tensor, task: Tensor) -> Tensor:
    """`... x T` to a value for each observation, or to one that broadcasts to them all."""
    if (T := values.shape[-1]) == 1:
        return values
    # Unlike indexing, a product has a gradient that is deterministic on CUDA.
    return values @ (torch.arange(T, device=task.device).unsqueeze(-1) == task).to(values)
