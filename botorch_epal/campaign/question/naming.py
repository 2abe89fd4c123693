"""From a problem that is stated by name to the same one by position."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.entries import Integer
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import savable
from botorch_epal.campaign.question.functions import probe
from botorch_epal.exceptions import InputError, warn

# In a reference point, what stands for an objective that has none: every design beats it.
UNBOUNDED = 1e100
BY_OBJECTIVE = ("maximize", "epsilon", "ref_point")
BY_INPUT = ("discrete_dims", "cat_dims", "log_dims")
NEEDS_NAMES = (
    "{} may be a dict only in a named run: one whose bounds are a dict, or whose choices are a "
    "DataFrame and whose maximize is a dict."
)


def by_position(
    bounds: Any, given: Mapping[str, Any], device: torch.device | None
) -> tuple[Any, dict[str, Any], Names]:
    """The bounds and options with positions in place of names, and those names."""
    options, choices = dict(given), given.get("choices")
    is_frame, is_space = isinstance(choices, pd.DataFrame), isinstance(bounds, Mapping)
    is_named = isinstance(as_dict_if_labelled(options.get("maximize")), Mapping)
    names = Names(is_space or (is_frame and is_named))
    if names.is_named:
        options = {key: as_dict_if_labelled(value) for key, value in options.items()}
    if is_space:
        columns = _read_space(bounds, options)
        names = replace(names, inputs=columns)
        bounds = [[*side] for side in zip(*map(_limits, columns, bounds.values()), strict=True)]
        _ = names.rules  # a wrong condition is an error now
    elif is_frame:
        names = replace(names, inputs=_read_columns(choices, options, names.is_named))
        is_frame = names.inputs is not None
    if names.inputs is not None:
        place_inputs(names.inputs, options, names.is_named)
    if is_frame and choices is not None:
        options["choices"] = names.encode(
            "choices", choices if names.is_named else _as_numbers(choices)
        )
        labels = [_label(label) for label in choices.index]
        index = None if labels == list(range(len(labels))) else labels
        names = replace(names, index=index, index_names=list(map(_label, choices.index.names)))
    if names.is_named:
        return bounds, options, _place_outputs(names, options, device)
    for key in (*BY_OBJECTIVE, "constraint_tolerance"):
        if isinstance(options.get(key), Mapping):
            raise InputError(NEEDS_NAMES.format(key))
        if isinstance(as_dict_if_labelled(options.get(key)), Mapping):
            warn(f"{key} was read in order, since its names count only in a named run.")
    return bounds, options, names


def as_dict_if_labelled(value: Any) -> Any:
    """A dict for a Series that is labelled by name, and any other value as it is."""
    is_labelled = isinstance(value, pd.Series) and any(isinstance(key, str) for key in value.index)
    if is_labelled and not value.index.is_unique:
        raise InputError(f"A Series of options must have each name once, got {list(value.index)}.")
    return dict(zip(value.index, value.tolist(), strict=True)) if is_labelled else value


def in_order(name: str, values: Any, keys: Sequence[Hashable], default: Any = None) -> Any:
    """A dict's values in the order of `keys`. Without a `default`, it must have them all."""
    if not isinstance(values, Mapping):
        return values
    for key in values:
        if key not in keys:
            raise InputError(f"{name} has the unknown name {key!r}.{frames.suggestion(key, keys)}")
    if default is None and (lacking := [key for key in keys if key not in values]):
        raise InputError(f"{name} must have an entry for each of {keys}, but lacks {lacking}.")
    return [values.get(key, default) for key in keys]


def _read_space(space: Mapping[Any, Any], options: dict[str, Any]) -> list[Column]:
    if not space or not all(isinstance(name, str) for name in space):
        raise InputError(f"bounds must have the inputs' names as its keys, got {list(space)}.")
    if extra := [key for key in BY_INPUT if options.get(key)]:
        raise InputError(f"{extra[0]} is not needed: the entries of bounds say what each input is.")
    columns = [Column.of_entry(name, entry) for name, entry in space.items()]
    options["discrete_dims"] = {
        column.name: None if column.levels is None else column.codes
        for column, entry in zip(columns, space.values(), strict=True)
        if isinstance(entry, Integer) or column.is_ordered
    }
    options["log_dims"] = [name for name, entry in space.items() if getattr(entry, "log", False)]
    return columns


def _limits(column: Column, entry: Any) -> tuple[float, float]:
    return (
        (entry.low, entry.high) if column.levels is None else (min(column.codes), max(column.codes))
    )


def _read_columns(
    choices: pd.DataFrame, options: dict[str, Any], is_named: bool
) -> list[Column] | None:
    labels = list(choices.columns)
    if not choices.size:
        raise InputError(
            f"choices must not be empty, got shape {choices.shape}. If it was read from a file, "
            "check the separator."
        )
    if hint := frames.separator_hint(labels):
        warn(f"choices has the column {labels[0]!r}.{hint}")
    if not is_named:
        numeric = _as_numbers(choices)
        if len(set(map(_label, labels))) < len(labels) or list(map(_label, labels)) != labels:
            options["choices"] = choices.to_numpy()
            return None
        return [Column.of_series(numeric[label], is_category=False) for label in labels]
    frames.require("choices", labels, labels)
    for label in labels:
        if str(savable("The columns of choices", label)).startswith("Unnamed: "):
            warn(f"choices has the column {label!r}, which counts as an input. Drop it if need be.")
    categories = [labels[i] for i in _positions("cat_dims", options.get("cat_dims") or (), labels)]
    options["cat_dims"] = None
    return [Column.of_series(choices[label], label in categories) for label in labels]


