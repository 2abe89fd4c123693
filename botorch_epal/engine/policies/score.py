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
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import linear

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import gaps, pareto_front
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import largest, pessimistic_set
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.policies.front_gain import FAR, SMOOTHING, Extent, FrontGain, front_designs
from botorch_epal.engine.policies.open_gap import OpenGap
from botorch_epal.engine.surrogates.draws import Moments
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import (
    arange,
    chunk_rows,
    distinct_rows,
    exact_arithmetic,
    first_argmax,
    like,
)

# Within this fraction of the range, a design counts as a repeat, which scales its gain by the next.
# A steep front needs designs that are very close together.
REPEAT_DISTANCE, REPEAT_WORTH = 5e-4, 1e-3
# A gap stays open under noise, so for its worth a repeat reaches this many times as far.
GAP_REPEAT = 10.0
# What lying in a failing region takes from a score.
LEFT_OUT = 50.0
NUM_STARTS, NUM_ELITE, NUM_CHILDREN, STEPS = 96, 8, 128, (0.1, 0.04, 0.015, 0.006, 0.002, 0.001)
# No search improves on the starts among finitely many designs, so more of those are scored.
NUM_CHOICES = 1024
# Past this many designs, a batch is filled by the method.
MAX_IN_TURN = 64


@dataclass(frozen=True)
class Score:
    """log(a design's gain for the measured front + what its open gap is worth)."""

    problem: PosedProblem
    goal: Goal
    extent: Extent
    surrogate: Surrogate  # it may be a batch of members
    gap: OpenGap | None  # None while the certificate is out of reach, and once it holds
    X_front: Tensor  # the measured designs that may be on the measured front
    X_doubted: Tensor  # those of them whose values are drawn
    X_pending: Tensor
    # Where an optimiser holds some inputs fixed: the extent there, which inputs, and a design.
    held: tuple[Extent, Tensor, Tensor] | None = None

    @staticmethod
    def of(
        problem: PosedProblem, goal: Goal, points: Points, b: float | None, is_measured: bool = True
    ) -> Score:
        """With gaps under a band of `b` deviations, or without any.

        Unless `is_measured`, the gain is over the estimated front, so it rewards only learning.
        """
        gap = None if b is None else OpenGap.of(problem, goal, points, b)
        extent = Extent.of(problem, goal, points)
        if not is_measured:
            X = front_designs(problem, goal, points, is_measured).X
            return Score(problem, goal, extent, problem.surrogate, gap, X, X[:0], X[:0])
        measured, m = points[points.measured], goal.m
        lower, upper = measured.box(problem, goal, EFFORT.optimism)
        sure = pareto_front(lower[(lower[:, m:] >= 0).all(-1), :m])
        may_count = (gaps(upper[:, :m], sure)[0] >= 0) & ~goal.is_excluded(upper)
        doubt = (upper - lower).amax(-1) * may_count / (2 * EFFORT.optimism)
        doubt, most = doubt.topk(min(EFFORT.drawn_designs, len(doubt)))
        X_front, X_doubted = measured.X[may_count], measured.X[most[doubt > SMOOTHING]]
        return Score(problem, goal, extent, problem.surrogate, gap, X_front, X_doubted, X_front[:0])

    def under_members(self) -> Score:
        """With its gain averaged over a few samples of the hyperparameters, if there are any."""
        return replace(self, surrogate=self.surrogate.batch(range(EFFORT.quick_members)))

    def given(self, X_pending: Tensor) -> Score:
        return (
            replace(self, X_pending=torch.cat([self.X_pending, X_pending]))
            if len(X_pending)
            else self
        )

    def in_slice(self, points: Points, is_held: Tensor, x: Tensor) -> Score:
        """For an optimiser that keeps the inputs `is_held` at their values in the design `x`."""
        moved = Points.at(self.problem, x.where(is_held, points.X))
        return replace(self, held=(Extent.of(self.problem, self.goal, moved), is_held, x))

    @exact_arithmetic()
    def ready(self) -> Score:
        """With what every call needs worked out, so that none of it enters a gradient."""
        _ = self._gains, self._open_gap, self._taken
        return self

    def __call__(self, X: Tensor) -> Tensor:
        """`b x q x d` to `b`: the sum over designs, each given those before it."""
        designs, (b, q, _) = X.flatten(0, 1), X.shape
        if q == 1:
            return self._of(designs)
        score = self._of(designs, self._shrinkage(X)).view(b, q)
        # Two designs share their gain if they are nearer than the side of a cube of that volume.
        centre, deviation = self._criteria(*self._moments(designs))
        side = (self._gains[0](centre, deviation) / self.goal.m).exp().view(b, q, 1)
        centre = centre.mean(0).view(b, q, -1)
        offsets = (centre.unsqueeze(2) - centre.unsqueeze(1))[..., : self.goal.m]
        shared = _novelty(offsets.square().sum(-1) / (side.square() + 1e-2))
        return score.sum(-1) + shared.tril(-1).sum((1, 2))

    def best(self, points: Points, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` designs: in turn, the best of `points` and of a short search from there."""
        problem, score, chosen = self.problem, self.given(X_pending), X_pending[:0]
        X_pending = score.X_pending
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
                children = distinct_rows(problem.as_proposed(children))
                found = torch.cat([found, children])
                values = torch.cat([values, score._at(children)])
            is_free = problem.may_evaluate(found, torch.cat([X_pending, chosen]))
            best = first_argmax(values.masked_fill(~is_free, -math.inf))
            chosen = torch.cat([chosen, found[best, None]])
        return chosen

    def highest(self, points: Points) -> float:
        return largest(self._at(self._promising(points, NUM_STARTS, self.X_pending)))

    def _promising(self, points: Points, count: int, X_pending: Tensor) -> Tensor:
        """Those whose boxes reach furthest beyond the measured front, or beyond the witnesses."""
        problem, goal = self.problem, self.goal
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
        chunks = X.split(chunk_rows(max(self._taken.numel(), 512))) if len(X) else ()
        return torch.cat([X[:0, 0], *map(self._of, chunks)])

    def _of(self, X: Tensor, shrinkage: Tensor | None = None) -> Tensor:
        (mean, std), (gain, *in_slice), space = self._moments(X), self._gains, self.problem.space
        criteria = self._criteria(mean, std if shrinkage is None else std * shrinkage)
        score = gain(*criteria)
        if in_slice:
            score = score.logaddexp(math.log(EFFORT.slice_worth) + in_slice[0](*criteria))
        offsets = space.warp.place(X, space.log_share).unsqueeze(1) - self._taken
        distance = torch.linalg.vecdot(offsets, offsets) / REPEAT_DISTANCE**2
        score = score + _novelty(distance).sum(-1)
        if (gap := self._open_gap) is not None:
            mean, std = self._with_pending.predict(X)
            worth = gap(mean, std if shrinkage is None else std * shrinkage)
            score = score.logaddexp(worth + _novelty(distance / GAP_REPEAT**2).sum(-1))
        if self.problem.region.has_holes:
            score = score - LEFT_OUT * self.problem.region.with_margin().leaves_out(X)
        return score

    @cached_property
    def _moments(self) -> Moments:
        """Under each draw. Exact results leave nothing to draw, unless some are pending."""
        Z = torch.cat([self.X_doubted, self.X_pending[-MAX_IN_TURN:]])
        k = self.surrogate.num_outputs
        count = (
            EFFORT.front_draws
            // (1 if self.goal.m <= 2 else 2)
            // self.surrogate.noise[..., 0].numel()
        )
        # Each value has one draw from each of equally likely strata, in mirrored pairs.
        strata = np.broadcast_to(
            ndtri((np.arange(count // 2) + 0.5) / count), (len(Z), k, count // 2)
        )
        rng = np.random.default_rng([self.problem.seed, 7])
        half = rng.permuted(strata, axis=-1) * rng.choice([-1, 1], strata.shape)
        normals = like(np.concatenate([half, -half], axis=-1), Z)
        return self.surrogate.given_draws(Z, normals if len(Z) else normals[..., :1])

    @cached_property
    def _gains(self) -> list[FrontGain]:
        """Against all designs, and against those alone that share the inputs which are held."""

        def at(X: Tensor) -> Tensor:
            return self._criteria(*self._moments(torch.cat([self.problem.space.low[None], X])))[0][
                :, 1:
            ]

        everywhere = at(torch.cat([self.X_front, self.X_pending]))
        if self.held is None:
            return [FrontGain(self.extent, everywhere)]
        extent, is_held, x = self.held
        taken = torch.cat([self.problem.X_measured, self.X_pending])
        in_slice = at(taken[((taken == x) | ~is_held).all(-1)])
        return [FrontGain(self.extent, everywhere, guide=0.0), FrontGain(extent, in_slice)]

    @cached_property
    def _with_pending(self) -> Surrogate:
        """The best single fit, with the variance that the pending designs will leave."""
        return self.problem.surrogate.given(self.X_pending)

    @cached_property
    def _open_gap(self) -> OpenGap | None:
        return self.gap.given(self._with_pending) if self.gap and len(self.X_pending) else self.gap

    @cached_property
    def _taken(self) -> Tensor:
        space = self.problem.space
        return space.warp.place(
            torch.cat([self.problem.X_measured, self.X_pending]), space.log_share
        )

    def _criteria(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """Their centres and deviations under each member and draw: `D x n x c`."""
        if self._affine is not None:
            weight, offset, size = self._affine
            return linear(mean.flatten(0, 1), weight, offset), (std @ size).expand(
                -1, mean.shape[1], -1, -1
            ).flatten(0, 1)
        lower, upper = (end.flatten(0, 1) / self.goal.unit for end in self.problem.box(mean, std))
        centre, deviation, m = (upper + lower) / 2, (upper - lower) / 2, self.goal.m
        # Only the upper tail can gain, so an objective's normal law is matched to that. A long
        # lower tail would otherwise make the worst designs look promising.
        far = self.problem.box(mean, EFFORT.optimism * std)[1].flatten(0, 1) / self.goal.unit
        slope = (far - upper).clamp_min(0) / (EFFORT.optimism - 1)
        is_objective = arange(centre.shape[-1], centre) < m
        return (upper - slope).where(is_objective, centre), slope.where(is_objective, deviation)

    @cached_property
    def _affine(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Most criteria are affine in the Gaussian outputs, and an optimiser calls very often."""
        criteria, surrogate, unit = self.problem.criteria, self.surrogate, self.goal.unit
        if (
            not criteria.is_affine
            or surrogate.output_scale is not None
            or surrogate.limits is not None
        ):
            return None
        return (criteria.weight / unit).T, criteria.offset / unit, criteria.weight.abs() / unit

    def _shrinkage(self, X: Tensor) -> Tensor:
        """The share of each design's deviation that is left once those before it are measured."""
        covariance, variances = self._with_pending.covariance(X), []
        first = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).mT
        for _ in range(X.shape[1]):
            variances.append(variance := covariance[..., 0, 0].clamp_min(1e-200))
            total = (variance + self._with_pending.noise).sqrt()[..., None, None]
            column = covariance[..., 1:, :1] / total
            covariance = covariance[..., 1:, 1:] - column * column.mT
        return (torch.stack(variances, dim=1) / first).flatten(0, 1).sqrt()


def _novelty(squared_distance: Tensor) -> Tensor:
    """The logarithm of a factor that rises from `REPEAT_WORTH` at 0 to 1 a few units away."""
    return ((REPEAT_WORTH - 1) * (-squared_distance).clamp_min(-30).exp()).log1p()
