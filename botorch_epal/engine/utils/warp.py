"""Other scales for inputs and outputs: logarithms, and the ranks of levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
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
        plain = self.plain(X)
        if not self._any_warped:
            return plain
        inside = plain.clamp(0, 1)
        by_input = inside.reshape(-1, X.shape[-1]).T.contiguous()
        segment = torch.searchsorted(self.knots, by_input.detach()).clamp(
            1, self.knots.shape[-1] - 1
        )
        (left, right), (below, above) = (
            (table.gather(1, segment - 1), table.gather(1, segment))
            for table in (self.knots, self.ranks)
        )
        ranked = below.lerp(above, (by_input - left) / (right - left)).T.reshape(X.shape)
        logged = (inside * self._growth).log1p() / self._growth.log1p()
        return plain + blend * (torch.where(self.is_log, logged, ranked) - inside)

    @cached_property
    def is_warped(self) -> Tensor:
        """`d`: where the two maps differ."""
        return self.is_log | ((self.knots - self.ranks).abs().amax(-1) > 0)

    @cached_property
    def categories_on_host(self) -> np.ndarray:
        return self.is_categorical.cpu().numpy()

    @cached_property
    def digest(self) -> bytes:
        """Bytes that differ between warps."""
        parts = (self.low, self.width, self.is_categorical, self.is_log, self.knots, self.ranks)
        return torch.cat([part.flatten().to(self.low) for part in parts]).cpu().numpy().tobytes()

    @cached_property
    def has_categories(self) -> bool:
        return bool(self.categories_on_host.any())

    @cached_property
    def _any_warped(self) -> bool:
        return bool(self.is_warped.any())

    @cached_property
    def _growth(self) -> Tensor:
        return torch.where(self.is_log, self.width / self.low, 1.0)


def signed_log(Y: Tensor, sign: Tensor) -> Tensor:
    """log y where `sign` is 1, −log(−y) where it is −1, and y where it is 0. Each is increasing."""
    return torch.where(sign == 0, Y, sign * (sign * Y).log())


def signed_exp(latent: Tensor, sign: Tensor) -> Tensor:
    return torch.where(sign == 0, latent, sign * (sign * latent).clamp_max(300).exp())
