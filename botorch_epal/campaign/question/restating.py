"""From checked settings back to the options that would give them, with some changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.entries import Choice, Integer, Real
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question import naming
from botorch_epal.campaign.question.functions import probe
from botorch_epal.campaign.question.reading import read_settings
from botorch_epal.campaign.question.relative import as_given
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.registry import method_for
from botorch_epal.exceptions import InputError


def updated(settings: Settings, changes: Mapping[str, Any], is_complete: bool = False) -> Settings:
    """The settings with `changes`. Dicts of bounds and of ε need hold only what is new."""
    changes = {key: naming.as_dict_if_labelled(value) for key, value in changes.items()}
    old = _by_name(settings, changes) if settings.names.is_named else _by_position(settings)
    old |= _shared(settings)
    if "constraints" in changes:
        old["constraint_tolerance"] = None
    if "target_fidelities" in changes and not changes["target_fidelities"]:
        old["fidelity_cost"] = None
    if isinstance(delta := changes.get("delta"), float) and not changes.get("method"):
        old["method"] = method_for(settings.method, delta)
    options = old | changes
    if is_complete:
        options["log_dims"] = None
    elif settings.names.is_named:
        _merge_by_name(settings, old, changes, options)
    elif "choices" in changes and "bounds" not in changes and _spans_choices(settings):
        options["bounds"] = None
    new = read_settings(options.pop("bounds"), options)  # type: ignore[arg-type]
    return replace(new, dtype=settings.dtype, names=_carried_over(settings, new, changes))


def _shared(settings: Settings) -> dict[str, Any]:
    same = ("delta", "method", "max_depth", "max_cells", "objective", "constraints", "seed")
    options = {key: getattr(settings, key) for key in (*same, "confirm", "policy")}
    return options | {
        "constraint_tolerance": settings.constraint_tolerance,
        "nonlinear_inequality_constraints": settings.curves,
        "limits": settings.limits,
        "costs": settings.costs,
        "target_fidelities": _as_given(settings, settings.target_fidelities) or None,
        "fidelity_cost": _fidelity_cost(settings),
        "earlier": settings.earlier or None,
        "device": settings.bounds.device,
    }


def _as_given(settings: Settings, held: dict[int, float]) -> dict[Any, Any]:
    """Values of inputs, by the user's names and levels."""
    if not settings.names.is_named:
        return held
    columns = settings.names.columns(settings.d)
    return {columns[i].name: columns[i].decode(np.array([x]))[0] for i, x in held.items()}


def _fidelity_cost(settings: Settings) -> Any:
    if not isinstance(cost := settings.fidelity_cost, dict):
        return cost
    column = settings.names.columns(settings.d)[next(iter(settings.target_fidelities))]
    return dict(zip(column.decode(np.array(list(cost))), cost.values(), strict=True))


def _by_position(settings: Settings) -> dict[str, Any]:
    levels = {i: None if settings.choices is not None else x for i, x in settings.levels.items()}
    return {
        "bounds": settings.bounds.to(settings.dtype),
        "choices": settings.choices,
        "maximize": settings.maximize,
        "epsilon": _epsilon(settings) if settings.relative else settings.epsilon,
        "ref_point": settings.ref_point,
        "fixed_features": settings.fixed,
        "log_dims": settings.log_dims,
        "cat_dims": {i: x for i, x in levels.items() if i in settings.categorical},
        "discrete_dims": dict.fromkeys(settings.integers)
        | {i: x for i, x in levels.items() if i not in settings.categorical},
    } | _linear(settings.inequalities, list(range(settings.space.d)))


def _by_name(settings: Settings, changes: Mapping[str, Any]) -> dict[str, Any]:
    names, columns = settings.names, settings.names.inputs or []
    options: dict[str, Any] = _linear(settings.inequalities, names.input_names)
    options["fixed_features"] = _as_given(settings, settings.fixed)
    if "bounds" in changes or not _spans_choices(settings):
        options["bounds"] = {c.name: _entry(settings, i) for i, c in enumerate(columns)}
    else:
        options |= {"bounds": None, "log_dims": [columns[i].name for i in settings.log_dims]}
        options["cat_dims"] = [column.name for column in columns if column.is_category]
    if settings.choices is not None:
        index = names.choice_index(range(len(settings.choices)))
        options["choices"] = names.to_frame(settings.choices, index)
    goal: dict[str, Any] = {"maximize": settings.maximize}
    goal |= {"epsilon": _epsilon(settings), "ref_point": _listed(settings.ref_point)}
    for key, values in goal.items():
        if names.objectives is None or values is None:
            options[key] = values if values is None or len(values) > 1 else values[0]
        else:
            each = values * len(names.objectives) if len(values) == 1 else values
            pairs = zip(names.objectives, each, strict=True)
            options[key] = {
                name: x for name, x in pairs if x not in (-naming.UNBOUNDED, naming.UNBOUNDED)
            }
    return options


