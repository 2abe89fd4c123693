"""A space that is also cut by nonlinear inequalities, which can only be tried at designs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.polytope import Polytope
from botorch_epal.engine.spaces.sparsity import Sparsity
from botorch_epal.engine.utils.indexing import checked_indices
from botorch_epal.engine.utils.tensors import arange, chunk_rows, distances, sobol
from botorch_epal.exceptions import InputError

NUM_ANCHORS, MAX_DRAWN, NUM_CELL_PROBES, BISECTIONS = 256, 2**17, 48, 12
# Shares of the way to the nearest legal design that is known.
INWARDS = (2e-3, 1e-2, 0.05)
NO_DESIGN = "nonlinear_inequality_constraints hold at none of the designs that were tried."


@dataclass(frozen=True)
class NonlinearConstraints:
    """Functions from `n x d` designs to `n` numbers that are at least 0 where one is legal."""

    functions: Sequence[Callable[[Tensor], Tensor]]
    _tried: set[int] = field(default_factory=set)  # those whose indices are known to be right

    def allow(self, X: Tensor, tolerance: float = 0.0) -> Tensor:
        allowed = torch.ones_like(X[:, 0], dtype=torch.bool)
        for i, function in enumerate(self.functions if len(X) else ()):
            try:
                with nullcontext() if i in self._tried else checked_indices(X.device):
                    values = function(X).reshape(len(X))
                self._tried.add(i)
            except (IndexError, KeyError, RuntimeError, TypeError) as error:
                raise InputError(
                    f"nonlinear_inequality_constraints[{i}] must map one design of {X.shape[-1]} "
                    f"inputs to a number, feasible at >= 0. It raised {error!r}."
                ) from error
            if values.dtype == torch.bool:
                raise InputError(
                    f"nonlinear_inequality_constraints[{i}] must give a number that is feasible at "
                    ">= 0, not True or False."
                )
            allowed &= values >= -tolerance
        return allowed


def on_rows(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """The values of a function of one design at each row of `X`."""
    try:
        return torch.vmap(function)(X)
    except (RuntimeError, ValueError):  # it branches on values, or leaves torch
        return torch.stack([torch.as_tensor(function(x), device=X.device) for x in X])


class NonlinearSpace(Polytope):
    """An illegal design is drawn back towards a legal one. A cell with no legal probe goes."""

    is_estimated = True

    def __init__(
        self,
        nonlinear: NonlinearConstraints,
        bounds: Tensor,
        levels: dict[int, Tensor],
        categorical: list[int],
        A: Tensor,
        rhs: Tensor,
        integers: Sequence[int],
        conditions: Conditions | None = None,
        sparsity: Sparsity | None = None,
    ) -> None:
        self._nonlinear = nonlinear
        self._flat = Polytope(bounds, levels, categorical, A, rhs, integers, conditions, sparsity)
        self._anchors = self._legal_among_drawn(NUM_ANCHORS, seed=0)
        if not len(self._anchors):
            raise InputError(NO_DESIGN)
        super().__init__(bounds, levels, categorical, A, rhs, integers, conditions, sparsity)

    def split(self, low: Tensor, high: Tensor, axis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high, parent = super().split(low, high, axis)
        occupied = self._anchor_in(low, high)[1]
        return low[occupied], high[occupied], parent[occupied]

    def project(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        X, found = self._try(X, low, high)
        if not len(lost := (~found).nonzero()[:, 0]):
            return X, found
        outer = X[lost]
        if low.dim() == 1:
            nearest = distances(self.embed(outer), self.embed(self._anchors)).argmin(-1)
            inner, found[lost] = self._anchors[nearest], True
        else:
            low, high = low[lost], high[lost]
            inner, found[lost] = self._anchor_in(low, high)
        for _ in range(BISECTIONS):
            middle, is_legal = self._try((inner + outer) / 2, low, high)
            inner = middle.where(is_legal[:, None], inner)
            outer = outer.where(is_legal[:, None], middle)
        return X.index_copy(0, lost, inner), found

    def slacks(self, X: Tensor) -> Tensor:
        """Only functions that torch can differentiate have one."""
        own = [(f(X).reshape(-1, 1) / slope).nan_to_num(-1.0) for f, slope in self._slopes]
        return torch.cat([super().slacks(X), *own], dim=-1)

    @cached_property
    def _slopes(self) -> list[tuple[Callable[[Tensor], Tensor], Tensor]]:
        """Each function with its typical slope near its boundary."""
        found, X = [], self._flat.sample(NUM_ANCHORS, seed=0).requires_grad_()
        for function in self._nonlinear.functions:
            with torch.enable_grad(), suppress(RuntimeError, TypeError):
                values = function(X).reshape(-1)
                slope = (torch.autograd.grad(values.sum(), X)[0] * self.scale).norm(dim=-1)
                nearest = values.abs().nan_to_num(torch.inf).topk(16, largest=False).indices
                if (typical := slope[nearest].nanmean()) > 0:
                    found.append((function, typical))
        return found

    def contains(self, X: Tensor) -> Tensor:
        # As in BoTorch, whose optimisers end a little outside.
        return super().contains(X) & self._nonlinear.allow(X, tolerance=1e-5)

    def sample(self, n: int, seed: int) -> Tensor:
        X = self._legal_among_drawn(n, seed)
        return torch.cat([X, self._legal(self._flat.sample(n, seed))])[:n] if len(X) < n else X

    def _rounded(self, X: Tensor, step: Tensor) -> Tensor:
        """A design that rounding takes over the boundary starts again from a little inside."""
        rounded = super()._rounded(X, step)
        for share in INWARDS:
            if not len(lost := (~self._nonlinear.allow(rounded)).nonzero()[:, 0]):
                return rounded
            nearest = distances(self.embed(X[lost]), self.embed(self._anchors)).argmin(-1)
            inner = X[lost].lerp(self._anchors[nearest], share).where(step[lost] > 0, X[lost])
            rounded[lost] = super()._rounded(self._try(inner, self.low, self.high)[0], step[lost])
        return rounded.where(self._nonlinear.allow(rounded).unsqueeze(-1), X)

    def _legal_among_drawn(self, n: int, seed: int) -> Tensor:
        for drawn in (2 * n, 16 * n + 4096, max(MAX_DRAWN, 16 * n)):
            X = self._flat.sample(drawn, seed)
            if len(X := X[self._nonlinear.allow(X)]) >= n:
                break
        return X[:n]

    def _try(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        X, found = self._flat.project(X, low, high)
        return X, found & self._nonlinear.allow(X)

    def _anchor_in(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """A legal design in each cell, and whether one was found."""
        # Stretching puts many probes on faces and corners, which a boundary cuts off last.
        unit = (2 * sobol(NUM_CELL_PROBES, self.d, 0, low) - 0.5).clamp(0, 1)
        size, parts = chunk_rows(NUM_ANCHORS * self.d), [(low[:0], low[:0, 0] > 0)]
        for a, b in zip(low.split(size), high.split(size), strict=True) if len(low) else ():
            outside = self._anchors - self._anchors.clamp(a[:, None], b[:, None])
            known = self._anchors[outside.abs().sum(-1).argmin(-1)]
            probes = torch.cat([a[:, None].lerp(b[:, None], unit), known[:, None]], dim=1)
            a, b = (side.repeat_interleave(probes.shape[1], dim=0) for side in (a, b))
            X, is_legal = self._try(probes.flatten(0, 1), a, b)
            found, first = is_legal.view(probes.shape[:2]).byte().max(-1)
            parts.append((X.view(probes.shape)[arange(len(first), X), first], found > 0))
        X, found = (torch.cat(part) for part in zip(*parts, strict=True))
        return X, found
