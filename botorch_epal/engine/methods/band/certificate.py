"""Classify the whole space afresh under the current posterior."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.band.selection import select
from botorch_epal.engine.methods.band.tree import BandTree, judge_points
from botorch_epal.engine.methods.band.width import band_width
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import (
    TIE,
    gaps,
    pareto_front,
    pareto_mask,
    thin,
    useful_mask,
)
from botorch_epal.engine.methods.front_search import Points, evolve, search_front
from botorch_epal.engine.methods.phases import (
    NOTHING_BEATS_REF_POINT,
    box_caveats,
    pessimistic_set,
    remaining_gaps,
)
from botorch_epal.engine.methods.problem import (
    Boxes,
    CellStatus,
    Outcome,
    PosedProblem,
    Status,
    Tiling,
)
from botorch_epal.engine.methods.shortlist import BoxShortlist, greedy_cover
from botorch_epal.engine.utils.tensors import first_occurrences, rows_in

MAX_FRONT_ROWS = 1000


class BandCertificate(Certificate):
    """Each stage is computed when first needed, and depends only on the problem."""

    def __init__(self, problem: PosedProblem, memory: None = None) -> None:
        self.problem = problem
        self.b = band_width(problem.surrogate, problem.space, problem.delta)
        self.points, self.goal = search_front(
            problem, [-self.b, 0.0, 1.0, self.b], self.b, self._rng(0)
        )

    @cached_property
    def tree(self) -> BandTree:
        """Refined just enough to decide whether to stop."""
        tree = BandTree.plant(self.problem, self.goal, self.b, self.points, *self._first_judgement)
        return tree.refine(self._cells_a_step, slack=0.3, enough=1.0)

    @property
    def gap(self) -> float:
        return max(self.tree.gap, 0.0)

    @property
    def is_near_stop(self) -> bool:
        return not self._is_far and (
            self.status_of(self.tree) != Status.running
            or self.tree.point_gap <= EFFORT.within_reach
        )

    @cached_property
    def status(self) -> Status:
        """The quick tree's, unless the final one may finish the proof."""
        status = self.status_of(self.tree)
        is_open = status in (Status.running, Status.max_cells) and self.is_near_stop
        return self.status_of(self.final_tree) if is_open else status

    @property
    def band(self) -> float:
        return self.b

    def status_of(self, tree: BandTree) -> Status:
        leaves = tree.leaves
        if (self.goal.is_infeasible(leaves.upper) | leaves.left_out).all():
            return Status.infeasible
        if tree.gap <= 1 and len(tree.witnesses):
            return Status.converged
        # More evaluations could at most halve the gap, so the tree is what stands in the way.
        is_stuck = (leaves.axis[leaves.gap > 1] < 0).all() or len(leaves) >= self.problem.max_cells
        if tree.gap > 1 and tree.point_gap <= 0.5 and is_stuck:
            return Status.max_cells
        return Status.running

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        return select(self.problem, self.goal, self.candidates, self.b, q, X_pending)

    @cached_property
    def candidates(self) -> Points:
        """The searched points, and near a stop the challengers that only the tree can find."""
        return self.points if self._is_far else self.tree.distinct_points()

    @property
    def is_closing(self) -> bool:
        """A proof is within reach and not yet found, or only measured designs can be witnesses."""
        if self.problem.region.admits_only_measured:
            return True
        point_gap = self._first_judgement[1]
        return point_gap <= EFFORT.closing_gap and (
            point_gap > 1 or self.status_of(self.tree) == Status.running
        )

    @property
    def _is_far(self) -> bool:
        """Whether the searched points alone show that no tree could finish the proof."""
        return self._first_judgement[1] > 1.5

    @cached_property
    def _first_judgement(self) -> tuple[Boxes, float]:
        return judge_points(self.problem, self.goal, self.b, self.points)

    @cached_property
    def final_tree(self) -> BandTree:
        """With a denser front and a tighter certificate than a step needs."""
        problem, tree = self.problem, self.tree
        if not len(problem.space.axes):
            return tree
        steps = np.geomspace(0.15, 0.003, min(6 + 4 * len(problem.space.axes), 40))
        known = tree.distinct_points()
        dense = evolve(
            problem, self.goal, known, [-self.b, 0.0, 0.0], self.b, steps, 200, self._rng(1)
        )
        cost = problem.surrogate.cell_cost(len(problem.space.axes)) + 200_000 * self.goal.m
        # Tightening matters little once ε is proved, or while it is far out of reach.
        share = 1.0 if tree.gap > 1 and tree.point_gap < 4 else 0.1
        max_cells = len(tree.leaves) + int(share * EFFORT.result_operations / cost)
        return tree.with_points(dense[len(known) :]).refine(
            lambda _: max_cells, slack=0.02, enough=0.1
        )

    def outcome(self) -> Outcome:
        tree, goal, m = self.final_tree, self.goal, self.goal.m
        leaves, caveats = tree.leaves, box_caveats(self.problem)
        counted = ~goal.is_excluded(leaves.upper) & ~leaves.left_out
        targets = pareto_front(leaves.upper[counted, :m]) if m <= 3 else leaves.upper[counted, :m]
        shortlister = BoxShortlist(targets, tree.witnesses.X[:0])
        gap = shortlister.certify(tree.witnesses)
        rows = self._rows(tree, targets, gap)
        if (
            not goal.needs_no_tolerance(rows.lower).all()
            and (gap_of_sure := shortlister.certify(self._sure(tree))) <= 1
        ):
            gap = max(gap, gap_of_sure)
            rows = self._rows(tree, targets, gap, is_sure=True)
        rows, gap = self._without_useless(rows, shortlister, gap)
        rows = self._with_measured(rows, gap) if gap > 1 else rows
        verdict = self.status_of(tree)
        if verdict == Status.infeasible:
            rows = rows[:0]
        elif not counted.any() and self.problem.region.ref_point is not None:
            caveats.append(NOTHING_BEATS_REF_POINT)

        status = torch.full_like(leaves.depth, CellStatus.discarded)
        cell_gap = remaining_gaps(goal, leaves.upper, leaves.left_out, tree.witnesses.lower)[0]
        status[cell_gap >= 0] = CellStatus.pareto
        status[cell_gap > 1] = CellStatus.undecided
        status[leaves.left_out] = CellStatus.failed
        tiling = partial(Tiling, leaves.low, leaves.high, status)
        return Outcome(rows, gap, goal, tiling, shortlister, caveats)

    def _sure(self, tree: BandTree) -> Boxes:
        """The witnesses that there would be if the constraints had no tolerance."""
        points, m = tree.distinct_points(), self.goal.m
        rows = Boxes(points.X, *points.box(self.problem, self.goal, self.b))
        rows = rows[self.goal.needs_no_tolerance(rows.lower) & self.problem.region.admits(rows.X)]
        return rows[pareto_mask(rows.lower[:, :m])]

    def _rows(self, tree: BandTree, targets: Tensor, gap: float, is_sure: bool = False) -> Boxes:
        """The estimated front, and the witnesses that the certificate needs besides."""
        problem = self.problem
        goal = self.goal
        m = self.goal.m
        witnesses = self._sure(tree) if is_sure else tree.witnesses
        if not len(witnesses):
            return witnesses
        points = tree.distinct_points()
        lower, upper = points.box(problem, goal, self.b)
        eligible = (goal.needs_no_tolerance if is_sure else goal.is_feasible)(lower)
        eligible &= problem.region.admits(points.X)
        estimate = points.box(problem, goal, 0.0)[0][eligible, :m]
        on_front = pareto_mask(estimate).nonzero()[:, 0]
        front = Boxes(points.X, lower, upper)[eligible][on_front]
        front = front[thin(estimate[on_front], MAX_FRONT_ROWS)]

        is_needed = rows_in(witnesses.X, problem.X_measured)
        uncovered = gaps(targets, pareto_front(front.lower[:, :m]))[0] > gap
        is_needed[gaps(targets[uncovered], witnesses.lower[:, :m])[1]] = True
        rows = Boxes.cat([front, witnesses[is_needed]])
        rows = rows[first_occurrences(rows.X)]
        # Accuracy: whatever beat a row by 2 gaps would have a row one gap above it as its witness.
        best = pareto_front(rows.lower[:, :m])
        lead = -gaps(rows.lower[:, :m], best)[0]
        rows = rows[(lead < gap) | (lead <= 0)]
        relevant = (rows.lower[:, :m] + gap >= goal.floor[:m]).all(-1)
        return rows[relevant] if relevant.any() else rows

    def _with_measured(self, rows: Boxes, gap: float) -> Boxes:
        """With the best of the measured designs, as far as the certificate is true of them."""
        problem, goal, m = self.problem, self.goal, self.goal.m
        points = self.points[self.points.measured]
        own, estimate = (
            Boxes(points.X, *points.box(problem, goal, self.b)),
            points.box(problem, goal, 0.0)[0],
        )
        is_kept = goal.is_feasible(own.lower) & ~goal.is_excluded(estimate)
        is_kept &= -gaps(own.lower[:, :m], pareto_front(rows.lower[:, :m]))[0] < gap
        own = own[pessimistic_set(goal, estimate, is_kept & problem.region.admits(own.X))]
        return Boxes.cat([rows, own[~rows_in(own.X, rows.X)]])

    def _without_useless(
        self, rows: Boxes, shortlister: BoxShortlist, gap: float
    ) -> tuple[Boxes, float]:
        """They may cost the certificate a near tie, though never a stop."""
        if not len(rows):
            return rows, gap
        m, targets = self.goal.m, shortlister.targets
        estimate = Points.at(self.problem, rows.X).box(self.problem, self.goal, 0.0)[0][:, :m]
        keep, lower = useful_mask(estimate), rows.lower[:, :m]
        allowed = gap + 2 * TIE if gap > 1 else min(gap + 2 * TIE, 1.0)
        uncovered = targets[gaps(targets, pareto_front(lower[keep]))[0] > allowed]
        if len(uncovered):
            keep |= greedy_cover(uncovered, lower + allowed * (1 + 1e-12), keep, keep)
        return rows[keep], max(gap, min(shortlister.certify(rows[keep]), allowed))

    def _cells_a_step(self, point_gap: float) -> int:
        """A proof is likelier the more room points leave for one, so effort grows with the room."""
        if point_gap > 1:
            return EFFORT.cells_a_step
        room = min((1 - point_gap) / 0.5, 1.0)
        first = min(4096, self.problem.max_cells)
        return math.ceil(first * (self.problem.max_cells / first) ** room)

    def _rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, stage])
