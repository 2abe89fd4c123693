"""Exact Gaussian processes that share their designs, as one batch with cached Cholesky factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.surrogates.kernels import same_design
from botorch_epal.engine.surrogates.prior import UNMEASURED, KernelType, Prior, by_task
from botorch_epal.engine.surrogates.sources import Located
from botorch_epal.engine.surrogates.track_record import TrackRecord
from botorch_epal.engine.utils import factor
from botorch_epal.engine.utils.factor import Factor
from botorch_epal.engine.utils.linalg import cholesky
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import (
    RowIndex,
    chunk_rows,
    digest,
    like,
    map_tensors,
    row_keys,
)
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


@dataclass
class ConditionedProcess(Generic[KernelType]):
    """The posterior of a `Prior`, in the user's units. Its k outputs are t tasks of each group.

    It may be a batch of M members that share the data. `...` below is then M, and what a method
    returns gains that dimension, before those of the designs and the outputs.
    """

    prior: Prior[KernelType]
    X: Tensor  # N x d
    task: Tensor  # N
    y: Tensor  # G x N, or ... x G x N; NaN where not measured
    y_variance: Tensor  # ... x G x N
    tasks: list[int]  # those t
    noise: Tensor  # ... x k
    output_scale: OutputScale | None = None
    caveat: str | None = None
    has_noise_floor: bool = False  # known to be above 10⁻¹⁰ of the prior variance
    num_fitted: int | None = None  # the observations that the prior was fitted to, if not all
    campaign: Tensor | None = None  # N: 0 for this one, and from 1 on for earlier ones
    track_record: TrackRecord | None = None  # of the results that the prior was fitted to
    is_widened: bool = False  # whether the prior and the noise are widened by that record

    has_paths = is_gaussian = is_checked = has_prefix_posterior = is_fitted = True

    def __post_init__(self) -> None:
        prior, task = self.prior, self.task
        self.kernel, self.output_tasks = prior.kernel, like(self.tasks, task)
        self.num_groups, self.num_tasks = prior.task_covariance.shape[-3:-1]
        self.num_outputs = self.num_groups * len(self.tasks)
        self.is_independent = len(self.tasks) == 1
        is_all = self.tasks == list(range(self.num_tasks))
        self.selected = slice(None) if is_all else self.output_tasks
        is_missing = self.y.isnan()
        ignored = UNMEASURED * by_task(prior.variance, task)
        self.noise_at_data = torch.where(is_missing, ignored, self.y_variance)
        self.centred = (self.y - by_task(prior.mean, task)).masked_fill(is_missing, 0.0)
        self.designs, self.where = prior.at_target(self.X), prior.locate(self.X, self.campaign)
        self._placed = self.kernel.place(self.designs)
        self._against_data = self.kernel.against(self._placed)
        is_large = len(self.X) >= factor.LARGE and self.where is None and self.num_tasks == 1
        self.factor = self._by_panels() if is_large else Factor.whole(self.root())
        self.weights = self.factor.solve(self.centred.unsqueeze(-1))[..., 0]  # K⁻¹ y

    def root(self, with_target: bool = True) -> Tensor:
        """The Cholesky factor of the observations' covariance, or of that of their errors."""
        is_same = None if self.prior.nugget is None else self._is_same()
        terms = (self.kernel.among(self._placed), self.task, is_same, self.noise_at_data)
        return cholesky(self.prior.of_observations(*terms, self.where, with_target))

    def _by_panels(self) -> Factor:
        numbers: dict[str, Tensor] = {}
        map_tensors(self.prior, numbers.setdefault)
        shapes = tuple((path, x.shape, x.device) for path, x in numbers.items())
        name = (digest(*numbers.values()), shapes, getattr(self.kernel, "profile", None))
        keys = row_keys(torch.cat([self.X, self.noise_at_data.flatten(0, -2).T], dim=-1))
        return Factor.by_panels(self._rows, name, keys)

    def _rows(self, a: int, b: int) -> Tensor:
        prior, keys = self.prior, self._keys
        K = self.kernel.against(self.X[:b])(self.X[a:b]).mul_(prior.task_covariance)
        if prior.nugget is not None:
            K.addcmul_((keys[a:b, None] == keys[:b]).to(K), prior.nugget.unsqueeze(-1))
        K.diagonal(a, dim1=-2, dim2=-1).add_(self.noise_at_data[..., a:b])
        return K

    def expected(self, X: Tensor) -> Tensor:
        """The mean alone. At a result's design it is that result, less its inferred noise."""
        if self.where is None and self.num_tasks == 1 and len(self.X) and X.dim() == 2:
            rows = RowIndex(self.X).find(X)
            if (rows >= 0).all():
                centred = self.centred - self.noise_at_data * self.weights
                return (centred[..., rows] + self.prior.mean).mT
        chunks = X.split(chunk_rows(4 * self.weights.numel(), X.device), dim=-2)
        return torch.cat([self.mean(self.cross_covariance(chunk)) for chunk in chunks], dim=-2)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if X.shape[-2] > (size := max(chunk_rows(4 * self.weights.numel(), X.device), 256)):
            means, stds = zip(*map(self.predict, X.split(size, dim=-2)), strict=True)
            return torch.cat(means, dim=-2), torch.cat(stds, dim=-2)
        cross = self.cross_covariance(X)
        explained = torch.linalg.vecdot(whitened := self.whiten(cross), whitened)
        return self.mean(cross), self.deviation(explained.flatten(-3, -2).mT, X)

    def mean(self, cross: Tensor) -> Tensor:
        explained = torch.linalg.vecdot(cross, self.weights[..., None, None, :])
        return (explained + self._prior_mean).flatten(-3, -2).mT

    def deviation(self, explained: Tensor, X: Tensor | None = None) -> Tensor:
        """Where the data explain `n x k` variances: at the target, or at the sources of `X`."""
        prior, variance = self.prior, self.prior_variance.unsqueeze(-2)
        if X is not None and (discrepancy := prior.discrepancy) is not None:
            factor, added = discrepancy.diagonal(discrepancy.sources.locate(X.unsqueeze(-3)))
            variance = factor * prior.variance[..., None, self.selected]
            variance = variance + added * prior.task_variance[..., None, self.selected]
            variance = variance.transpose(-3, -2).flatten(-2)
        return (variance - explained).maximum(self._least_variance).sqrt()

    def covariance(self, X: Tensor) -> Tensor:
        whitened = self.whiten(self.cross_covariance(X))
        return (self.prior_covariance(X, X) - whitened @ whitened.mT).flatten(-4, -3)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean at `... x q x d`, and the covariance of all k q values, output by output."""
        cross, prior, q = self.cross_covariance(X), self.prior, X.shape[-2]
        B = prior.task_covariance[..., self.selected, :][..., self.selected]
        B, designs = B[..., :, None, :, None], prior.at_target(X)
        within = B * self._kernel(designs, designs)[..., None, :, None, :]
        if prior.nugget is not None:
            own = prior.nugget[..., self.selected].diag_embed()[..., :, None, :, None]
            within = within + own * same_design(designs, designs)[..., None, None, :, None, :]
        if (terms := self._between(X, X)) is not None:
            factor, added = (x.unsqueeze(-2) for x in terms)
            within = within * factor + B * added
        whitened = self.whiten(cross).flatten(-3, -2)
        within = within.flatten(-2).flatten(-3, -2) - whitened @ whitened.mT
        covariance = within.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
        rounding = 1e3 * self._least_variance.squeeze(-2).repeat_interleave(q, dim=-1)
        return self.mean(cross), covariance + rounding.diag_embed()

    def given(self, X_pending: Tensor, noise: Tensor | None = None) -> Self:
        def by_group(values: Tensor) -> Tensor:
            return values.unflatten(-1, (self.num_groups, -1)).transpose(-3, -2).flatten(-2)

        expected = self.predict(X_pending)[0]
        noise = by_group((self.noise if noise is None else noise).unsqueeze(-2).expand_as(expected))
        return replace(
            self,
            X=torch.cat([self.X, X_pending.repeat_interleave(len(self.tasks), dim=0)]),
            task=torch.cat([self.task, self.output_tasks.repeat(len(X_pending))]),
            y=torch.cat([self.y.expand_as(self.weights), by_group(expected)], dim=-1),
            y_variance=torch.cat([self.y_variance, noise], dim=-1),
            campaign=None if self.campaign is None else pad(self.campaign, (0, noise.shape[-1])),
        )

    def without(self, X: Tensor, measured: Tensor) -> Self:
        count = (measured.T.to(X) @ same_design(X, self.X).to(X)).view_as(self._is_own)
        taken_back = (count * self._is_own).sum(-2)
        later = (~self.y.isnan() & self.is_target).to(X) @ self._is_same().tril(-1)
        return replace(self, y=self.y.masked_fill(later < taken_back, torch.nan))

    def subset(self, outputs: list[int]) -> Self:
        which = like(outputs, self.task)
        scale = self.output_scale and self.output_scale[which]
        record, noise = self.track_record and self.track_record[which], self.noise[..., which]
        narrowed = partial(replace, self, noise=noise, output_scale=scale, track_record=record)
        if self.num_tasks > 1:
            return narrowed(tasks=[self.tasks[j] for j in outputs])
        y, y_variance = self.y[..., which, :], self.y_variance[..., which, :]
        return narrowed(prior=self.prior.groups(which), y=y, y_variance=y_variance)

    def forecast_errors(self, count: int) -> Tensor:
        is_own = self._is_own.flatten(0, 1)
        errors = self.errors_in_turn().repeat_interleave(len(self.tasks), 0)
        rank = is_own.cumsum(-1)
        if self.track_record is not None:
            errors = self.track_record.in_place_of(errors, rank)
        return errors[is_own & (rank > rank[:, -1:] - count)]

    def errors_in_turn(self) -> Tensor:
        """`G x N`: each result of the target, in deviations from what those before it predict."""
        z = self.factor.whiten(self.centred.unsqueeze(-1))
        return z[..., 0].masked_fill(self.y.isnan() | ~self.is_target, torch.nan)

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        designs = [self.X[is_own] for is_own in self._is_own.flatten(0, 1)]
        return list(zip(designs, self.by_output(self.y), strict=True))

    def residuals(self) -> list[Tensor]:
        return self.by_output(self.weights * self._left_out_std)

    def left_out_stds(self) -> list[Tensor]:
        return self.by_output(self._left_out_std)

    @cached_property
    def prior_variance(self) -> Tensor:
        """`... x k`."""
        return self.prior.variance[..., self.selected].flatten(-2)

    def prior_covariance(self, X: Tensor, Z: Tensor) -> Tensor:
        """Each output's own, between `n x d` and `n' x d`: `... x G x t x n x n'`."""
        scale = self.prior.task_variance[..., self.selected, None, None]
        terms, X, Z = self._between(X, Z), self.prior.at_target(X), self.prior.at_target(Z)
        covariance = scale * self._kernel(X, Z).unsqueeze(-3)
        if self.prior.nugget is not None:
            nugget = self.prior.nugget[..., self.selected, None, None]
            covariance = covariance + nugget * same_design(X, Z)[..., None, None, :, :]
        return covariance if terms is None else covariance * terms[0] + scale * terms[1]

    def cross_covariance(self, X: Tensor, is_target: bool = False) -> Tensor:
        """The prior covariance of `n x d` with the observations: `... x G x t x n x N`.

        It is quicker if all of `X` is known to be at the target.
        """
        designs = self.prior.at_target(X)
        cross = self._against_data(designs.unsqueeze(-3)).unsqueeze(-3) * self.loadings
        if self.prior.nugget is not None:
            is_same = row_keys(designs)[..., None, None, :, None] == self._keys
            cross.addcmul_(is_same.to(cross), self._own_nugget)
        if self.where is None:
            return cross
        if is_target or (terms := self._between(X, self.where)) is None:
            return cross * self.source_loadings[..., None, None, :]
        return cross * terms[0] + self.loadings * terms[1]

    @cached_property
    def source_loadings(self) -> Tensor:
        """`... x G x N`: the factor on the target in each observation."""
        assert self.prior.discrepancy is not None and self.where is not None
        return self.prior.discrepancy.sizes(self.where)[0].squeeze(-1)

    @cached_property
    def is_target(self) -> Tensor:
        """`N`: which observations are of the target."""
        if self.where is None:
            return torch.ones_like(self.task, dtype=torch.bool)
        return self.where.weights.sum(-1) < 1e-5

    def _between(self, X: Tensor, Z: Tensor | Located) -> tuple[Tensor, Tensor] | None:
        """What sources multiply a covariance by, and add to it: `... x G x 1 x n x n'`."""
        if (discrepancy := self.prior.discrepancy) is None:
            return None
        locate = discrepancy.sources.locate
        right = Z if isinstance(Z, Located) else locate(Z.unsqueeze(-3))
        shared, own, added = discrepancy.between(locate(X.unsqueeze(-3)), right)
        return (shared + own).unsqueeze(-3), added.unsqueeze(-3)

    def whiten(self, cross: Tensor) -> Tensor:
        """L⁻¹ times each row of `cross`, where L Lᵀ is the observations' covariance K."""
        return self._by_factor(self.factor.whiten, cross)

    def solve(self, cross: Tensor) -> Tensor:
        """K⁻¹ times each row of `cross`."""
        return self._by_factor(self.factor.solve, cross)

    @cached_property
    def loadings(self) -> Tensor:
        """B between each output and each observation: `... x G x t x 1 x N`."""
        return by_task(self.prior.task_covariance[..., self.selected, :], self.task).unsqueeze(-2)

    def _by_factor(self, solve: Callable[[Tensor], Tensor], cross: Tensor) -> Tensor:
        """All the rows that share a factor are one solve, so that no factor is copied."""
        batch = self.factor.batch_dims
        dims, front = tuple(range(-3 - batch, -3)), tuple(range(batch))
        moved = cross.movedim(dims, front)
        return solve(moved.flatten(batch, -2).mT).mT.reshape(moved.shape).movedim(front, dims)

    def _kernel(self, X: Tensor, Z: Tensor) -> Tensor:
        return self.kernel.against(Z if Z.dim() == 2 else Z.unsqueeze(-3))(X.unsqueeze(-3))

    def by_output(self, values: Tensor) -> list[Tensor]:
        """From `G x N` values, those at each output's own observations."""
        return [
            own[mask] for own, masks in zip(values, self._is_own, strict=True) for mask in masks
        ]

    def _is_same(self) -> Tensor:
        is_same = self._keys.unsqueeze(-1) == self._keys
        return (is_same & (self.task.unsqueeze(-1) == self.task)).to(self.X)

    @cached_property
    def _is_own(self) -> Tensor:
        """`G x t x N`: each output's observations of the target."""
        is_measured = ~self.y.isnan() & self.is_target
        return (self.output_tasks.unsqueeze(-1) == self.task) & is_measured.unsqueeze(-2)

    @cached_property
    def _prior_mean(self) -> Tensor:
        return self.prior.mean[..., self.selected, None]

    @cached_property
    def _least_variance(self) -> Tensor:
        return ROUNDING * self.prior_variance.unsqueeze(-2)

    @cached_property
    def _left_out_std(self) -> Tensor:
        return self.factor.inverse_diagonal().rsqrt()

    @cached_property
    def _own_nugget(self) -> Tensor:
        assert self.prior.nugget is not None
        nugget = self.prior.nugget.diag_embed()[..., self.selected, :]
        return by_task(nugget, self.task).unsqueeze(-2)

    @cached_property
    def _keys(self) -> Tensor:
        return row_keys(self.designs)
