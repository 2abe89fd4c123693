"""The `botorch-epal` command."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import torch

from botorch_epal.benchmarks import speed
from botorch_epal.benchmarks.phase_times import ask_costs, phase_times
from botorch_epal.benchmarks.runner import check_device, run_benchmark
from botorch_epal.benchmarks.trust.suite import run_suite


def bench(args: argparse.Namespace) -> None:
    # BoTorch needs ninja on PATH to compile qLogNEHVI's kernel. A user's module may be here.
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    sys.path.append(os.getcwd())
    torch.set_num_threads(args.threads)
    check_device(args.device)
    if args.suite == "phases":
        print(ask_costs(args.device), phase_times(args.cells, args.device), sep="\n\n")
    elif args.suite == "speed":
        print(speed.compare(args.device, args.seeds))
    elif args.suite == "trust":
        _trust(args)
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
    methods, output = args.methods or ["paths"], Path(args.output)
    with _workers(args) as pool:
        print(
            run_suite(args.problems, methods, _seeds(args), args.tables, args.quick, pool, output)
        )


def _compare(args: argparse.Namespace) -> None:
    with _workers(args) as pool:
        benchmark = run_benchmark(
            args.problems or ["BraninCurrin"],
            args.methods or ["epal", "qlognehvi", "sobol"],
            seeds=_seeds(args),
            budget=args.budget or 60,
            stop=not args.no_stop,
            device=args.device,
            executor=pool,
            output=args.output,
        )
    print(benchmark.table)
    print(f"Raw results, this table and plots are in {args.output}.")
