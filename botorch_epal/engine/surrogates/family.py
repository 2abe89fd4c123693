"""The default kernel: inputs that act alone or together, finer detail, and a constant."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
import torch
from gpytorch.kernels import Kernel as GPyTorchKernel
from torch import Tensor

from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.differences import FiniteDifferences
from botorch_epal.engine.surrogates.kernels import PROFILES
from botorch_epal.engine.surrogates.spectrum import category_positions, draw_frequencies
from botorch_epal.engine.utils.tensors import chunk_rows, like
from botorch_epal.engine.utils.warp import InputWarp

DETAIL = PROFILES[2.5]
TO_BASE_2 = 0.5 / math.log(2)


@dataclass(frozen=True)
class FamilyKernel:
    """v Πᵢ (1 − ρᵢ + ρᵢ exp(−zᵢ / 2)) + u κ(r² Σᵢ zᵢ) + 1, where κ is the Matérn-5/2 profile.

    zᵢ is the squared distance along the warped input i over ℓᵢ², or 1 / ℓᵢ² between categories.
    Multiplied out, the first term has a part for each set of interacting inputs.
    """

    warp: InputWarp
    blend: Tensor  # ... x d: from each input's plain scale (0) to its warped one (1)
    rate: Tensor  # ... x d: 1 / ℓ²
    share: Tensor  # ... x d: ρ
    trend_variance: Tensor  # ...: v
    detail_variance: Tensor  # ...: u
    detail_rate: Tensor  # ...: r²

    @staticmethod
    def from_host(warp: InputWarp, *parameters: np.ndarray) -> FamilyKernel:
        kernel = FamilyKernel(warp, *(like(x, warp.low) for x in parameters))
        vars(kernel)["_on_host"] = list(parameters[1:])  # saves reading them back
        return kernel

    def __call__(self, X: Tensor, Z: Tensor) -> Tensor:
        """`... x n x d` and `... x n' x d` to `... x n x n'`."""
        return self.against(Z)(X)

    def against(self, Z: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self._against, self._scaled(Z).mT.contiguous().unsqueeze(-2))

    def _against(self, other: Tensor, X: Tensor) -> Tensor:
        parts, (share, rest, lowest, v, u, r2) = [], self._factors
        X = self._scaled(X)
        size = chunk_rows(8 * X.shape[:-2].numel() * other.shape[-3:].numel(), X.device)
        for chunk in X.mT.unsqueeze(-1).split(size, dim=-2):
            # In these units the RBF factor is a power of 2, which is the fastest to compute.
            offset = chunk - other
            power = offset.square().neg_() if offset.requires_grad else offset.square_().neg_()
            if self.warp.has_categories:
                power = power.maximum(lowest)
            trend = torch.addcmul(rest, power.exp2(), share).prod(-3)
            parts.append((v * trend + 1).addcmul_(DETAIL.value(power.sum(-3) * r2), u))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)

    def variance(self, X: Tensor) -> Tensor:
        return self.trend_variance + self.detail_variance + 1

    def position(self, X: Tensor) -> Tensor:
        placed = self.warp.place(X, self.blend.unsqueeze(-2))
        if not self.warp.has_categories:
            return placed
        return torch.where(self.warp.is_categorical, category_positions(X), placed)

    def spectrum(
        self, count: int, member: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        rate, share, v, u, r2 = (x[member] if self.rate.dim() > 1 else x for x in self._on_host)
        is_categorical = self.warp.categories_on_host
        trend = draw_frequencies(rng, count // 2, math.inf, rate, is_categorical, share)
        detail = draw_frequencies(rng, count // 2, DETAIL.nu, r2 * rate, is_categorical)
        frequencies = np.vstack([trend[0], detail[0], 0 * rate])
        weights = np.hstack([v * trend[1], u * detail[1], 1.0])
        # The last frequency takes the weight of all the constant terms.
        is_constant = ~frequencies.any(-1)
        total, weights[is_constant] = weights[is_constant].sum(), 0.0
        weights[-1] = total
        return frequencies, weights

    def _scaled(self, X: Tensor) -> Tensor:
        return self.position(X) * self._stretch

    @cached_property
    def _stretch(self) -> Tensor:
        # Distinct categories end up further apart than the cap on their distance.
        stretch = torch.where(self.warp.is_categorical, 2.0**50, (TO_BASE_2 * self.rate).sqrt())
        return stretch.unsqueeze(-2)

    @cached_property
    def _factors(self) -> list[Tensor]:
        lowest = torch.where(self.warp.is_categorical, -TO_BASE_2 * self.rate, -math.inf)
        scalars = (self.trend_variance, self.detail_variance, -self.detail_rate / TO_BASE_2)
        return [x[..., None, None] for x in (self.share, 1 - self.share, lowest, *scalars)]

    @cached_property
    def _on_host(self) -> list[np.ndarray]:
        return [getattr(self, name).cpu().numpy() for name in _OWN[1:]]


_OWN = [field.name for field in fields(FamilyKernel)][1:]
_OF_WARP = [field.name for field in fields(InputWarp)]


class FamilyModule(GPyTorchKernel):
    """A `FamilyKernel` inside a BoTorch model."""

    def __init__(self, kernel: FamilyKernel) -> None:
        d = len(kernel.rate)
        super().__init__(active_dims=torch.arange(d, device=kernel.rate.device))
        for owner, names in ((kernel, _OWN), (kernel.warp, _OF_WARP)):
            for name in names:
                self.register_buffer(name, getattr(owner, name).clone())

    def read(self, reference: Tensor) -> FamilyKernel:
        def copied(name: str) -> Tensor:
            value = getattr(self, name)
            dtype = reference.dtype if value.is_floating_point() else value.dtype
            return value.to(reference.device, dtype, copy=True)

        return FamilyKernel(InputWarp(*map(copied, _OF_WARP)), *map(copied, _OWN))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        kernel, X, Z = self.read(x1.double()), x1.double(), x2.double()
        if diag:
            return kernel(X.unsqueeze(-2), Z.unsqueeze(-2))[..., 0, 0].to(x1)
        return kernel(X, Z).to(x1)


class FamilyProcess(ConditionedProcess[FamilyKernel], FiniteDifferences):
    """Exact at designs and in its sample paths. Its bounds over cells are estimates."""

    def fingerprint(self) -> Tensor:
        parts = (getattr(self.kernel, name).flatten() for name in _OWN)
        return torch.cat([*parts, self.task_covariance.flatten(), self.prior_mean])

    def input_rates(self, scale: Tensor) -> Tensor:
        return self.kernel.rate.sqrt()

    def cell_cost(self, num_axes: int) -> int:
        return (2 * num_axes + 1) * self.num_outputs * 10 * (len(self.X) + 100) ** 2
