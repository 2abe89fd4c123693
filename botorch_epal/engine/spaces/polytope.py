"""A box or mixed space cut by linear inequalities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from botorch_epal.engine.spaces.box import TOLERANCE
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.lattice import Lattice
from botorch_epal.engine.spaces.mixed import Mixed
from botorch_epal.engine.spaces.rounding import mended
from botorch_epal.engine.spaces.sparsity import Sparsity
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError

# So many designs of the box are drawn for each legal one that is wanted.
REJECTION = 32


def satisfies(X: Tensor, A: Tensor, rhs: Tensor, scale: Tensor, tolerance: float) -> Tensor:
    return (X @ A.T - rhs >= -tolerance * (A.abs() @ scale)).all(-1)


class Polytope(Mixed):
    """The designs with `A x ≥ rhs` and any `sparsity`. Cells are boxes, shrunk to what is legal."""

    def __init__(
        self,
        bounds: Tensor,
        levels: dict[int, Tensor],
        categorical: list[int],
        A: Tensor,
        rhs: Tensor,
        integers: Sequence[int] = (),
        conditions: Conditions | None = None,
        sparsity: Sparsity | None = None,
    ) -> None:
        super().__init__(bounds, levels, categorical, integers, conditions)
        self.A, self.rhs, self.sparsity = A, rhs, sparsity
        self._is_continuous = self._num_levels.isinf()
        self._interior = self._deepest_point()
        self._lattice = Lattice.of(self, A, rhs, integers)
        self.sample(1, seed=0)

    def root(self) -> tuple[Tensor, Tensor]:
        return self._shrink(*super().root())[:2]

    def split(self, low: Tensor, high: Tensor, axis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high, parent = super().split(low, high, axis)
        low, high, occupied = self._shrink(low, high)
        return low[occupied], high[occupied], parent[occupied]

    def project(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        if self.sparsity is None:
            return self._project(X, low, high)
        high = self.sparsity.ceiling(X / self.scale, low, high)
        X, found = self._project(X, low.expand_as(X), high)
        return X, found & self.sparsity.allows(X)

    def _project(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        X = X.clamp(low, high)
        if self.levels or self._integers:
            X = self._push_inside(X, low, high, torch.ones_like(self._is_continuous))
        if self._lattice is not None:
            X = self._lattice.round(self._onto_faces(X, low, high, True), low, high)
        X = self._push_inside(self._snap(X), low, high, self._is_continuous)
        found = satisfies(X, self.A, self.rhs, self.scale, 1e-12)
        if len(self.A) > 1 and not found.all():
            X = X.where(found.unsqueeze(-1), self._onto_faces(X, low, high))
            found = satisfies(X, self.A, self.rhs, self.scale, 1e-12)
        if self.conditions is not None:  # an inactive input must rest, and may lie outside the cell
            found &= (self.pin(X) == X).all(-1)
        return X, found

    def contains(self, X: Tensor) -> Tensor:
        is_in = super().contains(X) & satisfies(X, self.A, self.rhs, self.scale, TOLERANCE)
        if self.sparsity is None:
            return is_in
        return is_in & self.sparsity.allows(X - TOLERANCE * self.scale)

    def slacks(self, X: Tensor) -> Tensor:
        slacks = (X @ self.A.T - self.rhs) / (self.A * self.scale).norm(dim=-1).clamp_min(1e-300)
        if self.sparsity is None:
            return slacks
        return torch.cat([slacks, -self.sparsity.excess(X / self.scale)], dim=-1)

    def sample(self, n: int, seed: int) -> Tensor:
        for drawn in (n, 16 * n + 4096):
            X = super().sample(drawn, seed)
            outside = ~satisfies(X, self.A, self.rhs, self.scale, 0.0)
            # Projection lands on the boundary. This depth spreads the points through the volume.
            # A Sobol sequence of its own would move in step with the first input.
            depth = like(np.random.default_rng(seed).random((drawn, 1)), X) ** (1 / self.d)
            surface, _ = self._project(X, self.low, self.high)
            if self._lattice is not None:  # a design that is rounded off an equality has no reach
                surface = self._onto_faces(X, self.low, self.high, True)
            inner = self._interior + depth * self._reach(surface) * (surface - self._interior)
            inner = torch.where(self.is_categorical, X, inner)
            X = torch.where(outside[:, None], inner, X)
            if self.sparsity is not None:
                X = self.sparsity.thinned(X, self.low, self.high, self._is_summed, seed)
            X, found = self.project(X, self.low, self.high)
            if found.sum() >= n:
                break
        if not found.any():
            if self.sparsity is not None:
                raise InputError("max_nonzero leaves no design that meets the other constraints.")
            raise InputError("inequality_constraints leave no design on the given levels.")
        return X[found].repeat(-(-n // int(found.sum())), 1)[:n]

    def spread(self, n: int, seed: int) -> Tensor:
        """The legal ones of the box's own sequence, unless few are.

        Designs that were made legal first are no longer even, so they would miss whole decades.
        """
        if not self._has_wide_inputs:
            return self.sample(n, seed)
        X = self.pin(self._snap(self._by_decades(Mixed.sample(self, REJECTION * max(n, 16), seed))))
        is_legal = self.contains(X) & (self.project(X, self.low, self.high)[0] == X).all(-1)
        if is_legal[: 16 * REJECTION].sum() < 32 or is_legal.sum() < n:
            return super().spread(n, seed)
        return X[is_legal][:n]

    def random(self, n: int, rng: np.random.Generator) -> Tensor:
        X = super().random(n, rng)
        if not self._has_wide_inputs:
            return X
        return torch.cat([X[: n // 2], self.spread(n - n // 2, int(rng.integers(2**31)))])

    def _rounded(self, X: Tensor, step: Tensor) -> Tensor:
        """Where no whole steps meet an equality, one input takes all the digits that it needs."""
        rounded = super()._rounded(X, step)
        high = self.high if self.sparsity is None else self.sparsity.ceiling(X, self.low, self.high)
        rounded = mended(rounded, X, step, self.A, self.rhs, self.low, high)
        rounded = super()._rounded(rounded, step)
        rounded = mended(rounded, X, 1e-11 * step, self.A, self.rhs, self.low, high)
        is_legal = satisfies(rounded, self.A, self.rhs, self.scale, 1e-9)
        return rounded.where(is_legal.unsqueeze(-1), X)

    def _perturb(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        X = X if self.sparsity is None else self.sparsity.swapped(X, rng)
        return super()._perturb(X, step, rng)

    @property
    def _is_summed(self) -> Tensor:
        """`d`: the inputs that an equality, or a least total, may hold above 0."""
        return ((self.A > 0) & (self.rhs > self.A @ self.low).unsqueeze(-1)).any(0)

    def _legal(self, X: Tensor) -> Tensor:
        X, found = self.project(X, self.low, self.high)
        return X[found]

    def _onto_faces(self, X: Tensor, low: Tensor, high: Tensor, off_levels: bool = False) -> Tensor:
        """Meet the broken inequalities all at once, by least-norm steps of the inputs left free."""
        norm = (self.A * self.scale).norm(dim=-1).clamp_min(1e-300)
        A = self.A * self.scale / norm[:, None]
        is_free = (self._is_continuous | off_levels) & (high > low)
        is_active = torch.zeros_like(X @ A.T, dtype=torch.bool)
        for _ in range(min(self.d, 8) + 2):
            shortfall = (self.rhs - X @ self.A.T) / norm
            is_active |= shortfall > 0
            rows = A * is_active.unsqueeze(-1) * is_free.unsqueeze(-2)
            gram = rows @ rows.mT + 1e-10 * torch.ones_like(norm).diag()
            weights = torch.linalg.solve_ex(gram, (shortfall * is_active).unsqueeze(-1)).result
            moved = X + (weights * rows).sum(-2).nan_to_num(0.0) * self.scale
            X = moved.clamp(low, high)
            is_free = is_free & moved.eq(X)
        return X

    def _reach(self, X: Tensor) -> Tensor:
        """The fraction of the way from the interior point to `X` that stays feasible."""
        room, used = self._interior @ self.A.T - self.rhs, (self._interior - X) @ self.A.T
        crosses = used > room.clamp_min(0) + 1e-7 * (self.A.abs() @ self.scale)
        return torch.where(crosses, room / used, 1.0).amin(-1, keepdim=True)

    def _push_inside(self, X: Tensor, low: Tensor, high: Tensor, movable: Tensor) -> Tensor:
        """Meet each inequality in turn by moving towards the corner that suits it best."""
        for _ in range(1 if len(self.A) == 1 else 4):
            for a, rhs in zip(self.A, self.rhs, strict=True):
                way = (torch.where(a > 0, high, low) - X) * (movable & (a != 0))
                fraction = (rhs - X @ a) / (way @ a).clamp_min(1e-300)
                X = X + fraction.clamp(0, 1).unsqueeze(-1) * way
        return X.clamp(low, high)

    def _shrink(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cut off the parts of cells that one inequality rules out, and find the empty cells."""
        occupied = torch.ones_like(low[:, 0], dtype=torch.bool)
        if self.sparsity is not None:
            occupied, high = self.sparsity.allows(low), self.sparsity.narrowed(low, high)
        for a, rhs in zip(self.A, self.rhs, strict=True):
            room = torch.where(a > 0, high, low) @ a - rhs
            occupied &= room >= -1e-12 * (a.abs() @ self.scale)
            allowed = room.clamp_min(0).unsqueeze(-1) / a.abs()
            low = torch.where(self._is_continuous & (a > 0), low.maximum(high - allowed), low)
            high = torch.where(self._is_continuous & (a < 0), high.minimum(low + allowed), high)
        return low, high, occupied

    def _deepest_point(self) -> Tensor:
        """The centre of the largest ball that fits, in the unit cube."""
        width = self.high - self.low
        A, rhs = (self.A * width).cpu().numpy(), (self.rhs - self.A @ self.low).cpu().numpy()
        A = np.vstack([A, np.eye(self.d), -np.eye(self.d)])
        rhs = np.concatenate([rhs, np.zeros(self.d), -np.ones(self.d)])
        # Two opposite inequalities are an equality, from which no ball can keep its distance.
        whole = np.column_stack([A, rhs])
        margin = np.linalg.norm(A, axis=1) * ~(whole[:, None] == -whole).all(-1).any(-1)
        rows = np.column_stack([-A, margin])
        solution = linprog([0.0] * self.d + [-1.0], A_ub=rows, b_ub=-rhs)
        if not solution.success:
            raise InputError(
                "inequality_constraints leave no design inside bounds that also meets any "
                "equality_constraints and fixed_features. Each one is "
                "(indices, coefficients, rhs) and means sum(coefficients * x[indices]) >= rhs."
            )
        return self.low + width * like(solution.x[:-1], width)
