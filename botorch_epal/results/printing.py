"""Tell a person where a run stands and what to do, in a terminal or a notebook."""

from __future__ import annotations

import html
import math
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.results.wish import Wish

MAX_BETTER = 12
# A console or a file may have no Greek.
IN_ASCII = str.maketrans(
    {"ε": "epsilon", "δ": "delta", "−": "-", "…": "...", "×": "x", "√": "sqrt"}
)


HOW_TO_PREFER = (
    'To search for one design, which takes far fewer evaluations, state prefer="balanced", or for '
    'example prefer={"best": NAME, "at_most": {NAME: VALUE}}. result.pick(...) and botorch-epal '
    "pick put such a question to the results so far."
)


@dataclass(frozen=True)
class Alternative:
    """One design to act on, beside a front that is out of reach."""

    wish: Wish
    chance: float
    table: pd.DataFrame


@dataclass(frozen=True)
class Standing:
    """What a result says, in plain values. The sequences have an entry for each objective."""

    status: Status
    num_evals: int
    objectives: Sequence[Hashable]
    directions: Sequence[str]
    epsilon: Sequence[float]
    is_relative: Sequence[bool]
    wish: Wish | None  # if one design is wanted
    within: str  # ε in words
    table: pd.DataFrame  # the designs that the next four are about
    certified: str  # in words, and empty where it would say nothing
    is_cut_short: bool  # whether the goal takes more designs than those
    chance: float
    likely: str  # what they probably miss
    delta: float
    tolerance: Sequence[float]
    margin: Sequence[float]
    forecast: Forecast
    waiting_for: str
    reachable: str | None  # an ε that is within reach, if the one asked for is not
    has_drift: bool
    is_too_large: bool
    is_pick: bool
    num_designs: int
    nearest: pd.DataFrame  # to being feasible, if no design is sure to be
    worth_trying: pd.DataFrame
    alternative: Alternative | None
    better_measured: pd.DataFrame  # trials whose results beat the table's estimates
    caveats: Sequence[str]
    model_advice: str
    cost: float | None  # in a run that has prices
    forecast_cost: Forecast
    trust: pd.DataFrame

    def as_text(self) -> str:
        lines = self.sentences()
        for title, table, most in self.tables():
            text = table.to_string(float_format=_number, max_rows=most, na_rep="")
            lines += [title, *text.splitlines()]
        lines += [f"Caveat: {caveat.translate(IN_ASCII)}" for caveat in self.caveats]
        # The user's own names may still be more than the console can show.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return "\n  ".join(lines).encode(encoding, "backslashreplace").decode(encoding)

    def as_html(self) -> str:
        first, *rest = map(html.escape, self.sentences())
        parts = ["<p>" + "<br>".join([f"<b>{first}</b>", *rest]) + "</p>"]
        for title, table, most in self.tables():
            text = table.to_html(float_format=_number, max_rows=most, na_rep="")
            parts += [f"<p>{html.escape(title)}</p>", text]
        return "".join(parts + [f"<p><b>Caveat:</b> {html.escape(c)}</p>" for c in self.caveats])

    def sentences(self) -> list[str]:
        """The headline first."""
        lines = [self._headline(), *([self._goal()] if self.objectives else [])]
        lines += self._constraints() + self._trust()
        if self.status == Status.infeasible:
            return lines
        n = len(self.table)
        designs = "the design below is" if n == 1 else f"the {n} designs below are"
        if self.wish is not None and self.wish.limits:
            designs = "the design below meets the limits and is"
        likely = [f"A perfect answer would probably gain: {self.likely}."] if self.likely else []
        if self.status == Status.converged:
            level = f"With probability {100 * (1 - self.delta):g}% under the model"
            lines += [f"{level}, {designs} certified within {self.certified}.", *likely]
            if self.is_cut_short:
                lines.append("The goal takes more designs than are printed. shortlist() has them.")
            return lines
        if self.chance > 0 and n:
            chance = f"Chance that {designs} that close to the best: {as_percent(self.chance)}."
            lines += [f"{chance} {self._so_far()}", *likely]
        if len(self.nearest):
            lines.append(f"No design is sure to meet the {self._limits} yet.")
        lines += [self._advice(), *([HOW_TO_PREFER] if self.alternative else [])]
        return [*lines, *filter(None, [self.model_advice.translate(IN_ASCII)])]

    @property
    def _limits(self) -> str:
        return "limits" if self.wish is not None and self.wish.limits else "constraints"

    def _constraints(self) -> list[str]:
        if any(self.tolerance):
            return [f"Constraints are met to within {', '.join(map(_number, self.tolerance))}."]
        if not any(self.margin):
            return []
        sizes = ", ".join(map(_number, self.margin))
        return [f"The promise is about designs that meet the constraints with {sizes} to spare."]

    def _headline(self) -> str:
        spent, budget = f"{self.num_evals} evaluations", "of {} is spent"
        if self.cost is not None:
            spent, budget = f"{spent}, at a cost of {_amount(self.cost)}", "is spent after {}"
        if self.is_pick and self.status != Status.infeasible:
            return f"{'Proved' if self.status == Status.converged else 'Not proved'} after {spent}."
        return {
            Status.converged: f"Finished: converged after {spent}.",
            Status.running: f"Not finished: still running after {spent}.",
            Status.max_evals: f"Not finished: the budget {budget.format(spent)}.",
            Status.max_cells: f"Not finished: the tree reached max_cells after {spent}.",
            Status.max_designs: f"Not finished: the front is too large to list, after {spent}.",
            Status.infeasible: f"Finished: infeasible. No design is usable, after {spent}.",
        }[self.status]

    def _trust(self) -> list[str]:
        return [
            f"Trust in {source}: "
            + ", ".join(f"{name} {x:.0%}" for name, x in shares.dropna().items())
            + "."
            for source, shares in self.trust.dropna(how="all").iterrows()
        ]

    def _goal(self) -> str:
        if (wish := self.wish) is not None:
            limits = f", with {' and '.join(wish.limits)}" if wish.limits else ""
            within = f" It may fall short by {self.within}." if self.within else ""
            room = " It is compared with designs that meet the limits with room to spare."
            return f"Goal: one design, {wish.text}{limits}.{within}{room if limits else ''}"
        rows = zip(self.objectives, self.directions, self.epsilon, self.is_relative, strict=True)
        parts = [
            f"{name} ({way})" + (f" within {_size(x, is_share)}" if x > 0 else "")
            for name, way, x, is_share in rows
        ]
        return "Goal: " + ", ".join(parts)

    def _so_far(self) -> str:
        if not self.certified:
            return "Nothing is certified yet."
        return f"Certified so far: {self.certified}."

    def _advice(self) -> str:
        low, median, high = self.forecast
        if self.has_drift:
            return "The results drift, as a caveat below says. Find the cause before you go on."
        if self.status == Status.max_cells:
            return "More evaluations won't help. Raise max_cells, or accept the certified values."
        if self.is_too_large:
            return "No number of evaluations will prove this front, as a caveat below says."
        more = "Raise max_evals or max_cost" if self.status == Status.max_evals else "Go on"
        if self.is_pick:
            more = "Go on with this as the run's prefer"
        if median == math.inf:
            return f"There is no forecast until there is a model. {more}."
        advice = f"{more}, or accept the certified values." if self.certified else f"{more}."
        if self.reachable is not None:
            advice = f"Stop here, or take an epsilon that is within reach: {self.reachable}."
        elif self.waiting_for and not self.is_pick:
            advice = f"The run is {self.waiting_for}. {more}."
        elif self.chance >= 1 - 2 * self.delta:
            advice = (
                "That chance is only an estimate, and is looked at after every result, so a stop "
                f"needs about {1 - self.delta / 2:.1%} with some room to spare. {advice}"
            )
        least, likely, most = map(_amount, self.forecast_cost)
        needed, is_priced = (
            f"{median:,} more evaluation{'s' * (median != 1)}",
            self.cost is not None,
        )
        if high == math.inf:
            needed += f" at a cost of {likely}" if is_priced else ""
            return f"No stop is in sight: {needed} is a guess, and it may never come. {advice}"
        cost = f", at a cost of {likely} ({least} to {most})" if is_priced else ""
        return f"A stop will probably take {needed} ({low:,} to {high:,}){cost}. {advice}"

    def tables(self) -> list[tuple[str, pd.DataFrame, int | None]]:
        """Each with its title, and the most rows to show."""
        title = "The designs:" if self.wish is None else "The design:"
        if len(self.table) < self.num_designs:
            title = f"A shortlist of {len(self.table)} of the {self.num_designs} designs found:"
        better = "Trials whose measured results beat those by more than epsilon:"
        tables = [
            (title, self.table, None),
            (
                f"The measured design that is nearest to meeting the {self._limits}:",
                self.nearest,
                None,
            ),
            (better, self.better_measured, MAX_BETTER),
        ]
        if (one := self.alternative) is not None:
            chance = f"Its chance of being within epsilon of that is {as_percent(one.chance)}"
            tables.append((f"One design, for {one.wish.text}. {chance}:", one.table, None))
        tables.append(("Worth trying, though too uncertain to rely on:", self.worth_trying, None))
        return [entry for entry in tables if len(entry[1])]


