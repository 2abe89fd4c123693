"""A smooth score of designs for BoTorch's optimisers, and a search for its best designs.

It adds what a design is worth to the measured front and to the certificate. The first part compares
it only with measured and pending designs. Those are legal, so the score stays useful under
constraints that only the optimiser knows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import pessimistic_set
from botorch_epal.engine.methods.problem import Goal, Problem
from botorch_epal.engine.policies.front_gain import FAR, FrontGain
from botorch_epal.engine.policies.open_gap import OpenGap
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import chunk_rows, distinct_rows, first_argmax

# Within this fraction of the range, a design counts as a repeat, which scales its gain by the next.
REPEAT_DISTANCE, REPEAT_WORTH = 0.005, 1e-3
# What lying in a failing region takes from a score.
LEFT_OUT = 50.0
NUM_STARTS, NUM_ELITE, NUM_CHILDREN, STEPS = 96, 8, 128, (0.15, 0.08, 0.04, 0.02, 0.01, 0.005)
# No search improves on the starts among finitely many designs, so more of those are scored.
NUM_CHOICES = 1024
# Past this many designs, a batch is filled by the method.
MAX_IN_TURN = 64


@dataclass(frozen=True)
class Score:
    """log(a design's gain for the measured front + what its open gap is worth)."""

    problem: Problem
    gain: FrontGain
    gap: OpenGap | None  # None once the certificate holds
    surrogate: Surrogate  # with the variance that pending designs will leave; it may be a batch
    X_taken: Tensor
    # The gain against those designs alone that share the inputs which the optimiser holds fixed.
    gain_in_slice: FrontGain | None = None

    @staticmethod
    def of(problem: Problem, goal: Goal, points: Points, b: float | None) -> Score:
        """With gaps under a band of `b` deviations, or without any."""
        gap = None if b is None else OpenGap.of(problem, goal, points, b)
        gain = FrontGain.of(problem, goal, points)
        return Score(problem, gain, gap, problem.surrogate, problem.X_measured)

    def given(self, X_pending: Tensor) -> Score:
        if not len(X_pending):
            return self
        surrogate = self.surrogate.given(X_pending)
        expected = self._criteria(*self.problem.surrogate.predict(X_pending))[0]
        return replace(
            self,
            gap=self.gap and self.gap.given(surrogate),
            gain=self.gain.given(expected),
            surrogate=surrogate,
            X_taken=torch.cat([self.X_taken, X_pending]),
        )

    def in_slice(self, points: Points, is_held: Tensor, x: Tensor) -> Score:
        """For an optimiser that keeps the inputs `is_held` at their values in the design `x`."""
        problem, taken = self.problem, self.X_taken
        known = Points.at(problem, taken[((taken == x) | ~is_held).all(-1)])
        moved = Points.at(problem, x.where(is_held, points.X))
        in_slice = Points.cat([moved, replace(known, measured=torch.ones_like(known.measured))])
        return replace(self, gain_in_slice=FrontGain.of(problem, self.gain.goal, in_slice))

    def __call__(self, X: Tensor) -> Tensor:
        """`b x q x d` to `b`: the sum over designs, each given those before it."""
        designs, (b, q, _) = X.flatten(0, 1), X.shape
        mean, std = self.surrogate.predict(designs)
        if q == 1:
            return self._of(designs, mean, std)
        score = self._of(designs, mean, self._std_in_turn(X)).view(b, q)
        # Two designs share their gain if they are nearer than the side of a cube of that volume.
        centre, deviation = (_over_members(x, 2) for x in self._criteria(mean, std))
        side = (self.gain(centre, deviation) / self.gain.goal.m).exp().view(b, q, 1)
        centre = centre.view(b, q, -1)
        offsets = (centre.unsqueeze(2) - centre.unsqueeze(1))[..., : self.gain.goal.m]
        shared = _novelty(offsets.square().sum(-1) / (side.square() + 1e-2))
        return score.sum(-1) + shared.tril(-1).sum((1, 2))

    def best(self, points: Points, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` designs: in turn, the best of `points` and of a short search from there."""
        problem, score, chosen = self.problem, self.given(X_pending), X_pending[:0]
        rng = np.random.default_rng([problem.seed, 5])
        count = NUM_STARTS if len(problem.space.axes) else NUM_CHOICES
        X = self._promising(points, count + 8 * q, X_pending)
        for _ in range(min(q, MAX_IN_TURN, len(X))):
            score = score.given(chosen[-1:])
            found, values = X, score._at(X)
            for step in STEPS if len(problem.space.axes) else ():
                elite = found[values.topk(min(NUM_ELITE, len(values))).indices]
                children = problem.space.neighbours(
                    elite.repeat(NUM_CHILDREN // NUM_ELITE, 1), step, rng
                )
                children = distinct_rows(children.to(problem.dtype).double())
                found, values = (
                    torch.cat([found, children]),
                    torch.cat([values, score._at(children)]),
                )
            is_free = problem.may_evaluate(found, torch.cat([X_pending, chosen]))
            best = first_argmax(values.masked_fill(~is_free, -math.inf))
            chosen = torch.cat([chosen, found[best, None]])
        return chosen

    def _promising(self, points: Points, count: int, X_pending: Tensor) -> Tensor:
        """Those whose boxes reach furthest beyond the measured front, or beyond the witnesses."""
        problem, goal = self.problem, self.gain.goal
        estimate = points.box(problem, goal, 0.0)[0]
        rivals = [(1.0, estimate[pessimistic_set(goal, estimate, points.measured)])]
        rivals += [] if self.gap is None else [(self.gap.b, self.gap.witness_lower)]
        points, best = points[problem.may_evaluate(points.X, X_pending)], []
        for b, front in rivals:
            upper = points.box(problem, goal, b)[1]
            gap = points.gaps(problem, goal, upper, front)[0]
            # Boxes that miss `ref_point` or a constraint come last, and the nearest of them first.
            gap = gap.where(~goal.is_excluded(upper), (upper - goal.floor).amin(-1) - FAR)
            best.append(gap.topk(min(count, len(gap))).indices)
        return points.X[torch.cat(best).unique()]

    def _at(self, X: Tensor) -> Tensor:
        chunks = X.split(chunk_rows(max(self.X_taken.numel(), 512))) if len(X) else ()
        return torch.cat([X[:0, 0], *(self._of(x, *self.surrogate.predict(x)) for x in chunks)])

    def _of(self, X: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        centre, deviation = self._criteria(mean, std)
        space, shape = self.problem.space, centre.shape[:-1]
        centre, deviation = centre.flatten(0, -2), deviation.flatten(0, -2)
        if self.gain_in_slice is None:
            score = self.gain(centre, deviation)
        else:
            fallback = math.log(EFFORT.slice_worth) + self.gain_in_slice(centre, deviation)
            score = self.gain(centre, deviation, guide=0.0).logaddexp(fallback)
        if len(shape) > 1:  # the mean over the members
            score = score.view(shape).logsumexp(0) - math.log(shape[0])
        if self.gap is not None:
            worth = EFFORT.gap_worth * max(self.gap.closed, 0.1) ** EFFORT.gap_worth_power
            score = score.logaddexp(math.log(worth) + self.gap(mean, std))
        if self.problem.region.has_holes:
            score = score - LEFT_OUT * self.problem.region.with_margin().leaves_out(X)
        offsets = space.warp.place(X, space.log_share).unsqueeze(1) - self._taken
        return score + _novelty((offsets / REPEAT_DISTANCE).square().sum(-1)).sum(-1)

    @cached_property
    def _taken(self) -> Tensor:
        space = self.problem.space
        return space.warp.place(self.X_taken, space.log_share)

    def _criteria(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.problem.box(mean, std)
        unit = 2 * self.gain.goal.unit
        return (upper + lower) / unit, (upper - lower) / unit

    def _std_in_turn(self, X: Tensor) -> Tensor:
        """Each design's deviation once the ones before it in its batch are measured."""
        # The designs' own dimensions go before that of any members.
        covariance, variances = (
            self.surrogate.covariance(X.unsqueeze(1) if self._is_batch else X),
            [],
        )
        for _ in range(X.shape[1]):
            variance = covariance[..., 0, 0].clamp_min(1e-200)
            variances.append(variance)
            total = (variance + self.surrogate.noise).sqrt()[..., None, None]
            column = covariance[..., 1:, :1] / total
            covariance = covariance[..., 1:, 1:] - column * column.mT
        std = torch.stack(variances, dim=1).flatten(0, 1).sqrt()
        return std.transpose(0, 1) if self._is_batch else std

    @property
    def _is_batch(self) -> bool:
        return self.surrogate.noise.dim() > 1


def _over_members(values: Tensor, dims: int) -> Tensor:
    return values.mean(0) if values.dim() > dims else values


def _novelty(squared_distance: Tensor) -> Tensor:
    """The logarithm of a factor that rises from `REPEAT_WORTH` at 0 to 1 a few units away."""
    return ((REPEAT_WORTH - 1) * (-squared_distance).clamp_min(-30).exp()).log1p()
