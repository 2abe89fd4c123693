"""The record of a run: what was measured, and what is still out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.run.inputs import Numbers, as_matrix, as_tensor, one_each
from botorch_epal.run.settings import Settings
from botorch_epal.tensors import Table

# A told design is a pending one if every input is this close, as a fraction of its range.
MATCH_DISTANCE = 1e-3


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
        X, device = settings.designs("X", as_tensor("X", X)), settings.bounds.device
        Y = as_matrix("Y", Y, device, columns=k, allow_nan=True)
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
            given = as_matrix("Yvar", Yvar, device, columns=Y.shape[-1], allow_nan=True)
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


def match_pending(pending: Tensor, X: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Pair each row of `X` with a pending design of its own. Returns those left, and `X`.

    A design that comes back within rounding of a pending one gets that one's exact value.
    """
    X = X.clone()
    for i, x in enumerate(X):
        if not len(pending):
            break
        distance, nearest = ((pending - x).abs() / scale).amax(-1).min(0)
        if distance <= MATCH_DISTANCE:
            if torch.equal(pending[nearest].float(), x.float()):
                X[i] = pending[nearest]
            pending = torch.cat([pending[:nearest], pending[nearest + 1 :]])
    return pending, X
