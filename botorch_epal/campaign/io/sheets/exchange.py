"""Read a run's sheet and add to it. The sheet is the user's, so no row or typed cell ever moves."""

from __future__ import annotations

import hashlib
import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from botorch_epal.campaign.io.atomic import in_a_folder, keep_copy, replacing
from botorch_epal.campaign.io.sheets.accidents import check_for_accidents
from botorch_epal.campaign.io.sheets.cells import SheetCells
from botorch_epal.campaign.io.sheets.layout import SheetLayout
from botorch_epal.campaign.io.sheets.reading import SheetReading
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import VOID
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.tables import files, workbooks
from botorch_epal.campaign.tables.table import Table, shown
from botorch_epal.campaign.trials.merge import about_corrections, about_strangers
from botorch_epal.campaign.trials.record import SheetState
from botorch_epal.engine.utils.caveat import format_list
from botorch_epal.exceptions import InputError, warn

Edits = dict[files.Place, Any]


def read_sheet(run: Run, path: str | os.PathLike[str], accept: bool = False) -> None:
    reading = _read(run, path := Path(path), path.read_bytes())
    if not accept:
        check_for_accidents(reading)
    record, seen = reading.record, reading.remembered()
    run.enter(replace(record, sheets=record.sheets | {seen.name: seen}), _messages(reading))


def write_sheet(run: Run, path: str | os.PathLike[str]) -> None:
    check_closed(path := in_a_folder(path))
    old = path.read_bytes() if path.exists() else b""
    reading = _unedited(run, path, old) if old.strip() else None
    table = reading.table if reading else None
    seen = reading.remembered() if reading else SheetState(path.resolve().name)
    edits, written = _edits(run, reading)
    if edits:
        content = _edited(path, old, table, edits)
        if seen.worksheet and seen.digest != _digest(old) and workbooks.has_drawings(old):
            copy = keep_copy(path, "before")
            warn(f"{path} has charts or drawings that may not survive, so it was copied to {copy}.")
        cells = {n: seen.cells.get(n, {}) | own for n, own in written.items()}
        seen = replace(seen, cells=seen.cells | cells, unnumbered=[], digest=_digest(content))
        if table and table.reading.formulas:  # they may read the cells that were written
            seen = _read(run, path, content, seen, is_ours=True).remembered()
        _replace(path, old, content)
    record = run.state.record
    seen = replace(seen, num_corrections=len(record.corrections))
    run.state = replace(run.state, record=replace(record, sheets=record.sheets | {seen.name: seen}))


def check_closed(path: Path) -> None:
    if locks := files.lock_files(path):
        raise InputError(
            f"{path} is open in a spreadsheet, so it was not overwritten. Save and close it. If no "
            f"program has it open, delete {locks[0].name}."
        )


def _read(
    run: Run, path: Path, content: bytes, seen: SheetState | None = None, is_ours: bool = False
) -> SheetReading:
    """A file is known by its name, so that a campaign's folder may move."""
    record, name = run.state.record, path.resolve().name
    layout = SheetLayout.of(run.settings, record)
    seen = seen or record.sheets.get(name, SheetState(name))
    table = Table.read(path, layout.headers, (), content, seen.worksheet or workbooks.TITLE)
    # A sheet may lack a column, but one under another header would be missed.
    last = {header for cells in seen.cells.values() for header in cells}
    new = [
        x for x in table.columns if x not in layout.headers and frames.folded(str(x)) not in last
    ]
    for key in (*layout.inputs, *layout.outputs, layout.own["trial"], layout.own["state"]):
        is_gone = frames.folded(str(key)) in last
        alike = [x for x in new if frames.is_like(key, x)] or (new if is_gone else [])
        if key not in table.columns and alike:
            raise InputError(
                f"{path} has no column {key!r}, but has {alike[0]!r}. If that is it, give it the "
                f"header {key!r}. If not, add an empty column with that header."
            )
    if not table.columns.keys() & {*layout.outputs}:
        frames.require(str(path), list(table.columns), layout.outputs)
    return SheetReading(run, SheetCells(run, layout, table, seen, is_ours))


def _messages(reading: SheetReading) -> list[str]:
    before, record, path = reading.before, reading.record, reading.table.path
    outputs, emptied, void, moved = {*reading.layout.outputs}, [], [], []
    for i, number in reading.numbers.items():
        trial, old = record.trials[number], reading.known[i]
        gaps = [key for key, x in reading.values[i].items() if x is None and key in outputs]
        if trial.state not in VOID and any(reading.cells.before(old, k) is not None for k in gaps):
            emptied.append(number)
        if old is not None and before.trials[old].state == trial.state in VOID:
            void += [number] if reading.edits[i].keys() & outputs else []
        if old is None or before.trials[old].inputs != trial.inputs:
            moved.append(number)
    absent = [key for key in reading.layout.outputs if key not in reading.table.columns]
    messages = [about_corrections(path, before, record)]
    if absent and reading.rows:
        messages.append(f"{path} has no column for {absent}, so none was read.")
    if emptied:
        messages.append(
            f"{path}: trials {format_list(emptied)} keep results that are empty in the sheet. To "
            "take one back, set its state to removed."
        )
    if void:
        messages.append(
            f"{path}: trials {format_list(void)} have new results, which don't count until their "
            "state is done."
        )
    messages.append(about_strangers(reading.settings, record, moved))
    return [text for text in messages if text]


