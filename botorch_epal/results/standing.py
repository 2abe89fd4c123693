"""Gather what a result's printout and its report say."""

from __future__ import annotations

import math
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.engine.methods.dominance import excess, is_covered
from botorch_epal.engine.methods.problem import Status
from botorch_epal.results import tables
from botorch_epal.results.findings import Findings
from botorch_epal.results.printing import Alternative, Standing, each, with_interval
from botorch_epal.results.shortlist import with_rows

MAX_WORTH_TRYING = 3


def standing_of(result: Findings, short: Findings, pick: Findings | None = None) -> Standing:
    """`short` has the designs that are shown, and `pick` one to offer beside a front."""
    context, wish, outcome = result._context, result._context.wish, short._outcome
    gap, ranges = outcome.gap if outcome and len(short.X) else math.inf, _ranges(result)
    # A figure that is wider than all that was measured says nothing.
    limits = torch.full_like(ranges, math.inf) if result.converged else ranges
    nearest = result._nearest and replace(result, **result._nearest)
    return Standing(
        status=result.status,
        num_evals=result.num_evals,
        objectives=result._labels,
        directions=context.directions,
        epsilon=result.epsilon.tolist(),
        is_relative=result.is_relative.tolist(),
        wish=wish,
        within=in_words(result, 1.0),
        certified=in_words(result, gap, limits),
        is_cut_short=result.converged and gap > 1.001,
        likely=in_words(result, min(short._likely_gap, gap), limits),
        chance=short.chance,
        delta=short.delta,
        tolerance=result.constraint_tolerance.tolist(),
        margin=result.constraint_margin.tolist(),
        forecast=result.forecast,
        waiting_for=context.waiting_for,
        reachable=in_words(result, context.reachable) if context.reachable else None,
        has_drift=context.has_drift,
        is_too_large=context.is_too_large,
        is_pick=context.is_pick,
        num_designs=len(result.X),
        table=_table(short),
        nearest=_table(nearest) if nearest else pd.DataFrame(),
        worth_trying=_worth_trying(result, short),
        better_measured=_better_measured(result, short),
        alternative=_alternative(pick) if pick else None,
        caveats=result.caveats,
        model_advice=result._model_advice,
        cost=None if context.costs is None else result.cost,
        forecast_cost=result.forecast_cost,
        trust=result.trust,
    )


def is_out_of_reach(result: Findings) -> bool:
    """Whether a front will probably not be proved in the budget, or in as many results again."""
    if result._outcome is None or result._context.wish is not None or result.Y.shape[-1] < 2:
        return False
    if result.status != Status.running:
        return result.status not in (Status.converged, Status.infeasible)
    left = result._context.left if result._context.left < math.inf else result.num_evals
    return result.forecast.high == math.inf or result.forecast.median > left


def in_words(result: Findings, gap: float, limits: Tensor | None = None) -> str:
    """A multiple of ε in each objective that counts, unless it is above that one's limit."""
    wish, scale, m = result._context.wish, result._context.scale, result.Y.shape[-1]
    counted = range(m) if wish is None else wish.counted
    if limits is not None:
        counted = [j for j in counted if gap <= limits[j]]
    if not counted or gap == math.inf:
        return ""
    if wish is not None and wish.sum_epsilon is not None:
        return each(["worth"], [gap * wish.sum_epsilon], [False])
    sizes = (result.epsilon if scale is None or gap == 1 else scale.epsilon(gap)).tolist()
    counted = [j for j in counted if sizes[j] >= 0]  # a default is unknown without a model
    labels, is_relative = [result._labels[j] for j in counted], result.is_relative[counted]
    return each(labels, [sizes[j] for j in counted], is_relative.tolist())


def _ranges(result: Findings) -> Tensor:
    """`m`: the range of each objective's results, in units of ε, and at least 1."""
    if (scale := result._context.scale) is None or not len(Y := result._context.measured_Y):
        return torch.ones_like(result.epsilon)
    values = scale.in_units(Y)
    return (values.nan_to_num(-math.inf).amax(0) - values.nan_to_num(math.inf).amin(0)).clamp_min(1)


def _table(result: Findings) -> pd.DataFrame:
    sizes = torch.where(result.is_relative, result.epsilon * result.Y.abs(), result.epsilon)
    cells = torch.stack([result.Y, result.lower, result.upper, sizes], dim=-1).transpose(0, 1)
    texts = [[with_interval(*cell) for cell in own] for own in cells.tolist()]
    columns = list(zip(result._labels, texts, strict=True))
    for label, cell in result._context.limited_outputs.items():
        columns.append((label, [with_interval(*cell)] * len(result.X)))
    table = tables.of_designs(result, columns)
    if not result._beats_ref_point.all():
        table["beats ref_point"] = result._beats_ref_point.tolist()
    return table


def _alternative(pick: Findings) -> Alternative | None:
    assert (wish := pick._context.wish) is not None
    return Alternative(wish, pick.chance, _table(pick)) if len(pick.X) else None


def _worth_trying(result: Findings, short: Findings) -> pd.DataFrame:
    """The inputs of a few untried designs whose estimates are over ε beyond those shown."""
    is_open = ~result._is_established & ~result.evaluated & result._beats_ref_point
    keep = torch.zeros_like(is_open)
    if (scale := result._context.scale) is not None and is_open.any():
        values, shown = scale.in_units(result.Y), scale.in_units(short.Y)
        for _ in range(MAX_WORTH_TRYING):
            rivals = torch.cat([shown, values[keep], torch.full_like(values[:1], -1e30)])
            lead = excess(values, rivals).amin(-1).masked_fill(~is_open, -math.inf)
            keep[lead.argmax()] |= lead.max() > 1
    return tables.of_designs(with_rows(result, keep), [])[result._context.names.input_names]


def _better_measured(result: Findings, short: Findings) -> pd.DataFrame:
    """The trials whose results beat the estimates of a front's designs by more than ε."""
    context, rows = result._context, tables.measured_front(result)
    if (scale := context.scale) is None or result._outcome is None or context.wish or not len(rows):
        rows = rows[:0]
    else:
        values = scale.in_units(context.measured_Y[rows])
        is_wanted = (values >= result._outcome.goal.floor[: values.shape[-1]]).all(-1)
        rows = rows[is_wanted & ~is_covered(values, by=scale.in_units(short.Y) + 1)]
    columns = dict.fromkeys([*context.names.input_names, *result._labels])
    return tables.of_results(result, rows)[list(columns)]
