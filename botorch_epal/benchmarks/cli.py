"""The `botorch-epal` command."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import torch

from botorch_epal.benchmarks import speed
from botorch_epal.benchmarks.methods import METHOD_NAMES
from botorch_epal.benchmarks.phase_times import ask_costs, phase_times
from botorch_epal.benchmarks.runner import check_device, run_benchmark
from botorch_epal.benchmarks.trust.suite import run_suite
from botorch_epal.exceptions import InputError


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    # BoTorch needs ninja on PATH to compile qLogNEHVI's kernel. A user's module may be here.
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    sys.path.append(os.getcwd())
    torch.set_num_threads(args.threads)
    try:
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
    except InputError as error:
        parser.error(str(error))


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
            budget=args.budget,
            stop=not args.no_stop,
            device=args.device,
            executor=pool,
            output=args.output,
        )
    print(benchmark.table)
    print(f"Raw results, this table and plots are in {args.output}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="botorch-epal")
    bench = parser.add_subparsers(dest="command", required=True).add_parser(
        "bench",
        help="compare optimisers",
        description="Compare optimisers. Run it again to resume.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = bench.add_argument
    add(
        "--problems",
        nargs="+",
        help="'paper', a BoTorch problem such as ZDT1 or DTLZ2/12/3, or module:object; "
        "by default BraninCurrin, or the whole trust suite",
    )
    add(
        "--methods",
        nargs="+",
        help=f"{', '.join(METHOD_NAMES)}; by default epal, qlognehvi and sobol. "
        "The trust suite takes values of method=; loop- before one runs a BoTorch loop, "
        "and confirm- sets confirm=True",
    )
    add("--seeds", type=int, default=3, help="runs of each method")
    add("--first-seed", type=int, default=0, help="the seed of the first run")
    add("--budget", type=int, default=60, help="evaluations that a run may use")
    add("--no-stop", action="store_true", help="give epal the budget and ref_point of a baseline")
    add("--device", default="cpu", help="cpu or cuda")
    add("--workers", type=int, default=1, help="runs at a time, each in its own process")
    add("--threads", type=int, default=1, help="CPU threads for each run")
    add("--output", default="bench-results", help="folder for results")
    add(
        "--suite",
        choices=["compare", "trust", "speed", "phases"],
        default="compare",
        help="trust: whether stops are true, and their cost; "
        "speed: time ratios against qLogNEHVI and Optuna; phases: the work in an ask",
    )
    add("--tables", type=Path, help="for trust: a folder that holds the public tables")
    add("--quick", action="store_true", help="for trust: a few cheap problems, with a small budget")
    add("--cells", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6], help="for phases")
    return parser
