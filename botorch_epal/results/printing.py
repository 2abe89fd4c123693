"""Tell a person where a run stands and what to do, in a terminal or a notebook."""

from __future__ import annotations

import html
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.verdict.forecast import Forecast

MAX_SHOWN = 24


@dataclass(frozen=True)
class Standing:
    """What a result says, in plain values. The sequences have an entry for each objective."""

    status: Status
    num_evals: int
    objectives: Sequence[Hashable]
    maximize: Sequence[bool]
    epsilon: Sequence[float]
    certified: Sequence[float]
    delta: float
    tolerance: Sequence[float]
    chance: float
    forecast: Forecast
    waiting_for: str
    num_designs: int
    shortlist_certified: Sequence[float]
    shortlist: pd.DataFrame
    better_measured: pd.DataFrame  # trials whose results beat the shortlist's estimates
    caveats: Sequence[str]
    model_advice: str

    def as_text(self) -> str:
        lines = self._sentences()
        for title, table in self._tables():
            text = table.to_string(float_format=_number, max_rows=MAX_SHOWN, na_rep="")
            lines += [title, *text.splitlines()]
        return "\n  ".join(lines + [f"Caveat: {caveat}" for caveat in self.caveats])

    def as_html(self) -> str:
        first, *rest = map(html.escape, self._sentences())
        parts = ["<p>" + "<br>".join([f"<b>{first}</b>", *rest]) + "</p>"]
        for title, table in self._tables():
            text = table.to_html(float_format=_number, max_rows=MAX_SHOWN, na_rep="")
            parts += [f"<p>{html.escape(title)}</p>", text]
        return "".join(parts + [f"<p><b>Caveat:</b> {html.escape(c)}</p>" for c in self.caveats])

    def _sentences(self) -> list[str]:
        lines = [self._headline(), *([self._goal()] if self.objectives else [])]
        if self.tolerance:
            lines.append(
                f"Constraints are met to within {', '.join(map(_number, self.tolerance))}."
            )
        if self.status == Status.infeasible:
            return lines
        designs = (
            "design found is" if self.num_designs == 1 else f"{self.num_designs} designs found are"
        )
        chance = f"Chance that the {designs} that close to the best"
        if self.status == Status.converged:
            level = f"with probability {100 * (1 - self.delta):g}% under the model"
            return [
                *lines,
                f"Certified {level}: {self._each(self.certified)}.",
            ]
        if self.chance > 0:
            lines.append(f"{chance}: {as_percent(self.chance)}. {self._so_far()}")
        return [*lines, self._advice(), *filter(None, [self.model_advice])]

    def _headline(self) -> str:
        n = self.num_evals
        return {
            Status.converged: f"Finished: converged after {n} evaluations.",
            Status.running: f"Not finished: still running after {n} evaluations.",
            Status.max_evals: f"Not finished: the budget of {n} evaluations (max_evals) is spent.",
            Status.max_cells: f"Not finished: the tree reached max_cells after {n} evaluations.",
            Status.infeasible: f"Finished: infeasible. No design is usable, after {n} evaluations.",
        }[self.status]

    def _goal(self) -> str:
        parts = [
            f"{name} ({'higher' if up else 'lower'})" + f" within {epsilon:.3g}" * (epsilon > 0)
            for name, up, epsilon in zip(self.objectives, self.maximize, self.epsilon, strict=True)
        ]
        return "Goal: " + ", ".join(parts)

    def _so_far(self) -> str:
        if math.inf in self.certified:
            return "Nothing is certified yet."
        return f"Certified so far: {self._each(self.certified)}."

    def _advice(self) -> str:
        low, median, high = self.forecast
        if self.status == Status.max_cells:
            return "More evaluations won't help. Raise max_cells, or accept the certified values."
        more = "Raise max_evals" if self.status == Status.max_evals else "Go on"
        if median == math.inf:
            return f"There is no forecast until there is a model. {more}."
        advice = f"{more}, or accept the certified values."
        if self.waiting_for:
            advice = f"The run is {self.waiting_for}. {more}."
        if high == math.inf:
            guess = f"{median:,} more evaluations is a guess, and it may never come"
            return f"No stop is in sight: {guess}. {advice}"
        return (
            f"A stop will probably take {median:,} more evaluations ({low:,} to {high:,}). {advice}"
        )

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        title = "The designs:"
        if len(self.shortlist) < self.num_designs:
            title = f"A shortlist of {len(self.shortlist)} of the {self.num_designs} designs"
            is_certified = self.status == Status.converged
            title += (
                f", certified within {self._each(self.shortlist_certified)}" * is_certified + ":"
            )
        better = "Trials whose measured results beat those by more than ε:"
        tables = [(title, self.shortlist), (better, self.better_measured)]
        return [(title, table) for title, table in tables if len(table)]

    def _each(self, values: Sequence[float]) -> str:
        pairs = zip(self.objectives, values, strict=True)
        return ", ".join(f"{name} {value:.3g}" for name, value in pairs)


def with_interval(value: float, lower: float, upper: float, epsilon: float) -> str:
    """An estimate and its interval, to the digits that matter beside ε."""
    if not math.isfinite(upper - lower):
        return _number(value)
    digits = 1 - math.floor(math.log10(epsilon))
    if not -4 <= digits <= 6:
        return f"{value:.4g} ({lower:.4g} to {upper:.4g})"
    value_text, low, high = (f"{x:z.{max(digits, 0)}f}" for x in (value, lower, upper))
    return value_text if low == high else f"{value_text} ({low} to {high})"


def _number(value: float) -> str:
    return f"{value:.4g}"


def as_percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
