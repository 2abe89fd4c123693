"""The loops of BoTorch's multi-objective tutorials, with either acquisition function."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.test_functions.multi_objective import C2DTLZ2, BraninCurrin
from botorch.utils.sampling import manual_seed
from torch import Tensor

from botorch_epal.benchmarks.acquiring import next_batch, tutorial_model
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.report import grouped, interval, markdown, ratio_of_means
from botorch_epal.benchmarks.runner import run_jobs, warm_up_qlognehvi
from botorch_epal.benchmarks.scoring import hypervolume
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError
from botorch_epal.fitting import fit_model

WAYS = ("qlognehvi", "swap", "fit_model")
BASELINE_SEEDS = 10


@dataclass(frozen=True)
class Tutorial:
    q: int
    steps: int
    noise_std: tuple[float, ...] | None  # None in the constrained one, whose models infer it


TUTORIALS = {
    "BraninCurrin": Tutorial(4, 12, (15.19, 0.63)),
    "C2DTLZ2": Tutorial(2, 20, None),
    "BraninCurrin/1%": Tutorial(4, 12, (0.174, 0.045)),
}


def run_tutorials(
    names: Sequence[str] | None,
    ways: Sequence[str] | None,
    seeds: Sequence[int],
    device: str,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: each way's hypervolume gap and time, and both against those of the first way.

    qLogNEHVI is slow, so it gets only the first few seeds.
    """
    names, ways = names or list(TUTORIALS), ways or WAYS
    for given, known in ((names, TUTORIALS), (ways, WAYS)):
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"The tutorial suite has {', '.join(known)}; got {unknown[0]!r}.")
    jobs = [
        Loop(name, way, seed, device)
        for i, seed in enumerate(seeds)
        for name in names
        for way in ways
        if way != "qlognehvi" or i < BASELINE_SEEDS
    ]
    rows = []
    for name, records in grouped(run_jobs(jobs, executor, output / "tutorial"), "problem").items():
        first = (by_way := grouped(records, "method"))[ways[0]]
        for way, runs in by_way.items():
            gaps, first_gaps = ([run["log_gap"] for run in some] for some in (runs, first))
            faster = _mean(first, "seconds") / _mean(runs, "seconds")
            against = (
                ["", ""] if runs is first else [ratio_of_means(gaps, first_gaps), f"{faster:.1f}"]
            )
            seconds = interval([run["seconds"] for run in runs])
            rows.append([name, way, str(len(runs)), interval(gaps), seconds, *against])
    header = ["Tutorial", "Way", "Seeds", "log₁₀ gap", "Seconds", "Gap's ratio", "Times faster"]
    return markdown(header, rows)


def _mean(runs: list[dict[str, Any]], key: str) -> float:
    return statistics.mean(run[key] for run in runs)


@dataclass(frozen=True)
class Loop:
    problem: str
    method: str
    seed: int
    device: str

    @property
    def name(self) -> str:
        return (
            f"{self.problem.replace('/1%', '_quiet')}_{self.method}_seed{self.seed}_{self.device}"
        )

    @property
    def protocol(self) -> list[float]:
        tutorial = TUTORIALS[self.problem]
        return [tutorial.q, tutorial.steps, *(tutorial.noise_std or ())]

    def __call__(self) -> dict[str, Any]:
        tutorial, fitting, acquiring = TUTORIALS[self.problem], Clock(), Clock()
        problem = BraninCurrin(negate=True) if tutorial.noise_std else C2DTLZ2(4, 2, negate=True)
        bounds, rng = problem.to(self.device).bounds, np.random.default_rng([self.seed, 1])
        noise = tutorial.noise_std and bounds.new_tensor(tutorial.noise_std)
        goal: dict[str, Any] = {"ref_point": problem.ref_point}
        if noise is None:
            goal["objective"] = IdentityMCMultiOutputObjective(outcomes=[0, 1])
            goal["constraints"] = [lambda Y: Y[..., -1]]

        def measure(X: Tensor) -> Tensor:
            if noise is None:
                return torch.cat([problem(X), -problem.evaluate_slack(X)], dim=-1)
            return problem(X) + like(noise, X) * like(rng.normal(size=(len(X), 2)), X)

        with warnings.catch_warnings(action="ignore"), manual_seed(self.seed):
            if self.method == "qlognehvi":
                warm_up_qlognehvi(instantiate("ZDT1", 0).to(self.device))
            Y = measure(X := Box(bounds).sample(2 * (problem.dim + 1), self.seed))
            for _ in range(tutorial.steps):
                with fitting:
                    model = self._model(X, Y, bounds, noise)
                with acquiring:
                    new = next_batch(self.method, model, X, bounds, tutorial.q, **goal)
                X, Y = torch.cat([X, new]), torch.cat([Y, measure(new)])
        found = hypervolume(problem(X)[(Y[:, 2:] <= 0).all(-1)], problem.ref_point)
        return {
            "problem": self.problem,
            "method": self.method,
            "protocol": self.protocol,
            "log_gap": math.log10(problem.max_hv - found),
            "seconds": fitting.seconds + acquiring.seconds,
            "acquiring": acquiring.seconds,
            "train_X": X.tolist(),
        }

    def _model(self, X: Tensor, Y: Tensor, bounds: Tensor, noise: Any) -> Any:
        if self.method == "fit_model":
            return fit_model(X, Y, bounds, noise_std=noise)
        return tutorial_model(X, Y, noise)
