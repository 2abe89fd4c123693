"""Join two records of one run, which two processes have each taken further."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials.merge import Row, merged
from botorch_epal.campaign.trials.observations import values_of
from botorch_epal.campaign.trials.record import Record

# Where no correction says which of two states is the later, the one that says more is.
PROGRESS = [State.pending, State.withdrawn, State.failed, State.done, State.removed]


def joined(settings: Settings, first: Record, second: Record) -> Record:
    """The trials of `first` keep their numbers. Those that only `second` has come after them."""
    is_one = partial(_may_be_one, settings.names.measured, first, second)
    numbers = {n: n for n in range(min(len(first.trials), len(second.trials))) if is_one(n, n)}
    free, rows = [n for n in range(len(first.trials)) if n not in numbers], []
    for n, trial in enumerate(second.trials):
        # An earlier join may have given it another number.
        number = n if n in numbers else next((m for m in free if is_one(m, n)), None)
        free = [m for m in free if m != number]
        if number != n or first.trials[n] != trial:
            rows.append((n, _row(first, number, second, n)))
    record, given = merged(settings, first, [row for _, row in rows])
    numbers |= {n: number for (n, _), number in zip(rows, given, strict=True)}
    if record.trials == first.trials:
        return first
    # Each one's corrections are kept, so that the next join knows which values are out of date.
    theirs = [replace(change, trial=numbers[change.trial]) for change in second.corrections]
    left = Counter(repr((x.trial, x.key, x.old)) for x in theirs)
    own = []
    for change in record.corrections:
        left[key := repr((change.trial, change.key, change.old))] -= 1
        if left[key] < 0:
            own.append(change)
    sheets = {
        name: replace(seen, cells={n: x for n, x in seen.cells.items() if numbers[n] == n})
        for name, seen in second.sheets.items()
    }
    sheets = {name: replace(x, num_corrections=0) for name, x in (first.sheets | sheets).items()}
    return replace(record, corrections=(*theirs, *own), sheets=sheets)


def _may_be_one(outputs: list[Hashable], first: Record, second: Record, m: int, n: int) -> bool:
    """Whether the two trials agree, or once did, in each input and result that both have."""
    ours, theirs = (x.inputs | values_of(x, outputs) for x in (first.trials[m], second.trials[n]))
    return all(
        any(x in first.history(m, key, ours[key]) for x in second.history(n, key, theirs[key]))
        for key in ours.keys() & theirs.keys()
    )


def _row(first: Record, m: int | None, second: Record, n: int) -> Row:
    """What the second record's trial has that is later than the first's."""
    trial = second.trials[n]
    row = Row(inputs=trial.inputs, choice=trial.choice, results=trial.results, asked=trial.asked)
    row = replace(row, variances=trial.variances, state=trial.shown_state)
    if m is None:
        return row
    other = first.trials[m]

    def is_later(key: Hashable, value: Any, before: Any) -> bool:
        ours, theirs = first.history(m, key, before), second.history(n, key, value)
        return value not in ours or (value != before and len(theirs) > len(ours))

    state = max(trial.state, other.state, key=PROGRESS.index)
    has_undone = other.state in second.former.get((n, None), ())
    if has_undone or trial.state in first.former.get((m, None), ()):
        state = trial.state if is_later(None, trial.state, other.state) else other.state
    if state == State.done and all(x.is_awaited for x in (trial, other)):
        state = State.pending
    known = other.results | other.inputs
    inputs, results = (
        {key: x for key, x in own.items() if is_later(key, x, known.get(key))}
        for own in (trial.inputs, trial.results)
    )
    return replace(row, number=m, inputs=inputs, results=results, state=state)
