"""The posterior density of hyperparameters, for a batch of outputs, starts and members at once."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import normalize

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.training_set import Geometry, Scaling, TrainingSet
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.kernels import same_design
from botorch_epal.engine.surrogates.prior import UNMEASURED, Prior, by_task
from botorch_epal.engine.surrogates.sources import Located
from botorch_epal.engine.utils.linalg import solve, solve_lower
from botorch_epal.engine.utils.tensors import arange, chunk_rows, like, median

ProcessType = TypeVar("ProcessType", bound=ConditionedProcess)

# A normal prior's mean, own deviation and shared deviation, then two limits, for so many numbers.
Block = tuple[int, float, float, float, float, float]


@dataclass(frozen=True)
class Hyperprior(ABC):
    """A normal law of P numbers, and the prior that they stand for, in standardised units."""

    geometry: Geometry
    num_tasks: int

    @abstractmethod
    def __call__(self, theta: Tensor) -> tuple[Prior, Tensor]:
        """From `... x G x P` numbers, the prior and each task's noise variance."""

    @property
    @abstractmethod
    def blocks(self) -> dict[str, Block]: ...

    @cached_property
    def table(self) -> Tensor:
        """Rows: each number's mean, own and shared deviations, and two limits."""
        rows = [values for count, *values in self.blocks.values() for _ in range(count)]
        return like(rows, self.geometry.warp.low).T.contiguous()

    @cached_property
    def precision(self) -> Tensor:
        """The numbers of a block may also move together, so few points can't single an
        input out."""
        _, own, shared = self.table[:3]
        block = like(np.repeat(np.arange(len(self.blocks)), self._sizes), own)
        return (own.square().diag() + shared.square() * (block[:, None] == block)).inverse()

    def split(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.blocks, values.split(self._sizes, dim=-1), strict=True))

    def start(self, **shifts: float) -> Tensor:
        """The prior mean, with these blocks shifted."""
        added = np.repeat([shifts.get(name, 0.0) for name in self.blocks], self._sizes)
        return self.table[0] + like(added, self.table)

    def task_covariance(self, scale: Tensor, free: Tensor) -> Tensor:
        """The cosines between the rows of a unit triangle are the tasks' correlations."""
        rows = (free @ self._triangle[1:] + self._triangle[0]).unflatten(-1, (self.num_tasks, -1))
        factor = normalize(rows, dim=-1) * scale.unsqueeze(-1)
        return factor @ factor.mT

    @property
    def common_blocks(self) -> dict[str, Block]:
        T = self.num_tasks
        return {
            "noise": (T, math.log(1e-3), 4.0, 0, math.log(1e-10), math.log(2)),
            "nugget": (T, math.log(1e-2), 3.0, 0, math.log(1e-8), math.log(2)),
            "correlation": (T * (T - 1) // 2, 0.0, 2.0, 0, -30, 30),
        }

    def lengthscales(self, least: float) -> Block:
        d = len(self.geometry.on_log_scale)
        return d, math.log(0.4 * math.sqrt(d)), 0.7, 1.0, math.log(least), math.log(200)

    @cached_property
    def _sizes(self) -> list[int]:
        return [block[0] for block in self.blocks.values()]

    @cached_property
    def _triangle(self) -> Tensor:
        """Flat: the identity, then each entry below the diagonal."""
        T = self.num_tasks
        below = np.eye(T * T)[np.tri(T, k=-1, dtype=bool).ravel()]
        return like(np.vstack([np.eye(T).ravel(), below]), self.table)


@dataclass(frozen=True)
class MarginalLikelihood:
    """B groups of T outputs at n designs. A group's N = T n values are listed task by task."""

    hyperprior: Hyperprior
    X: Tensor  # n x d
    y: Tensor  # B x N, standardised; NaN where not measured
    y_variance: Tensor  # B x N; NaN where it is to be inferred
    campaign: Tensor | None = None  # n

    @staticmethod
    def of(hyperprior: Hyperprior, data: TrainingSet, scaling: Scaling) -> MarginalLikelihood:
        X, latent, variance, campaign = scaling.observations(data)
        standardised = ((latent - scaling.shift) / scaling.scale, variance / scaling.scale**2)
        y, y_variance = (_by_group(x, hyperprior.num_tasks) for x in standardised)
        return MarginalLikelihood(hyperprior, X, y, y_variance, campaign)

    def energy(self, theta: Tensor, groups: Tensor) -> Tensor:
        """The negative log posterior density of each row of `theta`, for one of the groups each.

        It is infinite where the covariance can't be factored.
        """
        if len(theta) > self.batch_size:
            chunks = zip(theta.split(self.batch_size), groups.split(self.batch_size), strict=True)
            return torch.cat([self.energy(*chunk) for chunk in chunks])
        return self._energy(theta, *self.moments(theta, groups))[0]

    def with_gradient(self, theta: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """`energy` and its gradient."""
        chunks = zip(theta.split(self.batch_size), groups.split(self.batch_size), strict=True)
        energies, gradients = zip(*(self._with_gradient(*chunk) for chunk in chunks), strict=True)
        return torch.cat(energies), torch.cat(gradients).nan_to_num_(0.0, 0.0, 0.0)

    def _with_gradient(self, theta: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """With w = K⁻¹ y, it is (K⁻¹ − w wᵀ) / 2 in K and w in y. Autograd takes it from there."""
        with torch.enable_grad():
            K, centred, is_measured = self.moments(free := theta.detach().requires_grad_(), groups)
        energy, root, pull = self._energy(theta, K.detach(), centred.detach(), is_measured)
        root.diagonal(dim1=-2, dim2=-1).masked_fill_(energy.isinf().unsqueeze(-1), math.nan)
        inverse = torch.cholesky_inverse(root).mT  # it would refuse a failed factor's zeros
        weights = solve(root, centred.detach().unsqueeze(-1))
        slopes = {K: inverse.addcmul_(weights, weights.mT, value=-1).mul_(0.5)}
        if centred.requires_grad:
            slopes[centred] = weights.squeeze(-1)
        return energy, torch.autograd.grad(list(slopes), free, list(slopes.values()))[0] + pull

    def _energy(
        self, theta: Tensor, K: Tensor, centred: Tensor, is_measured: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """With the factor of `K`, and the gradient of the prior's part."""
        root, info = torch.linalg.cholesky_ex(K)
        z = solve_lower(root, centred.unsqueeze(-1)).squeeze(-1)
        shift = theta - self.hyperprior.table[0]
        pull = shift @ self.hyperprior.precision
        squares = vecdot(z, z) + vecdot(pull, shift)
        energy = vecdot(root.diagonal(dim1=-2, dim2=-1).log(), is_measured).add(squares, alpha=0.5)
        return energy.masked_fill((info > 0) | energy.isnan(), math.inf), root, pull

    def moments(self, theta: Tensor, groups: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values' covariance, the values less their mean, and which of them were measured."""
        (prior, noise), task, T = self.hyperprior(theta), self._task, self.hyperprior.num_tasks
        y, known, is_measured, is_inferred = self._columns[groups].unbind(-2)
        gram = prior.kernel.among(self._placed)
        variance = known.addcmul(is_inferred, by_task(noise, task)) + _floor(prior, task)
        gram = gram.tile(T, T) if T > 1 else gram
        K = prior.of_observations(gram, task, self._is_same, variance, self._where)
        return K, y - by_task(prior.mean, task), is_measured

    @cached_property
    def batch_size(self) -> int:
        """As many as keep the terms of their kernels in the cache."""
        per_pair = 4 if getattr(self._placed, "levels", None) else 2 + self.X.shape[-1]
        return chunk_rows(per_pair * self.y.shape[-1] ** 2, self.X.device)

    @cached_property
    def _columns(self) -> Tensor:
        is_missing, is_inferred = self.y.isnan(), self.y_variance.isnan()
        known = self.y_variance.nan_to_num(0.0).masked_fill(is_missing, UNMEASURED)
        return torch.stack([self.y.nan_to_num(0.0), known, ~is_missing, is_inferred], dim=-2)

    @cached_property
    def _placed(self) -> Any:
        return self._any_prior.kernel.place(self._any_prior.at_target(self.X))

    @cached_property
    def _where(self) -> Located | None:
        T = self.hyperprior.num_tasks
        campaign = None if self.campaign is None else self.campaign.repeat(T)
        return self._any_prior.locate(self.X.repeat(T, 1), campaign)

    @cached_property
    def _any_prior(self) -> Prior:
        return self.hyperprior(self.hyperprior.table[:1])[0]

    @cached_property
    def _task(self) -> Tensor:
        return _tasks(self.hyperprior.num_tasks, self.X)

    @cached_property
    def _is_same(self) -> Tensor | None:
        if not self.hyperprior.geometry.is_pool:
            return None
        X = self._any_prior.at_target(self.X)
        return torch.block_diag(*[same_design(X, X).to(X)] * self.hyperprior.num_tasks)


def posterior(
    kind: type[ProcessType],
    prior: Prior,
    noise: Tensor,
    data: TrainingSet,
    scaling: Scaling,
    **more: Any,
) -> ProcessType:
    """A standardised prior and noise, conditioned on the data in the user's units."""
    T, (X, *values, campaign) = data.num_tasks, scaling.observations(data)
    task, scale = _tasks(T, X), scaling.scale.view(-1, T)
    prior = prior.rescaled(scaling.shift.view(-1, T), scale)
    y, known = (_by_group(x, T) for x in values)
    variance = known.where(~known.isnan(), by_task(noise * scale**2, task)) + _floor(prior, task)
    own = variance.masked_fill(y.isnan(), math.nan).unflatten(-1, (T, -1))[..., -len(data.X) :]
    X, tasks, typical = X.repeat(T, 1), list(range(T)), median(own, -1)
    more["campaign"] = None if campaign is None else campaign.repeat(T)
    return kind(
        prior, X, task, y, variance, tasks, typical.flatten(-2), has_noise_floor=True, **more
    )


def _floor(prior: Prior, task: Tensor) -> Tensor:
    return TRUST.noise_floor * by_task(prior.variance, task)


def _tasks(T: int, X: Tensor) -> Tensor:
    return arange(T * len(X), X) // len(X)


def _by_group(values: Tensor, T: int) -> Tensor:
    return values.T.reshape(-1, T * len(values))
