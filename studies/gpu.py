"""A device beside the CPU: `python studies/gpu.py [--device cuda] [--output FILE] [--count]`.

It needs only BoTorch and what that needs. Each task is timed on its second seed, once the first has
warmed the device up. With `--count`, the CPU does a GPU's work and counts it instead.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from botorch.utils.sampling import manual_seed

from botorch_epal import AdaptiveEpsilonPAL
from botorch_epal.benchmarks.acquiring import next_batch, tutorial_model
from botorch_epal.benchmarks.functions import named_function
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.operations import as_on_a_gpu, count_operations
from botorch_epal.engine.methods.paths.final import FinalCheck
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import exact_arithmetic

Work = Callable[[], object]


def measure(name: str, X: torch.Tensor, seed: int, noise: object = 0.01) -> torch.Tensor:
    Y = named_function(name).f(X.cpu())
    normals = torch.randn(Y.shape, generator=torch.Generator().manual_seed(seed))
    return (Y + Y.new_tensor(noise) * normals).to(X.device)


def told(name: str, n: int, device: str, seed: int, choices: int = 0) -> AdaptiveEpsilonPAL:
    """A run of `n` random results, with its model fitted."""
    bounds = named_function(name).bounds.to(device)
    X = Box(bounds).sample(max(n, choices), seed)
    run = AdaptiveEpsilonPAL(bounds, choices=X if choices else None, seed=seed)
    run.tell(X[:n], measure(name, X[:n], seed))
    run._run.fit()
    return run


def certificate(run: AdaptiveEpsilonPAL) -> Work:
    """With all the paths of a stop, however far that is."""

    @exact_arithmetic()
    def work() -> float:
        return FinalCheck(run._run.analysis.certificate.listing, is_light=False).sample.gap

    return work


def full_certificate(device: str, seed: int) -> Work:
    return certificate(told("DTLZ2/10/4", 200, device, seed))


def large_pool(device: str, seed: int) -> Work:
    return certificate(told("DTLZ2/10/2", 100, device, seed, choices=100_000))


def further_ask(device: str, seed: int) -> Work:
    run = told("DTLZ2/10/2", 4999, device, seed)
    X = run.ask()
    run.tell(X, measure("DTLZ2/10/2", X, seed))
    return run.ask


def tutorial_step(way: str, device: str, seed: int) -> Work:
    """A batch of 4 after 30 results, in BoTorch's noisy tutorial. Both get the same model."""
    function, noise = named_function("BraninCurrin"), (15.19, 0.63)
    X = Box(bounds := function.bounds.to(device)).sample(30, seed)
    model = tutorial_model(X, measure("BraninCurrin", X, seed, noise), X.new_tensor(noise))
    return partial(next_batch, way, model, X, bounds, 4, ref_point=function.ref_point.to(device))


TASKS: dict[str, Callable[[str, int], Work]] = {
    "A full certificate: 10 inputs, 4 objectives, 200 results": full_certificate,
    "A full certificate of a pool of 100,000 choices": large_pool,
    "A further ask at 5,000 results": further_ask,
    "A step of the swap": partial(tutorial_step, "swap"),
    "A step of qLogNEHVI": partial(tutorial_step, "qlognehvi"),
}


def seconds(task: Callable[[str, int], Work], device: str) -> float:
    # A CPU needs no warming up, except for the kernel that qLogNEHVI compiles.
    for seed in (0, 1) if device != "cpu" or isinstance(task, partial) else (1,):
        with manual_seed(seed):
            work = task(device, seed)
            with Clock() as clock:
                work()
    return clock.seconds


def timings(device: str) -> Iterator[list[str]]:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    threads = f"{torch.get_num_threads()} CPU threads"
    yield ["Task", f"{name}, torch {torch.__version__} (s)", f"{threads} (s)", "Times faster"]
    on_device = []
    for title, task in TASKS.items():
        on_device.append(own := seconds(task, device))
        on_cpu = own if device == "cpu" else seconds(task, "cpu")
        yield [title, f"{own:.3g}", f"{on_cpu:.3g}", f"{on_cpu / own:.1f}"]
    yield [
        "The swap against qLogNEHVI on that device",
        "",
        "",
        f"{on_device[-1] / on_device[-2]:.1f}",
    ]


def counts() -> Iterator[list[str]]:
    yield ["Task", "Kernel calls", "Synchronisations", "Time in large operations"]
    for title, task in TASKS.items():
        with manual_seed(1), as_on_a_gpu():
            work = task("cpu", 1)
            with count_operations() as counted:
                work()
        share = counted.seconds_in_large / counted.seconds
        yield [title, f"{counted.kernels:,}", f"{counted.synchronisations:,}", f"{share:.0%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--output", type=Path, help="a file for the table, written row by row")
    parser.add_argument("--count", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    table = ""
    for row in counts() if args.count else timings(args.device):
        lines = f"| {' | '.join(row)} |\n" + ("" if table else "|" + " --- |" * len(row) + "\n")
        print(lines, end="", flush=True)
        table += lines
        if args.output is not None:
            args.output.write_text(table, encoding="utf-8")