def _merge_by_name(
    settings: Settings, old: dict[str, Any], changes: Mapping[str, Any], options: dict[str, Any]
) -> None:
    if isinstance(changes.get("bounds"), Mapping):
        options["bounds"] = old["bounds"] | dict(changes["bounds"])
    if not isinstance(old["maximize"], dict):
        return
    objectives = old["maximize"]
    if callable(options["objective"]):
        objectives = probe("objective", options["objective"], settings.bounds.device)[1]
    elif isinstance(changes.get("maximize"), Mapping):
        objectives = changes["maximize"]
    elif "maximize" in changes:
        flags = changes["maximize"]
        flags = flags if isinstance(flags, list | tuple) else [flags] * len(objectives)
        if len(flags) == len(objectives):
            options["maximize"] = dict(zip(objectives, flags, strict=True))
    for key in naming.BY_OBJECTIVE:
        if isinstance(old[key], dict) and isinstance(objectives, Mapping):
            kept = {name: value for name, value in old[key].items() if name in objectives}
            if key not in changes:
                options[key] = kept or (None if key != "maximize" else True)
            elif key == "epsilon" and isinstance(changes[key], Mapping):
                options[key] = kept | dict(changes[key])


def _carried_over(old: Settings, new: Settings, changes: Mapping[str, Any]) -> Names:
    """The new names, which also know the categories that were dropped."""
    before, after = old.names, new.names
    if before.is_named != after.is_named:
        raise InputError("update can't turn a named run into one without names, or the reverse.")
    if not after.is_named:
        if new.space.d != old.space.d:
            raise InputError(
                f"The run has {old.d} inputs, got {new.d}. Only a named run can gain one."
            )
        return replace(after, outputs=before.outputs) if "choices" in changes else before
    if dropped := [name for name in before.input_names if name not in after.input_names]:
        raise InputError(
            f"update can't drop the input {dropped[0]!r}, on which earlier results depend. "
            "Hold it at one value with fixed_features."
        )
    known = {c.name: [*(c.levels or ()), *c.former] for c in before.inputs or ()}
    inputs = [
        replace(c, former=[x for x in known.get(c.name, ()) if x not in (c.levels or ())])
        if c.is_category
        else c
        for c in after.inputs or ()
    ]
    return replace(after, inputs=inputs)


def _spans_choices(settings: Settings) -> bool:
    """Whether the bounds say nothing that `choices` doesn't."""
    rows, columns = settings.choices, settings.names.inputs or ()
    if rows is None or any(column.when or column.is_ordered for column in columns):
        return False
    return torch.equal(settings.bounds, torch.stack([rows.amin(0), rows.amax(0)]))


def _entry(settings: Settings, i: int) -> Real | Integer | Choice:
    column, (low, high) = settings.names.columns(0)[i], settings.bounds[:, i].tolist()
    when: Any = column.when
    if column.levels is not None:
        return Choice(column.levels, column.is_ordered, when)
    return (Integer if column.is_integer else Real)(low, high, i in settings.log_dims, when=when)


def _linear(rows: Tensor | None, labels: list[Any]) -> dict[str, list[Any]]:
    """An equality is kept as two opposite rows in turn."""
    found: dict[str, list[Any]] = {"inequality_constraints": [], "equality_constraints": []}
    left = [] if rows is None else rows.tolist()
    while left:
        *a, rhs = row = left.pop(0)
        is_equality = bool(left) and left[0] == [-x for x in row]
        left = left[is_equality:]
        used = [i for i, weight in enumerate(a) if weight] or [0]
        kind = "equality_constraints" if is_equality else "inequality_constraints"
        found[kind].append(([labels[i] for i in used], [a[i] for i in used], rhs))
    return found


def _epsilon(settings: Settings) -> list[Any] | None:
    values = _listed(settings.epsilon)
    return values and as_given(values, settings.relative)


def _listed(values: Tensor | None) -> list[float] | None:
    return None if values is None else values.flatten().tolist()


def noise_by_name(names: Names, noise_std: Tensor | None, outputs: list[Any] | None) -> Any:
    """`noise_std` as an option for a run that has these `outputs`."""
    if noise_std is None or not noise_std.dim() or not (names.is_named and names.objectives):
        return noise_std
    pairs = zip(names.outputs or (), noise_std.tolist(), strict=False)
    return {name: std for name, std in pairs if name in (outputs or ()) and not pd.isna(std)}
