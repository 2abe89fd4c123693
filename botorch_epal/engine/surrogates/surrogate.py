"""All of a model's outputs, side by side."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.column import ColumnProcess
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.draws import Moments, given_draws
from botorch_epal.engine.surrogates.process import CellBounds, PathDraw, Process, Smoothness
from botorch_epal.engine.surrogates.rank_one import predict_pool
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import RowIndex, like, row_keys


class Members:
    """Makes batches of a mixture's `count` members, each once. Unlike a closure, it pickles."""

    def __init__(self, make: Callable[[range], list[Process]], count: int) -> None:
        self._make, self.count = make, count
        self._made: dict[range, list[Process]] = {}

    def __call__(self, which: range) -> list[Process]:
        start = which.start % self.count
        if (which := range(start, start + len(which))) not in self._made:
            self._made[which] = self._make(which)
        return self._made[which]


@dataclass(frozen=True)
class Surrogate:
    """A posterior over k outputs. Its methods are those of `Process`.

    An output that is modelled on another scale stays on that scale, where it is Gaussian,
    until `observed` maps a value or an interval's end back.
    """

    processes: list[Process]
    # Where the model is a mixture over hyperparameters, its members. `processes` are then its best
    # single fit, which steers the search.
    members: Members | None = None
    limits: Tensor | None = None  # 2 x k: values that the outputs can't pass
    perturb: Callable[[Tensor], Tensor] | None = None  # the model's `InputPerturbation`, if any
    # Makes the same posterior with less widening. A front rests on the far tails of many designs,
    # and needs all of it. One design is chosen worse with it.
    lenient: Callable[[], Surrogate] | None = None

    def for_one_design(self) -> Surrogate:
        return self if self.lenient is None else replace(self.lenient(), limits=self.limits)

    @property
    def num_outputs(self) -> int:
        return sum(p.num_outputs for p in self.processes)

    @property
    def caveats(self) -> list[Caveat]:
        texts = dict.fromkeys(p.caveat for p in self.processes if p.caveat)
        return [Caveat(Kind.estimated_bound, text) for text in texts]

    @property
    def is_input(self) -> list[bool]:
        """For each output, whether it is one of the inputs or a formula of them."""
        return [isinstance(p, ColumnProcess) for p in self.processes for _ in range(p.num_outputs)]

    @property
    def is_independent(self) -> bool:
        return all(p.is_independent for p in self.processes)

    @property
    def is_checked(self) -> bool:
        return all(p.is_checked for p in self.processes)

    @property
    def has_prefix_posterior(self) -> bool:
        return all(p.has_prefix_posterior for p in self.processes)

    @property
    def is_single_fit(self) -> bool:
        """Whether it ignores the doubt about its own hyperparameters."""
        return self.members is None and any(p.is_fitted for p in self.processes)

    @cached_property
    def noise(self) -> Tensor:
        return _side_by_side([p.noise for p in self.processes], -1)

    @property
    def has_paths(self) -> bool:
        return all(p.has_paths for p in self.processes)

    @property
    def is_gaussian(self) -> bool:
        return all(p.is_gaussian for p in self.processes)

    def batch(self, which: range) -> Surrogate:
        """These members as one batch, or the model itself if it has none."""
        return self if self.members is None else Surrogate(self.members(which), None, self.limits)

    def batches(self, count: int, first: int) -> list[range]:
        """`count` members: the `first` few, and then the rest in as few batches as can be."""
        size = count if self.members is None else self.members.count
        starts = sorted({0, *range(first, count, size)})
        return [range(a, b) for a, b in zip(starts, [*starts[1:], count], strict=True)]

    def observed(self, latent: Tensor) -> Tensor:
        """Values in the user's units, within the outputs' limits."""
        values = latent if self.output_scale is None else self.output_scale.observed(latent)
        return values if self.limits is None else values.clamp(self.limits[0], self.limits[1])

    def latent(self, Y: Tensor) -> Tensor:
        return Y if self.output_scale is None else self.output_scale.latent(Y)

    def slope(self, latent: Tensor) -> Tensor:
        """Of `observed`."""
        scale = self.output_scale
        return torch.ones_like(latent) if scale is None else scale.slope(latent)

    def paths(self, draw: PathDraw) -> Callable[[Tensor], Tensor]:
        parts = [p.paths(draw) for p in self.processes]
        return parts[0] if len(parts) == 1 else lambda X: torch.cat([part(X) for part in parts], 1)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = zip(*(p.predict(X) for p in self.processes), strict=True)
        return _side_by_side(means, -1), _side_by_side(stds, -1)

    def expected(self, X: Tensor) -> Tensor:
        """The mean alone, which takes far less time among many results."""
        means = [
            p.expected(X) if isinstance(p, ConditionedProcess) else p.predict(X)[0]
            for p in self.processes
        ]
        return _side_by_side(means, -1)

    def predict_pool(self, rows: Tensor, index: RowIndex) -> tuple[Tensor, Tensor]:
        """The same for all the rows of a pool, which is quick from one step to the next."""
        means, stds = zip(*(predict_pool(p, rows, index) for p in self.processes), strict=True)
        return _side_by_side(means, -1), _side_by_side(stds, -1)

    def covariance(self, X: Tensor) -> Tensor:
        return _side_by_side([p.covariance(X) for p in self.processes], -3)

    def given(self, X_pending: Tensor) -> Surrogate:
        """With the variance that measuring `X_pending` will leave. It has no members."""
        if not len(X_pending):
            return self
        return Surrogate([p.given(X_pending) for p in self.processes], None, self.limits)

    def given_draws(self, Z: Tensor, normals: Tensor) -> Moments:
        sizes = [p.num_outputs for p in self.processes]
        parts = list(map(given_draws, self.processes, [Z] * len(sizes), normals.split(sizes, 1)))
        return parts[0] if len(parts) == 1 else partial(_joined_moments, parts)

    def without(self, X: Tensor, measured: Tensor) -> Surrogate:
        """Before the latest results at `X` were in. `measured` (`n x k`) marks their outputs."""
        members = self.members
        if members is not None:
            members = Members(partial(_members_without, members, X, measured), members.count)
        return Surrogate(_without(self.processes, X, measured), members, self.limits)

    def bound_cells(self, centre: Tensor, radius: Tensor, axes: Tensor, b: float) -> CellBounds:
        """As for a process, but with `lower` and `upper` as observed."""
        parts = [p.bound_cells(centre, radius, axes, b).columns() for p in self.processes]
        bounds = CellBounds(**{name: torch.cat([p[name] for p in parts], 1) for name in parts[0]})
        if self.output_scale is None and self.limits is None:
            return bounds
        upper = self.observed(bounds.upper)
        slack = bounds.slack * self.slope(bounds.upper)[..., None]
        return replace(bounds, lower=self.observed(bounds.lower), upper=upper, slack=slack)

    def smoothness(self, X: Tensor, axes: Tensor, scale: Tensor) -> Smoothness:
        return Smoothness.cat([p.smoothness(X, axes, scale) for p in self.processes])

    def residuals(self) -> list[Tensor]:
        """Before any widening, since an outlier causes that and would hide behind it."""
        found = [z for p in self.processes for z in p.residuals()]
        return [z * factor for z, factor in zip(found, self.widenings(), strict=False)]

    def left_out_stds(self) -> list[Tensor]:
        found = [std for p in self.processes for std in p.left_out_stds()]
        return [std / factor for std, factor in zip(found, self.widenings(), strict=False)]

    def widenings(self) -> list[float]:
        """For each output, the factor by which its track record has widened its deviations."""
        factors: list[float] = []
        for p in self.processes:
            record = getattr(p, "is_widened", False) and getattr(p, "track_record", None)
            factors += record.widening.tolist() if record else [1.0] * p.num_outputs
        return factors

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
    def output_scale(self) -> OutputScale | None:
        return OutputScale.joined([(p.output_scale, p.num_outputs) for p in self.processes])


