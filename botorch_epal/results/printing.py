"""Where a run stands and what to do, as a terminal, a notebook and a report all say it."""

from __future__ import annotations

import html
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import pandas as pd

from botorch_epal.results.words import IN_ASCII, setting


class Action(StrEnum):
    stop = "Stop"
    go_on = "Go on"
    pause = "Pause"


@dataclass(frozen=True)
class Decision:
    action: Action
    reason: str  # it follows the action and a colon
    steps: Sequence[str] = ()  # what to do, and what that will probably take


@dataclass(frozen=True)
class Recommendation:
    """One design to act on."""

    title: str
    inputs: Sequence[tuple[str, str]]
    where: str  # whether it was run, and in which trials
    values: Sequence[tuple[str, str, str]]  # names, estimates and ranges
    assurance: Sequence[str]

    def lines(self) -> list[str]:
        inputs = ", ".join(f"{name} = {value}" for name, value in self.inputs)
        values = ", ".join(" ".join(parts).strip() for parts in self.values)
        return [
            f"{self.title}:",
            *(f"  {x}" for x in (inputs, values, self.where, *self.assurance)),
        ]


class Listing(NamedTuple):
    title: str
    frame: pd.DataFrame
    most: int | None = None  # rows to show


@dataclass(frozen=True)
class Standing:
    headline: str
    decision: Decision
    recommended: Recommendation | None
    grounds: Sequence[str]  # the goal, and what is known of the shortlist
    shortlist: Listing | None
    others: Sequence[Listing]
    caveats: Sequence[str]

    def as_text(self) -> str:
        lines = [self.headline, *self._sentences()]
        for title, frame, most in self._listings():
            text = frame.to_string(float_format=setting, max_rows=most, na_rep="")
            lines += [title, *text.splitlines()]
        lines += [f"Caveat: {caveat.translate(IN_ASCII)}" for caveat in self.caveats]
        # The user's own names may still be more than the console can show.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return "\n  ".join(lines).encode(encoding, "backslashreplace").decode(encoding)

    def as_html(self) -> str:
        lines = [f"<b>{html.escape(self.headline)}</b>", *map(html.escape, self._sentences())]
        parts = ['<p style="white-space: pre-wrap">' + "\n".join(lines) + "</p>"]
        for title, frame, most in self._listings():
            text = frame.to_html(float_format=setting, max_rows=most, na_rep="")
            parts += [f"<p>{html.escape(title)}</p>", text]
        return "".join(parts + [f"<p><b>Caveat:</b> {html.escape(c)}</p>" for c in self.caveats])

    def _sentences(self) -> list[str]:
        decision = self.decision
        advice = [f"{decision.action}: {decision.reason}", *(f"  {x}" for x in decision.steps)]
        return [*advice, *(self.recommended.lines() if self.recommended else ()), *self.grounds]

    def _listings(self) -> list[Listing]:
        return [*([self.shortlist] if self.shortlist else []), *self.others]
