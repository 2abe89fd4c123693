"""The `botorch-epal` command. Only `bench` and `--plot` need an extra."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import botorch_epal
from botorch_epal.exceptions import CheckpointError, InputError


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    try:
        if args.command == "status":
            from botorch_epal.cli.status import show_status

            show_status(args.file, args.plot)
        else:
            from botorch_epal.benchmarks.command import bench

            bench(args)
    except (CheckpointError, InputError, ModuleNotFoundError, OSError) as error:
        parser.exit(2, f"botorch-epal: {error}\n")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="botorch-epal")
    parser.add_argument("--version", action="version", version=botorch_epal.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    status = commands.add_parser(
        "status",
        help="print where a saved run stands",
        description="Print the result of a checkpoint. It only reads, so the run may be going on.",
    )
    status.add_argument("file", type=Path, help="the checkpoint")
    status.add_argument(
        "--plot",
        nargs="?",
        const=".",
        type=Path,
        metavar="FOLDER",
        help="also save its pictures, here or in FOLDER",
    )
    bench = commands.add_parser(
        "bench",
        help="compare optimisers",
        description="Compare optimisers. Run it again to resume.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    _add_bench_flags(bench)
    return parser


def _add_bench_flags(bench: argparse.ArgumentParser) -> None:
    add = bench.add_argument
    add(
        "--suite",
        choices=["compare", "trust", "front", "tutorial", "speed", "phases"],
        default="compare",
        help="compare: methods side by side; trust: whether stops are true, and their cost; "
        "front: the hypervolume that a fixed budget buys; tutorial: the swap in BoTorch's "
        "tutorials; "
        "speed: time ratios against qLogNEHVI and Optuna; phases: the work in an ask",
    )
    add(
        "--problems",
        nargs="+",
        help="'paper', a BoTorch problem such as ZDT1 or DTLZ2/12/3, a problem of the trust suite, "
        "or module:object; by default BraninCurrin, or the whole trust suite",
    )
    add("--table", type=Path, help="a CSV file of your own, whose other columns are the inputs")
    add("--maximize", nargs="+", action="extend", help="for --table: columns to maximise")
    add("--minimize", nargs="+", action="extend", help="for --table: columns to minimise")
    add("--ignore", nargs="+", action="extend", help="for --table: columns that are not inputs")
    add(
        "--methods",
        nargs="+",
        help="such as epal, epal-hypervolume, epal-posterior, epal-paper, epal-loop, qlognehvi, "
        "optuna and sobol, or module:function for an acquisition of your own; a wrong name "
        "lists them all",
    )
    add("--seeds", type=int, default=3, help="runs of each method")
    add("--first-seed", type=int, default=0, help="the seed of the first run")
    add(
        "--budget", type=int, help="evaluations that a run may use; by default 60, or 150 for trust"
    )
    add("--no-stop", action="store_true", help="give epal the budget and ref_point of a baseline")
    add("--device", default="cpu", help="cpu or cuda")
    add("--workers", type=int, default=1, help="runs at a time, each in its own process")
    add("--threads", type=int, default=1, help="CPU threads for each run")
    add("--output", default="bench-results", help="folder for results")
    add("--tables", type=Path, help="a folder that holds the public tables")
    add("--quick", action="store_true", help="for trust: a few cheap problems, with a small budget")
    add("--cells", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6], help="for phases")
