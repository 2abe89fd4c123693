"""The truth of a run: each trial's number, the user's own values, and its state."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names


class State(StrEnum):
    pending = "pending"
    done = "done"
    failed = "failed"
    withdrawn = "withdrawn"
    removed = "removed"


@dataclass(frozen=True)
class Trial:
    """One evaluation. In a run that is not named, inputs and outputs are keyed by position."""

    inputs: dict[Hashable, Any]
    state: State = State.pending
    results: dict[Hashable, Any] = field(default_factory=dict)  # and notes
    variances: dict[Hashable, float] = field(default_factory=dict)
    choice: Any = None  # its label in `choices`

    @property
    def is_finished(self) -> bool:
        return self.state in (State.done, State.failed)


@dataclass(frozen=True)
class Record:
    """A trial's number is its place in `trials`, which never changes."""

    trials: tuple[Trial, ...] = ()
    order: tuple[int, ...] = ()  # the finished trials, as their results came in

    def numbers(self, state: State) -> list[int]:
        return [number for number, trial in enumerate(self.trials) if trial.state == state]

    def with_trials(self, changes: Iterable[tuple[int | None, Trial]]) -> Record:
        """The record with each trial under its number, or under the next one for None."""
        trials, order = list(self.trials), dict.fromkeys(self.order)
        for number, trial in changes:
            if number is None:
                number = len(trials)
                trials.append(trial)
            # A result that replaces a failure comes in now. One that is only added to stays put.
            if trials[number].state != trial.state:
                order.pop(number, None)
            trials[number] = trial
            if trial.is_finished:
                order.setdefault(number)
        return Record(tuple(trials), tuple(order))

    def encode(self, names: Names, d: int, numbers: Iterable[int]) -> np.ndarray:
        """`n x d`, with NaN for a value that today's space has no number for."""
        inputs = [self.trials[number].inputs for number in numbers]
        return names.encode_columns([[x.get(key) for x in inputs] for key in input_keys(names, d)])

    def to_frame(self, names: Names, d: int, has_choices: bool) -> pd.DataFrame:
        """A row for each trial: inputs, results, their standard errors, notes and `state`."""
        trials, inputs = self.trials, zip(names.columns(d), input_keys(names, d), strict=True)
        frame = frames.of_columns({c.name: [t.inputs.get(k) for t in trials] for c, k in inputs})
        told = [key for trial in trials for key in trial.results]
        keys = list(dict.fromkeys([*(names.outputs or ()) * names.is_named, *told]))
        labels = keys if names.is_named else names.output_labels(len(keys))
        for key, label in zip(keys, labels, strict=True):
            if key not in names.input_names or not names.is_named:
                _add(frame, label, [trial.results.get(key) for trial in trials])
            if any(key in trial.variances for trial in trials):
                errors = [trial.variances.get(key, np.nan) ** 0.5 for trial in trials]
                _add(frame, f"{label}_sem", errors)
        if has_choices:
            _add(frame, "choice", [trial.choice for trial in trials], keeps_types=True)
        _add(frame, "state", [str(trial.state) for trial in trials])
        return frame.rename_axis("trial")


def input_keys(names: Names, d: int) -> list[Hashable]:
    return names.input_names if names.is_named else list(range(d))


def inputs_of(names: Names, X: Any) -> list[dict[Hashable, Any]]:
    """The `inputs` of a trial at each row of `X`."""
    designs = names.designs(X)
    return designs if names.is_named else [dict(enumerate(x.values())) for x in designs]


def _add(frame: pd.DataFrame, label: Hashable, cells: list[Any], keeps_types: bool = False) -> None:
    """A user's column keeps its name, so one of ours that would hide it gains an underscore."""
    while label in frame.columns:
        label = f"{label}_"
    is_numeric = not keeps_types and all(type(cell) in (int, float, type(None)) for cell in cells)
    if is_numeric and not all(type(cell) is int for cell in cells):
        cells = [np.nan if cell is None else float(cell) for cell in cells]
    frame[label] = frames.of_columns({0: cells})[0]
