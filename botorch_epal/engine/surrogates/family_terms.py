"""The default kernel's values from scaled inputs, and their gradient, with few passes over memory.

Most of a run's time is spent here. The gradient is written out, since autograd would keep and
revisit a tensor of every input and pair for each step of the formula.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_epal.engine.surrogates.kernels import PROFILES

DETAIL = PROFILES[2.5]


@dataclass(frozen=True)
class FamilyTerms:
    """v Πᵢ (1 − ρᵢ + ρᵢ 2^−zᵢ) + u κ(r Σᵢ zᵢ) + 1, where zᵢ is a squared offset, up to its cap.

    Offsets are `... x d x n x N`. Where the N designs have only L values among all their inputs,
    they are `... x L x n x 1`, and the `L x N` indicator marks the designs that have each.
    """

    share: Tensor  # ρ: ... x d x 1 x 1, or ... x L x 1 x 1
    trend_variance: Tensor  # v: ... x 1 x 1
    detail_variance: Tensor  # u
    detail_rate: Tensor  # r
    cap: Tensor | None  # like `share`
    indicator: Tensor | None

    def __call__(self, rows: Tensor, columns: Tensor) -> Tensor:
        """`... x n x N`, at the offsets of `rows` from `columns`."""
        scalars = (self.trend_variance, self.detail_variance, self.detail_rate)
        inputs = (rows, columns, self.share, *scalars, self.cap)
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs):
            return _WithGradient.apply(self, *inputs)
        _, trend, total = self.parts((rows - columns).square_())
        return self.combined(trend, DETAIL.value(total.mul_(self.detail_rate)))

    def parts(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs' factors, which overwrite `z`, then their product, and Σᵢ zᵢ."""
        z = z if self.cap is None else z.clamp_max_(self.cap)
        total = self._summed(z)
        factors = torch.sub(self._log_share, z, out=z).exp2_().add_(self.rest)
        trend = factors.prod(-3) if self.indicator is None else self._summed(factors.log2()).exp2_()
        return factors, trend.mul_(self.trend_variance), total

    def combined(self, trend: Tensor, detail: Tensor) -> Tensor:
        return torch.addcmul(trend, detail, self.detail_variance).add_(1)

    def spread(self, values: Tensor) -> Tensor:
        """From `... x n x N`, each offset's sum over the pairs that have it."""
        if self.indicator is None:
            return values.unsqueeze(-3)
        return (self.indicator @ values.mT).unsqueeze(-1)

    @cached_property
    def rest(self) -> Tensor:
        return 1 - self.share.detach()

    @cached_property
    def _log_share(self) -> Tensor:
        return self.share.detach().log2()

    def _summed(self, values: Tensor) -> Tensor:
        return values.sum(-3) if self.indicator is None else values[..., 0].mT @ self.indicator


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, terms: FamilyTerms, rows: Tensor, columns: Tensor, *others: Any
    ) -> Tensor:
        offset = rows - columns
        factors, trend, total = terms.parts(offset.square())
        detail, fall, _ = DETAIL.derivatives(total * terms.detail_rate)
        ctx.terms = terms
        ctx.save_for_backward(offset, factors, trend, total, detail, fall)
        return terms.combined(trend, detail)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        """Autograd sums each result over the dimensions along which its input was broadcast."""
        terms, (offset, factors, trend, total, detail, fall) = ctx.terms, ctx.saved_tensors
        by_trend, by_detail = weight * trend, (weight * fall).mul_(terms.detail_variance)
        # With f a factor, ∂ log f / ∂ρ is (1 − 1/f) / ρ, and ∂ log f / ∂z is ((1 − ρ)/f − 1) log 2.
        by_input = terms.spread(by_trend)
        over_factors = by_input / factors
        of_scalars: list[Tensor | None] = [None] * 4
        if any(ctx.needs_input_grad[3:7]):
            of_scalars = [
                (_total(by_input) - _total(over_factors)) / terms.share,
                _total(by_trend) / terms.trend_variance,
                _total(weight * detail),
                _total(by_detail * total) / -2,
            ]
        # Twice the gradient in z, since z is a square.
        common = by_detail.mul_(-terms.detail_rate).sub_(by_trend, alpha=2 * math.log(2))
        slope = over_factors.mul_(2 * math.log(2) * terms.rest).add_(terms.spread(common))
        of_cap = None
        if terms.cap is not None:
            at_cap = slope * (offset.square() > terms.cap)
            slope, of_cap = slope.sub_(at_cap), _total(at_cap) / 2
        slope.mul_(offset)
        of_rows = slope.sum(-1, keepdim=True) if ctx.needs_input_grad[1] else None
        of_columns = slope.sum(-2, keepdim=True).neg_() if ctx.needs_input_grad[2] else None
        return None, of_rows, of_columns, *of_scalars, of_cap


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1), keepdim=True)
