"""From model outputs to what is judged: objectives to maximise, then slacks feasible at ≥ 0."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from botorch_epal.engine.surrogates.surrogate import Surrogate, with_inputs
from botorch_epal.engine.utils.indexing import checked_indices
from botorch_epal.engine.utils.tensors import arange, chunk_rows, like, median
from botorch_epal.engine.utils.warp import signed_exp
from botorch_epal.exceptions import InputError

CONSTRAINT_FORM = (
    "constraints must be a list of callables that map `... x outputs` to numbers, feasible at "
    "<= 0. For output 2 at most 5, write [lambda Y: Y[..., 2] - 5]"
)
MAX_CORNER_OUTPUTS = 10


class Derived(Protocol):
    """Outputs that follow from a model's own, for an objective that needs more than those."""

    def of_results(self, X: Tensor, Y: Tensor) -> Tensor: ...

    def of_model(self, surrogate: Surrogate, X: Tensor, /) -> Surrogate:
        """`X` holds some designs."""


class WithInputs:
    """The outputs and then the inputs, for an objective that reads `X`."""

    def of_results(self, X: Tensor, Y: Tensor) -> Tensor:
        return torch.cat([Y, X], dim=-1)

    def of_model(self, surrogate: Surrogate, X: Tensor) -> Surrogate:
        return with_inputs(surrogate, X)


@dataclass(frozen=True)
class Logarithms:
    """log v for a positive criterion and −log(−v) for a negative one. Both are increasing."""

    sign: Tensor  # c: 0 for one that is left as it is
    least: Tensor  # c: smaller sizes count as this one, so that a posterior may cross 0

    def __call__(self, values: Tensor) -> Tensor:
        sign, least = self.sign[: values.shape[-1]], self.least[: values.shape[-1]]
        return values.where(sign == 0, sign * (sign * values).maximum(least).log())

    def inverse(self, values: Tensor) -> Tensor:
        return signed_exp(values, self.sign[: values.shape[-1]])

    def as_share(self, differences: Tensor) -> Tensor:
        """A difference of logarithms as a share of the value. Others stay as they are."""
        return differences.where(self.sign[: differences.shape[-1]] == 0, differences.expm1())


def nearness(values: Tensor, targets: Tensor) -> Tensor:
    """Minus the distance from each column's target. A column whose target is NaN stays."""
    targets = targets[: values.shape[-1]]
    return values.where(targets.isnan(), -(values - targets.nan_to_num(0.0)).abs())


