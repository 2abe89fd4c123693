"""The first designs of a run: quasi-random ones, and the best of any earlier campaigns."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.campaign.state import RunState
from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import excess, pareto_mask
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.surrogates.column import values_at
from botorch_epal.engine.utils.tensors import arange, distances, distinct_rows, like, rows_in


def first_designs(state: RunState, space: Box, q: int, pending: Tensor) -> Tensor:
    """The quasi-random ones let the model weigh an earlier campaign, and guard against it."""
    known, dtype = torch.cat([state.data.X, pending]), state.settings.dtype
    spread = _quasi_random(state, space, q, known)
    if not state.settings.earlier:
        return spread
    wanted = math.floor(EFFORT.earlier_share * state.settings.num_initial)
    best = space.weighable(_within(space, _best_earlier(state, wanted)).to(dtype).double())
    best = distinct_rows(best[~rows_in(best, known)])
    # They take turns in that share, however the designs are asked for.
    due = ((len(known) + arange(q + 1, known)) * EFFORT.earlier_share).ceil().diff() > 0
    best = best[: int(due.sum())]
    return torch.cat([best, spread[~rows_in(spread, best)]])[:q]


def _quasi_random(state: RunState, space: Box, q: int, known: Tensor) -> Tensor:
    """The next new designs of the sequence."""
    settings, start = state.settings, len(state.record.trials) if space.size is None else 0
    # Among few levels the sequence repeats itself, so it may have to be followed further.
    for spare in (0, 64 * q + 4096):
        X = space.spread(start + len(known) + q + spare, settings.seed)[start:]
        X = distinct_rows(space.weighable(X.to(settings.dtype).double()))
        if len(X := X[~rows_in(X, known)]) >= q:
            break
    return X[:q]


def _best_earlier(state: RunState, count: int) -> Tensor:
    """From each campaign in turn. Each has units of its own, so they are never compared."""
    settings, k = state.settings, state.data.Y.shape[-1]
    if settings.names.outputs is None:  # a run without names has yet to see how many there are
        k = sum(key not in settings.names.input_names for key in settings.earlier[0].columns)
    criteria = settings.criteria(k)
    counted, m = list(range(criteria.num_objectives)), criteria.num_objectives
    if (preference := settings.preference(criteria, k)) is not None:
        criteria, counted = preference.limited(criteria), list(preference.counted)
    parts, places = [state.data.X[:0]], [arange(0, state.data.X)]
    for campaign in settings.campaigns(k):
        is_inside = ((settings.bounds[0] <= campaign.X) | ~settings.space.is_categorical).all(-1)
        X, Y = campaign.X[is_inside], campaign.Y[is_inside].clone()
        for j, source in settings.exact_outputs.items() if len(X) else ():
            Y[:, j] = values_at(source, X)
        values = criteria(criteria.outputs(X, Y))
        is_feasible = ~(values[:, m:] < 0).any(-1)
        rows = (is_feasible | ~is_feasible.any()).nonzero()[:, 0]
        parts.append(X[rows[_covering(values[rows][:, like(counted, rows)], count)]])
        places.append(arange(len(parts[-1]), X))
    return torch.cat(parts)[torch.cat(places).argsort(stable=True)]


def _covering(values: Tensor, count: int) -> Tensor:
    """Up to `count` rows, front by front: a compromise, and then those that lead the rest most."""
    order, rest = arange(0, values), arange(len(values), values)
    if not len(values):
        return order
    low, high = values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)
    values = ((values - low) / (high - low)).nan_to_num(0.0, 0.0, 0.0)
    while len(order) < count and len(rest):
        is_best = pareto_mask(values[rest])
        front, rest = rest[is_best], rest[~is_best]
        lead, hole = excess(values[front], values[front]), values.new_full((len(front),), math.inf)
        row = lead.amax(0).argmin(0, keepdim=True)
        for _ in range(min(count - len(order), len(front))):
            order = torch.cat([order, front[row]])
            hole = hole.minimum(lead[:, row][:, 0]).index_fill(0, row, -math.inf)
            row = hole.argmax(0, keepdim=True)
    return order


def _within(space: Box, X: Tensor) -> Tensor:
    """The legal designs that are nearest."""
    if not len(X):
        return X
    if isinstance(space, Pool):
        return space.rows[distances(space.embed(X), space.embed(space.rows)).argmin(-1)]
    X, is_found = space.project(X, space.low, space.high)
    return X[is_found]
