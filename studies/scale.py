"""Time and memory as problems grow: `python studies/scale.py [CASE...]`.

Each case runs in a process of its own, on one thread, so that its peak memory is its own.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from botorch.test_functions.multi_objective import DTLZ2

from botorch_epal import AdaptiveEpsilonPAL

# Results, inputs, objectives, the choices of a pool, and what is timed in turn.
CASES = [
    (100, 6, 4, 0, ["print"]),
    (100, 6, 8, 0, ["print", "report"]),
    (1000, 6, 2, 0, ["print"]),
    (600, 10, 6, 0, ["ask 96", "print"]),
    (5000, 10, 2, 0, ["ask 1", "ask 1"]),
    (100, 30, 2, 100_000, ["ask 1", "ask 1", "print"]),
]
NOISE = 0.01


def measure(n: int, d: int, m: int, choices: int, steps: list[str]) -> str:
    rng, times = np.random.default_rng(0), []
    centres = torch.tensor(rng.random((m, d)))

    def f(X: torch.Tensor) -> torch.Tensor:
        """DTLZ2 needs more inputs than objectives. Otherwise each is a rippled bowl."""
        bowls = 0.1 * (5 * X @ centres.T).sin() - (X[:, None] - centres).square().sum(-1)
        Y = DTLZ2(d, m, negate=True)(X) if m < d else bowls
        return Y + NOISE * torch.tensor(rng.normal(size=Y.shape))

    X = torch.tensor(rng.random((max(n, choices), d)))
    run = AdaptiveEpsilonPAL([[0.0] * d, [1.0] * d], choices=X if choices else None, seed=0)
    run.tell(X[:n], f(X[:n]))
    for step in steps:
        if step.startswith("ask") and len(pending := run.pending):
            run.tell(pending, f(pending))
        start = time.process_time()
        if step == "print":
            repr(result := run.result())
        elif step == "report":
            with tempfile.TemporaryDirectory() as folder:
                result.report(Path(folder) / "report.html")
        else:
            run.ask(int(step.split()[1]))
        times.append(f"{step}: {time.process_time() - start:.1f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    return f"| {n:,} | {d} | {m} | {choices or '':} | {', '.join(times)} | {peak:,} |"


if __name__ == "__main__":
    if len(sys.argv) == 2:
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        print(measure(*CASES[int(sys.argv[1])]), flush=True)
    else:
        print("| Results | Inputs | Objectives | Choices | Seconds | Peak (MB) |", flush=True)
        for case in sys.argv[1:] or map(str, range(len(CASES))):
            subprocess.run([sys.executable, __file__, case], check=True)
