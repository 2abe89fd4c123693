"""Before a stop, measure where the certificate leans hardest on extrapolation.

A doubting model keeps the posterior mean, but lets each criterion vary as much as the data do, over
distances like those between the measured designs. A *probe* is the design that would settle most
of the challenges that this doubt leaves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.dominance import gaps, pareto_front
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.problem import Goal, Problem
from botorch_epal.engine.surrogates.kernels import PROFILES
from botorch_epal.engine.utils.tensors import (
    cholesky,
    distances,
    distinct_rows,
    first_argmax,
    like,
    median,
)

# They are sought among this many of the latest rows, a stretch at a time.
STRETCH = 10
JITTER = 1e-6
MAX_CANDIDATES, MAX_TARGETS, MAX_ROWS = 1024, 512, 1000


class Audit:
    """It reads the rows in their order, so it needs no record of which were asked for as probes."""

    def __init__(self, problem: Problem, goal: Goal, X: Tensor, Y: Tensor, known: Tensor) -> None:
        """`X` and `Y` are the results in order, and `known` holds designs on and near the front."""
        self._problem, self._goal, self._X = problem, goal, X[-MAX_ROWS:]
        space, values = problem.space, problem.criteria(Y) / goal.unit
        self._spread = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0.0)
        count = MAX_TARGETS if len(space.axes) else min(space.size or 1, MAX_CANDIDATES)
        spread = space.spread(count, seed=2)
        candidates = distinct_rows(torch.cat([spread, known[: MAX_TARGETS // 4]]))
        self._candidates = candidates[~problem.region.with_margin().leaves_out(candidates)]
        nearest = distances(self._place(spread), self._place(self._X)).amin(-1)
        self._lengthscale = TRUST.audit_reach * median(
            nearest.where(nearest > 0, torch.nan)
        ).nan_to_num(1.0)
        mean = self._mean(known)
        feasible = goal.is_feasible(mean) & problem.region.admits(known)
        self._front = pareto_front(mean[feasible, : goal.m])

    @cached_property
    def start(self) -> int | None:
        """How many rows back the last `TRUST.audit_probes` probes began, if there were so many."""
        n, count = len(self._X), min(TRUST.audit_window, len(self._X) - 1)
        X = torch.cat([self._X[n - count :], self._candidates])
        mean, whitened = self._mean(X), self._whitened(self._X, X)
        if self._score(mean, _left(whitened.square().sum(0))).max() <= 1:
            return 0
        covariance, probed = self._covariance(X, whitened), []
        # Take the latest rows back one at a time, to see what the doubt was before each.
        for i in reversed(range(count)):
            covariance.addr_(whitened[n - count + i], whitened[n - count + i])
            score = self._score(mean, covariance.diag().clamp_min(1e-12).sqrt())
            settled = _settled(score, covariance)
            probed.append((settled[i] >= TRUST.probe_share * settled.max()) | (score.max() <= 1))
            if len(probed) % STRETCH == 0 and torch.stack(probed).sum() >= TRUST.audit_probes:
                break
        is_probe = torch.stack(probed)
        back = is_probe.nonzero()[:, 0]
        return int(back[TRUST.audit_probes - 1]) + 1 if len(back) >= TRUST.audit_probes else None

    def probes(self, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` of them, each given the designs before it."""
        X = self._candidates
        is_free = self._problem.may_evaluate(X, X_pending)
        chosen, mean = [X[:0]], self._mean(X)
        covariance = self._covariance(X, self._whitened(torch.cat([self._X, X_pending]), X))
        for _ in range(min(q, int(is_free.sum()), TRUST.audit_probes)):
            variance = covariance.diag().clamp_min(1e-12)
            settled = _settled(self._score(mean, variance.sqrt()), covariance)
            if settled.masked_fill_(~is_free, 0.0).max() <= 0:
                break
            index = first_argmax(settled)[None]
            chosen.append(X[index])
            is_free.index_fill_(0, index, False)
            column = (covariance[index] / (variance[index] + JITTER).sqrt())[0]
            covariance.addr_(column, column, alpha=-1)
        return torch.cat(chosen)

    def batch_score(self, X_pending: Tensor) -> Callable[[Tensor], Tensor]:
        """`b x q x d` to `b`: the sum of the logarithms of what each design settles in turn."""
        measured, targets = torch.cat([self._X, X_pending]), self._candidates
        at_targets = self._whitened(measured, targets)
        std = _left(at_targets.square().sum(0))
        weight = (self._score(self._mean(targets), std).clamp_min(0) / std).square()

        def score(X: Tensor) -> Tensor:
            whitened = self._whitened(measured, X.flatten(0, 1)).T.unflatten(0, X.shape[:2])
            places = self._place(X.flatten(0, 1)).unflatten(0, X.shape[:2]) / self._lengthscale
            among = self._correlation(places, places) - whitened @ whitened.mT
            cross = self._correlation(places, self._place(targets) / self._lengthscale)
            root = torch.linalg.cholesky(among + JITTER * torch.ones_like(among[0, 0]).diag())
            new = torch.linalg.solve_triangular(root, cross - whitened @ at_targets, upper=False)
            return (new.square() @ weight + 1e-9).log().sum(-1)

        return score

    def _covariance(self, X: Tensor, whitened: Tensor) -> Tensor:
        places = self._place(X) / self._lengthscale
        return self._correlation(places, places).addmm_(whitened.T, whitened, alpha=-1)

    def _score(self, mean: Tensor, std: Tensor) -> Tensor:
        """How far a design could lie beyond the front, in units of ε, under the doubt."""
        goal, doubt = self._goal, TRUST.audit_deviations * std.unsqueeze(-1) * self._spread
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
        K.diagonal().add_(JITTER)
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


