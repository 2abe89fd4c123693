"""The figures of one run, from the problem's true values."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import moocore
import torch
from torch import Tensor

from botorch_epal import metrics
from botorch_epal.benchmarks.problems import Instance
from botorch_epal.engine.methods.dominance import at_least
from botorch_epal.engine.utils.tensors import like
from botorch_epal.result import ParetoResult, printed

# The paper's thresholds ε′, as fractions of its ε of 0.05.
THRESHOLDS = (1.0, 0.2, 0.1, 0.02)


def look(problem: Instance, result: ParetoResult) -> list[float]:
    """Evaluations, the certified and the true multiple of ε, the chance, and the forecast.

    Then the likely multiple, and the chance and the true multiple of the designs that are printed.
    """
    return [
        result.num_evals,
        _certified(problem, result),
        problem.error(result.X),
        result.chance,
        *result.forecast,
        float((result.likely_epsilon / problem.epsilon).max()),
        printed(result).chance,
        problem.error(printed(result).X),
    ]


def score(problem: Instance, result: ParetoResult) -> dict[str, Any]:
    m, front = len(problem.epsilon), problem.front
    Y = problem.f(result.X)[:, :m] if len(result.X) else front[:0]
    short = result.shortlist() if result.converged else result
    outside = torch.cat([result.lower - Y, Y - result.upper]) / problem.epsilon
    figures: dict[str, Any] = {
        "evaluations": result.num_evals,
        "stopped": result.converged,
        "error": problem.error(result.X),
        "shortlist_error": problem.error(short.X),
        "outside_intervals": float(outside.max()) if len(Y) else 0.0,
        "accuracy": metrics.accuracy_ratio(Y, front, problem.epsilon),
        "certified": _certified(problem, result),
        "mse": metrics.front_mse(Y, front),
        "inferred_regret": regret(problem, result.X),
        "measured_regret": regret(problem, result.train_X),
    }
    for fraction in THRESHOLDS:
        ratios = (metrics.accuracy_ratio, metrics.coverage_ratio)
        epsilon = fraction * problem.epsilon
        figures[f"score_{fraction:g}"] = 50 * sum(ratio(Y, front, epsilon) for ratio in ratios)
    return figures | {
        "caveats": list(result.caveats),
        "history": (result.history / problem.epsilon).amax(-1).tolist(),
        "history_evals": result.history_evals.tolist(),
        "train_X": result.train_X.tolist(),
        "train_Y": result.train_Y.tolist(),
    }


def first_good_enough(problem: Instance, designs: list[list[float]]) -> float:
    """After how many of these designs the feasible ones were within ε of the whole front."""
    Y, m = problem.f(like(designs, problem.front)), len(problem.epsilon)
    reach = (Y[:, :m] + problem.epsilon).masked_fill(
        (Y[:, m:] > 0).any(-1, keepdim=True), -math.inf
    )
    covers = at_least(reach, problem.front)
    return int(covers.byte().argmax(-1).max()) + 1 if covers.any(-1).all() else math.inf


def _certified(problem: Instance, result: ParetoResult) -> float:
    return float((result.certified_epsilon / problem.epsilon).max())


def regret(problem: Instance, X: Tensor) -> float:
    """The hypervolume that the feasible designs among `X` miss, in percent of the front's.

    Under a preference it is the error of the best of them, in units of ε.
    """
    if problem.wanted is not None:
        return min(map(problem.error, X.split(1)))
    m, Y = len(problem.ref_point), problem.f(X) if len(X) else problem.front[:0]
    found, best = (
        hypervolume(x, problem.ref_point) for x in (Y[(Y[:, m:] <= 0).all(-1), :m], problem.front)
    )
    return 100 * (1 - found / best) if best else float("nan")


def hypervolume(Y: Tensor, ref_point: Tensor) -> float:
    # The exact volume of a large front is out of reach above four objectives.
    volume: Any = (
        moocore.hypervolume if len(ref_point) <= 4 else partial(moocore.hv_approx, nsamples=16384)
    )
    return volume(Y.cpu().numpy(), ref=ref_point.cpu().numpy(), maximise=True) if len(Y) else 0.0