def _unedited(run: Run, path: Path, content: bytes) -> SheetReading:
    refusal = f"{path} has edits that this run has not read, so it was not overwritten."
    try:
        reading = _read(run, path, content)
    except InputError as error:
        raise InputError(f"{refusal} {error}") from None
    if reading.record.trials != reading.before.trials:
        raise InputError(f"{refusal} Call read_sheet first.")
    return reading


def _edits(run: Run, reading: SheetReading | None) -> tuple[Edits, dict[int, dict[str, Any]]]:
    """The cells to write: by their places, and by trial and header.

    They are new columns at the right, new rows at the end, and what is out of date in our own
    columns. A user's cell gets a value only if it is empty, or was corrected from elsewhere.
    """
    record = run.state.record
    if reading:
        table, layout, columns = reading.table, reading.layout, reading.cells.recorded
    else:
        table = Table(Path(), {}, {}, [], 1, files.Reading([]))
        layout = SheetLayout.of(run.settings, record)
        columns = layout.columns(run.settings, record)
    places, edits = dict(table.places), Edits()
    for key in (key for key in columns if key not in places):
        places[key] = max(places.values(), default=-1) + 1
        edits[table.header_line, places[key]] = str(key)
    stale = list(_out_of_date(reading, columns)) if reading else []
    listed = set(reading.numbers.values() if reading else ())
    lacking = [n for n in range(len(record.trials)) if n not in listed]
    for line, n in enumerate(lacking, _last_line(table, places, layout) + 1):
        stale += [(line, n, key) for key in columns]
    written: dict[int, dict[str, Any]] = defaultdict(dict)
    headers = {key: frames.folded(str(key)) for key in columns}
    for line, n, key in stale:
        if (line, places[key]) not in table.reading.formulas:
            edits[line, places[key]] = written[n][headers[key]] = columns[key][n]
    return edits, written


def _out_of_date(reading: SheetReading, columns: dict[Any, list]) -> Iterator[tuple[int, int, Any]]:
    """The line, the trial and the column of each such cell."""
    changes, own = reading.before.corrections[reading.seen.num_corrections :], reading.layout.own
    corrected = {(x.trial, x.key) for x in changes if x.source != reading.seen.name}
    for (i, n), (key, cells) in itertools.product(reading.numbers.items(), columns.items()):
        old, is_new = reading.values[i].get(key), key not in reading.table.columns
        is_free = old is None or key in own.values() or (n, key) in corrected
        if is_new or (is_free and not reading.cells.is_same(cells[n], old)):
            yield reading.table.lines[i], n, key


def _last_line(table: Table, places: dict[Any, int], layout: SheetLayout) -> int:
    """Rows that hold only formulas for results, filled down in advance, are still free."""
    ours = {places[key] for key in (*layout.inputs, layout.own["trial"])}
    formulas, lines = table.reading.formulas, [table.header_line]
    lines += [line for (line, i), x in formulas.items() if i in ours or not x.is_of_its_row]
    for line, row in enumerate(table.reading.rows, 1):
        if any(not frames.is_missing(x) and (line, i) not in formulas for i, x in enumerate(row)):
            lines.append(line)
    return max(lines)


def _edited(path: Path, old: bytes, table: Table | None, edits: Edits) -> bytes:
    if workbooks.is_workbook(path):
        old, worksheet = (old, table.reading.worksheet) if table else (b"", None)
        return workbooks.edited(path, old, worksheet, edits)
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    reading = table.reading if table else files.Reading([], separator)
    with_comma = table is not None and table.has_decimal_commas
    texts = {
        k: files.escaped(x) if isinstance(x, str) else shown(x, with_comma)
        for k, x in edits.items()
    }
    return files.edited_csv(path, reading, texts)


def _replace(path: Path, old: bytes, content: bytes) -> None:
    try:
        with replacing(path) as file:
            file.write(content)
            if (path.read_bytes() if path.exists() else b"") != old:
                raise InputError(f"{path} was edited just now, so it was not overwritten.")
    except PermissionError:
        raise InputError(
            f"{path} can't be written. If a spreadsheet has it open, close it."
        ) from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
