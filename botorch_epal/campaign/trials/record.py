"""The truth of a run: each trial's number, the user's own values, and its state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.states import State


@dataclass(frozen=True)
class Trial:
    """One evaluation, by the names of its inputs and outputs."""

    inputs: dict[Hashable, Any]
    state: State = State.pending
    results: dict[Hashable, Any] = field(default_factory=dict)  # and notes
    variances: dict[Hashable, float] = field(default_factory=dict)
    choice: Any = None  # its label in `choices`
    # With costs: the outputs that it is to measure, and those of them that are still to come.
    asked: tuple[Hashable, ...] | None = None
    awaited: tuple[Hashable, ...] = ()

    @property
    def is_awaited(self) -> bool:
        return self.state == State.pending or (self.is_finished and bool(self.awaited))

    @property
    def shown_state(self) -> State:
        return State.pending if self.is_awaited else self.state

    @property
    def is_finished(self) -> bool:
        return self.state in (State.done, State.failed)


@dataclass(frozen=True)
class Correction:
    """A value that a trial no longer has."""

    trial: int
    key: Hashable  # an input, a result or a note, or None for the state
    old: Any
    source: str | None = None  # the sheet that replaced it


@dataclass(frozen=True)
class SheetState:
    """What a run last saw in a file, so that it can tell an edit from what is only out of date."""

    name: str
    cells: dict[int, dict[str, Any]] = field(default_factory=dict)  # by trial and by header
    unnumbered: list[int] = field(default_factory=list)  # the trials whose rows had no number
    worksheet: str | None = None
    digest: str = ""  # of its bytes, when it was last written
    num_corrections: int = 0  # in the record then


@dataclass(frozen=True)
class Record:
    """A trial's number is its place in `trials`, which never changes."""

    trials: tuple[Trial, ...] = ()
    order: tuple[int, ...] = ()  # the finished trials, as their results came in
    corrections: tuple[Correction, ...] = ()
    sheets: dict[str, SheetState] = field(default_factory=dict)

    def numbers(self, state: State) -> list[int]:
        return [number for number, trial in enumerate(self.trials) if trial.state == state]

    @property
    def awaited(self) -> list[int]:
        """The trials that are pending, in all of their outputs or in some."""
        return [number for number, trial in enumerate(self.trials) if trial.is_awaited]

    @cached_property
    def former(self) -> dict[tuple[int, Hashable], list[Any]]:
        """By trial and key, the values that corrections have replaced."""
        former: dict[tuple[int, Hashable], list[Any]] = {}
        for change in self.corrections:
            former.setdefault((change.trial, change.key), []).append(change.old)
        return former

    def history(self, number: int, key: Hashable, now: Any) -> list[Any]:
        """The values that a trial has had under a key, and last the one that it has `now`."""
        return [*self.former.get((number, key), ()), now]

    def with_trials(
        self, changes: Iterable[tuple[int | None, Trial]], source: str | None = None
    ) -> Record:
        """The record with each trial under its number, or under the next one for None.

        Whatever they replace is kept as a correction.
        """
        trials = list(self.trials)
        order = dict.fromkeys(self.order)
        corrections = list(self.corrections)
        for number, trial in changes:
            if number is None:
                number = len(trials)
                trials.append(trial)
            if trials[number] is not trial:
                replaced = _replaced(trials[number], trial)
                corrections += [Correction(number, key, old, source) for key, old in replaced]
            # A result that replaces a failure comes in now. One that is only added to stays put.
            if trials[number].state != trial.state:
                order.pop(number, None)
            trials[number] = trial
            if trial.is_finished:
                order.setdefault(number)
        return Record(tuple(trials), tuple(order), tuple(corrections), self.sheets)

    def corrected(self) -> list[str]:
        """For each trial, the values that sheets have replaced, in words."""
        texts: list[list[str]] = [[] for _ in self.trials]
        for change in self.corrections:
            if change.source is not None and change.key is not None:
                texts[change.trial].append(f"{change.key} was {change.old}")
        return list(map("; ".join, texts))

    def renamed(self, inputs: Mapping[Any, Hashable], outputs: Mapping[Any, Hashable]) -> Record:
        """With new names in place of the old ones."""

        def output(key: Hashable) -> Hashable:
            return outputs.get(key, key)

        trials = (
            replace(
                trial,
                inputs={inputs.get(key, key): x for key, x in trial.inputs.items()},
                results={output(key): x for key, x in trial.results.items()},
                variances={output(key): x for key, x in trial.variances.items()},
                asked=trial.asked and tuple(map(output, trial.asked)),
                awaited=tuple(map(output, trial.awaited)),
            )
            for trial in self.trials
        )
        corrections = (replace(x, key=inputs.get(x.key, output(x.key))) for x in self.corrections)
        return replace(self, trials=tuple(trials), corrections=tuple(corrections))

    def following(self, old: Names, new: Names) -> Record:
        """With the names and levels as they are spelt now."""
        inputs, outputs, levels = new.respelling(old)
        record = self.renamed(inputs, outputs) if inputs or outputs else self
        if not levels:
            return record
        trials = (
            replace(t, inputs={k: levels.get((k, x), x) for k, x in t.inputs.items()})
            for t in record.trials
        )
        return replace(record, trials=tuple(trials))

    def encode(self, names: Names, numbers: Iterable[int]) -> np.ndarray:
        """`n x d`, with NaN for a value that today's space has no number for."""
        inputs = [self.trials[number].inputs for number in numbers]
        return names.encode_columns([[x.get(key) for x in inputs] for key in names.input_names])

    def to_frame(self, names: Names, has_choices: bool, costs: list[float] | None) -> pd.DataFrame:
        """A row for each trial: inputs, results, their standard errors, notes and `state`."""
        trials, known = self.trials, {*(names.outputs or ())} - {*names.measured}
        frame = frames.of_columns({k: [t.inputs.get(k) for t in trials] for k in names.input_names})
        told = [key for trial in trials for key in trial.results]
        for key in dict.fromkeys([*(names.outputs or ()), *told]):
            if key in names.formulas:
                _add_formula(frame, key, names.formulas[key], trials)
            elif key not in known:
                _add(frame, key, [trial.results.get(key) for trial in trials])
            if any(key in trial.variances for trial in trials):
                errors = [trial.variances.get(key, np.nan) ** 0.5 for trial in trials]
                _add(frame, f"{key}_sem", errors)
        if has_choices:
            _add(frame, "choice", [trial.choice for trial in trials], keeps_types=True)
        if any(corrected := self.corrected()):
            _add(frame, "corrected", corrected)
        if any(trial.asked is not None for trial in trials):
            _add(frame, "asked", [", ".join(map(str, trial.asked or ())) for trial in trials])
        if costs is not None:
            _add(frame, "cost", costs)
        _add(frame, "state", [str(trial.shown_state) for trial in trials])
        return frame.rename_axis("trial")


