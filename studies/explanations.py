"""Importance against known indices, and a large report: `python studies/explanations.py TABLES`."""

from __future__ import annotations

import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal import AdaptiveEpsilonPAL
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.tables import public_table

RESULTS, SEEDS = 150, range(100, 103)
ISHIGAMI = np.array([[0.5576], [0.4424], [0.2437]])
# These have a row for every combination of their inputs, so their indices are exact.
TABLES = ("direct_arylation", "jetson_inception_200", "lnp3")


def importance(X: Tensor, Y: Tensor, **options: object) -> np.ndarray:
    run = AdaptiveEpsilonPAL(noise_std=0, seed=0, **options)  # type: ignore[arg-type]
    run.tell(X, Y)
    return run.result().importance().to_numpy()


def ishigami(seed: int) -> float:
    X = math.pi * (2 * torch.tensor(np.random.default_rng(seed).random((RESULTS, 3))) - 1)
    Y = X[:, :1].sin() * (1 + 0.1 * X[:, 2:] ** 4) + 7 * X[:, 1:2].sin() ** 2
    return np.abs(importance(X, Y, bounds=[[-math.pi] * 3, [math.pi] * 3]) - ISHIGAMI).max()


def table(folder: Path, name: str, seed: int) -> float:
    problem = public_table(folder, name)
    X, Y = problem.choices, problem.f(problem.choices)
    rows = np.random.default_rng(seed).permutation(len(X))[:RESULTS]
    values, inputs = pd.DataFrame(Y.numpy()), pd.DataFrame(X.numpy())
    others = ([inputs[j] for j in inputs if j != i] for i in inputs if inputs[i].nunique() > 1)
    exact = [values.groupby(keys).transform("var", ddof=0).mean() for keys in others]
    found = importance(X[rows], Y[rows], **problem.options)
    return np.abs(found - np.array(exact) / values.var(ddof=0).to_numpy()).max()


def large_report() -> None:
    problem = instantiate("DTLZ2/10", 0)
    run = AdaptiveEpsilonPAL(**problem.options, num_initial=500, seed=0)
    run.tell(X := run.ask(500), problem.noisy(0)(X))
    with Clock() as first:
        result = run.result()
    with Clock() as second:
        result.report(path := Path(tempfile.mkdtemp()) / "report.html")
    print(
        f"500 trials and 10 inputs: result() takes {first.seconds:.1f} s, and the report",
        f"{second.seconds:.1f} s and {path.stat().st_size / 1e6:.2f} MB.",
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("Ishigami, the largest error by seed:", np.round(list(map(ishigami, SEEDS)), 3))
    for name in TABLES:
        print(
            name, np.round([table(Path(sys.argv[1]), name, seed) for seed in SEEDS], 3), flush=True
        )
    large_report()
