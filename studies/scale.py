"""Time and memory of one step as problems grow: `python studies/scale.py`.

Each case runs in a process of its own, under a cap of 3 GB, so that its peak memory is its own.
"""

import resource
import subprocess
import sys
import warnings

import torch

from botorch_epal import AdaptiveEpsilonPAL
from botorch_epal.benchmarks.meters import Clock, peak_memory
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.engine.spaces.box import Box

# Problem, observations, q, and rows in the pool if there is one.
CASES = [
    ("DTLZ2/10/2", 100, 1, 0),
    ("DTLZ2/10/2", 1000, 1, 0),
    ("DTLZ2/10/2", 5000, 1, 0),
    ("BraninCurrin", 20, 100, 0),
    ("DTLZ2/7/6", 100, 1, 0),
    ("DTLZ2/30/2", 100, 1, 1000),
    ("DTLZ2/30/2", 100, 1, 100_000),
]
MEMORY_CAP = 3 * 10**9


def measure(name: str, n: int, q: int, rows: int) -> str:
    problem = instantiate(name, 0)
    f, space = problem.noisy(0), Box(problem.bounds)
    designs = space.sample(max(n, rows), seed=0)
    # A smaller ε keeps the two-input problem from being finished already.
    epsilon = problem.epsilon / (10 if space.d == 2 else 1)
    optimizer = AdaptiveEpsilonPAL(
        problem.bounds,
        choices=designs if rows else None,
        epsilon=epsilon,
        noise_std=problem.noise_std,
        seed=0,
    )
    optimizer.tell(designs[: n - 1], f(designs[: n - 1]))
    with peak_memory(designs.device) as peak:
        with Clock() as first:
            X = optimizer.ask()
        optimizer.tell(X, f(X))
        with Clock() as later:
            optimizer.ask(q)
    return (
        f"| {name} | {n} | {q} | {rows} | {first.seconds:.2f} | {later.seconds:.2f} "
        f"| {peak.megabytes:.0f} |"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        print(measure(*CASES[int(sys.argv[1])]))
    else:
        print("| Problem | n | q | Pool | First ask | Ask | MB |")
        for case in range(len(CASES)):
            subprocess.run([sys.executable, __file__, str(case)], check=True)
