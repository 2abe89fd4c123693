"""Designs in, a certificate out: an order statistic of their errors on fresh sample paths."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.paths import budget
from botorch_epal.engine.methods.paths.challenge import (
    Batch,
    Challenges,
    Search,
    WorstDesigns,
    challenge,
    draw_paths,
)
from botorch_epal.engine.methods.paths.cover import deepest_holes
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.utils.tensors import arange, is_accelerator

# Each use draws from a stream of random numbers of its own.
QUICK_STREAM, FULL_STREAM, VALUES_STREAM = 2, 3, 9
# Fewer paths need fewer designs for each to be searched as well.
LIGHT_SEARCH = 0.25
# The holes between so few designs are wide enough for a path's own search.
FEW_DESIGNS = 24


@dataclass(frozen=True)
class PathSampler:
    problem: PosedProblem
    goal: Goal
    starts: Tensor  # n x d: where the search of each path begins
    effort: float = 1.0  # scales that search
    is_light: bool = False  # with fewer paths, for a result on which no stop depends

    @property
    def members(self) -> int:
        """The samples of the hyperparameters that a certificate has."""
        return num_members(self.problem, self.is_light)

    def quick(self, X_returned: Tensor) -> PathSample:
        """Few paths and a light search. It steers a run, and never ends one."""
        a, delta = len(self.problem.space.axes), self.problem.delta
        search = Search(
            paths=math.ceil(max(128, 2 / delta) / EFFORT.quick_members),
            frequencies=96,
            first=sys.maxsize,
            fresh=64 + 16 * a,
            rounds=min(2 + a // 2, 6),
            children=48,
        )
        rank = budget.single_look_rank(search.paths * EFFORT.quick_members, delta)
        draw = partial(self._batch, X_returned, search, QUICK_STREAM)
        return PathSample(draw, [range(EFFORT.quick_members)], rank)

    def full(
        self, X_returned: Tensor, stream: int = FULL_STREAM, share: float | None = None
    ) -> PathSample:
        """Enough paths for a certificate, from a `stream` that chose none of the designs.

        Without a `share` of the looks, it takes that of a stop at this step. A light one ends no
        run, so it is a single look.
        """
        problem, a, blocks = self.problem, len(self.problem.space.axes), self.members
        # Where paths are joint draws, their cost is in the designs and hardly in their number.
        blocks = blocks if problem.surrogate.has_paths else 2
        count, scale = math.ceil(self._num_paths / blocks), self.effort * min(max(a / 3, 1.0), 3.0)
        breadth = LIGHT_SEARCH if self.is_light else 1.0
        children = min(64 + 24 * a, TRUST.search_children) * max(1, count / 256)
        search = Search(
            paths=count,
            frequencies=TRUST.frequencies,
            first=EFFORT.min_screened if not a and not self.is_light else sys.maxsize,
            fresh=round(breadth * scale * TRUST.fresh_starts * min(a, 4)),
            rounds=round(math.sqrt(scale) * min(3 + a, TRUST.search_rounds)),
            children=round(breadth * math.sqrt(scale) * children),
        )
        rank = budget.certifying_rank(count * blocks, problem.delta, problem.num_results)
        if share is not None or self.is_light:
            rank = budget.rank_for_share(count * blocks, problem.delta, share or 1.0)
        sampler = self
        if a and self.goal.m > 1 and len(X_returned) > FEW_DESIGNS:
            rng = np.random.default_rng([problem.seed, stream])
            holes = deepest_holes(problem, self.goal, X_returned, rng)
            sampler = replace(self, starts=torch.cat([holes, self.starts]))
        draw = partial(sampler._batch, X_returned, search, stream)
        delta = problem.delta if problem.surrogate.has_paths else None
        return PathSample(draw, self._batches(blocks), rank, delta)

    def values(self, X: Tensor) -> Tensor:
        """`c x n x S`: the criteria of a few designs on as many paths as a certificate has."""
        problem, parts = self.problem, []
        count = math.ceil(self._num_paths / self.members)
        for members in self._batches(self.members):
            rng = np.random.default_rng([problem.seed, VALUES_STREAM, members.start])
            draw = draw_paths(problem, self.goal, members, X, count, TRUST.frequencies, rng)
            parts.append(draw(X).flatten(2))
        return torch.cat(parts, dim=-1)

    @property
    def _num_paths(self) -> int:
        return (budget.num_light_paths if self.is_light else budget.num_paths)(self.problem.delta)

    def _batches(self, blocks: int) -> list[range]:
        """A few members first, which often show that a stop fails. A GPU is as quick with all."""
        surrogate = self.problem.surrogate
        if not surrogate.has_paths:
            return surrogate.batches(blocks, 1)
        if is_accelerator(self.starts.device):
            return surrogate.batches(blocks, 0)
        return surrogate.batches(blocks, EFFORT.quick_members)

    def _batch(
        self, X_returned: Tensor, search: Search, stream: int, members: range
    ) -> Iterator[WorstDesigns]:
        rng = np.random.default_rng([self.problem.seed, stream, members.start])
        return challenge(self.problem, self.goal, members, X_returned, self.starts, search, rng)


def num_members(problem: PosedProblem, is_light: bool) -> int:
    if not is_light:
        return TRUST.members
    least = EFFORT.quick_members
    wanted = TRUST.light_members / max(problem.num_results, 1)
    return min(least * math.ceil(wanted / least), TRUST.members)


class PathSample:
    """One set of designs against batches of paths, drawn only as far as a question needs."""

    def __init__(
        self,
        draw: Callable[[range], Iterator[WorstDesigns]],
        members: list[range],
        rank: int,
        delta: float | None = None,
    ) -> None:
        """With `delta`, the rank is lowered where the worst paths come from few members."""
        self._delta = delta
        self._draw, self._members, self._rank = draw, members, rank
        self._drawn: list[Batch] = []

    @property
    def batches(self) -> list[Batch]:
        for members in self._members[len(self._drawn) :]:
            *_, worst = self._draw(members)
            self._drawn.append(worst.batch(members))
        return self._drawn

    @cached_property
    def challenges(self) -> Challenges:
        return Challenges.cat([batch.challenges for batch in self.batches])

    @cached_property
    def gap(self) -> float:
        """The certified multiple of ε."""
        if self._rank < 1:
            return math.inf
        error, count, rank = self.challenges.error, self._members[-1].stop, self._rank
        worst, paths = error.topk(rank)
        if self._delta is not None and rank > 1:
            member = paths.unsqueeze(-1) // (len(error) // count)
            rank = budget.rank_among_members(
                member == arange(count, paths), len(error), self._delta
            )
        return float(worst[rank - 1])

    def holds(self, limit: float) -> bool:
        """True only if `gap <= limit`."""
        return self.breaking(limit) is None

    def breaking(self, limit: float) -> Batch | None:
        """The batch that shows `gap > limit`, or that makes it likely, if there is one."""
        breaks = 0
        for i, members in enumerate(self._members):
            expected = self._rank * members.stop / self._members[-1].stop
            too_many = min(
                self._rank, expected + EFFORT.give_up_deviations * math.sqrt(expected) + 1
            )
            if i == len(self._drawn):
                for worst in self._draw(members):
                    if breaks + int((worst.gap > limit).sum()) >= too_many:
                        return worst.batch(members)
                self._drawn.append(worst.batch(members))
            breaks += int((self._drawn[i].challenges.error > limit).sum())
            if breaks >= too_many:
                return self._drawn[i]
        if self.gap <= limit:
            return None
        return max(self._drawn, key=lambda batch: int((batch.challenges.error > limit).sum()))
