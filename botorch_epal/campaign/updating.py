"""Put the trials of a run under another question."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.io import checkpoint
from botorch_epal.campaign.io.migrations import space_digest
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question import naming, restating
from botorch_epal.campaign.question.fitter import Fitter
from botorch_epal.campaign.question.inputs import as_count
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.state import RunState, common_start
from botorch_epal.campaign.trials.matching import Matcher
from botorch_epal.campaign.trials.observations import designs_of, split_error
from botorch_epal.campaign.trials.record import Record, inputs_of
from botorch_epal.engine.utils.caveat import format_list
from botorch_epal.exceptions import InputError, warn

# Options that leave the meaning of an earlier certificate as it was.
SAME_GOAL = {"epsilon", "max_cells", "num_initial", "policy", "seed", "fidelity_cost"}


def updated(
    state: RunState, changes: Mapping[str, Any], past: Any, is_complete: bool = False
) -> RunState:
    """The state under the changed options, with every trial.

    If `is_complete`, a dict among the changes holds all of its entries.
    """
    old, options = state.settings, dict(changes)
    model = options.pop("model", state.fitter.model)
    num_initial = options.pop("num_initial", state.num_initial)
    noise_std = options.pop("noise_std", None)
    settings = restating.updated(old, options, is_complete)
    if "noise_std" not in changes:
        noise_std = restating.noise_by_name(old.names, state.noise_std, settings.names.outputs)
    if num_initial is None:
        num_initial = settings.default_num_initial
    record = _with_past(state.record, old, settings, naming.as_dict_if_labelled(past))
    if changes.get("choices") is not None and settings.names.is_named:
        record = _among_new_choices(record, settings)
    _check_outputs(record, old, settings)
    fitter, noise = Fitter(settings, model), settings.read_noise(noise_std)
    new = RunState.of(fitter, as_count("num_initial", num_initial, 0), noise, record)
    if lost := sorted(set(state.numbers) - set(new.numbers)):
        warn(
            f"Trials {format_list(lost)} stay in the record, but can't teach the model: they lack "
            "every output, or have a level that is no longer among the ordered ones."
        )
    if stranded := sorted(_pending_outside(new) - _pending_outside(state)):
        warn(
            f"Trials {format_list(stranded)} are pending, but now lie outside the space. Withdraw "
            "those that you won't run. The others will never be returned."
        )
    is_same = changes.keys() <= SAME_GOAL and common_start(state.data, new.data) == len(state.data)
    is_same &= old.relative == settings.relative
    spaces = dict.fromkeys([*state.earlier_spaces, space_digest(checkpoint.options_of(state))])
    return replace(new, history=state.history if is_same else {}, earlier_spaces=tuple(spaces))


def _pending_outside(state: RunState) -> set[int]:
    if not (numbers := state.record.awaited):
        return set()
    X = designs_of(state.settings, state.record, numbers)
    is_outside = ~state.settings.proposal_space.contains(X.nan_to_num()) | X.isnan().any(-1)
    return set(itertools.compress(numbers, is_outside.tolist()))


def _with_past(record: Record, old: Settings, new: Settings, past: Any) -> Record:
    """The record with a value of each new input in every trial."""
    names, known = new.names, old.names.input_names
    added = [c for c in names.inputs or () if c.name not in known] * names.is_named
    if past is not None and not isinstance(past, Mapping):
        raise InputError(f"past must map new inputs to their values, got {past!r}.")
    for name in (past := past or {}):
        if name not in (expected := [column.name for column in added]):
            raise InputError(f"past must be about new inputs, {expected}; got {name!r}.")
    trials = []
    for trial in record.trials:
        # A new input may have been told all along, as a note.
        values = {c.name: trial.results.get(c.name, as_note(past.get(c.name))) for c in added}
        notes = {key: value for key, value in trial.results.items() if key not in values}
        trials.append(replace(trial, inputs=trial.inputs | values, results=notes))
    record = replace(record, trials=tuple(trials))
    X = record.encode(names, new.space.d, range(len(trials)))
    for i, column in enumerate(names.inputs or ()):
        for number in np.flatnonzero(np.isnan(X[:, i])).tolist() if names.is_named else ():
            value = trials[number].inputs[column.name]
            if column in added and value is None:
                raise InputError(
                    f"Trial {number} has no value of the new input {column.name!r}. Give the one "
                    f"that earlier trials had, as in past={{{column.name!r}: ...}}."
                )
            if column in added:
                raise column.refusal("past", pd.Series([value], [number], object, column.name), 0)
    return record


def _among_new_choices(record: Record, settings: Settings) -> Record:
    """A design that is still a choice has that row's label, and its known outputs, such as a
    price."""
    if not (trials := record.trials):
        return record
    names, changes = settings.names, []
    keys = [names.input_names[i] for i in names.known_outputs.values()]
    X = designs_of(settings, record, range(len(trials))).cpu().numpy()
    X, rows = Matcher(settings).to_choices(X, [(t.choice,) for t in trials], False, X)
    for number, (trial, now, row) in enumerate(zip(trials, inputs_of(names, X), rows, strict=True)):
        if row is not None:
            known = {key: now[key] for key in keys}
            inputs, label = trial.inputs | known, names.choice_label(row)
            changes.append((number, replace(trial, inputs=inputs, choice=label)))
    return record.with_trials(changes)


def _check_outputs(record: Record, old: Settings, new: Settings) -> None:
    """A result that was only a note must hold numbers to become an output."""
    names = new.names
    taken = [*(old.names.outputs or ()), *names.input_names]
    done = {n: record.trials[n].results for n in record.numbers(State.done)}
    for key in names.outputs or () if names.is_named and done else ():
        if key in taken:
            continue
        cells = np.fromiter((split_error(told.get(key))[0] for told in done.values()), dtype=object)
        values = frames.to_numbers("The record", pd.Series(cells, list(done), name=key))
        if np.isnan(values).all():
            told = list(dict.fromkeys(name for results in done.values() for name in results))
            warn(f"No earlier trial has a value of {key!r}.{frames.suggestion(key, told)}")
