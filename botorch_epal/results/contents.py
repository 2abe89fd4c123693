"""All that a report shows, each part worked out when it is first needed."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.caveat import Kind
from botorch_epal.results import tables
from botorch_epal.results.catalogue import Catalogue, catalogue_of
from botorch_epal.results.charts import Effects, Front, Importance, Progress
from botorch_epal.results.context import Context
from botorch_epal.results.explanation import Explanation
from botorch_epal.results.findings import Findings
from botorch_epal.results.printing import Standing
from botorch_epal.results.words import listed

MAX_EFFECTS = 12
# The answer to whether the model can be believed, by the kinds of caveat, the gravest first.
DOUBTS = {
    "No.": (Kind.failed_check, Kind.drift),
    "It is too early to tell.": (Kind.untested,),
    "That can't be checked.": (Kind.unchecked,),
    "Only in part.": (Kind.suspect_result, Kind.rough_function, Kind.split, Kind.constant_output),
    "So far, yes.": (Kind.unaudited,),
}


class Belief(NamedTuple):
    answer: str
    reasons: list[str]


@dataclass(frozen=True)
class Contents:
    result: Findings
    shown: Findings  # with only the designs that are printed
    one: Findings | None  # with only the recommended design
    standing: Standing

    @property
    def context(self) -> Context:
        return self.result._context

    @property
    def explanation(self) -> Explanation | None:
        return self.result._explanation

    @property
    def objectives(self) -> list[Hashable]:
        return self.result._labels

    @property
    def is_finished(self) -> bool:
        return self.result.status in (Status.converged, Status.infeasible)

    @cached_property
    def catalogue(self) -> Catalogue | None:
        return catalogue_of(self.result, self.shown, self.one)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """With the requirements that each one breaks, if any does."""
        frame = tables.of_trials(self.result)
        if broken := self.context.requirements.broken:
            texts = [listed(broken.get(number, ())) for number in frame.index]
            frame.insert(frame.shape[1] - 1, frames.free_label("breaks", frame.columns), texts)
        return frame

    @property
    def pending(self) -> pd.DataFrame:
        """What to run, and with prices what to measure."""
        record, names = self.context.record, self.context.names
        frame = self.trials.loc[record.awaited, names.input_names]
        if any(outputs := [record.trials[number].awaited for number in record.awaited]):
            frame[frames.free_label("to measure", frame.columns)] = list(map(listed, outputs))
        return frame

    @property
    def front(self) -> Front:
        return Front.of(self.result)

    @property
    def progress(self) -> Progress | None:
        return Progress.of(self.result, self.shown)

    @property
    def importance(self) -> Importance | None:
        if self.explanation is None or not self.explanation.inputs:
            return None
        return Importance.of(self.result, self.explanation)

    @property
    def effects(self) -> Effects | None:
        """At the recommended design."""
        explanation, one = self.explanation, self.one
        if explanation is None or one is None or not len(one.X) or not explanation.inputs:
            return None
        inputs = [explanation.inputs[i] for i in explanation.by_importance[:MAX_EFFECTS]]
        return Effects.of(self.result, explanation, one.X[0], inputs)

    @property
    def belief(self) -> Belief:
        """It follows from the caveats, so that the two never disagree."""
        for answer, kinds in DOUBTS.items():
            if reasons := [caveat.text for caveat in self.context.caveats if caveat.kind in kinds]:
                return Belief(answer, reasons)
        reasons = ["Its latest predictions came true, and no result is beyond what chance allows."]
        return Belief("Yes, as far as can be checked.", reasons)
