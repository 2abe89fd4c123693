"""Total Sobol indices of sample paths, by Jansen's estimator.

An input's index is half the mean squared change in an objective when that input alone is drawn
again, over the objective's variance.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.paths.sampling import num_members
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.utils.progress import advance
from botorch_epal.engine.utils.tensors import (
    RowIndex,
    arange,
    chunk_rows,
    distinct_rows,
    like,
    random_indices,
    row_keys,
    sobol,
)

# The designs that are varied, and the most that they come to with all their variations.
NUM_DESIGNS, MAX_EVALUATED = 4096, 8192
# The paths from all members, and the designs at which a model without any draws jointly.
NUM_PATHS, MAX_JOINT = 96, 480
# An index is nearly all in the low ones.
FREQUENCIES = 96
# An input is drawn so many times to find a legal value, before the others make room for it.
TRIES = 12


def total_indices(problem: PosedProblem, inputs: list[int], known: list[int]) -> Tensor:
    """`paths x inputs x m`. `known` lists the columns of a pool that are outputs too."""
    space, rng = problem.space, np.random.default_rng(0)
    n = max(min(NUM_DESIGNS, 2 ** int(np.log2(MAX_EVALUATED / (len(inputs) + 1)))), 256)
    if not problem.surrogate.has_paths:
        n = min(n, NUM_DESIGNS // 4)
    if isinstance(space, Pool):
        X = _varied_rows(space, n, inputs, known, rng)
    else:
        X = _varied_designs(space, n, inputs)
    is_kept = ~problem.region.leaves_out(X.flatten(0, 1)).view(X.shape[:2])
    if is_kept[:, 0].any():
        X, is_kept = X[is_kept[:, 0]], is_kept[is_kept[:, 0]]
    values = _objectives(problem, X, rng)  # n x (1 + inputs) x S x m
    # Where an objective is undefined it is very low, and says nothing about its inputs.
    values = values.where(is_kept[..., None, None] & (values.abs() < 1e99), torch.nan)
    if known:
        is_off = ~space.contains(X.flatten(0, 1)).view(*X.shape[:2], 1, 1)
        reads = problem.criteria.weight[like(problem.surrogate.is_input, X).bool()].any(0)
        values = values.masked_fill(is_off & reads[: values.shape[-1]], torch.nan)
    mean = values.nanmean((0, 1))
    variance = (values - mean).square().nanmean((0, 1))
    change = (values[:, 1:] - values[:, :1]).square().nanmean(0) / 2
    varies = variance > (1e-12 * mean).square()
    return (change / variance).where(varies, 0.0).transpose(0, 1)


def _objectives(problem: PosedProblem, X: Tensor, rng: np.random.Generator) -> Tensor:
    surrogate = problem.surrogate
    criteria = problem.criteria.plain
    m = problem.criteria.num_objectives
    designs = X.flatten(0, 1)
    probes, parts = designs[random_indices(rng, len(designs), 24, X)], []
    count = NUM_PATHS // (total := num_members(problem, is_light=True))
    for members in surrogate.batches(total, EFFORT.quick_members):
        paths = (model := surrogate.batch(members)).paths(
            PathDraw(len(members), count, FREQUENCIES, probes, rng)
        )
        advance("Explaining the inputs")
        stretches = []
        for stretch in X.split(len(X) if model.has_paths else max(MAX_JOINT // X.shape[1], 1)):
            # A path has one value at a design only if it is asked once.
            distinct = distinct_rows(stretch.flatten(0, 1))
            size = chunk_rows(count * len(members), X.device) if model.has_paths else len(distinct)
            Y = torch.cat([paths(chunk) for chunk in distinct.split(size)], dim=2)
            values = criteria.of_paths(model.observed(Y.permute(2, 0, 3, 1)))[..., :m]
            stretches.append(values.flatten(1, 2)[RowIndex(distinct).find(stretch)])
        parts.append(torch.cat(stretches))
    return torch.cat(parts, dim=2)


def _varied_designs(space: Box, n: int, inputs: list[int]) -> Tensor:
    """`n x (1 + inputs) x d`: legal designs, each followed by itself with one input drawn again.

    An inactive input keeps a value of its own, which counts once a change makes it active.
    """
    d, unit = space.d, sobol(n * TRIES, 2 * space.d, 0, space.low)
    X, others = space.evenly(unit[:, :d]), space.evenly(unit[:, d:])
    is_legal = space.contains(space.pin(X))
    if is_legal.sum() >= n // 2:
        X, others = X[is_legal][:n], torch.cat([others[is_legal], others[~is_legal]])
    else:  # as under an equality
        legal = space.spread(n, seed=0)
        X = legal if space.conditions is None else space.conditions.fill(legal, X[:n])
    varied = [space.pin(X)]
    for i in inputs:
        moved, waiting = X.clone(), arange(len(X), X)
        for values in others[:, i].split(len(X))[:TRIES]:
            moved[waiting, i] = values[waiting]
            if not len(waiting := waiting[~space.contains(space.pin(moved[waiting]))]):
                break
        moved = space.pin(moved)
        if len(waiting):
            near, is_found = space.project(moved[waiting], space.low, space.high)
            moved[waiting] = near.where(is_found.unsqueeze(-1), varied[0][waiting])
        varied.append(moved)
    return torch.stack(varied, dim=1)


def _varied_rows(
    pool: Pool, n: int, inputs: list[int], known: list[int], rng: np.random.Generator
) -> Tensor:
    """The same in a pool, where a row's partner is one that differs from it in that input alone.

    A row that has no such partner takes the value of any other row, and so leaves the pool.
    """
    rows, X = pool.rows, pool.sample(n, seed=0)
    if pool.size <= NUM_DESIGNS:  # a row is evaluated once, so repeats cost little
        X = pool.sample(pool.size * max(n // pool.size, 1), seed=0)
    varied = [X]
    for i in inputs:
        ignored = [i, *known, *([] if pool.conditions is None else pool.conditions.below(i))]
        is_shared = like([j not in ignored for j in range(pool.d)], X)
        keys, order = row_keys(rows * is_shared).sort(stable=True)
        own = row_keys(X * is_shared)
        first, last = (torch.searchsorted(keys, own, right=right) for right in (False, True))
        turn = like(rng.permutation(len(X)) + 0.5, X) / len(X)
        partner = rows[order[first + ((last - first) * turn).long()]]
        moved = X.clone()
        moved[:, i] = rows[(turn * pool.size).long(), i]
        varied.append(partner.where((last - first > 1).unsqueeze(-1), pool.pin(moved)))
    return torch.stack(varied, dim=1)
