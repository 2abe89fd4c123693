"""Results that look like mistakes, named by their row and output."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.methods.problem import Problem
from botorch_epal.spaces.names import Labels
from botorch_epal.surrogates import checks
from botorch_epal.utils.caveat import Caveat, Kind
from botorch_epal.utils.tensors import rows_in

# A residual stands out if it is this large, and this many times the typical one.
SUSPECT_SIZE, SUSPECT_RATIO = 3.0, 6.0


def unusable_caveats(X: Tensor, told: Tensor, used: Tensor, names: Labels) -> list[Caveat]:
    places = (used.isnan() & ~told.isnan()).nonzero().tolist()
    if not places:
        return []
    named = "; ".join(_name(X, told, row, output, names) for row, output in places[:5])
    text = f"The model leaves out {len(places)} values as too extreme to be results: {named}."
    return [Caveat(Kind.suspect_result, f"{text} {_REMEDY}")]


def suspect_caveats(problem: Problem, X: Tensor, Y: Tensor, is_stalled: bool) -> list[Caveat]:
    """The result that the others predict worst, if the model fails on it or it holds a run up."""
    surrogate, names = problem.surrogate, problem.labels
    found, pairs = [], [pair for p in surrogate.processes for pair in p.observations()]
    for output, (z, (designs, y)) in enumerate(zip(surrogate.residuals(), pairs, strict=True)):
        if not len(z):
            continue
        size, worst = z.abs().max(0)
        stands_out = size > max(SUSPECT_SIZE, SUSPECT_RATIO * float(z.abs().median()))
        if checks.has_outlier(z) or (is_stalled and stands_out):
            distance = (surrogate.latent(Y)[:, output] - y[worst]).abs().nan_to_num(torch.inf)
            is_there = rows_in(X, designs[worst, None])
            if is_there.any():
                row = int(distance.masked_fill(~is_there, torch.inf).argmin())
                found.append((float(size), row, output))
    if not found:
        return []
    deviations, row, output = max(found)
    text = (
        f"The result that fits the others least is {_name(X, Y, row, output, names)}: "
        f"it is {deviations:.1f} standard deviations from what they predict. {_REMEDY}"
    )
    return [Caveat(Kind.suspect_result, text)]


_REMEDY = "If that is a mistake, remove(trials=...) takes it back."


def _name(X: Tensor, Y: Tensor, row: int, output: int, labels: Labels) -> str:
    name = labels.output(output, Y.shape[-1])
    return f"{float(Y[row, output]):.6g} in {labels.result(row, X)}, output {name!r}"
