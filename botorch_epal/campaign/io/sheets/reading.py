"""A sheet's edits as rows for the merge. A row with a trial's number is that trial."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_epal.campaign.io.sheets.cells import SheetCells
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import VOID, State, as_state
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.merge import Row, merged
from botorch_epal.campaign.trials.observations import values_of
from botorch_epal.campaign.trials.reading import Told
from botorch_epal.campaign.trials.record import Record, SheetState, Trial
from botorch_epal.campaign.trials.telling import Telling
from botorch_epal.engine.utils.tensors import like


class SheetReading:
    """One reading of one sheet. It changes nothing itself.

    Its dicts go by a row's place in the table, and leave out rows that are no trial.
    """

    def __init__(self, run: Run, cells: SheetCells) -> None:
        self.settings, self.before, self._matcher = run.settings, run.state.record, run.matcher
        self.cells, self.table, self.seen = cells, cells.table, cells.seen
        self.layout, numbers = cells.layout, range(len(self.before.trials))
        self.stated = self._stated_numbers()  # as the rows have them
        self.known = {row: n if n in numbers else None for row, n in self.stated.items()}
        self.values = {row: cells.values(row, number) for row, number in self.known.items()}
        self._find_unnumbered()
        self.edits = {row: self._edits(row) for row in self.values}
        # Rows that continue the numbering come first, so that each gets its own number.
        order = self._distinct()
        order.sort(key=lambda i: (self.stated[i] is None, self.stated[i] or 0))
        rows = {i: self._row(i) for i in order if self.known[i] is None or self.edits[i]}
        self.rows = dict(zip(rows, self._with_designs(rows), strict=True))
        self.record, entered = merged(
            self.settings, self.before, [*self.rows.values()], self.seen.name
        )
        given = self.known | dict(zip(rows, entered, strict=True))
        self.numbers: Any = {i: given[i] if n is None else n for i, n in self.stated.items()}

    def remembered(self) -> SheetState:
        """A trial whose row has gone stays known, since an old copy may bring the row back."""
        cells = {n: self.cells.remembered(i, self.values[i]) for i, n in self.numbers.items()}
        unnumbered = sorted(n for i, n in self.numbers.items() if self.stated[i] is None)
        seen = replace(self.seen, worksheet=self.table.reading.worksheet)
        return replace(seen, cells=seen.cells | cells, unnumbered=unnumbered)

    def _stated_numbers(self) -> dict[int, int | None]:
        """A row with no number, no inputs and no typed result is a remark or a total."""
        table, layout, count = self.table, self.layout, len(self.before.trials)
        key, needed = layout.own["trial"], {*layout.inputs, *layout.outputs} & table.columns.keys()
        numbers = {row: self.cells.value(row, key, None) for row in range(len(table.lines))}
        listed = set(numbers.values())
        for row, x in numbers.items():
            if x is not None and (x % 1 or x < 0 or (x > count and x - 1 not in listed)):
                problem = f"has {x:g}, but this run has {count} trials. Leave it empty in a new row"
                raise table.error(key, row, problem)

        def is_typed(row: int, key: Hashable) -> bool:
            is_result = key in layout.outputs and self.cells.formula(row, key)
            return not is_result and not frames.is_missing(table.columns[key][row])

        return {
            row: None if x is None else int(x)
            for row, x in numbers.items()
            if x is not None or any(is_typed(row, key) for key in needed)
        }

    def _find_unnumbered(self) -> None:
        """Resemblance gives numbers only to rows that have none."""
        taken = {number for number in self.known.values() if number is not None}
        loose = [row for row, number in self.stated.items() if number is None]
        if not loose or len(taken) == len(self.before.trials):
            return
        record, outputs = self.before, self.layout.outputs
        rows = [Row(results=self._results(self.values[i])) for i in loose]
        X = self._encoded({i: self._inputs(i, self.values[i]) for i in loose})
        telling = Telling(record, Told(self.settings, X, rows, True, True), self._matcher, taken)

        def agrees(row: Row, n: int) -> bool:
            now = values_of(record.trials[n], outputs)
            held = {key: record.history(n, key, now.get(key)) for key in row.results}
            return bool(row.results or n in self.seen.cells) and all(
                any(self.cells.is_same(old, x) for old in held[key])
                for key, x in row.results.items()
            )

        has_numbers = self.layout.own["trial"] in self.table.columns
        telling.pair(agrees)
        telling.pair(lambda _, n: n in (self.seen.unnumbered if has_numbers else self.seen.cells))
        telling.pair(lambda _, n: record.trials[n].is_awaited)
        self.known |= {i: row.number for i, row in zip(loose, telling.numbered(), strict=True)}

    def _edits(self, row: int) -> dict[Hashable, Any]:
        """The values that differ from the last ones seen. An emptied cell takes nothing away."""
        number, cells, own = self.known[row], self.cells, self.layout.own
        return {
            key: value
            for key, value in self.values[row].items()
            if value is not None
            and (key == own["state"] or key not in own.values())
            and not cells.is_same(cells.before(number, key), value)
            and (number is None or not cells.is_same(cells.in_record(number, key), value))
        }

    def _distinct(self) -> list[int]:
        """Without rows that only repeat another. Two that differ can't share a number."""
        first: dict[int | None, int] = {}
        for row, number in self.stated.items():
            twin = row if number is None else first.setdefault(number, row)
            if self.values[twin] != self.values[row]:
                problem = f"has {number}, as row {self.table.lines[twin]} has"
                advice = "Leave it empty in a row that is a replicate or a new design"
                raise self.table.error(self.layout.own["trial"], row, f"{problem}. {advice}")
        return [row for row, number in self.stated.items() if first.get(number, row) == row]

    def _row(self, i: int) -> Row:
        number, edits, layout, table = self.known[i], self.edits[i], self.layout, self.table
        trial = Trial({}) if number is None else self.before.trials[number]
        errors, taken = layout.errors, {*layout.headers} - {*layout.notes}
        if negative := [key for key in errors.values() if edits.get(key, 0) < 0]:
            raise table.error(negative[0], i, "is negative")
        state = self._state(i, trial)
        # Results that replace a failure come all together.
        told = self.values[i] if trial.state == State.failed and state not in VOID else edits
        results = self._results(told)
        if state == State.done and not (results or values_of(trial, layout.outputs)):
            problem = "says done, but the row has no result. If it failed, say so"
            raise table.error(layout.own["state"], i, problem)
        wanted = self.values[i].get(layout.own["wanted"])
        return Row(
            number=number,
            inputs=self._inputs(i, edits),
            results=results | {key: table.note(x) for key, x in edits.items() if key not in taken},
            variances={key: edits[name] ** 2 for key, name in errors.items() if name in edits},
            state=state,
            asked=parts.outputs_listed(wanted, self.settings.priced_outputs or ()) or None,
        )

    def _results(self, values: dict[Hashable, Any]) -> dict[Hashable, float]:
        return {key: values[key] for key in self.layout.outputs if values.get(key) is not None}

    def _state(self, i: int, trial: Trial) -> State | None:
        key, outputs = self.layout.own["state"], self._results(self.edits[i])
        stated, columns = as_state(self.values[i].get(key)), self.table.columns
        if self.known[i] is None:  # its gaps are final, unless a formula or a word says otherwise
            gaps = [k for k in self.layout.outputs if k in columns and k not in outputs]
            is_waiting = any(self.cells.formula(i, k) or as_state(columns[k][i]) for k in gaps)
            return stated or (State.pending if is_waiting or not outputs else None)
        if stated not in (None, State.pending) and key in self.edits[i]:
            return stated
        if stated == trial.state in VOID:
            return stated
        # A state that the sheet has not caught up with yields to new results, unless it is removed.
        return State.pending if outputs and trial.state != State.removed else trial.shown_state

    def _inputs(self, row: int, values: dict[Hashable, Any]) -> dict[Hashable, Any]:
        """Among listed numbers, a rounded one stands for the one that was asked for."""
        number, inputs = self.known[row], {}
        for i, column in enumerate(self.settings.names.inputs):
            if (value := values.get(column.name)) is None and (number is not None or column.when):
                continue
            if not column.is_numeric and column.name in self.table.columns:
                inputs[column.name] = self.table.level(column, row, value)
            elif number is None or not self._is_rounded(i, number, value):
                inputs[column.name] = value
        return inputs

    def _is_rounded(self, i: int, number: int, value: Any) -> bool:
        """One that is listed too counts as rounded only where others in its column are."""
        column, rows = self.settings.names.inputs[i], self.settings.choices
        before = self.before.trials[number].inputs.get(column.name)
        listed = set(column.codes if rows is None else rows[:, i].unique().tolist())
        if not listed or before is None or not frames.rounds_to(before, value):
            return False
        others = {own[column.name] for own in self.values.values()} - {None}
        digits = 0.99 * frames.rounding_error(value)
        is_column_rounded = others - listed and min(map(frames.rounding_error, others)) >= digits
        return value not in listed or bool(is_column_rounded)

    def _encoded(self, designs: dict[int, dict[Hashable, Any]]) -> np.ndarray:
        """With NaN only for a known output that a row leaves to its choice."""
        names, table, keys = self.settings.names, self.table, self.layout.inputs
        X = names.encode_columns([[x.get(key) for x in designs.values()] for key in keys])
        X = self.settings.pin(like(X, self.settings.bounds)).cpu().numpy()
        for place, i in np.argwhere(np.isnan(X)).tolist():
            if i not in names.known_outputs.values():
                frames.require(str(table.path), list(table.columns), [keys[i]])
                raise table.error(keys[i], list(designs)[place], "is empty")
        return X

    def _with_designs(self, rows: dict[int, Row]) -> list[Row]:
        """In a pool, new and edited inputs stand for a choice, and get its exact values."""
        trials = self.before.trials
        designs = {
            i: row.inputs if row.number is None else trials[row.number].inputs | row.inputs
            for i, row in rows.items()
            if row.number is None or row.inputs
        }
        if designs:
            told = Told(self.settings, self._encoded(designs), [Row()] * len(designs), True, True)
            placed = Telling(Record(), told, self._matcher).numbered()
            for i, own in zip(designs, placed, strict=True):
                rows[i] = replace(rows[i], inputs=own.inputs, choice=own.choice)
        return list(rows.values())
