"""From a method's outcome to a `ParetoResult` in the user's units, with its caveats."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.campaign.options.settings import Settings
from botorch_epal.campaign.record.trials import Record
from botorch_epal.campaign.run.run import Run
from botorch_epal.campaign.run.state import RunState
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.engine.methods.paths.certificate import chance_on_paths
from botorch_epal.engine.methods.problem import CellStatus, Status
from botorch_epal.engine.utils.caveat import Kind
from botorch_epal.engine.utils.tensors import exact_arithmetic, first_occurrences, like, rows_in
from botorch_epal.engine.verdict.forecast import UNKNOWN, Forecast, forecast
from botorch_epal.exceptions import ModelCheckWarning, NoiseWarning, warn
from botorch_epal.result import Cells, Context, ParetoResult
from botorch_epal.results.caveats import caveats_of


@exact_arithmetic()
def result_of(run: Run) -> ParetoResult:
    analysis, status, state = run.analysis, run.status, run.state
    if analysis is None:
        return _without_model(state, status)
    return report(
        run.settings, analysis, status, state.history, state.data.Y, state.record, state.numbers
    )


def report(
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
    problem, outcome = analysis.problem, analysis.outcome
    train_X = analysis.data.X
    goal, m, dtype = outcome.goal, outcome.goal.m, settings.dtype
    epsilon, signs = goal.unit[:m], settings.signs(m)
    if outcome.estimate is None:
        mean = problem.surrogate.predict(outcome.boxes.X)[0]
        Y = problem.criteria(problem.surrogate.observed(mean))[:, :m]
    else:
        Y = outcome.estimate[:, :m] * epsilon
    order = (signs[0] * Y[:, 0]).argsort(stable=True)
    order = order[first_occurrences(outcome.boxes.X[order].to(dtype).double())]
    outcome = replace(outcome, boxes=outcome.boxes[order])
    X, lower, upper = outcome.boxes.X, outcome.boxes.lower[:, :m], outcome.boxes.upper[:, :m]
    Y = signs * Y[order].clamp(lower * epsilon, upper * epsilon)
    ends = torch.stack([lower, upper]) * epsilon * signs

    caveats = caveats_of(analysis, status, train_Y, Labels(settings.names, numbers))
    for caveat in caveats:
        if caveat.kind == Kind.failed_check and status != Status.running:
            warn(caveat.text, ModelCheckWarning)
        elif caveat.kind == Kind.noise and status == Status.max_evals:
            warn(caveat.text, NoiseWarning)
    certified = outcome.gap * epsilon
    history = history | {len(train_X): certified.tolist()}
    context = _context(settings, problem.criteria, train_X, train_Y, record, numbers)
    return ParetoResult(
        X=X.to(dtype),
        Y=Y.to(dtype),
        lower=ends.amin(0).to(dtype),
        upper=ends.amax(0).to(dtype),
        evaluated=rows_in(X, problem.X_measured),
        feasible=(outcome.boxes.lower[:, m:] >= 0).all(-1),
        indices=problem.space.indices(X),
        epsilon=epsilon.to(dtype, copy=True),
        certified_epsilon=certified.to(dtype),
        constraint_tolerance=goal.unit[m:].to(dtype, copy=True),
        delta=settings.delta,
        status=status,
        forecast=_forecast(analysis, status),
        caveats=tuple(caveat.text for caveat in caveats),
        cells=Cells(
            outcome.cell_low.to(dtype, copy=True),
            outcome.cell_high.to(dtype, copy=True),
            outcome.cell_status,
        ),
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=like(list(history.values()), X).to(dtype),
        history_evals=like(list(history), order),
        _context=replace(context, waiting_for="".join(g.waits_for for g in analysis.waiting[:1])),
        _outcome=outcome,
        _chance_of=partial(chance_on_paths, problem),
    )


def _forecast(analysis: Analysis, status: Status) -> Forecast:
    if status in (Status.converged, Status.infeasible):
        return Forecast(0, 0, 0)
    problem, n = analysis.problem, analysis.problem.num_successes
    least, most = max(analysis.num_initial + TRUST.checked_results - n, 1), math.inf
    # Exact results use a pool up.
    if problem.space.size is not None and len(problem.X_exhausted) >= len(problem.X_measured):
        most = max(problem.space.size - len(problem.X_measured), 1)
    return forecast(n, analysis.outcome.gap, least, most)


def _without_model(state: RunState, status: Status) -> ParetoResult:
    """The best of what was measured, with nothing proved."""
    settings, criteria, train_X, train_Y = (
        state.settings,
        state.criteria,
        state.data.X,
        state.data.Y,
    )
    space, dtype = settings.space, settings.dtype
    m = 0 if settings.epsilon is None else settings.epsilon.numel()
    m = len(settings.names.objectives or ()) or m
    X, Y = train_X[:0], train_X.new_empty(0, m)
    if criteria is not None:
        m, values = criteria.num_objectives, criteria(criteria.outputs(train_X, train_Y))
        usable = (values[:, m:] >= 0).all(-1) & ~values[:, :m].isnan().all(-1)
        usable &= space.contains(train_X)
        X, Y = train_X[usable], values[usable, :m]
        best = pareto_mask(Y.nan_to_num(-math.inf))
        distinct = first_occurrences(X[best])
        X, Y = X[best][distinct], Y[best][distinct] * settings.signs(m)
    epsilon = X.new_full((m,), math.nan) if settings.epsilon is None else settings.epsilon.expand(m)
    low, high = space.root()
    undecided = torch.full_like(low[:, 0], CellStatus.undecided, dtype=torch.long)
    failed = int(train_Y.isnan().all(-1).sum())
    caveat = "There are too few measurements for a model, so nothing is proved."
    return ParetoResult(
        X=X.to(dtype),
        Y=Y.to(dtype),
        lower=torch.full_like(Y, -math.inf, dtype=dtype),
        upper=torch.full_like(Y, math.inf, dtype=dtype),
        evaluated=X.new_ones(len(X), dtype=torch.bool),
        feasible=X.new_full((len(X),), not settings.constraints, dtype=torch.bool),
        indices=space.indices(X),
        epsilon=epsilon.to(dtype, copy=True),
        certified_epsilon=X.new_full((m,), math.inf, dtype=dtype),
        constraint_tolerance=X.new_empty(0, dtype=dtype),
        delta=settings.delta,
        status=status,
        forecast=UNKNOWN if status != Status.infeasible else Forecast(0, 0, 0),
        caveats=(caveat + (f" {failed} evaluations failed." if failed else ""),),
        cells=Cells(low.to(dtype, copy=True), high.to(dtype, copy=True), undecided),
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=X.new_empty(0, m, dtype=dtype),
        history_evals=undecided[:0],
        _context=_context(settings, criteria, train_X, train_Y, state.record, state.numbers, m),
    )


def _context(
    settings: Settings,
    criteria: Criteria | None,
    X: Tensor,
    Y: Tensor,
    record: Record,
    numbers: Sequence[int] | None,
    m: int = 0,
) -> Context:
    """`m` is the number of objectives as far as it is known without `criteria`."""
    names = settings.names
    # Columns of results name the objectives of a run that is not named, if they are the same.
    if not names.is_named and settings.objective is None:
        names = replace(names, objectives=names.outputs)
    values, signs = X.new_full((len(X), m), math.nan), X.new_ones(m)
    if criteria is not None:
        m, values = criteria.num_objectives, criteria(criteria.outputs(X, Y))
    if len(settings.maximize) in (1, m):
        signs = settings.signs(m)
    is_eligible = (values[:, m:] >= 0).all(-1) & ~values.isnan().any(-1) & (m > 0)
    is_eligible &= settings.space.contains(X)
    numbers = range(len(X)) if numbers is None else numbers
    return Context(
        names, settings.log_dims, record, signs, signs * values[:, :m], is_eligible, list(numbers)
    )