@dataclass(frozen=True)
class Criteria:
    """A map from k outputs to c criteria: `Y @ weight + offset`, or else `function`."""

    num_objectives: int
    weight: Tensor  # k x c
    offset: Tensor  # c
    function: Callable[[Tensor], Tensor] | None = None
    # The user's code behind a map that has looked affine so far.
    source: Callable[[Tensor], Tensor] | None = None
    derived: Derived | None = None  # the k outputs, if they are not the measured ones
    logarithms: Logarithms | None = None  # taken last, of the objectives whose ε is relative
    # c: before those, a criterion that has a target here, and not NaN, becomes its nearness to it.
    targets: Tensor | None = field(default=None, kw_only=True)

    def aiming_at(self, targets: Tensor) -> Criteria:
        """With a target or NaN for each objective."""
        slacks = len(self.offset) - len(targets)
        return replace(self, targets=pad(targets, (0, slacks), value=math.nan))

    @property
    def as_measured(self) -> Criteria:
        """With each objective that has a target as its own value."""
        return self if self.targets is None else replace(self, targets=None)

    @property
    def plain(self) -> Criteria:
        """The same in the objectives' own units."""
        return self if self.logarithms is None else replace(self, logarithms=None)

    @property
    def is_affine(self) -> bool:
        return self.function is None and self.logarithms is None and self.targets is None

    @property
    def reads(self) -> Tensor:
        """`k x c`: the outputs that each criterion may read."""
        return (self.weight != 0) | (self.function is not None)

    @property
    def needed(self) -> Tensor:
        return self.reads.any(-1)

    def logged(self, values: Tensor) -> Tensor:
        """From the first few plain criteria to these."""
        return values if self.logarithms is None else self.logarithms(values)

    def unlogged(self, values: Tensor) -> Tensor:
        return values if self.logarithms is None else self.logarithms.inverse(values)

    def outputs(self, X: Tensor, Y: Tensor) -> Tensor:
        """The k outputs of these results."""
        return Y if self.derived is None else self.derived.of_results(X, Y)

    def checked(self, lower: Tensor, upper: Tensor) -> Criteria:
        """No longer affine, if the user's code is not so throughout these `n x k` boxes."""
        if self.source is None or not len(lower):
            return self
        least = lower.nan_to_num(math.inf).amin(0).nan_to_num(0.0, 0.0, 0.0)
        most = upper.nan_to_num(-math.inf).amax(0).nan_to_num(0.0, 0.0, 0.0)
        lower, upper = lower.where(lower.isfinite(), least), upper.where(upper.isfinite(), most)
        unit = like(np.random.default_rng(0).random((2048, len(least))), least)
        rows = arange(len(unit), unit) * len(lower) // len(unit)
        probes = torch.cat(
            [lower, upper, lower[rows].lerp(upper[rows], unit), least.lerp(most, unit)]
        )
        if _is_affine(self.source, self.weight, self.offset, probes):
            return self
        return replace(
            _general(self.num_objectives, self.weight, self.source),
            derived=self.derived,
            targets=self.targets,
        )

    def __call__(self, Y: Tensor) -> Tensor:
        """NaN where a criterion needs an output that is NaN."""
        if self.logarithms is not None:
            return self.logarithms(self.plain(Y))
        if self.targets is not None:
            return nearness(self.as_measured(Y), self.targets)
        if self.function is not None:
            return self.function(Y)
        missing = Y.isnan().to(Y) @ self.weight.abs() > 0
        return (Y.nan_to_num(0.0) @ self.weight + self.offset).masked_fill(missing, math.nan)

    def of_paths(self, Y: Tensor) -> Tensor:
        """For `... x k` with nothing missing. Where the function is undefined, it is very low."""
        if self.logarithms is not None:
            return self.logarithms(self.plain.of_paths(Y))
        if self.targets is not None:
            return nearness(self.as_measured.of_paths(Y), self.targets)
        if self.function is None:
            # With the outputs first this is one long product, and paths are stored that way.
            values = torch.tensordot(self.weight.T, Y.movedim(-1, 0), dims=1)
            return values.movedim(0, -1).add_(self.offset)
        return (
            self.function(Y.flatten(0, -2))
            .nan_to_num(-1e100, 1e100, -1e100)
            .unflatten(0, Y.shape[:-1])
        )

    def box(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The range of each criterion over boxes of outputs, `... x k` to `... x c`."""
        if self.logarithms is not None:
            low, high = self.plain.box(lower, upper)
            return self.logarithms(low), self.logarithms(high)
        if (targets := self.targets) is not None:
            low, high = self.as_measured.box(lower, upper)
            nearest = high.where(targets.isnan(), targets.nan_to_num(0.0).clamp(low, high))
            return nearness(low, targets).minimum(nearness(high, targets)), nearness(
                nearest, targets
            )
        if self.function is None:
            ends = linear(torch.cat([lower, upper], dim=-1), *self._of_ends)
            return ends[..., : len(self.offset)], ends[..., len(self.offset) :]
        k, shape = lower.shape[-1], (*lower.shape[:-1], len(self.offset))
        # An output that is known exactly, as an input is at a design, has no corners.
        is_open = (
            [True] * k
            if self.derived is None
            else (upper - lower > 1e-100).reshape(-1, k).any(0).tolist()
        )
        if sum(is_open) > MAX_CORNER_OUTPUTS:
            text = "objective and constraints must be affine for a model of more than "
            text += f"{MAX_CORNER_OUTPUTS} outputs, got {sum(is_open)} outputs."
            advice = " Over a cell, inputs count too. Use method='paths'."
            raise InputError(text if self.derived is None else text + advice)
        sides = itertools.product(*((0, 1) if varies else (0,) for varies in is_open))
        corners = like([*sides, (0.5,) * k], lower).unsqueeze(1)
        size, lows, highs = chunk_rows(len(corners) * k), [], []
        for low, high in zip(*(x.reshape(-1, k).split(size) for x in (lower, upper)), strict=True):
            values = self.function(low + corners * (high - low))
            lows.append(values.nan_to_num(-1e100, 1e100, -1e100).amin(0))
            highs.append(values.nan_to_num(1e100, 1e100, -1e100).amax(0))
        return torch.cat(lows).view(shape), torch.cat(highs).view(shape)

    def slopes(self, Y: Tensor) -> Tensor:
        """`k x c`: how the criteria typically respond to each output, around the rows of `Y`."""
        if (logs := self.logarithms) is not None:
            typical = median(self.plain(Y).abs()).fmax(logs.least)
            return self.plain.slopes(Y) / typical.where(logs.sign != 0, 1.0)
        if self.function is None:
            return self.weight
        step = (Y.amax(0) - Y.amin(0)).clamp_min(1e-300) / 100
        change = self.function(Y + step.diag().unsqueeze(1)) - self.function(Y)
        size = change.abs().nanmean(1) / step.unsqueeze(-1)
        return size.copysign(change.nanmean(1)).nan_to_num(0.0)

    @cached_property
    def _of_ends(self) -> tuple[Tensor, Tensor]:
        """The affine map from both ends of the outputs' ranges to both ends of the criteria's."""
        parts = torch.cat([self.weight.clamp_min(0), self.weight.clamp_max(0)]).T
        return torch.cat([parts, parts.roll(len(self.weight), -1)]), self.offset.repeat(2)


def make_criteria(
    k: int,
    objective: Callable[[Tensor], Tensor] | None,
    constraints: Sequence[Callable[[Tensor], Tensor]],
    maximize: Sequence[bool],
    reference: Tensor,
) -> Criteria:
    # Probing at many scales tells an affine map from one that only looks so near the data.
    rng = np.random.default_rng(0)
    probes = like(rng.normal(size=(96, k)) * 10.0 ** rng.uniform(-4, 9, size=(96, 1)), reference)
    with checked_indices(probes.device):
        m = _check_callables(probes, objective, constraints)
    if len(maximize) not in (1, m):
        raise InputError(f"maximize must be one flag or {m}, one per objective, got {maximize}.")
    signs = like([1.0 if flag else -1.0 for flag in maximize], reference)

    function = _Composed(signs, objective, tuple(constraints))
    step = 2.0**40
    offset = function(probes.new_zeros(1, k))[0].detach()
    weight = (function(probes.new_full((k,), step).diag()).detach() - offset) / step
    weight = torch.where(
        (weight - weight.round()).abs() < 1e-14 * weight.abs(), weight.round(), weight
    )
    if not _is_affine(function, weight, offset, probes):
        return _general(m, weight, function)
    return Criteria(
        m, weight, offset, source=function if objective is not None or constraints else None
    )


@dataclass(frozen=True)
class _Composed:
    signs: Tensor
    objective: Callable[[Tensor], Tensor] | None
    constraints: tuple[Callable[[Tensor], Tensor], ...]

    def __call__(self, Y: Tensor) -> Tensor:
        values = Y if self.objective is None else self.objective(Y)
        values = self.signs * (values.unsqueeze(-1) if values.dim() < Y.dim() else values)
        return torch.cat([values, *(-c(Y).unsqueeze(-1) for c in self.constraints)], dim=-1)


def _is_affine(
    function: Callable[[Tensor], Tensor], weight: Tensor, offset: Tensor, probes: Tensor
) -> bool:
    error = (function(probes) - (probes @ weight + offset)).abs()
    return bool((error <= 1e-9 * (probes.abs() @ weight.abs() + offset.abs())).all())


def _general(m: int, weight: Tensor, function: Callable[[Tensor], Tensor]) -> Criteria:
    return Criteria(m, torch.zeros_like(weight), torch.zeros_like(weight[0]), function)


def _check_callables(
    probes: Tensor,
    objective: Callable[[Tensor], Tensor] | None,
    constraints: Sequence[Callable[[Tensor], Tensor]],
) -> int:
    """The number of objectives."""
    (n, k), values = probes.shape, probes
    try:
        slacks = [constraint(probes) for constraint in constraints]
        if objective is not None:
            values = objective(probes)
    except (IndexError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"objective or constraints failed on a tensor of {k} outputs: {error}"
        ) from error
    for i, slack in enumerate(slacks):
        if not isinstance(slack, Tensor) or not slack.is_floating_point() or slack.shape != (n,):
            found = (
                f"{slack.dtype} of shape {tuple(slack.shape)}" if torch.is_tensor(slack) else slack
            )
            raise InputError(f"{CONSTRAINT_FORM}. On {n} rows, constraints[{i}] gave {found}.")
    if (
        not isinstance(values, Tensor)
        or values.shape[:1] != (n,)
        or values.dim() > 2
        or not values.numel()
    ):
        got = tuple(values.shape) if isinstance(values, Tensor) else values
        raise InputError(f"objective must map {n} x {k} outputs to {n} x objectives, got {got!r}.")
    return values.shape[-1] if values.dim() == 2 else 1
