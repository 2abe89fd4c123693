"""An output that is known exactly, because it is one of the inputs or a formula of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.differences import FiniteDifferences, estimate_caveat
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.utils.output_scale import OutputScale

# An input's position, or a function from `... x d` designs to their values.
Source = int | Callable[[Tensor], Tensor]


def values_at(source: Source, X: Tensor) -> Tensor:
    return source(X) if callable(source) else X[..., source]


def as_paths(values: Tensor, draw: PathDraw) -> Tensor:
    """`M x k x n x S` paths that all have the values `n x k` or `M x n x k`."""
    return values.mT.unsqueeze(-1).expand(draw.blocks, -1, -1, draw.count)


@dataclass
class ColumnProcess(FiniteDifferences):
    column: Source
    X: Tensor  # the measured designs

    num_outputs = 1
    output_scale: OutputScale | None = None
    caveat: str | None = None
    is_gaussian = has_paths = is_checked = has_prefix_posterior = is_independent = True
    is_fitted = False

    def __post_init__(self) -> None:
        self.noise = self.X.new_zeros(1)
        if callable(self.column):
            self.caveat = estimate_caveat("formula")

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        value = values_at(self.column, X).unsqueeze(-1)
        return value, torch.full_like(value, 1e-150)

    def covariance(self, X: Tensor) -> Tensor:
        return X.new_zeros(*X.shape[:-2], 1, X.shape[-2], X.shape[-2])

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        value = self.predict(X)[0]
        return value, (1e-12 * (1 + value[..., 0].detach().square())).diag_embed()

    def given(self, X_pending: Tensor) -> Self:
        return self

    def without(self, X: Tensor, measured: Tensor) -> Self:
        return self

    def paths(self, draw: PathDraw) -> Callable[[Tensor], Tensor]:
        return lambda X: as_paths(self.predict(X)[0], draw)

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.X, values_at(self.column, self.X))]

    def residuals(self) -> list[Tensor]:
        return [self.noise[:0]]

    def left_out_stds(self) -> list[Tensor]:
        return [self.noise[:0]]

    def forecast_errors(self, count: int) -> Tensor:
        return self.noise[:0]

    def fingerprint(self) -> Tensor:
        return self.noise

    def cell_cost(self, num_axes: int) -> int:
        return 1
