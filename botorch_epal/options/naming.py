"""From a problem that is stated by name to the same one by position."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.exceptions import InputError, warn
from botorch_epal.spaces.names import Column, Integer, Names, Real, savable
from botorch_epal.utils import frames

BY_OBJECTIVE = ("maximize", "epsilon", "ref_point")
BY_INPUT = ("discrete_dims", "cat_dims", "log_dims")
NEEDS_NAMES = (
    "{} may be a dict only in a named run: one whose bounds are a dict, or whose choices are a "
    "DataFrame and whose maximize is a dict."
)


def by_position(bounds: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any], Names]:
    options, choices = dict(given), given.get("choices")
    is_frame, is_space = isinstance(choices, pd.DataFrame), isinstance(bounds, Mapping)
    names = Names(is_space or (is_frame and isinstance(options.get("maximize"), Mapping)))
    if is_space:
        names = replace(names, inputs=_read_space(bounds, options))
        bounds = [[*side] for side in zip(*map(_limits, bounds.values()), strict=True)]
    elif is_frame:
        names = replace(names, inputs=_read_columns(choices, options, names.is_named))
        is_frame = names.inputs is not None
    if names.inputs is not None:
        _place_inputs(names.inputs, options, names.is_named)
    if is_frame and choices is not None:
        options["choices"] = names.encode(
            "choices", choices if names.is_named else _as_numbers(choices)
        )
        labels = [_label(label) for label in choices.index]
        index = None if labels == list(range(len(labels))) else labels
        names = replace(names, index=index, index_names=list(map(_label, choices.index.names)))
    if names.is_named:
        return bounds, options, _place_outputs(names, options)
    for key in (*BY_OBJECTIVE, "constraint_tolerance"):
        if isinstance(options.get(key), Mapping):
            raise InputError(NEEDS_NAMES.format(key))
    return bounds, options, names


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


@dataclass(frozen=True)
class ByName:
    """Calls the user's function with a dict of tensors, in place of their last dimension."""

    function: Callable[..., Any]
    names: Sequence[Hashable]
    returns: Sequence[Hashable] | None = None

    def __call__(self, values: Tensor) -> Tensor:
        result = self.function(dict(zip(self.names, values.unbind(-1), strict=True)))
        if self.returns is None:
            return result
        return torch.stack([result[name] for name in self.returns], dim=-1)


def _read_space(space: Mapping[Any, Any], options: dict[str, Any]) -> list[Column]:
    if not space or not all(isinstance(name, str) for name in space):
        raise InputError(f"bounds must have the inputs' names as its keys, got {list(space)}.")
    if extra := [key for key in BY_INPUT if options.get(key)]:
        raise InputError(f"{extra[0]} is not needed: the entries of bounds say what each input is.")
    columns = [Column.of_entry(name, entry) for name, entry in space.items()]
    options["discrete_dims"] = [name for name, entry in space.items() if isinstance(entry, Integer)]
    options["log_dims"] = [name for name, entry in space.items() if getattr(entry, "log", False)]
    return columns


def _limits(entry: Any) -> tuple[float, float]:
    return (entry.low, entry.high) if isinstance(entry, Real | Integer) else (0, len(entry) - 1)


def _read_columns(
    choices: pd.DataFrame, options: dict[str, Any], is_named: bool
) -> list[Column] | None:
    labels = list(choices.columns)
    if not choices.size:
        raise InputError(
            f"choices must not be empty, got shape {choices.shape}. If it was read from a file, "
            "check the separator."
        )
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


