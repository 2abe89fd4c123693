"""Which cells of a sheet have changed since a run last saw them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

from botorch_epal.campaign.io.sheets.layout import SheetLayout
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State, as_state
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.tables.numbers import PLAIN, is_shown_as
from botorch_epal.campaign.tables.table import Table, shown
from botorch_epal.campaign.tables.workbooks import Percent, Unsaved
from botorch_epal.campaign.trials.record import SheetState


class SheetCells:
    """A cell's value is a number in a column of numbers, and otherwise as it stands.

    If `is_ours`, the run has just written the file, so its formulas have no values yet.
    """

    def __init__(
        self, run: Run, layout: SheetLayout, table: Table, seen: SheetState, is_ours: bool
    ) -> None:
        self.layout, self.table, self.seen, self._is_ours = layout, table, seen, is_ours
        self.recorded = layout.columns(run.settings, run.state.record)
        self._seen: dict[Any, dict[str, Any]] = seen.cells
        self._numeric = {c.name for c in run.settings.names.inputs if c.is_numeric}
        self._numeric |= {*layout.outputs, *layout.errors.values(), layout.own["trial"]}
        self._headers = {key: frames.folded(str(key)) for key in table.columns}

    def value(self, row: int, key: Hashable, number: int | None) -> Any:
        """None for an empty cell. `number` is the row's trial, as far as it is known."""
        if key not in self.table.columns:
            return None
        table, cell = self.table, self.table.columns[key][row]
        if isinstance(cell, Unsaved):
            source = self._seen.get(number, {}).get(f"={self._headers[key]}")
            if self._is_ours or key not in self._numeric or source == self.formula(row, key).source:
                return self.before(number, key)
            raise table.error(key, row, "has a formula with no value. Save the file in Excel")
        if isinstance(cell, Percent) and cell == self.before(number, key):
            return float(cell)  # only its format has changed
        if key in self._numeric:
            return None if math.isnan(value := table.number(key, row, cell)) else value
        if frames.is_missing(cell):
            return None
        if key != self.layout.own["state"]:
            return as_note(cell)
        if (state := as_state(cell)) is None:
            raise table.error(key, row, f"has {cell!r}, which is none of {', '.join(State)}")
        return state.value

    def values(self, row: int, number: int | None) -> dict[Hashable, Any]:
        return {key: self.value(row, key, number) for key in self.table.columns}

    def formula(self, row: int, key: Hashable) -> Any:
        place = self.table.lines[row], self.table.places.get(key, -1)
        return self.table.reading.formulas.get(place)

    def before(self, number: int | None, key: Hashable) -> Any:
        """What the cell last held, or for one that was never seen, what the record has."""
        if number is None:
            return None
        return self._seen.get(number, {}).get(self._headers[key], self.in_record(number, key))

    def in_record(self, number: int, key: Hashable) -> Any:
        return self.recorded[key][number] if key in self.recorded else None

    def is_same(self, old: Any, value: Any) -> bool:
        """Exactly, but for what saving in a spreadsheet does to digits, dates and spaces."""
        if old is None or value is None or old == value:
            return old == value
        if frames.is_number(old) and isinstance(value, str) and PLAIN.fullmatch(value):
            value = float(value.replace(",", "."))
        old, number = self.table.note(old), self.table.note(value)
        if frames.is_number(old) and frames.is_number(number):
            return is_shown_as(old, number)
        return shown(old).split() == shown(value).split() or self.table.could_be(old, value)

    def remembered(self, row: int, values: dict[Hashable, Any]) -> dict[str, Any]:
        """By header, with the source of each formula under "=" and its header."""
        cells = {self._headers[key]: value for key, value in values.items()}
        formulas = {key: self.formula(row, key) for key in values if self.table.reading.formulas}
        return cells | {f"={self._headers[k]}": x.source for k, x in formulas.items() if x}