def _joined_moments(parts: list[Moments], X: Tensor) -> tuple[Tensor, Tensor]:
    means, stds = zip(*(part(X) for part in parts), strict=True)
    return _side_by_side(means, -1), _side_by_side(stds, -1)


def _side_by_side(parts: Sequence[Tensor], dim: int) -> Tensor:
    """The outputs of several processes, of which some may lack the dimension of the members."""
    if len(parts) == 1:
        return parts[0]
    if len(shapes := {part.shape[:dim] for part in parts}) > 1:
        batch = torch.broadcast_shapes(*shapes)
        parts = [part.expand(batch + part.shape[dim:]) for part in parts]
    return torch.cat(list(parts), dim=dim)


def _without(processes: list[Process], X: Tensor, measured: Tensor) -> list[Process]:
    parts = measured.split([p.num_outputs for p in processes], dim=-1)
    return [p.without(X, own) for p, own in zip(processes, parts, strict=True)]


def _members_without(members: Members, X: Tensor, measured: Tensor, which: range) -> list[Process]:
    return _without(members(which), X, measured)


def select(processes: list[Any], outputs: list[int]) -> list[Process]:
    """These of all the processes' outputs, in this order."""
    places = [(i, j) for i, process in enumerate(processes) for j in range(process.num_outputs)]
    chosen = []
    for i, run in itertools.groupby((places[j] for j in outputs), key=lambda place: place[0]):
        own = [j for _, j in run]
        is_whole = own == list(range(processes[i].num_outputs))
        chosen.append(processes[i] if is_whole else processes[i].subset(own))
    return chosen


def with_inputs(surrogate: Surrogate, X: Tensor) -> Surrogate:
    """With each input as one more output, which is known exactly. `X` are the measured designs."""
    columns: list[Process] = [ColumnProcess(i, X) for i in range(X.shape[-1])]
    members, limits = surrogate.members, surrogate.limits
    if members is not None:
        members = Members(partial(_members_with, members, columns), members.count)
    if limits is not None:
        limits = torch.cat(
            [limits, like([[-math.inf], [math.inf]], X).expand(-1, len(columns))], dim=-1
        )
    lenient = surrogate.lenient and partial(_lenient_with_inputs, surrogate, X)
    return Surrogate([*surrogate.processes, *columns], members, limits, lenient=lenient)


def _lenient_with_inputs(surrogate: Surrogate, X: Tensor) -> Surrogate:
    return with_inputs(surrogate.for_one_design(), X)


def _members_with(members: Members, more: list[Process], which: range) -> list[Process]:
    return [*members(which), *more]
