"""A continuous box. The other spaces refine its interface."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.rounding import decimal_steps, to_decimals
from botorch_epal.engine.utils.tensors import arange, like, sobol
from botorch_epal.engine.utils.warp import InputWarp

# Designs this close to a limit, as a fraction of the input's range, are inside it.
TOLERANCE = 1e-6
# A positive input whose limits are in the first ratio may act through its logarithm. From the
# second on, half of a search's designs are spread evenly over its decades.
MAYBE_LOG, SPANS_DECADES = 10.0, 300.0


class Box:
    """Designs are `n x d` and cells are pairs `low`, `high` of `n x d`, in the user's units."""

    size: int | None = None  # the number of designs, in a space that lists them
    is_estimated = False  # whether `split` may drop a cell that holds a sliver of legal designs
    conditions: Conditions | None = None
    is_weighed = False  # whether people read its designs, which then have few digits
    _cuts_decades = False

    def __init__(self, bounds: Tensor) -> None:
        self.bounds = bounds
        self.low, self.high = bounds
        self.d = bounds.shape[-1]
        width = self.high - self.low
        self.scale = torch.where(width > 0, width, 1.0)
        self.axes = (width > 0).nonzero()[:, 0]  # the inputs along which a cell has extent
        self.is_categorical = torch.zeros_like(width, dtype=torch.bool)
        self.on_log_scale = np.zeros(self.d, dtype=bool)  # by the user's word

    def root(self) -> tuple[Tensor, Tensor]:
        """The first cells, which hold every design."""
        return self.low[None], self.high[None]

    def split(self, low: Tensor, high: Tensor, axis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Halve each cell along its `axis`. Returns the children in order, and their parents."""
        along = axis.unsqueeze(-1) == arange(self.d, low)
        below, above = self._cut(low, high)
        return (
            torch.stack([low, torch.where(along, above, low)], dim=1).flatten(0, 1),
            torch.stack([torch.where(along, below, high), high], dim=1).flatten(0, 1),
            arange(len(low), low).repeat_interleave(2),
        )

    def extent(self, low: Tensor, high: Tensor) -> Tensor:
        """The sides of each cell in the unit cube."""
        if not self._cuts_decades:
            return (high - low) / self.scale
        is_log = like(self.on_log_scale, low)
        return self.warp.place(high, is_log) - self.warp.place(low, is_log)

    def by_decades(self) -> Self:
        """The same space, whose cells are halved and measured on the user's log scales."""
        space = copy.copy(self)
        space._cuts_decades = bool(self.on_log_scale.any())
        return space

    def project(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """A design in the cell near each row of `X`, and whether one was found."""
        return X.clamp(low, high), torch.ones_like(X[:, 0], dtype=torch.bool)

    def contains(self, X: Tensor) -> Tensor:
        return ((X - X.clamp(self.low, self.high)).abs() <= TOLERANCE * self.scale).all(-1)

    def slacks(self, X: Tensor) -> Tensor:
        """`n x constraints`: about how far inside each constraint a design is, in input ranges."""
        return X[:, :0]

    def is_exhausted_by(self, X: Tensor) -> bool:
        """Whether `X` holds every design."""
        return False

    def sample(self, n: int, seed: int) -> Tensor:
        """The first `n` designs of a quasi-random sequence."""
        return self.low + (self.high - self.low) * sobol(n, self.d, seed, self.low)

    def evenly(self, unit: Tensor) -> Tensor:
        """Points of the unit cube as each input's values on its own scale, legal or not."""
        is_log = like(self.on_log_scale, self.is_categorical)
        return (self.low * (self.high / self.low) ** unit).where(
            is_log, self.low.lerp(self.high, unit)
        )

    def candidates(self, n: int, seed: int) -> Tensor:
        """Where a search for good designs starts."""
        return self.spread(n, seed)

    def spread(self, n: int, seed: int) -> Tensor:
        """As `sample`, but also over the decades of a wide input."""
        return self._over_decades(self.sample(n, seed))

    def random(self, n: int, rng: np.random.Generator) -> Tensor:
        """Up to `n` designs, some on the faces and corners, where a posterior is widest."""
        unit = 0.5 + (rng.random((n, self.d)) - 0.5) * np.maximum(1, rng.uniform(0, 2.2, (n, 1)))
        X = self.low + (self.high - self.low) * like(unit.clip(0, 1), self.low)
        return self._over_decades(self._legal(self._place_levels(X, rng)))

    @cached_property
    def warp(self) -> InputWarp:
        is_log = (self.low > 0) & (self.high >= MAYBE_LOG * self.low) & ~self.is_categorical
        is_log |= like(self.on_log_scale, is_log) & (self.high > self.low)
        ends = like([0.0, 1.0], self.low).repeat(self.d, 1)
        return InputWarp(self.low, self.scale, self.is_categorical, is_log, ends, ends)

    @cached_property
    def log_share(self) -> Tensor:
        """`d`: how far a search goes by each input's logarithm."""
        is_wide = self.warp.is_log & (self.high >= SPANS_DECADES * self.low)
        return (0.5 * is_wide.to(self.low)).maximum(like(self.on_log_scale, self.low))

    def rows_of(self, X: Tensor) -> Tensor:
        """Each design's cell among the roots."""
        return torch.zeros_like(X[:, 0], dtype=torch.long)

    def neighbours(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        """Up to one design near each row of `X`, about `step` of the range away."""
        return self._legal(self._perturb(X, step, rng))

    def nearby(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        """The same, but with the row itself where no legal neighbour was found."""
        moved, found = self.project(self._perturb(X, step, rng), self.low, self.high)
        return moved.where(found.unsqueeze(-1), X)

    def effective_size(self, chances: Tensor) -> Tensor:
        """The whole space's chances of an excursion, from `... x axes` along each axis."""
        return (1 + chances).prod(-1)

    def embed(self, X: Tensor) -> Tensor:
        """Coordinates in which Euclidean distance measures how alike designs are."""
        if not self._has_wide_inputs:
            return (X - self.low) / self.scale
        return self.warp.place(X, self.log_share)

    def pin(self, X: Tensor) -> Tensor:
        """`X` with each inactive input at the one value that stands for all of its values."""
        return X

    def weighable(self, X: Tensor) -> Tensor:
        """Legal designs with their continuous inputs rounded, if it `is_weighed`."""
        if not self.is_weighed or not len(self.axes):
            return X
        return self._rounded(X, self._steps_at(X))

    def _steps_at(self, X: Tensor) -> Tensor:
        """`n x d`. An input that spans decades keeps the digits of its value."""
        return decimal_steps(self.scale.minimum(X.abs()).where(self.log_share > 0, self.scale))

    def _rounded(self, X: Tensor, step: Tensor) -> Tensor:
        rounded = to_decimals(X, step.where(step > 0, 1.0)).clamp(self.low, self.high)
        return self.pin(rounded.where(step > 0, X))

    def indices(self, X: Tensor) -> Tensor | None:
        """Each design's row in the user's `choices`, if there are any."""
        return None

    def _legal(self, X: Tensor) -> Tensor:
        """The projections of those rows that have one."""
        return self.project(X, self.low, self.high)[0]

    def _place_levels(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        return X

    @cached_property
    def _has_wide_inputs(self) -> bool:
        return bool(self.log_share.any())

    def _over_decades(self, X: Tensor) -> Tensor:
        """Move designs from even plain positions to even blended ones, where that is legal."""
        if not self._has_wide_inputs:
            return X
        moved, found = self.project(self._by_decades(X), self.low, self.high)
        return torch.where(found.unsqueeze(-1), moved, X)

    def _by_decades(self, X: Tensor) -> Tensor:
        target, low, high = self.warp.plain(X), self.low.expand_as(X), self.high.expand_as(X)
        for _ in range(30):
            middle = (low * high).abs().sqrt()
            is_below = self.warp.place(middle, self.log_share) < target
            low, high = middle.where(is_below, low), high.where(is_below, middle)
        return low.where(self.log_share > 0, X)

    def _cut(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Where the lower child ends and the upper child begins, on every axis."""
        middle = (low + high) / 2
        if self._cuts_decades:
            middle = (low * high).sqrt().where(like(self.on_log_scale, self.is_categorical), middle)
        return middle, middle

    def _perturb(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        n, d = X.shape
        # Moving a few inputs at a time, by steps of many sizes, works in any dimension.
        chosen = rng.random((n, d)) < rng.uniform(size=(n, 1)) ** 2
        chosen[np.arange(n), rng.integers(d, size=n)] = True
        sizes = step * np.exp(rng.normal(size=(n, 1)))
        steps = like(rng.normal(size=(n, d)) * chosen * sizes, X)
        if not self._has_wide_inputs:
            return X + steps * self.scale
        by_factor = like(rng.random((n, d)), X) < self.log_share
        factor = (self.high / self.low) ** steps.clamp(-1, 1)
        return torch.where(by_factor, X * factor, X + steps * self.scale)
