"""How well a model forecast its latest results, each from before it was told."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils.tensors import TensorTable


@dataclass(frozen=True)
class TrackRecord(TensorTable):
    """A row for each output."""

    errors: Tensor  # k x W: the latest, in deviations of the forecast; NaN before the first
    count: Tensor  # k: the output's results up to the last of those

    @staticmethod
    def of(errors: Tensor, count: Tensor) -> TrackRecord:
        """From `n x k` errors in order, with NaN where there was no forecast."""
        errors = pad(errors.T, (width := TrackRecord.width(), 0), value=torch.nan)
        order = (~errors.isnan()).byte().argsort(dim=-1, stable=True)
        return TrackRecord(errors.gather(-1, order[:, -width:]), count)

    @staticmethod
    def width() -> int:
        return TRUST.scaled_results + TRUST.checked_results

    @property
    def widening(self) -> Tensor:
        """`k`: the factor by which the deviations have been too small, or else 1."""
        return self._widening(self.errors[:, -TRUST.scaled_results :])

    def in_place_of(self, errors: Tensor, rank: Tensor) -> Tensor:
        """`k x N` errors with the latest of the record put in. `rank` numbers results from 1."""
        before, latest = self.errors.tensor_split([TRUST.scaled_results], dim=-1)
        latest = pad(latest / self._widening(before).unsqueeze(-1), (1, 1), value=torch.nan)
        place = rank - self.count.unsqueeze(-1) + TRUST.checked_results
        recorded = latest.gather(-1, place.clamp(0, TRUST.checked_results + 1))
        return recorded.where(~recorded.isnan(), errors)

    def _widening(self, errors: Tensor) -> Tensor:
        squares = errors.square().clamp_max(TRUST.largest_error**2).nan_to_num(1.0)
        return (squares.sum(-1) / self._allowed(errors.shape[-1])).clamp_min(1).sqrt()

    @staticmethod
    def _allowed(count: int) -> float:
        """The sum of so many squared errors that needs no widening."""
        return count


class LenientRecord(TrackRecord):
    """It widens by the least factor that the errors don't reject."""

    @staticmethod
    def _allowed(count: int) -> float:
        return float(chdtri(count, TRUST.widening_level))
