"""The suite's problems: functions over boxes, and measured tables, each with its true front."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.test_functions import multi_objective
from torch import Tensor

from botorch_epal import metrics
from botorch_epal.benchmarks.problems import find_front, named_problem
from botorch_epal.exceptions import InputError
from botorch_epal.methods.dominance import gaps, pareto_front
from botorch_epal.spaces.box import Box
from botorch_epal.utils.tensors import RowIndex, like

BOXES = (
    "BraninCurrin",
    "ZDT1/4",
    "ZDT2/8",
    "ZDT3/2",
    "DTLZ2/6",
    "DTLZ2/10",
    "DTLZ7/3",
    "GMM",
    "VehicleSafety",
    "Penicillin",
    "CarSideImpact",
    "ConstrainedBraninCurrin",
    "DiscBrake",
    "Twist",
    "Hills",
)
_BARE, _SEMICOLONS = {"header": None}, {"header": None, "sep": ";"}
# How pandas reads each file, and the directions of its last columns.
TABLES: dict[str, tuple[dict[str, Any], list[bool]]] = {
    "sort_256": (_SEMICOLONS, [False, True]),
    "noc_CM_log": (_SEMICOLONS, [False, True]),
    "wc-5d-c5": (_SEMICOLONS, [True, False]),
    "wc-3d-c4": (_SEMICOLONS, [True, False]),
    "suzuki_case_4": ({"skiprows": [1], "index_col": 0}, [True, True]),
    "lnp3": (_BARE, [True, True, False]),
    "redoxmers": (_BARE, [False, False, False]),
    "direct_arylation": ({"index_col": 0}, [True, False]),
}
BOX_BUDGET, TABLE_BUDGET = 200, 300


@dataclass(frozen=True)
class Case:
    f: Callable[[Tensor], Tensor]  # noise-free: objectives, then constraints feasible at ≤ 0
    options: dict[str, Any]  # the space and the goal, as the optimiser takes them
    signs: Tensor  # m
    front: Tensor  # times the signs
    epsilon: Tensor  # m
    noise_std: Tensor  # one for each output
    budget: int

    def error(self, X: Tensor, tolerance: Tensor) -> float:
        """The smallest multiple of ε at which the rows `X` keep both halves of the promise."""
        if not len(X):
            return float("inf")
        values, m = self.f(X), len(self.signs)
        if (values[:, m:] > tolerance).any():
            return float("inf")
        Y = self.signs * values[:, :m]
        lead = -gaps(Y / self.epsilon, self.front / self.epsilon)[0].min()
        return max(metrics.epsilon_indicator(Y, self.front, self.epsilon), float(lead) / 2)


@cache
def load_case(name: str, folder: Path | None) -> Case:
    if name in TABLES and folder is not None:
        return _table(folder / f"{name}.csv", *TABLES[name])
    if name not in BOXES:
        raise InputError(
            f"problems must be among {', '.join(BOXES)} or, with --tables, "
            f"{', '.join(TABLES)}; got {name!r}."
        )
    if name in _INTERACTING:
        f, d = _INTERACTING[name]
        bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
        return _box(f, bounds, find_front(f, bounds))
    if name in ("ConstrainedBraninCurrin", "DiscBrake"):
        return _constrained(getattr(multi_objective, name)(negate=True))
    problem = named_problem(name)
    bounds, front = (torch.as_tensor(x).double() for x in (problem.bounds, problem.front))
    return _box(problem.f, bounds, pareto_front(front))


def twist(X: Tensor) -> Tensor:
    """Two bent waves in three rotated inputs."""
    a, b, c = ((X - 0.5) @ _rotation(X, seed=3)).T
    first = (2.5 * a + 2 * b * c).sin() - 2 * (b - 0.3 * a).square()
    second = (2.5 * a + 1 + 3 * a * b).cos() - 2 * (c + b - 0.2).square()
    return torch.stack([first, second], dim=-1)


def hills(X: Tensor) -> Tensor:
    """Two broad, tilted hills in five inputs."""
    heights = []
    for seed, centre in enumerate((0.3, 0.7)):
        z = (X - centre) @ _rotation(X, seed) * like(np.linspace(0.7, 1.8, 5), X)
        heights.append((-z.square().sum(-1)).exp())
    return torch.stack(heights, dim=-1)


_INTERACTING = {"Twist": (twist, 3), "Hills": (hills, 5)}


def _rotation(X: Tensor, seed: int) -> Tensor:
    return like(np.linalg.qr(np.random.default_rng(seed).normal(size=(X.shape[-1],) * 2))[0], X)


def _box(f: Callable[[Tensor], Tensor], bounds: Tensor, front: Tensor) -> Case:
    spread = front.amax(0) - front.amin(0)
    signs = torch.ones_like(spread)
    return Case(f, {"bounds": bounds}, signs, front, 0.05 * spread, 0.01 * spread, BOX_BUDGET)


def _constrained(problem: Any) -> Case:
    """A constraint's noise is 1%, and its tolerance 5%, of its interquartile range."""
    m, bounds = problem.num_objectives, problem.bounds

    def f(X: Tensor) -> Tensor:
        return torch.cat([problem(X), -problem.evaluate_slack(X)], dim=-1)

    def penalised(X: Tensor) -> Tensor:
        Y = f(X)
        return Y[:, :m].masked_fill((Y[:, m:] > 0).any(-1, keepdim=True), -1e6)

    plain = _box(f, bounds, find_front(penalised, bounds))
    sampled = f(Box(bounds).sample(4096, seed=0))[:, m:]
    spread = sampled.quantile(0.75, dim=0) - sampled.quantile(0.25, dim=0)
    options = plain.options | {
        "objective": lambda Y: Y[..., :m],
        "constraints": [lambda Y, j=j: Y[..., m + j] for j in range(len(spread))],
        "constraint_tolerance": 0.05 * spread,
    }
    noise = torch.cat([plain.noise_std, 0.01 * spread])
    return Case(f, options, plain.signs, plain.front, plain.epsilon, noise, BOX_BUDGET)


def _table(path: Path, how: dict[str, Any], maximize: list[bool]) -> Case:
    """Text columns are categories, and a repeated design has the mean of its rows."""
    if not path.exists():
        raise InputError(f"--tables must name a folder that holds {path.name}, got {path.parent}.")
    frame, m = pd.read_csv(path, **how), len(maximize)
    inputs = list(frame.columns[:-m])
    frame = frame.groupby(inputs, sort=False, as_index=False).mean()
    text = [name for name in inputs if not pd.api.types.is_numeric_dtype(frame[name])]
    for name in text:
        frame[name] = pd.factorize(frame[name])[0]
    table = torch.tensor(frame.to_numpy(dtype=float))
    choices, Y = table[:, :-m], table[:, -m:]
    index, signs = RowIndex(choices), 2 * like(maximize, Y) - 1
    options = {"choices": choices, "cat_dims": list(map(inputs.index, text)), "maximize": maximize}
    return Case(
        lambda X: Y[index.find(X)],
        options,
        signs,
        pareto_front(signs * Y),
        0.04 * (Y.amax(0) - Y.amin(0)),
        Y.new_zeros(m),
        TABLE_BUDGET,
    )
