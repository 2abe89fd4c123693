"""Replay two published experiments as pools: `python studies/tables.py FOLDER [SEEDS [table]]`.

FOLDER holds lnp3.csv (from Olympus) and suzuki_case_4.csv (Reizman et al. 2016, from Summit).
ε is 5% of each objective's range over the true front, or with `table` over all the rows.
"""

from __future__ import annotations

import csv
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_epal import find_pareto_set, metrics
from botorch_epal.methods.dominance import pareto_front

# The rows and columns that hold data, the category's column, and the objectives' directions.
TABLES = {
    "lnp3.csv": (0, 0, 1, [True, True, False]),
    "suzuki_case_4.csv": (2, 1, 0, [True, True]),
}


class Table(NamedTuple):
    choices: Tensor
    Y: Tensor
    categorical: list[int]
    maximize: list[bool]


def read(path: Path) -> Table:
    first_row, first_column, category, maximize = TABLES[path.name]
    with path.open(newline="") as file:
        rows = [row[first_column:] for row in list(csv.reader(file))[first_row:]]
    names = sorted({row[category] for row in rows})
    values = [
        [names.index(x) if i == category else float(x) for i, x in enumerate(row)] for row in rows
    ]
    table = torch.tensor(values, dtype=torch.float64)
    return Table(table[:, : -len(maximize)], table[:, -len(maximize) :], [category], maximize)


def replay(table: Table, seed: int, over_table: bool = False) -> dict[str, float]:
    """A repeated input answers with one of its rows at random. Its true value is their mean."""
    choices, Y, categorical, maximize = table
    rng, signs = np.random.default_rng(seed), 2 * torch.tensor(maximize).double() - 1

    def matching(X: Tensor) -> Tensor:
        return (X.unsqueeze(1) == choices).all(-1)

    def truth(X: Tensor) -> Tensor:
        return signs * torch.stack([Y[rows].mean(0) for rows in matching(X)])

    def measure(X: Tensor) -> Tensor:
        return torch.stack([Y[rng.choice(rows.nonzero()[:, 0].numpy())] for rows in matching(X)])

    front = pareto_front(truth(choices))
    span = truth(choices) if over_table else front
    epsilon = 0.05 * (span.amax(0) - span.amin(0))
    result = find_pareto_set(
        measure,
        choices=choices,
        cat_dims={i: choices[:, i].unique().tolist() for i in categorical},
        epsilon=epsilon,
        maximize=maximize,
        max_evals=max(len(choices), 200),
        seed=seed,
    )
    found, certified = truth(result.X), result.certified_epsilon.maximum(epsilon)
    is_accurate = metrics.accuracy_ratio(found, front, certified) == 1
    return {
        "stopped": result.converged,
        "evaluations": result.num_evals,
        "held": is_accurate and metrics.coverage_ratio(found, front, certified) == 1,
        "error": round(metrics.epsilon_indicator(found, front, epsilon), 2),
        "certified": round(float((result.certified_epsilon / epsilon).max()), 2),
        "flagged": any("fails its checks" in caveat for caveat in result.caveats),
    }


def report(name: str, table: Table, seeds: int, over_table: bool = False) -> None:
    runs = []
    for seed in range(seeds):
        runs.append(replay(table, seed, over_table))
        print(" ", runs[-1], flush=True)
    counts = sorted(run["evaluations"] for run in runs)
    print(
        f"{name}: {sum(run['stopped'] for run in runs)} stops,",
        f"evaluations {np.median(counts):.0f} ({counts[0]}–{counts[-1]}),",
        f"promise held {sum(run['held'] for run in runs)},",
        f"flagged {sum(run['flagged'] for run in runs)}, of {len(runs)} runs",
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    seeds = int(sys.argv[2]) if len(sys.argv) > 2 else 10
    for name in TABLES:
        report(name, read(Path(sys.argv[1]) / name), seeds, over_table=sys.argv[3:] == ["table"])
