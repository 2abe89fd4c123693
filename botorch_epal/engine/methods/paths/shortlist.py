"""Few rows, chosen on the paths that certified all of them, and then certified on fresh ones."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.dominance import thin
from botorch_epal.engine.methods.paths.sampling import PathSampler
from botorch_epal.engine.methods.problem import Boxes, Judged
from botorch_epal.engine.methods.shortlist import PREFERENCE, best_rows
from botorch_epal.engine.utils.tensors import RowIndex, like, median

# Lists that may be tried, each longer than the last by this factor. They share the looks' budget.
TRIES, GROWTH = 6, 1.2
STREAM = 10
# In units of ε, what a row must gain over a preferred one, where a list has the room.
STRONG_PREFERENCES = (0.8, 0.4, 0.15)
# A row is taken to fall this many deviations further behind another than it does on average.
DEVIATIONS = 2.0
# For judging a length, which needs no precision.
MAX_PATHS, MAX_TARGETS = 512, 192


@dataclass(frozen=True)
class PathShortlist:
    sampler: PathSampler
    X: Tensor  # R x d: the rows
    values: Tensor  # m x R x S: their objectives on the paths
    worst: Tensor  # m x S: each path's at its worst design, or −∞ if that is of no interest

    def judge(self, rows: Boxes) -> Judged:
        sample = self.sampler.full(rows.X, STREAM, share=1.0)
        return Judged(sample.gap, sample.challenges.error)

    def shortlist(
        self, rows: Boxes, gap: float, penalty: Tensor, n: int | None
    ) -> tuple[Tensor, Judged]:
        values = self.values[:, RowIndex(self.X).find(rows.X)]
        cost, target = self._cost(values), max(gap, gap + TRUST.shortlist_room_used * (1 - gap))
        if n is not None:
            own = self.judge(rows[keep := best_rows(cost, n, PREFERENCE * penalty)])
            return keep, own._replace(gap=max(gap, own.gap))
        lengths = sorted({round(1.1**i) for i in range(math.ceil(math.log(len(rows), 1.1)))})

        def seems_enough(length: int, preference: float = PREFERENCE) -> bool:
            return self._error(values, best_rows(cost, length, preference * penalty)) <= target

        n = [*lengths, len(rows)][bisect.bisect_left(lengths, True, key=seems_enough)]
        # Designs that are better known are worth a slightly longer list.
        lengths, preference = list(range(n, min(math.ceil(GROWTH * n) + 2, len(rows)))), PREFERENCE
        plain = penalty[best_rows(cost, n, PREFERENCE * penalty)].mean()
        for strong in STRONG_PREFERENCES if lengths and plain > 0 else ():
            if not seems_enough(lengths[-1], strong):
                continue
            suffices = partial(seems_enough, preference=strong)
            length = n + bisect.bisect_left(lengths[:-1], True, key=suffices)
            if penalty[best_rows(cost, length, strong * penalty)].mean() < plain:
                n, preference = length, strong
                break
        for i in range(TRIES):
            if n >= len(rows):
                break
            keep = best_rows(cost, n, preference * penalty)
            sample = self.sampler.full(rows.X[keep], STREAM + 1 + i, share=1 / TRIES)
            if sample.holds(target):
                return keep, Judged(max(sample.gap, gap), sample.challenges.error)
            n, preference = math.ceil(GROWTH * n), max(preference / 2, PREFERENCE)
        return torch.ones_like(penalty, dtype=torch.bool), Judged(gap)

    def _cost(self, values: Tensor) -> Tensor:
        """`targets x R`. The targets are the rows themselves, and the paths' worst designs."""
        values = values.clamp(-1e6 + (centre := median(values, -1).unsqueeze(-1)), centre + 1e6)
        mean = values.mean(-1)
        centred = (values - mean.unsqueeze(-1)) / math.sqrt(values.shape[-1])
        spread = torch.cdist(centred, centred)
        between = (mean.unsqueeze(-1) - mean.unsqueeze(-2) + DEVIATIONS * spread).amax(0)
        behind = (self.worst.unsqueeze(1) - values).amax(0).T[:MAX_PATHS]
        # The few paths that no list can satisfy must not decide the choice.
        least = behind.amin(-1)
        is_usual = least <= least.clamp_min(0).quantile(1 - self.sampler.problem.delta / 2)
        return torch.cat([between, behind[is_usual]])

    def _error(self, values: Tensor, keep: Tensor) -> float:
        """About the certificate that these rows would get, or a little less."""
        step = math.ceil(values.shape[-1] / MAX_PATHS)
        values, worst = values[..., ::step], self.worst[:, None, ::step]
        targets = torch.cat([values[:, thin(values.mean(-1).T, MAX_TARGETS)], worst], dim=1)
        gap = torch.full_like(targets[0], math.inf)
        for row in values[:, keep].split(1, dim=1):
            gap = gap.minimum((targets - row).amax(0))
        level = like(1 - 0.6 * self.sampler.problem.delta, gap)
        return float(gap.amax(0).clamp_min(0).quantile(level))
