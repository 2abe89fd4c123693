"""The default kernel: inputs that act alone or together, finer detail, and a constant."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel as GPyTorchKernel
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.differences import FiniteDifferences
from botorch_epal.engine.surrogates.family_terms import DETAIL, FamilyTerms
from botorch_epal.engine.surrogates.matheron import MatheronPaths
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.surrogates.spectrum import category_positions, draw_frequencies
from botorch_epal.engine.utils.tensors import arange, chunk_rows
from botorch_epal.engine.utils.warp import InputWarp

TO_BASE_2 = 0.5 / math.log(2)
# With more levels than this for each input, pairs of designs are quicker to work through.
MAX_LEVELS = 32
# The tensors of a chunk's size that should fit in the cache together.
HELD = 4


class Levels(NamedTuple):
    """The L distinct values that N designs have among all their inputs."""

    designs: Placed  # L: a design that has each
    inputs: Tensor  # L x d: 1 at each one's input
    indicator: Tensor  # L x N: 1 at the designs that have it


class Placed(NamedTuple):
    plain: Tensor  # n x d, in the unit cube
    bend: Tensor | None  # n x d: what warping adds
    levels: Levels | None = None


@dataclass(frozen=True)
class FamilyKernel:
    """v Πᵢ (1 − ρᵢ + ρᵢ exp(−zᵢ / 2)) + u κ(r² Σᵢ zᵢ) + 1, where κ is the Matérn-5/2 profile.

    zᵢ is the squared distance along the warped input i over ℓᵢ², or 1 / ℓᵢ² between categories.
    Multiplied out, the first term has a part for each set of interacting inputs.
    """

    warp: InputWarp
    blend: Tensor  # ... x G x d: from each input's plain scale (0) to its warped one (1)
    rate: Tensor  # ... x G x d: 1 / ℓ²
    share: Tensor  # ... x G x d: ρ
    trend_variance: Tensor  # ... x G x 1: v
    detail_variance: Tensor  # ... x G x 1: u
    detail_rate: Tensor  # ... x G x 1: r²
    has_levels: bool = False  # whether designs may share few values of each input

    def place(self, X: Tensor) -> Placed:
        placed = self._placed(X)
        if not self.has_levels or X.dim() > 2:
            return placed
        ordered, order = X.sort(dim=0, stable=True)
        is_new = torch.cat([ordered[:1] == ordered[:1], ordered[1:] != ordered[:-1]])
        rank, column = is_new.nonzero().T
        if len(rank) > min(X.numel() / 3, MAX_LEVELS * X.shape[-1]):
            return placed
        designs, inputs = X[order[rank, column]], column.unsqueeze(-1) == arange(X.shape[-1], X)
        indicator = X.T[column] == ordered[rank, column, None]
        return placed._replace(levels=Levels(self._placed(designs), inputs.to(X), indicator.to(X)))

    def against(self, Z: Tensor | Placed) -> Callable[[Tensor | Placed], Tensor]:
        """A table has few levels, so each input's factor is worked out for those, not for pairs."""
        levels = Z.levels if isinstance(Z, Placed) else None
        if levels is None:
            columns = self._scaled(Z).mT.contiguous()
        else:
            columns = (self._scaled(levels.designs) * levels.inputs).sum(-1, keepdim=True)
        return partial(self._against, levels, self._terms(levels), columns.unsqueeze(-2))

    def among(self, X: Placed) -> Tensor:
        """Each chunk of rows stops at the diagonal, which saves up to half of the work."""
        if X.levels is not None:
            return self.against(X)(X)
        terms, scaled, n = self._terms(None), self._scaled(X).mT.contiguous(), len(X.plain)
        rows, columns = scaled.unsqueeze(-1), scaled.unsqueeze(-2)
        if n <= (size := chunk_rows(HELD * scaled.numel(), scaled.device)):
            return terms(rows, columns)
        parts = []
        for start in range(0, n, size):
            end = min(start + size, n)
            # The square on the diagonal has both halves, so it is added to itself.
            weight = pad(scaled.new_ones(start), (0, end - start), value=0.5)
            part = terms(rows[..., start:end, :], columns[..., :end]) * weight
            parts.append(pad(part, (0, n - end)))
        lower = torch.cat(parts, dim=-2)
        del parts  # they may be large
        return lower + lower.mT

    def _against(
        self, levels: Levels | None, terms: FamilyTerms, columns: Tensor, X: Tensor | Placed
    ) -> Tensor:
        scaled = self._scaled(X).mT
        width = columns.shape[-3:].numel() if levels is None else sum(levels.indicator.shape)
        size = chunk_rows(HELD * scaled.shape[:-2].numel() * width, scaled.device)
        rows = (scaled if levels is None else levels.inputs @ scaled).unsqueeze(-1)
        if rows.shape[-2] <= size:
            return terms(rows, columns)
        return torch.cat([terms(chunk, columns) for chunk in rows.split(size, dim=-2)], dim=-2)

    def _terms(self, levels: Levels | None) -> FamilyTerms:
        """Inputs are scaled so that the RBF factor is a power of 2, the fastest to compute."""

        def by_input(values: Tensor) -> Tensor:
            return (values if levels is None else values @ levels.inputs.T)[..., None, None]

        cap = None
        if self.warp.has_categories:
            cap = by_input(torch.where(self.warp.is_categorical, TO_BASE_2 * self.rate, 1e30))
        scalars = (self.trend_variance, self.detail_variance, self.detail_rate / TO_BASE_2)
        v, u, r = (x.unsqueeze(-1) for x in scalars)
        return FamilyTerms(by_input(self.share), v, u, r, cap, levels and levels.indicator)

    @property
    def variance(self) -> Tensor:
        return self.trend_variance + self.detail_variance + 1

    def position(self, X: Tensor | Placed) -> Tensor:
        plain, bend, _ = X if isinstance(X, Placed) else self._placed(X)
        return plain if bend is None else plain.addcmul(self.blend.unsqueeze(-2), bend)

    def spectrum(self, blocks: int, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        rate = self.rate.expand(blocks, -1, -1)
        is_categorical = self.warp.is_categorical if self.warp.has_categories else None
        trend = draw_frequencies(rng, count // 2, math.inf, rate, is_categorical, self.share)
        detail = draw_frequencies(
            rng, count // 2, DETAIL.nu, self.detail_rate * rate, is_categorical
        )
        frequencies = torch.cat([trend[0], detail[0]], dim=-2)
        weights = torch.cat([self.trend_variance * trend[1], self.detail_variance * detail[1]], -1)
        # One more frequency takes the weight of all the constant terms.
        constant = weights * ~frequencies.any(-1)
        weights = torch.cat([weights - constant, constant.sum(-1, keepdim=True) + 1], dim=-1)
        return pad(frequencies, (0, 0, 0, 1)), weights

    def groups(self, which: Tensor) -> FamilyKernel:
        return replace(self, **{name: getattr(self, name)[..., which, :] for name in _OWN})

    def _placed(self, X: Tensor) -> Placed:
        plain = self.warp.plain(X)
        bend = self.warp.bend(plain)
        if self.warp.has_categories:
            plain = torch.where(self.warp.is_categorical, category_positions(X), plain)
        return Placed(plain, bend)

    def _scaled(self, X: Tensor | Placed) -> Tensor:
        return self.position(X) * self._stretch

    @cached_property
    def _stretch(self) -> Tensor:
        stretch = (TO_BASE_2 * self.rate).sqrt()
        if self.warp.has_categories:  # they end up further apart than the cap on their distance
            stretch = stretch.masked_fill(self.warp.is_categorical, 2.0**50)
        return stretch.unsqueeze(-2)


_OWN = [field.name for field in fields(FamilyKernel)][1:-1]
_SCALARS, _OF_WARP = _OWN[-3:], [field.name for field in fields(InputWarp)]


class FamilyModule(GPyTorchKernel):
    """The `FamilyKernel` of one group, inside a BoTorch model."""

    def __init__(self, kernel: FamilyKernel) -> None:
        super().__init__(active_dims=arange(kernel.rate.shape[-1], kernel.rate))
        for name in _OWN:
            value = getattr(kernel, name)[0]
            self.register_buffer(name, (value[0] if name in _SCALARS else value).clone())
        for name in _OF_WARP:
            self.register_buffer(name, getattr(kernel.warp, name).clone())

    def read(self, reference: Tensor) -> FamilyKernel:
        def copied(name: str) -> Tensor:
            value = getattr(self, name)
            dtype = reference.dtype if value.is_floating_point() else value.dtype
            return value.to(reference.device, dtype, copy=True)

        own: dict[str, Any] = {name: copied(name).view(1, -1) for name in _OWN}
        return FamilyKernel(InputWarp(*map(copied, _OF_WARP)), **own)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        X, Z = (x.double().unsqueeze(-2) if diag else x.double() for x in (x1, x2))
        values = self.read(X).against(Z.unsqueeze(-3))(X.unsqueeze(-3)).squeeze(-3)
        return (values[..., 0, 0] if diag else values).to(x1)


class FamilyProcess(ConditionedProcess[FamilyKernel], FiniteDifferences):
    """Exact at designs and in its sample paths. Its bounds over cells are estimates."""

    def paths(self, draw: PathDraw) -> MatheronPaths:
        return MatheronPaths(self, draw)

    def fingerprint(self) -> Tensor:
        parts = [getattr(self.kernel, name) for name in _OWN]
        parts += [self.prior.task_covariance.flatten(-2), self.prior.mean]
        return torch.cat(parts, dim=-1).flatten()

    def cell_cost(self, num_axes: int) -> int:
        return (2 * num_axes + 1) * self.num_outputs * 10 * (len(self.X) + 100) ** 2
