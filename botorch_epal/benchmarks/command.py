"""The `botorch-epal bench` command."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch

from botorch_epal.benchmarks import speed
from botorch_epal.benchmarks.aims import run_aims
from botorch_epal.benchmarks.costs import run_costs
from botorch_epal.benchmarks.front import run_fronts
from botorch_epal.benchmarks.knowledge_gradient import run_knowledge_gradients
from botorch_epal.benchmarks.phase_times import ask_costs, phase_times
from botorch_epal.benchmarks.runner import run_benchmark
from botorch_epal.benchmarks.suite import run_suite
from botorch_epal.benchmarks.tables import layouts, public_table, read_table
from botorch_epal.benchmarks.tuning import run_tuning
from botorch_epal.benchmarks.tutorial_loop import run_tutorials
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.question.inputs import as_device
from botorch_epal.exceptions import InputError


def bench(args: argparse.Namespace) -> None:
    # BoTorch needs ninja on PATH to compile qLogNEHVI's kernel. A user's module may be here.
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    sys.path.append(os.getcwd())
    torch.set_num_threads(args.threads)
    as_device(args.device)
    if args.suite != "compare" and (args.table or args.prefer or args.q != 1):
        raise InputError("--table, --prefer and -q go with --suite compare, which is the default.")
    if args.problems == ["tables"] and args.tables is not None:
        args.problems = list(layouts(args.tables))
    if args.suite == "phases":
        print(ask_costs(args.device), phase_times(args.cells, args.device), sep="\n\n")
    elif args.suite == "speed":
        print(speed.compare(args.device, args.tables))
    elif args.suite == "trust":
        _trust(args)
    elif args.suite in ("aims", "front", "tuning", "tutorial", "costs", "knowledge-gradient"):
        _on_seeds(args)
    else:
        _compare(args)
    if args.suite != "phases" and args.device != "cpu":
        print(ask_costs(args.device))


def _workers(args: argparse.Namespace) -> AbstractContextManager[Executor | None]:
    if args.workers <= 1:
        return nullcontext()
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(args.workers, context, torch.set_num_threads, (args.threads,))


def _seeds(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


def _trust(args: argparse.Namespace) -> None:
    methods, seeds, output = args.methods or ["paths"], _seeds(args), Path(args.output)
    with _workers(args) as pool:
        print(
            run_suite(
                args.problems, methods, seeds, args.tables, args.quick, args.budget, pool, output
            )
        )


def _on_seeds(args: argparse.Namespace) -> None:
    chosen, output = (args.problems, args.methods, _seeds(args)), Path(args.output)
    with _workers(args) as pool:
        if args.suite == "front":
            print(run_fronts(*chosen, args.tables, args.budget or 60, pool, output))
        elif args.suite == "aims":
            print(run_aims(args.problems, _seeds(args), args.tables, args.budget, pool, output))
        elif args.suite == "tuning":
            print(run_tuning(*chosen, args.budget, pool, output))
        elif args.suite == "costs":
            print(run_costs(*chosen, args.tables, args.budget, pool, output))
        elif args.suite == "knowledge-gradient":
            print(run_knowledge_gradients(*chosen, args.budget, pool, output))
        else:
            print(run_tutorials(*chosen, args.device, pool, output))


def _by_name(entries: Sequence[str]) -> dict[str, float | str]:
    found: dict[str, float | str] = {}
    for entry in entries:
        name, _, value = entry.rpartition("=")
        if not name:
            raise InputError(f"--epsilon takes NAME=VALUE, such as cost=5%; got {entry!r}.")
        found[name] = float(value) if frames.parses(value) else value
    return found


def _preference(text: str | None) -> Any:
    try:
        return text if text in (None, "balanced") else json.loads(text or "")
    except ValueError:
        example = """{"best": "yield", "at_most": {"cost": 5}}"""
        raise InputError(
            f"--prefer takes balanced, or JSON such as {example}; got {text}"
        ) from None


def _compare(args: argparse.Namespace) -> None:
    problems: list[Any] = [
        name
        if args.tables is None or name not in layouts(args.tables)
        else public_table(args.tables, name)
        for name in args.problems or ([] if args.table else ["BraninCurrin"])
    ]
    methods = ["epal", "qlognehvi", "sobol"]
    if args.table is not None:
        problems.append(
            read_table(
                args.table,
                args.maximize or (),
                args.minimize or (),
                args.ignore or (),
                epsilon=_by_name(args.epsilon or ()),
            )
        )
        methods = ["epal", "epal-hypervolume", "qlognehvi", "optuna", "tpe"]
    elif args.maximize or args.minimize or args.epsilon:
        raise InputError(
            "--maximize, --minimize and --epsilon name columns of --table, which is missing."
        )
    with _workers(args) as pool:
        benchmark = run_benchmark(
            problems,
            args.methods or methods,
            seeds=_seeds(args),
            budget=args.budget or 60,
            q=args.q,
            prefer=_preference(args.prefer),
            stop=not args.no_stop,
            device=args.device,
            executor=pool,
            output=args.output,
        )
    print(benchmark.table)
    print(f"Raw results, this table and plots are in {args.output}.")
