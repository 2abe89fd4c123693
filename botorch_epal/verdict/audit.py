"""Before a stop, measure where the certificate leans hardest on extrapolation.

A doubting model keeps the posterior mean, but lets each criterion vary as much as the data do, over
distances like those between the measured designs. Its top challenger is a *probe*.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.methods.dominance import gaps, pareto_front
from botorch_epal.methods.problem import Goal, Problem
from botorch_epal.surrogates.kernels import PROFILES
from botorch_epal.tensors import (
    cholesky,
    distances,
    distinct_rows,
    first_argmax,
    like,
    rows_in,
    sobol,
)

NUM_PROBES = 5
# They must lie among this many of the latest rows.
WINDOW = 20
# A row counts as a probe if it challenged at least this share as hard as the top challenger.
PROBE_SHARE = 0.6
DEVIATIONS = 4.0
# The doubting model's lengthscale, in typical distances from a design to the nearest measured one.
REACH = 2.0
MAX_CANDIDATES, MAX_ROWS = 2048, 1000


class Audit:
    """It reads the rows in their order, so it needs no record of which were asked for as probes."""

    def __init__(self, problem: Problem, goal: Goal, X: Tensor, Y: Tensor, known: Tensor) -> None:
        """`X` and `Y` are the results in order, and `known` holds designs on and near the front."""
        self._problem, self._goal, self._X = problem, goal, X[-MAX_ROWS:]
        space, values = problem.space, problem.criteria(Y) / goal.unit
        self._spread = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0.0)
        if len(space.axes):
            # Stretching puts some designs on the faces, where holes are deepest.
            unit = (1.1 * sobol(1024, space.d, 1, X) - 0.05).clamp(0, 1)
            outer, found = space.project(space.low.lerp(space.high, unit), space.low, space.high)
            spread = torch.cat([space.spread(256, seed=2), outer[found]])
        else:
            spread = space.sample(min(space.size or 1, MAX_CANDIDATES), seed=0)
        candidates = distinct_rows(torch.cat([spread, known[: MAX_CANDIDATES // 4]]))
        self._candidates = candidates[~problem.region.wary().leaves_out(candidates)]
        nearest = distances(self._place(spread), self._place(self._X)).amin(-1)
        self._lengthscale = REACH * nearest[nearest > 0].nanmedian().nan_to_num(1.0)
        mean = self._mean(known)
        feasible = goal.is_feasible(mean) & problem.region.admits(known)
        self._front = pareto_front(mean[feasible, : goal.m])

    @cached_property
    def start(self) -> int | None:
        """How many rows back the last `NUM_PROBES` probes began, if there were so many."""
        n, count = len(self._X), min(WINDOW, len(self._X) - 1)
        X = torch.cat([self._X[n - count :], self._candidates])
        mean, std = self._mean(X), _left(self._whitened(self._X, X).square().cumsum(0))
        # Row i of these is what the doubting model made of each design before the i-th latest row.
        scores = torch.stack([self._score(mean, row) for row in std[n - count - 1 :]])
        top = scores.amax(-1)
        if top[-1] <= 1:
            return 0
        own = scores[:-1, :count].diagonal()
        is_probe = (own >= PROBE_SHARE * top[:-1]) | (top[:-1] <= 1)
        back = is_probe.flip(0).nonzero()[:, 0]
        return int(back[NUM_PROBES - 1]) + 1 if len(back) >= NUM_PROBES else None

    def probes(self, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` top challengers, each given the designs before it."""
        X = self._candidates[self._problem.may_evaluate(self._candidates, X_pending)]
        chosen, mean = X[:0], self._mean(X)
        for _ in range(min(q, len(X), NUM_PROBES)):
            whitened = self._whitened(torch.cat([self._X, X_pending, chosen]), X)
            score = self._score(mean, _left(whitened.square().sum(0)))
            if score.masked_fill_(rows_in(X, chosen), 0.0).max() <= 0:
                break
            chosen = torch.cat([chosen, X[first_argmax(score), None]])
        return chosen

    def batch_score(self, X: Tensor, X_pending: Tensor) -> Tensor:
        """`b x q x d` to `b`: the sum of the designs' scores, each given those before it."""
        designs = X.flatten(0, 1)
        whitened = self._whitened(torch.cat([self._X, X_pending]), designs).T.unflatten(
            0, X.shape[:2]
        )
        places = self._place(designs).unflatten(0, X.shape[:2]) / self._lengthscale
        covariance = self._correlation(places, places) - whitened @ whitened.mT
        jitter = 1e-6 * torch.ones_like(covariance[0, 0]).diag()
        std = torch.linalg.cholesky(covariance + jitter).diagonal(dim1=-2, dim2=-1)
        return self._score(self._mean(designs), std.flatten()).view(X.shape[:2]).sum(-1)

    def _score(self, mean: Tensor, std: Tensor) -> Tensor:
        """How far a design could lie beyond the front, in units of ε, under the doubt."""
        goal, doubt = self._goal, DEVIATIONS * std.unsqueeze(-1) * self._spread
        upper = mean + doubt
        if not len(self._front):
            return std * ~goal.is_infeasible(upper) + 1
        gap = gaps(upper[:, : goal.m], self._front)[0].minimum(doubt.amax(-1))
        return gap.masked_fill(goal.is_excluded(upper), 0.0)

    def _mean(self, X: Tensor) -> Tensor:
        surrogate = self._problem.surrogate
        Y = surrogate.observed(surrogate.predict(X)[0])
        return self._problem.criteria.of_paths(Y) / self._goal.unit

    def _whitened(self, measured: Tensor, X: Tensor) -> Tensor:
        """Row i, squared, is the share of the variance at `X` that measured design i explains."""
        measured, X = (self._place(x) / self._lengthscale for x in (measured, X))
        K = self._correlation(measured, measured)
        K.diagonal().add_(1e-6)
        return torch.linalg.solve_triangular(
            cholesky(K), self._correlation(measured, X), upper=False
        )

    def _place(self, X: Tensor) -> Tensor:
        space = self._problem.space
        blend = like(1.0, X).where(~space.warp.is_log, space.log_share)
        numeric = space.warp.place(X, blend) * ~space.is_categorical
        return torch.cat([numeric, space.embed(X)[:, space.d :]], dim=-1)

    @staticmethod
    def _correlation(A: Tensor, B: Tensor) -> Tensor:
        return PROFILES[2.5].value(distances(A, B).square())


def _left(explained: Tensor) -> Tensor:
    return (1 - explained).clamp_min(1e-12).sqrt()


def farthest(problem: Problem, X: Tensor, q: int, X_pending: Tensor) -> Tensor:
    """Up to `q` designs, each as far as can be from `X`, the pending ones and those before it."""
    space = problem.space
    candidates = space.spread(min(space.size or 1024, MAX_CANDIDATES) + q, seed=3)
    candidates = distinct_rows(candidates[problem.may_evaluate(candidates, X_pending)])
    places, chosen = space.embed(candidates), [candidates[:0]]
    room = distances(places, space.embed(torch.cat([X, X_pending]))).amin(-1)
    for _ in range(min(q, len(candidates))):
        index = first_argmax(room)
        chosen.append(candidates[index, None])
        room = room.minimum(distances(places, places[index, None])[:, 0])
        room[index] = -math.inf
    return torch.cat(chosen)
