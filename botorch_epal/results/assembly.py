"""From a method's outcome to a `ParetoResult` in the user's units, with its caveats."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.campaign.question.prefer import read_prefer
from botorch_epal.campaign.question.stating import copied
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.state import gaps_of
from botorch_epal.campaign.trials import parts
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.problem import Boxes, Outcome, PosedProblem, Status
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.engine.utils.progress import showing_progress
from botorch_epal.engine.utils.tensors import (
    exact_arithmetic,
    first_occurrences,
    like,
    rows_in,
)
from botorch_epal.exceptions import EpalWarning, ModelCheckWarning, NoiseWarning, warn
from botorch_epal.result import ParetoResult
from botorch_epal.results.caveats import caveats_of
from botorch_epal.results.explanation import Explanation
from botorch_epal.results.no_model import without_model
from botorch_epal.results.outlook import Outlook, outlook_of
from botorch_epal.results.requirements import Requirements
from botorch_epal.results.scale import Scale, in_own_units
from botorch_epal.results.told import Told, context_for, for_picks, spent_on
from botorch_epal.results.trust import trust_of
from botorch_epal.results.voice import PYTHON, Voice
from botorch_epal.results.wish import Wish
from botorch_epal.results.words import each


@exact_arithmetic()
@showing_progress()
def result_of(run: Run, max_evals: int | None = None, voice: Voice = PYTHON) -> ParetoResult:
    """`max_evals` is the budget, if it is not the question's own."""
    analysis, status, state = run.analysis, run.status, run.state
    if analysis is None:
        return without_model(state, status, voice)
    told = Told(run.settings, state.data.Y, state.record, voice, state.numbers)
    result = assemble(told, analysis, status, state.history)
    left = (max_evals or run.settings.max_evals or math.inf) - run.num_evals
    splits = [Caveat(Kind.split, text) for text in run.split_notes()]
    return with_caveats(result, [*splits, *result._context.caveats], left=left)


def with_caveats(result: ParetoResult, caveats: Sequence[Caveat], **context: Any) -> ParetoResult:
    own = replace(result._context, caveats=tuple(caveats), **context)
    return replace(result, caveats=tuple(caveat.text for caveat in caveats), _context=own)


@showing_progress()
def assemble(
    told: Told, analysis: Analysis, status: Status, history: dict[int, list[float]]
) -> ParetoResult:
    """`history` maps a number of evaluations to the ε that was certified then."""
    settings, train_Y, problem, outcome = (
        told.settings,
        told.train_Y,
        analysis.problem,
        analysis.outcome,
    )
    goal, m, dtype, train_X = outcome.goal, outcome.goal.m, settings.dtype, analysis.data.X
    criteria = analysis.limited.criteria
    scale = Scale(settings.signs(m), goal.unit[:m], settings.target_values(m), criteria.logarithms)
    estimate = outcome.estimate
    if estimate is None:
        estimate = Points.at(problem, outcome.boxes.X).box(problem, goal, 0.0)[0]
    shown, estimate = analysis.as_measured(outcome.boxes, estimate)
    order = (scale.signs[0] * estimate[:, 0]).argsort(stable=True)
    order = order[first_occurrences(outcome.boxes.X[order].to(dtype).double())]
    outcome = replace(outcome, boxes=outcome.boxes[order], gap=max(0.0, outcome.gap))
    context = context_for(told, problem.criteria.plain, train_X, priced=problem.measurements)
    rows = partial(_rows, problem, outcome, scale, context.requirements, dtype)

    spent = spent_on(settings, told.record, context.numbers)
    gaps = gaps_of(history, scale.unit)
    outlook = outlook_of(analysis, status, gaps, spent, parts.whole_cost(settings))
    caveats = _caveats(told, analysis, status, outcome.boxes.X, scale, outlook)
    history = history | {len(train_X): (outcome.gap * scale.unit).tolist()}
    own = slice(m, len(problem.criteria.offset))  # the constraints, without the limits
    epsilon = scale.epsilon(1.0) if settings.epsilon is None else settings.epsilon.expand(m)
    context = replace(
        context,
        waiting_for="".join(guard.waits_for for guard in analysis.waiting[:1]),
        scale=scale,
        reachable=outlook.reachable,
        caveats=tuple(caveats),
    )
    if settings.prefer and analysis.preference and analysis.focus:
        worth, ways = analysis.focus.worth, (context.signs, context.targets)
        wish = Wish.of(settings.prefer, analysis.preference, worth, settings.names, *ways)
        context = replace(context, wish=wish, worth=worth)
    return ParetoResult(
        **rows(shown[order], estimate[order]),
        epsilon=epsilon.to(dtype, copy=True),
        certified_epsilon=scale.epsilon(outcome.gap).to(dtype),
        is_relative=settings.is_relative(m).clone(),
        constraint_tolerance=(goal.unit * (goal.floor == 0))[own].to(dtype),
        constraint_margin=(goal.unit * (goal.floor > 0))[own].to(dtype),
        delta=settings.delta,
        status=status,
        forecast=outlook.evaluations,
        forecast_cost=outlook.cost,
        cost=spent[-1],
        trust=trust_of(problem.surrogate, settings.names, train_Y.shape[-1]),
        caveats=tuple(caveat.text for caveat in caveats),
        _tiling=outcome.tiling,
        train_X=train_X.to(dtype, copy=True),
        train_Y=train_Y.to(dtype, copy=True),
        history=scale.as_shares(like(list(history.values()), train_X)).to(dtype),
        history_evals=like(list(history), order),
        history_cost=like([spent[n] for n in history], train_X).to(dtype),
        _context=context,
        _outcome=outcome,
        _errors_of=analysis.errors_of,
        _explanation=Explanation(
            replace(problem, criteria=problem.criteria.as_measured), analysis.data, context
        ),
        _ranges=analysis.ranges,
        _nearest=analysis.nearest
        and rows(*analysis.as_measured(*analysis.nearest), is_returned=False),
        _pick=partial(_picked, for_picks(told), analysis.for_picks(), context.caveats),
    )


