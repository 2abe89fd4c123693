"""From the arguments of any way in to a `Question`, and from one `Question` to a changed copy."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import Choice, Integer, Real
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.question import inputs, naming
from botorch_epal.campaign.question.question import OPTIONS, Question
from botorch_epal.engine.registry import method_for
from botorch_epal.engine.utils.tensors import device_within
from botorch_epal.exceptions import InputError

BY_OBJECTIVE = ("maximize", "epsilon", "ref_point")


def question_of(nearby: torch.device | None = None, /, **options: Any) -> Question:
    """It computes on `nearby`, unless `device` or a tensor among the options says where."""
    home = device_within([options.get("bounds"), options.get("choices")]) or nearby or "cpu"
    return _with(Question(device=str(home)), options)


def changed(question: Question, names: Names, changes: Mapping[str, Any]) -> Question:
    """The question with `changes`. Dicts of bounds and of ε need hold only what is new."""
    implied: dict[str, Any] = {}
    if "constraints" in changes:
        implied["constraint_tolerance"] = None
    if "target_fidelities" in changes and not changes["target_fidelities"]:
        implied["fidelity_cost"] = None
    if isinstance(delta := changes.get("delta"), float) and "method" not in changes:
        implied["method"] = question.method and method_for(question.method, delta)
    new = _with(question, implied | dict(changes))
    if not question.is_named:
        dtype = inputs.dtype_of(question.bounds, question.choices)
        tensors: Any = {k: x.to(dtype) for k, x in vars(new).items() if isinstance(x, Tensor)}
        return replace(new, **tensors)
    if isinstance(new.bounds, Mapping) and "bounds" in changes:
        if question.bounds is None:
            bounds = _entries_of_choices(question, names) | dict(new.bounds)
            new = replace(new, bounds=bounds, cat_dims=None, discrete_dims=None, log_dims=None)
        else:
            new = replace(new, bounds={**question.bounds, **new.bounds})  # type: ignore[dict-item]
    if names.objectives and changes.keys() & {"maximize", "epsilon", "objective", "constraints"}:
        return _with_entries_kept(question, new, names, changes.keys())
    return new


def check_known(options: Collection[str], known: Collection[str] = OPTIONS) -> None:
    if unknown := {*options} - {*known}:
        raise TypeError(f"Unexpected keyword arguments: {', '.join(sorted(unknown))}.")


def copied(value: Any) -> Any:
    """In Python's own types, so that it can be saved, and later changes don't reach it."""
    if isinstance(value, pd.Series) and any(isinstance(key, str) for key in value.index):
        if not value.index.is_unique:
            raise InputError(f"A Series must have each name once, got {list(value.index)}.")
        value = value.to_dict()
    if isinstance(value, Real | Integer | Choice):
        return replace(value, **copied(vars(value)))
    if isinstance(value := frames.plain(value), Mapping):
        return {copied(key): copied(item) for key, item in value.items()}
    if (
        not isinstance(value, Collection)
        or isinstance(value, str | pd.DataFrame)
        or callable(value)
    ):
        return value
    return (tuple if isinstance(value, tuple) else list)(map(copied, value))


def _with(question: Question, options: Mapping[str, Any]) -> Question:
    check_known(options)
    own = dict(options)
    for key, value in options.items():
        if key == "device":
            own[key] = str(inputs.as_device(question.device if value is None else value))
        elif key == "bounds" and value is not None and not isinstance(value, Mapping):
            own[key] = inputs.as_bounds(value).to(inputs.dtype_of(value))
        elif key == "fidelity_cost" and isinstance(value, pd.Series):
            own[key] = copied(value.to_dict())
        elif key not in ("choices", "earlier"):
            own[key] = copied(value)
    new = replace(question, **own)
    return new if own.get("choices") is None else replace(new, choices=_own_choices(new))


def _own_choices(question: Question) -> Tensor | pd.DataFrame:
    if not isinstance(choices := question.choices, pd.DataFrame):
        return inputs.as_matrix("choices", choices).to(inputs.dtype_of(choices))
    if isinstance(question.bounds, Mapping):  # which says what the inputs are
        return choices.copy()
    labels = list(choices.columns)
    if hint := frames.separator_hint(labels):
        raise InputError(f"choices has the column {labels[0]!r}.{hint} Or else rename the column.")
    for label in filter(frames.is_blank_header, labels):
        # A table that pandas saved has its index first, under no header.
        if question.is_named and label == labels[0] and choices[label].isna().all():
            choices = choices.drop(columns=label)
        elif question.is_named and label == labels[0] and choices[label].is_unique:
            choices = choices.set_index(label).rename_axis(None)
        else:
            raise InputError(
                f"choices has the column {label!r}, which had no header in its file. If it is an "
                "input, name it. If not, drop it, or read the file with index_col=0."
            )
    if question.is_named or len(set(labels)) == len(labels) and as_note(labels) == labels:
        return choices.copy()
    return inputs.as_matrix("choices", choices)


def _entries_of_choices(question: Question, names: Names) -> dict[Any, Any]:
    """Bounds that leave every choice in."""
    table: pd.DataFrame = question.choices
    entries: dict[Any, Any] = {}
    logs = {names.position("log_dims", key) for key in question.log_dims or ()}
    for i, column in enumerate(names.inputs):
        cells, kind = table[column.name].tolist(), Integer if column.is_integer else Real
        entries[column.name] = column.levels or kind(min(cells), max(cells), i in logs)
    return entries


def _with_entries_kept(
    old: Question, new: Question, names: Names, changes: Collection[str]
) -> Question:
    """When the results that count change, what was stated of each stays with its name."""

    def by_name(value: Any, keys: list[Any]) -> Any:
        if value is None or isinstance(value, Mapping):
            return value
        each = value if isinstance(value, list | tuple) else [value] * len(keys)
        return dict(zip(keys, each, strict=True)) if len(each) == len(keys) else value

    objectives, outputs = names.objectives or [], names.outputs or []
    if new.objective is None:
        new = replace(new, maximize=by_name(new.maximize, objectives))
    now = naming.with_outputs(new, names, names)
    kept: dict[str, Any] = {}
    for key in BY_OBJECTIVE:
        before = by_name(getattr(old, key), objectives) or {}
        entries = {name: x for name, x in before.items() if name in (now.objectives or ())}
        if key not in changes:
            kept[key] = entries or getattr(Question, key)
        elif key == "epsilon" and isinstance(new.epsilon, Mapping):
            kept[key] = entries | dict(new.epsilon)
    if "noise_std" not in changes and isinstance(old.noise_std, list | tuple | Mapping):
        noise = by_name(old.noise_std, outputs)
        kept["noise_std"] = {name: x for name, x in noise.items() if name in (now.outputs or ())}
    if "costs" not in changes and old.costs is not None:
        kept["costs"] = by_name(old.costs, names.measured)
    return replace(new, **kept)
