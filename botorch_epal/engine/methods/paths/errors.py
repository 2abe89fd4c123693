"""The error of a set of designs on sample paths. Values are `c x n x S`, in the goal's units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import arange, chunk_rows

NEAREST = 4


def gap_bounds(values: Tensor, returned: Tensor, floor: Tensor) -> Tensor:
    """`n x M x S` upper bounds on gaps, from all returned designs or the few that suit each best.

    Here the paths are in M blocks, and each block may have designs of its own. A design that a
    path leaves out gets a negative number, by how far out it is.
    """
    m, R, M = returned.shape[:3]
    if not R:
        bound = torch.full_like(values[0], math.inf)
    elif _are_few(values, returned):
        bound = values[0, :, None] - returned[0]
        for j in range(1, m):
            torch.maximum(bound, values[j, :, None] - returned[j], out=bound)
        bound = bound.amin(1)
    else:
        typical = (values[:m].mean(-1).unsqueeze(2) - returned.mean(-1).unsqueeze(1)).amax(0)
        nearest = typical.topk(min(NEAREST, R), dim=1, largest=False).indices.transpose(0, 1)
        bound = (
            returned[:, nearest, arange(M, values)].sub_(values[:m, None]).amin(0).amax(0).neg_()
        )
    violation = (floor[:, None, None, None] - values).clamp_min_(0).sum(0)
    return torch.where(violation > 0, bound.clamp_max(0) - violation, bound)


def worst_designs(
    values: Tensor, returned: Tensor, bound: Tensor, to_beat: Tensor
) -> tuple[Tensor, Tensor]:
    """Each path's largest gap and its design, exactly wherever that gap is above `to_beat` and 0.

    Only designs whose `bound` could win are compared with all the returned ones.
    """
    m, (n, S) = len(returned), bound.shape
    if not returned.shape[1] or _are_few(values, returned):
        return bound.max(0)
    best, index = torch.full_like(to_beat, -math.inf), torch.zeros_like(to_beat, dtype=torch.long)
    paths, count, bound = arange(S, bound), 6, bound.clone()
    while len(paths):
        top, designs = bound[:, paths].topk(min(count, n), dim=0)
        own = values[:m, designs, paths].unsqueeze(2)
        gap = (own - returned[:, None, :, paths]).amax(0).amin(1).minimum(top)
        gap, place = gap.max(0)
        index[paths] = torch.where(
            gap > best[paths], designs.gather(0, place[None])[0], index[paths]
        )
        best[paths] = best[paths].maximum(gap)
        bound[designs, paths] = -math.inf
        paths = (bound.amax(0) > best.maximum(to_beat).clamp_min(0)).nonzero()[:, 0]
        count = min(3 * count, chunk_rows(m * returned.shape[1] * len(paths) // 4))
    return best, index


def _are_few(values: Tensor, returned: Tensor) -> bool:
    """Whether making all the comparisons is as fast as choosing, which waits for the device."""
    return values.shape[1] * returned.numel() <= chunk_rows(1, values.device) * 1.5


def largest_leads(returned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """On each path, the most by which one design beats another everywhere, and the two."""
    R, parts = returned.shape[1], []
    centred = (returned - returned[:, :1]).clamp(-1e30, 1e30).float().mT.contiguous()
    for chunk in centred.split(chunk_rows(8 * R * R, returned.device), dim=1):
        behind = chunk[0, :, :, None] - chunk[0, :, None]
        for values in chunk[1:]:
            torch.maximum(behind, values[:, :, None] - values[:, None], out=behind)
        by_row = behind.amin(-1)
        least, beaten = by_row.min(-1)
        parts.append((-least, behind[arange(len(behind), returned), beaten].argmin(-1), beaten))
    lead, leader, beaten = (torch.cat(part) for part in zip(*parts, strict=True))
    return lead.to(returned), leader, beaten
