"""Stationary kernels, with the derivatives and Taylor remainders that cell bounds need."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import Kernel as GPyTorchKernel
from torch import Tensor

from botorch_epal.engine.surrogates.spectrum import category_positions, draw_frequencies
from botorch_epal.engine.utils.tensors import like, row_keys


@dataclass(frozen=True)
class Profile:
    """A unit-variance kernel κ of the scaled offset z = (x − x') / ℓ.

    Its derivatives are ∂ₐκ = −p₁ zₐ and ∂ₐ∂ᵦκ = p₂ zₐ zᵦ − p₁ δₐᵦ. docs/derivation.md derives
    the remainders.
    """

    nu: float  # Matérn smoothness; infinite for the RBF kernel
    p1_at_zero: float
    p2_at_zero: float
    # By Taylor order, (c, p): the remainder at scaled distance s has prior deviation ≤ c sᵖ.
    remainders: tuple[tuple[float, float], ...]

    @property
    def order(self) -> int:
        """The highest Taylor order in use."""
        return len(self.remainders) - 1

    def value(self, squared_distance: Tensor) -> Tensor:
        if self.nu == math.inf:
            return _decay(squared_distance, 0.5)
        a = self._matern_argument(squared_distance)
        if self.nu == 0.5:
            return _decay(a)
        return (1 + a if self.nu == 1.5 else (1 + a).addcmul_(a, a, value=1 / 3)) * _decay(a)

    def derivatives(self, squared_distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """κ, p₁ and p₂. Those beyond `order` are zero."""
        if self.nu == math.inf:
            value = self.value(squared_distance)
            return value, value, value
        a = self._matern_argument(squared_distance)
        decay = _decay(a)
        if self.nu == 2.5:
            linear = decay.addcmul(a, decay)
            return linear.addcmul(a.square(), decay, value=1 / 3), 5 / 3 * linear, 25 / 3 * decay
        zero = torch.zeros_like(a)
        return ((1 + a) * decay, 3 * decay, zero) if self.nu == 1.5 else (decay, zero, zero)

    def _matern_argument(self, squared_distance: Tensor) -> Tensor:
        squared = (2 * self.nu * squared_distance).clamp_min(1e-30)
        return squared.sqrt() if squared.requires_grad else squared.mul_(squared.rsqrt())


def _decay(x: Tensor, rate: float = 1.0) -> Tensor:
    """exp(−rate · x). On some processors `exp2` and `rsqrt` take a third of `exp` and `sqrt`."""
    return (x * (-rate / math.log(2))).exp2_()


PROFILES = {
    profile.nu: profile
    for profile in (
        Profile(math.inf, 1.0, 1.0, ((1.0, 1.0), (3**0.5 / 2, 2.0), (15**0.5 / 6, 3.0))),
        Profile(
            2.5, 5 / 3, 25 / 3, (((5 / 3) ** 0.5, 1.0), (2.5, 2.0), ((4 / 15 * 5**2.5) ** 0.5, 2.5))
        ),
        Profile(1.5, 3.0, 0.0, ((3**0.5, 1.0), ((4 / 3 * 3**1.5) ** 0.5, 1.5))),
        Profile(0.5, 0.0, 0.0, ((2**0.5, 0.5),)),
    )
}


@dataclass(frozen=True)
class Kernel:
    """κ((x − x') / ℓ) · exp(−Σᵢ rateᵢ [xᵢ ≠ x'ᵢ]), in the user's input units."""

    profile: Profile
    inverse_lengthscale: Tensor  # ... x G x d; zero where an input is categorical or ignored
    category_rate: Tensor  # ... x G x d; zero where an input is not categorical
    categories: tuple[int, ...] = ()

    def place(self, X: Tensor) -> Tensor:
        return X

    def against(self, Z: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self._against, Z, self._centred(Z))

    def among(self, X: Tensor) -> Tensor:
        return self.against(X)(X)

    def squared_distance(self, X: Tensor, Z: Tensor) -> Tensor:
        return self._squared_distance(*self._centred(Z), X)

    def with_categories(self, value: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        for i in self.categories:
            differs = X[..., :, None, i] != Z[..., None, :, i]
            value = value * torch.where(differs, (-self.category_rate[..., i, None, None]).exp(), 1)
        return value

    @property
    def variance(self) -> Tensor:
        return torch.ones_like(self.inverse_lengthscale[..., :1])

    def position(self, X: Tensor) -> Tensor:
        scaled = X * self.inverse_lengthscale.unsqueeze(-2)
        if not self.categories:
            return scaled
        return torch.cat([scaled, category_positions(X).expand_as(scaled)], dim=-1)

    def spectrum(self, blocks: int, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        rate = (self.inverse_lengthscale != 0).to(self.category_rate).expand(blocks, -1, -1)
        frequencies, weights = draw_frequencies(rng, count, self.profile.nu, rate)
        if not self.categories:
            return frequencies, weights
        rate = 2 * self.category_rate.expand_as(rate)
        of_levels, more = draw_frequencies(rng, count, math.inf, rate, rate[0, 0] >= 0)
        order = like(rng.permutation(count), rate).long()
        both = torch.cat([frequencies, of_levels[..., order, :]], dim=-1)
        return both, count * weights * more[..., order]

    def groups(self, which: Tensor) -> Kernel:
        own = (x[..., which, :] for x in (self.inverse_lengthscale, self.category_rate))
        return Kernel(self.profile, next(own), next(own), self.categories)

    def _centred(self, Z: Tensor) -> tuple[Tensor | float, Tensor, Tensor]:
        """Centring keeps the expanded square accurate for inputs far from the origin."""
        origin = Z[..., :1, :].detach() if Z.shape[-2] else 0.0
        scaled = (Z - origin) * self.inverse_lengthscale.unsqueeze(-2)
        return origin, scaled.mT, scaled.square().sum(-1).unsqueeze(-2)

    def _squared_distance(
        self, origin: Tensor | float, Z_T: Tensor, norms: Tensor, X: Tensor
    ) -> Tensor:
        X = (X - origin) * self.inverse_lengthscale.unsqueeze(-2)
        return (X.square().sum(-1, keepdim=True) + norms).sub_(X @ Z_T, alpha=2).clamp_min(0)

    def _against(
        self, Z: Tensor, centred: tuple[Tensor | float, Tensor, Tensor], X: Tensor
    ) -> Tensor:
        return self.with_categories(self.profile.value(self._squared_distance(*centred, X)), X, Z)


def same_design(X: Tensor, Z: Tensor) -> Tensor:
    return row_keys(X).unsqueeze(-1) == row_keys(Z).unsqueeze(-2)


class RowKernel(GPyTorchKernel):
    """1 between equal designs, else 0: what a row of a table has that its neighbours lack.

    Unlike noise this part belongs to the function, so measuring a row reveals it.
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        return ((x1 == x2).all(-1) if diag else same_design(x1, x2)).to(x1)
