"""What a result takes from the results as they were told, with or without a model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.record import Record
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.prices import MeasurementLog
from botorch_epal.results.context import Context
from botorch_epal.results.requirements import Requirements, requirements_of
from botorch_epal.results.scale import signed
from botorch_epal.results.views import InputAxis
from botorch_epal.results.voice import Voice


@dataclass(frozen=True)
class Told:
    """What a result needs besides an analysis."""

    settings: Settings
    train_Y: Tensor  # with the values that the model leaves out
    record: Record
    voice: Voice
    numbers: list[int] | None = None  # the trial behind each result, in a run


def for_picks(told: Told) -> Told:
    """Without the user's model function, so that a result pickles."""
    question = replace(told.settings.question, model="independent")
    return replace(told, settings=told.settings.replaced(model="independent", question=question))


def context_for(
    told: Told,
    criteria: Criteria | None,
    X: Tensor,
    m: int = 0,
    priced: MeasurementLog | None = None,
) -> Context:
    """`m` is the number of objectives as far as it is known without `criteria`."""
    settings, Y, record, names = told.settings, told.train_Y, told.record, told.settings.names
    numbers = list(range(len(X)) if told.numbers is None else told.numbers)
    requirements = Requirements()
    if criteria is not None:
        at_target = Y if priced is None else Y.where(priced.prices.is_target(X)[:, None], math.nan)
        requirements = requirements_of(settings, criteria, X, at_target, numbers)
    if priced is not None:  # a row counts once it completes a design, and then has all its outputs
        (whole, rows), blank = priced.complete, torch.full_like(Y, math.nan)
        X, Y = X.index_copy(0, rows, whole.X), blank.index_copy(0, rows, whole.Y)
    values = X.new_full((len(X), m), math.nan)
    if criteria is not None:
        m, values = criteria.num_objectives, criteria.as_measured(criteria.outputs(X, Y))
    signs, targets = X.new_ones(m), X.new_full((m,), math.nan)
    if len(settings.maximize) in (1, m):
        signs, targets = settings.signs(m), settings.target_values(m)
    is_eligible = (values[:, m:] >= 0).all(-1) & ~values.isnan().any(-1) & (m > 0)
    is_eligible &= settings.space.contains(X)
    return Context(
        names=names,
        space=settings.space,
        voice=told.voice,
        requirements=requirements,
        axes=InputAxis.all_of(names, settings.model_space.bounds, settings.log_dims),
        record=record,
        signs=signs,
        targets=targets,
        measured_Y=signed(signs, values[:, :m]),
        is_eligible=is_eligible,
        numbers=numbers,
        costs=parts.shown_costs(settings, record),
    )


def spent_on(settings: Settings, record: Record, numbers: Sequence[int]) -> list[float]:
    """The cost of the first 0, 1, 2 and so on of these trials."""
    costs = (
        parts.costs_of(settings, record)[0] if settings.is_priced else [1.0] * len(record.trials)
    )
    return list(itertools.accumulate((costs[number] for number in numbers), initial=0.0))
