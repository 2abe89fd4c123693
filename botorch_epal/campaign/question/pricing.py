"""Read `costs`, `target_fidelities` and `fidelity_cost`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question import inputs
from botorch_epal.campaign.question.functions import OfDesigns
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError

# The outputs that are measured together.
Group: TypeAlias = tuple[Hashable, ...]
# The most levels of an ordered fidelity that a proposal is chosen from.
MAX_LEVELS = 7


def by_group(name: str, value: Any, names: Names) -> dict[Group, Any]:
    """A list or a dict by output, with a tuple of outputs' names for each key."""
    if isinstance(value, list | tuple):
        if len(value) != len(known := names.measured):
            raise InputError(f"{name} must have an entry for each of {known}, got {len(value)}.")
        value = dict(zip(known, value, strict=True))
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{name} must be a dict or a list by output, got {value!r:.200}.")
    groups = (key if isinstance(key, tuple) else (key,) for key in value)
    return dict(zip((tuple(map(names.output, x)) for x in groups), value.values(), strict=True))


def as_costs(value: Any, names: Names) -> dict[Group, float] | None:
    if value is None:
        return None
    if names.is_named and names.objectives is None:
        raise InputError("costs needs maximize as a dict, which says what the objectives are.")
    groups, measured = by_group("costs", value, names), names.measured
    costs = {group: _as_cost(f"costs[{shown(group)!r}]", x) for group, x in groups.items()}
    listed = [key for group in costs for key in group]
    for key in listed:
        if listed.count(key) > 1:
            raise InputError(f"costs has the output {key!r} more than once.")
        if key in (names.outputs or ()) and key not in measured:
            raise InputError(f"costs has {key!r}, which is a column of choices, and not measured.")
        if key not in measured:
            advice = frames.suggestion(key, measured)
            raise InputError(f"costs has the unknown output {key!r}.{advice}")
    if lacking := [key for key in measured if key not in listed]:
        raise InputError(f"costs must have an entry for each output, but lacks {lacking}.")
    if () in costs or not any(costs.values()):
        raise InputError(f"costs must give some output a cost above 0, got {value!r:.200}.")
    return costs


def as_fidelity_cost(
    value: Any, target: dict[int, float], names: Names, space: Box
) -> dict[float, float] | Callable[..., Any] | None:
    """A function as it is, or a dict by the number that stands for each level."""
    if value is not None and not target and not isinstance(value, TensorCost):
        raise InputError("fidelity_cost needs target_fidelities, to say which input the level is.")
    if value is None or callable(value):
        return value
    if not isinstance(value, Mapping) or len(target) > 1:
        raise InputError(
            "fidelity_cost must be a function of the design, or with one fidelity a dict from its "
            f"levels to factors; got {value!r:.200}."
        )
    ((i, home),), factors = target.items(), {}
    column, listed = names.inputs[i], _listed_levels(space, i)
    for level, factor in value.items():
        code = column.code_of("fidelity_cost", level)
        near = [x for x in [home, *listed] if math.isclose(x, code, rel_tol=1e-6)]
        if not near and (listed or not space.low[i] <= code <= space.high[i]):
            raise InputError(f"fidelity_cost has {level!r}, which {column.name!r} can't take.")
        factors[(near or [code])[0]] = _as_cost(f"fidelity_cost[{level!r}]", factor)
    if not factors.setdefault(home, 1.0):
        raise InputError("fidelity_cost must be above 0 at the target.")
    if space.is_categorical[i] and (lacking := [x for x in listed if x not in factors]):
        levels = column.decode(torch.tensor(lacking, device="cpu").numpy())
        raise InputError(
            f"fidelity_cost must have each level of {column.name!r}, but lacks {levels}."
        )
    return dict(sorted(factors.items()))


def proposed_levels(
    space: Box, i: int, target: float, priced: Any, integers: list[int]
) -> list[float]:
    """Those with a price of their own, or else a few that span the input's range."""
    if isinstance(priced, dict):
        return list(priced)
    listed = _listed_levels(space, i)
    if space.is_categorical[i] or 0 < len(listed) <= MAX_LEVELS:
        return listed
    low, high = float(space.low[i]), float(space.high[i])
    shares = [j / (MAX_LEVELS - 1) for j in range(MAX_LEVELS)]
    spread = [
        low * (high / low) ** s if space.log_share[i] else low + (high - low) * s for s in shares
    ]
    if listed:
        spread = [min(listed, key=lambda level: abs(level - x)) for x in spread]
    elif i in integers:
        spread = [float(round(x)) for x in spread]
    return sorted({target, *(x for x in spread if abs(x - target) > 1e-3 * (high - low))})


@dataclass(frozen=True)
class ByLevel:
    """A factor that is interpolated between the levels that have one."""

    column: int
    factors: dict[float, float]

    def __call__(self, X: Tensor) -> Tensor:
        levels, factors = (like(list(x), X) for x in (self.factors, self.factors.values()))
        passed = ((X[:, self.column, None] - levels[:-1]) / levels.diff()).clamp(0, 1)
        return (factors[0] + passed @ factors.diff()).unsqueeze(-1)


@dataclass(frozen=True)
class TensorCost:
    """A cost model that gets tensors even in a named run, and may have a column for each output."""

    function: Callable[[Tensor], Tensor]
    columns: int

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(X)


@dataclass(frozen=True)
class CostFunction:
    """The user's function or cost model, as a checked map from `n x d` to `n x columns`."""

    function: Any
    names: Names
    dtype: torch.dtype

    def __call__(self, X: Tensor) -> Tensor:
        if isinstance(self.function, Model):
            values = self.function.posterior(X.to(self.dtype).unsqueeze(-2)).mean
        elif self.names.is_named and not isinstance(self.function, TensorCost):
            values = OfDesigns(self.function, self.names)(X)
        else:
            values = self.function(X.to(self.dtype))
        values = values if isinstance(values, Tensor) else inputs.as_tensor("fidelity_cost", values)
        if values.numel() != len(X) * getattr(self.function, "columns", 1):
            raise InputError(
                f"fidelity_cost must give a number for each of {len(X)} designs, got shape "
                f"{tuple(values.shape)}. It gets them all at once, so write X[..., i] for an input."
            )
        values = values.to(X).reshape(len(X), -1)
        if len(bad := (~((values >= 0) & (values < math.inf))).nonzero()):
            raise InputError(
                f"fidelity_cost must be finite and not negative, got "
                f"{float(values[*bad[0]].detach())} at "
                f"{self.names.describe(X[bad[0, 0]].detach())}."
            )
        return values


def _listed_levels(space: Box, i: int) -> list[float]:
    if isinstance(space, Pool):
        return space.rows[:, i].unique().tolist()
    return sorted(getattr(space, "levels", {}).get(i, space.low[:0]).tolist())


def _as_cost(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) < math.inf
    ):
        raise InputError(f"{name} must be a finite number that is not negative, got {value!r}.")
    return float(value)


def shown(group: Group) -> Hashable:
    """As the user writes it."""
    return group[0] if len(group) == 1 else group
