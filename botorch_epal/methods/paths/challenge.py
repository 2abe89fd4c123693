"""Draw one block of sample paths, and search each for the design that the rows cover worst."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.methods.paths.errors import gap_bounds, largest_leads, worst_designs
from botorch_epal.methods.problem import Goal, Problem
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.tensors import (
    Table,
    arange,
    distinct_rows,
    is_first,
    like,
    random_indices,
    rows_in,
)

NUM_PROBES = 24
# A model that has no paths draws jointly on the rows and about this many other designs.
JOINT_DESIGNS = 600


@dataclass(frozen=True)
class Effort:
    frequencies: int  # of each prior draw
    fresh: int  # random designs added to the starts
    rounds: int  # of local search
    children: int  # in each round


@dataclass(frozen=True)
class Challenges(Table):
    """One row for each path."""

    error: Tensor  # S: the least multiple of ε at which the rows keep the promise on it
    X: Tensor  # S x d: the design that sets the error
    values: Tensor  # S x c: the path's criteria there
    witness: Tensor  # S x d: the row that it is measured against
    objective: Tensor  # S: in which it is furthest ahead of that row


@dataclass(frozen=True)
class Block:
    challenges: Challenges
    rows: Tensor  # c x R x S: the paths' criteria at the rows
    X_seen: Tensor  # n x d
    threat: Tensor  # n: a bound on each seen design's largest gap on any path


def challenge(
    problem: Problem,
    goal: Goal,
    member: Surrogate,
    X_rows: Tensor,
    starts: Tensor,
    count: int,
    effort: Effort,
    rng: np.random.Generator,
) -> Block:
    """The paths come from `member`. Each one's children are tried on all of them."""
    space = problem.space
    probes = starts[random_indices(rng, len(starts), NUM_PROBES, starts)]
    paths = member.paths(count, effort.frequencies, probes, rng)

    def draw(X: Tensor) -> Tensor:
        values = problem.criteria.of_paths(member.observed(paths(X).movedim(0, -1)))
        return (values / goal.unit).movedim(-1, 0).contiguous()

    if len(space.axes):
        starts = torch.cat([starts, space.random(effort.fresh, rng)])
    starts = starts[
        is_first(starts) & ~rows_in(starts, X_rows) & ~problem.region.leaves_out(starts)
    ]
    if not member.has_paths:
        starts = _likely_challengers(problem, goal, draw, X_rows, starts, effort, rng)
    search = _Search(goal, draw, X_rows, starts)
    for step in _steps(problem, effort.rounds if member.has_paths else 0):
        search.look_at(_children(problem, search, step, effort.children, rng))
    return search.block()


class _Search:
    """Each path's worst design so far."""

    def __init__(
        self, goal: Goal, draw: Callable[[Tensor], Tensor], X_rows: Tensor, starts: Tensor
    ) -> None:
        X = torch.cat([X_rows, starts])
        values = draw(X)
        self._goal, self._draw, self._X_rows = goal, draw, X_rows
        self._rows = values[:, : len(X_rows)]
        self._floor = goal.floor
        if not len(X_rows):
            # With nothing to return, only a space with nothing feasible ends a run.
            self._floor = torch.where(arange(len(goal.floor), X) < goal.m, -math.inf, goal.floor)
        S = values.shape[-1]
        self.gap, self.X = X.new_full((S,), -math.inf), X.new_zeros(S, X.shape[-1])
        self._values = values.new_zeros(S, len(values))
        self._seen: list[Tensor] = []
        self._threats: list[Tensor] = []
        self.look_at(X, values)

    def look_at(self, X: Tensor, values: Tensor | None = None) -> None:
        if not len(X):
            return
        values, rows = self._draw(X) if values is None else values, self._rows[: self._goal.m]
        bound = gap_bounds(values, rows, self._floor)
        gap, index = worst_designs(values, rows, bound, self.gap)
        is_worse = (gap > self.gap).unsqueeze(-1)
        self.X = torch.where(is_worse, X[index], self.X)
        self._values = torch.where(is_worse, values[:, index, arange(len(gap), X)].T, self._values)
        self.gap = self.gap.maximum(gap)
        self._seen.append(X)
        self._threats.append(bound.amax(-1))

    def seen(self) -> tuple[Tensor, Tensor]:
        return torch.cat([self.X[:0], *self._seen]), torch.cat([self.gap[:0], *self._threats])

    def block(self) -> Block:
        m, rows, X_rows = self._goal.m, self._rows, self._X_rows
        error, X, values = self.gap.clamp_min(0), self.X, self._values
        paths = arange(len(error), X)
        if not len(X_rows):
            return Block(Challenges(error, X, values, X, 0 * paths), rows, *self.seen())
        witness = (values.T[:m, None] - rows[:m]).amax(0).argmin(0)

        # Accuracy: a design is within `error` of some row, so it beats no row by more than this.
        lead, row, beaten = largest_leads(rows[:m])
        takes_over = lead > error
        error = error.maximum((error + lead) / 2)
        witness = torch.where(takes_over, beaten, witness)
        if len(rows) > m:
            slack, worst_row = rows[m:].amin(0).min(0)
            error, row = error.masked_fill(slack < -1, math.inf), worst_row.where(slack < -1, row)
            takes_over |= slack < -1
        X = torch.where(takes_over[:, None], X_rows[row], X)
        values = torch.where(takes_over[:, None], rows[:, row, paths].T, values)
        objective = (values[:, :m] - rows[:m, witness, paths].T).argmax(-1)
        return Block(Challenges(error, X, values, X_rows[witness], objective), rows, *self.seen())


def _steps(problem: Problem, rounds: int) -> list[float]:
    return np.geomspace(0.3, 0.02, rounds).tolist() if len(problem.space.axes) else []


def _children(
    problem: Problem, search: _Search, step: float, count: int, rng: np.random.Generator
) -> Tensor:
    """Only the largest errors set a certificate, so the paths that have them get most children."""
    ranked = search.X[search.gap.argsort(descending=True, stable=True)]
    rank = like(len(ranked) * rng.random(count) ** 2.5, search.gap).long()
    return problem.region.without_holes(problem.space.neighbours(ranked[rank], step, rng))


def _likely_challengers(
    problem: Problem,
    goal: Goal,
    draw: Callable[[Tensor], Tensor],
    X_rows: Tensor,
    starts: Tensor,
    effort: Effort,
    rng: np.random.Generator,
) -> Tensor:
    """Where a joint draw can't be extended, earlier draws choose the designs for the last one."""
    if not len(problem.space.axes) and len(starts) <= 2 * JOINT_DESIGNS:
        return starts
    size = min(JOINT_DESIGNS, 2 * effort.children + 100)
    batches, steps = list(starts.split(size)), _steps(problem, effort.rounds // 2)
    elite = starts[:0]
    while batches:
        search = _Search(goal, draw, X_rows, distinct_rows(torch.cat([elite, batches.pop()])))
        X, threat = search.seen()
        elite = torch.cat([search.X, X[threat.topk(min(size, len(X))).indices]])
        elite = distinct_rows(elite[~rows_in(elite, X_rows)])[:size]
        if not batches and steps:
            batches.append(_children(problem, search, steps.pop(0), effort.children, rng))
    return elite
