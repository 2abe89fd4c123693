"""A finite list of designs."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.mixed import Mixed
from botorch_epal.engine.utils.tensors import RowIndex, first_occurrences, row_keys


class Pool(Mixed):
    """The tree starts fully refined: each distinct row is a cell with no extent."""

    size: int

    def __init__(
        self,
        rows: Tensor,
        categorical: list[int],
        positions: Tensor | None,
        conditions: Conditions | None = None,
    ) -> None:
        """`positions` are the rows' indices in the user's `choices`."""
        distinct = first_occurrences(rows)
        self.rows, self.size = rows[distinct], len(distinct)
        self._positions = None if positions is None else positions[distinct]
        self.index = RowIndex(self.rows)
        levels = {i: rows[:, i].unique() for i in categorical}
        super().__init__(
            torch.stack([rows.amin(0), rows.amax(0)]), levels, categorical, (), conditions
        )
        self.axes = self.axes[:0]

    def root(self) -> tuple[Tensor, Tensor]:
        return self.rows, self.rows

    def contains(self, X: Tensor) -> Tensor:
        return self.index.find(X) >= 0

    def is_exhausted_by(self, X: Tensor) -> bool:
        return len(X) >= self.size and bool(torch.isin(self.index.keys, row_keys(X)).all())

    def sample(self, n: int, seed: int) -> Tensor:
        order = np.resize(np.random.default_rng(seed).permutation(self.size), n)
        return self.rows[torch.as_tensor(order, device=self.rows.device)]

    def candidates(self, n: int, seed: int) -> Tensor:
        return self.rows

    def spread(self, n: int, seed: int) -> Tensor:
        return self.sample(n, seed)

    def rows_of(self, X: Tensor) -> Tensor:
        return self.index.find(X)

    def neighbours(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        return X[:0]

    def effective_size(self, chances: Tensor) -> Tensor:
        return chances.new_full(chances.shape[:-1], self.size)

    def _ordered_levels(self) -> dict[int, Tensor]:
        return {i: self.rows[:, i].unique() for i in range(self.d) if i not in self.categorical}

    def indices(self, X: Tensor) -> Tensor | None:
        if self._positions is None:
            return None
        row = self.index.find(X)
        return torch.where(row >= 0, self._positions[row], -1)
