"""Cells that are only out of date, since the record was corrected from elsewhere."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.tables.numbers import is_shown_as
from botorch_epal.campaign.tables.table import shown
from botorch_epal.campaign.trials.record import Record, SheetState


class StaleCells:
    def __init__(self, record: Record, seen: SheetState) -> None:
        self.trials: list[int] = []  # those that were found to have any
        self._replaced: dict[tuple[int, Hashable], list[Any]] = defaultdict(list)
        for change in record.corrections[seen.num_corrections :]:
            if change.source == seen.name:  # the file has moved on from what it had before
                self._replaced.pop((change.trial, change.key), None)
            else:
                self._replaced[change.trial, change.key].append(change.old)

    def holds(self, number: int | None, key: Hashable, value: Any) -> bool:
        """Whether this trial's value was replaced since the file was written. None is the state."""
        if number is None or not any(
            is_same_cell(x, value) for x in self._replaced.get((number, key), ())
        ):
            return False
        self.trials.append(number)
        return True


def is_same_cell(old: Any, cell: Any) -> bool:
    if type(old) in (int, float) and type(cell) in (int, float):
        return is_shown_as(old, cell)
    texts = (" ".join(shown(x).split()) for x in (old, cell))
    return len(set(texts)) == 1 or frames.is_same_date(old, cell)
