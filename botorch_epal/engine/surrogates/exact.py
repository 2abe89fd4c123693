"""Derived bounds over cells, for a Gaussian process with a stationary kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.conditioned import ROUNDING, ConditionedProcess
from botorch_epal.engine.surrogates.kernels import Kernel
from botorch_epal.engine.surrogates.matheron import MatheronPaths
from botorch_epal.engine.surrogates.prior import Prior
from botorch_epal.engine.surrogates.process import CellBounds, PathDraw, Process, Smoothness
from botorch_epal.engine.surrogates.taylor import (
    Basis,
    expansion_order,
    num_terms,
    polynomial_range,
)
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import chunk_rows


@dataclass
class ExactProcess(ConditionedProcess[Kernel]):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._bases: dict[tuple[int, int], Basis] = {}

    def paths(self, draw: PathDraw) -> MatheronPaths:
        return MatheronPaths(self, draw)

    def bound_cells(self, centre: Tensor, radius: Tensor, axes: Tensor, b: float) -> CellBounds:
        basis = self._basis(expansion_order(self.kernel.profile, len(axes)), len(axes))
        size = chunk_rows(2 * len(basis.prior_gram) * self.num_outputs * max(len(self.X), 32))
        chunks = zip(centre.split(size), radius.split(size), strict=True)
        return CellBounds.cat([self._bound_chunk(c, r, axes, b, basis) for c, r in chunks])

    def _bound_chunk(
        self, centre: Tensor, radius: Tensor, axes: Tensor, b: float, basis: Basis
    ) -> CellBounds:
        n, k = len(centre), self.num_outputs
        r = (radius * self._inverse_lengthscale.unsqueeze(1))[..., axes]
        mean, gram = self._derivatives(centre, axes, basis)
        lower, upper, mean_slope, band_slope, slack = (
            part.unflatten(0, (k, n)).transpose(0, 1)
            for part in polynomial_range(
                basis, mean.flatten(0, 1), gram.flatten(0, 1), r.flatten(0, 1), b
            )
        )
        # No function of unit norm moves μ ± bσ further than this.
        reach = self._mean_norm + b * self.prior_variance.sqrt()
        coefficient, power = self.kernel.profile.remainders[basis.order]
        squared_size = r.square().sum(-1).T
        remainder = reach * coefficient * squared_size ** (power / 2)
        shares = r.square().transpose(0, 1) / squared_size.clamp_min(1e-300).unsqueeze(-1)
        slack = slack + power * remainder.unsqueeze(-1) * shares
        if self.kernel.categories:
            # An expansion says nothing about another category.
            mixed = ((radius > 0) & (self.kernel.category_rate > 0).any(0))[:, axes]
            remainder = remainder.masked_fill(mixed.any(-1, keepdim=True), math.inf)
            slack = slack + mixed.unsqueeze(-2) * (slack.sum(-1) + reach).unsqueeze(-1)
        lower = (lower - remainder).maximum(-reach) + self._prior_mean.flatten()
        upper = (upper + remainder).minimum(reach) + self._prior_mean.flatten()
        return CellBounds(lower, upper, mean_slope, band_slope, slack)

    def peak_rate(self, X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, int]:
        length = (scale * self._inverse_lengthscale)[:, axes]
        if self.kernel.profile.order == 0:
            # Pickands' form, for paths with no derivative.
            ratio = self.prior_variance / self.predict(X)[1].square()
            return (ratio.unsqueeze(-1) * length).sqrt(), 2
        _, gram = self._derivatives(X, axes, self._basis(1, len(axes)))
        variance = gram[..., :1, 0]
        slopes = gram.diagonal(dim1=-2, dim2=-1)[..., 1:] - gram[..., 0, 1:].square() / variance
        rate = (
            (slopes.clamp_min(0) / variance).sqrt() * length.unsqueeze(1) / math.sqrt(2 * math.pi)
        )
        return rate.transpose(0, 1), 1

    def smoothness(self, X: Tensor, axes: Tensor, scale: Tensor) -> Smoothness:
        coefficient, alpha = self.kernel.profile.remainders[0]
        std, rates = self.prior_variance.sqrt(), (scale * self._inverse_lengthscale)[:, axes]
        steepest = rates.amax(-1) if len(axes) else torch.zeros_like(std)
        # A cell that holds two categories is at least 1 across.
        least = math.sqrt(2) * bool(self.kernel.categories)
        constant = (coefficient * steepest**alpha).clamp_min(least)
        return Smoothness(constant * std, torch.full_like(std, alpha), std)

    def fingerprint(self) -> Tensor:
        kernel, prior = self.kernel, self.prior
        parts = [
            kernel.inverse_lengthscale,
            kernel.category_rate,
            prior.task_covariance.flatten(-2),
        ]
        return torch.cat([*parts, prior.mean, prior.variance[:, self.selected]], dim=-1).flatten()

    def cell_cost(self, num_axes: int) -> int:
        terms = num_terms(expansion_order(self.kernel.profile, num_axes), num_axes)
        return self.num_outputs * terms * (len(self.X) + 50) ** 2

    @cached_property
    def _mean_norm(self) -> Tensor:
        """Each posterior mean's norm in the unit kernel's RKHS."""
        weights = self.loadings.squeeze(-2) * self.weights.unsqueeze(-2)
        squared = (weights @ self._against_data(self.X) * weights).sum(-1)
        return squared.flatten().clamp_min(0).sqrt()

    @cached_property
    def _inverse_lengthscale(self) -> Tensor:
        """`k x d`."""
        return self.kernel.inverse_lengthscale.repeat_interleave(len(self.tasks), dim=0)

    def _basis(self, order: int, a: int) -> Basis:
        if (order, a) not in self._bases:
            self._bases[order, a] = Basis.of(self.kernel.profile, order, a, self.X)
        return self._bases[order, a]

    def _derivatives(self, X: Tensor, axes: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
        """Posterior of the derivatives at `X`: `k x n x terms` and `k x n x terms x terms`."""
        kernel = self.kernel
        offsets = X.T[axes, None, :, None] - self.X.T[axes, None, None, :]
        z = offsets * kernel.inverse_lengthscale.T[axes, :, None, None]
        profile = kernel.profile.derivatives(kernel.squared_distance(X, self.X))
        terms = kernel.with_categories(basis.kernel_derivatives(z, *profile), X, self.X)
        cross = terms.unsqueeze(2) * self.loadings
        whitened = self.whiten(cross).flatten(1, 2).permute(1, 2, 0, 3)
        prior = self.prior_variance[:, None, None, None] * basis.prior_gram
        gram = prior - whitened @ whitened.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.clamp_(min=ROUNDING * prior.diagonal(dim1=-2, dim2=-1))
        return (cross @ self.weights[:, None, :, None])[..., 0].flatten(1, 2).permute(1, 2, 0), gram


def batched(processes: list[Process]) -> list[Process]:
    """The same outputs, with neighbours that differ only in their numbers as one batch."""
    runs: list[list[Any]] = []
    for process in processes:
        if runs and _can_join(runs[-1][0], process):
            runs[-1].append(process)
        else:
            runs.append([process])
    return [run[0] if len(run) == 1 else _joined(run) for run in runs]


def _can_join(*pair: Process) -> bool:
    exact = [p for p in pair if isinstance(p, ExactProcess) and p.num_tasks == 1]
    kinds = {(p.kernel.profile, p.kernel.categories, p.prior.nugget is None) for p in exact}
    return len(exact) == 2 and len(kinds) == 1 and torch.equal(exact[0].X, exact[1].X)


def _joined(run: list[ExactProcess]) -> ExactProcess:
    def cat(path: str) -> Tensor:
        return torch.cat(list(map(attrgetter(path), run)))

    first = run[0]
    rates: dict[str, Any] = {
        x: cat(f"kernel.{x}") for x in ("inverse_lengthscale", "category_rate")
    }
    nugget = None if first.prior.nugget is None else cat("prior.nugget")
    return replace(
        first,
        prior=Prior(
            replace(first.kernel, **rates), cat("prior.task_covariance"), cat("prior.mean"), nugget
        ),
        y=cat("y"),
        y_variance=cat("y_variance"),
        noise=cat("noise"),
        output_scale=OutputScale.joined([(p.output_scale, p.num_outputs) for p in run]),
    )
