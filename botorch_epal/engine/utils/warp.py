"""Other scales for inputs and outputs: logarithms, and the ranks of levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class InputWarp:
    """Two maps of each input's range onto [0, 1]: the plain one, and a warped one."""

    low: Tensor  # d
    width: Tensor  # d
    is_categorical: Tensor  # d
    is_log: Tensor  # d
    knots: Tensor  # d x K: ascending plain positions, the last repeated to fill a row
    ranks: Tensor  # d x K: their warped positions, for an input that is not logarithmic

    def plain(self, X: Tensor) -> Tensor:
        return (X - self.low) / self.width

    def place(self, X: Tensor, blend: Tensor | float) -> Tensor:
        """Between the plain positions (0) and the warped ones (1). Outside the range, plain."""
        bend = self.bend(plain := self.plain(X))
        return plain if bend is None else plain + blend * bend

    def bend(self, plain: Tensor) -> Tensor | None:
        """What warping adds to plain positions, or None if no input is warped."""
        if not (self._has_logs or self._has_ranks):
            return None
        inside = warped = plain.clamp(0, 1)
        if self._has_ranks:
            by_input = inside.reshape(-1, plain.shape[-1]).T.contiguous()
            segment = torch.searchsorted(self.knots, by_input.detach())
            segment = segment.clamp(1, self.knots.shape[-1] - 1) - 1
            left, below, slope = (table.gather(1, segment) for table in self._segments)
            warped = below.addcmul(by_input - left, slope).T.reshape(plain.shape)
        if self._has_logs:
            logged = (inside * self._growth).log1p() / self._growth.log1p()
            warped = torch.where(self.is_log, logged, warped)
        return warped - inside

    @cached_property
    def is_warped(self) -> Tensor:
        """`d`: where the two maps differ."""
        return self.is_log | ((self.knots - self.ranks).abs().amax(-1) > 0)

    @cached_property
    def has_categories(self) -> bool:
        return bool(self.is_categorical.any())

    @cached_property
    def _has_logs(self) -> bool:
        return bool(self.is_log.any())

    @cached_property
    def _has_ranks(self) -> bool:
        return not torch.equal(self.knots, self.ranks)

    @cached_property
    def _segments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.knots, self.ranks, self.ranks.diff() / self.knots.diff()

    @cached_property
    def _growth(self) -> Tensor:
        return torch.where(self.is_log, self.width / self.low, 1.0)


def signed_log(Y: Tensor, sign: Tensor) -> Tensor:
    """log y where `sign` is 1, −log(−y) where it is −1, and y where it is 0. Each is increasing."""
    return torch.where(sign == 0, Y, sign * (sign * Y).clamp_min(0).log())


def signed_exp(latent: Tensor, sign: Tensor) -> Tensor:
    return torch.where(sign == 0, latent, sign * (sign * latent).clamp_max(300).exp())
