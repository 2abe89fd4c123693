"""Derived bounds over cells, for a Gaussian process with a stationary kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.conditioned import ROUNDING, ConditionedProcess
from botorch_epal.engine.surrogates.kernels import Kernel
from botorch_epal.engine.surrogates.process import CellBounds, Smoothness
from botorch_epal.engine.surrogates.taylor import (
    Basis,
    expansion_order,
    num_terms,
    polynomial_range,
)
from botorch_epal.engine.utils.tensors import chunk_rows


@dataclass
class ExactProcess(ConditionedProcess[Kernel]):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._bases: dict[tuple[int, int], Basis] = {}

    def bound_cells(self, centre: Tensor, radius: Tensor, axes: Tensor, b: float) -> CellBounds:
        basis = self._basis(expansion_order(self.kernel.profile, len(axes)), len(axes))
        size = chunk_rows(2 * len(basis.prior_gram) * self.num_outputs * max(len(self.X), 32))
        chunks = zip(centre.split(size), radius.split(size), strict=True)
        return CellBounds.cat([self._bound_chunk(c, r, axes, b, basis) for c, r in chunks])

    def _bound_chunk(
        self, centre: Tensor, radius: Tensor, axes: Tensor, b: float, basis: Basis
    ) -> CellBounds:
        n, k = len(centre), self.num_outputs
        r = (radius * self.kernel.inverse_lengthscale)[:, axes]
        mean, gram = self._derivatives(centre, axes, basis)
        lower, upper, mean_slope, band_slope, slack = (
            part.unflatten(0, (k, n)).transpose(0, 1)
            for part in polynomial_range(
                basis, mean.flatten(0, 1), gram.flatten(0, 1), r.repeat(k, 1), b
            )
        )
        # No function of unit norm moves μ ± bσ further than this.
        reach = self._mean_norm + b * self.prior_variance.sqrt()
        coefficient, power = self.kernel.profile.remainders[basis.order]
        squared_size = r.square().sum(-1, keepdim=True)
        remainder = reach * coefficient * squared_size ** (power / 2)
        shares = r.square() / squared_size.clamp_min(1e-300)
        slack = slack + power * remainder.unsqueeze(-1) * shares.unsqueeze(-2)
        if self.kernel.categories:
            # An expansion says nothing about another category.
            mixed = ((radius > 0) & (self.kernel.category_rate > 0))[:, axes]
            remainder = remainder.masked_fill(mixed.any(-1, keepdim=True), math.inf)
            slack = slack + mixed.unsqueeze(-2) * (slack.sum(-1) + reach).unsqueeze(-1)
        lower = (lower - remainder).maximum(-reach) + self.prior_mean[self.selected]
        upper = (upper + remainder).minimum(reach) + self.prior_mean[self.selected]
        return CellBounds(lower, upper, mean_slope, band_slope, slack)

    def peak_rate(self, X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, int]:
        length = (scale * self.kernel.inverse_lengthscale)[axes]
        if self.kernel.profile.order == 0:
            # Pickands' form, for paths with no derivative.
            ratio = self.prior_variance / self.predict(X)[1].square()
            return (ratio.unsqueeze(-1) * length).sqrt(), 2
        _, gram = self._derivatives(X, axes, self._basis(1, len(axes)))
        variance = gram[..., :1, 0]
        slopes = gram.diagonal(dim1=-2, dim2=-1)[..., 1:] - gram[..., 0, 1:].square() / variance
        rate = (slopes.clamp_min(0) / variance).sqrt() * length / math.sqrt(2 * math.pi)
        return rate.transpose(0, 1), 1

    def smoothness(self, X: Tensor, axes: Tensor, scale: Tensor) -> Smoothness:
        coefficient, alpha = self.kernel.profile.remainders[0]
        steepest = (scale * self.kernel.inverse_lengthscale)[axes].max() if len(axes) else 0.0
        std = self.prior_variance.sqrt()
        # A cell that holds two categories is at least 1 across.
        constant = max(coefficient * steepest**alpha, math.sqrt(2) * bool(self.kernel.categories))
        return Smoothness(constant * std, torch.full_like(std, alpha), std)

    def fingerprint(self) -> Tensor:
        kernel = self.kernel
        parts = [kernel.inverse_lengthscale, kernel.category_rate, self.task_covariance.flatten()]
        return torch.cat([*parts, self.prior_mean, self.prior_variance])

    def input_rates(self, scale: Tensor) -> Tensor:
        return scale * self.kernel.inverse_lengthscale

    def cell_cost(self, num_axes: int) -> int:
        terms = num_terms(expansion_order(self.kernel.profile, num_axes), num_axes)
        return self.num_outputs * terms * (len(self.X) + 50) ** 2

    @cached_property
    def _mean_norm(self) -> Tensor:
        """Each posterior mean's norm in the unit kernel's RKHS."""
        weights = self._loadings.squeeze(1) * self.weights
        return ((weights @ self.kernel(self.X, self.X)) * weights).sum(-1).clamp_min(0).sqrt()

    def _basis(self, order: int, a: int) -> Basis:
        if (order, a) not in self._bases:
            self._bases[order, a] = Basis.of(self.kernel.profile, order, a, self.y)
        return self._bases[order, a]

    def _derivatives(self, X: Tensor, axes: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
        """Posterior of the derivatives at `X`: `k x n x terms` and `k x n x terms x terms`."""
        kernel = self.kernel
        z = (X.T[axes, :, None] - self.X.T[axes, None, :]).mul_(
            kernel.inverse_lengthscale[axes, None, None]
        )
        profile = kernel.profile.derivatives(kernel.squared_distance(X, self.X))
        terms = kernel.with_categories(basis.kernel_derivatives(z, *profile), X, self.X)
        cross = terms * self._loadings.unsqueeze(1)
        whitened = self._whiten(cross).transpose(1, 2)
        prior = self.prior_variance[:, None, None, None] * basis.prior_gram
        gram = prior - whitened @ whitened.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.clamp_(min=ROUNDING * prior.diagonal(dim1=-2, dim2=-1))
        return (cross @ self.weights).transpose(1, 2), gram
