"""A result's caveats, in the user's names."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.problem import CellStatus, Outcome, Problem, Status
from botorch_epal.engine.utils.caveat import Caveat, Kind, format_numbers
from botorch_epal.engine.utils.tensors import median, rows_in
from botorch_epal.engine.verdict.outliers import likeliest_slip


def caveats_of(analysis: Analysis, status: Status, told_Y: Tensor, labels: Labels) -> list[Caveat]:
    """`told_Y` also holds the values that the model leaves out."""
    problem, outcome, train_X, train_Y = (
        analysis.problem,
        analysis.outcome,
        analysis.data.X,
        analysis.data.Y,
    )
    caveats = [caveat for guard in analysis.guards for caveat in guard.caveats()]
    caveats = [_with_names(caveat, told_Y.shape[-1], labels) for caveat in caveats]
    caveats += outcome.caveats
    if problem.region.has_holes:
        caveats.append(_failing_region(problem, outcome, train_X, train_Y, labels))
    is_stalled = status in (Status.running, Status.max_evals)
    suspects = _suspects(problem, train_X, problem.criteria.outputs(train_X, train_Y), labels)
    caveats += suspects
    # One wrong result also looks like noise.
    if is_stalled and len(outcome.boxes) and not suspects:
        caveats += _noise(problem, outcome, len(train_X), status)
    if status == Status.max_cells:
        text = (
            "The tree reached its limit, so only certified_epsilon is proved. Raise max_cells or "
            "max_depth, or accept a larger ε."
        )
        caveats.append(Caveat(Kind.tree_limit, text))
    return caveats + _unusable(train_X, told_Y, train_Y, labels)


def _with_names(caveat: Caveat, k: int, labels: Labels) -> Caveat:
    names = [labels.output(j, k) for j in caveat.outputs]
    return replace(caveat, text=caveat.text.replace("{outputs}", str(names)))


def _failing_region(
    problem: Problem, outcome: Outcome, train_X: Tensor, train_Y: Tensor, labels: Labels
) -> Caveat:
    failed, left_out = problem.region.failures.X, outcome.cell_status == CellStatus.failed
    low = torch.cat([failed, outcome.cell_low[left_out]]).amin(0)
    high = torch.cat([failed, outcome.cell_high[left_out]]).amax(0)
    is_missing = train_Y[rows_in(train_X, failed)].isnan()
    partial, cause = is_missing[~is_missing.all(-1)], ""
    if len(partial):
        names = [
            labels.output(j, train_Y.shape[-1]) for j in partial.any(0).nonzero()[:, 0].tolist()
        ]
        cause = f", {len(partial)} of them only in outputs {names}"
    where = f"x = {format_numbers(low)} and x = {format_numbers(high)}"
    if labels.names.is_named:
        rows = rows_in(train_X, failed).nonzero()[:, 0].tolist()
        cause += f", such as {labels.result(rows[0], train_X)}" if rows else ""
        where = " and ".join(map(labels.names.describe, (low, high)))
    return Caveat(
        Kind.failing_region,
        f"{len(failed)} evaluations failed{cause}. The promise leaves out the unresolved region "
        f"around them, which lies between {where}; cells.failed marks it.",
    )


def _noise(problem: Problem, outcome: Outcome, n: int, status: Status) -> list[Caveat]:
    """Intervals narrower than the noise come from averaging, and shrink only as 1/√n."""
    m, std = outcome.goal.m, problem.surrogate.predict(outcome.boxes.X)[1]
    widths = median((outcome.boxes.upper - outcome.boxes.lower)[:, :m])
    width, worst = (float(x) for x in widths.max(0))
    used = outcome.goal.slopes[:, int(worst)] != 0
    is_averaging = (median(std).square() < problem.surrogate.noise)[used].any()
    reach = min(width, outcome.gap)
    # A small shortfall is not the noise's fault, and with no budget to go by the bar is higher.
    if not is_averaging or reach <= (1.5 if status == Status.max_evals else 3):
        return []
    text = (
        f"Noise is too large for ε with {n} evaluations. An ε of about "
        f"{format_numbers(reach * outcome.goal.unit[:m])} is within reach; the one asked for needs "
        f"roughly {n * reach**2:,.0f} evaluations or more."
    )
    return [Caveat(Kind.noise, text)]


def _unusable(X: Tensor, told: Tensor, used: Tensor, names: Labels) -> list[Caveat]:
    places = (used.isnan() & ~told.isnan()).nonzero().tolist()
    if not places:
        return []
    named = "; ".join(_name(X, told, row, output, names) for row, output in places[:5])
    text = f"The model leaves out {len(places)} values as too extreme to be results: {named}."
    return [Caveat(Kind.suspect_result, f"{text} {_REMEDY}")]


def _suspects(problem: Problem, X: Tensor, Y: Tensor, labels: Labels) -> list[Caveat]:
    if (slip := likeliest_slip(problem.surrogate, X, Y)) is None:
        return []
    deviations, row, output = slip
    text = (
        f"One result looks like a slip: {_name(X, Y, row, output, labels)}. It is "
        f"{deviations:.1f} standard deviations from what the others predict. {_REMEDY}"
    )
    return [Caveat(Kind.suspect_result, text)]


_REMEDY = "If that is a mistake, remove(trials=...) takes it back."


def _name(X: Tensor, Y: Tensor, row: int, output: int, labels: Labels) -> str:
    name = labels.output(output, Y.shape[-1])
    return f"{float(Y[row, output]):.6g} in {labels.result(row, X)}, output {name!r}"
