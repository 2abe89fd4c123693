"""Runs in which a region across the front fails: `python studies/failures.py [SEEDS [D...]]`.

The objectives are two bowls, whose Pareto set is the diagonal from 0.45 to 0.95.
"""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_epal import find_pareto_set, metrics
from botorch_epal.engine.methods.dominance import pareto_front

PARTIAL = "one output for x₁ > 0.6, with q = 4"
REGIONS: dict[str, Callable[[Tensor], Tensor]] = {
    PARTIAL: lambda X: X[:, 0] > 0.6,
    "x₁ > 0.8": lambda X: X[:, 0] > 0.8,
    "x₁ + x₂ > 1.45": lambda X: X[:, 0] + X[:, 1] > 1.45,
    "ball": lambda X: (X - 0.7).square().mean(-1) < 0.13**2,
}


def bowls(X: Tensor) -> Tensor:
    return -torch.stack([(X - 0.45).square().mean(-1), (X - 0.95).square().mean(-1)], dim=-1)


def run(name: str, d: int, seed: int) -> tuple[bool, int, int, float]:
    """Whether it stopped, its evaluations and failures, and its error in units of ε."""
    fails, is_partial = REGIONS[name], name == PARTIAL
    is_lost = torch.tensor([not is_partial, True])
    result = find_pareto_set(
        lambda X: bowls(X).masked_fill(fails(X).unsqueeze(-1) & is_lost, math.nan),
        [[0.0] * d, [1.0] * d],
        epsilon=0.025,
        noise_std=0,
        q=4 if is_partial else 1,
        max_evals=150,
        max_cells=20_000,
        seed=seed,
    )
    rng, n = np.random.default_rng(0), 200_000
    offsets = rng.normal(size=(n, d)) * rng.uniform(0, 0.2, (n, 1))
    designs = torch.tensor(rng.uniform(0.4, 1, (n, 1)) + offsets).clamp(0, 1)
    front = pareto_front(bowls(designs[~fails(designs)]))
    error = metrics.epsilon_indicator(bowls(result.X), front, result.epsilon)
    return result.converged, result.num_evals, int(result.train_Y.isnan().any(-1).sum()), error


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    for d in [int(d) for d in sys.argv[2:]] or [2, 4, 6]:
        for name in REGIONS:
            stopped, evals, failed, error = np.array([run(name, d, s) for s in range(seeds)]).T
            print(
                f"d = {d}, {name}: {stopped.sum():.0f} stops of {seeds},",
                f"{(stopped * (error > 1)).sum():.0f} above ε, evaluations {np.median(evals):.0f},",
                f"failed {np.median(failed):.0f}, error {np.median(error):.2f} ({error.max():.2f})",
                flush=True,
            )
