"""Write a run's trials to a sheet and read them back, losing nothing that a person has typed."""

from __future__ import annotations

import hashlib
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

from botorch_epal.campaign.io.atomic import in_a_folder, replacing
from botorch_epal.campaign.io.sheets.layout import SheetLayout
from botorch_epal.campaign.io.sheets.merging import Merge
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.state import RunState
from botorch_epal.campaign.tables import files
from botorch_epal.campaign.tables.table import Table, shown
from botorch_epal.campaign.trials.reading import absent_outputs
from botorch_epal.campaign.trials.record import Record, SheetState
from botorch_epal.exceptions import InputError, warn


def read_sheet(run: Run, path: str | os.PathLike[str]) -> None:
    content, state = (path := Path(path)).read_bytes(), run.state
    record, messages, loose = _merged(state, _table(state, path, content))
    seen = _seen(state, path)
    added = sorted({*seen.added, *range(len(state.record.trials), len(record.trials))})
    seen = replace(
        seen, digest=_digest(content), unnumbered=sorted({*seen.unnumbered, *loose}), added=added
    )
    run.enter(replace(record, sheets=record.sheets | {seen.name: seen}), messages)


def write_sheet(run: Run, path: str | os.PathLike[str]) -> None:
    path, state = in_a_folder(path), run.state
    layout = SheetLayout.of(state.settings, state.record)
    settings = state.settings
    record = state.record
    check_closed(path)
    old = path.read_bytes() if path.exists() else b""
    table = _unedited(state, path, old) if old.strip() else None
    titles = table.titles if table else []
    rows = [*titles, *layout.rows(settings, record, list(table.columns) if table else [])]
    reading = (
        table.reading
        if table
        else files.Reading([], "\t" if path.suffix.lower() == ".tsv" else ",")
    )
    if files.is_workbook(path):
        content = files.as_workbook(
            path, rows, len(titles), old if table else b"", reading.worksheet
        )
        if table and files.has_more_than_cells(old):
            copy = shutil.copy2(path, path.with_stem(f"{path.stem}.before-{len(record.trials)}"))
            warn(f"{path} has charts or pictures that may not survive, so it was copied to {copy}.")
    else:
        has_commas = table is not None and table.has_decimal_commas
        content = files.as_csv(rows, reading.separator, partial(shown, with_comma=has_commas))
    try:
        with replacing(path) as file:
            file.write(content)
            if (path.read_bytes() if path.exists() else b"") != old:
                raise InputError(f"{path} was edited just now, so it was not overwritten.")
    except PermissionError:
        raise InputError(
            f"{path} can't be written. If it is open in a spreadsheet, close it."
        ) from None
    seen = SheetState(path.name, _digest(content), len(record.trials), len(record.corrections))
    run.state = replace(state, record=replace(record, sheets=record.sheets | {path.name: seen}))


def check_closed(path: Path) -> None:
    if locks := files.lock_files(path):
        raise InputError(
            f"{path} is open in a spreadsheet, so it was not overwritten. Save and close it. If no "
            f"program has it open, delete {locks[0].name}."
        )


def _unedited(state: RunState, path: Path, content: bytes) -> Table:
    """The file's table, if it is as this run last saw it, or else holds nothing that the
    run lacks."""
    refusal = f"{path} has edits that this run has not read, so it was not overwritten."
    digest = _seen(state, path).digest
    try:
        table = _table(state, path, content)
        if digest == _digest(content) or (
            not digest and _merged(state, table)[0].trials == state.record.trials
        ):
            return table
    except InputError as error:
        raise InputError(f"{refusal} {error}") from None
    raise InputError(f"{refusal} Call read_sheet first.")


def _table(state: RunState, path: Path, content: bytes) -> Table:
    layout = SheetLayout.of(state.settings, state.record)
    table = Table.read(path, layout.headers, (), content)
    # A sheet may lack an output that is new, but a header that is only misspelt would hide results.
    absent_outputs(str(path), list(table.columns), layout.outputs, layout.headers)
    # Without numbers, the rows of trials that the run has would count twice.
    if len(state.record.trials) > len(state.record.unnumbered) and len(table):
        frames.require(str(path), list(table.columns), [layout.own["trial"]])
    return table


def _merged(state: RunState, table: Table) -> tuple[Record, list[str], list[int]]:
    return Merge(state.settings, state.record, table, _seen(state, table.path)).enter()


def _seen(state: RunState, path: Path) -> SheetState:
    """By the file's name, so that a campaign's folder may move."""
    name = path.resolve().name
    return state.record.sheets.get(name, SheetState(name))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
