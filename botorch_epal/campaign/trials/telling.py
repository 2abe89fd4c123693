"""Give a number to each row that has none, by the trial that it resembles."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.matching import ROUNDED, SAME, Matcher
from botorch_epal.campaign.trials.merge import Row, about_corrections, about_strangers, merged
from botorch_epal.campaign.trials.observations import designs_of, measurement, values_of
from botorch_epal.campaign.trials.reading import Told
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.utils.caveat import format_list
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError


class Telling:
    """Each pass pairs some of the rows with trials of the same design that no row has yet."""

    def __init__(
        self, record: Record, told: Told, matcher: Matcher, taken: Iterable[int] = ()
    ) -> None:
        self._record, self._told, self._matcher = record, told, matcher
        self._settings, self._rows = told.settings, told.rows
        self._known = designs_of(told.settings, record, range(len(record.trials))).cpu().numpy()
        self._is_rounded_copy = False
        self._X, labels = told.X.copy(), [row.labels for row in told.rows]
        self._choices: list[int | None] = [None] * len(labels)
        if told.settings.model_space.size is not None:
            self._X, self._choices = matcher.to_choices(told.X, labels, told.is_table, self._known)
        self._relabelled = (
            self._follow_labels() if told.is_table and told.settings.model_space.size else []
        )
        if len(lacking := np.argwhere(np.isnan(self._X))):
            name = told.settings.names.input_names[lacking[0, 1]]
            raise InputError(f"X needs a value of {name!r} to say which choice each row is.")
        self._twins = matcher.twins(self._X, labels, told.is_table, self._known)
        self._is_rounded_copy = told.is_sheet and self._rounds_earlier_rows()
        self._numbers: list[int | None] = [None] * len(labels)
        self._taken = set(taken)

    def pending(self) -> list[int]:
        """The pending trials that the rows are about."""
        if len(self._pair(lambda _, trial: trial.is_awaited)) < len(self._rows):
            design = self._settings.names.describe(self._X[self._numbers.index(None)])
            raise InputError(f"X must hold only pending designs, but {design} is not one.")
        return [number for number in self._numbers if number is not None]

    def enter(self) -> tuple[Record, list[str]]:
        """The new record, and warnings about rows that may not mean what they seem to."""
        is_old_sheet = self._told.is_sheet and self._repeats_earlier_rows()
        repeated = []
        if is_old_sheet:  # notes tell apart the trials that have the same design and results
            repeated += self._pair(self._is_copy)
            repeated += self._pair(self._is_repeat)
        if self._settings.costs is not None:  # a design may have a finished part and a pending one
            self._pair(self._answers)
        if self._told.is_table:
            self._pair(self._completes)
        self._pair(self._answers)
        if is_old_sheet:
            repeated += self._pair(self._says_less)
        if self._told.is_table:
            self._pair(lambda row, trial: trial.state == State.failed and self._values(row) != {})
        self._pair(lambda _, trial: trial.state == State.withdrawn)
        # Among rows that were told before, one that gives its trial's number corrects that trial.
        corrected = self.pair(lambda row, n: n == row.number) if is_old_sheet else []

        self._check_rounded_choices()
        rows, skipped = self.numbered(), set(repeated)
        rows = [
            self._news(i, row, i in skipped) if i not in corrected else row
            for i, row in enumerate(rows)
        ]
        record, numbers = merged(self._settings, self._record, rows, "tell" if corrected else None)
        entered = sorted(set(range(len(numbers))) - skipped)
        warnings = [
            self._about_repeats(repeated),
            self._about_labels(),
            about_corrections("X", self._record, record) if corrected else None,
            self._about_blanks(record, numbers, entered),
            about_strangers(self._settings, record, [numbers[i] for i in entered]),
            self._about_replicates(numbers, is_old_sheet),
            self._about_near_misses(record),
        ]
        return record, [text for text in warnings if text]

    def _follow_labels(self) -> list[int]:
        """Give a row the choice of the trial that its label names, where rounding made it another.

        Returns those trials.
        """
        by_label, found, is_pool = defaultdict(list), [], self._settings.choices is not None
        for number, trial in enumerate(self._record.trials):
            by_label[str(trial.choice if is_pool else number)].append(number)
        for i, row in enumerate(self._rows):
            for number in (n for label in row.labels for n in by_label.get(str(label), ())):
                trial, design = self._record.trials[number], self._known[number]
                if np.array_equal(design, self._X[i]):
                    break
                is_meant = trial.is_awaited or (self._values(row) and self._is_repeat(row, trial))
                if is_meant and self._matcher.is_rounded(design, self._told.X[i]):
                    self._X[i] = design
                    self._choices[i] = self._matcher.row_of(design) if is_pool else None
                    found.append(number)
                    break
        return found

    def _about_labels(self) -> str | None:
        if not self._relabelled:
            return None
        return (
            f"The rows of trials {format_list(self._relabelled)} have their labels, but are "
            "rounded to the values of other choices. They were taken for those trials."
        )

    def _check_rounded_choices(self) -> None:
        """Refuse a new row with the values of one choice and the label of another."""
        if not self._told.is_table or self._settings.choices is None:
            return
        labels, label_of = [row.labels for row in self._rows], self._settings.names.choice_label
        for i, named in self._matcher.rounded_choices(self._told.X, labels, self._choices):
            if self._numbers[i] is None and (own := self._choices[i]) is not None:
                raise InputError(
                    f"Row {i} of X has the values of choice {label_of(own)!r}, but the label of "
                    f"choice {label_of(named)!r}, which rounds to them. Tell it unrounded, or "
                    "with its own label in a column named choice."
                )

    def _pair(self, fits: Callable[[Row, Trial], bool]) -> list[int]:
        return self.pair(lambda row, number: fits(row, self._record.trials[number]))

    def pair(self, fits: Callable[[Row, int], bool]) -> list[int]:
        """The rows that found a trial in this pass."""
        paired, trials = [], self._record.trials
        for i, (row, twins) in enumerate(zip(self._rows, self._twins, strict=True)):
            if self._numbers[i] is None:
                # Of a choice's several trials, the one that the row names comes first.
                named = [n for n in row.labels[:-1] if type(n) is int and n in twins]
                # One that was withdrawn has made way for any later trial of its design.
                latest = (n for n in twins if trials[n].state != State.withdrawn or n == max(twins))
                free = (n for n in (*named, *latest) if n not in self._taken)
                if (number := next((n for n in free if fits(row, n)), None)) is not None:
                    self._numbers[i] = number
                    self._taken.add(number)
                    paired.append(i)
        return paired

    def numbered(self) -> list[Row]:
        """The rows with the numbers found so far, and with their designs unless those are known."""
        names, rows = self._settings.names, []
        found = zip(self._rows, self._numbers, self._choices, names.designs(self._X), strict=True)
        for i, (row, number, choice, inputs) in enumerate(found):
            if number is not None:
                pair = (x.astype(np.float32) for x in (self._X[i], self._known[number]))
                is_known = self._record.trials[number].state == State.done or np.array_equal(*pair)
                inputs = {} if is_known else inputs
            label = None if choice is None else names.choice_label(choice)
            rows.append(replace(row, number=number, inputs=inputs, choice=label))
        return rows

    def _news(self, i: int, row: Row, is_repeat: bool) -> Row:
        """The row without what the record has already, perhaps with more digits."""
        if row.number is None:
            return row
        trial = self._record.trials[row.number]
        # A row may list what another trial has measured at its design, which is no replicate.
        known = self._held(i).difference(parts.asked_of(self._settings, trial))
        known |= self._values(trial).keys() if trial.state == State.done or is_repeat else set()
        row = replace(row, results={key: x for key, x in row.results.items() if key not in known})
        if not is_repeat:
            return row
        takes_back = row.state in (State.failed, State.removed) and trial.is_finished
        return replace(
            row, inputs={}, variances={}, state=row.state if takes_back else trial.shown_state
        )

    def _rounds_earlier_rows(self) -> bool:
        """Whether all the rows of finished designs are their results, rounded however far.

        One such row may be a replicate, but several hardly are.
        """
        trials, verdicts = self._record.trials, []
        for row, twins in zip(self._rows, self._twins, strict=True):
            earlier = [self._values(trials[n]) for n in twins if trials[n].state == State.done]
            if (
                earlier
                and (told := self._values(row))
                and not any(trials[n].is_awaited for n in twins)
            ):
                verdicts.append(
                    any(
                        all(_is_rounded(x, own.get(k, math.nan)) for k, x in told.items())
                        for own in earlier
                    )
                )
        return len(verdicts) > 1 and all(verdicts)

    def _repeats_earlier_rows(self) -> bool:
        """Whether a row equals a trial, with nothing to suggest that it is a replicate."""
        trials, has_removed, has_awaited = self._record.trials, False, False
        for row, twins in zip(self._rows, self._twins, strict=True):
            equal = [trials[n] for n in twins if self._is_copy(row, trials[n])]
            awaited = sum(self._answers(row, trials[n]) for n in twins)
            is_finished = any(trial.is_finished for trial in equal)
            if is_finished and (not awaited or self._twins.count(twins) > awaited):
                return True
            has_removed |= bool(equal) and not is_finished
            has_awaited |= awaited > 0 and not equal
        # Removed results that come again on their own are meant to count once more.
        return has_removed and has_awaited

    def _answers(self, row: Row, trial: Trial) -> bool:
        """Whether the trial awaits something that the row has, or that it says has failed."""
        if self._settings.costs is None or not trial.is_awaited:
            return trial.is_awaited
        awaited = {*parts.awaited_of(self._settings, trial)} - {*row.absent}
        told = parts.outputs_told(self._settings, row.results)
        return bool(awaited & {*told} if told else awaited)

    def _held(self, i: int) -> set[Hashable]:
        """With costs, the row's outputs whose values a finished trial of its design has."""
        told, trials = Trial({}, results=self._rows[i].results), self._record.trials
        return {
            key
            for key in parts.outputs_told(self._settings, told.results)
            for n in self._twins[i]
            if trials[n].state == State.done
            and _is_same_result(measurement(told, key)[0], measurement(trials[n], key)[0])
        }

    def _is_repeat(self, row: Row, trial: Trial) -> bool:
        if trial.state in (State.pending, State.withdrawn) or row.state == State.pending:
            return False
        return self._values(row).keys() == self._values(trial).keys() and self._agrees(row, trial)

    def _is_copy(self, row: Row, trial: Trial) -> bool:
        """A repeat in its notes too."""
        shared = row.results.keys() & trial.results.keys()
        return self._is_repeat(row, trial) and all(
            self._is_same(row.results[key], trial.results[key]) for key in shared
        )

    def _completes(self, row: Row, trial: Trial) -> bool:
        has_more = self._values(row).keys() > self._values(trial).keys()
        return trial.state == State.done and has_more and self._agrees(row, trial)

    def _says_less(self, row: Row, trial: Trial) -> bool:
        has_less = self._values(row).keys() < self._values(trial).keys()
        return has_less and self._agrees(row, trial)

    def _agrees(self, row: Row, trial: Trial) -> bool:
        told, known = self._values(row), self._values(trial)
        return all(self._is_same(told[key], known[key]) for key in told.keys() & known.keys())

    def _is_same(self, told: Any, known: Any) -> bool:
        """Two results or notes, but for rounding or the spelling of a date."""
        if frames.is_number(told) and frames.is_number(known):
            is_same = _is_rounded if self._is_rounded_copy else _is_same_result
            return is_same(float(told), float(known))
        texts = {str(x).strip().removesuffix(" 00:00:00") for x in (told, known)}
        return len(texts) == 1 or frames.is_same_date(told, known)

    def _values(self, source: Row | Trial) -> dict[Hashable, float]:
        """The outputs that it has a value for."""
        trial = source if isinstance(source, Trial) else Trial({}, results=source.results)
        return values_of(trial, self._settings.names.outputs or ())

    def _about_repeats(self, repeated: list[int]) -> str | None:
        if not repeated:
            return None
        numbers = [n for i in repeated if (n := self._numbers[i]) is not None]
        trials = self._record.trials
        rounded = [
            n
            for i, n in zip(repeated, numbers, strict=True)
            if any(
                abs(x - self._values(trials[n]).get(k, x)) > 1e-6 * abs(x)
                for k, x in self._values(self._rows[i]).items()
            )
        ]
        text = (
            f"Skipped {len(repeated)} of {len(self._rows)} rows, which were told before. A "
            "replicate with the very same results counts if it is a further row of the sheet, or "
            "has a note that differs, such as its date."
        )
        if not rounded:
            return text
        return (
            f"{text} The results of trials {format_list(rounded)} were taken to be rounded, so the "
            "record keeps its own. If they are corrections, make them with read_sheet."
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

    def _about_replicates(self, numbers: list[int], is_old_sheet: bool) -> str | None:
        """About a new trial that may be an earlier one: edited, or told again with other notes."""
        trials = self._record.trials
        for i, (row, twins) in enumerate(zip(self._rows, self._twins, strict=True)):
            left = [n for n in twins if n not in self._taken and trials[n].state == State.done]
            left = [n for n in left if self._values(trials[n]).keys() & self._values(row)]
            if self._numbers[i] is not None or not left or not self._told.is_sheet:
                continue
            if same := [n for n in left if self._agrees(row, trials[n])]:
                return (
                    f"Trial {numbers[i]} has the design and the results of trial {same[0]}, but "
                    "other notes, so it counts as a replicate. If it is that trial told again, "
                    "remove it and any others like it, or the intervals will be too narrow."
                )
            if is_old_sheet:
                raise InputError(
                    f"X repeats earlier trials, but its row {i} has the design of trial {left[0]} "
                    "with other results. If it is a correction, give it that number in a column "
                    "named trial. If it is a replicate, tell it by itself."
                )
            if any(
                type(x) is int and x in left
                for x in row.labels[: None if self._settings.choices is None else -1]
            ):
                return (
                    f"Trial {numbers[i]} has the design of trial {left[0]} but other results, so "
                    f"it counts as a replicate. If it is a correction, remove(trials=[{left[0]}]), "
                    "or make corrections with read_sheet."
                )
        return None

    def _about_near_misses(self, record: Record) -> str | None:
        """About a row that settled nothing, but looks like a pending design."""
        pending = [n for n in record.awaited if n < len(self._known)]
        new = [i for i, number in enumerate(self._numbers) if number is None]
        new = [i for i in new if not {*self._twins[i]} & {*pending} or not self._settings.costs]
        if new and self._settings.model_space.size is not None:
            is_listed = self._settings.model_space.contains(
                like(self._X[new], self._settings.bounds)
            )
            new = [i for i, listed in zip(new, is_listed.tolist(), strict=True) if not listed]
        if not pending or not new:
            return None
        distance, nearest = self._matcher.distances(self._X[new], self._known[pending])
        if distance.min() > ROUNDED:
            return None
        told = self._X[new[distance.argmin()]]
        asked = self._known[pending[nearest[distance.argmin()]]]
        return (
            f"The design {self._settings.names.describe(told)} is recorded as told. It is "
            f"{distance.min():.2%} of the range from the pending design "
            f"{self._settings.names.describe(asked)}, which stays pending, since only one within "
            f"{SAME:.1%} settles it. If it stands for that one, withdraw the pending design."
        )


def _is_rounded(told: float, known: float) -> bool:
    return abs(told - known) <= 1e-6 * abs(known) or frames.rounds_to(known, told)


def _is_same_result(told: float, known: float) -> bool:
    """Equal, or rounded to no fewer than about three figures."""
    return abs(told - known) <= 0.005 * abs(known) and _is_rounded(told, known)
