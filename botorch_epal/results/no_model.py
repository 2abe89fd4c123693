"""The result of a run that has too few results for a model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.campaign.question.posing import measurements_of
from botorch_epal.campaign.question.prefer import read_prefer
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.stating import copied
from botorch_epal.campaign.state import RunState
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.engine.methods.preference import Preference
from botorch_epal.engine.methods.problem import CellStatus, Status, Tiling
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.utils.tensors import (
    first_occurrences,
    median,
)
from botorch_epal.engine.verdict.forecast import UNKNOWN, Forecast
from botorch_epal.result import ParetoResult
from botorch_epal.results.caveats import why_no_model
from botorch_epal.results.context import Context
from botorch_epal.results.scale import signed
from botorch_epal.results.told import Told, context_for, for_picks, spent_on
from botorch_epal.results.voice import Voice
from botorch_epal.results.wish import Wish


def without_model(state: RunState, status: Status, voice: Voice) -> ParetoResult:
    """The best of what was measured, with nothing proved."""
    settings = state.settings
    criteria = state.criteria
    train_X = state.data.X
    train_Y = state.data.Y
    space, dtype = settings.space, settings.dtype
    m = 0 if settings.epsilon is None else settings.epsilon.numel()
    m = len(settings.names.objectives or ()) or m
    X, Y, priced, preference = train_X[:0], train_X.new_empty(0, m), None, None
    if criteria is not None:
        if settings.is_priced:
            priced = measurements_of(settings, criteria, state.data, state.masks(state.numbers)[0])
        whole = state.data if priced is None else priced.complete[0]
        m, preference = criteria.num_objectives, settings.preference(criteria, train_Y.shape[-1])
        X, Y = _best_results(settings, criteria, preference, whole)
    epsilon = X.new_full((m,), math.nan) if settings.epsilon is None else settings.epsilon.expand(m)
    told = Told(settings, train_Y, state.record, voice, state.numbers)
    context = context_for(told, criteria, train_X, m, priced)
    if settings.prefer is not None and preference is not None:
        wish = Wish.of(
            settings.prefer, preference, None, settings.names, context.signs, context.targets
        )
        context = replace(context, wish=wish)
    low, high = space.root()
    undecided = torch.full_like(low[:, 0], CellStatus.undecided, dtype=torch.long)
    unknown = UNKNOWN if status != Status.infeasible else Forecast(0, 0, 0)
    return ParetoResult(
        X=X.to(dtype),
        Y=Y.to(dtype),
        lower=torch.full_like(Y, -math.inf, dtype=dtype),
        upper=torch.full_like(Y, math.inf, dtype=dtype),
        evaluated=~Y.isnan().any(-1),
        feasible=X.new_full((len(X),), not settings.constraints, dtype=torch.bool),
        indices=space.indices(X),
        epsilon=epsilon.to(dtype, copy=True),
        certified_epsilon=X.new_full((m,), math.inf, dtype=dtype),
        is_relative=settings.is_relative(m).clone(),
        constraint_tolerance=X.new_empty(0, dtype=dtype),
        constraint_margin=X.new_empty(0, dtype=dtype),
        delta=settings.delta,
        status=status,
        forecast=unknown,
        forecast_cost=unknown,
        cost=spent_on(settings, state.record, state.numbers)[-1],
        history_cost=X.new_empty(0, dtype=dtype),
        trust=pd.DataFrame(dtype=float),
        caveats=(why_no_model(train_Y, Labels(settings.names)),),
        _tiling=partial(Tiling, low, high, undecided),
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=X.new_empty(0, m, dtype=dtype),
        history_evals=undecided[:0],
        _outputs=_told_outputs(X, state, context).to(dtype),
        _context=context,
        _pick=partial(_picked_without_model, replace(state, settings=for_picks(told).settings)),
    )


def _best_results(
    settings: Settings, criteria: Criteria, preference: Preference | None, data: Observations
) -> tuple[Tensor, Tensor]:
    """The designs that no other result beats, or the preferred one, and their objectives."""
    m, criteria = criteria.num_objectives, preference.limited(criteria) if preference else criteria
    values = criteria(outputs := criteria.outputs(data.X, data.Y))
    usable = (values[:, m:] >= 0).all(-1) & ~values[:, :m].isnan().all(-1)
    usable &= settings.space.contains(data.X)
    X, Y = data.X[usable], values[usable, :m]
    best = pareto_mask(lowest := Y.nan_to_num(-math.inf)).nonzero()[:, 0]
    if preference is not None and len(best):
        epsilon = (lowest.amax(0) - Y.nan_to_num(math.inf).amin(0)).clamp_min(1e-100)
        if (stated := settings.epsilon) is not None:
            epsilon = stated * median(Y.abs()).clamp_min(1e-100).where(settings.is_relative(m), 1.0)
        worth = preference.worth(criteria, epsilon, lowest)(outputs[usable][best])
        best = best[worth[:, 0].nan_to_num(-math.inf).argmax(), None]
    best = best[first_occurrences(X[best])]
    return X[best], signed(settings.signs(m), criteria.as_measured(outputs[usable][best])[:, :m])


def _told_outputs(X: Tensor, state: RunState, context: Context) -> Tensor:
    """`k x 3 x outputs`: the mean results at these designs, with ranges that say nothing."""
    columns, data = list(context.requirements.outputs.values()), state.data
    values = X.new_tensor([math.nan, -math.inf, math.inf])[:, None].repeat(len(X), 1, len(columns))
    if columns and state.criteria is not None:
        Y = state.criteria.outputs(data.X, data.Y)[:, columns]
        for i, x in enumerate(X):
            values[i, 0] = Y[(x == data.X).all(-1)].nanmean(0)
    return values


def _picked_without_model(state: RunState, of: ParetoResult, stated: Any) -> ParetoResult:
    settings = state.settings.replaced(prefer=read_prefer(copied(stated)))
    return without_model(replace(state, settings=settings), of.status, of._context.voice)
