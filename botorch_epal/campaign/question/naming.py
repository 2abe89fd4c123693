"""The names of a question's inputs and outputs: stated, seen in the trials, or generated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.names import Names, generated
from botorch_epal.campaign.names.plain import as_note, savable
from botorch_epal.campaign.question.functions import probe
from botorch_epal.campaign.question.prefer import read_prefer
from botorch_epal.campaign.question.question import Question
from botorch_epal.exceptions import AbsentFunction, InputError


def names_of(question: Question, seen: Names | None) -> Names:
    """`seen` are the run's names so far, which serve where the question states none."""
    bounds, choices = question.bounds, question.choices
    if choices is not None and 0 in choices.shape:
        raise InputError(
            f"choices must not be empty, got shape {tuple(choices.shape)}. If it was read from a "
            "file, check the separator."
        )
    if isinstance(bounds, Mapping):
        if not bounds or not all(isinstance(name, str) for name in bounds):
            raise InputError(f"bounds must have the inputs' names as its keys, got {list(bounds)}.")
        names = Names(True, [Column.of_entry(name, entry) for name, entry in bounds.items()])
        _ = names.rules  # a wrong condition is an error now
    elif isinstance(choices, pd.DataFrame):
        names = Names(question.is_named, _columns_of_choices(question, choices))
    elif not isinstance(table := choices if bounds is None else bounds, Tensor):
        raise InputError("Pass bounds (2 x d) or choices (n x d); got neither.")
    elif seen is not None and seen.d == table.shape[-1]:
        names = Names(False, list(map(Column, seen.input_names)), generated=seen.generated)
    else:
        names = Names(False, list(map(Column, generated("x", table.shape[-1]))))
        names = replace(names, generated=frozenset(["inputs"]))
    if isinstance(choices, pd.DataFrame):
        labels = as_note(choices.index.tolist())
        index = None if labels == list(range(len(labels))) else labels
        names = replace(names, index=index, index_names=as_note(list(choices.index.names)))
    return with_outputs(question, names, seen or names)


def with_outputs(question: Question, names: Names, seen: Names) -> Names:
    """The objectives are the keys of an option, or else wait for the first result."""
    formulas = _formulas(question)
    if taken := [name for name in formulas if name in names.input_names]:
        raise InputError(f"{taken[0]!r} is named as an input and in known.")
    if not names.is_named:
        outputs, unseen = seen.outputs, {"outputs"} & seen.generated
        if outputs is None:
            outputs, unseen = _outputs_of_costs(question.costs), {"outputs"}
        objectives = outputs if question.objective is None else None
        unseen |= names.generated & {"inputs"}
        return replace(names, outputs=outputs, objectives=objectives, generated=frozenset(unseen))
    try:
        objectives, first = _stated_objectives(question, seen)
        read = [name for some in constraint_reads(question) for name in some]
        limited = [name for name in limited_by(question) if name not in (objectives or ())]
        outputs = list(dict.fromkeys([*first, *read, *limited, *formulas]))
    except AbsentFunction:
        objectives, outputs = seen.objectives, seen.outputs or []
    # A numeric column of choices may be an output, as long as something is left to measure.
    both = [column for column in names.inputs if column.name in outputs]
    may_be_known = question.choices is not None and (len(both) < len(outputs) or not objectives)
    if bad := [c.name for c in both if not (may_be_known and c.is_numeric and not c.when)]:
        raise InputError(f"{bad[0]!r} is named as an input and as a result. Drop that input.")
    names = replace(names, outputs=outputs if objectives else None, objectives=objectives)
    _check_formulas(names := replace(names, formulas=formulas))
    return names


def _formulas(question: Question) -> dict[Hashable, Any]:
    if (known := question.known) is None:
        return {}
    if not isinstance(known, Mapping) or not all(map(callable, known.values())):
        raise InputError(
            f'known must map outputs to functions, as in {{"cost": f}}; got {known!r}.'
        )
    if known and not question.is_named:
        raise InputError("known needs a named run: one whose bounds are a dict.")
    return {savable("known", name): function for name, function in known.items()}


def _check_formulas(names: Names) -> None:
    for name in names.formulas:
        if names.objectives is None:
            raise InputError("known needs maximize as a dict, which says what the objectives are.")
        if not names.measured:
            raise InputError("Every output is in known, so there is nothing to measure.")
        alike = [x for x in names.measured if frames.folded(str(x)) == frames.folded(str(name))]
        if alike:
            raise InputError(f"known has {name!r}, but the output is {alike[0]!r}. Spell it so.")


def with_former_levels(names: Names, seen: Names | None) -> Names:
    """A category that was dropped keeps a number, for the trials that have it."""
    inputs, _, respelt = names.respelling(seen or names)
    known = {inputs.get(c.name, c.name): c.known for c in seen.inputs} if seen else {}
    columns = list(names.inputs)
    for i, c in enumerate(columns):
        gone = [x for x in known.get(c.name, ()) if x not in c.known and (c.name, x) not in respelt]
        columns[i] = replace(c, former=gone) if c.is_category else c
    return replace(names, inputs=columns)


def constraint_reads(question: Question) -> list[list[Hashable]]:
    """In a named run, the outputs that each constraint reads."""
    return [probe("constraints", c, question.device)[0] for c in question.constraints or ()]


def limited_by(question: Question) -> list[Hashable]:
    """In a named run, the outputs and objectives that `prefer` has a limit on."""
    prefer = read_prefer(question.prefer)
    return [] if prefer is None else [name for _, name, _ in prefer.limits]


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


def as_numbers(choices: pd.DataFrame) -> pd.DataFrame:
    """A run that is not named takes whatever converts to numbers for numbers."""
    numeric = choices.copy()
    for label in choices.columns:
        with suppress(TypeError, ValueError):
            numeric[label] = choices[label].astype(float)
    return numeric


def _columns_of_choices(question: Question, choices: pd.DataFrame) -> list[Column]:
    if not question.is_named:
        return [Column.of_series(cells, False) for _, cells in as_numbers(choices).items()]
    labels = [savable("The columns of choices", label) for label in choices.columns]
    frames.require("choices", labels, labels)
    position = Names(True, list(map(Column, labels))).position
    categories = {position("cat_dims", key) for key in question.cat_dims or ()}
    return [Column.of_series(choices[label], i in categories) for i, label in enumerate(labels)]


def _stated_objectives(question: Question, seen: Names) -> tuple[list[Any] | None, list[Any]]:
    """Their names, and the outputs that they follow from."""
    if question.objective is not None:
        read, returned = probe("objective", question.objective, question.device)
        if not isinstance(returned, Mapping):
            raise InputError("In a named run, objective must return a dict of objectives by name.")
        return list(returned), read
    keyed = [x for x in (question.maximize, question.epsilon) if isinstance(x, Mapping)]
    objectives = [savable("maximize", key) for key in keyed[0]] if keyed else seen.objectives
    return objectives, objectives or []


def _outputs_of_costs(costs: Any) -> list[Hashable] | None:
    if isinstance(costs, Mapping):
        costs = [key for group in costs for key in (group if type(group) is tuple else [group])]
    return generated("y", len(costs)) if isinstance(costs, list | tuple) and costs else None
