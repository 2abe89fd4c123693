"""The time of a step beside that of an earlier commit, taken in turn on the same problems.

python studies/against_release.py COMMIT [TABLES_FOLDER TABLE ...]
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
BOXES = ["BraninCurrin", "ZDT1", "VehicleSafety", "DTLZ2"]
# It runs under either commit, so it uses only what both have.
STEPS = """
import json, sys, warnings, pathlib, torch
from botorch_epal.benchmarks.methods import make_method
from botorch_epal.benchmarks.runner import take_steps
from botorch_epal.benchmarks.suite import load_problem
torch.set_num_threads(1)
warnings.simplefilter("ignore")
name, *tables = sys.argv[1:]
problem, seconds = load_problem(name, 0, pathlib.Path(tables[0]) if tables else None), []
for seed in (100, 101):
    steps = take_steps(make_method("epal", problem, seed), problem, seed, 60)
    seconds += [time for _, time in steps][len(problem.initial_designs(seed)) :]
print(json.dumps([sum(seconds) / len(seconds), len(seconds)]))
"""


def step_seconds(tree: Path, arguments: list[str]) -> list[float]:
    command, env = [sys.executable, "-c", STEPS, *arguments], os.environ | {"PYTHONPATH": str(tree)}
    return json.loads(subprocess.check_output(command, cwd=tree, env=env))


if __name__ == "__main__":
    commit, *tables = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print(
            "| Problem | Then (s) | Steps | Now (s) | Steps | Ratio |", "| --- " * 6 + "|", sep="\n"
        )
        for arguments in [[name] for name in BOXES] + [
            [name, str(Path(tables[0]).resolve())] for name in tables[1:]
        ]:
            (then, before), (now, after) = (
                step_seconds(x, arguments) for x in (Path(folder), ROOT)
            )
            print(
                f"| {arguments[0]} | {then:.3f} | {before} | {now:.3f} | {after} |",
                f"{now / then:.2f} |",
            )
