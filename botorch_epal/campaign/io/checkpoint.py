"""A run as nested dictionaries of tensors and plain values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from botorch_epal.campaign.io import codec, keys
from botorch_epal.campaign.io.migrations import upgraded
from botorch_epal.campaign.question.compiling import compiled
from botorch_epal.campaign.question.functions import Absent, as_weighted_sums, functions_in
from botorch_epal.campaign.question.inputs import as_device
from botorch_epal.campaign.question.question import Question
from botorch_epal.campaign.question.stating import check_known, copied
from botorch_epal.campaign.state import Lineage, RunState
from botorch_epal.engine.utils.tensors import map_tensors
from botorch_epal.exceptions import AbsentFunction, CheckpointError, InputError


def to_state_dict(state: RunState) -> dict[str, Any]:
    settings = state.settings
    return {
        "format": keys.FORMAT,
        "version": keys.VERSION,
        "run": state.lineage.run,
        "revision": state.lineage.revision,
        **keys.question_to_json(with_weighted_sums(state)),
        "names": keys.names_to_json(settings.names),
        **keys.record_to_json(state.record),
        # These two follow from the trials. They are for programs that read a file with NumPy.
        "data": codec.to_json(codec.keyed(state.data, ("X", "Y", "Yvar"))),
        "pending": state.pending_designs(),
        "history": {str(n): list(values) for n, values in state.history.items()},
        "paper": state.paper and keys.paper_to_json(state.paper),
        "is_out_of_budget": state.is_out_of_budget,
        "spaces": list(dict.fromkeys([settings.space_digest, *state.lineage.spaces])),
    }


def from_state_dict(
    saved: dict[str, Any],
    functions: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
) -> RunState:
    """`functions` are options that hold code. One that is not among them gets a stand-in."""
    saved = upgraded(saved, "The state")
    try:
        try:
            device = as_device(device or saved["device"])
        except InputError as error:
            raise CheckpointError(f"{error} Pass device='cpu' to load.") from None
        question, seen = keys.question_from_json(saved, str(device)), keys.names_from_json(saved)
        settings = compiled(_with_functions(question, functions or {}), seen)
        is_same, record = settings.names.outputs == seen.outputs, keys.record_from_json(saved)
        if not is_same or not _has_criteria_of(question, state := RunState.of(settings, record)):
            raise CheckpointError("The saved run has a different objective or constraints.")
        paper = saved["paper"] and keys.paper_from_json(saved["paper"])
        return replace(
            state,
            history={int(n): values for n, values in saved["history"].items()},
            paper=map_tensors(paper, lambda _, x: x.to(device)),
            is_out_of_budget=saved["is_out_of_budget"],
            lineage=Lineage(saved["run"], saved["revision"], tuple(saved["spaces"])),
        )
    except KeyError as error:
        raise CheckpointError(f"The saved run is incomplete: {error!r}.") from error


def with_weighted_sums(state: RunState) -> Question:
    """The run's question, with an affine objective and constraints in a form that can be saved."""
    settings, criteria = state.settings, state.criteria
    question, code = settings.question, functions_of(settings.question)
    is_affine = criteria is not None and criteria.function is None and criteria.derived is None
    if criteria is None or not is_affine or not code.keys() & {"objective", "constraints"}:
        return question
    objective, constraints = as_weighted_sums(
        criteria.weight, criteria.offset, criteria.num_objectives, settings.maximize, settings.names
    )
    return replace(
        question,
        objective=None if question.objective is None else objective,
        constraints=constraints,
    )


def functions_of(question: Question) -> dict[str, Any]:
    """The options that a checkpoint can't hold."""
    options = vars(question).items()
    return {k: x for k, x in options if not all(map(codec.is_savable, functions_in(x)))}


def lacking(state: RunState) -> list[str]:
    """The options that have stand-ins."""
    options = vars(state.settings.question).items()
    return [k for k, x in options if any(isinstance(f, Absent) for f in functions_in(x))]


def _with_functions(question: Question, functions: Mapping[str, Any]) -> Question:
    check_known(functions)
    given = {key: copied(x) for key, x in functions.items() if x is not None and x != []}
    for key, value in given.items():
        if not functions_in(value):
            raise InputError(f"load takes only functions. To change {key}, call update().")
        if (count := len(functions_in(getattr(question, key)))) != len(functions_in(value)):
            raise CheckpointError(
                f"The saved run has different {key}: {count} functions, where "
                f"{len(functions_in(value))} were passed."
            )
    return replace(question, **given)


def _has_criteria_of(saved: Question, state: RunState) -> bool:
    """Functions that were passed again must agree with any weighted sums that were saved."""
    settings, ours = state.settings, state.criteria
    goal: Any = {"objective": saved.objective, "constraints": list(saved.constraints or ())}
    try:
        theirs = ours and replace(settings, **goal).criteria(len(settings.names.outputs or ()))
    except AbsentFunction:
        return True
    return not (ours and theirs) or (
        ours.weight.shape == theirs.weight.shape
        and torch.allclose(ours.weight, theirs.weight)
        and torch.allclose(ours.offset, theirs.offset)
    )
