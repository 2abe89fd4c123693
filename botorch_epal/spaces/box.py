"""A continuous box. The other spaces refine its interface."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_epal.tensors import arange, like, sobol

# Designs this close to a limit, as a fraction of the input's range, are inside it.
TOLERANCE = 1e-6


class Box:
    """Designs are `n x d` and cells are pairs `low`, `high` of `n x d`, in the user's units."""

    size: int | None = None  # the number of designs, in a space that lists them

    def __init__(self, bounds: Tensor) -> None:
        self.bounds = bounds
        self.low, self.high = bounds
        self.d = bounds.shape[-1]
        width = self.high - self.low
        self.scale = torch.where(width > 0, width, 1.0)
        self.axes = (width > 0).nonzero()[:, 0]  # the inputs along which a cell has extent
        self.is_categorical = torch.zeros_like(width, dtype=torch.bool)
        self.categories = bounds.new_empty(0, 2)  # each one's input and level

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
        return (high - low) / self.scale

    def project(self, X: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """A design in the cell near each row of `X`, and whether one was found."""
        return X.clamp(low, high), torch.ones_like(X[:, 0], dtype=torch.bool)

    def contains(self, X: Tensor) -> Tensor:
        return ((X - X.clamp(self.low, self.high)).abs() <= TOLERANCE * self.scale).all(-1)

    def is_exhausted_by(self, X: Tensor) -> bool:
        """Whether `X` holds every design."""
        return False

    def sample(self, n: int, seed: int) -> Tensor:
        """The first `n` designs of a quasi-random sequence."""
        return self.low + (self.high - self.low) * sobol(n, self.d, seed, self.low)

    def candidates(self, n: int, seed: int) -> Tensor:
        """Where a search for good designs starts."""
        return self.sample(n, seed)

    def neighbours(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        """Up to one design near each row of `X`, about `step` of the range away."""
        moved, found = self.project(self._perturb(X, step, rng), self.low, self.high)
        return moved[found]

    def effective_size(self, chances: Tensor) -> Tensor:
        """The whole space's chances of an excursion, from `... x axes` along each axis."""
        return (1 + chances).prod(-1)

    def embed(self, X: Tensor) -> Tensor:
        """Coordinates in which Euclidean distance measures how alike designs are."""
        return (X - self.low) / self.scale

    def indices(self, X: Tensor) -> Tensor | None:
        """Each design's row in the user's `choices`, if there are any."""
        return None

    def _cut(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Where the lower child ends and the upper child begins, on every axis."""
        middle = (low + high) / 2
        return middle, middle

    def _perturb(self, X: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        n, d = X.shape
        # Moving a few inputs at a time, by steps of many sizes, works in any dimension.
        chosen = rng.random((n, d)) < rng.uniform(size=(n, 1)) ** 2
        chosen[np.arange(n), rng.integers(d, size=n)] = True
        sizes = step * np.exp(rng.normal(size=(n, 1)))
        return X + like(rng.normal(size=(n, d)) * chosen * sizes, X) * self.scale
