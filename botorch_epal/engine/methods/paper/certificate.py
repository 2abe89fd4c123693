"""Algorithm 1 of the paper. docs/paper.md lists how its silences are read."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from botorch_epal.engine.methods import phases
from botorch_epal.engine.methods.band.certificate import BandCertificate
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import gaps, pareto_front
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.paper.nodes import Nodes, Schedule
from botorch_epal.engine.methods.problem import (
    Boxes,
    CellStatus,
    Goal,
    Outcome,
    PosedProblem,
    Status,
    Tiling,
)
from botorch_epal.engine.methods.shortlist import BoxShortlist
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.engine.utils.tensors import first_argmax, rows_in
from botorch_epal.exceptions import ModelCheckWarning, warn


@dataclass(frozen=True)
class PaperState:
    """Everything that one evaluation hands to the next. It holds for one prior only."""

    active: Nodes  # S ∪ P, in the order of the tree's leaves
    dropped: Nodes
    schedule: Schedule
    fingerprint: Tensor
    num_resets: int


class PaperCertificate(Certificate):
    """Runs rounds until one calls for an evaluation, or no node is undecided."""

    is_closing = True

    def __init__(
        self, problem: PosedProblem, state: PaperState | None = None, one_at_a_time: bool = False
    ) -> None:
        self.problem, self._one_at_a_time = problem, one_at_a_time
        fingerprint = problem.surrogate.fingerprint()
        fingerprint = torch.cat(
            [fingerprint, fingerprint.new_full((1,), len(problem.region.failures.X))]
        )
        if state is None or not _still_holds(state, fingerprint, problem):
            # Boxes made under another prior prove nothing, and a failure may cost a discard its
            # witness.
            root = Nodes.root(problem)
            state = PaperState(root, root[:0], Schedule.of(problem), fingerprint, 0)
        self._nodes, self._dropped = state.active, [state.dropped]
        self._schedule, self._num_resets = state.schedule, state.num_resets
        self.goal: Goal = state.schedule.goal
        self._root_beta = state.schedule.root_beta(problem, problem.num_successes)
        self._is_modeled = torch.zeros_like(self._nodes.decided)
        self._status = Status.running

        while self.round():
            pass

        dropped = Nodes.cat(self._dropped)
        self.state = replace(
            state, active=self._nodes, dropped=dropped, num_resets=self._num_resets
        )
        self._gap = self._certificate()
        if self._num_resets > state.num_resets:
            warn(self._reset_message(), ModelCheckWarning)

    @property
    def gap(self) -> float:
        return self._gap

    @property
    def status(self) -> Status:
        return self._status

    @property
    def is_near_stop(self) -> bool:
        return self.status != Status.running

    @property
    def memory(self) -> PaperState:
        return self.state

    @property
    def candidates(self) -> Points:
        return self._band.candidates

    @property
    def band(self) -> float:
        return self._band.b

    @cached_property
    def _band(self) -> BandCertificate:
        """The algorithm keeps no points and has no smooth score, so it borrows the band's."""
        return BandCertificate(self.problem)

    def round(self) -> bool:
        """One pass of the algorithm's loop. True if it refined, so that another must follow."""
        goal, region = self.goal, self.problem.region
        nodes = self._model()
        lower, upper = self._boxes(nodes)
        admitted = nodes.has_design & region.admits(nodes.X)

        # Discarding
        pessimistic = phases.pessimistic_set(goal, lower, admitted)
        discard = ~nodes.decided & phases.is_discardable(goal, upper, lower[pessimistic])
        discard[pessimistic] = False
        discard |= self._is_left_out(nodes)
        self._dropped.append(nodes[discard])
        kept = (~discard).nonzero()[:, 0]
        nodes, lower, upper, admitted = nodes[kept], lower[kept], upper[kept], admitted[kept]

        # ε-covering
        decided = (nodes.decided | phases.is_epsilon_pareto(goal, lower, upper)) & admitted
        self._nodes = nodes = replace(nodes, decided=decided)
        if decided.all():
            self._status = Status.converged if self._has_feasible(upper) else Status.infeasible
            return False

        # Refining or evaluating
        width = self._widths(lower, upper, admitted)
        is_certain = self._root_beta * self._scaled(nodes.std) <= self._scaled(nodes.variation)
        unusable = ~nodes.has_design | rows_in(nodes.X, self.problem.X_exhausted)
        unusable |= region.leaves_out(nodes.X)
        refine = (is_certain | unusable) & self._schedule.can_split(self.problem, nodes)
        self._width = width = width.masked_fill(unusable & ~refine, -math.inf)
        widest = first_argmax(width)
        if not refine[widest]:
            if unusable[widest]:
                self._status = Status.max_cells
            return False
        # The order of refinement doesn't affect the guarantee, so all that are due go at once.
        refine &= width > (math.inf if self._one_at_a_time else phases.largest(width[~refine]))
        refine[widest] = True
        if len(nodes) + sum(map(len, self._dropped)) + int(refine.sum()) > self.problem.max_cells:
            self._status = Status.max_cells
            return False
        self._nodes, self._is_modeled = nodes.refine(self.problem, refine)
        return True

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """The widest node. With points pending, the widest once their results are in."""
        nodes, surrogate, new, chosen = self._nodes, self.problem.surrogate, X_pending, []
        if self.status == Status.running:
            width = self._width
        else:
            # The run goes on only to test the model, so go where it says least.
            nodes = Nodes.cat([nodes, self.state.dropped])
            nodes = replace(nodes, std=surrogate.predict(nodes.X)[1])
            width = self._scaled(nodes.std)
        unusable = rows_in(nodes.X, torch.cat([X_pending, self.problem.X_exhausted]))
        unusable |= ~nodes.has_design | self.problem.region.leaves_out(nodes.X)
        width = width.masked_fill(unusable, -math.inf)
        for _ in range(min(q, int((width > -math.inf).sum()))):
            if len(new):
                surrogate = surrogate.given(new)
                shrinkage = self._scaled(surrogate.predict(nodes.X)[1]) / self._scaled(nodes.std)
                index = first_argmax(torch.where(width > -math.inf, width * shrinkage, width))
            else:
                index = first_argmax(width)
            width[index], new = -math.inf, nodes.X[index, None]
            chosen.append(new)
        return torch.cat([X_pending[:0], *chosen])

    def outcome(self) -> Outcome:
        nodes, dropped, goal, m = self._nodes, self.state.dropped, self.goal, self.goal.m
        rows, targets = self._rows(), self._targets()
        # A decided cell may be covered by nothing but its own centre.
        required = gaps(rows.upper[:, :m], pareto_front(rows.lower[:, :m]))[0] > self.gap
        if self.status == Status.converged:
            targets = targets[gaps(targets, pareto_front(rows.lower[:, :m]))[0] <= self.gap]
        else:
            required = torch.zeros_like(required)
        left_out = self._is_left_out(dropped)
        status = torch.cat(
            [
                torch.where(nodes.decided, CellStatus.pareto, CellStatus.undecided),
                torch.where(left_out, CellStatus.failed, CellStatus.discarded),
            ]
        )
        caveats = phases.box_caveats(self.problem)
        if self._num_resets:
            caveats.append(Caveat(Kind.reset_boxes, self._reset_message()))
        if self._schedule.is_limited(self.problem):
            text = (
                f"With max_depth={self.problem.max_depth}, the promise covers the centres of the "
                "deepest cells, not the designs between them."
            )
            caveats.append(Caveat(Kind.centres_only, text))
        shortlister = BoxShortlist(targets, rows.X[required])
        low, high = torch.cat([nodes.low, dropped.low]), torch.cat([nodes.high, dropped.high])
        return Outcome(
            rows, self.gap, goal, partial(Tiling, low, high, status), shortlister, caveats
        )

    def _model(self) -> Nodes:
        """Modeling: R = R ∩ Q, for the nodes whose Q has changed."""
        nodes, problem, schedule = self._nodes, self.problem, self._schedule
        stale = (~self._is_modeled).nonzero()[:, 0]
        new = nodes[stale]
        mean, std = problem.surrogate.predict(new.X)
        own = mean - self._root_beta * std, mean + self._root_beta * std
        # Siblings are neighbours, so each parent is predicted once.
        is_first = torch.ones_like(new.decided)
        is_first[1:] = (new.parent_X[1:] != new.parent_X[:-1]).any(-1)
        parent_mean, parent_std = (
            x[is_first.cumsum(0) - 1] for x in problem.surrogate.predict(new.parent_X[is_first])
        )
        reach = self._root_beta * parent_std + new.parent_variation
        V = schedule.variation(problem, new.low, new.high, new.depth)
        lower = own[0].maximum(parent_mean - reach) - V
        upper = own[1].minimum(parent_mean + reach) + V
        lower, upper = _unless_inverted((lower, upper), (own[0] - V, own[1] + V))
        R = new.lower.maximum(lower), new.upper.minimum(upper)
        self._num_resets += int((R[0] > R[1]).any(-1).sum())
        lower, upper = _unless_inverted(R, (lower, upper))
        return replace(
            nodes,
            lower=nodes.lower.index_copy(0, stale, lower),
            upper=nodes.upper.index_copy(0, stale, upper),
            std=nodes.std.index_copy(0, stale, std),
            variation=nodes.variation.index_copy(0, stale, V),
        )

    def _boxes(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        observed, unit = self.problem.surrogate.observed, self.goal.unit
        lower, upper = self.problem.criteria.box(observed(nodes.lower), observed(nodes.upper))
        return lower / unit, upper / unit

    def _is_left_out(self, nodes: Nodes) -> Tensor:
        """In a failing region. A cell that can't split has only its centre to be evaluated at."""
        is_last = (nodes.has_design & ~self._schedule.can_split(self.problem, nodes)).unsqueeze(-1)
        low, high = (torch.where(is_last, nodes.X, corner) for corner in (nodes.low, nodes.high))
        return self.problem.region.leaves_out(low, high)

    def _widths(self, lower: Tensor, upper: Tensor, admitted: Tensor) -> Tensor:
        """ω. A node counts as at least ε wide while it is not known to be evaluable."""
        return self.goal.open_sides(lower, upper).norm(dim=-1).maximum((~admitted).to(lower))

    def _scaled(self, per_output: Tensor) -> Tensor:
        return (per_output / self._schedule.output_unit).norm(dim=-1)

    def _has_feasible(self, upper: Tensor) -> bool:
        """A witness that needs the tolerance may stand for feasible designs that it discarded."""
        dropped = Nodes.cat(self._dropped)
        others = self._boxes(dropped[~self._is_left_out(dropped)])[1]
        return len(upper) > 0 and not self.goal.is_infeasible(torch.cat([upper, others])).all()

    def _rows(self) -> Boxes:
        nodes = self._nodes
        rows = Boxes(nodes.X, *self._boxes(nodes))
        if self.status in (Status.converged, Status.infeasible):
            return rows if self.status == Status.converged else rows[:0]
        admitted = nodes.has_design & self.problem.region.admits(nodes.X)
        return rows[phases.pessimistic_set(self.goal, rows.lower, admitted)]

    def _targets(self) -> Tensor:
        cells = Nodes.cat([self._nodes, self.state.dropped])
        upper = self._boxes(cells)[1]
        left_out = self.goal.is_excluded(upper) | self._is_left_out(cells)
        return upper[~left_out, : self.goal.m]

    def _certificate(self) -> float:
        if self.status == Status.converged:
            # The theorem returns whole cells. Their centres stand for them up to V.
            nodes, slope = self._nodes, self.problem.surrogate.slope
            variation = nodes.variation * slope(nodes.lower).maximum(slope(nodes.upper))
            spread = variation @ self.goal.slopes.abs()[:, : self.goal.m]
            return max(1.0, phases.largest(spread))
        witnesses = self._rows().lower[:, : self.goal.m]
        return max(phases.largest(gaps(self._targets(), witnesses)[0]), 0.0)

    def _reset_message(self) -> str:
        return (
            f"{self._num_resets} confidence boxes contradicted earlier ones and were reset, so the "
            "model is probably wrong. Check its noise level and lengthscales."
        )


def _still_holds(state: PaperState, fingerprint: Tensor, problem: PosedProblem) -> bool:
    goal, before = state.schedule.goal, state.fingerprint
    if before.shape != fingerprint.shape or not goal.floor[goal.m :].equal(problem.least_slack):
        return False
    return torch.allclose(fingerprint, before, rtol=1e-9, atol=0)


def _unless_inverted(
    box: tuple[Tensor, Tensor], otherwise: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    inverted = (box[0] > box[1]).any(-1, keepdim=True)
    return torch.where(inverted, otherwise[0], box[0]), torch.where(inverted, otherwise[1], box[1])
