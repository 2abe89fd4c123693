"""Disjoint boxes that hold what a set of points does not dominate."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.utils.tensors import arange


def undominated_boxes(Y: Tensor, origin: Tensor, ideal: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The `S x boxes x m` lower and upper corners, for S sets of points `S x n x m`.

    Boxes start at `origin`, and the outer ones have no upper end. Their number grows exponentially
    with m, so only the `most` largest below `ideal` are kept. Empty ones fill the shorter sets.
    """
    (S, _, m), Y = Y.shape, Y.maximum(origin)
    Y = Y.take_along_dim(Y[..., :1].argsort(dim=1, descending=True, stable=True), dim=1)
    if m == 2:
        height = torch.cat([origin[1].expand(S, 1), Y[..., 1]], dim=1).cummax(1).values
        lower = torch.stack([torch.cat([Y[..., 0], origin[0].expand(S, 1)], dim=1), height], dim=-1)
        # Each strip reaches from one point that raises the staircase to the next.
        rises = pad(height.diff() > 0, (0, 1), value=True)
        right = (
            pad(Y[..., 0].where(rises[:, :-1], math.inf), (1, 0), value=math.inf).cummin(1).values
        )
        upper = torch.stack(
            [right.where(rises, lower[..., 0]), torch.full_like(right, math.inf)], -1
        )
        return _largest(lower, upper, ideal, most)
    lower, upper = origin.expand(S, 1, m), origin.new_full((S, 1, m), math.inf)
    objective = arange(m, Y)
    is_own, is_earlier = objective[:, None] == objective, objective[:, None] > objective
    for y in Y[:, :, None, None].unbind(1):
        # A box that y cuts into leaves a piece for each objective that is first to exceed y.
        low, high = lower.unsqueeze(2), upper.unsqueeze(2)
        is_cut = (low < y).all(-1, keepdim=True)
        pieces = torch.where(is_cut & is_own, y, low)
        high = torch.where(is_cut & is_earlier, high.minimum(y), high)
        high = high.where(is_cut | (objective[:, None] == 0), low)
        lower, upper = _largest(pieces.flatten(1, 2), high.flatten(1, 2), ideal, 3 * most)
    return _largest(lower, upper, ideal, most)


def _largest(lower: Tensor, upper: Tensor, ideal: Tensor, most: int) -> tuple[Tensor, Tensor]:
    is_box = (lower < upper).all(-1)
    size = (upper.minimum(ideal) - lower).clamp(1e-9, 1e30).prod(-1).masked_fill(~is_box, -1.0)
    kept = size.topk(min(most, int(is_box.sum(-1).max())), sorted=False).indices.unsqueeze(-1)
    lower, upper = lower.take_along_dim(kept, dim=1), upper.take_along_dim(kept, dim=1)
    return lower, upper.maximum(lower)