def _as_numbers(choices: pd.DataFrame) -> pd.DataFrame:
    """A run that is not named takes whatever converts to numbers for numbers."""

    def convert(column: pd.Series) -> pd.Series:
        try:
            return column.astype(float)
        except (TypeError, ValueError):
            return column

    return choices.apply(convert)


def _label(label: Any) -> Any:
    try:
        return savable("", label)
    except InputError:
        return str(label)


def place_inputs(inputs: list[Column], options: dict[str, Any], is_named: bool) -> None:
    # In a run that is not named, a number is always a position.
    labels = [c.name if is_named or isinstance(c.name, str) else i for i, c in enumerate(inputs)]
    for key in BY_INPUT:
        if isinstance(value := options.get(key), Mapping):
            options[key] = dict(zip(_positions(key, value, labels), value.values(), strict=True))
        elif isinstance(value, list | tuple):
            options[key] = _positions(key, value, labels)
    if coded := {i: c.codes for i, c in enumerate(inputs) if c.is_category}:
        listed = options.get("cat_dims") or []
        options["cat_dims"] = (
            {**listed, **coded} if isinstance(listed, Mapping) else [*listed, *coded]
        )
    for key in ("inequality_constraints", "equality_constraints"):
        if isinstance(options.get(key), list | tuple):
            options[key] = [_place_terms(key, entry, inputs, labels) for entry in options[key]]
    for key in ("fixed_features", "target_fidelities"):
        if isinstance(fixed := options.get(key), Mapping):
            options[key] = placed = {}
            for i, value in zip(_positions(key, fixed, labels), fixed.values(), strict=True):
                is_listed = isinstance(i, int) and i < len(inputs) and inputs[i].levels is not None
                placed[i] = code_of(key, inputs[i], value) if is_listed else value


def code_of(name: str, column: Column, value: Any) -> float:
    """The number that stands for one of an input's levels."""
    code = float(column.encode([value])[0])
    if np.isnan(code):
        raise column.refusal(name, pd.Series([value], dtype=object, name=column.name), 0)
    if column.levels is not None and code not in column.codes:
        advice = frames.suggestion(value, column.levels)
        raise InputError(f"{name} has the unknown level {value!r} of {column.name!r}.{advice}")
    return code


def _place_terms(name: str, entry: Any, inputs: list[Column], labels: list[Hashable]) -> Any:
    if not isinstance(entry, tuple | list) or not entry or not isinstance(entry[0], list | tuple):
        return entry
    positions = _positions(name, entry[0], labels)
    if bad := [c.name for i, c in enumerate(inputs) if i in positions and not c.is_numeric]:
        raise InputError(
            f"{name} must be about numeric inputs, but {bad[0]!r} is a category. Numbers in "
            "order may be listed as Choice(levels, ordered=True)."
        )
    if bad := [c.name for i, c in enumerate(inputs) if i in positions and c.when]:
        raise InputError(
            f"{name} can't be about {bad[0]!r}, which has no value where it is inactive. Use "
            "nonlinear_inequality_constraints, whose functions get None there."
        )
    return (positions, *entry[1:])


def _positions(name: str, keys: Any, labels: list[Hashable]) -> list[Any]:
    for key in keys:
        if isinstance(key, str) and key not in labels:
            raise InputError(
                f"{name} has the unknown input {key!r}.{frames.suggestion(key, labels)}"
            )
    return [labels.index(key) if key in labels else key for key in keys]


def _place_outputs(names: Names, options: dict[str, Any], device: torch.device | None) -> Names:
    """The objectives are the keys of an option, or else wait for the first result."""
    objective, constraints = options.get("objective"), options.get("constraints")
    if isinstance(constraints, Mapping) or callable(constraints):
        raise InputError("constraints must be a list, such as [lambda Y: Y['memory'] - 8].")
    read = [probe("constraints", c, device)[0] for c in constraints or () if callable(c)]
    keyed = [options[key] for key in BY_OBJECTIVE[:2] if isinstance(options.get(key), Mapping)]
    objectives = first = [savable("maximize", key) for key in keyed[0]] if keyed else None
    if callable(objective):
        first, returned = probe("objective", objective, device)
        if not isinstance(returned, Mapping):
            raise InputError("In a named run, objective must return a dict of objectives by name.")
        objectives = list(returned)
    outputs = list(dict.fromkeys([*(first or ()), *(name for some in read for name in some)]))
    # A numeric column of choices may be an output, as long as something is left to measure.
    both = [column for column in names.inputs or () if column.name in outputs]
    may_be_known = options.get("choices") is not None and (len(both) < len(outputs) or not first)
    if bad := [c.name for c in both if not (may_be_known and c.is_numeric and not c.when)]:
        raise InputError(f"{bad[0]!r} is named as an input and as a result. Drop that input.")
    if objectives is None:
        if isinstance(options.get("ref_point"), Mapping):
            raise InputError("ref_point may be a dict only if maximize is one too.")
    else:
        flags = options["maximize"] = in_order(
            "maximize", options.get("maximize", True), objectives
        )
        options["epsilon"] = in_order("epsilon", options.get("epsilon"), objectives)
        if isinstance(point := options.get("ref_point"), Mapping):
            # An objective without an entry gets one that every design beats.
            rises = flags if isinstance(flags, list | tuple) else [flags] * len(objectives)
            lowest = {
                key: -UNBOUNDED if up else UNBOUNDED
                for key, up in zip(objectives, rises, strict=False)
            }
            options["ref_point"] = in_order("ref_point", lowest | dict(point), objectives)
    about = [some[0] if len(some) == 1 else tuple(some) for some in read]
    tolerance = options.get("constraint_tolerance")
    options["constraint_tolerance"] = in_order("constraint_tolerance", tolerance, about)
    return replace(names, outputs=outputs, objectives=objectives)
