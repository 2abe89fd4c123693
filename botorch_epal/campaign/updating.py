"""Put the trials of a run under another question."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.compiling import settings_of
from botorch_epal.campaign.question.question import SAME_GOAL, Question
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.stating import copied
from botorch_epal.campaign.state import RunState, common_start
from botorch_epal.campaign.trials.matching import Matcher
from botorch_epal.campaign.trials.observations import designs_of, split_error
from botorch_epal.campaign.trials.record import Record
from botorch_epal.engine.utils.caveat import format_list
from botorch_epal.exceptions import InputError, warn


def restated(state: RunState, question: Question, past: Any = None) -> RunState:
    """The state under another question, with every trial. `past` has the values of new inputs."""
    old = state.settings
    if question.is_named != old.names.is_named:
        raise InputError("update can't turn a named run into one without names, or the reverse.")
    question = replace(question, seed=old.seed) if question.seed is None else question
    settings = settings_of(question, old.names)
    record = state.record.following(old.names, settings.names)
    if question.is_named:
        record = _with_past(record, old, settings, copied(past))
        settings = _with_earlier_respelt(settings, old)
        if question.choices is not old.question.choices and question.choices is not None:
            record = _among_new_choices(record, settings)
        _check_outputs(record, old, settings)
    elif settings.d != old.d or past:
        raise InputError(f"The run has {old.d} inputs. Only a named run can gain or lose one.")
    new = RunState.of(settings, record)
    _warn_of_dropped_levels(record, old, settings)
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
    is_same = old.differences(settings) <= SAME_GOAL
    is_same &= common_start(state.data, new.data) == len(state.data)
    lineage = replace(state.lineage, spaces=(*state.lineage.spaces, old.space_digest))
    return replace(new, history=state.history if is_same else {}, lineage=lineage)


def _warn_of_dropped_levels(record: Record, old: Settings, new: Settings) -> None:
    former = {column.name: column.former for column in old.names.inputs}
    for column in new.names.inputs:
        if not column.former or column.name not in former:
            continue
        told = [record.trials[number].inputs[column.name] for number in record.order]
        if dropped := [x for x in column.former if x not in former[column.name] and x in told]:
            warn(
                f"{sum(x in dropped for x in told)} results have the levels {dropped} of "
                f"{column.name!r}, which are no longer listed. They still teach the model, but are "
                "never returned. If a level was only renamed, give it its old name again."
            )


def _pending_outside(state: RunState) -> set[int]:
    if not (numbers := state.record.awaited):
        return set()
    X = designs_of(state.settings, state.record, numbers)
    is_outside = ~state.settings.proposal_space.contains(X.nan_to_num()) | X.isnan().any(-1)
    return set(itertools.compress(numbers, is_outside.tolist()))


def _with_past(record: Record, old: Settings, new: Settings, past: Any) -> Record:
    """The record with a value of each new input in every trial."""
    names, respelt = new.names, new.names.respelling(old.names)[0]
    known = [respelt.get(name, name) for name in old.names.input_names]
    added = [column for column in names.inputs if column.name not in known]
    if missing := [name for name in known if name not in names.input_names]:
        raise InputError(
            f"The input {missing[0]!r} is missing, but earlier results depend on it. Keep it, and "
            "hold it at a single value or level."
        )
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
    X = record.encode(names, range(len(trials)))
    for column in added:
        for number in np.flatnonzero(np.isnan(X[:, names.inputs.index(column)])).tolist():
            if (value := trials[number].inputs[column.name]) is None:
                raise InputError(
                    f"Trial {number} has no value of the new input {column.name!r}. Give the one "
                    f"that earlier trials had, as in past={{{column.name!r}: ...}}."
                )
            raise column.refusal("past", pd.Series([value], [number], object, column.name), 0)
    return record


def _with_earlier_respelt(new: Settings, old: Settings) -> Settings:
    inputs, outputs, levels = new.names.respelling(old.names)
    if new.question.earlier is None or not (inputs or outputs or levels):
        return new
    return new.with_earlier([x.renamed(inputs | outputs, levels) for x in new.earlier])


def _among_new_choices(record: Record, settings: Settings) -> Record:
    """A design that is still a choice has that row's label, and its known outputs, such as a
    price."""
    if not (trials := record.trials):
        return record
    names, changes = settings.names, []
    keys = [names.input_names[i] for i in names.known_outputs.values()]
    X = designs_of(settings, record, range(len(trials))).cpu().numpy()
    X, rows = Matcher(settings).to_choices(X, [(t.choice,) for t in trials], False, X)
    for number, (trial, now, row) in enumerate(zip(trials, names.designs(X), rows, strict=True)):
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
    for key in (key for key in names.measured if done and key not in taken):
        cells = np.fromiter((split_error(told.get(key))[0] for told in done.values()), dtype=object)
        values = frames.to_numbers("The record", pd.Series(cells, list(done), name=key))
        if np.isnan(values).all():
            text = f"No earlier trial has a value of {key!r}."
            told = {name for results in done.values() for name in results} - {*names.measured}
            if alike := [name for name in told if frames.is_misspelt(name, key)]:
                raise InputError(f"{text} They have {alike[0]!r}: if that is it, spell it so.")
            dropped = [name for name in old.names.measured if name in told]
            warn(f"{text} Their results of {dropped} no longer count." if dropped else text)
