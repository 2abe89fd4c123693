"""Run every problem, method and seed, keeping each finished run on disk."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm.auto import tqdm

from botorch_epal.benchmarks import report
from botorch_epal.benchmarks.baselines import qlognehvi
from botorch_epal.benchmarks.meters import peak_memory
from botorch_epal.benchmarks.methods import check_method, fit_model, run_method
from botorch_epal.benchmarks.problems import Instance, Problem, instantiate
from botorch_epal.benchmarks.scoring import score
from botorch_epal.exceptions import InputError
from botorch_epal.options.inputs import as_count
from botorch_epal.spaces.box import Box

Task = TypeVar("Task", bound=Callable[[], dict[str, Any]])


@dataclass(frozen=True)
class Benchmark:
    """`records` has a dictionary of raw figures for each run, and `table` is Markdown."""

    records: list[dict[str, Any]]
    table: str

    def __str__(self) -> str:
        return self.table


def run_benchmark(
    problems: Sequence[str | Problem],
    methods: Sequence[str] = ("epal", "qlognehvi", "sobol"),
    *,
    seeds: int | Iterable[int] = 3,
    budget: int = 60,
    stop: bool = True,
    device: str = "cpu",
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Benchmark:
    """Run each method on each problem, once for each seed.

    Args:
        problems: "paper", names of BoTorch's multi-objective test problems, or `Problem`s.
        methods: Names from docs/benchmarks.md.
        seeds: A number of seeds, or the seeds themselves.
        budget: Evaluations that a run may use.
        stop: Whether "epal" ends at its certified stop. Otherwise it spends the whole budget,
            and gets the reference point that qLogNEHVI gets.
        device: Where models and searches run.
        executor: Runs each run as its own task. Times are comparable only on idle cores.
        output: A folder for raw results, a table and plots. Runs found there are not repeated.
        progress: Whether to show a bar. By default, only in terminals and notebooks.
    """
    problems = [problems] if isinstance(problems, str | Problem) else problems
    methods = [methods] if isinstance(methods, str) else methods
    chosen = list(range(as_count("seeds", seeds, 1)) if isinstance(seeds, int) else seeds)
    budget = as_count("budget", budget, 2)
    check_device(device)
    for method in methods:
        check_method(method)
    # Working out a front once, here, also shows a wrong name before anything runs.
    instances = {(i, seed): instantiate(p, seed) for i, p in enumerate(problems) for seed in chosen}
    if not instances or not methods:
        raise InputError("problems, methods and seeds must not be empty.")
    jobs = [
        _Job(problem, method, seed, budget, stop or method != "epal", device)
        for (_, seed), problem in instances.items()
        for method in methods
    ]
    folder = None if output is None else Path(output)
    if folder is not None:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
    records = {job.name: record for job in jobs if (record := _saved(job, folder))}
    waiting = [job for job in jobs if job.name not in records]
    hidden = None if progress is None else not progress
    with tqdm(total=len(jobs), initial=len(records), disable=hidden, unit="run") as bar:
        for job, record in execute(waiting, executor):
            records[job.name] = record
            if folder is not None:
                store(record, folder / "runs" / f"{job.name}.json")
            bar.update()
    ordered = [records[job.name] for job in jobs]
    benchmark = Benchmark(ordered, report.table(ordered))
    if folder is not None:
        (folder / "table.md").write_text(benchmark.table, encoding="utf-8")
        report.save_plots(ordered, folder)
    return benchmark


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device)
    except (AssertionError, RuntimeError) as error:
        raise InputError(f"device {device!r} is not available: {error}") from error


def warm_up_qlognehvi(problem: Instance) -> None:
    """The first call compiles a C++ kernel, which must not count as proposing."""
    X = Box(problem.bounds).sample(4, seed=0)
    qlognehvi(fit_model(problem, X, problem.f(X)), problem, X)


@dataclass(frozen=True)
class _Job:
    problem: Instance
    method: str
    seed: int
    budget: int
    stop: bool
    device: str

    @property
    def name(self) -> str:
        parts = [self.problem.name, self.method, f"budget{self.budget}", f"seed{self.seed}"]
        return re.sub(
            r"[^\w-]", "_", "_".join([*parts, self.device] + ["nostop"] * (not self.stop))
        )

    @property
    def protocol(self) -> list[float]:
        p = self.problem
        return torch.cat([p.bounds.flatten(), p.epsilon, p.noise_std, p.ref_point]).tolist()

    def __call__(self) -> dict[str, Any]:
        problem = self.problem.to(self.device)
        # Failed checks are in the record's caveats, and BoTorch warns often while it optimises.
        with warnings.catch_warnings(action="ignore"):
            if self.method == "qlognehvi":
                warm_up_qlognehvi(problem)
            with peak_memory(problem.bounds.device) as peak:
                run = run_method(self.method, problem, self.seed, self.budget, self.stop)
        return {
            "problem": problem.name,
            "method": self.method,
            "seed": self.seed,
            "budget": self.budget,
            "device": self.device,
            "protocol": self.protocol,
            "fit_seconds": run.fit_seconds,
            "propose_seconds": run.propose_seconds,
            "peak_megabytes": peak.megabytes,
        } | score(problem, run)


def _saved(job: _Job, folder: Path | None) -> dict[str, Any] | None:
    if folder is None or not (path := folder / "runs" / f"{job.name}.json").exists():
        return None
    record = json.loads(path.read_text())
    saved, wanted = (
        torch.tensor(x, dtype=torch.float64) for x in (record["protocol"], job.protocol)
    )
    if saved.shape != wanted.shape or not torch.allclose(saved, wanted):
        raise InputError(
            f"{path} is a run of another problem named {job.problem.name!r}: its bounds, epsilon, "
            "noise_std or ref_point differ. Choose another output folder."
        )
    return record


def store(record: dict[str, Any], path: Path) -> None:
    """Whole or not at all, so that an interrupted benchmark resumes."""
    partial = path.with_suffix(".tmp")
    partial.write_text(json.dumps(record))
    partial.replace(path)


def execute(jobs: list[Task], executor: Executor | None) -> Iterator[tuple[Task, dict[str, Any]]]:
    if executor is None:
        yield from ((job, job()) for job in jobs)
        return
    futures = {executor.submit(job): job for job in jobs}
    try:
        # A run that fails must not cost the others, so its error waits until they are saved.
        yield from ((futures[f], f.result()) for f in as_completed(futures) if not f.exception())
        for future in futures:
            future.result()
    finally:
        for future in futures:
            future.cancel()
