"""Before a stop, measure where the certificate leans hardest on extrapolation.

A doubting model keeps the posterior mean, but lets each criterion vary as much as the data do, over
distances like those between the measured designs. A *probe* is the design that would settle most
of the challenges that this doubt leaves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.dominance import gaps, pareto_front
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.surrogates.exact import ExactProcess
from botorch_epal.engine.surrogates.kernels import PROFILES, Kernel
from botorch_epal.engine.surrogates.prior import Prior
from botorch_epal.engine.utils.tensors import (
    arange,
    distances,
    distinct_rows,
    first_argmax,
    like,
    median,
)

# The latest results are tested as probes so many at a time.
STRETCH = 10
JITTER = 1e-6


class Audit:
    """It reads the rows in their order, so it needs no record of which were asked for as probes."""

    def __init__(
        self, problem: PosedProblem, goal: Goal, X: Tensor, Y: Tensor, known: Tensor
    ) -> None:
        """`X` and `Y` are the results in order, and `known` holds designs on and near the front."""
        self._problem, self._goal, self._X = problem, goal, X[-TRUST.audit_results :]
        if (is_other := Y.isnan().all(0)).any():  # outputs that have an audit of their own
            Y = problem.surrogate.observed(problem.surrogate.expected(X)).mean(0).where(is_other, Y)
        space, values = problem.space, problem.criteria(Y) / goal.unit
        self._spread = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0.0)
        count = (
            TRUST.audit_targets // 2
            if len(space.axes)
            else min(space.size or 1, TRUST.audit_targets)
        )
        spread = space.weighable(space.spread(count, seed=2))
        candidates = distinct_rows(torch.cat([spread, known[: TRUST.audit_targets // 8]]))
        self._targets = candidates[~problem.region.with_margin().leaves_out(candidates)]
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
        mean, variance, covariance, _, whitened = self._doubted(self._X, self._X[n - count :])
        if self._score(mean, variance.sqrt()).max() <= 1:
            return 0
        is_probe = mean.new_zeros(0, dtype=torch.bool)
        # Take the latest rows back, to see what the doubt was before each.
        for rows in arange(count, mean).flip(0).split(STRETCH):
            parts, settled = whitened[n - count + rows], []
            variances = variance + mean.new_ones(len(rows), len(rows)).tril() @ parts.square()
            scores, variance = self._score(mean, variances.sqrt()), variances[-1]
            for part, score, before in zip(parts, scores, variances, strict=True):
                settled.append(
                    _settled(score, before, covariance.addr_(part[: len(covariance)], part))
                )
            own = (table := torch.stack(settled)).gather(1, rows[:, None])[:, 0]
            best = table.amax(1)
            is_probe = torch.cat(
                [is_probe, (own >= TRUST.probe_share * best) | (scores.amax(1) <= 1)]
            )
            if len(back := is_probe.nonzero()) >= TRUST.audit_probes:
                return int(back[TRUST.audit_probes - 1]) + 1
        return None

    def probes(self, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` of them, each given the designs before it."""
        mean, variance, covariance, X, _ = self._doubted(
            torch.cat([self._X, X_pending]), X_pending[:0]
        )
        is_free, chosen = self._problem.may_evaluate(X, X_pending), [X[:0]]
        for _ in range(min(q, int(is_free.sum()), TRUST.audit_probes)):
            settled = _settled(self._score(mean, variance.sqrt()), variance, covariance)
            if settled.masked_fill_(~is_free, 0.0).max() <= 0:
                break
            index = first_argmax(settled)[None]
            chosen.append(X[index])
            is_free.index_fill_(0, index, False)
            row = (covariance[index] / (variance[index] + JITTER).sqrt())[0]
            covariance.addr_(row[: len(X)], row, alpha=-1)
            variance = (variance - row.square()).clamp_min(1e-12)
        return torch.cat(chosen)

    def batch_score(self, X_pending: Tensor) -> Callable[[Tensor], Tensor]:
        """`b x q x d` to `b`: the sum of the logarithms of what each design settles in turn."""
        doubt, targets = self._doubt(torch.cat([self._X, X_pending])), self._place(self._targets)
        at_targets = doubt.whiten(doubt.cross_covariance(targets))[0, 0]
        std = doubt.predict(targets)[1][:, 0]
        weight = (self._score(self._mean_at_targets, std).clamp_min(0) / std).square()

        def score(X: Tensor) -> Tensor:
            places = self._place(X.flatten(0, 1)).unflatten(0, X.shape[:2])
            whitened = doubt.whiten(doubt.cross_covariance(places))[:, 0, 0]
            among = doubt.prior_covariance(places, places)[:, 0, 0] - whitened @ whitened.mT
            cross = doubt.prior_covariance(places, targets)[:, 0, 0] - whitened @ at_targets.T
            root = torch.linalg.cholesky(among + JITTER * torch.ones_like(among[0, 0]).diag())
            new = torch.linalg.solve_triangular(root, cross, upper=False)
            return (new.square() @ weight + 1e-9).log().sum(-1)

        return score

    def _doubted(self, measured: Tensor, first: Tensor) -> list[Tensor]:
        """The means and variances of `first` and the targets, then the covariances with them of
        those that may be probes, which come first, and those designs.

        In the last tensor, row i squared is what measured design i explains of each variance.
        """
        X, doubt = torch.cat([first, self._targets]), self._doubt(measured)
        mean, places = torch.cat([self._mean(first), self._mean_at_targets]), self._place(X)
        whitened = doubt.whiten(doubt.cross_covariance(places))[0, 0]
        variance = (1 - whitened.square().sum(-1)).clamp_min(1e-12)
        # Candidates for a probe are the most doubted targets, and as many that are spread evenly.
        rank = self._score(mean, variance.sqrt())
        rank[: len(first) + TRUST.audit_candidates // 2] = math.inf
        order = rank.argsort(descending=True, stable=True)
        count = len(first) + TRUST.audit_candidates
        places, whitened = places[order], whitened[order]
        covariance = doubt.prior_covariance(places[:count], places)[0, 0]
        covariance.addmm_(whitened[:count], whitened.T, alpha=-1)
        return [mean[order], variance[order], covariance, X[order[:count]], whitened.T]

    @cached_property
    def _mean_at_targets(self) -> Tensor:
        return self._mean(self._targets)

    def _doubt(self, measured: Tensor) -> ExactProcess:
        """The doubting process, with a variance of 1. Its values play no part, so they are 0."""
        places = self._place(measured)
        rate, one = torch.ones_like(places[:1]) / self._lengthscale, places.new_ones(1, 1)
        prior = Prior(
            Kernel(PROFILES[2.5], rate, torch.zeros_like(rate)),
            one[None],
            torch.zeros_like(one),
        )
        zero = torch.zeros_like(places.T[:1])
        return ExactProcess(
            prior, places, zero[0].long(), zero, zero + JITTER, [0], JITTER * one[0]
        )

    def _score(self, mean: Tensor, std: Tensor) -> Tensor:
        """How far a design could lie beyond the front, in units of ε, under the doubt."""
        goal, doubt = self._goal, TRUST.audit_deviations * std.unsqueeze(-1) * self._spread
        upper = mean + doubt
        if not len(self._front):
            return (std + 1) * ~goal.is_infeasible(upper)
        gap = gaps(upper.flatten(0, -2)[:, : goal.m], self._front)[0].view_as(std)
        gap = gap.minimum(doubt.amax(-1))
        return gap.masked_fill(goal.is_excluded(upper), 0.0)

    def _mean(self, X: Tensor) -> Tensor:
        return self._problem.expected(X) / self._goal.unit

    def _place(self, X: Tensor) -> Tensor:
        space = self._problem.space
        blend = like(1.0, X).where(~space.warp.is_log, space.log_share)
        numeric = space.warp.place(X, blend) * ~space.is_categorical
        return torch.cat([numeric, space.embed(X)[:, space.d :]], dim=-1)


def _settled(score: Tensor, variance: Tensor, covariance: Tensor) -> Tensor:
    """For each possible probe, the shares of the variances that it explains, by squared score."""
    explained = covariance.square() @ (score.clamp_min(0).square() / variance)
    return explained / (variance[: len(covariance)] + JITTER)


def farthest(problem: PosedProblem, X: Tensor, q: int, X_pending: Tensor) -> Tensor:
    """Up to `q` designs, each as far as can be from `X`, the pending ones and those before it."""
    space = problem.space
    candidates = space.spread(min(space.size or 1024, TRUST.audit_targets) + q, seed=3)
    candidates = space.weighable(candidates)
    candidates = distinct_rows(candidates[problem.may_evaluate(candidates, X_pending)])
    places, chosen = space.embed(candidates), [candidates[:0]]
    room = distances(places, space.embed(torch.cat([X, X_pending]))).amin(-1)
    for _ in range(min(q, len(candidates))):
        index = first_argmax(room)
        chosen.append(candidates[index, None])
        room = room.minimum(distances(places, places[index, None])[:, 0])
        room[index] = -math.inf
    return torch.cat(chosen)
