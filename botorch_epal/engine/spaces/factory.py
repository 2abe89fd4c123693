"""Choose the class of space that the user's options describe."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.mixed import Mixed
from botorch_epal.engine.spaces.nonlinear import NonlinearConstraints, NonlinearSpace
from botorch_epal.engine.spaces.polytope import Polytope, satisfies
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.spaces.sparsity import Sparsity
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError

# A space with no continuous input and at most this many designs is listed outright.
MAX_LISTED = 20_000


def make_space(
    bounds: Tensor,
    choices: Tensor | None,
    levels: dict[int, Tensor],
    categorical: list[int],
    inequalities: Tensor | None,
    integers: list[int],
    nonlinear: NonlinearConstraints | None = None,
    conditions: Conditions | None = None,
    sparsity: Sparsity | None = None,
) -> Box:
    """`inequalities` has a row `[a, rhs]` for each `a · x ≥ rhs`."""
    rows = _all_designs(bounds, levels) if choices is None else choices
    if rows is not None:
        rows = rows if conditions is None else conditions.pin(rows)
        feasible = ((rows >= bounds[0]) & (rows <= bounds[1])).all(-1)
        if inequalities is not None:
            A, rhs = inequalities[:, :-1], inequalities[:, -1]
            feasible &= satisfies(rows, A, rhs, bounds.abs().amax(0), 1e-7)
        if nonlinear is not None:
            feasible &= nonlinear.allow(rows)
        if sparsity is not None:
            feasible &= sparsity.allows(rows)
        if not feasible.any():
            raise InputError(
                "No design satisfies both bounds and inequality_constraints, along with any other "
                "constraints on inputs and fixed_features."
            )
        positions = None if choices is None else feasible.nonzero()[:, 0]
        return Pool(rows[feasible], categorical, positions, conditions)
    if inequalities is None and (nonlinear or sparsity):  # 0 ≥ −1
        inequalities = like([[0.0] * bounds.shape[-1] + [-1.0]], bounds)
    if inequalities is not None:
        A, rhs = inequalities[:, :-1], inequalities[:, -1]
        shape = (bounds, levels, categorical, A, rhs, integers, conditions, sparsity)
        return Polytope(*shape) if nonlinear is None else NonlinearSpace(nonlinear, *shape)
    if levels or integers:
        return Mixed(bounds, levels, categorical, integers, conditions)
    return Box(bounds)


def _all_designs(bounds: Tensor, levels: dict[int, Tensor]) -> Tensor | None:
    is_fixed = (bounds[0] == bounds[1]).tolist()
    if not all(fixed or i in levels for i, fixed in enumerate(is_fixed)):
        return None
    values = [levels.get(i, bounds[:1, i]) for i in range(len(is_fixed))]
    if math.prod(map(len, values)) > MAX_LISTED:
        return None
    return torch.cartesian_prod(*values).reshape(-1, len(values))
