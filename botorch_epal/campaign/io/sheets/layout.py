"""The columns of a campaign's sheet, and its trials as rows."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.observations import measurement
from botorch_epal.campaign.trials.record import Record
from botorch_epal.exceptions import InputError

OWN = ("trial", "choice", "wanted", "corrected", "state")


@dataclass(frozen=True)
class SheetLayout:
    inputs: list[Hashable]
    outputs: list[Hashable]  # those that are measured
    notes: list[Hashable]
    own: dict[str, str]  # our columns' headers, which gain an underscore where the user has one

    @staticmethod
    def of(settings: Settings, record: Record) -> SheetLayout:
        names = settings.names
        if not names.is_named or names.objectives is None:
            raise InputError(
                "A sheet needs a named run whose maximize is a dict of the objectives."
            )
        taken = [*names.input_names, *names.measured]
        told = dict.fromkeys(key for trial in record.trials for key in trial.results)
        notes = [key for key in told if key not in taken]
        used, own = {str(key).casefold() for key in (*taken, *notes)}, {x: x for x in OWN}
        for name in OWN:
            while own[name] in used:
                own[name] += "_"
        return SheetLayout(names.input_names, names.measured, notes, own)

    @property
    def errors(self) -> dict[Hashable, str]:
        """The header of each output's standard errors."""
        taken = {*self.inputs, *self.outputs}
        return {key: f"{key}_sem" for key in self.outputs if f"{key}_sem" not in taken}

    @property
    def headers(self) -> list[Hashable]:
        return [*self.own.values(), *self.inputs, *self.outputs, *self.errors.values(), *self.notes]

    def columns(self, settings: Settings, record: Record) -> dict[Hashable, list[Any]]:
        """By header, the cell of each trial."""
        trials, own = record.trials, self.own
        columns: dict[Hashable, list[Any]] = {own["trial"]: list(range(len(trials)))}
        if settings.choices is not None:
            columns[own["choice"]] = [trial.choice for trial in trials]
        columns |= {key: [trial.inputs.get(key) for trial in trials] for key in self.inputs}
        if settings.costs is not None:
            awaited = (parts.awaited_of(settings, trial) for trial in trials)
            columns[own["wanted"]] = [", ".join(map(str, keys)) for keys in awaited]
        for key in self.outputs:
            pairs = [measurement(trial, key) for trial in trials]
            columns[key] = [value for value, _ in pairs]
            if key in self.errors and not all(math.isnan(variance) for _, variance in pairs):
                columns[self.errors[key]] = [variance**0.5 for _, variance in pairs]
        columns[own["state"]] = [str(trial.shown_state) for trial in trials]
        columns |= {key: [trial.results.get(key) for trial in trials] for key in self.notes}
        if any(corrected := record.corrected()):
            columns[own["corrected"]] = list(corrected)
        return {key: list(map(_as_cell, values)) for key, values in columns.items()}


def _as_cell(value: Any) -> Any:
    """A number that every spreadsheet keeps, or text, or None."""
    if frames.is_missing(value):
        return None
    is_number = type(value) is float or (type(value) is int and abs(value) < 1e15)
    return value if is_number and math.isfinite(value) else str(value)