def _rows(
    problem: PosedProblem,
    outcome: Outcome,
    scale: Scale,
    requirements: Requirements,
    dtype: torch.dtype,
    boxes: Boxes,
    estimate: Tensor,
    is_returned: bool = True,
) -> dict[str, Any]:
    """The fields of a result that have a row for each design."""
    X, goal, m = boxes.X, outcome.goal, outcome.goal.m
    values = in_own_units(problem, goal, scale, requirements, boxes, estimate).to(dtype)
    # Any certificate vouches for the constraints that have no tolerance.
    is_vouched = (goal.floor[m:] != 0) & (outcome.gap < math.inf)
    is_met = ((boxes.lower[:, m:] >= goal.met) | is_vouched)[:, : len(problem.criteria.offset) - m]
    unread = problem.region.failures.unread(X)
    is_unread = (unread & _constrained(problem.criteria, unread)).any(-1)
    return {
        "X": X.to(dtype),
        "Y": values[:, 0, :m].contiguous(),
        "lower": values[:, 1, :m].contiguous(),
        "upper": values[:, 2, :m].contiguous(),
        "_outputs": values[..., m:],
        "evaluated": rows_in(X, problem.X_measured),
        "feasible": is_met.all(-1) & ~is_unread & is_returned,
        "indices": problem.space.indices(X),
    }


def _caveats(
    told: Told, analysis: Analysis, status: Status, X: Tensor, scale: Scale, outlook: Outlook
) -> list[Caveat]:
    """Those that a finished run should not pass over are warnings too."""
    settings, m, noisy_reach = told.settings, len(scale.unit), ""
    if outlook.reachable and outlook.is_noisy:
        sizes = scale.epsilon(outlook.reachable).tolist()
        noisy_reach = each(
            settings.names.objective_labels(m), sizes, settings.is_relative(m).tolist()
        )
    labels, unread = (
        Labels(settings.names, told.numbers),
        analysis.problem.region.failures.unread(X),
    )
    caveats = caveats_of(analysis, status, told.train_Y, labels, unread, noisy_reach)
    caveats = [caveat.followed_by(told.voice.remedies.get(caveat.kind)) for caveat in caveats]
    for caveat in caveats:
        if caveat.kind in (Kind.failed_check, Kind.drift) and status != Status.running:
            warn(caveat.text, ModelCheckWarning)
        elif caveat.kind == Kind.noise and status == Status.max_evals:
            warn(caveat.text, NoiseWarning)
    return caveats


@exact_arithmetic()
@showing_progress()
def _picked(
    told: Told, analysis: Analysis, own_caveats: Sequence[Caveat], of: ParetoResult, stated: Any
) -> ParetoResult:
    """What the same results prove of one design. `own_caveats` are those of their analysis."""
    settings = told.settings.replaced(prefer=read_prefer(copied(stated)))
    preference = settings.preference(analysis.problem.criteria, told.train_Y.shape[-1])
    analysis = replace(analysis, preference=preference)
    added = [caveat for caveat in of._context.caveats if caveat not in own_caveats]
    status = Status.running if added else analysis.status
    if of.converged and len(analysis.outcome.boxes) and analysis.outcome.gap <= 1:
        status = Status.converged  # its model has passed the checks of a stop
    with warnings.catch_warnings(action="ignore", category=EpalWarning):  # they are its caveats
        pick = assemble(replace(told, settings=settings), analysis, status, {})
    if of.converged and pick.converged:
        return with_caveats(pick, of._context.caveats, is_pick=True)
    return with_caveats(pick, [*added, *pick._context.caveats], is_pick=True)


def _constrained(criteria: Criteria, Y: Tensor) -> Tensor:
    """`k`: the outputs that a constraint may read."""
    reads = criteria.reads[: Y.shape[-1], criteria.num_objectives :]
    return reads.any(-1) if reads.shape[-1] else Y.new_zeros(1, dtype=torch.bool)
