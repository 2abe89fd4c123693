"""Gather what a result's printout and its report say."""

from __future__ import annotations

import math
from dataclasses import replace

import pandas as pd
import torch

from botorch_epal.engine.methods.dominance import excess, is_covered
from botorch_epal.engine.methods.problem import Status
from botorch_epal.results import tables
from botorch_epal.results.decision import decision_on, headline_of
from botorch_epal.results.findings import Findings
from botorch_epal.results.losses import assurance, gap_of, in_words
from botorch_epal.results.printing import Listing, Recommendation, Standing
from botorch_epal.results.words import (
    IN_ASCII,
    counted,
    letters,
    listed,
    number,
    setting,
    trial_numbers,
)

MAX_WORTH_TRYING, MAX_BETTER = 3, 12


def standing_of(result: Findings, shown: Findings, one: Findings | None) -> Standing:
    """`shown` has the designs that are printed, and `one` the design to recommend, if any."""
    has_list = shown is not one and len(shown.X) > 0
    grounds = [*_goal(result), *_required(result), *_trust(result)]
    if has_list:
        grounds += assurance(shown, is_one=False)
    if result.converged and gap_of(shown) > 1.001:
        grounds.append("The goal takes more designs than are shown. shortlist() has them.")
    others = [
        _nearest(result),
        Listing(
            "Trials whose results beat the shortlist's estimates by an amount that matters:",
            _better_measured(result, shown),
            MAX_BETTER,
        ),
        Listing("Promising, but too uncertain to rely on:", _worth_trying(result, shown)),
    ]
    return Standing(
        headline=headline_of(result),
        decision=decision_on(result, shown, one),
        recommended=_recommendation(one) if one is not None and len(one.X) else None,
        grounds=[*grounds, *filter(None, [result._model_advice.translate(IN_ASCII)])],
        shortlist=_shortlist(result, shown) if has_list else None,
        others=[listing for listing in others if len(listing.frame)],
        caveats=result.caveats,
    )


def _recommendation(one: Findings) -> Recommendation:
    context, (trials,) = one._context, tables.trials_at(one, one.X)
    title = "Recommended" if one._outcome is not None else "The best result so far"
    where = "It has not been run, so these values are predictions."
    if trials:
        where = f"It was run{'' if one.evaluated[0] else ' in part'} in {trial_numbers(trials)}."
    if one._outcome is not None and not one.feasible[0]:
        where += " It may miss what is required."
    inputs = context.names.designs(one.X)[0].items()
    return Recommendation(
        title=title if context.wish is None else f"{title}, for {context.wish.text}",
        inputs=[(str(name), setting(x)) for name, x in inputs if x is not None],
        where=where,
        values=[(str(name), *own[0]) for name, own in tables.estimates(one).items()],
        assurance=assurance(one, is_one=True),
    )


def _goal(result: Findings) -> list[str]:
    context = result._context
    if not result._labels:
        return []
    if (wish := context.wish) is not None:
        limits = listed(own.text for own in context.requirements.limits)
        goal = f"one design, {wish.text}, with {limits}" if limits else f"one design, {wish.text}"
    else:
        goal = listed(
            f"{name} {way}" if way.startswith("nearer") else f"{way} {name}"
            for name, way in zip(result._labels, context.directions, strict=True)
        )
    loss = in_words(result, 1.0, word="or")
    return [f"Goal: {goal}. A loss of {loss} doesn't matter." if loss else f"Goal: {goal}."]


def _required(result: Findings) -> list[str]:
    requirements, lines = result._context.requirements, []
    leeways = zip(
        result.constraint_tolerance.tolist(), result.constraint_margin.tolist(), strict=True
    )
    for own in requirements.constraints:
        tolerance, margin = (x / abs(own.slope or 1) for x in next(leeways, (0.0, 0.0)))
        text = f"Required: {own.text}."
        if tolerance:
            text += f" A design may miss that by {number(tolerance)}."
        elif margin and own.slope:
            text += f" Designs within {margin:.2g} of that are too near to count as better."
        elif margin:
            text += " Designs that only just meet it don't count as better."
        lines.append(f"{text} Broken by {trial_numbers(own.broken_by)}." if own.broken_by else text)
    return lines


def _trust(result: Findings) -> list[str]:
    return [
        f"Trust in {source}: "
        + ", ".join(f"{name} {x:.0%}" for name, x in shares.dropna().items())
        + "."
        for source, shares in result.trust.dropna(how="all").iterrows()
    ]


def _shortlist(result: Findings, shown: Findings) -> Listing:
    frame = _lettered(_table(shown))
    if result._outcome is None:
        return Listing("The results that no other beats:", frame)
    title = f"A shortlist of {len(frame)} of the {counted(len(result.X), 'design')} found."
    return Listing(f"{title} Its ranges are wider, to hold for all together:", frame)


def _nearest(result: Findings) -> Listing:
    if result._nearest is None:
        return Listing("", pd.DataFrame())
    what = "limits" if result._context.requirements.limits else "constraints"
    title = f"No design is sure to meet the {what} yet. Of those that were run, the nearest is:"
    if result.status == Status.infeasible:
        title = f"Of the designs that were run, the nearest to meeting the {what} is:"
    return Listing(title, _table(replace(result, **result._nearest)).set_axis([""]))


def _table(result: Findings) -> pd.DataFrame:
    estimates = tables.estimates(result).items()
    columns = [(name, [" ".join(parts).strip() for parts in own]) for name, own in estimates]
    columns += tables.remarks(result, result.X)
    if result.constraint_tolerance.any():
        columns.append(("feasible", ["yes" if x else "perhaps" for x in result.feasible.tolist()]))
    if not result._beats_ref_point.all():
        beats = result._beats_ref_point.tolist()
        columns.append(("beats the reference", ["yes" if x else "no" for x in beats]))
    return tables.with_inputs(result, result.X, columns)


def _lettered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(list(map(letters, range(len(frame)))))


def _worth_trying(result: Findings, shown: Findings) -> pd.DataFrame:
    """The inputs of a few untried designs whose estimates are over ε beyond those shown."""
    is_open = ~result._is_established & ~result.evaluated & result._beats_ref_point
    keep = torch.zeros_like(is_open)
    if (scale := result._context.scale) is not None and is_open.any():
        values, shortlisted = scale.in_units(result.Y), scale.in_units(shown.Y)
        for _ in range(MAX_WORTH_TRYING):
            rivals = torch.cat([shortlisted, values[keep], torch.full_like(values[:1], -1e30)])
            lead = excess(values, rivals).amin(-1).masked_fill(~is_open, -math.inf)
            keep[lead.argmax()] |= lead.max() > 1
    frame = tables.with_inputs(result, result.X[keep], [])
    return frame.set_axis([""] * len(frame))


def _better_measured(result: Findings, shown: Findings) -> pd.DataFrame:
    """The trials whose results beat the estimates of a front's designs by more than ε."""
    context, rows = result._context, tables.measured_front(result)
    if (scale := context.scale) is None or result._outcome is None or context.wish or not len(rows):
        rows = rows[:0]
    else:
        values = scale.in_units(context.measured_Y[rows])
        is_wanted = (values >= result._outcome.goal.floor[: values.shape[-1]]).all(-1)
        rows = rows[is_wanted & ~is_covered(values, by=scale.in_units(shown.Y) + 1)]
    columns = dict.fromkeys([*context.names.input_names, *result._labels])
    return tables.of_results(result, rows)[list(columns)]
