"""The error of a set of designs on sample paths. Values are `c x n x S`, in the goal's units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.methods.dominance import excess
from botorch_epal.engine.utils.tensors import arange, chunk_rows, is_accelerator

NEAREST = 4
# The designs that are compared at a time with those that could lead them.
SLAB = 128


def gap_bounds(values: Tensor, returned: Tensor, floor: Tensor) -> Tensor:
    """`n x M x S` upper bounds on gaps, from all returned designs or the few that suit each best.

    Here the paths are in M blocks, and each block may have designs of its own. A design that a
    path leaves out gets a negative number, by how far out it is.
    """
    m, R, M = returned.shape[:3]
    if not R:
        bound = torch.full_like(values[0], math.inf)
    elif _are_few(values, returned):
        bound = _exact_gaps(values[:m], returned)
    else:
        nearest = _nearest(values[:m].mean(-1), returned.mean(-1))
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
        gap = _exact_gaps(values[:m, designs, paths], returned[..., paths]).minimum(top)
        gap, place = gap.max(0)
        index[paths] = torch.where(
            gap > best[paths], designs.gather(0, place[None])[0], index[paths]
        )
        best[paths] = best[paths].maximum(gap)
        bound[designs, paths] = -math.inf
        paths = (bound.amax(0) > best.maximum(to_beat).clamp_min(0)).nonzero()[:, 0]
        count = min(3 * count, chunk_rows(m * returned.shape[1] * len(paths) // 4, bound.device))
    return best, index


def _exact_gaps(values: Tensor, returned: Tensor) -> Tensor:
    """`n x ...`, from `m x n x ...` and `m x R x ...`."""
    gaps = []
    for chunk in values.split(chunk_rows(8 * returned[0].numel(), values.device), dim=1):
        gaps.append(_lead(chunk.unsqueeze(2), returned).amin(1))
    return gaps[0] if len(gaps) == 1 else torch.cat(gaps)


def _nearest(values: Tensor, returned: Tensor) -> Tensor:
    """`NEAREST x n x M`: the designs that cover each best, from means `m x n x M`, `m x R x M`."""
    origin, count, parts = returned[:, :1], min(NEAREST, returned.shape[1]), []
    values, returned = (_single(x - origin).mT.contiguous() for x in (values, returned))
    for chunk in values.split(chunk_rows(4 * returned[0].numel(), values.device), dim=-1):
        lead = _lead(chunk.unsqueeze(-1), returned.unsqueeze(2))
        parts.append(lead.topk(count, largest=False, sorted=False).indices)
    return torch.cat(parts, dim=1).permute(2, 1, 0)


def _lead(values: Tensor, returned: Tensor) -> Tensor:
    """The largest difference over the first dimension, without holding them all at once."""
    lead = values[0] - returned[0]
    for own, theirs in zip(values[1:], returned[1:], strict=True):
        torch.maximum(lead, own - theirs, out=lead)
    return lead


def _single(values: Tensor) -> Tensor:
    return values.clamp(-1e30, 1e30).float()


def _are_few(values: Tensor, returned: Tensor) -> bool:
    """Whether making all the comparisons is as fast as choosing, which waits for the device."""
    return values.shape[1] * returned.numel() <= chunk_rows(1, values.device) * 1.5


def largest_leads(returned: Tensor, to_beat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """On each path, the most by which one design beats another everywhere, and the two.

    It is exact wherever it is above `to_beat`, which is not negative.
    """
    values = _single(returned - returned[:, :1])
    leads = torch.zeros_like(values[0])
    for own, rivals in _slabs(values, to_beat):
        leads[own] = -_exact_gaps(values[:, own], values[:, rivals])
    lead, beaten = leads.max(0)
    own = values.take_along_dim(beaten.expand(1, 1, -1), dim=1)
    return lead.to(returned), (values - own).amin(0).argmax(0), beaten


def _slabs(values: Tensor, to_beat: Tensor) -> list[tuple[Tensor | slice, Tensor | slice]]:
    """Designs that are near each other, and those that could lead one of them by `to_beat`.

    A lead on a path is at most that of the means, plus how far each design strays from its own.
    """
    if values.shape[1] <= 2 * SLAB or is_accelerator(values.device):
        return [(slice(None), slice(None))]
    mean = values.mean(-1)
    down, up = (values - mean.unsqueeze(-1)).aminmax(dim=0)
    reach = (up.amax(0) - down - to_beat).amax(-1).clamp_min(0)
    could_lead = ~(excess(mean.T, mean.T) > 1.001 * reach.unsqueeze(-1) + 1e-3)
    return [(own, could_lead[own].any(0).nonzero()[:, 0]) for own in mean[0].argsort().split(SLAB)]