def each(
    objectives: Sequence[Hashable], values: Sequence[float], is_relative: Sequence[bool]
) -> str:
    """An ε for each objective, in words."""
    rows = zip(objectives, values, is_relative, strict=True)
    return ", ".join(f"{name} {_size(value, is_share)}" for name, value, is_share in rows)


def _size(value: float, is_share: bool) -> str:
    rounded = float(f"{100 * value if is_share else value:.3g}")
    return f"{rounded:zg}%" if is_share else f"{rounded:zg}"


def with_interval(value: float, lower: float, upper: float, epsilon: float) -> str:
    """An estimate and its interval, to the digits that matter beside ε."""
    if not math.isfinite(upper - lower) or not epsilon > 0:
        return _number(value)
    if upper - lower <= 1e-9 * epsilon:  # it is known exactly
        return f"{value:z.6g}"
    digits = 1 - math.floor(math.log10(epsilon))
    if not -4 <= digits <= 6:
        return f"{value:.4g} ({lower:.4g} to {upper:.4g})"
    value_text, low, high = (f"{x:z.{max(digits, 0)}f}" for x in (value, lower, upper))
    return value_text if low == high else f"{value_text} ({low} to {high})"


def _amount(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 1000 else f"{cost:.4g}"


def _number(value: float) -> str:
    return f"{value:.4g}"


def as_percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
