"""The `botorch-epal` command. Only `bench`, `report` and `--plot` need an extra."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import botorch_epal
from botorch_epal.campaign.extras import needs_extra
from botorch_epal.exceptions import CheckpointError, InputError


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack our symbols
        sys.stdout.reconfigure(errors="backslashreplace")
    args = parser.parse_args(argv)
    try:
        if args.command == "status":
            from botorch_epal.cli.status import show_status

            show_status(args.file, args.plot)
        elif args.command in ("init", "next"):
            from botorch_epal.cli.next import next_round, write_example

            if args.command == "init":
                write_example(args.file)
            else:
                next_round(args.file, args.q, args.accept)
        elif args.command == "report":
            from botorch_epal.cli.next import report_on

            report_on(args.file, args.output)
        elif args.command == "pick":
            from botorch_epal.cli.pick import show_pick

            show_pick(args)
        elif args.command == "convert":
            from botorch_epal.cli.convert import convert

            convert(args.old, args.new)
        else:
            with needs_extra("bench"):
                from botorch_epal.benchmarks.command import bench

            bench(args)
    except (CheckpointError, InputError, ModuleNotFoundError, OSError) as error:
        parser.exit(2, f"botorch-epal: {error}\n")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="botorch-epal")
    parser.add_argument("--version", action="version", version=botorch_epal.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    init = commands.add_parser("init", help="write a commented example of a campaign's file")
    init.add_argument("file", type=Path, nargs="?", default=Path("campaign.toml"))
    ask = commands.add_parser(
        "next",
        help="read a campaign's sheet, and add the next experiments to it",
        description="Read the sheet beside a campaign's file, print where the campaign stands, and "
        "add rows until q are pending. It is safe to run twice.",
    )
    ask.add_argument("file", type=Path, help="the campaign's TOML file")
    ask.add_argument(
        "-q", type=int, default=1, help="how many trials are to be pending (default 1)"
    )
    ask.add_argument("--accept", action="store_true", help="take edits that look like accidents")
    status = commands.add_parser(
        "status",
        help="print where a saved run stands",
        description="Print a run's result. It only reads, so the run may be going on.",
    )
    status.add_argument("file", type=Path, help="a checkpoint, or a campaign's TOML file")
    status.add_argument(
        "--plot",
        nargs="?",
        const=".",
        type=Path,
        metavar="FOLDER",
        help="also save its pictures, here or in FOLDER",
    )
    pick = commands.add_parser(
        "pick",
        help="print one design, with its chance of being the best",
        description="Print the one design that suits a preference. With none of --best, --weights "
        "and --aim, it is the balanced one. The run is only read.",
    )
    _add_pick_flags(pick)

    report = commands.add_parser(
        "report",
        help="write one HTML file about a run",
        description="Write a report that opens with no network. The run is only read.",
    )
    report.add_argument("file", type=Path, help="a checkpoint, or a campaign's TOML file")
    report.add_argument("--output", type=Path, help="where to write it; by default beside FILE")
    convert = commands.add_parser(
        "convert",
        help="turn a pickle of any release into a checkpoint",
        description="Write the trials and the question of a pickled optimiser, result or model as "
        "a checkpoint. Opening a pickle can run code, so convert only your own.",
    )
    convert.add_argument("old", type=Path, help="the pickle, which is only read")
    convert.add_argument("new", type=Path, help="the checkpoint to write")
    bench = commands.add_parser(
        "bench",
        help="compare optimisers",
        description="Compare optimisers. Run it again to resume.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    _add_bench_flags(bench)
    return parser


def _add_pick_flags(pick: argparse.ArgumentParser) -> None:
    pick.add_argument("file", type=Path, help="a checkpoint, or a campaign's TOML file")
    pick.add_argument("--best", metavar="NAME", help="the objective in which it is to be best")
    for flag, text in (
        ("--weights", "the worth of a unit of each objective"),
        ("--aim", "the value to aim at in each objective"),
        ("--at-least", "the least value of an objective or another output"),
        ("--at-most", "the largest value of an objective or another output"),
    ):
        pick.add_argument(flag, nargs="+", action="extend", metavar="NAME=NUMBER", help=text)


def _add_bench_flags(bench: argparse.ArgumentParser) -> None:
    add = bench.add_argument
    add(
        "--suite",
        choices=[
            "compare",
            "trust",
            "aims",
            "front",
            "tuning",
            "tutorial",
            "costs",
            "knowledge-gradient",
            "speed",
            "phases",
        ],
        default="compare",
        help="compare: methods side by side; trust: whether stops are true, and their cost; "
        "aims: the same for one design; "
        "tuning: the answers after 50 noisy trials, beside Optuna's; "
        "front: the hypervolume that a fixed budget buys; tutorial: the swap in BoTorch's "
        "tutorials; costs: what cheaper information saves; knowledge-gradient: the same beside "
        "BoTorch's knowledge gradients; "
        "speed: time ratios against qLogNEHVI and Optuna; phases: the work in an ask",
    )
    add(
        "--problems",
        nargs="+",
        help="'paper', a BoTorch problem such as ZDT1 or DTLZ2/12/3, a problem of the trust suite, "
        "or module:object; tables stands for all those of --tables; by default BraninCurrin, or "
        "the whole suite",
    )
    add("--table", type=Path, help="a CSV file of your own, whose other columns are the inputs")
    add("--maximize", nargs="+", action="extend", help="for --table: columns to maximise")
    add("--minimize", nargs="+", action="extend", help="for --table: columns to minimise")
    add("--ignore", nargs="+", action="extend", help="for --table: columns that are not inputs")
    add(
        "--epsilon",
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="for --table: such as yield=2 or cost=5%%; by default 4%% of each objective's range",
    )
    add(
        "--methods",
        nargs="+",
        help="such as epal, epal-hypervolume, epal-posterior, epal-paper, epal-loop, qlognehvi, "
        "optuna, tpe and sobol, or module:function for an acquisition of your own; a wrong name "
        "lists them all",
    )
    add("--seeds", type=int, default=3, help="runs of each method")
    add("--first-seed", type=int, default=0, help="the seed of the first run")
    add(
        "--budget", type=int, help="evaluations that a run may use; by default 60, or 150 for trust"
    )
    add("-q", "--q", type=int, default=1, help="designs in each step")
    add(
        "--prefer",
        help='one design to find: balanced, or JSON such as {"best": "a", "at_most": {"b": 5}}'
        "; a problem that is no table has the objectives 0, 1 and so on",
    )
    add("--no-stop", action="store_true", help="give epal the budget and ref_point of a baseline")
    add("--device", default="cpu", help="cpu or cuda")
    add("--workers", type=int, default=1, help="runs at a time, each in its own process")
    add("--threads", type=int, default=1, help="CPU threads for each run")
    add("--output", default="bench-results", help="folder for results")
    add("--tables", type=Path, help="a folder that holds the public tables")
    add("--quick", action="store_true", help="for trust: a few cheap problems, with a small budget")
    add("--cells", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6], help="for phases")
