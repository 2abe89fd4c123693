"""The range of μ ± bσ over a cell, from a Taylor expansion. See docs/derivation.md."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.kernels import Profile
from botorch_epal.engine.utils.tensors import arange

# Second-order terms grow with the square of the dimension, and beyond this they cost more
# than the cells that they save.
MAX_SECOND_ORDER_AXES = 8


def expansion_order(profile: Profile, num_axes: int) -> int:
    return min(profile.order, 2 if num_axes <= MAX_SECOND_ORDER_AXES else 1)


def num_terms(order: int, a: int) -> int:
    return (1, 1 + a, 1 + a + a * (a + 1) // 2)[order]


@dataclass(frozen=True)
class Basis:
    """The monomials 1, zᵢ, zᵢ²/2 and zᵢzⱼ (i < j) up to `order`, in that order."""

    order: int
    a: int
    first: Tensor  # the two axes of each second-order term
    second: Tensor
    prior_gram: Tensor  # prior covariance of the derivatives that multiply the monomials

    @staticmethod
    def of(profile: Profile, order: int, a: int, reference: Tensor) -> Basis:
        axes = arange(a, reference)
        pairs = torch.triu_indices(a, a, 1, device=reference.device)
        gram = reference.new_ones(num_terms(order, a)).diag()
        linear, squares = slice(1, 1 + a), slice(1 + a, 1 + 2 * a)
        if order >= 1:
            gram[linear, linear] *= profile.p1_at_zero
        if order == 2:
            gram[squares, squares] = 2 * gram[squares, squares] + 1
            gram[1 + a :, 1 + a :] *= profile.p2_at_zero
            gram[0, squares] = -profile.p1_at_zero
            gram[squares, 0] = -profile.p1_at_zero
        return Basis(order, a, torch.cat([axes, pairs[0]]), torch.cat([axes, pairs[1]]), gram)

    def kernel_derivatives(self, z: Tensor, value: Tensor, p1: Tensor, p2: Tensor) -> Tensor:
        """Offsets `a x n x N` and the profile's terms `n x N`, to `terms x n x N`."""
        a = self.a
        terms = value.new_empty(len(self.prior_gram), *value.shape)
        terms[0] = value
        if self.order >= 1:
            torch.mul(z, -p1, out=terms[1 : 1 + a])
        if self.order == 2:
            weighted = z * p2
            torch.addcmul(-p1, weighted, z, out=terms[1 + a : 1 + 2 * a])
            start = 1 + 2 * a
            for i in range(a - 1):
                torch.mul(weighted[i], z[i + 1 :], out=terms[start : start + a - 1 - i])
                start += a - 1 - i
        return terms

    def extremes(self, r: Tensor) -> Tensor:
        """The largest size of each monomial for |z| ≤ r: `n x a` to `n x terms`."""
        parts = [torch.ones_like(r[:, :1]), r][: self.order + 1]
        if self.order == 2:
            parts += [r.square() / 2, r[:, self.first[self.a :]] * r[:, self.second[self.a :]]]
        return torch.cat(parts, dim=-1)

    def by_axis(self, per_term: Tensor) -> Tensor:
        """Share `n x (terms − 1)` values among the axes that each term involves: `n x a`."""
        shares = per_term.new_zeros(len(per_term), self.a)
        if self.order >= 1:
            shares += per_term[:, : self.a]
        if self.order == 2:
            axes = per_term.new_ones(self.a).diag()
            shares += 0.75 * per_term[:, self.a :] @ (axes[self.first] + axes[self.second])
        return shares


def polynomial_range(
    basis: Basis, mean: Tensor, gram: Tensor, r: Tensor, b: float
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Bound the Taylor polynomial of μ ± bσ over |z| ≤ r, in the layout of `CellBounds`.

    `mean` (`n x terms`) and `gram` (`n x terms x terms`) are the posterior mean and covariance
    of the function's derivatives at the cells' centres.
    """
    a, size = basis.a, basis.extremes(r)
    centre, mean = mean[:, 0], (mean * size)[:, 1:]
    gram = gram * size.unsqueeze(-1) * size.unsqueeze(-2)
    spread = gram[:, 1:, 1:].abs().sum(-1)
    # √v ≤ (v / t + t) / 2 for every t > 0, and this t makes the constant term exactly t.
    t = (gram[:, 0, 0].clamp_min(0) + spread.sum(-1)).clamp_min(1e-300).sqrt()
    band = b * gram[:, 0, 1:] / t.unsqueeze(-1)

    coefficients = torch.stack([band - mean, band + mean])
    gains = coefficients.abs()
    if basis.order == 2:
        slope, curvature = gains[..., :a], coefficients[..., a : 2 * a]
        u = torch.where(slope < -2 * curvature, slope / (-2 * curvature), 1.0)
        gains[..., :a] = slope * u + curvature * u.square()
        gains[..., a : 2 * a] = 0
    down, up = b * t + gains.sum(-1)

    slack = basis.by_axis(coefficients.abs().mean(0) + b * spread / t.unsqueeze(-1))
    if basis.order == 0:
        mean = band = slack
    return centre - down, centre + up, mean[:, :a], band[:, :a], slack
