"""Run every problem, method and seed, keeping each finished run on disk."""

from __future__ import annotations

import json
import os
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from botorch.test_functions.base import MultiObjectiveTestProblem
from botorch.utils.sampling import manual_seed
from tqdm.auto import tqdm

from botorch_epal.benchmarks import report
from botorch_epal.benchmarks.baselines import qlognehvi, usual_model
from botorch_epal.benchmarks.meters import Clock, peak_memory
from botorch_epal.benchmarks.methods import Acquisition, Contender, check_method, label, make_method
from botorch_epal.benchmarks.problems import Instance, Problem, instantiate
from botorch_epal.benchmarks.scoring import look, regret, score
from botorch_epal.campaign.io.atomic import replacing
from botorch_epal.campaign.question.inputs import as_count, as_device
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import digest
from botorch_epal.exceptions import InputError

# A result costs more than a step, so one is looked at only when the data have grown by this factor.
LOOK_GROWTH = 1.5


@dataclass(frozen=True)
class Benchmark:
    """`records` has a dictionary of raw figures for each run, and `table` is Markdown."""

    records: list[dict[str, Any]]
    table: str

    def __str__(self) -> str:
        return self.table


def run_benchmark(
    problems: Sequence[str | Problem | MultiObjectiveTestProblem | Instance],
    methods: Sequence[str | Acquisition] = ("epal", "qlognehvi", "sobol"),
    *,
    seeds: int | Iterable[int] = 3,
    budget: int = 60,
    q: int = 1,
    prefer: Any = None,
    stop: bool = True,
    device: str = "cpu",
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Benchmark:
    """Run each method on each problem, once for each seed.

    Args:
        problems: "paper", BoTorch's multi-objective test problems or their names, or `Problem`s.
        methods: Names from docs/recipes/own-table.md, or functions `(model, train_X, train_Y)`
            that return an acquisition function. Those get the model and optimiser of qLogNEHVI.
        seeds: A number of seeds, or the seeds themselves.
        budget: Evaluations that a run may use.
        q: The designs in each step.
        prefer: One design to find in place of the front, as in `find_pareto_set`. Its keys are the
            objectives' positions, and every method is told it.
        stop: Whether "epal" ends at its certified stop. Otherwise it spends the whole budget
            under `policy="hypervolume"`, and gets the reference point that qLogNEHVI gets.
        device: Where models and searches run.
        executor: Runs each run as its own task. Times are comparable only on idle cores.
        output: A folder for raw results, a table and plots. Runs found there are not repeated.
        progress: Whether to show a bar. By default, only in terminals and notebooks.
    """
    problems = (
        [problems] if isinstance(problems, str | Problem | MultiObjectiveTestProblem) else problems
    )
    methods = [methods] if isinstance(methods, str) or callable(methods) else methods
    if len({label(method) for method in methods}) < len(set(methods)):
        raise InputError(
            "Two of the methods have the same name. Define each as a function of its own."
        )
    chosen = list(range(as_count("seeds", seeds, 1)) if isinstance(seeds, int) else seeds)
    budget, q = as_count("budget", budget, 2), as_count("q", q, 1)
    # Working out a front once, here, also shows a wrong name before anything runs.
    jobs = [
        Job(
            instance.preferring(prefer),
            method,
            seed,
            budget,
            stop or method not in ("epal", "epal-hypervolume"),
            device,
            q=q,
        )
        for problem in problems
        for seed in chosen
        for instance in [problem if isinstance(problem, Instance) else instantiate(problem, seed)]
        for method in methods
    ]
    folder = None if output is None else Path(output)
    records = run_jobs(jobs, executor, folder and folder / "runs", progress)
    benchmark = Benchmark(records, report.table(records))
    if folder is not None:
        (folder / "table.md").write_text(benchmark.table, encoding="utf-8")
        report.save_plots(records, folder)
    return benchmark


def run_jobs(
    jobs: Sequence[Any],
    executor: Executor | None,
    folder: Path | None,
    progress: bool | None = None,
) -> list[dict[str, Any]]:
    """Each job's record. Those in `folder` are read, and the others are saved there as they end."""
    if not jobs:
        raise InputError("problems, methods and seeds must not be empty.")
    for job in jobs:
        as_device(job.device)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    records = {job.name: record for job in jobs if (record := _saved(job, folder))}
    waiting = [job for job in jobs if job.name not in records]
    hidden = None if progress is None else not progress
    with tqdm(total=len(jobs), initial=len(records), disable=hidden, unit="run") as bar:
        for job, record in _execute(waiting, executor):
            records[job.name] = record
            if folder is not None:
                _store(record, folder / f"{job.name}.json")
            bar.update()
    return [records[job.name] for job in jobs]


def warm_up_qlognehvi(problem: Instance) -> None:
    """The first call compiles a C++ kernel, which must not count as proposing."""
    X = problem.initial_designs(seed=0, count=4)
    qlognehvi(usual_model(problem, X, problem.f(X)), problem, X)


def take_steps(
    method: Contender, problem: Instance, seed: int, budget: int, q: int = 1
) -> Iterator[tuple[int, float]]:
    """Ask and tell until a stop. Before each step's results: how many there are, and its time."""
    f, num_initial = problem.noisy(seed), len(problem.initial_designs(seed))
    while (n := len(method.X)) < budget:
        left = budget - n if n >= num_initial else min(budget, num_initial) - n
        with Clock() as clock:
            X = method.ask(min(q, left))
        if not len(X):
            return
        yield n, clock.seconds
        method.tell(X, f(X))


@dataclass(frozen=True)
class Job:
    """One run of one method, checked against the truth as it goes."""

    problem: Instance
    method: str | Acquisition
    seed: int
    budget: int
    stop: bool = True
    device: str = "cpu"
    is_certified: bool = True  # otherwise only its measured designs are scored
    q: int = 1

    def __post_init__(self) -> None:
        check_method(self.method)

    @property
    def name(self) -> str:
        parts = [self.problem.name, label(self.method), f"budget{self.budget}", f"seed{self.seed}"]
        if self.q > 1:
            parts.append(f"q{self.q}")
        if (wanted := self.problem.wanted) is not None:
            parts.append(f"prefer{zlib.crc32(repr(wanted).encode()):08x}")
        name = re.sub(r"[^\w-]", "_", "_".join([*parts, self.device]))
        return name if self.stop else f"{name}_nostop"

    @property
    def protocol(self) -> list[float]:
        p = self.problem
        stated = torch.cat([p.bounds.flatten(), p.epsilon, p.noise_std, p.ref_point]).tolist()
        if p.choices is None:
            return stated + p.f(Box(p.bounds).sample(4, seed=0)).nan_to_num().flatten().tolist()
        return [*stated, *divmod(digest(p.choices, p.f(p.choices)) % 10**8, 10**4)]

    def __call__(self) -> dict[str, Any]:
        problem, device = self.problem.to(self.device), torch.device(self.device)
        # Failed checks are in the record's caveats, and BoTorch warns often while it optimises.
        with warnings.catch_warnings(action="ignore"), manual_seed(self.seed):
            if self.method == "qlognehvi":
                warm_up_qlognehvi(problem)
            method = make_method(self.method, problem, self.seed, self.stop)
            looks, steps, next_look = [], [], float(len(problem.initial_designs(self.seed)))
            with peak_memory(device) as peak:
                for n, seconds in take_steps(method, problem, self.seed, self.budget, self.q):
                    steps.append(seconds)
                    fitting = method.fitting.seconds
                    if n >= next_look and self.is_certified:
                        looks.append(look(problem, method.result()))
                        method.fitting.seconds, next_look = fitting, LOOK_GROWTH * n
                result = method.result() if self.is_certified else None
            figures = {"measured_regret": regret(problem, method.X), "train_X": method.X.tolist()}
            if result is not None:
                figures = {"looks": [*looks, look(problem, result)]} | score(problem, result)
            return {
                "problem": problem.name,
                "method": label(self.method),
                "seed": self.seed,
                "budget": self.budget,
                "device": self.device,
                "is_pick": problem.wanted is not None,
                "protocol": self.protocol,
                "fit_seconds": fitting if steps else 0.0,
                "propose_seconds": sum(steps) - fitting if steps else 0.0,
                "peak_megabytes": peak.megabytes,
            } | figures


def _saved(job: Job, folder: Path | None) -> dict[str, Any] | None:
    if folder is None or not (path := folder / f"{job.name}.json").exists():
        return None
    record = json.loads(path.read_text())
    saved, wanted = (
        torch.tensor(x, dtype=torch.float64) for x in (record["protocol"], job.protocol)
    )
    # An earlier release kept nothing of the problem's values.
    if len(saved) > len(wanted) or not torch.allclose(saved, wanted[: len(saved)]):
        raise InputError(
            f"{path} is a run of another problem of that name: its values, bounds, epsilon, "
            "noise_std or ref_point differ. Choose another output folder."
        )
    return record


def _store(record: dict[str, Any], path: Path) -> None:
    """Whole or not at all, so that an interrupted benchmark resumes."""
    with replacing(path) as file:
        file.write(json.dumps(record).encode())


def _execute(jobs: list[Job], executor: Executor | None) -> Iterator[tuple[Job, dict[str, Any]]]:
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
