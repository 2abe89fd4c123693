"""A batch in which some inputs have one value, as when all its designs share an oven."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.utils.tensors import (
    arange,
    distances,
    distinct_rows,
    first_argmax,
    median,
    rows_in,
)

# The designs that a free run is asked for, for each in the batch, and in all.
WISHES, MAX_WISHES = 2, 48
# The values that are compared, and the choices of a pool that may stand in for each design.
MAX_VALUES, NEAREST = 10, 3


def num_wishes(q: int) -> int:
    return max(q, min(WISHES * q, MAX_WISHES))


def with_one_value(
    certificate: Certificate, wished: Tensor, q: int, shared: Tensor, X_pending: Tensor
) -> Tensor:
    """Up to `q` designs that agree in the inputs `shared`, and say most about the `wished` ones.

    Those are what a free run would measure, the most wanted first. They lie anywhere, so the
    batches serve the proof for the whole space.
    """
    problem, targets = certificate.problem, wished[:MAX_WISHES]
    middle = targets[distances(targets[:, shared], median(targets[:, shared])[None]).argmin(), None]
    values = distinct_rows(torch.cat([middle, targets])[:, shared])[:MAX_VALUES]
    spare = problem.space.spread(2 * q + 16, problem.seed)
    best, most = wished[:0], -math.inf
    for value in values:
        X = distinct_rows(_moved(problem, torch.cat([wished, spare]), shared, value))
        X = X[problem.may_evaluate(X, X_pending)]
        chosen, gain = _most_telling(certificate, targets, X[: 4 * MAX_WISHES], q, X_pending)
        chosen = torch.cat([chosen, X[~rows_in(X, chosen)][: q - len(chosen)]])
        if len(chosen) and gain > most:
            best, most = chosen, gain
    return best


def first_value(space: Box, shared: Tensor, known: Tensor, q: int, seed: int) -> Tensor:
    """Before there is a model: a design whose `shared` inputs are unlike those of the `known`."""
    X = space.weighable(space.spread(min(space.size or 16, 256), seed))
    room = torch.ones_like(X[:, 0])
    if len(known):
        places = (space.embed(X[:1].index_copy(1, shared, x[None, shared])) for x in (*X, *known))
        own, used = torch.cat(list(places)).tensor_split([len(X)])
        room = distances(own, used).amin(-1) + 1e-3
    if isinstance(space, Pool):  # a value needs enough choices that are left
        left = space.rows[~rows_in(space.rows, known)][:, shared]
        room = room * torch.stack([(left == x).all(-1).sum() for x in X[:, shared]]).clamp_max(q)
    return X[first_argmax(room)]


def _moved(problem: PosedProblem, X: Tensor, shared: Tensor, value: Tensor) -> Tensor:
    """Legal designs that have this value, and are otherwise near the rows of `X`."""
    space, X = problem.space, X.index_copy(1, shared, value.expand(len(X), -1))
    if isinstance(space, Pool):
        rows = space.rows[(space.rows[:, shared] == value).all(-1)]
        apart = distances(space.embed(X), space.embed(rows))
        return rows[apart.topk(min(NEAREST, len(rows)), largest=False).indices.T.flatten()]
    low, high = (end.index_copy(0, shared, value) for end in (space.low, space.high))
    X, is_found = space.project(X, low.expand_as(X), high.expand_as(X))
    X = problem.as_proposed(X[is_found])
    return X[(X[:, shared] == value).all(-1)]


def _most_telling(
    certificate: Certificate, targets: Tensor, X: Tensor, q: int, X_pending: Tensor
) -> tuple[Tensor, float]:
    """In turn, the rows of `X` that explain most of the targets' variances, and how much in all."""
    surrogate, n = certificate.problem.surrogate.given(X_pending), len(targets)
    covariance = surrogate.covariance(torch.cat([targets, X]))
    variance = covariance.diagonal(dim1=-2, dim2=-1)  # a view, which the updates below change
    importance = certificate.goal.slopes.square().sum(-1, keepdim=True)
    importance = importance * surrogate.slope(surrogate.expected(targets)).T.square()
    weight = importance / (importance * variance[:, :n]).sum(0).clamp_min(1e-300)
    weight = weight / (1 + arange(n, X) / q)
    noise = surrogate.noise.unsqueeze(-1) + 1e-9 * variance.abs() + 1e-300
    chosen, total = arange(0, X), X.new_zeros(())
    for _ in range(min(q, len(X), MAX_WISHES)):
        spread = variance.clamp_min(0) + noise
        gain = ((weight.unsqueeze(1) @ covariance[:, :n].square())[:, 0] / spread).sum(0)[n:]
        row = first_argmax(gain.index_fill(0, chosen, -math.inf))
        column = covariance[..., n + row] / spread[:, n + row, None].sqrt()
        covariance.addcmul_(column.unsqueeze(-1), column.unsqueeze(-2), value=-1)
        chosen, total = torch.cat([chosen, row[None]]), total + gain[row]
    return X[chosen], float(total)
