"""What a lower fidelity or an earlier campaign says about the target. See docs/models.md.

A source s measures a(s) f(x), plus an offset, plus a discrepancy with a smooth and a rough part.
At the target a is 1 and the rest is 0, so a source with a = 0 leaves the model of f alone.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils.tensors import arange, like, row_keys

# Unordered sources lie so far apart that their discrepancies are independent.
APART = 100.0


class Located(NamedTuple):
    """The sources of n measurements."""

    weights: Tensor  # ... x n x L: the share of each knot; all 0 at the target
    keys: Tensor  # ... x n: equal for one design at one source


@dataclass(frozen=True)
class Sources:
    """L knots, each with hyperparameters of its own: F levels of fidelities, then the campaigns.

    Between the knots of an ordered fidelity, the hyperparameters are interpolated.
    """

    is_fidelity: Tensor  # d
    target: Tensor  # d
    side: Tensor  # d: 1 where the target is the highest level, −1 the lowest, and otherwise 0
    column: Tensor  # F: each knot's input
    knots: Tensor  # 3 x F: the knot below each, itself and the one above
    position: Tensor  # L x L, with the target at the origin

    @staticmethod
    def of(
        target: Mapping[int, float],
        levels: Mapping[int, Sequence[float]],
        categorical: Collection[int],
        num_campaigns: int,
        x: Tensor,
    ) -> Sources:
        """`levels` are ascending and hold the `target`. `x` is any design."""
        columns, knots, places = list[int](), list[list[float]](), list[tuple[int, float]]()
        side = np.zeros(len(x))
        for i, own in levels.items():
            if i not in categorical and len(own) > TRUST.source_knots + 1:
                even = np.linspace(0, len(own) - 1, TRUST.source_knots + 1).round().astype(int)
                own = sorted({target[i], *(own[j] for j in even)})
            home, first = own.index(target[i]), len(columns)
            side[i], padded = (home == len(own) - 1) - (home == 0), [-math.inf, *own, math.inf]
            for j in [*range(home), *range(home + 1, len(own))]:
                along = (first, (j - home) / max(home, len(own) - 1 - home))
                places.append((len(columns), APART) if i in categorical else along)
                columns.append(i)
                knots.append(padded[j : j + 3])
        places += [(len(columns) + j, APART) for j in range(num_campaigns)]
        position = np.zeros((len(places), len(places)))
        for row, (axis, place) in enumerate(places):
            position[row, axis] = place
        return Sources(
            like([i in target for i in range(len(x))], x).bool(),
            like([target.get(i, 0.0) for i in range(len(x))], x),
            like(side, x),
            like(columns, x).long(),
            like(np.reshape(knots, (-1, 3)).T, x),
            like(position, x),
        )

    def __len__(self) -> int:
        return len(self.position)

    @property
    def is_earlier(self) -> Tensor:
        """`L`: 1 for a campaign, and 0 for a level."""
        return (arange(len(self), self.column) >= len(self.column)).to(self.target)

    def with_one_campaign(self) -> Sources:
        F = len(self.column)
        last = self.position.new_full((1, 1), APART)
        return replace(self, position=torch.block_diag(self.position[:F, :F], last))

    def at_target(self, X: Tensor) -> Tensor:
        return self.target.where(self.is_fidelity, X)

    def locate(self, X: Tensor, campaign: Tensor | None = None) -> Located:
        """`campaign` numbers the earlier ones from 1, and has 0 for this one."""
        keys, (below, own, above) = row_keys(X), self.knots
        campaign = torch.zeros_like(keys) if campaign is None else campaign
        # A value beyond the target is no more the target than one that falls short of it.
        x = torch.where(self.side * (X - self.target) > 0, 2 * self.target - X, X)
        offset = x @ (arange(X.shape[-1], X).unsqueeze(-1) == self.column).to(X) - own
        hats = (1 - (offset / (above - own)).maximum(offset / (below - own))).clamp_min(0)
        is_own = campaign.unsqueeze(-1) == arange(len(self) - len(own), X) + 1
        return Located(torch.cat([hats, is_own.to(X)], dim=-1), keys + campaign)


@dataclass(frozen=True)
class Discrepancy:
    """The hyperparameters of the sources, each `... x G x L`, in the target's deviations."""

    sources: Sources
    log_gain: Tensor  # of a factor on the next three
    loading: Tensor  # a − 1
    smooth: Tensor  # the size of a discrepancy that has the target's own kernel
    rough: Tensor  # that of one which is independent from design to design
    rate: Tensor  # ... x G x 1: how soon the smooth ones of two levels differ

    def sizes(self, where: Located) -> tuple[Tensor, Tensor, Tensor]:
        """a, and the sizes of both discrepancies: each `... x G x n x 1`."""
        at_knots = torch.stack([self.log_gain, self.loading, self.smooth, self.rough], dim=-1)
        # The nearer a level is to the target, the less it is expected to differ.
        distance = self.sources.position.norm(dim=-1, keepdim=True).clamp_max(1)
        log_gain, loading, smooth, rough = (where.weights @ (at_knots * distance)).split(1, dim=-1)
        gain = log_gain.exp()
        return gain * (1 + loading), gain * smooth, gain * rough

    def between(self, left: Located, right: Located) -> tuple[Tensor, Tensor, Tensor]:
        """`... x G x n x n'` terms of Cov = (shared + own) Cov(f(x), f(x')) + added B."""
        (a, t, w), (b, u, v) = self.sizes(left), self.sizes(right)
        p, q = (where.weights @ self.sources.position for where in (left, right))
        apart = p.square().sum(-1, keepdim=True) + q.square().sum(-1).unsqueeze(-2) - 2 * p @ q.mT
        own = t * u.mT * (apart * -self.rate.unsqueeze(-1)).clamp_min(-50).exp()
        is_same = left.keys.unsqueeze(-1) == right.keys.unsqueeze(-2)
        offsets = TRUST.source_offset**2 * left.weights @ right.weights.mT
        return a * b.mT, own, offsets + w * v.mT * is_same

    def diagonal(self, where: Located) -> tuple[Tensor, Tensor]:
        """shared + own, and added, of each measurement with itself: `... x G x n x 1`."""
        (a, t, w), offsets = self.sizes(where), where.weights.square().sum(-1, keepdim=True)
        return a.square() + t.square(), TRUST.source_offset**2 * offsets + w.square()

    def shares(self) -> Tensor:
        """`... x G x L`: each knot's squared correlation with a target of unit variance."""
        identity = torch.ones_like(self.sources.position[0]).diag()
        a, t, w = (x.squeeze(-1).square() for x in self.sizes(Located(identity, identity[0])))
        return a / (a + t + w)

    def groups(self, which: Tensor) -> Discrepancy:
        own = ("log_gain", "loading", "smooth", "rough", "rate")
        return replace(self, **{name: getattr(self, name)[..., which, :] for name in own})
