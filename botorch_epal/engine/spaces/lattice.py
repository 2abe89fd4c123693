"""Rounding onto evenly spaced levels in a way that keeps linear equalities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

from botorch_epal.engine.spaces.mixed import Mixed
from botorch_epal.engine.spaces.rounding import mended
from botorch_epal.engine.utils.tensors import like

# Moves along the lattice that may bring a rounded design back inside its cell.
REPAIRS = 3


@dataclass(frozen=True)
class Lattice:
    """The levels that meet the equalities are `origin` plus whole multiples of `moves`."""

    origin: Tensor  # d
    moves: Tensor  # r x d
    coordinates: Tensor  # d x r: from an offset to its multiples of the moves
    is_tied: Tensor  # d: the inputs in the equalities
    scale: Tensor  # d
    step: Tensor  # d: between the levels of each tied input, and else 0
    equalities: Tensor  # rows [a, rhs], each in both directions

    @staticmethod
    def of(space: Mixed, A: Tensor, rhs: Tensor, integers: Sequence[int]) -> Lattice | None:
        """The lattice of the equalities among evenly spaced inputs, if there are any."""
        step = np.zeros(space.d)
        step[list(integers)] = 1
        for i, values in space.levels.items():
            gaps = values.diff().cpu().numpy()
            step[i] = gaps.mean() if len(gaps) and np.allclose(gaps, gaps.mean()) else 0
        rows, low, high = (
            x.cpu().numpy() for x in (torch.column_stack([A, rhs]), space.low, space.high)
        )
        is_equality = np.triu((rows[:, None] == -rows).all(-1)).any(-1)
        rows = rows[is_equality & ~(rows[:, :-1] * (step == 0) * (high > low)).any(-1)]
        is_tied = rows[:, :-1].any(0) & (step > 0)
        if not is_tied.any():
            return None
        by_step, target = (rows[:, :-1] * step)[:, is_tied], rows[:, -1] - rows[:, :-1] @ low
        counts = Bounds(0, ((high - low)[is_tied] / step[is_tied]).round())
        nothing = np.zeros(is_tied.sum())
        equalities = LinearConstraint(by_step, target, target)
        found = milp(nothing, integrality=nothing + 1, bounds=counts, constraints=equalities)
        if not found.success:
            return None
        basis = _shortened(_null_space(by_step))
        origin, moves = low.copy(), np.zeros((len(basis), space.d))
        origin[is_tied] += found.x.round() * step[is_tied]
        moves[:, is_tied] = basis * step[is_tied]
        parts = (like(x, space.low) for x in (origin, moves, np.linalg.pinv(moves), is_tied))
        *geometry, tied = parts
        steps, both = (like(x, space.low) for x in (step * is_tied, np.vstack([rows, -rows])))
        return Lattice(geometry[0], geometry[1], geometry[2], tied > 0, space.scale, steps, both)

    def round(self, X: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """A design on the lattice near each row, and inside the cell if a few moves get there.

        Rounding each input and then mending the sums treats all inputs alike. Along the lattice's
        own moves, one input would take up all the rounding, so those come second.
        """
        A, rhs, unit = self.equalities[:, :-1], self.equalities[:, -1], self.step + ~self.is_tied
        nearest = self.origin + ((X - self.origin) / unit).round() * unit
        nearest = mended(
            nearest.where(self.is_tied, X).clamp(low, high), X, self.step, A, rhs, low, high
        )
        is_met = (nearest @ A.T - rhs).abs().le(1e-9 * A.abs() @ self.scale).all(-1, keepdim=True)
        return nearest if is_met.all() else nearest.where(is_met, self._along_moves(X, low, high))

    def _along_moves(self, X: Tensor, low: Tensor, high: Tensor) -> Tensor:
        multiples = ((X - self.origin) @ self.coordinates).round()
        X = torch.where(self.is_tied, self.origin + multiples @ self.moves, X)
        moves = torch.cat([torch.zeros_like(self.origin[None]), self.moves, -self.moves])
        for _ in range(REPAIRS):
            options = X.unsqueeze(-2) + moves
            outside = options - options.clamp(low.unsqueeze(-2), high.unsqueeze(-2))
            X = X + moves[((outside.abs() / self.scale).sum(-1) * 1e9).round().argmin(-1)]
        return X.clamp(low, high)


def _null_space(A: np.ndarray) -> np.ndarray:
    """Rows whose whole combinations are all the whole solutions of A z = 0, by Euclid's steps."""
    basis = np.eye(A.shape[-1], dtype=object)
    for row in A:
        ratios = [Fraction(a / (np.abs(row).max() or 1)).limit_denominator(10**6) for a in row]
        whole = [int(ratio * lcm(*(r.denominator for r in ratios))) for ratio in ratios]
        while np.count_nonzero(values := basis @ np.array(whole, dtype=object)) > 1:
            pivot = min(np.flatnonzero(values), key=lambda i: abs(values[i]))
            times = values // values[pivot]
            times[pivot] = 0
            basis = basis - np.outer(times, basis[pivot])
        basis = basis[values == 0]
    return basis.astype(float)


def _shortened(basis: np.ndarray) -> np.ndarray:
    """A basis of the same lattice in which no row gets shorter by subtracting another."""
    is_changed = True
    while is_changed:
        is_changed = False
        for i, j in np.argwhere(~np.eye(len(basis), dtype=bool)):
            if times := round(basis[i] @ basis[j] / (basis[j] @ basis[j])):
                basis[i], is_changed = basis[i] - times * basis[j], True
    return basis
