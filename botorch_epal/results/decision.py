"""Whether to stop or to go on, and what going on takes."""

from __future__ import annotations

import math

from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.caveat import Kind
from botorch_epal.results.findings import Findings
from botorch_epal.results.losses import in_words
from botorch_epal.results.printing import Action, Decision
from botorch_epal.results.words import amount, counted, trial_numbers


def headline_of(result: Findings) -> str:
    context, status = result._context, result.status
    spent, budget = counted(result.num_evals, context.voice.unit), "of {} is spent"
    if context.costs is not None:
        spent, budget = f"{spent}, at a cost of {amount(result.cost)}", "is spent after {}"
    if context.is_pick and status == Status.infeasible:
        return f"Infeasible: no design meets these limits, after {spent}."
    if context.is_pick:
        return f"{'Proved' if result.converged else 'Not proved'} after {spent}."
    return {
        Status.converged: f"Finished: converged after {spent}.",
        Status.running: f"Not finished after {spent}.",
        Status.max_evals: f"Not finished: the budget {budget.format(spent)}.",
        Status.max_cells: f"Not finished: the tree reached max_cells after {spent}.",
        Status.max_designs: f"Not finished: the front is too large to list, after {spent}.",
        Status.infeasible: f"Finished: infeasible. No design is usable, after {spent}.",
    }[status]


def decision_on(result: Findings, shown: Findings, one: Findings | None) -> Decision:
    """`shown` has the designs that are printed, and `one` the recommended one."""
    context, status = result._context, result.status
    voice, more = context.voice, f"more {context.voice.unit}s"
    if context.has(Kind.drift):
        return Decision(Action.pause, "the results drift, as a caveat says. Find the cause first.")
    if status in (Status.converged, Status.infeasible):
        return _finished(result)
    if status == Status.max_cells:
        return Decision(Action.stop, f"{more} won't help. Accept this answer, or raise max_cells.")
    if context.has(Kind.large_front):
        reason = f"no number of {voice.unit}s will prove so large a front. Ask for one design."
        return Decision(Action.stop, reason, [voice.to_prefer])
    forecast, one_instead = _forecast(result), _one_instead(result, one)
    if context.reachable is not None:
        reason = "a proof is out of reach, so accept this answer, or a larger epsilon."
        reach = f"What is within reach is a loss of {in_words(result, context.reachable)}."
        return Decision(Action.stop, reason, [reach, forecast, *one_instead])
    if status == Status.max_evals:
        reason = f"the budget is spent, and {_how_near(result, shown)}"
        return Decision(Action.stop, reason, [forecast, voice.to_raise_budget, *one_instead])
    steps = [voice.to_prove_pick] if context.is_pick else _next_trials(result)
    return Decision(Action.go_on, _how_near(result, shown), [forecast, *steps, *one_instead])


def _finished(result: Findings) -> Decision:
    context = result._context
    reason = f"more {context.voice.unit}s would gain nothing that you said matters."
    steps = []
    if result.status == Status.infeasible:
        reason = "no design meets what is required. To go on, require less or widen the inputs."
    elif context.has(Kind.failed_check):
        reason = "the search is over, but the model fails its checks."
        steps.append("Run any design before you rely on it.")
    if context.is_pick and result.converged:
        return Decision(Action.stop, f"for this choice, {reason}", steps)
    if pending := context.record.awaited:
        steps.append(f"The answer doesn't need what is pending: {trial_numbers(pending)}.")
    return Decision(Action.stop, reason, steps)


def _how_near(result: Findings, shown: Findings) -> str:
    if result._outcome is None:
        return "there are too few results to say anything yet."
    if not len(shown.X):
        return "no design can be relied on yet."
    if result._context.has(Kind.failed_check):
        return "the model fails its checks, so no answer can be relied on yet."
    if shown.chance <= 0.5:
        better = "trade-offs than the shortlist's" if result._context.wish is None else "designs"
        return f"better {better} may well exist."
    check = "" if result._context.is_pick else result._context.waiting_for
    rest = f"the run is still {check}" if check else "that is not proved"
    return f"the answer is probably good enough already, but {rest}. More results buy certainty."


def _forecast(result: Findings) -> str:
    (low, median, high), context = result.forecast, result._context
    if median == math.inf:
        return "There is no forecast until there is a model."
    least, likely, most = map(amount, result.forecast_cost)
    needed, is_priced = counted(median, f"more {context.voice.unit}"), context.costs is not None
    if high == math.inf:
        needed += f" at a cost of {likely}" if is_priced else ""
        return f"No end is in sight: {needed} is a guess, and a proof may never come."
    cost = f", at a cost of {likely} ({least} to {most})" if is_priced else ""
    text = f"A proof will probably take {needed} ({low:,} to {high:,}){cost}."
    if result.status == Status.running and median > context.left > 0:
        return f"{text} The budget has {context.left:,} left."
    return text


def _next_trials(result: Findings) -> list[str]:
    voice = result._context.voice
    if not (pending := result._context.record.awaited):
        return [f"Nothing is pending. {voice.to_get_more}"]
    return [f"Run {trial_numbers(pending)} next. {voice.to_report}"]


def _one_instead(result: Findings, one: Findings | None) -> list[str]:
    """Advice where one design is nearly proved, or a front probably won't be within the budget."""
    context = result._context
    if one is None or result._outcome is None or context.wish is not None or result.Y.shape[-1] < 2:
        return []
    is_trusted = not context.has(Kind.failed_check)
    if is_trusted and one.converged:
        return ["If the recommended design is all that you need, stop now: it is proved."]
    quicker = f"takes far fewer {context.voice.unit}s. {context.voice.to_prefer}"
    if is_trusted and one.chance >= 1 - one.delta:
        return [f"The recommended design alone is probably right. Proving only that {quicker}"]
    left = context.left if context.left < math.inf else result.num_evals
    is_in_reach = result.forecast.high < math.inf and result.forecast.median <= left
    return [] if is_in_reach else [f"Proving only one design {quicker}"]
