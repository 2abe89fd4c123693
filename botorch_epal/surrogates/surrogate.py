"""All of a model's outputs, side by side."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.surrogates.conditioned import ConditionedProcess
from botorch_epal.surrogates.process import CellBounds, Process, Smoothness
from botorch_epal.surrogates.reader import read_processes
from botorch_epal.utils.caveat import Caveat, Kind
from botorch_epal.utils.tensors import row_keys
from botorch_epal.utils.warp import signed_exp, signed_log


class Members:
    """Makes each of a mixture's `count` members once. Unlike a cached closure, it pickles."""

    def __init__(self, make: Callable[[int], Surrogate], count: int = sys.maxsize) -> None:
        self._make, self._count = make, count
        self._made: dict[int, Surrogate] = {}

    def __call__(self, i: int) -> Surrogate:
        if (i := i % self._count) not in self._made:
            self._made[i] = self._make(i)
        return self._made[i]


@dataclass(frozen=True)
class Surrogate:
    """A posterior over k outputs. Its methods are those of `Process`.

    An output that is modelled through its logarithm stays in that space, where it is Gaussian,
    until `observed` maps a value or an interval's end back.
    """

    processes: list[Process]
    # Where the model is a mixture over hyperparameters, its i-th member. `processes` are then its
    # best single fit, which steers the search.
    members: Members | None = None

    @staticmethod
    def read(model: Model, reference: Tensor, check: bool = True) -> Surrogate:
        with torch.no_grad():
            return Surrogate(read_processes(model, reference, check))

    @property
    def num_outputs(self) -> int:
        return sum(p.num_outputs for p in self.processes)

    @property
    def caveats(self) -> list[Caveat]:
        texts = dict.fromkeys(p.caveat for p in self.processes if p.caveat)
        return [Caveat(Kind.estimated_bound, text) for text in texts]

    @property
    def is_exact(self) -> bool:
        """Whether every output is a Gaussian process whose kernel and data are known."""
        return all(isinstance(p, ConditionedProcess) for p in self.processes)

    @cached_property
    def noise(self) -> Tensor:
        return torch.cat([p.noise for p in self.processes])

    @property
    def has_paths(self) -> bool:
        return all(p.has_paths for p in self.processes)

    @property
    def is_gaussian(self) -> bool:
        return all(p.is_gaussian for p in self.processes)

    def member(self, i: int) -> Surrogate:
        return self if self.members is None else self.members(i)

    def observed(self, latent: Tensor) -> Tensor:
        return latent if self._log_sign is None else signed_exp(latent, self._log_sign)

    def latent(self, Y: Tensor) -> Tensor:
        return Y if self._log_sign is None else signed_log(Y, self._log_sign)

    def slope(self, latent: Tensor) -> Tensor:
        """Of `observed`."""
        if self._log_sign is None:
            return torch.ones_like(latent)
        return torch.where(self._log_sign == 0, 1.0, self.observed(latent).abs())

    def paths(
        self, count: int, num_frequencies: int, probes: Tensor, rng: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        parts = [p.paths(count, num_frequencies, probes, rng) for p in self.processes]
        return lambda X: torch.cat([part(X) for part in parts])

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = zip(*(p.predict(X) for p in self.processes), strict=True)
        return torch.cat(means, dim=-1), torch.cat(stds, dim=-1)

    def covariance(self, X: Tensor) -> Tensor:
        return torch.cat([p.covariance(X) for p in self.processes], dim=1)

    def given(self, X_pending: Tensor) -> Surrogate:
        return Surrogate([p.given(X_pending) for p in self.processes]) if len(X_pending) else self

    def without(self, X: Tensor, measured: Tensor) -> Surrogate:
        """Before the latest results at `X` were in. `measured` (`n x k`) marks their outputs."""
        parts = measured.split([p.num_outputs for p in self.processes], dim=-1)
        processes = [p.without(X, own) for p, own in zip(self.processes, parts, strict=True)]
        if self.members is None:
            return Surrogate(processes)
        return Surrogate(processes, Members(partial(self._member_without, X, measured)))

    def _member_without(self, X: Tensor, measured: Tensor, i: int) -> Surrogate:
        return self.member(i).without(X, measured)

    def bound_cells(self, centre: Tensor, radius: Tensor, axes: Tensor, b: float) -> CellBounds:
        """As for a process, but with `lower` and `upper` as observed."""
        parts = [p.bound_cells(centre, radius, axes, b).columns() for p in self.processes]
        bounds = CellBounds(**{name: torch.cat([p[name] for p in parts], 1) for name in parts[0]})
        if self._log_sign is None:
            return bounds
        upper, slack = (
            self.observed(bounds.upper),
            bounds.slack * self.slope(bounds.upper)[..., None],
        )
        return replace(bounds, lower=self.observed(bounds.lower), upper=upper, slack=slack)

    def smoothness(self, X: Tensor, axes: Tensor, scale: Tensor) -> Smoothness:
        return Smoothness.cat([p.smoothness(X, axes, scale) for p in self.processes])

    def residuals(self) -> list[Tensor]:
        return [z for p in self.processes for z in p.residuals()]

    def forecast_errors(self, count: int) -> Tensor:
        return torch.cat([p.forecast_errors(count) for p in self.processes])

    def fingerprint(self) -> Tensor:
        return torch.cat([p.fingerprint() for p in self.processes])

    def cell_cost(self, num_axes: int) -> int:
        return sum(p.cell_cost(num_axes) for p in self.processes)

    def training_data(self) -> tuple[Tensor, Tensor]:
        """`n x d` and `n x k`, with NaN where an output was not measured."""
        data = [pair for p in self.processes for pair in p.observations()]
        first = data[0][0]
        if all(torch.equal(X, first) for X, _ in data):
            return first, self.observed(torch.stack([y for _, y in data], dim=-1))
        # The r-th measurement of a design shares a row with its r-th in the other outputs.
        row_of: dict[tuple[int, int], int] = {}
        rows: list[list[int]] = []
        order: list[int] = []  # a row that the earlier outputs lack follows its own predecessor
        for X, _ in data:
            repeats: Counter[int] = Counter()
            rows.append([])
            for key in row_keys(X).tolist():
                repeats[key] += 1
                row = row_of.setdefault((key, repeats[key]), len(row_of))
                if row == len(order):
                    order.insert(order.index(rows[-1][-1]) + 1 if rows[-1] else 0, row)
                rows[-1].append(row)
        train_X = first.new_empty(len(row_of), first.shape[-1])
        train_Y = first.new_full((len(row_of), len(data)), math.nan)
        for j, (X, y) in enumerate(data):
            index = first.new_tensor(rows[j], dtype=torch.long)
            train_X[index], train_Y[index, j] = X, y
        index = first.new_tensor(order, dtype=torch.long)
        return train_X[index], self.observed(train_Y[index])

    @cached_property
    def _log_sign(self) -> Tensor | None:
        if all(p.log_sign is None for p in self.processes):
            return None
        return torch.cat(
            [0 * p.noise if p.log_sign is None else p.log_sign for p in self.processes]
        )
