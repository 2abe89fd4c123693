"""Gather what a result's printout and its report say."""

from __future__ import annotations

import math

import pandas as pd
import torch

from botorch_epal.engine.methods.dominance import is_covered
from botorch_epal.results import tables
from botorch_epal.results.findings import Findings
from botorch_epal.results.printing import Standing, with_interval


def standing_of(result: Findings, short: Findings) -> Standing:
    """`short` has the designs that are shown."""
    context = result._context
    sizes = torch.where(result.is_relative, result.epsilon * short.Y.abs(), result.epsilon)
    cells = torch.stack([short.Y, short.lower, short.upper, sizes], dim=-1).transpose(0, 1)
    texts = [[with_interval(*cell) for cell in own] for own in cells.tolist()]
    table = tables.of_designs(short, list(zip(result._labels, texts, strict=True)))
    if not short._beats_ref_point.all():
        table["beats ref_point"] = short._beats_ref_point.tolist()
    return Standing(
        status=result.status,
        num_evals=result.num_evals,
        objectives=result._labels,
        maximize=(context.signs > 0).tolist(),
        epsilon=result.epsilon.tolist(),
        is_relative=result.is_relative.tolist(),
        certified=short.certified_epsilon.tolist(),
        is_vacuous=_is_vacuous(short),
        likely=result.likely_epsilon.tolist(),
        chance=short.chance,
        delta=short.delta,
        tolerance=result.constraint_tolerance.tolist(),
        forecast=result.forecast,
        waiting_for=context.waiting_for,
        reachable=context.reachable,
        has_drift=context.has_drift,
        num_designs=len(result.X),
        table=table,
        better_measured=_better_measured(result, short),
        caveats=result.caveats,
        model_advice=result._model_advice,
        cost=None if context.costs is None else result.cost,
        forecast_cost=result.forecast_cost,
        trust=result.trust,
    )


def _better_measured(result: Findings, short: Findings) -> pd.DataFrame:
    """The trials whose results beat the estimates of those designs by more than ε."""
    context, rows = result._context, tables.measured_front(result)
    if (scale := context.scale) is None or result._outcome is None or not len(rows):
        rows = rows[:0]
    else:
        values = scale.in_units(context.measured_Y[rows])
        is_wanted = (values >= result._outcome.goal.floor[: values.shape[-1]]).all(-1)
        rows = rows[is_wanted & ~is_covered(values, by=scale.in_units(short.Y) + 1)]
    columns = dict.fromkeys([*context.names.input_names, *result._labels])
    return tables.of_results(result, rows)[list(columns)]


def _is_vacuous(result: Findings) -> bool:
    """Whether the certificate is wider than all that was measured or estimated."""
    if result._outcome is None or (scale := result._context.scale) is None or not len(result.Y):
        return not len(result.Y) or bool(result.certified_epsilon.isinf().any())
    values = scale.in_units(torch.cat([result._context.measured_Y, result.Y.double()]))
    spread = values.nan_to_num(-math.inf).amax(0) - values.nan_to_num(math.inf).amin(0)
    return result._outcome.gap > max(float(spread.max()), 1.0)
