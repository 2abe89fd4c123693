"""Enter a sheet's rows in the record. A row with a trial's number is that trial."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from botorch_epal.campaign.io.sheets.identity import Identities
from botorch_epal.campaign.io.sheets.layout import SheetLayout
from botorch_epal.campaign.io.sheets.stale import StaleCells, is_same_cell
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State, as_state
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.tables.numbers import is_shown_as
from botorch_epal.campaign.tables.table import Table
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.entering import about_strangers, with_result
from botorch_epal.campaign.trials.observations import measurement
from botorch_epal.campaign.trials.reading import Row
from botorch_epal.campaign.trials.record import Record, SheetState, Trial
from botorch_epal.engine.utils.caveat import format_list

MAX_LISTED = 8
STALE = "show values that were corrected since, so those cells were not read."
KEPT = "keep results that are empty in the sheet. To take one back, set its state to removed."


class Merge:
    """One reading of one sheet. It changes nothing itself."""

    def __init__(self, settings: Settings, record: Record, table: Table, seen: SheetState) -> None:
        self._settings, self._record, self._table, self._seen = settings, record, table, seen
        self._layout = layout = SheetLayout.of(settings, record)
        self._values = {key: table.numbers(key) for key in layout.outputs if key in table.columns}
        self._errors = {
            key: table.numbers(x) for key, x in layout.errors.items() if x in table.columns
        }
        taken = {*layout.headers} - {*layout.notes}
        self._notes = {key: table.notes(key) for key in table.columns if key not in taken}
        self._wishes = table.cells(layout.own["wanted"])
        self._states, self._stale = self._read_states(), StaleCells(record, seen)
        self._ignored: dict[str, list[int]] = defaultdict(list)

    def enter(self) -> tuple[Record, list[str], list[int]]:
        """The new record, messages, and the trials of the rows that have no number."""
        rows = Identities(
            self._settings, self._record, self._table, self._seen, self._stale, self._values
        )
        trials, numbers, known = self._record.trials, rows.numbers, rows.known
        # Rows that continue the numbering come first, so that each gets its own number.
        order = sorted(range(len(numbers)), key=lambda i: (numbers[i] is None, numbers[i] or 0))
        changes = [
            (known[i], self._changed(i, known[i], rows.designs[i])) for i in rows.distinct(order)
        ]
        record = self._record.with_trials(changes, source=self._seen.name)
        added = range(len(trials), len(record.trials))
        moved = [n for n, t in changes if n is not None and t.inputs != trials[n].inputs]
        # A file that this run wrote is expected to age. Any other may hold a deliberate reversal.
        if self._stale.trials and self._seen.num_trials is None:
            self._ignored[STALE] = sorted(set(self._stale.trials))
        messages = [
            self._about_corrections(record),
            self._about_absent(record),
            *(
                f"{self._table.path}: trials {format_list(own)} {text}"
                for text, own in self._ignored.items()
            ),
            about_strangers(self._settings, record, [*moved, *added]),
        ]
        loose = {*added, *(n for n in known if n is not None)} - set(numbers)
        return record, list(filter(None, messages)), sorted(loose)

    def _read_states(self) -> list[State | None]:
        cells = self._table.cells(key := self._layout.own["state"])
        for row, cell in enumerate(cells):
            if cell is not None and as_state(cell) is None:
                raise self._table.error(
                    key, row, f"has {cell!r}, which is none of {', '.join(State)}"
                )
        return list(map(as_state, cells))

    def _changed(self, row: int, number: int | None, design: Trial) -> Trial:
        old = Trial({}) if number is None else self._record.trials[number]
        state, results, variances = self._states[row], self._new_results(row, number, old), {}
        if state is not None and self._stale.holds(number, None, state):
            state = None
        for key, errors in self._errors.items():
            if errors[row] < 0:
                raise self._table.error(self._layout.errors[key], row, "is negative")
            if errors[row] >= 0 and not is_shown_as(
                old.variances.get(key, math.nan) ** 0.5, errors[row]
            ):
                variances[key] = errors[row] ** 2
        trial = replace(design, results=old.results | results, variances=old.variances | variances)
        has_new = any(key in results for key in self._values)
        has_values = any(not math.isnan(measurement(trial, key)[0]) for key in self._layout.outputs)
        if state == State.done and not has_values:
            raise self._table.error(
                self._layout.own["state"],
                row,
                "says done, but the row has no result. If it failed, say so",
            )
        if state in (State.withdrawn, State.removed):
            if old.is_awaited and has_values and number is not None and state == State.withdrawn:
                return parts.given_up(
                    self._settings,
                    with_result(trial, Row({}, {}, state=State.pending), self._settings),
                )
            state = State.removed if has_values or old.state == State.failed else State.withdrawn
            state = old.state if old.state in (State.withdrawn, State.removed) else state
        if state in (State.failed, State.withdrawn, State.removed):
            if has_new and number is not None and state == old.state:
                self._ignored[
                    f"have new results, which don't count while their state is {state}."
                ].append(number)
            return replace(trial, state=state, awaited=())
        if (
            not old.is_awaited
            and state != State.done
            and (not has_new or old.state == State.removed)
        ):
            return trial
        if old.state == State.done and not old.awaited:
            return trial
        told = Row(
            results,
            {},
            state=state or (State.pending if number is not None or not has_values else None),
            asked=self._wanted(row) if number is None else None,
        )
        return with_result(
            replace(trial, state=State.pending), told, self._settings, is_new=number is None
        )

    def _wanted(self, row: int) -> tuple[Hashable, ...] | None:
        """What a row that is new to this run was asked for, if it says."""
        return parts.outputs_listed(self._wishes[row], self._settings.priced_outputs or ()) or None

    def _new_results(self, row: int, number: int | None, old: Trial) -> dict[Hashable, Any]:
        """The results and notes in which the row differs from the trial. An empty cell takes
        none away."""
        found: dict[Hashable, Any] = {}
        for key, values in self._values.items():
            before, value = measurement(old, key)[0], values[row]
            if math.isnan(value):
                if (
                    number is not None
                    and not math.isnan(before)
                    and self._states[row] == State.done
                ):
                    self._ignored[KEPT].append(number)
            elif not is_shown_as(before, value):
                found[key] = value
        for key, cells in self._notes.items():
            if (cell := cells[row]) is not None and not is_same_cell(old.results.get(key), cell):
                found[key] = as_note(cell)
        return {key: x for key, x in found.items() if not self._stale.holds(number, key, x)}

    def _about_absent(self, record: Record) -> str | None:
        absent = [key for key in self._layout.outputs if key not in self._values]
        if not absent or record.trials == self._record.trials:
            return None
        return f"{self._table.path} has no column for {absent}, so nothing was read for those."

    def _about_corrections(self, record: Record) -> str | None:
        lines = []
        for change in record.corrections[len(self._record.corrections) :]:
            trial = record.trials[change.trial]
            now = (
                trial.state.value
                if change.key is None
                else (trial.results | trial.inputs).get(change.key)
            )
            lines.append(
                f"trial {change.trial} has {change.key or 'the state'} {now!r}, not {change.old!r}"
            )
        more = f"; and {len(lines) - MAX_LISTED} more" if len(lines) > MAX_LISTED else ""
        text = f"{self._table.path} corrects the record, which keeps the old values too: "
        return text + "; ".join(lines[:MAX_LISTED]) + more + "." if lines else None
