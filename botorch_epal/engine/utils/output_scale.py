"""The one family of scales on which an output may be Gaussian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import TensorTable
from botorch_epal.engine.utils.warp import signed_exp, signed_log

# Past this latent value, the square of an output would overflow.
LARGEST = 300


@dataclass(frozen=True)
class OutputScale(TensorTable):
    """For each output y, an increasing map to a latent z, whose inverse is c + a eᶻ − b e⁻ᶻ.

    With a `width` w, z is asinh((y − c) / w): linear near the `centre` c, and logarithmic far from
    it. With a `sign`, z is `signed_log`, which is the limit of that as c and w go to 0. With
    neither, z is y, which is the limit as w grows.
    """

    sign: Tensor  # k
    centre: Tensor
    width: Tensor

    @staticmethod
    def of_signs(sign: Tensor) -> OutputScale:
        return OutputScale(sign, torch.zeros_like(sign), torch.zeros_like(sign))

    @staticmethod
    def joined(parts: Sequence[tuple[OutputScale | None, int]]) -> OutputScale | None:
        """From those of some groups of outputs and their sizes. None stands for plain outputs."""
        if (known := next((scale for scale, _ in parts if scale is not None), None)) is None:
            return None
        return OutputScale.cat(
            [scale or OutputScale.of_signs(known.sign.new_zeros(k)) for scale, k in parts]
        )

    @cached_property
    def is_plain(self) -> Tensor:
        return (self.sign == 0) & (self.width == 0)

    def unless_plain(self) -> OutputScale | None:
        return None if self.is_plain.all() else self

    def to(self, reference: Tensor) -> OutputScale:
        return OutputScale(*(x.to(reference, copy=True) for x in self.columns().values()))

    def latent(self, Y: Tensor) -> Tensor:
        bent = ((Y - self.centre) / self.width.where(self._has_width, 1.0)).asinh()
        return bent.where(self._has_width, signed_log(Y, self.sign))

    def observed(self, latent: Tensor) -> Tensor:
        has_signs, has_widths = self._kinds
        Y = signed_exp(latent, self.sign) if has_signs else latent
        if not has_widths:
            return Y
        bent = self.centre.addcmul(self.width, latent.clamp(-LARGEST, LARGEST).sinh())
        return bent.where(self._has_width, Y)

    def slope(self, latent: Tensor) -> Tensor:
        """Of `observed`."""
        return torch.add(*self._terms(latent)).masked_fill(self.is_plain, 1.0)

    def explains(self, Y: Tensor) -> bool:
        """Whether every value has the logarithm that is taken."""
        return not ((self.sign != 0) & (self.sign * Y <= 0)).any()

    def mean(self, latent: Tensor, variance: Tensor) -> Tensor:
        """Of the outputs, where the latent values are normal with this mean and variance."""
        rising, falling = self._terms(latent, variance)
        return latent.where(self.is_plain, self.centre + rising - falling)

    def variance(self, latent: Tensor, variance: Tensor) -> Tensor:
        terms = self._terms(latent, variance)
        return variance.where(self.is_plain, _covariance(terms, terms, variance * ~self.is_plain))

    def covariance(self, latent: Tensor, covariance: Tensor) -> Tensor:
        """From `... x k` latent means and their `... x k x k` covariance."""
        rising, falling = self._terms(latent, covariance.diagonal(dim1=-2, dim2=-1))
        slope = (rising + falling).masked_fill(self.is_plain, 1.0)
        is_linear = self.is_plain.unsqueeze(-1) | self.is_plain
        rows, columns = ((rising.unsqueeze(dim), falling.unsqueeze(dim)) for dim in (-1, -2))
        linear = covariance * slope.unsqueeze(-1) * slope.unsqueeze(-2)
        return linear.where(is_linear, _covariance(rows, columns, covariance * ~is_linear))

    def _terms(self, latent: Tensor, variance: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """a eᶻ and b e⁻ᶻ, or their means if z has a variance."""
        up, down = latent, -latent
        if variance is not None:
            up, down = up + variance / 2, down + variance / 2
        a, b = (self.sign > 0) + self.width / 2, (self.sign < 0) + self.width / 2
        return (
            a * up.where(a > 0, 0.0).clamp_max(LARGEST).exp(),
            b * down.where(b > 0, 0.0).clamp_max(LARGEST).exp(),
        )

    @cached_property
    def _has_width(self) -> Tensor:
        return self.width > 0

    @cached_property
    def _kinds(self) -> list[bool]:
        """Whether any output has a sign, and whether any has a width."""
        return torch.stack([self.sign.any(), self.width.any()]).tolist()


def _covariance(one: tuple[Tensor, Tensor], other: tuple[Tensor, Tensor], latent: Tensor) -> Tensor:
    """Of two outputs, from the means of their terms and their `latent` covariance."""
    alike, unlike = one[0] * other[0] + one[1] * other[1], one[0] * other[1] + one[1] * other[0]
    return alike * latent.expm1() - unlike * (-latent).expm1()
