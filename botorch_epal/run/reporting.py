"""From a method's outcome to a `ParetoResult` in the user's units, with its caveats."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_epal.methods.band.tails import has_heavy_tails
from botorch_epal.methods.criteria import Criteria
from botorch_epal.methods.dominance import pareto_mask
from botorch_epal.methods.problem import CellStatus, Outcome, Problem, Status
from botorch_epal.result import Cells, ParetoResult, format_numbers
from botorch_epal.run.settings import Settings
from botorch_epal.tensors import first_occurrences, like, rows_in

NOISE_CAVEAT = "Noise is too large for ε"


def report(
    settings: Settings,
    problem: Problem,
    outcome: Outcome,
    status: Status,
    train_X: Tensor,
    train_Y: Tensor,
    history: dict[int, list[float]],
    caveats: list[str],
) -> ParetoResult:
    """`history` maps a number of evaluations to the ε that was certified then."""
    goal, m, dtype = outcome.goal, outcome.goal.m, settings.dtype
    epsilon, signs = goal.unit[:m], settings.signs(m)
    mean, std = problem.surrogate.predict(outcome.rows.X)
    Y = problem.criteria(problem.surrogate.observed(mean))[:, :m]
    order = (signs[0] * Y[:, 0]).argsort(stable=True)
    outcome = replace(outcome, rows=outcome.rows[order], required=outcome.required[order])
    X, lower, upper = outcome.rows.X, outcome.rows.lower[:, :m], outcome.rows.upper[:, :m]
    Y = signs * Y[order].clamp(lower * epsilon, upper * epsilon)
    ends = torch.stack([lower, upper]) * epsilon * signs

    caveats = [*caveats, *outcome.caveats, *problem.criteria.caveats]
    if len(problem.space.axes):
        caveats += problem.surrogate.caveats
    if has_heavy_tails(problem.surrogate, problem.space):
        caveats.append(
            "The model's errors on this pool are heavier-tailed than Gaussian, so an unmeasured "
            "row may lie outside its interval."
        )
    caveats += _failure_caveats(problem, outcome, train_X, train_Y)
    if status in (Status.running, Status.max_evals) and len(X):
        caveats += _noise_caveats(problem, outcome, std, len(train_X), status)
    if status == Status.max_cells:
        caveats.append(
            "The tree reached its limit, so only certified_epsilon is proved. Raise max_cells or "
            "max_depth, or accept a larger ε."
        )
    certified = outcome.gap * epsilon
    history = history | {len(train_X): certified.tolist()}
    return ParetoResult(
        X=X.to(dtype),
        Y=Y.to(dtype),
        lower=ends.amin(0).to(dtype),
        upper=ends.amax(0).to(dtype),
        evaluated=rows_in(X, problem.X_measured),
        indices=problem.space.indices(X),
        epsilon=epsilon.to(dtype, copy=True),
        certified_epsilon=certified.to(dtype),
        constraint_tolerance=goal.unit[m:].to(dtype, copy=True),
        delta=settings.delta,
        status=status,
        caveats=tuple(caveats),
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
    )


def report_without_model(
    settings: Settings, criteria: Criteria | None, status: Status, train_X: Tensor, train_Y: Tensor
) -> ParetoResult:
    """The best of what was measured, with nothing proved."""
    space, dtype = settings.space, settings.dtype
    m = 0 if settings.epsilon is None else settings.epsilon.numel()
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
    )


def _failure_caveats(
    problem: Problem, outcome: Outcome, train_X: Tensor, train_Y: Tensor
) -> list[str]:
    failed, hidden = problem.failures.X, outcome.cell_status == CellStatus.failed
    if not problem.failures.persistent:
        return []
    low = torch.cat([failed, outcome.cell_low[hidden]]).amin(0)
    high = torch.cat([failed, outcome.cell_high[hidden]]).amax(0)
    is_missing = train_Y[rows_in(train_X, failed)].isnan()
    partial, cause = is_missing[~is_missing.all(-1)], ""
    if len(partial):
        cause = (
            f", {len(partial)} of them only in outputs {partial.any(0).nonzero()[:, 0].tolist()}"
        )
    return [
        f"{len(failed)} evaluations failed{cause}. The promise leaves out the unresolved region "
        f"around them, which lies between x = {format_numbers(low)} and "
        f"x = {format_numbers(high)}; cells.failed marks it."
    ]


def _noise_caveats(
    problem: Problem, outcome: Outcome, std: Tensor, n: int, status: Status
) -> list[str]:
    """Intervals narrower than the noise come from averaging, and shrink only as 1/√n."""
    m = outcome.goal.m
    widths = (outcome.rows.upper - outcome.rows.lower)[:, :m].median(0).values
    width, worst = (float(x) for x in widths.max(0))
    used = outcome.goal.slopes[:, int(worst)] != 0
    is_averaging = (std.median(0).values.square() < problem.surrogate.noise)[used].any()
    # A small shortfall is not the noise's fault, and with no budget to go by the bar is higher.
    if not is_averaging or min(width, outcome.gap) <= (1.5 if status == Status.max_evals else 3):
        return []
    return [
        f"{NOISE_CAVEAT} with {n} evaluations. An ε of about "
        f"{format_numbers(width * outcome.goal.unit[:m])} is within reach; the one asked for needs "
        f"roughly {n * width**2:,.0f} evaluations or more."
    ]
