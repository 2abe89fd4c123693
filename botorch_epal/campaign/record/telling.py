"""Enter told rows in the record, each under the trial that it is about."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.options.settings import Settings
from botorch_epal.campaign.record.matching import ROUNDED, SAME, Matcher
from botorch_epal.campaign.record.observations import designs_of, measurement
from botorch_epal.campaign.record.reading import Row, Told
from botorch_epal.campaign.record.trials import Record, State, Trial, inputs_of
from botorch_epal.engine.utils.caveat import format_list
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError


def with_result(trial: Trial, row: Row, settings: Settings) -> Trial:
    """The trial with what the row says added to it."""
    results = trial.results | row.results
    keys = settings.names.outputs or () if settings.names.is_named else results
    has_result = any(not frames.is_missing(results.get(key)) for key in keys)
    state = State.done if has_result else State.failed
    if row.state == State.removed or (row.state is not None and not has_result):
        state = row.state
    return replace(trial, state=state, results=results, variances=trial.variances | row.variances)


def beyond_limits(settings: Settings, before: Record, after: Record) -> list[str]:
    """A warning for each output that has a new result beyond its limits."""
    warnings = []
    for key, (low, high) in settings.limits.items():
        for number in after.order:
            value = measurement(trial := after.trials[number], key)[0]
            is_beyond = (low is not None and value < low) or (high is not None and value > high)
            if is_beyond and (number >= len(before.trials) or before.trials[number] != trial):
                warnings.append(
                    f"Trial {number} has {value:g} for output {key!r}, beyond its limits "
                    f"{(low, high)}. It is recorded as told, but no estimate will pass a limit. If "
                    "it is not noise, remove the trial, or correct the limits with update()."
                )
                break
    return warnings


class Telling:
    """One call of `tell`. Each pass pairs some of the rows with trials that no row has yet."""

    def __init__(self, record: Record, told: Told, matcher: Matcher) -> None:
        self._record, self._told, self._matcher = record, told, matcher
        self._settings, self._rows = told.settings, told.rows
        self._known = designs_of(told.settings, record, range(len(record.trials))).cpu().numpy()
        self._X, labels = told.X, [row.labels for row in told.rows]
        self._choices: list[int | None] = [None] * len(labels)
        if told.settings.space.size is not None:
            self._X, self._choices = matcher.to_choices(told.X, labels, told.is_table, self._known)
        if len(lacking := np.argwhere(np.isnan(self._X))):
            name = told.settings.names.input_names[lacking[0, 1]]
            raise InputError(f"X needs a value of {name!r} to say which choice each row is.")
        self._twins = matcher.twins(self._X, labels, told.is_table, self._known)
        self._numbers: list[int | None] = [None] * len(labels)
        self._taken: set[int] = set()

    def pending(self) -> list[int]:
        """The pending trials that the rows are about."""
        if len(self._pair(_is_in(State.pending))) < len(self._rows):
            design = self._settings.names.describe(self._X[self._numbers.index(None)])
            raise InputError(f"X must hold only pending designs, but {design} is not one.")
        return sorted(self._taken)

    def enter(self) -> tuple[Record, list[str]]:
        """The new record, and warnings about rows that may not mean what they seem to."""
        is_old_sheet = self._told.is_sheet and self._repeats_earlier_rows()
        repeated = []
        if is_old_sheet:  # notes tell apart the trials that have the same design and results
            repeated += self._pair(lambda *pair: self._is_repeat(*pair) and _notes_agree(*pair))
            repeated += self._pair(self._is_repeat)
        if self._told.is_table:
            self._pair(self._completes)
        self._pair(_is_in(State.pending))
        if is_old_sheet:
            repeated += self._pair(self._says_less)
        self._pair(_is_in(State.withdrawn))
        if self._told.is_table:
            self._pair(lambda row, trial: trial.state == State.failed and self._values(row) != {})

        inputs, skipped = inputs_of(self._settings.names, self._X), set(repeated)
        changes = [self._change(i, x, i in skipped) for i, x in enumerate(inputs)]
        record = self._record.with_trials(changes)
        fresh = iter(range(len(self._record.trials), len(record.trials)))
        numbers = [next(fresh) if number is None else number for number in self._numbers]
        entered = sorted(set(range(len(numbers))) - skipped)
        warnings = [
            self._about_repeats(repeated),
            self._about_blanks(record, numbers, entered),
            self._about_strangers(numbers, entered),
            self._about_corrections(numbers) if is_old_sheet else None,
            self._about_near_misses(record),
        ]
        return record, [text for text in warnings if text]

    def _pair(self, fits: Callable[[Row, Trial], bool]) -> list[int]:
        """The rows that found a trial in this pass."""
        paired, trials = [], self._record.trials
        for i, (row, twins) in enumerate(zip(self._rows, self._twins, strict=True)):
            if self._numbers[i] is None:
                # Of a choice's several trials, the one that the row names comes first.
                named = [n for n in row.labels[:-1] if type(n) is int and n in twins]
                free = (n for n in (*named, *twins) if n not in self._taken)
                if (number := next((n for n in free if fits(row, trials[n])), None)) is not None:
                    self._numbers[i] = number
                    self._taken.add(number)
                    paired.append(i)
        return paired

    def _change(self, i: int, inputs: dict[Hashable, Any], is_repeat: bool) -> tuple[Any, Trial]:
        number, row, choice = self._numbers[i], self._rows[i], self._choices[i]
        label = None if choice is None else self._settings.names.choice_label(choice)
        if number is None:
            return None, with_result(Trial(inputs, choice=label), row, self._settings)
        trial = self._record.trials[number]
        # What is on record may have more digits than a sheet that was saved since.
        row = replace(row, results=row.results | self._values(trial))
        if is_repeat:
            return number, replace(trial, results=trial.results | row.results)
        is_same = np.array_equal(*(x.astype(np.float32) for x in (self._X[i], self._known[number])))
        if not is_same and trial.state != State.done:
            trial = replace(trial, inputs=inputs)
        return number, with_result(trial, row, self._settings)

    def _repeats_earlier_rows(self) -> bool:
        """Whether a row equals a trial, with nothing to suggest that it is a replicate."""
        trials, has_removed, has_awaited = self._record.trials, False, False
        for row, twins in zip(self._rows, self._twins, strict=True):
            equal = [trials[n] for n in twins if self._is_repeat(row, trials[n])]
            equal = [trial for trial in equal if _notes_agree(row, trial)]
            awaited = sum(trials[n].state == State.pending for n in twins)
            is_finished = any(trial.is_finished for trial in equal)
            if is_finished and (not awaited or self._twins.count(twins) > awaited):
                return True
            has_removed |= bool(equal) and not is_finished
            has_awaited |= awaited > 0 and not equal
        # Removed results that come again on their own are meant to count once more.
        return has_removed and has_awaited

    def _is_repeat(self, row: Row, trial: Trial) -> bool:
        if trial.state in (State.pending, State.withdrawn) or row.state == State.pending:
            return False
        return self._values(row).keys() == self._values(trial).keys() and self._agrees(row, trial)

    def _completes(self, row: Row, trial: Trial) -> bool:
        has_more = self._values(row).keys() > self._values(trial).keys()
        return trial.state == State.done and has_more and self._agrees(row, trial)

    def _says_less(self, row: Row, trial: Trial) -> bool:
        has_less = self._values(row).keys() < self._values(trial).keys()
        return has_less and self._agrees(row, trial)

    def _agrees(self, row: Row, trial: Trial) -> bool:
        told, known = self._values(row), self._values(trial)
        return all(_is_same_result(told[key], known[key]) for key in told.keys() & known.keys())

    def _values(self, source: Row | Trial) -> dict[Hashable, float]:
        """The outputs that it has a value for."""
        trial = source if isinstance(source, Trial) else Trial({}, results=source.results)
        names = self._settings.names
        pairs = (
            (key, measurement(trial, key)[0]) for key in names.is_named and names.outputs or ()
        )
        return {key: value for key, value in pairs if not math.isnan(value)}

    def _about_repeats(self, repeated: list[int]) -> str | None:
        if not repeated:
            return None
        return (
            f"Skipped {len(repeated)} of {len(self._rows)} rows, which were told before. A "
            "replicate with the very same results counts if it is a further row of the sheet, or "
            "has a note that differs, such as its date."
        )

    def _about_blanks(self, record: Record, numbers: list[int], entered: list[int]) -> str | None:
        blank = [numbers[i] for i in entered if self._rows[i].state is None]
        blank = [number for number in blank if record.trials[number].state == State.failed]
        if not blank or not self._told.is_sheet:
            return None
        return (
            f"{len(blank)} rows have no results, so trials {format_list(blank)} count as failed, "
            "and designs near them may be left out. To keep a row pending, leave it out, or give "
            "it 'pending' in a column named state. A later result replaces the failure."
        )

    def _about_strangers(self, numbers: list[int], entered: list[int]) -> str | None:
        settings = self._settings
        if not entered or not (settings.names.is_named or settings.names.inputs):
            return None
        X = like(self._X[entered], settings.bounds)
        is_inside = settings.model_space.contains(X).tolist()
        outside = [i for i, inside in zip(entered, is_inside, strict=True) if not inside]
        if not (outside := [i for i in outside if self._choices[i] is None]):
            return None
        return (
            f"Trials {format_list([numbers[i] for i in outside])} lie outside the space, the first "
            f"at {settings.names.describe(self._X[outside[0]])}. They are recorded as told: they "
            "teach the model, and are never returned. If one is a slip, remove(trials=...) takes "
            "it back."
        )

    def _about_corrections(self, numbers: list[int]) -> str | None:
        trials = self._record.trials
        for i, twins in enumerate(self._twins):
            left = [n for n in twins if n not in self._taken and trials[n].state == State.done]
            if self._numbers[i] is None and left:
                return (
                    f"Trial {numbers[i]} has the design of trial {left[0]} but other results, so "
                    f"it counts as a replicate. If it is a correction, remove(trials=[{left[0]}])."
                )
        return None

    def _about_near_misses(self, record: Record) -> str | None:
        """About a row that settled nothing, but looks like a pending design."""
        pending = [n for n in record.numbers(State.pending) if n < len(self._known)]
        new = [i for i, number in enumerate(self._numbers) if number is None]
        if new and self._settings.space.size is not None:
            is_listed = self._settings.model_space.contains(
                like(self._X[new], self._settings.bounds)
            )
            new = [i for i, listed in zip(new, is_listed.tolist(), strict=True) if not listed]
        if not pending or not new:
            return None
        distance, nearest = self._matcher.distances(self._X[new], self._known[pending])
        if distance.min() > ROUNDED:
            return None
        told, asked = (
            self._X[new[distance.argmin()]],
            self._known[pending[nearest[distance.argmin()]]],
        )
        return (
            f"The design {self._settings.names.describe(told)} is recorded as told. It is "
            f"{distance.min():.2%} of the range from the pending design "
            f"{self._settings.names.describe(asked)}, which stays pending, since only one within "
            f"{SAME:.1%} settles it. If it stands for that one, withdraw the pending design."
        )


def _is_in(state: State) -> Callable[[Row, Trial], bool]:
    return lambda _, trial: trial.state == state


def _is_same_result(a: float, b: float) -> bool:
    """Equal, or one is the other rounded to no fewer than about three figures."""
    if a == b:
        return True
    return abs(a - b) <= 0.005 * abs(a) and (frames.rounds_to(a, b) or frames.rounds_to(b, a))


def _notes_agree(row: Row, trial: Trial) -> bool:
    def agree(a: Any, b: Any) -> bool:
        if frames.is_number(a) and frames.is_number(b):
            return _is_same_result(float(a), float(b))
        return len({str(x).strip().removesuffix(" 00:00:00") for x in (a, b)}) == 1

    return all(
        agree(row.results[k], trial.results[k]) for k in row.results.keys() & trial.results.keys()
    )
