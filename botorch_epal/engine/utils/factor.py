"""A Cholesky factor in panels of rows, which the factor of a few more observations shares."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from botorch_epal.engine.utils.linalg import jittered, solve_lower, solve_upper, with_least_jitter
from botorch_epal.engine.utils.progress import advance
from botorch_epal.engine.utils.tensors import arange, is_accelerator

# From so many observations on, their covariance is never held whole, but in panels of so many rows.
LARGE, HEIGHT = 2500, 256
# A GPU pays for each kernel call, and so has panels that are this many times as high.
ACCELERATOR_GROWTH = 8


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows from a to b of L."""

    left: Tensor  # ... x (b − a) x a
    corner: Tensor  # ... x (b − a) x (b − a), lower triangular


# The panels that some factor still holds. Threads share them, and they only save time.
_in_use: WeakValueDictionary[Hashable, Panel] = WeakValueDictionary()


@dataclass(frozen=True)
class Factor:
    """L, where L Lᵀ is the covariance K of N observations."""

    panels: Sequence[Panel]

    @staticmethod
    def whole(root: Tensor) -> Factor:
        return Factor([Panel(root[..., :0], root)])

    @staticmethod
    def by_panels(rows: Callable[[int, int], Tensor], name: Hashable, keys: Tensor) -> Factor:
        """`rows(a, b)` gives those rows of K up to column b.

        A panel depends only on the observations up to its own. So it is the same for every K of
        this `name` whose observations have the same `keys` that far.
        """
        height = HEIGHT * (ACCELERATOR_GROWTH if is_accelerator(keys.device) else 1)
        starts = range(0, N := len(keys), height)
        ends = [*starts[1:], N]
        in_order = (keys * (2 * arange(N, keys) + 1)).cumsum(0)
        prefixes = torch.stack([in_order[b - 1] for b in ends]).tolist()

        def factor(jitter: float) -> tuple[dict[Hashable, Panel], Tensor]:
            panels: dict[Hashable, Panel] = {}
            failures = keys.new_zeros(())
            for a, b, prefix in zip(starts, ends, prefixes, strict=True):
                if (panel := _in_use.get(key := (name, jitter, a, b, prefix))) is None:
                    advance("Conditioning on the results")
                    panel, info = Factor(list(panels.values()))._next_panel(rows(a, b), jitter)
                    failures = failures + info.sum()
                panels[key] = panel
            return panels, failures

        _in_use.update(panels := with_least_jitter(factor))
        return Factor(list(panels.values()))

    @property
    def batch_dims(self) -> int:
        return self.panels[0].corner.dim() - 2

    @property
    def root(self) -> Tensor:
        """L itself, of a factor that was made whole."""
        (panel,) = self.panels
        return panel.corner

    def whiten(self, columns: Tensor) -> Tensor:
        """L⁻¹ times the columns."""
        if len(self.panels) == 1:
            return solve_lower(self.root, columns)
        first, *rest = columns.split(self._heights, dim=-2)
        solved = solve_lower(self.panels[0].corner, first)
        for panel, part in zip(self.panels[1:], rest, strict=True):
            new = solve_lower(panel.corner, part - panel.left @ solved)
            solved = torch.cat([solved, new], dim=-2)
        return solved

    def solve(self, columns: Tensor) -> Tensor:
        """K⁻¹ times the columns."""
        rest, parts = self.whiten(columns), []
        for panel in reversed(self.panels):
            start = panel.left.shape[-1]
            parts.append(solve_upper(panel.corner.mT, rest[..., start:, :]))
            if start:
                rest = rest[..., :start, :] - panel.left.mT @ parts[-1]
        return parts[0] if len(parts) == 1 else torch.cat(parts[::-1], dim=-2)

    def inverse_diagonal(self) -> Tensor:
        """Of K⁻¹."""
        if len(self.panels) == 1:
            return torch.cholesky_inverse(self.root).diagonal(dim1=-2, dim2=-1)
        rows, parts = arange(sum(self._heights), self.panels[0].corner), []
        for i, own in enumerate(self.panels):  # L⁻¹ is triangular too
            a, b = own.left.shape[-1], own.left.shape[-1] + own.left.shape[-2]
            below = Factor([Panel(p.left[..., a:], p.corner) for p in self.panels[i:]])
            identity = (rows[a:, None] == rows[a:b]).to(own.corner)
            parts.append(below.whiten(identity).square().sum(-2))
        return torch.cat(parts, dim=-1)

    @property
    def _heights(self) -> list[int]:
        return [panel.corner.shape[-1] for panel in self.panels]

    def _next_panel(self, rows: Tensor, jitter: float) -> tuple[Panel, Tensor]:
        left, own = rows.tensor_split([sum(self._heights)], dim=-1)
        left = self.whiten(left.mT).mT if self.panels else left.clone()
        corner, info = torch.linalg.cholesky_ex(jittered(own, jitter) - left @ left.mT)
        return Panel(left, corner), info
