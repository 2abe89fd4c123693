"""Draw a batch of sample paths, and search each for the design that is covered worst."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.paths.errors import gap_bounds, largest_leads, worst_designs
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.utils.progress import advance
from botorch_epal.engine.utils.tensors import (
    TensorTable,
    arange,
    chunk_rows,
    distinct_rows,
    is_first,
    like,
    random_indices,
    rows_in,
)

SEARCHED_RETURNED = 128


@dataclass(frozen=True, kw_only=True)
class Search:
    """How many paths to draw in each block, and how hard to search them."""

    paths: int
    frequencies: int  # of each block's draw from the prior
    first: int  # the starts in the first stage, which alone often shows that a check fails
    fresh: int  # random designs added to the starts
    rounds: int  # of local search
    children: int  # for each block in each round


@dataclass(frozen=True)
class Challenges(TensorTable):
    """A row for each path."""

    error: Tensor  # the least multiple of ε at which the returned designs keep the promise on it
    X: Tensor  # the design that sets the error
    values: Tensor  # the path's c criteria there
    witness: Tensor  # the returned design that it is measured against
    objective: Tensor  # in which it is furthest ahead of that one


@dataclass(frozen=True)
class Batch:
    members: range  # with an equal block of paths from each
    challenges: Challenges
    returned: Tensor  # c x R x paths: the criteria at the returned designs
    X_seen: Tensor  # n x d
    max_gap: Tensor  # n: a bound on each seen design's largest gap on any path


def challenge(
    problem: PosedProblem,
    goal: Goal,
    members: range,
    X_returned: Tensor,
    starts: Tensor,
    search: Search,
    rng: np.random.Generator,
) -> Iterator[WorstDesigns]:
    """A block of paths from each member, after each stage of their search.

    A path's children are tried on all of its block.
    """
    space, model = problem.space, problem.surrogate.batch(members)
    draw = draw_paths(problem, goal, members, starts, search.paths, search.frequencies, rng)
    if len(space.axes):
        starts = torch.cat([starts, space.random(search.fresh, rng)])
    is_new = is_first(starts) & ~rows_in(starts, X_returned)
    starts = starts[is_new & ~problem.region.leaves_out(starts)]
    if not model.has_paths:
        starts = _likely_challengers(problem, goal, draw, X_returned, starts, search, rng)
    size = (
        chunk_rows(4 * len(members) * search.paths, starts.device)
        if model.has_paths
        else len(starts)
    )
    first = min(size, search.first) if model.has_paths else size
    yield (worst := WorstDesigns(goal, draw, X_returned, starts[:first]))
    for start in range(first, len(starts), size or 1):
        worst.look_at(starts[start : start + size])
        yield worst
    for step in _steps(problem, search.rounds if model.has_paths else 0):
        worst.look_at(_children(problem, worst, step, search.children, rng))
        yield worst


def draw_paths(
    problem: PosedProblem,
    goal: Goal,
    members: range,
    near: Tensor,
    count: int,
    frequencies: int,
    rng: np.random.Generator,
) -> Callable[[Tensor], Tensor]:
    """From designs like those in `near` to their `c x n x M x S` criteria. S is `count`."""
    model = problem.surrogate.batch(members)
    probes = near[random_indices(rng, len(near), TRUST.probed_designs, near)]
    paths = model.paths(PathDraw(len(members), count, frequencies, probes, rng))

    def draw(X: Tensor) -> Tensor:
        values = problem.criteria.of_paths(model.observed(paths(X).permute(2, 0, 3, 1)))
        return (values / goal.unit).movedim(-1, 0).contiguous()

    return draw


class WorstDesigns:
    """Each path's worst design so far."""

    def __init__(
        self, goal: Goal, draw: Callable[[Tensor], Tensor], X_returned: Tensor, starts: Tensor
    ) -> None:
        X = torch.cat([X_returned, starts])
        values = draw(X)
        self._goal, self._draw, self._X_returned = goal, draw, X_returned
        self._returned, self._floor = values[:, : len(X_returned)].contiguous(), goal.floor
        if not len(X_returned):
            # With nothing to return, only a space with nothing feasible ends a run.
            is_objective = arange(len(goal.floor), X) < goal.m
            self._floor = goal.without_margins().floor.masked_fill(is_objective, -math.inf)
        self.blocks, S = values.shape[2:]
        self._paths = arange(self.blocks * S, X)
        self._block = self._paths // S
        self.gap = X.new_full(self._paths.shape, -math.inf)
        self.X = X.new_zeros(len(self.gap), X.shape[-1])
        self._values = X.new_zeros(len(self.gap), len(values))
        self._seen: list[tuple[Tensor, Tensor]] = []
        # A returned design has no gap, so a few are enough for the search to start from.
        rows = arange(len(X), X)
        step = math.ceil(len(X_returned) / SEARCHED_RETURNED) or 1
        rows = torch.cat([rows[: len(X_returned) : step], rows[len(X_returned) :]])
        self.look_at(*((X, values) if step == 1 else (X[rows], values[:, rows])))

    def look_at(self, X: Tensor, values: Tensor | None = None) -> None:
        """`X` is `n x d`, or `M x n x d` with designs for each block."""
        advance("Searching sample paths")
        values = self._draw(X) if values is None else values
        returned = self._returned[: self._goal.m]
        bound = gap_bounds(values, returned, self._floor)
        values = values.flatten(2)
        gap, index = worst_designs(values, returned.flatten(2), bound.flatten(1), self.gap)
        is_worse, is_shared = (gap > self.gap).unsqueeze(-1), X.dim() == 2
        self.X = torch.where(is_worse, X[index] if is_shared else X[self._block, index], self.X)
        self._values = torch.where(is_worse, values[:, index, self._paths].T, self._values)
        self.gap = self.gap.maximum(gap)
        largest = bound.amax((1, 2)) if is_shared else bound.amax(2).T.flatten()
        self._seen.append((X.flatten(0, -2), largest))

    def seen(self) -> tuple[Tensor, Tensor]:
        """Every design that was looked at, and a bound on its largest gap."""
        X, max_gap = (torch.cat(part) for part in zip(*self._seen, strict=True))
        return X, max_gap

    def batch(self, members: range) -> Batch:
        m, returned, X_returned = self._goal.m, self._returned.flatten(2), self._X_returned
        error, X, values, paths = self.gap.clamp_min(0), self.X, self._values, self._paths
        if not len(X_returned):
            return Batch(
                members,
                Challenges(error, X, values, X, torch.zeros_like(paths)),
                returned,
                *self.seen(),
            )
        witness = (values.T[:m, None] - returned[:m]).amax(0).argmin(0)

        # Accuracy: a design is within `error` of a returned one, which bounds its lead over any.
        lead, leader, beaten = largest_leads(returned[:m], error)
        takes_over = lead > error
        error = error.maximum((error + lead) / 2)
        witness = torch.where(takes_over, beaten, witness)
        if len(returned) > m:
            slacks = returned[m:] - self._goal.returnable[:, None, None]
            slack, least_feasible = slacks.amin(0).min(0)
            error = error.masked_fill(slack < 0, math.inf)
            leader, takes_over = least_feasible.where(slack < 0, leader), takes_over | (slack < 0)
        X = torch.where(takes_over[:, None], X_returned[leader], X)
        values = torch.where(takes_over[:, None], returned[:, leader, paths].T, values)
        objective = (values[:, :m] - returned[:m, witness, paths].T).argmax(-1)
        challenges = Challenges(error, X, values, X_returned[witness], objective)
        return Batch(members, challenges, returned, *self.seen())


