"""From a method's outcome to a `ParetoResult` in the user's units, with its caveats."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.campaign.question.posing import measurements_of
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.state import RunState
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.record import Record
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.engine.methods.paths.certificate import errors_on_paths
from botorch_epal.engine.methods.prices import MeasurementLog
from botorch_epal.engine.methods.problem import CellStatus, Status
from botorch_epal.engine.utils.caveat import Kind
from botorch_epal.engine.utils.tensors import exact_arithmetic, first_occurrences, like, rows_in
from botorch_epal.engine.verdict.forecast import UNKNOWN, Forecast
from botorch_epal.exceptions import ModelCheckWarning, NoiseWarning, warn
from botorch_epal.result import Cells, ParetoResult
from botorch_epal.results.caveats import caveats_of, why_no_model
from botorch_epal.results.context import Context
from botorch_epal.results.explanation import Explanation
from botorch_epal.results.outlook import outlook_of
from botorch_epal.results.printing import each
from botorch_epal.results.scale import Scale
from botorch_epal.results.trust import trust_of
from botorch_epal.results.views import InputAxis


@exact_arithmetic()
def result_of(run: Run) -> ParetoResult:
    analysis, status, state = run.analysis, run.status, run.state
    if analysis is None:
        return _without_model(state, status)
    result = assemble(
        run.settings, analysis, status, state.history, state.data.Y, state.record, state.numbers
    )
    return replace(result, caveats=(*run.split_notes(), *result.caveats))


def assemble(
    settings: Settings,
    analysis: Analysis,
    status: Status,
    history: dict[int, list[float]],
    train_Y: Tensor,
    record: Record,
    numbers: list[int] | None = None,
) -> ParetoResult:
    """`history` maps a number of evaluations to the ε that was certified then, and `numbers` holds
    the trial behind each result."""
    problem, outcome, train_X = analysis.problem, analysis.outcome, analysis.data.X
    goal, criteria, m, dtype = outcome.goal, problem.criteria, outcome.goal.m, settings.dtype
    unit, signs = goal.unit[:m], settings.signs(m)
    if outcome.estimate is None:
        mean = problem.surrogate.predict(outcome.boxes.X)[0]
        Y = criteria(problem.surrogate.observed(mean))[:, :m]
    else:
        Y = outcome.estimate[:, :m] * unit
    order = (signs[0] * Y[:, 0]).argsort(stable=True)
    order = order[first_occurrences(outcome.boxes.X[order].to(dtype).double())]
    outcome = replace(
        outcome, boxes=outcome.boxes[order], gap=outcome.gap if outcome.gap > 0 else 0.0
    )
    X, lower, upper = outcome.boxes.X, outcome.boxes.lower[:, :m], outcome.boxes.upper[:, :m]
    Y = _signed(signs, criteria.unlogged(Y[order].clamp(lower * unit, upper * unit)))
    ends = _signed(signs, criteria.unlogged(torch.stack([lower, upper]) * unit))

    context = _context(
        settings, criteria.plain, train_X, train_Y, record, numbers, priced=problem.measurements
    )
    spent = _spent(settings, record, context.numbers)
    scale = Scale(signs, unit, criteria.logarithms)
    sizes = unit.tolist()
    gaps = {n: max(map(operator.truediv, x, sizes)) for n, x in history.items()}
    outlook = outlook_of(analysis, status, gaps, spent, parts.whole_cost(settings))
    reachable = None if outlook.reachable is None else scale.epsilon(outlook.reachable).tolist()
    noisy_reach = ""
    if reachable and outlook.is_noisy:
        noisy_reach = each(
            context.names.objective_labels(m), reachable, settings.is_relative(m).tolist()
        )
    unread = problem.region.failures.unread(X)
    caveats = caveats_of(
        analysis, status, train_Y, Labels(settings.names, numbers), unread, noisy_reach
    )
    for caveat in caveats:
        if caveat.kind in (Kind.failed_check, Kind.drift) and status != Status.running:
            warn(caveat.text, ModelCheckWarning)
        elif caveat.kind == Kind.noise and status == Status.max_evals:
            warn(caveat.text, NoiseWarning)
    history = history | {len(train_X): (outcome.gap * unit).tolist()}
    return ParetoResult(
        X=X.to(dtype),
        Y=Y.to(dtype),
        lower=ends.amin(0).to(dtype),
        upper=ends.amax(0).to(dtype),
        evaluated=rows_in(X, problem.X_measured),
        feasible=goal.needs_no_tolerance(outcome.boxes.lower)
        & ~(unread & _constrained(criteria, unread)).any(-1),
        indices=problem.space.indices(X),
        epsilon=(scale.epsilon(1.0) if settings.epsilon is None else settings.epsilon.expand(m)).to(
            dtype, copy=True
        ),
        certified_epsilon=scale.epsilon(outcome.gap).to(dtype),
        is_relative=settings.is_relative(m).clone(),
        constraint_tolerance=(goal.unit * (goal.floor == 0))[m:].to(dtype),
        constraint_margin=(goal.unit * (goal.floor > 0))[m:].to(dtype),
        delta=settings.delta,
        status=status,
        forecast=outlook.evaluations,
        forecast_cost=outlook.cost,
        cost=spent[-1],
        trust=trust_of(problem.surrogate, settings.names, train_Y.shape[-1]),
        caveats=tuple(caveat.text for caveat in caveats),
        cells=Cells(
            outcome.cell_low.to(dtype, copy=True),
            outcome.cell_high.to(dtype, copy=True),
            outcome.cell_status,
        ),
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=scale.as_shares(like(list(history.values()), X)).to(dtype),
        history_evals=like(list(history), order),
        history_cost=like([spent[n] for n in history], X).to(dtype),
        _context=replace(
            context,
            waiting_for="".join(guard.waits_for for guard in analysis.waiting[:1]),
            scale=scale,
            reachable=reachable,
            has_drift=any(caveat.kind == Kind.drift for caveat in caveats),
        ),
        _outcome=outcome,
        _errors_of=partial(errors_on_paths, problem),
        _explanation=Explanation(problem, analysis.data, context),
    )


def _constrained(criteria: Criteria, Y: Tensor) -> Tensor:
    """`k`: the outputs that a constraint may read."""
    reads = criteria.reads[: Y.shape[-1], criteria.num_objectives :]
    return reads.any(-1) if reads.shape[-1] else Y.new_zeros(1, dtype=torch.bool)


def _spent(settings: Settings, record: Record, numbers: Sequence[int]) -> list[float]:
    """The cost of the first 0, 1, 2 and so on of these trials."""
    costs = (
        parts.costs_of(settings, record)[0] if settings.is_priced else [1.0] * len(record.trials)
    )
    return list(itertools.accumulate((costs[number] for number in numbers), initial=0.0))


def _without_model(state: RunState, status: Status) -> ParetoResult:
    """The best of what was measured, with nothing proved."""
    settings = state.settings
    criteria = state.criteria
    train_X = state.data.X
    train_Y = state.data.Y
    space, dtype = settings.space, settings.dtype
    m = 0 if settings.epsilon is None else settings.epsilon.numel()
    m = len(settings.names.objectives or ()) or m
    X, Y, priced = train_X[:0], train_X.new_empty(0, m), None
    if criteria is not None:
        if settings.is_priced:
            priced = measurements_of(settings, criteria, state.data, state.masks(state.numbers)[0])
        whole = state.data if priced is None else priced.complete[0]
        m, values = criteria.num_objectives, criteria(criteria.outputs(whole.X, whole.Y))
        usable = (values[:, m:] >= 0).all(-1) & ~values[:, :m].isnan().all(-1)
        usable &= space.contains(whole.X)
        X, Y = whole.X[usable], values[usable, :m]
        best = pareto_mask(Y.nan_to_num(-math.inf))
        distinct = first_occurrences(X[best])
        X, Y = X[best][distinct], _signed(settings.signs(m), Y[best][distinct])
    epsilon = X.new_full((m,), math.nan) if settings.epsilon is None else settings.epsilon.expand(m)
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
        cost=_spent(settings, state.record, state.numbers)[-1],
        history_cost=X.new_empty(0, dtype=dtype),
        trust=pd.DataFrame(dtype=float),
        caveats=(why_no_model(train_Y, Labels(settings.names)),),
        cells=Cells(low.to(dtype, copy=True), high.to(dtype, copy=True), undecided),
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=X.new_empty(0, m, dtype=dtype),
        history_evals=undecided[:0],
        _context=_context(
            settings, criteria, train_X, train_Y, state.record, state.numbers, m, priced
        ),
    )


def _context(
    settings: Settings,
    criteria: Criteria | None,
    X: Tensor,
    Y: Tensor,
    record: Record,
    numbers: Sequence[int] | None,
    m: int = 0,
    priced: MeasurementLog | None = None,
) -> Context:
    """`m` is the number of objectives as far as it is known without `criteria`."""
    names = settings.names
    if priced is not None:  # a row counts once it completes a design, and then has all its outputs
        (whole, rows), blank = priced.complete, torch.full_like(Y, math.nan)
        X, Y = X.index_copy(0, rows, whole.X), blank.index_copy(0, rows, whole.Y)
    values, signs = X.new_full((len(X), m), math.nan), X.new_ones(m)
    if criteria is not None:
        m, values = criteria.num_objectives, criteria(criteria.outputs(X, Y))
    if len(settings.maximize) in (1, m):
        signs = settings.signs(m)
    is_eligible = (values[:, m:] >= 0).all(-1) & ~values.isnan().any(-1) & (m > 0)
    is_eligible &= settings.space.contains(X)
    numbers = range(len(X)) if numbers is None else numbers
    measured, costs = _signed(signs, values[:, :m]), parts.shown_costs(settings, record)
    axes = InputAxis.all_of(names, settings.model_space.bounds, settings.log_dims)
    return Context(names, axes, record, signs, measured, is_eligible, list(numbers), costs=costs)


def _signed(signs: Tensor, Y: Tensor) -> Tensor:
    """In the user's directions. Adding 0 keeps a minimised 0 from being printed as -0."""
    return signs * Y + 0.0
