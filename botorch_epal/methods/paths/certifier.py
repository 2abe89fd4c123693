"""Rows in, a certificate out: an order statistic of their errors on fresh sample paths."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from botorch_epal.methods.paths import budget
from botorch_epal.methods.paths.challenge import Block, Challenges, Effort, challenge
from botorch_epal.methods.problem import Goal, Problem

GLANCE_BLOCKS, FULL_BLOCKS = 4, 16
# A trial is given up once its breaks are this many deviations above those of one that just holds.
PATIENCE = 2.0


@dataclass(frozen=True)
class PathCertifier:
    problem: Problem
    goal: Goal
    starts: Tensor  # n x d: where the search of each path begins
    effort: float = 1.0  # scales that search

    def glance(self, X_rows: Tensor) -> Trial:
        """Few paths and a light search. It steers a run, and never ends one."""
        a, delta = len(self.problem.space.axes), self.problem.delta
        count = math.ceil(max(128, 2 / delta) / GLANCE_BLOCKS)
        effort = Effort(96, 64 + 16 * a, min(2 + a // 2, 6), 48)
        rank = budget.single_look_rank(count * GLANCE_BLOCKS, delta)
        return Trial(partial(self._block, X_rows, count, effort, 2), GLANCE_BLOCKS, rank)

    def certify(self, X_rows: Tensor, stream: int = 3, share: float | None = None) -> Trial:
        """Enough paths for a certificate, from a `stream` of numbers that chose none of the rows.

        Without a `share` of the looks, it takes that of a stop at this step.
        """
        problem, a = self.problem, len(self.problem.space.axes)
        # Where paths are joint draws, their cost is in the designs and hardly in their number.
        blocks = FULL_BLOCKS if problem.surrogate.has_paths else 2
        count = math.ceil(budget.num_paths(problem.delta) / blocks)
        scale = self.effort * min(max(a / 3, 1.0), 3.0)
        rounds, root = min(3 + a, 14), math.sqrt(scale)
        effort = Effort(
            256,
            round(scale * 128 * min(a, 4)),
            round(root * rounds),
            round(root * min(64 + 24 * a, 256) * max(1, count / 256)),
        )
        rank = budget.certifying_rank(count * blocks, problem.delta, problem.num_results)
        if share is not None:
            rank = budget.rank_for_share(count * blocks, problem.delta, share)
        return Trial(partial(self._block, X_rows, count, effort, stream), blocks, rank)

    def _block(self, X_rows: Tensor, count: int, effort: Effort, stream: int, i: int) -> Block:
        problem = self.problem
        rng, member = np.random.default_rng([problem.seed, stream, i]), problem.surrogate.member(i)
        return challenge(problem, self.goal, member, X_rows, self.starts, count, effort, rng)


class Trial:
    """One set of rows against blocks of paths, which are drawn only as far as a question needs."""

    def __init__(self, draw: Callable[[int], Block], count: int, rank: int) -> None:
        self._draw, self._count, self._rank = draw, count, rank
        self._drawn: list[Block] = []

    @property
    def blocks(self) -> list[Block]:
        self._drawn += map(self._draw, range(len(self._drawn), self._count))
        return self._drawn

    @property
    def challenges(self) -> Challenges:
        return Challenges.cat([block.challenges for block in self.blocks])

    @cached_property
    def gap(self) -> float:
        if self._rank < 1:
            return math.inf
        return float(self.challenges.error.topk(self._rank).values[-1])

    def holds(self, limit: float) -> bool:
        """True only if `gap <= limit`. It gives up early where that is unlikely."""
        for i in range(self._count):
            breaks = sum(int((block.challenges.error > limit).sum()) for block in self._drawn[:i])
            expected = self._rank * i / self._count
            if breaks >= min(self._rank, expected + PATIENCE * math.sqrt(expected) + 1):
                return False
            if i == len(self._drawn):
                self._drawn.append(self._draw(i))
        return self.gap <= limit
