"""Edits that look like accidents. They are refused until the user accepts them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias

from botorch_epal.campaign.io.sheets.reading import SheetReading
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import VOID, as_state
from botorch_epal.campaign.trials.record import Trial

# A cell's column and row, and what is wrong with it.
Accidents: TypeAlias = Iterator[tuple[Hashable, int, str]]
# In a lab, an input that is set within this share of what was asked for is the same design.
NEAR = 0.05


def check_for_accidents(reading: SheetReading) -> None:
    for find in (_old_copy, _sorted_alone, _other_designs, _not_to_count):
        for key, row, problem in find(reading):
            key = key if key in reading.table.columns else next(iter(reading.table.columns))
            advice = "If it is meant, insist with next --accept, or read_sheet(path, accept=True)"
            raise reading.table.error(key, row, f"{problem}. Nothing was recorded. {advice}")


def _sorted_alone(reading: SheetReading) -> Accidents:
    """Values have left some trials' cells, and turned up in others of the same column."""
    cells = reading.cells
    for key in dict.fromkeys(key for edits in reading.edits.values() for key in edits):
        rows = [(i, n, reading.values[i][key]) for i, n in reading.known.items() if n is not None]
        changed = [
            (i, old, x) for i, n, x in rows if not cells.is_same(old := cells.before(n, key), x)
        ]
        left = Counter(_likeness(old) for _, old, _ in changed if old is not None)
        moved = [i for i, _, x in changed if key in reading.edits[i] and _likeness(x) in left]
        is_emptied = key != reading.layout.own["state"] and any(x is None for *_, x in changed)
        if len(moved) > 1 or (moved and is_emptied and key in reading.layout.outputs):
            problem = f"has a value that was in another trial's row, as do {len(moved) - 1} more"
            yield key, moved[0], f"{problem}. Were some columns sorted without the rest?"


def _other_designs(reading: SheetReading) -> Accidents:
    trials, key = reading.before.trials, reading.layout.own["trial"]
    edited = [(i, row.number) for i, row in reading.rows.items() if row.number is not None]
    edited = [(i, n) for i, n in edited if not _is_near(reading.record.trials[n], trials[n])]
    finished = [i for i, n in edited if trials[n].is_finished]
    if len(finished) > max(1, sum(trial.is_finished for trial in trials) / 2):
        problem = f"names a trial with other inputs, and so do {len(finished) - 1} more"
        yield key, finished[0], f"{problem}. Is this the sheet of another campaign?"
    for i, n in edited:
        if reading.seen.cells and n not in reading.seen.cells:
            problem = f"has {n}, which the run has since given to another design"
            yield key, i, f"{problem}. Leave it empty in a new row"


def _old_copy(reading: SheetReading) -> Accidents:
    own, seen, question = reading.layout.own, reading.seen, "Is this an old copy of the sheet?"
    for i, n in reading.known.items():
        if reading.stated[i] is None and n in seen.cells and n not in seen.unnumbered:
            yield own["trial"], i, f"has no number, but its row is trial {n}. {question}"
        if n is None:
            continue
        for key, value in reading.edits[i].items():
            former = reading.before.former.get((n, None if key == own["state"] else key), ())
            if value != "pending" and any(reading.cells.is_same(x, value) for x in former):
                yield key, i, f"has {value!r} again, which was corrected since. {question}"


def _not_to_count(reading: SheetReading) -> Accidents:
    """New results that are impossible, or that a note calls void."""
    layout, state = reading.layout, reading.layout.own["state"]
    for i, row in reading.rows.items():
        if not (trial := reading.record.trials[reading.numbers[i]]).results or trial.state in VOID:
            continue
        for key, value in row.results.items():
            low, high = reading.settings.limits.get(key, (-math.inf, math.inf))
            if key in layout.outputs and not low <= value <= high:
                yield key, i, f"has {value:g}, beyond its limits of {low:g} to {high:g}"
            if as_state(value) in VOID:
                yield key, i, f"says {value!r}, which counts only in the column {state!r}"


def _likeness(value: Any) -> str:
    return f"{value:.6g}" if frames.is_number(value) else str(value)


def _is_near(a: Trial, b: Trial) -> bool:
    """Whether the first design is the second, or is what a lab could set of it."""
    pairs = ((x, b.inputs[key]) for key, x in a.inputs.items() if x != b.inputs[key])
    return all(
        type(x) is float
        and frames.is_number(y)
        and (frames.rounds_to(y, x) or abs(x - y) <= NEAR * abs(y))
        for x, y in pairs
    )