def _settled(score: Tensor, covariance: Tensor) -> Tensor:
    """For each design, the shares of the others' variances that it explains, by squared score."""
    variance = covariance.diag().clamp_min(1e-12)
    return covariance.square() @ (score.clamp_min(0).square() / variance) / (variance + JITTER)


def _left(explained: Tensor) -> Tensor:
    return (1 - explained).clamp_min(1e-12).sqrt()


def open_holes(problem: Problem, goal: Goal, X_returned: Tensor, X: Tensor, q: int) -> Tensor:
    """Up to `q` designs that lie in holes between the designs `X`, and could beat the front there.

    A hole is wide by the fitted lengthscales. In one the model has only its prior, which is wrong
    if the function varies more there than elsewhere, so it is doubted by more deviations.
    """
    space, rng, chosen = problem.space, np.random.default_rng(0), X[:0]
    if not len(space.axes) or not len(X_returned):
        return chosen
    # Fronts often lie on faces, which quasi-random designs never reach.
    candidates = Points.at(problem, space.random(MAX_CANDIDATES, rng))
    front = pareto_front(Points.at(problem, X_returned).box(problem, goal, 0.0)[0][:, : goal.m])
    upper = candidates.box(problem, goal, TRUST.hole_deviations)[1]
    gap = candidates.gaps(problem.with_margin(), goal, upper, front)[0]
    rates = (problem.surrogate.input_rates(space.scale) * ~space.is_categorical).unsqueeze(1)
    places, measured = (space.embed(x)[:, : space.d] * rates for x in (candidates.X, X))
    # For each group of outputs, the lengthscales to the nearest measured design.
    room = distances(places, measured).amin(-1)
    for _ in range(q):
        gap = gap.masked_fill(room.amax(0) < TRUST.hole_width, 0.0)
        if gap.max() <= 1:
            break
        best = first_argmax(gap)
        chosen = torch.cat([chosen, candidates.X[best, None]])
        room = room.minimum(distances(places, places[:, best, None])[..., 0])
    return chosen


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
