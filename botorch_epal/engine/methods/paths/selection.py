"""Evaluate where a result would say most about the paths' worst designs and their witnesses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import excess
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.paths.challenge import Batch, Challenges
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import RowIndex, arange, distinct_rows, first_argmax, rows_in

# Past this many designs, a batch is filled with the most promising of the rest.
MAX_IN_TURN = 128
MAX_MEASURED = 1000


@dataclass(frozen=True)
class Votes:
    """S challenges, and the say that each has in the next design."""

    challenges: Challenges
    weight: Tensor  # S, which add up to 1
    member: Tensor  # S: the one of `members` that each is under
    members: Surrogate

    @staticmethod
    def of_paths(problem: PosedProblem, batch: Batch) -> Votes:
        """The paths with the largest errors."""
        challenges, error, count = batch.challenges, batch.challenges.error, len(batch.members)
        error = error.minimum(2 * error.nan_to_num(posinf=0.0).max().clamp_min(1))
        worst, paths = error.topk(min(EFFORT.voting_paths, len(error)))
        weight, members = worst - 0.9 * worst[-1], problem.surrogate.batch(batch.members)
        member = paths // (len(error) // count) * (members.noise.dim() > 1)
        return Votes(challenges[paths], weight / weight.sum().clamp_min(1e-300), member, members)


def select(
    problem: PosedProblem, goal: Goal, votes: Votes, spare: Tensor, q: int, X_pending: Tensor
) -> Tensor:
    """One design at a time, each under the covariance that the earlier ones will leave.

    `spare` designs fill a batch that outgrows the challenges.
    """
    challenges, weight = votes.challenges, votes.weight
    spare, recent = spare[problem.may_evaluate(spare, X_pending)], X_pending[-MAX_IN_TURN:]
    at, against = map(problem.as_proposed, (challenges.X, challenges.witness))
    challenges, count = replace(challenges, X=at, witness=against), min(q, MAX_IN_TURN)
    X = distinct_rows(torch.cat([recent, at, against, spare[: 32 + 2 * count]]))
    available = problem.may_evaluate(X, X_pending) & problem.space.contains(X)
    appeal = torch.where(problem.region.with_margin().leaves_out(X), EFFORT.risky_weight, 1.0).to(X)

    points = Points.at(problem, X)
    mean = torch.cat([points.mean, problem.surrogate.expected(problem.X_measured[-MAX_MEASURED:])])
    appeal = appeal * (1 + EFFORT.front_bonus * _beyond_measured(problem, goal, mean, len(X)))

    candidates = _CandidateCovariance(problem, goal, replace(votes, challenges=challenges), points)
    for index in RowIndex(X).find(recent) if len(recent) else ():
        candidates.measure(index)
    chosen = []
    for _ in range(min(count, int(available.sum()))):
        gain = weight @ candidates.explained() + 1e-6 * candidates.doubt()
        chosen.append(first_argmax((appeal * gain).masked_fill(~available, -math.inf))[None])
        available.index_fill_(0, chosen[-1], False)
        if len(chosen) < count:
            candidates.measure(chosen[-1][0])
    X = X[torch.cat(chosen)] if chosen else X[:0]
    return X if len(X) == q else torch.cat([X, spare[~rows_in(spare, X)][: q - len(X)]])


def _beyond_measured(problem: PosedProblem, goal: Goal, mean: Tensor, n: int) -> Tensor:
    """From 0 to 1: how far each of the first `n` estimates lies beyond the others."""
    values = problem.criteria.of_paths(problem.surrogate.observed(mean)) / goal.unit
    is_out = goal.is_excluded(values)
    if len(values) == n:
        return torch.zeros_like(mean[:, 0])
    lead = excess(values[:n, : goal.m], values[n:, : goal.m]).masked_fill(is_out[n:], 1e6).amin(-1)
    lead = lead.clamp_min(0) * ~is_out[:n]
    return lead / lead.max().clamp_min(1e-9)


class _CandidateCovariance:
    """Each member's covariance among candidates, and what that says about S challenges."""

    def __init__(self, problem: PosedProblem, goal: Goal, votes: Votes, points: Points) -> None:
        challenges, member, members, X = votes.challenges, votes.member, votes.members, points.X
        covariance = members.covariance(X)
        self._covariance = covariance.reshape(-1, *covariance.shape[-3:])
        self._noise = members.noise.unsqueeze(-1) + 1e-9 * self._variance  # M x k x n
        self._member, index = member, RowIndex(X)
        self._at, self._against = index.find(challenges.X), index.find(challenges.witness)
        self._slopes = goal.slopes.square()
        to_own_scale = problem.surrogate.slope(points.mean[self._at]).square()
        self._by_objective = self._slopes.T[challenges.objective] * to_own_scale  # S x k
        paths = arange(len(member), X)
        ahead = self._contrast()
        self._first = (ahead[paths, :, self._at] - ahead[paths, :, self._against]).clamp_min(0)
        self._first_at = self._variance[member, :, self._at]

        # A challenger may also fall to a constraint, as far as that one is in doubt.
        lower, upper = points.box(problem, goal, 1.0)
        centre, m = (lower + upper) / 2, goal.m
        z = (centre - goal.floor)[:, m:] / ((upper - lower)[:, m:] / 2).clamp_min(1e-12)
        self._infeasible = torch.special.ndtr(-z)[self._at]  # S x constraints
        self._m, self._has_witness = m, self._at != self._against

        # Where only measured designs are returned, measuring one also lets it be returned.
        self._covered = X.new_zeros(len(member), len(X))
        if problem.region.admits_only_measured or isinstance(problem.criteria, Worth):
            left = excess(challenges.values[:, :m], centre[:, :m]).clamp_min(0)
            gain = 1 - left / challenges.error.clamp(1e-12, 1e6).unsqueeze(-1)
            is_new = ~(points.measured & problem.region.admits(X)) & goal.is_feasible(lower)
            self._covered = gain.clamp_min(0) * is_new

    def explained(self) -> Tensor:
        """`S x n`: the share of each challenge that measuring each candidate would settle."""
        total = (self._variance + self._noise)[self._member].clamp_min(1e-300)
        by_output = self._contrast().square() / total
        share = (self._by_objective.unsqueeze(-1) * by_output).sum(1)
        share = share / (self._by_objective * self._first).sum(-1, keepdim=True).clamp_min(1e-300)
        share = share.clamp_max(1) * self._has_witness.unsqueeze(-1)
        if self._infeasible.shape[-1]:
            slopes = self._slopes[:, self._m :].T
            by_output = self._covariance[self._member, :, self._at].square() / total
            first = (self._first_at @ slopes.T).clamp_min(1e-300).unsqueeze(-1)
            doubt = self._infeasible.maximum(0.1 * ~self._has_witness.unsqueeze(-1)).unsqueeze(-1)
            share = share.maximum((doubt * (slopes @ by_output) / first).amax(1))
        return share.maximum(self._covered)

    def doubt(self) -> Tensor:
        """`n`: each candidate's variance, as a share of the largest."""
        variance = self._slopes.sum(-1) @ self._variance.mean(0)
        return variance / variance.max().clamp_min(1e-300)

    def measure(self, index: Tensor) -> None:
        column = self._covariance[..., index]
        total = (self._variance + self._noise)[..., index, None].clamp_min(1e-300)
        column = column / total.sqrt()
        self._covariance.addcmul_(column.unsqueeze(-1), column.unsqueeze(-2), value=-1)
        self._covered = (self._covered - self._covered[:, index, None]).clamp_min(0)

    @property
    def _variance(self) -> Tensor:
        return self._covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0)

    def _contrast(self) -> Tensor:
        """`S x k x n`: the covariance of a challenger's lead over its witness with a candidate."""
        covariance, member = self._covariance, self._member
        return covariance[member, :, self._at] - covariance[member, :, self._against]
