"""The figures of one run, from the problem's true values."""

from __future__ import annotations

from functools import partial
from typing import Any

import moocore
from torch import Tensor

from botorch_epal import metrics
from botorch_epal.benchmarks.methods import Run
from botorch_epal.benchmarks.problems import Instance
from botorch_epal.result import ParetoResult

# The paper's thresholds ε′, as fractions of its ε of 0.05.
THRESHOLDS = (1.0, 0.2, 0.1, 0.02)


def score(problem: Instance, run: Run) -> dict[str, Any]:
    result, designs = run.result, run.designs
    Y, front = problem.f(designs), problem.front
    figures: dict[str, Any] = {
        "evaluations": result.num_evals,
        "stopped": result.converged,
        "error": metrics.epsilon_indicator(Y, front, problem.epsilon),
        "accuracy": metrics.accuracy_ratio(Y, front, problem.epsilon),
        "certified": _certified(result),
        "mse": metrics.front_mse(Y, front),
        "inferred_regret": _regret(problem, Y),
        "measured_regret": _regret(problem, problem.f(result.train_X)),
    }
    for fraction in THRESHOLDS:
        ratios = (metrics.accuracy_ratio, metrics.coverage_ratio)
        epsilon = fraction * problem.epsilon
        figures[f"score_{fraction:g}"] = 50 * sum(ratio(Y, front, epsilon) for ratio in ratios)
    return figures | {
        "looks": [
            [
                seen.num_evals,
                _certified(seen),
                metrics.epsilon_indicator(problem.f(X), front, problem.epsilon),
            ]
            for seen, X in [*run.looks, (result, designs)]
            if len(X)
        ],
        "caveats": list(result.caveats),
        "history": (result.history / result.epsilon).amax(-1).tolist(),
        "history_evals": result.history_evals.tolist(),
        "train_X": result.train_X.tolist(),
        "train_Y": result.train_Y.tolist(),
    }


def _certified(result: ParetoResult) -> float:
    return float((result.certified_epsilon / result.epsilon).max())


def _regret(problem: Instance, Y: Tensor) -> float:
    """The hypervolume that `Y` misses, in percent of the front's."""
    ref = problem.ref_point.cpu().numpy()
    # The exact volume of a large front is out of reach above four objectives.
    volume: Any = (
        moocore.hypervolume if len(ref) <= 4 else partial(moocore.hv_approx, nsamples=16384)
    )
    found, best = (
        volume(points.cpu().numpy(), ref=ref, maximise=True) if len(points) else 0.0
        for points in (Y, problem.front)
    )
    return 100 * (1 - found / best) if best else float("nan")
