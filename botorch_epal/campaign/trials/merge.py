"""The one merge: told tables, sheets, Optuna, Ax and a second saver all enter their rows here."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from botorch_epal.campaign.names.states import VOID, State
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.observations import designs_of, measurement, values_of
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.utils.caveat import format_list


@dataclass(frozen=True, kw_only=True)
class Row:
    """What a source says of one trial. Whatever it leaves out stays as it is."""

    number: int | None = None  # the trial's identity, or None for a new one
    inputs: dict[Hashable, Any] = field(default_factory=dict)
    choice: Any = None  # the label of the choice that these inputs are
    results: dict[Hashable, Any] = field(default_factory=dict)  # and notes
    variances: dict[Hashable, float] = field(default_factory=dict)
    # None: it has ended. Pending: it has ended only if it now has all its results.
    state: State | None = None
    absent: tuple[Hashable, ...] = ()  # with costs, the outputs that it is silent about
    asked: tuple[Hashable, ...] | None = None  # and those that it was meant to have, if it says
    labels: tuple[Any, ...] = ()  # whatever may help to find its number


def merged(
    settings: Settings, record: Record, rows: Sequence[Row], source: str | None = None
) -> tuple[Record, list[int]]:
    """The record with these rows, and each row's number. What they replace is kept, as a
    correction by `source`."""
    new, changes = itertools.count(len(record.trials)), []
    for row in rows:
        trial = Trial({}) if row.number is None else record.trials[row.number]
        if row.inputs and trial.inputs != trial.inputs | row.inputs:
            trial = replace(trial, inputs=trial.inputs | row.inputs, choice=row.choice)
        changes.append((row.number, _entered(settings, trial, row)))
    numbers = [next(new) if row.number is None else row.number for row in rows]
    return record.with_trials(changes, source), numbers


def _entered(settings: Settings, trial: Trial, row: Row) -> Trial:
    outputs, is_new, before = settings.names.measured, row.number is None, trial.results
    if trial.state == State.withdrawn and row.state not in VOID:  # nothing is asked of it any more
        trial, is_new = replace(trial, asked=None, awaited=()), True
    if trial.state == State.failed and row.state not in VOID and row.results.keys() & {*outputs}:
        before = {key: x for key, x in before.items() if key not in outputs}  # such as zeros
    told = replace(trial, results=before | row.results, variances=trial.variances | row.variances)
    has = values_of(told, outputs)
    state = row.state if row.state in VOID else State.done if has else State.failed
    if row.state == State.pending and trial.state != State.done:
        # With costs a part counts at once. Without them, a result is all its outputs together.
        is_open = not has or (settings.costs is None and len(has) < len(outputs))
        state = State.pending if is_open else state
    if not is_new and row.state in (State.withdrawn, State.removed) and trial.state != row.state:
        if row.state == State.withdrawn and trial.is_awaited:
            return parts.given_up(settings, told)
        state = State.removed if has or trial.state == State.failed else State.withdrawn
    told = replace(told, state=state)
    if settings.costs is None or (row.state in VOID and not is_new):
        return replace(told, awaited=())
    if is_new and row.asked is not None:
        trial, is_new = replace(trial, asked=row.asked), False
    absent = () if row.state in VOID else row.absent
    if row.state == State.pending:  # its empty cells are still to come
        absent, is_new = (
            tuple(key for key in settings.priced_outputs or () if key not in has),
            False,
        )
    return parts.after_telling(settings, trial, told, absent, is_new)


def about_corrections(source: object, before: Record, after: Record) -> str | None:
    lines = []
    for change in after.corrections[len(before.corrections) :]:
        trial, name = after.trials[change.trial], change.key or "the state"
        now = (trial.results | trial.inputs | {None: trial.state.value}).get(change.key)
        lines.append(f"trial {change.trial} has {name} {now!r}, not {change.old!r}")
    text = f"{source} corrects the record, which keeps the old values too: "
    return f"{text}{format_list(lines, separator='; ')}." if lines else None


def beyond_limits(settings: Settings, before: Record, after: Record) -> list[str]:
    """A warning for each output that has a new result beyond its limits."""
    warnings = []
    for key, (low, high) in settings.limits.items():
        for number in after.order:
            value = measurement(trial := after.trials[number], key)[0]
            is_new = number >= len(before.trials) or before.trials[number] != trial
            if is_new and (value < low or value > high):
                warnings.append(
                    f"Trial {number} has {value:g} for output {key!r}, beyond its limits "
                    f"{(low, high)}. It is recorded as told, but no estimate will pass a limit. If "
                    "it is not noise, remove the trial, or correct the limits with update()."
                )
                break
    return warnings


def about_strangers(settings: Settings, record: Record, numbers: list[int]) -> str | None:
    """A warning if some of these trials lie outside the space."""
    if not numbers or "inputs" in settings.names.generated:
        return None
    X = designs_of(settings, record, numbers)
    is_inside = (settings.model_space.contains(X) | X.isnan().any(-1)).tolist()
    outside = [
        i for i, n in enumerate(numbers) if not is_inside[i] and record.trials[n].choice is None
    ]
    if not outside:
        return None
    return (
        f"Trials {format_list([numbers[i] for i in outside])} lie outside the space, the first "
        f"at {settings.names.describe(X[outside[0]])}. They are recorded as told: they teach the "
        "model, and are never returned. If one is a slip, correct it or remove it."
    )
