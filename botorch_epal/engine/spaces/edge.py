"""The direction in which evaluations go from working to failing, where the attempts show one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from botorch_epal.engine.utils.tensors import distances

# What a step along an edge may count for, against a step across it.
WEIGHTS_ALONG = (0.5, 0.25, 0.125)
# The odds of success are taken as (distance to a failure / distance to a success) to this power.
SHARPNESS = 3.0
# The likelihood ratio, for each edge tried, by which the best must beat having none.
EVIDENCE = 20.0
RIDGE = 1e-3


@dataclass(frozen=True)
class Edge:
    """A distance in which designs are alike if they lie equally far across a flat edge."""

    normal: Tensor  # a unit vector in the coordinates of `Box.embed`
    along: float

    def place(self, positions: Tensor) -> Tensor:
        """Coordinates in which this distance is Euclidean."""
        across = (positions @ self.normal).unsqueeze(-1) * self.normal
        return across.lerp(positions, self.along)

    def radius(self, reach: Tensor, is_categorical: Tensor) -> Tensor:
        """The longest step that moves by at most `n x d` along each input."""
        across = reach @ self._slopes(is_categorical)
        return self.squared(reach.square().sum(-1), across).sqrt()

    def weights(self, is_categorical: Tensor) -> Tensor:
        """`d`: the most that a unit step along each input counts for."""
        slopes = self._slopes(is_categorical)
        return self.squared(torch.ones_like(slopes), slopes).sqrt()

    def squared(self, plain_squared: Tensor, across: Tensor) -> Tensor:
        """A step's squared length, from its Euclidean one and its part across the edge."""
        return across.square().lerp(plain_squared, self.along**2)

    def _slopes(self, is_categorical: Tensor) -> Tensor:
        d = len(is_categorical)
        return torch.where(is_categorical, self.normal[d:].norm(), self.normal[:d].abs())


def find_edge(successes: Tensor, failures: Tensor) -> Edge | None:
    """The edge under which distinct attempts best predict one another, if any clearly helps."""
    n = len(successes)
    if min(n, len(failures)) < 2:
        return None
    positions = torch.cat([successes, failures])
    sign = torch.cat([successes.new_ones(n), -failures.new_ones(len(failures))])
    plain = distances(positions, positions).square().fill_diagonal_(1e30)

    def loss(squared: Tensor) -> Tensor:
        nearest = torch.stack([squared[:, n:].amin(-1), squared[:, :n].amin(-1)])
        to_failure, to_success = nearest.clamp_min(1e-30).log() / 2
        return softplus(-SHARPNESS * sign * (to_failure - to_success)).sum()

    axes = torch.ones_like(positions[0]).diag()
    edges, losses = [], []
    for normal in [*axes, _separating_normal(positions, sign)]:
        height = positions @ normal
        for along in WEIGHTS_ALONG:
            edges.append(Edge(normal, along))
            losses.append(loss(edges[-1].squared(plain, height.unsqueeze(-1) - height)))
    least, best = torch.stack(losses).min(0)
    # Accidents have no geography, and their rate alone predicts them best.
    by_rate = sum(count * math.log(len(sign) / count) for count in (n, len(failures)))
    gain = loss(plain).clamp_max(by_rate) - least
    return edges[int(best)] if gain > math.log(EVIDENCE * len(edges)) else None


def _separating_normal(positions: Tensor, sign: Tensor) -> Tensor:
    """Logistic regression by Newton's method. It gives only a candidate, so it may be rough."""
    centred = positions - positions.mean(0)
    signed = sign.unsqueeze(-1) * torch.cat([centred, torch.ones_like(centred[:, :1])], dim=-1)
    weights = torch.zeros_like(signed[0])
    ridge = torch.full_like(weights, RIDGE).diag()
    for _ in range(20):
        wrong = (-signed @ weights).sigmoid()
        curvature = signed.T * (wrong * (1 - wrong)) @ signed + ridge
        weights = weights + torch.linalg.solve(curvature, signed.T @ wrong - RIDGE * weights)
    return normalize(weights[:-1], dim=0)
