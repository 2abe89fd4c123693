"""A result's caveats, in the user's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.problem import CellStatus, Outcome, PosedProblem, Status
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.engine.utils.tensors import rows_in
from botorch_epal.engine.verdict.drift import find_drift
from botorch_epal.engine.verdict.outliers import likeliest_slip
from botorch_epal.results.words import listed


def caveats_of(
    analysis: Analysis,
    status: Status,
    told_Y: Tensor,
    labels: Labels,
    unread: Tensor,
    noisy_reach: str,
) -> list[Caveat]:
    """`told_Y` also holds the values that the model leaves out.

    `unread` is of the returned designs by outputs. `noisy_reach` is the ε that noise leaves within
    reach, if it is in the way.
    """
    problem = analysis.problem
    outcome = analysis.outcome
    train_X = analysis.data.X
    train_Y = analysis.data.Y
    caveats = list(dict.fromkeys(caveat for guard in analysis.guards for caveat in guard.caveats()))
    caveats = [_with_names(caveat, told_Y.shape[-1], labels) for caveat in caveats]
    caveats += outcome.caveats
    if problem.region.has_holes:
        caveats.append(_failing_region(problem, outcome, train_X, train_Y, labels))
    caveats += _unread(unread, labels) + _at_zero(problem, train_X, train_Y, labels)
    suspects = _drift(train_X, train_Y, labels)
    suspects = suspects or _suspects(
        problem, train_X, problem.criteria.outputs(train_X, train_Y), labels
    )
    caveats += suspects
    # Drift, or one wrong result, also looks like noise.
    if noisy_reach and not suspects and status in (Status.running, Status.max_evals):
        text = f"Noise is too large for ε with {len(train_X)} evaluations."
        text += f" What is within reach is a loss of {noisy_reach}."
        caveats.append(Caveat(Kind.noise, text))
    if status == Status.max_cells:
        text = (
            "The tree reached its limit, so less is proved than was asked for. Raise max_cells or "
            "max_depth, or accept a larger ε."
        )
        caveats.append(Caveat(Kind.tree_limit, text))
    if analysis.too_large is not None:
        caveats.append(Caveat(Kind.large_front, analysis.too_large))
    return caveats + _unusable(train_X, told_Y, train_Y, labels)


def why_no_model(Y: Tensor, labels: Labels) -> str:
    """The caveat of a run whose results `Y` are too few."""
    text = "There are too few measurements for a model, so nothing is proved."
    is_missing = Y.isnan()
    if failed := int(is_missing.all(-1).sum()):
        text += f" {failed} evaluations failed."
    if failed < len(Y) and (unread := is_missing.all(0).nonzero()[:, 0].tolist()):
        text += f" There is no result of {_outputs(unread, Y.shape[-1], labels)} yet."
    return text


def _with_names(caveat: Caveat, k: int, labels: Labels) -> Caveat:
    names = _outputs(caveat.outputs, k, labels)
    return replace(caveat, text=caveat.text.replace("{outputs}", names))


def _outputs(positions: Sequence[int], k: int, labels: Labels) -> str:
    return listed(repr(labels.output(j, k)) for j in positions if j < k) or "an output"


def _failing_region(
    problem: PosedProblem, outcome: Outcome, train_X: Tensor, train_Y: Tensor, labels: Labels
) -> Caveat:
    failed, tiling = problem.region.failures.X, outcome.tiling()
    left_out = tiling.status == CellStatus.failed
    low = torch.cat([failed, tiling.low[left_out]]).amin(0)
    high = torch.cat([failed, tiling.high[left_out]]).amax(0)
    is_missing = train_Y[rows_in(train_X, failed)].isnan()
    partial, cause = is_missing[~is_missing.all(-1)], ""
    if len(partial):
        names = _outputs(partial.any(0).nonzero()[:, 0].tolist(), train_Y.shape[-1], labels)
        cause = f", {len(partial)} of them only in {names}"
    if rows := rows_in(train_X, failed).nonzero()[:, 0].tolist():
        cause += f", such as {labels.result(rows[0], train_X)}"
    where = " and ".join(map(labels.names.describe, (low, high)))
    return Caveat(
        Kind.failing_region,
        f"{len(failed)} evaluations failed{cause}. The promise leaves out the unresolved region "
        f"around them, which lies between {where}.",
    )


def _unread(unread: Tensor, labels: Labels) -> list[Caveat]:
    if not (outputs := unread.any(0).nonzero()[:, 0].tolist()):
        return []
    names = _outputs(outputs, unread.shape[-1], labels)
    text = (
        f"{int(unread.any(-1).sum())} of the designs lie where the results of {names} are missing. "
        "Those values are only extrapolated, so a constraint on them counts as not met."
    )
    return [Caveat(Kind.unread_output, text)]


def _at_zero(problem: PosedProblem, X: Tensor, Y: Tensor, labels: Labels) -> list[Caveat]:
    criteria, m = problem.criteria, problem.criteria.num_objectives
    if (logarithms := criteria.logarithms) is None:
        return []
    has_zero = (criteria.plain(criteria.outputs(X, Y)) >= 0).any(0) & (logarithms.sign < 0)
    rows = zip(
        labels.names.objective_labels(m), has_zero.tolist(), logarithms.least.tolist(), strict=False
    )
    text = (
        "A result of {!r} is 0, and a share of 0 is nothing. Values below {:.3g} count as equally "
        "good, which takes many evaluations to prove. An epsilon in its own units would take fewer."
    )
    return [
        Caveat(Kind.share_of_zero, text.format(name, least)) for name, flag, least in rows if flag
    ]


def _drift(X: Tensor, Y: Tensor, labels: Labels) -> list[Caveat]:
    if (drift := find_drift(X, Y)) is None:
        return []
    output, first, last = drift
    text = (
        f"The results drift: output {labels.output(output, Y.shape[-1])!r} moves steadily when "
        f"designs are measured again. It went from {float(Y[first, output]):.4g} to "
        f"{float(Y[last, output]):.4g} at the design of {labels.result(first, X)}. The model takes "
        "the function for fixed, so its chance and certificate don't hold."
    )
    return [Caveat(Kind.drift, text)]


def _unusable(X: Tensor, told: Tensor, used: Tensor, names: Labels) -> list[Caveat]:
    places = (used.isnan() & ~told.isnan()).nonzero().tolist()
    if not places:
        return []
    named = "; ".join(_name(X, told, row, output, names) for row, output in places[:5])
    text = f"The model leaves out {len(places)} values as too extreme to be results: {named}."
    return [Caveat(Kind.suspect_result, text)]


def _suspects(problem: PosedProblem, X: Tensor, Y: Tensor, labels: Labels) -> list[Caveat]:
    if (slip := likeliest_slip(problem.surrogate, X, Y)) is None:
        return []
    deviations, row, output = slip
    text = (
        f"One result looks like a slip: {_name(X, Y, row, output, labels)}. It is "
        f"{deviations:.1f} standard deviations from what the others predict."
    )
    return [Caveat(Kind.suspect_result, text)]


def _name(X: Tensor, Y: Tensor, row: int, output: int, labels: Labels) -> str:
    name = labels.output(output, Y.shape[-1])
    return f"{float(Y[row, output]):.6g} in {labels.result(row, X)}, output {name!r}"
