"""Compile what a question says of the outputs: directions, ε, limits, noise and costs."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import Target
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question.inputs import as_tensor, as_vector
from botorch_epal.campaign.question.naming import constraint_reads, in_order
from botorch_epal.campaign.question.pricing import as_costs
from botorch_epal.campaign.question.question import Question
from botorch_epal.campaign.question.relative import read_shares
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import AbsentFunction, InputError

# In a reference point, what stands for an objective that has none: every design beats it.
UNBOUNDED = 1e100


def goal_fields(question: Question, names: Names) -> dict[str, Any]:
    """The fields of `Settings` that are about the outputs."""
    for option in ("maximize", "epsilon", "ref_point", "constraint_tolerance", "noise_std"):
        if isinstance(getattr(question, option), Mapping) and not names.is_named:
            raise InputError(
                f"{option} may go by name only in a named run: one whose bounds are a dict, or "
                "whose choices are a DataFrame and whose maximize is a dict. Or pass a list."
            )
    for option in ("ref_point", "noise_std"):
        if isinstance(getattr(question, option), Mapping) and names.objectives is None:
            raise InputError(f"{option} may be a dict only if maximize is one too.")
    device, objectives = torch.device(question.device), names.objectives or []

    def vector(name: str, value: Any, **kind: bool) -> Tensor | None:
        return None if value is None else as_vector(name, value, device, **kind)

    maximize, aims_at = _directions(in_order("maximize", question.maximize, objectives))
    epsilon, relative = read_shares(in_order("epsilon", question.epsilon, objectives))
    if aims_at and relative:
        epsilon, relative = _shares_of_targets(epsilon, relative, aims_at)
    if isinstance(ref_point := question.ref_point, Mapping):
        rises = maximize * len(objectives) if len(maximize) == 1 else maximize
        pairs = zip(objectives, rises, strict=False)
        lowest = {name: -UNBOUNDED if is_rising else UNBOUNDED for name, is_rising in pairs}
        ref_point = in_order("ref_point", lowest | dict(ref_point), objectives)
    return {
        "maximize": maximize,
        "aims_at": aims_at,
        "epsilon": vector("epsilon", epsilon, positive=True),
        "relative": relative,
        "ref_point": vector("ref_point", ref_point, signed=True),
        "constraint_tolerance": vector("constraint_tolerance", _tolerance(question), positive=True),
        "limits": _limits(question.limits, names),
        "noise_std": _noise(question.noise_std, names, device),
        "costs": as_costs(question.costs, names),
    }


def _directions(maximize: Any) -> tuple[list[bool], list[float]]:
    """Whether each is maximised, and its target or NaN, if any has one."""
    goals = list(maximize) if isinstance(maximize, list | tuple) else [maximize]
    if not goals or not all(isinstance(goal, bool | Target) for goal in goals):
        raise InputError(
            f"maximize must be True, False, Target(value) or a list of them, got {maximize!r}."
        )
    targets = [goal.value if isinstance(goal, Target) else math.nan for goal in goals]
    return list(map(bool, goals)), [] if all(map(math.isnan, targets)) else targets


def _shares_of_targets(
    epsilon: Any, relative: list[bool], targets: list[float]
) -> tuple[list[float], list[bool]]:
    """A share of a target is a fixed size."""
    try:
        sizes, is_share, values = np.broadcast_arrays(np.ravel(epsilon), relative, targets)
    except ValueError:
        raise InputError(f"epsilon must be one value, or {len(targets)}; got {epsilon}.") from None
    if (is_share & (values == 0)).any():
        raise InputError(
            "epsilon can't be a share of a Target of 0. Give it in the output's units."
        )
    is_fixed = is_share & ~np.isnan(values)
    rest = (is_share & ~is_fixed).tolist()
    return np.where(is_fixed, sizes * np.abs(values), sizes).tolist(), rest if any(rest) else []


def _tolerance(question: Question) -> Any:
    """A dict has the output that each constraint reads as a key, or a tuple of several."""
    if not isinstance(stated := question.constraint_tolerance, Mapping):
        return stated
    with suppress(AbsentFunction):  # then nothing can be judged, and no tolerance is needed
        several = {frozenset(key): key for key in stated if isinstance(key, tuple)}
        about = [
            read[0] if len(read) == 1 else several.get(frozenset(read), tuple(read))
            for read in constraint_reads(question)
        ]
        return in_order("constraint_tolerance", stated, about)
    return None


def _limits(stated: Any, names: Names) -> dict[Hashable, tuple[float, float]]:
    """The lowest and highest possible value by output."""
    form = "limits must map outputs to pairs (lowest, highest), with None for an open side"
    if isinstance(stated, list | tuple) and not names.is_named:
        stated = {j: pair for j, pair in enumerate(stated) if pair is not None}
    if stated is not None and not isinstance(stated, Mapping):
        raise InputError(f"{form}; got {stated!r:.200}.")
    limits = {}
    for key, pair in (stated or {}).items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{form}; got {key!r}: {pair!r}.")
        ends = [end if x is None else x for x, end in zip(pair, (-math.inf, math.inf), strict=True)]
        low, high = as_tensor(f"limits[{key!r}]", ends).tolist()
        if not low < high:
            raise InputError(f"limits[{key!r}] must have the lower limit first, got {pair!r}.")
        limits[names.output(key)] = (low, high)
    return limits


def _noise(stated: Any, names: Names, device: torch.device) -> Tensor | None:
    """By output, with NaN for one that a dict leaves out and so is inferred."""
    if not isinstance(stated, Mapping):
        return None if stated is None else as_vector("noise_std", stated, device)
    given = {k: x for k, x in stated.items() if not frames.is_missing(x)}
    outputs = names.outputs or []
    noise = as_vector("noise_std", in_order("noise_std", given, outputs, 0.0), device)
    return noise * like([1.0 if key in given else math.nan for key in outputs], noise)