def _place_inputs(inputs: list[Column], options: dict[str, Any], is_named: bool) -> None:
    # In a run that is not named, a number is always a position.
    labels = [c.name if is_named or isinstance(c.name, str) else i for i, c in enumerate(inputs)]
    for key in BY_INPUT:
        if isinstance(value := options.get(key), Mapping):
            options[key] = dict(zip(_positions(key, value, labels), value.values(), strict=True))
        elif isinstance(value, list | tuple):
            options[key] = _positions(key, value, labels)
    if coded := {i: range(len(c.levels)) for i, c in enumerate(inputs) if c.levels is not None}:
        listed = options.get("cat_dims") or []
        options["cat_dims"] = (
            {**listed, **coded} if isinstance(listed, Mapping) else [*listed, *coded]
        )
    for key in ("inequality_constraints", "equality_constraints"):
        if isinstance(options.get(key), list | tuple):
            options[key] = [_place_terms(key, entry, inputs, labels) for entry in options[key]]
    if isinstance(fixed := options.get("fixed_features"), Mapping):
        options["fixed_features"] = placed = {}
        for i, value in zip(
            _positions("fixed_features", fixed, labels), fixed.values(), strict=True
        ):
            if i in coded:
                cell = pd.Series([value], dtype=object, name=inputs[i].name)
                value = inputs[i].encode("fixed_features", cell)[0]
            placed[i] = value


def _place_terms(name: str, entry: Any, inputs: list[Column], labels: list[Hashable]) -> Any:
    if not isinstance(entry, tuple | list) or not entry or not isinstance(entry[0], list | tuple):
        return entry
    positions = _positions(name, entry[0], labels)
    if bad := [c.name for i, c in enumerate(inputs) if i in positions and c.levels is not None]:
        raise InputError(f"{name} must be about numeric inputs, but {bad[0]!r} is a category.")
    return (positions, *entry[1:])


def _positions(name: str, keys: Any, labels: list[Hashable]) -> list[Any]:
    for key in keys:
        if isinstance(key, str) and key not in labels:
            raise InputError(
                f"{name} has the unknown input {key!r}.{frames.suggestion(key, labels)}"
            )
    return [labels.index(key) if key in labels else key for key in keys]


def _place_outputs(names: Names, options: dict[str, Any]) -> Names:
    """The objectives are the keys of an option, or else wait for the first result."""
    objective, constraints = options.get("objective"), options.get("constraints")
    if isinstance(constraints, Mapping) or callable(constraints):
        raise InputError("constraints must be a list, such as [lambda Y: Y['memory'] - 8].")
    read = [_probe("constraints", c)[0] for c in constraints or () if callable(c)]
    keyed = [options[key] for key in BY_OBJECTIVE[:2] if isinstance(options.get(key), Mapping)]
    objectives = first = [savable("maximize", key) for key in keyed[0]] if keyed else None
    if callable(objective):
        first, returned = _probe("objective", objective)
        if not isinstance(returned, Mapping):
            raise InputError("In a named run, objective must return a dict of objectives by name.")
        objectives = list(returned)
    outputs = list(dict.fromkeys([*(first or ()), *(name for some in read for name in some)]))
    if both := [column.name for column in names.inputs or () if column.name in outputs]:
        raise InputError(f"{both[0]!r} is named as an input and as a result. Drop that input.")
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
                key: -1e100 if up else 1e100 for key, up in zip(objectives, rises, strict=False)
            }
            options["ref_point"] = in_order("ref_point", lowest | dict(point), objectives)
    about = [some[0] if len(some) == 1 else tuple(some) for some in read]
    tolerance = options.get("constraint_tolerance")
    options["constraint_tolerance"] = in_order("constraint_tolerance", tolerance, about)
    return replace(names, outputs=outputs, objectives=objectives)


class _Recorder(dict[Hashable, Tensor]):
    def __missing__(self, name: Hashable) -> Tensor:
        if not isinstance(name, str):
            raise KeyError(name)
        return self.setdefault(name, torch.ones(3, dtype=torch.float64, device="cpu"))


def _probe(name: str, function: Callable[..., Any]) -> tuple[list[Hashable], Any]:
    """The outputs that a function reads, and what it returns."""
    try:
        returned = function(seen := _Recorder())
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"In a named run, {name} gets a dict of tensors, as in Y['cost']. It raised {error!r}."
        ) from error
    return list(seen), returned