def _steps(problem: PosedProblem, rounds: int) -> list[float]:
    return np.geomspace(0.3, 0.02, rounds).tolist() if len(problem.space.axes) else []


def _children(
    problem: PosedProblem, worst: WorstDesigns, step: float, count: int, rng: np.random.Generator
) -> Tensor:
    """`M x count x d`. The paths with the largest errors set a certificate, so they get most."""
    order = worst.gap.view(worst.blocks, -1).argsort(descending=True, stable=True)
    rank = like(order.shape[-1] * rng.random((worst.blocks, count)) ** 2.5, order)
    parents = worst.X.unflatten(0, order.shape).take_along_dim(order.gather(1, rank)[..., None], 1)
    children = problem.space.nearby(parents := parents.flatten(0, 1), step, rng)
    if problem.region.has_holes:
        children = parents.where(problem.region.leaves_out(children).unsqueeze(-1), children)
    return children.unflatten(0, rank.shape)


def _likely_challengers(
    problem: PosedProblem,
    goal: Goal,
    draw: Callable[[Tensor], Tensor],
    X_returned: Tensor,
    starts: Tensor,
    search: Search,
    rng: np.random.Generator,
) -> Tensor:
    """Where a joint draw can't be extended, earlier draws choose the designs for the last one."""
    if not len(problem.space.axes) and len(starts) <= 2 * TRUST.joint_designs:
        return starts
    size = min(TRUST.joint_designs, 2 * search.children + 100)
    waiting = list(starts.split(size))
    steps = _steps(problem, search.rounds // 2)
    elite = starts[:0]
    while waiting:
        worst = WorstDesigns(
            goal, draw, X_returned, distinct_rows(torch.cat([elite, waiting.pop()]))
        )
        X, max_gap = worst.seen()
        elite = torch.cat([worst.X, X[max_gap.topk(min(size, len(X))).indices]])
        elite = distinct_rows(elite[~rows_in(elite, X_returned)])[:size]
        if not waiting and steps:
            count = search.children // worst.blocks
            children = _children(problem, worst, steps.pop(0), count, rng).flatten(0, 1)
            waiting.append(children[~rows_in(children, X_returned)])
    return elite
