"""A box in which some inputs take listed levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.spaces.box import TOLERANCE, Box
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.utils.tensors import arange, like, random_indices, sobol
from botorch_epal.engine.utils.warp import InputWarp

MAX_KNOTS = 33


class Mixed(Box):
    """A cell's sides end on levels, so it stops splitting where one level is left.

    Categories are sorted only to name subsets of them. No distance or bound uses the order.
    """

    def __init__(
        self,
        bounds: Tensor,
        levels: dict[int, Tensor],
        categorical: list[int],
        integers: Sequence[int] = (),
        conditions: Conditions | None = None,
    ) -> None:
        bounds = bounds.clone()
        for i, values in levels.items():
            bounds[0, i], bounds[1, i] = values[0], values[-1]
        for i in integers:
            bounds[0, i], bounds[1, i] = bounds[0, i].ceil(), bounds[1, i].floor()
        super().__init__(bounds)
        self._integers, self.conditions = integers, conditions
        self.levels, self.categorical = levels, categorical
        self._num_levels = torch.full_like(self.low, torch.inf)
        for i, values in levels.items():
            self._num_levels[i] = len(values)
            self.is_categorical[i] = i in categorical
        for i in integers:
            self._num_levels[i] = self.scale[i] + 1

    def split(self, low: Tensor, high: Tensor, axis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high, parent = super().split(low, high, axis)
        if self.conditions is not None:
            low, high = self.conditions.shrink(low, high)
        return low, high, parent

    def pin(self, X: Tensor) -> Tensor:
        return X if self.conditions is None else self.conditions.pin(X)

    def extent(self, low: Tensor, high: Tensor) -> Tensor:
        extent = super().extent(low, high)
        return torch.where(self.is_categorical, extent.sign(), extent)

    def project(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        X, found = super().project(X, low, high)
        X = self._snap(X)
        if self.conditions is not None:  # an inactive input may rest outside the cell
            found = ((low <= X) & (high >= X)).all(-1)
        return X, found

    def contains(self, X: Tensor) -> Tensor:
        on_level = ((X - self._snap(X)).abs() <= TOLERANCE * self.scale).all(-1)
        return super().contains(X) & on_level

    def sample(self, n: int, seed: int) -> Tensor:
        unit = sobol(n, self.d, seed, self.low)
        X = self.low + (self.high - self.low) * unit
        for i, values in self.levels.items():
            X[:, i] = values[(unit[:, i] * len(values)).long()]
        return self._snap(X) if self._integers else self.pin(X)

    def evenly(self, unit: Tensor) -> Tensor:
        X = super().evenly(unit)
        for i, values in self.levels.items():
            place = (unit[:, i] * len(values)).long()
            if self.on_log_scale[i]:
                place = torch.bucketize(X[:, i].contiguous(), (values[1:] + values[:-1]) / 2)
            X[:, i] = values[place]
        for i in self._integers:
            X[:, i] = X[:, i].round()
        return X

    def effective_size(self, chances: Tensor) -> Tensor:
        levels = self._num_levels[self.axes]
        along_axes = (1 + chances).minimum(levels)
        return torch.where(self.is_categorical[self.axes], levels, along_axes).prod(-1)

    def embed(self, X: Tensor) -> Tensor:
        one_hot = [(X[:, i, None] == self.levels[i]).to(X) / 2**0.5 for i in self.categorical]
        return torch.cat([super().embed(X) * ~self.is_categorical, *one_hot], dim=-1)

    @cached_property
    def warp(self) -> InputWarp:
        """Unevenly spaced levels may act through their ranks."""
        plain = super().warp
        knots, ranks = (like(np.ones((self.d, MAX_KNOTS)), self.low) for _ in range(2))
        knots[:, 0], ranks[:, 0], is_log = 0, 0, plain.is_log.clone()
        for i, values in self._ordered_levels().items():
            if self.on_log_scale[i]:
                continue
            is_log[i] &= len(values) > 2
            if len(values) > MAX_KNOTS and is_log[i]:
                continue
            kept = np.linspace(0, len(values) - 1, min(len(values), MAX_KNOTS)).round()
            at = (values[like(kept, values).long()] - self.low[i]) / self.scale[i]
            rank = like(kept / max(len(values) - 1, 1), values)
            if (at - rank).abs().max() > 0.05:
                is_log[i] = False
                knots[i, : len(at)], ranks[i, : len(at)] = at, rank
        return replace(plain, is_log=is_log, knots=knots, ranks=ranks)

    @cached_property
    def log_share(self) -> Tensor:
        """Listed levels are already spread as the user wants them, unless they are a range."""
        is_listed = like([i in self.levels for i in range(self.d)], self.low)
        is_range = self._num_levels == self.scale + 1
        is_listed = is_listed * (1 - is_range * like(self.on_log_scale, self.low))
        return super().log_share * (1 - is_listed)

    def _ordered_levels(self) -> dict[int, Tensor]:
        return {i: values for i, values in self.levels.items() if i not in self.categorical}

    def _place_levels(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        for i, values in self.levels.items():
            X[:, i] = values[random_indices(rng, len(values), len(X), X)]
        return X

    def _steps_at(self, X: Tensor) -> Tensor:
        return super()._steps_at(X) * self._num_levels.isinf()

    def _snap(self, X: Tensor) -> Tensor:
        X = X.round().where(self._is_integer, X)
        if self.levels:
            inputs, table, _ = self._level_table
            middles = (table[:, 1:] + table[:, :-1]) / 2
            X[:, inputs] = table.gather(1, torch.searchsorted(middles, X.T[inputs].contiguous())).T
        return self.pin(X)

    @cached_property
    def _is_integer(self) -> Tensor:
        return like([i in self._integers for i in range(self.d)], self.is_categorical)

    @cached_property
    def _level_table(self) -> tuple[Tensor, Tensor, list[int]]:
        """The inputs that have levels, a row of levels for each, and how many those are.

        The last level is repeated to fill a row.
        """
        counts = [len(values) for values in self.levels.values()]
        places = arange(max(counts) + 1, self.low)
        rows = [values[places.clamp_max(len(values) - 1)] for values in self.levels.values()]
        return like(list(self.levels), places), torch.stack(rows), counts

    def _cut(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        below, above = (side.clone() for side in super()._cut(low, high))
        for i, values in self.levels.items():
            after = torch.bucketize(below[:, i].contiguous(), values, right=True)
            below[:, i], above[:, i] = values[after - 1], values[after.clamp_max(len(values) - 1)]
        for i in self._integers:
            below[:, i] = below[:, i].floor()
            above[:, i] = below[:, i] + 1
        return below, above

    def _perturb(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        moved = torch.where(self.is_categorical, X, super()._perturb(X, step, rng))
        # A small step never leaves a level, so levels also jump.
        if self.levels:
            inputs, table, counts = self._level_table
            shape = (len(X), len(counts))
            jumps = like(rng.random(shape) < 0.3 / len(counts), self.is_categorical)
            other = table.T.gather(0, like(rng.integers(counts, size=shape), inputs))
            moved[:, inputs] = other.where(jumps, moved[:, inputs])
        return moved
