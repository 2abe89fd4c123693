"""A trial's state, as people write it."""

from __future__ import annotations

from collections.abc import Hashable
from enum import StrEnum
from typing import Any

import pandas as pd

from botorch_epal.campaign.names import frames


class State(StrEnum):
    pending = "pending"
    done = "done"
    failed = "failed"
    withdrawn = "withdrawn"
    removed = "removed"


WORDS = {
    State.pending: "running, queued, waiting, planned, started, in progress, to do, todo",
    State.done: "complete, completed, finished, ok, success, succeeded",
    State.failed: "fail, failure, crash, crashed, error, killed, timeout, timed out, diverged",
    State.withdrawn: "cancelled, canceled, abandoned",
    State.removed: "deleted, excluded",
}
_BY_WORD = {word: state for state, text in WORDS.items() for word in (state, *text.split(", "))}
# Those in which a trial's results don't count.
VOID = (State.failed, State.withdrawn, State.removed)


def as_state(cell: Any) -> State | None:
    return _BY_WORD.get(" ".join(str(cell).casefold().replace("_", " ").split()))


def states_in(name: str, table: pd.DataFrame) -> tuple[Hashable | None, list[State | None]]:
    """The table's column of states, if it has one, and each row's state.

    `trials()` calls it `state_` beside a note named `state`, so the longest such header counts.
    Without one, a note named `status` is obeyed as far as it has the words for states.
    """
    keys = [key for key in table.columns if str(key).strip().casefold().rstrip("_") == "state"]
    key = max(keys, key=lambda key: len(str(key).strip()), default=None)
    column = frames.column(table, key)
    if key is None or not any(isinstance(cell, str) for cell in column):
        key = next((x for x in table.columns if str(x).strip().casefold() == "status"), None)
        return None, list(map(as_state, frames.column(table, key)))
    states = list(map(as_state, column))
    for row, (cell, state) in enumerate(zip(column, states, strict=True)):
        if state is None and not frames.is_missing(cell):
            problem = f"has {cell!r}, which is none of {', '.join(State)}"
            advice = " Use one of those, or rename the column if it is a note."
            raise frames.cell_error(name, column, row, problem, advice)
    return key, states
