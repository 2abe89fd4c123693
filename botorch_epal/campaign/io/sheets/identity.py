"""Which trial each row of a sheet is, and which design it was."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from botorch_epal.campaign.io.sheets.layout import SheetLayout
from botorch_epal.campaign.io.sheets.stale import StaleCells
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.tables.numbers import is_shown_as
from botorch_epal.campaign.tables.table import Table
from botorch_epal.campaign.trials.matching import Matcher
from botorch_epal.campaign.trials.observations import measurement
from botorch_epal.campaign.trials.record import Record, SheetState, Trial
from botorch_epal.engine.utils.tensors import like


class Identities:
    """`numbers` are as the rows have them, and `known` are the rows' trials in the record."""

    def __init__(
        self,
        settings: Settings,
        record: Record,
        table: Table,
        seen: SheetState,
        stale: StaleCells,
        results: dict[Hashable, list[float]],
    ) -> None:
        self._settings, self._record, self._table, self._seen = settings, record, table, seen
        self._layout, self._stale, self._results = SheetLayout.of(settings, record), stale, results
        self._columns = settings.names.inputs
        self._cells = {key: table.cells(key) for key in self._layout.inputs}
        self.numbers = self._read_numbers()
        self._loose = sorted(record.unnumbered - set(self.numbers))
        self.known = [n if n is not None and n < len(record.trials) else None for n in self.numbers]
        self.designs = self._designs(self.known)
        self._check_identity(self.known, self.designs)
        self._find_loose(self.known, self.designs)

    def _read_numbers(self) -> list[int | None]:
        table, key, count = self._table, self._layout.own["trial"], len(self._record.trials)
        values = table.numbers(key)
        listed = set(values)
        for row, value in enumerate(values):
            if not math.isnan(value) and (
                value % 1 or value < 0 or (value > count and value - 1 not in listed)
            ):
                raise table.error(
                    key,
                    row,
                    f"has {value:g}, but this run has {count} trials. Leave it empty in a new row",
                )
        return [None if math.isnan(value) else int(value) for value in values]

    def _designs(self, known: list[int | None]) -> list[Trial]:
        """Each row's inputs and choice. A cell that only shows the recorded value leaves it as
        it is."""
        names, trials, found = self._settings.names, self._record.trials, []
        for row, number in enumerate(known):
            old = {} if number is None else trials[number].inputs
            found.append({c.name: self._input(c, row, number, old) for c in self._columns})
        edited = [i for i, n in enumerate(known) if n is None or found[i] != trials[n].inputs]
        designs = [Trial(x) if n is None else trials[n] for x, n in zip(found, known, strict=True)]
        if not edited:
            return designs
        X = names.encode_columns([[found[i][c.name] for i in edited] for c in self._columns])
        X = self._settings.pin(like(X, self._settings.bounds)).cpu().numpy()
        choices = list[int | None]()
        lacking = np.isnan(X) & ~np.isin(range(X.shape[-1]), list(names.known_outputs.values()))
        self._refuse_gaps(lacking, edited)
        if self._settings.model_space.size is not None:
            X, choices = self._matcher.to_choices(X, [()] * len(X), True, X[:0])
        self._refuse_gaps(np.isnan(X), edited)
        for i, inputs, choice in zip(
            edited, names.designs(X), choices or [None] * len(X), strict=True
        ):
            if known[i] is None or inputs != designs[i].inputs:
                label = None if choice is None else names.choice_label(choice)
                designs[i] = replace(designs[i], inputs=inputs, choice=label)
        return designs

    def _refuse_gaps(self, lacking: np.ndarray, rows: list[int]) -> None:
        for place, i in np.argwhere(lacking)[:1]:
            frames.require(
                str(self._table.path), list(self._table.columns), [key := self._columns[i].name]
            )
            raise self._table.error(key, rows[place], "is empty")

    def _input(self, column: Column, row: int, number: int | None, old: dict[Hashable, Any]) -> Any:
        table, key = self._table, column.name
        cell, before = self._cells[key][row], old.get(key)
        if key not in table.columns or (cell is None and column.when):
            return before if key not in table.columns else None
        if column.is_numeric:
            value: Any = table.number(key, row, cell)
            # Among listed values, a rounded one stands for the one that was asked for.
            is_listed = column.levels is not None or self._settings.choices is not None
            if before is not None and (
                is_shown_as(before, value)
                or (is_listed and self._is_rounded(column, before, value))
            ):
                return before
            value = None if math.isnan(value) else value
        elif number is not None and table.could_be(before, cell):
            return before
        else:
            value = table.level(column, row, cell)
        return before if self._stale.holds(number, key, value) else value

    def _is_rounded(self, column: Column, before: float, value: float) -> bool:
        """If it is another listed value too, it counts as rounded only where others in its
        column are."""
        listed = self._listed[column.name]
        if math.isnan(value) or not frames.rounds_to(before, value):
            return False
        if value not in listed:
            return True
        values = [x for x in self._table.numbers(column.name) if not math.isnan(x)]
        digits = frames.rounding_error(value)
        return all(frames.rounding_error(x) >= digits * 0.99 for x in values) and bool(
            {*values} - listed
        )

    @cached_property
    def _listed(self) -> dict[Hashable, set[float]]:
        rows = self._settings.choices
        return {
            c.name: set(c.codes if rows is None else rows[:, i].tolist())
            for i, c in enumerate(self._columns)
        }

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self._settings)

    def _check_identity(self, known: list[int | None], designs: list[Trial]) -> None:
        """Numbers that have come apart from their rows would give results to the wrong designs."""
        trials, key = self._record.trials, self._layout.own["trial"]
        edited = [
            (i, n)
            for i, n in enumerate(known)
            if n is not None and not _is_near(designs[i], trials[n])
        ]
        held = {_design(trial) for trial in trials} if len(edited) > 1 else set()
        swapped = [i for i, _ in edited if _design(designs[i]) in held]
        finished = [i for i, n in edited if trials[n].is_finished]
        if len(swapped) > 1 or len(finished) > max(
            1, sum(trial.is_finished for trial in trials) / 2
        ):
            row, count = (swapped or finished)[0], max(len(swapped), len(finished))
            problem = (
                f"names a trial with other inputs, and so do {count - 1} more. Were some columns "
                "sorted without the rest, or is this the sheet of another campaign? If not, read "
                "such edits one at a time"
            )
            raise self._table.error(key, row, problem)
        written = math.inf if self._seen.num_trials is None else self._seen.num_trials
        for row, n in edited:
            if n >= written and n not in self._seen.added:
                problem = f"has {n}, which the run has since given to another design"
                raise self._table.error(key, row, f"{problem}. Leave it empty in a new row")

    def _find_loose(self, known: list[int | None], designs: list[Trial]) -> None:
        """A row that was read before it got its number is known by its design."""
        trials, free = self._record.trials, defaultdict(list)
        mine = set(self._seen.unnumbered)
        for number in self._loose:
            free[_design(trials[number])].append(number)
        for must_agree in (True, False) if free else ():
            for row, design in enumerate(designs):
                if self.numbers[row] is None and known[row] is None:
                    own = free[_design(design)]
                    # Only the file that a trial came from may have edited it.
                    fitting = [
                        n
                        for n in own
                        if (self._agrees(row, trials[n]) if must_agree else n in mine)
                    ]
                    if fitting:
                        own.remove(n := fitting[0])
                        known[row], designs[row] = n, trials[n]

    def _agrees(self, row: int, trial: Trial) -> bool:
        pairs = ((measurement(trial, key)[0], values[row]) for key, values in self._results.items())
        return all(is_shown_as(a, b) or (math.isnan(a) and math.isnan(b)) for a, b in pairs)

    def distinct(self, order: list[int]) -> list[int]:
        """Without rows that only repeat another. Two that differ can't share a number."""
        first, kept = dict[int, int](), list[int]()
        for row in order:
            if (number := self.numbers[row]) is None or first.setdefault(number, row) == row:
                kept.append(row)
            elif any(cells[row] != cells[first[number]] for cells in self._table.columns.values()):
                problem = (
                    f"has {number}, as row {self._table.lines[first[number]]} has. Leave it empty "
                    "in a row that is a replicate or a new design"
                )
                raise self._table.error(self._layout.own["trial"], row, problem)
        return kept


def _design(trial: Trial) -> tuple[str, ...]:
    return tuple(
        f"{x:.6g}" if type(x) in (int, float) else repr(x)
        for _, x in sorted(trial.inputs.items(), key=str)
    )


def _is_near(a: Trial, b: Trial) -> bool:
    """Whether the first design is the second, or is what a lab could set of it."""
    return all(
        x == y
        or (
            type(x) is float
            and frames.is_number(y)
            and (frames.rounds_to(y, x) or abs(x - y) <= 0.05 * abs(y))
        )
        for x, y in ((a.inputs[key], b.inputs[key]) for key in a.inputs)
    )
