"""The paper's tree: its nodes, and the β_τ and V_h that go with a prior."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.front_search import search_front
from botorch_epal.engine.methods.paper import theory
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.utils.tensors import TensorTable, arange


@dataclass(frozen=True)
class Nodes(TensorTable):
    low: Tensor  # n x d: the cell
    high: Tensor
    depth: Tensor  # n
    X: Tensor  # n x d: a design in the cell, its centre where that is legal
    has_design: Tensor  # n: false if no legal design was found
    parent_X: Tensor  # n x d
    parent_variation: Tensor  # n x k: infinite at a root, which has no parent term
    variation: Tensor  # n x k: V_h
    std: Tensor  # n x k
    lower: Tensor  # n x k: the cumulative box R
    upper: Tensor
    decided: Tensor  # n: in P

    @staticmethod
    def root(problem: PosedProblem) -> Nodes:
        low, high = problem.space.root()
        X, has_design = problem.space.project((low + high) / 2, low, high)
        wide = low.new_full((len(low), problem.surrogate.num_outputs), math.inf)
        depth, decided = torch.zeros_like(has_design).long(), torch.zeros_like(has_design)
        return Nodes(low, high, depth, X, has_design, X, wide, wide, wide, -wide, wide, decided)

    def refine(self, problem: PosedProblem, mask: Tensor) -> tuple[Nodes, Tensor]:
        """Put two children in each masked node's place. Also returns which nodes are old."""
        space, position = problem.space, arange(len(self), mask)
        parents = self[mask]
        longest = (space.extent(parents.low, parents.high) * 2**30).round().argmax(-1)
        low, high, index = space.split(parents.low, parents.high, longest)
        p = parents[index]
        X, has_design = space.project((low + high) / 2, low, high)
        inherited = (p.variation, p.variation, p.std, p.lower, p.upper, p.decided)
        children = Nodes(low, high, p.depth + 1, X, has_design, p.X, *inherited)
        order = torch.cat([position[~mask], position[mask][index]]).argsort(stable=True)
        return Nodes.cat([self[~mask], children])[order], order < len(self) - len(parents)


@dataclass(frozen=True)
class Schedule:
    """Theorem 1's constants, for outputs divided by `output_unit` and inputs in the unit cube."""

    goal: Goal
    output_unit: Tensor  # k; infinite for an output that nothing depends on
    constant: float  # C_k
    alpha: float
    h_max: int

    @staticmethod
    def of(problem: PosedProblem) -> Schedule:
        space, surrogate = problem.space, problem.surrogate
        X = space.sample(128, seed=0)
        if problem.epsilon is None:
            goal = search_front(
                problem, [-1.0, 0.0, 1.0, 1.0], 1.0, np.random.default_rng(problem.seed)
            )[1]
        else:
            goal = Goal.of(problem, *surrogate.predict(torch.cat([problem.X_measured, X])))
        smoothness = surrogate.smoothness(X, space.axes, space.scale)
        # Assumption 1 wants one scale for all outputs, and variances of at most 1. Any such scale
        # is valid. This one puts every ε at the default 5%, unless a variance would exceed 1.
        mean = surrogate.predict(X)[0]
        stretch = (surrogate.observed(mean + 1e-3) - surrogate.observed(mean)).amax(0) / 1e-3
        stretch = torch.where((surrogate.observed(mean) == mean).all(0), 1.0, stretch)
        unit = 1 / (stretch * goal.slopes.abs().amax(-1) * TRUST.default_epsilon)
        shrink = max(1.0, float((smoothness.prior_std / unit).max()))
        unit = unit * shrink
        constant = max(float((smoothness.constant / unit).max()), 1e-12)
        alpha, d = float(smoothness.alpha.min()), len(space.axes)
        if d > 1:
            # Distances reach √d, where a smaller power is not the larger bound.
            constant *= math.sqrt(d) ** (float(smoothness.alpha.max()) - alpha)
        h_max = problem.max_depth
        if h_max is None:
            h_max = (
                0
                if not d
                else sum(len(v).bit_length() for v in getattr(space, "levels", {}).values())
            )
            h_max += d and theory.max_depth(
                TRUST.default_epsilon / shrink,
                C_k=constant,
                alpha=alpha,
                m=surrogate.num_outputs,
                d=d,
                delta=problem.delta,
            )
        return Schedule(goal, unit, constant, alpha, h_max)

    def root_beta(self, problem: PosedProblem, tau: int) -> float:
        size = problem.space.size
        # The union is over the tree's nodes, which in a pool are its rows.
        h_max = self.h_max if size is None else math.log2(size) - 1
        k = problem.surrogate.num_outputs
        return math.sqrt(theory.beta(tau, m=k, h_max=h_max, delta=problem.delta))

    def variation(self, problem: PosedProblem, low: Tensor, high: Tensor, depth: Tensor) -> Tensor:
        """V_h for each cell and output, in the outputs' units."""
        V = theory.variation_bound(
            depth,
            C_k=self.constant,
            alpha=self.alpha,
            m=problem.surrogate.num_outputs,
            d=len(problem.space.axes),
            delta=problem.delta,
            diameter=problem.space.extent(low, high).norm(dim=-1),
        )
        if problem.max_depth is not None:
            V = V * (depth < problem.max_depth)
        return V.unsqueeze(-1) * self.output_unit.nan_to_num(posinf=0.0)

    def can_split(self, problem: PosedProblem, nodes: Nodes) -> Tensor:
        has_extent = (problem.space.extent(nodes.low, nodes.high) > 1e-12).any(-1)
        return has_extent & (nodes.depth < self.h_max)

    def is_limited(self, problem: PosedProblem) -> bool:
        return problem.max_depth is not None and problem.space.size is None
