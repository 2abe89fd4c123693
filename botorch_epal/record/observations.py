"""The record of a run: what was measured, and what is still out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.options.inputs import Numbers, as_matrix, as_results, as_tensor, one_each
from botorch_epal.options.settings import Settings
from botorch_epal.utils.tensors import Table


@dataclass(frozen=True)
class Observations(Table):
    X: Tensor  # n x d
    Y: Tensor  # n x k; NaN where not measured
    Yvar: Tensor  # n x k; NaN where the noise is unknown

    @staticmethod
    def none(settings: Settings, k: int) -> Observations:
        empty = settings.bounds.new_empty(0, k)
        return Observations(settings.bounds[:0], empty, empty)

    @staticmethod
    def read(
        settings: Settings,
        X: Numbers,
        Y: Numbers,
        Yvar: Numbers | None,
        noise_std: Tensor | None,
        k: int | None,
    ) -> Observations:
        X, device = (
            settings.designs("X", as_tensor("X", X) if X is None else X),
            settings.bounds.device,
        )
        Y = as_matrix("Y", as_results("Y", Y, len(X)), device, columns=k, allow_nan=True)
        if len(X) != len(Y):
            raise InputError(f"X and Y must have as many rows, got {len(X)} and {len(Y)}.")
        for i in settings.categorical if settings.choices is None else ():
            if len(unknown := X[~torch.isin(X[:, i], settings.levels[i]), i]):
                raise InputError(
                    f"X[:, {i}] must be one of the categories {settings.levels[i].tolist()}, "
                    f"got {unknown[0].item()}."
                )
        variance = torch.full_like(Y, math.nan)
        if noise_std is not None:
            variance = one_each("noise_std", noise_std, Y.shape[-1], "output").square().expand_as(Y)
        if Yvar is not None:
            given = as_matrix(
                "Yvar",
                as_results("Yvar", Yvar, len(X)),
                device,
                columns=Y.shape[-1],
                allow_nan=True,
            )
            if len(given) != len(Y):
                raise InputError(f"Yvar must have Y's shape, got {tuple(given.shape)}.")
            if (given < 0).any():
                raise InputError(f"Yvar must not be negative, got {given[given < 0][0].item()}.")
            variance = torch.where(given.isnan(), variance, given)
        return Observations(X, Y, variance)

    @property
    def failed(self) -> Tensor:
        return self.Y.isnan().all(-1)

    @property
    def exact(self) -> Tensor:
        """Rows that leave nothing to learn about their design."""
        return (~self.Y.isnan() & (self.Yvar == 0)).all(-1)
