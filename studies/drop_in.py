"""When the loop of tutorials/swap_qnehvi.py stops: `python studies/drop_in.py [SEEDS]`."""

import runpy
import sys
import warnings
from pathlib import Path

import torch

from botorch_epal import metrics
from botorch_epal.benchmarks.problems import instantiate

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    tutorial = runpy.run_path(str(Path(__file__).parents[1] / "tutorials" / "swap_qnehvi.py"))
    truth = instantiate("BraninCurrin", 0)
    for model in ("independent", "multitask"):
        for q, budget in ((1, 120), (4, 160)):
            for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 3):
                result = tutorial["loop"](tutorial["epal"], tutorial[model], q, budget, seed)
                error = metrics.epsilon_indicator(truth.f(result.X), truth.front, result.epsilon)
                print(
                    f"{model}, q={q}: {result.status} at {result.num_evals}, error {error:.2f} ε,",
                    f"certified {(result.certified_epsilon / result.epsilon).max():.2f} ε",
                    flush=True,
                )
