"""A kernel for tables of experiments, in which some categories are rougher than others."""

from __future__ import annotations

from dataclasses import dataclass, fields

import torch
from gpytorch.kernels import Kernel as GPyTorchKernel
from torch import Tensor

from botorch_epal.surrogates.conditioned import ConditionedProcess
from botorch_epal.surrogates.differences import FiniteDifferences
from botorch_epal.surrogates.kernels import PROFILES

MATERN = PROFILES[2.5]


@dataclass(frozen=True)
class TableKernel:
    """A trend, plus local detail and a part for each row, whose amplitude a is by category.

        Πᵢ (1 − ρᵢ + ρᵢ κ(sᵢ / ℓᵢ²)) + a(x) a(x') (u κ(Σᵢ sᵢ / λᵢ²) + v [x = x'])

    κ is the Matérn-5/2 profile. sᵢ is the squared distance along the warped input i, or 1 between
    different categories. Multiplied out, the trend has a term for each set of interacting inputs.
    """

    low: Tensor  # d
    width: Tensor  # d
    is_categorical: Tensor  # d
    categories: Tensor  # c x 2: each one's input, and its level in the unit cube
    warp: Tensor  # d
    trend_lengthscale: Tensor  # ℓ: d
    trend_share: Tensor  # ρ: d
    detail_lengthscale: Tensor  # λ: d
    detail_variance: Tensor  # u
    row_variance: Tensor  # v
    log_amplitude: Tensor  # c: log a is their sum over a design's categories

    def __call__(self, X: Tensor, Z: Tensor) -> Tensor:
        """`... x n x d` and `... x n' x d` to `... x n x n'`."""
        if X.dim() > 2 or Z.dim() > 2 or X.requires_grad:
            return self.paired(X.unsqueeze(-2), Z.unsqueeze(-3))
        trend, distance = X.new_ones(len(X), len(Z)), X.new_zeros(len(X), len(Z))
        # A table has far fewer levels than rows.
        for i, (x, z) in enumerate(zip(self.position(X).T, self.position(Z).T, strict=True)):
            levels, level_of_row = x.unique(return_inverse=True)
            factor, term = self._along(i, levels.unsqueeze(-1) - z)
            trend, distance = trend * factor[level_of_row], distance + term[level_of_row]
        return trend + self.amplitude(X).outer(self.amplitude(Z)) * self._local(distance)

    def paired(self, X: Tensor, Z: Tensor) -> Tensor:
        """Between corresponding rows: `... x d` twice, to `...`."""
        factors, terms = self._along(slice(None), self.position(X) - self.position(Z))
        return factors.prod(-1) + self.amplitude(X) * self.amplitude(Z) * self._local(terms.sum(-1))

    def variance(self, X: Tensor) -> Tensor:
        return self.paired(X, X).unsqueeze(-1)

    def position(self, X: Tensor) -> Tensor:
        """In the unit cube. A negative warp stretches an input's low end, as a logarithm would."""
        unit = (X - self.low) / self.width
        inside = unit.clamp(0, 1)
        return inside / (inside + (1 - inside) * self.warp.exp()) + (unit - inside)

    def membership(self, X: Tensor) -> Tensor:
        """`... x c`: 1 for each design's categories."""
        inputs, levels = self.categories.T
        unit = ((X - self.low) / self.width)[..., inputs.long()]
        return ((unit - levels).abs() < 1e-6).to(X)

    def amplitude(self, X: Tensor) -> Tensor:
        return (self.membership(X) @ self.log_amplitude).exp()

    def _local(self, distance: Tensor) -> Tensor:
        return self.detail_variance * MATERN.value(distance) + self.row_variance * (distance == 0)

    def _along(self, inputs: int | slice, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of the trend, and the terms of the detail's squared distance."""
        s = torch.where(self.is_categorical[inputs], offset.sign(), offset).square()
        correlation = MATERN.value(s / self.trend_lengthscale[inputs] ** 2)
        factor = 1 + self.trend_share[inputs] * (correlation - 1)
        return factor, s / self.detail_lengthscale[inputs] ** 2


class TableModule(GPyTorchKernel):
    """A `TableKernel` inside a BoTorch model."""

    def __init__(self, kernel: TableKernel) -> None:
        super().__init__()
        for name, value in vars(kernel).items():
            self.register_buffer(name, value.clone())

    def read(self, reference: Tensor) -> TableKernel:
        values = {field.name: getattr(self, field.name) for field in fields(TableKernel)}
        flags = values.pop("is_categorical").to(reference.device, copy=True)
        copies = {name: value.to(reference, copy=True) for name, value in values.items()}
        return TableKernel(is_categorical=flags, **copies)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        kernel = self.read(x1)
        return kernel.paired(x1, x2) if diag else kernel(x1, x2)


class TableProcess(ConditionedProcess[TableKernel], FiniteDifferences):
    """Exact at designs, which is all that a pool asks."""

    def fingerprint(self) -> Tensor:
        parts = (part.flatten().to(self.y) for part in vars(self.kernel).values())
        return torch.cat([*parts, self.task_covariance.flatten(), self.prior_mean])

    def cell_cost(self, num_axes: int) -> int:
        return (2 * num_axes + 1) * (len(self.X) + 100) ** 2