def _replaced(old: Trial, new: Trial) -> list[tuple[Hashable, Any]]:
    """It is no correction that a pending trial has finished, or that a gap is filled."""
    found = [
        (key, value)
        for before, after in ((old.inputs, new.inputs), (old.results, new.results))
        for key, value in before.items()
        if not frames.is_missing(value)
        and repr(after.get(key)) != repr(value)
        and after.get(key) != value
    ]
    is_usual = old.state == State.pending and new.is_finished
    return found if old.state == new.state or is_usual else [*found, (None, old.state.value)]


def _add_formula(
    frame: pd.DataFrame, key: Hashable, formula: Callable[..., Any], trials: Sequence[Trial]
) -> None:
    """Values that were told under its name count for nothing, and are shown if they differ."""
    values, told = [], [trial.results.get(key) for trial in trials]
    for trial in trials:
        try:
            values.append(float(formula(dict(trial.inputs))))
        except (ArithmeticError, LookupError, TypeError, ValueError):  # as at a former level
            values.append(np.nan)
    _add(frame, key, values)
    is_same = np.isclose(frames.numbers_or_nan(told), values, rtol=1e-9, atol=0)
    if not all(same or frames.is_missing(x) for same, x in zip(is_same, told, strict=True)):
        _add(frame, key, told)


def _add(frame: pd.DataFrame, label: Hashable, cells: list[Any], keeps_types: bool = False) -> None:
    is_numeric = not keeps_types and all(type(cell) in (int, float, type(None)) for cell in cells)
    if is_numeric and not all(type(cell) is int for cell in cells):
        cells = [np.nan if cell is None else float(cell) for cell in cells]
    frame[frames.free_label(label, frame.columns)] = frames.of_columns({0: cells})[0]
