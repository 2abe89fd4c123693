"""Lead a gradient-based optimiser to the highest of a score's many peaks.

A gain in hypervolume has a peak between every two designs on the front, and a few random starts
seldom climb the highest. The score's own search finds it quickly. So while an optimiser climbs, the
valleys are filled by a shallow dome whose top is that peak. Without gradients the score is as it
was, so the optimiser still ranks its starts and its results truly.
"""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import arange, rows_in

# Fewer raw samples can't show that they fill the space.
FEWEST_SAMPLES = 32
# Sobol points leave at most about this many samples' worth of a hole in any input. Constraints, and
# the random walk that samples under them, leave far larger ones.
LARGEST_HOLE = 4.0
# The score and the dome are joined smoothly, over about 1 / SHARPNESS.
SHARPNESS = 30.0


class RawSamples:
    """Tells from an optimiser's raw samples whether it may go anywhere in the space.

    If it has constraints of its own, the highest peak may be out of its reach.
    """

    def __init__(self, space: Box) -> None:
        self._space, self._seen = space, list[Tensor]()
        self._filling = space.low[None][:0]  # the latest samples, if they filled the space
        self._is_climbing = self._is_free = False

    def may_lead(self, X: Tensor, is_climbing: bool) -> bool:
        """`X` is `b x q x d`, and every call of the score must come here."""
        if is_climbing and not self._is_climbing:
            if self._seen:  # otherwise this is a further batch of starts
                samples, self._seen = torch.cat(self._seen), []
                self._filling = samples if self._fill_the_space(samples) else samples[:0]
            self._is_free = bool(rows_in(X[:, 0].detach(), self._filling).all())
        elif not is_climbing and not self._is_climbing:  # the call after a climb scores its results
            self._seen.append(X[:, 0].detach().clone())
        self._is_climbing = is_climbing
        return is_climbing and self._is_free

    def _fill_the_space(self, samples: Tensor) -> bool:
        space, n = self._space, len(samples)
        if type(space) is not Box or n < FEWEST_SAMPLES:
            return False
        shares = ((samples - space.low) / space.scale).sort(0).values
        even = (arange(n, shares).unsqueeze(-1) + 0.5) / n * (space.high > space.low)
        return bool(n * (shares - even).abs().max() <= LARGEST_HOLE)


def under_dome(score: Tensor, X: Tensor, peak: Tensor, height: Tensor, scale: Tensor) -> Tensor:
    """The `b` scores of `b x q x d` designs, or a dome over the `q x d` peak where it is higher."""
    dome = height - ((X - peak) / scale).square().mean(-1).sum(-1)
    return (SHARPNESS * score).logaddexp(SHARPNESS * dome) / SHARPNESS
