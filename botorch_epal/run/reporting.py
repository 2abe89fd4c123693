"""From a method's outcome to a `ParetoResult` in the user's units, with its caveats."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_epal.exceptions import ModelCheckWarning, NoiseWarning, warn
from botorch_epal.methods.criteria import Criteria
from botorch_epal.methods.dominance import pareto_mask
from botorch_epal.methods.problem import CellStatus, Status
from botorch_epal.options.settings import Settings
from botorch_epal.record.observations import Observations
from botorch_epal.record.trials import Record
from botorch_epal.result import Cells, ParetoResult
from botorch_epal.run.analysis import Analysis
from botorch_epal.spaces.names import Names
from botorch_epal.utils.caveat import Kind
from botorch_epal.utils.tensors import first_occurrences, like, rows_in
from botorch_epal.verdict.caveats import outcome_caveats
from botorch_epal.verdict.outliers import unusable_caveats


def report(
    analysis: Analysis,
    status: Status,
    history: dict[int, list[float]],
    train_Y: Tensor,
    record: Record,
    out_of_budget: bool = False,
) -> ParetoResult:
    """`history` maps a number of evaluations to the ε that was certified then."""
    settings, problem, outcome = analysis.settings, analysis.problem, analysis.outcome
    train_X = analysis.data.X
    goal, m, dtype = outcome.goal, outcome.goal.m, settings.dtype
    epsilon, signs = goal.unit[:m], settings.signs(m)
    if outcome.estimate is None:
        mean = problem.surrogate.predict(outcome.rows.X)[0]
        Y = problem.criteria(problem.surrogate.observed(mean))[:, :m]
    else:
        Y = outcome.estimate[:, :m] * epsilon
    order = (signs[0] * Y[:, 0]).argsort(stable=True)
    order = order[first_occurrences(outcome.rows.X[order].to(dtype).double())]
    outcome = replace(outcome, rows=outcome.rows[order])
    X, lower, upper = outcome.rows.X, outcome.rows.lower[:, :m], outcome.rows.upper[:, :m]
    Y = signs * Y[order].clamp(lower * epsilon, upper * epsilon)
    ends = torch.stack([lower, upper]) * epsilon * signs

    caveats = analysis.verdict.caveats()
    caveats += outcome_caveats(problem, outcome, status, train_X, analysis.data.Y)
    caveats += unusable_caveats(train_X, train_Y, analysis.data.Y, problem.labels)
    for caveat in caveats:
        if caveat.kind == Kind.failed_check and status != Status.running:
            warn(caveat.text, ModelCheckWarning)
        elif caveat.kind == Kind.noise and out_of_budget:
            warn(caveat.text, NoiseWarning)
    certified = outcome.gap * epsilon
    history = history | {len(train_X): certified.tolist()}
    return ParetoResult(
        X=X.to(dtype),
        Y=Y.to(dtype),
        lower=ends.amin(0).to(dtype),
        upper=ends.amax(0).to(dtype),
        evaluated=rows_in(X, problem.X_measured),
        feasible=(outcome.rows.lower[:, m:] >= 0).all(-1),
        indices=problem.space.indices(X),
        epsilon=epsilon.to(dtype, copy=True),
        certified_epsilon=certified.to(dtype),
        constraint_tolerance=goal.unit[m:].to(dtype, copy=True),
        delta=settings.delta,
        status=status,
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
        _outcome=outcome,
        _names=_names(settings),
        _log_dims=settings.log_dims,
        _record=record,
    )


def report_without_model(
    settings: Settings,
    criteria: Criteria | None,
    status: Status,
    data: Observations,
    record: Record,
) -> ParetoResult:
    """The best of what was measured, with nothing proved."""
    space, dtype, train_X, train_Y = settings.space, settings.dtype, data.X, data.Y
    m = 0 if settings.epsilon is None else settings.epsilon.numel()
    m = len(settings.names.objectives or ()) or m
    X, Y = train_X[:0], train_X.new_empty(0, m)
    if criteria is not None:
        m, values = criteria.num_objectives, criteria(train_Y)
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
        caveats=(caveat + (f" {failed} evaluations failed." if failed else ""),),
        cells=Cells(low.to(dtype, copy=True), high.to(dtype, copy=True), undecided),
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=X.new_empty(0, m, dtype=dtype),
        history_evals=undecided[:0],
        _outcome=None,
        _names=_names(settings),
        _log_dims=settings.log_dims,
        _record=record,
    )


def _names(settings: Settings) -> Names:
    """Columns of results name the objectives of a run that is not named, if they are the same."""
    names = settings.names
    is_same = not names.is_named and settings.objective is None
    return replace(names, objectives=names.outputs) if is_same else names
