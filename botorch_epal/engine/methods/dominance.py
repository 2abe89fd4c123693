"""Dominance queries: O(n log n) for two objectives, O(n log² n) for three, chunked beyond."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import CHUNK_ELEMENTS, arange, chunk_rows, first_occurrences

# In units of ε, a difference that no user would pay a whole ε for.
TIE = 0.1
# What counts as a tie where a certificate has room to spare.
LOOSE_TIE = 0.4


def is_covered(queries: Tensor, by: Tensor) -> Tensor:
    """For each row of `queries`, whether a row of `by` is at least as large everywhere."""
    if not len(queries) or not len(by):
        return queries.new_zeros(len(queries), dtype=torch.bool)
    m = queries.shape[-1]
    if m > 3 or (m == 3 and min(len(queries), len(by)) <= 256):
        chunks = queries.split(chunk_rows(len(by)))
        return torch.cat([at_least(by, chunk).any(-1) for chunk in chunks])
    first, order = (-by[:, 0]).sort()
    prefix = torch.searchsorted(first, -queries[:, 0], right=True)
    return _covered_by_prefix(queries[:, 1:], by[order, 1:], prefix)


def pareto_mask(Y: Tensor) -> Tensor:
    """The rows that no row strictly dominates. Equal rows all stay."""
    mask = torch.ones_like(Y[:, 0], dtype=torch.bool)
    if not len(Y):
        return mask
    rows, m = arange(len(Y), Y), Y.shape[-1]
    if m >= 3 and Y.numel() * len(Y) < chunk_rows(4, Y.device):
        is_covered = (Y.T.contiguous() >= Y.unsqueeze(-1)).all(-2)
        return ~(is_covered & ~is_covered.T).any(-1)
    if m >= 3 and len(Y) > 256:
        # A few strong rows remove most others at linear cost.
        strongest = torch.cat([Y.argmax(0), Y.nan_to_num(neginf=-1e300).sum(-1).topk(8).indices])
        mask = ~_is_beaten(Y, Y[strongest])
        rows = mask.nonzero()[:, 0]
    for j in reversed(range(m)):
        rows = rows[Y[rows, j].argsort(descending=True, stable=True)]
    Y = Y[rows]
    # In this order only earlier rows can dominate, and equal rows are neighbours.
    if m > 3 or (m == 3 and len(Y) <= 512):
        front = Y[:0]
        for block, block_rows in zip(Y.split(512), rows.split(512), strict=True):
            survives = ~_is_beaten(block, torch.cat([front, block]))
            front, mask[block_rows] = torch.cat([front, block[survives]]), survives
        return mask
    is_new = torch.cat([mask.new_ones(1), (Y[1:] != Y[:-1]).any(-1)])
    prefix = (arange(len(Y), Y) * is_new).cummax(0).values
    mask[rows] = ~_covered_by_prefix(Y[:, 1:], Y[:, 1:], prefix)
    return mask


def pareto_front(Y: Tensor) -> Tensor:
    return Y[pareto_mask(Y)]


def thin(values: Tensor, count: int) -> Tensor:
    """Indices of at most `count` rows: one from each box of the finest grid that allows it."""
    kept, side = arange(len(values), values), 2.0**-10
    while len(kept) > count:
        kept, side = first_occurrences(((values - values.amin(0)) / side).floor()), side * 1.5
    return kept


def useful_mask(Y: Tensor, tie: float = TIE) -> Tensor:
    """Without the rows that a kept row beats by over 1 somewhere and all but ties elsewhere."""
    ahead, rank = excess(Y, Y), Y.sum(-1).argsort(descending=True, stable=True).argsort()
    beats = (ahead <= tie) & (ahead.T > 1) & (rank.unsqueeze(-1) > rank)  # beaten x by
    # Only kept rows count, so that near ties can't add up along a chain.
    kept = ~beats.any(-1)
    while True:
        perhaps = ~(beats & kept).any(-1)
        if torch.equal(kept := ~(beats & perhaps).any(-1), perhaps):
            return kept


def gaps(upper: Tensor, front: Tensor) -> tuple[Tensor, Tensor]:
    """For each row u of `upper`, min over rows w of `front` of maxⱼ (uⱼ − wⱼ), and that row.

    No row of `front` may dominate another. Without any rows, gaps are infinite.
    """
    if not len(front) or not len(upper):
        gap = upper.new_full((len(upper),), math.inf)
        return gap, torch.zeros_like(gap, dtype=torch.long)
    if upper.shape[-1] == 2:
        # Along a front one difference falls as the other rises, so the best row is at the crossing.
        tilt, order = (front[:, 0] - front[:, 1]).sort()
        after = torch.searchsorted(tilt, upper[:, 0] - upper[:, 1])
        nearest = order[torch.stack([after - 1, after], dim=-1).clamp(0, len(front) - 1)]
        gap, side = (upper.unsqueeze(1) - front[nearest]).amax(-1).min(-1)
        return gap, nearest.gather(1, side.unsqueeze(-1)).squeeze(-1)
    chunks = upper.split(chunk_rows(8 * len(front), upper.device))
    parts = [excess(chunk, front).min(-1) for chunk in chunks]
    return torch.cat([part.values for part in parts]), torch.cat([part.indices for part in parts])


def excess(A: Tensor, B: Tensor) -> Tensor:
    """maxⱼ (Aᵢⱼ − Bₖⱼ) for `... x n x m` and `r x m`: `... x n x r`."""
    columns = B.T.contiguous()
    if A.numel() * len(B) < chunk_rows(16, A.device):
        return (A.unsqueeze(-1) - columns).amax(-2)
    parts = []
    for chunk in A.split(chunk_rows(32 * A.shape[:-2].numel() * len(B), A.device), dim=-2):
        result = chunk[..., :1] - columns[0]
        for j in range(1, len(columns)):
            result = result.maximum(chunk[..., j : j + 1] - columns[j])
        parts.append(result)
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)


def at_least(by: Tensor, queries: Tensor) -> Tensor:
    """`queries x by`: whether that row of `by` is at least that query everywhere."""
    columns = by.T.contiguous()
    result = columns[0] >= queries[:, :1]
    for j in range(1, len(columns)):
        result &= columns[j] >= queries[:, j : j + 1]
    return result


def _is_beaten(queries: Tensor, by: Tensor) -> Tensor:
    chunks = queries.split(max(1, 8 * CHUNK_ELEMENTS // len(by)))
    return torch.cat([(at_least(by, c) & ~at_least(-by, -c)).any(-1) for c in chunks])


def _covered_by_prefix(queries: Tensor, by: Tensor, prefix: Tensor) -> Tensor:
    """Whether a row of `by[:prefix[i]]` covers `queries[i]`, for at most two columns."""
    if queries.shape[-1] == 0:
        return prefix > 0
    if queries.shape[-1] == 1:
        return (prefix > 0) & (by[:, 0].cummax(0).values[prefix - 1] >= queries[:, 0])
    # A prefix is a union of aligned blocks, one for each set bit of its length. Each block size
    # takes one sort. Integer ranks let a block's number and a value share a sort key.
    n, ordered = len(by), (-by).T.contiguous().sort().values
    rank = torch.searchsorted(ordered, (-by).T.contiguous())
    needed = torch.searchsorted(ordered, (-queries).T.contiguous(), right=True)
    covered, position = torch.zeros_like(prefix, dtype=torch.bool), arange(n, by)
    for level in range(n.bit_length()):
        offset = (position >> level) * (n + 1)
        keys, order = (offset + rank[0]).sort()
        best_so_far = (rank[1][order] - offset).cummin(0).values + offset
        block = (prefix >> level) - 1
        last = torch.searchsorted(keys, block * (n + 1) + needed[0]) - 1
        in_use = (block % 2 == 0) & (last >= block << level)
        covered |= in_use & (best_so_far[last] < needed[1])
    return covered
