"""A trial's state, as people write it."""

from __future__ import annotations

from enum import StrEnum
from typing import Any


class State(StrEnum):
    pending = "pending"
    done = "done"
    failed = "failed"
    withdrawn = "withdrawn"
    removed = "removed"


WORDS = {
    State.pending: (
        "running",
        "queued",
        "waiting",
        "planned",
        "started",
        "in progress",
        "to do",
        "todo",
    ),
    State.done: ("complete", "completed", "finished"),
    State.failed: ("fail", "failure"),
    State.withdrawn: ("cancelled", "canceled", "abandoned"),
    State.removed: ("deleted", "excluded"),
}
_BY_WORD = {word: state for state, words in WORDS.items() for word in (state.value, *words)}


def as_state(cell: Any) -> State | None:
    return _BY_WORD.get(" ".join(str(cell).casefold().replace("_", " ").split()))
