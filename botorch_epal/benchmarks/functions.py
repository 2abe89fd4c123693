"""Test functions by name. Each returns objectives to maximise, then constraints met at ≤ 0."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.test_functions import multi_objective
from botorch.test_functions.base import ConstrainedBaseTestProblem, MultiObjectiveTestProblem
from torch import Tensor

from botorch_epal.engine.utils.seeding import seeded
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError

STANDARD_SIZES = {"ZDT1": {"dim": 4}, "DTLZ2": {"dim": 6, "num_objectives": 2}}
FROM_PYMOO = {"WeldedBeam": "welded_beam", "TwoBarTruss": "truss2d", "Kursawe": "kursawe"}


@dataclass(frozen=True)
class Function:
    f: Callable[[Tensor], Tensor]
    bounds: Tensor
    num_objectives: int
    front: Tensor | None = None
    ref_point: Tensor | None = None


def named_function(name: str) -> Function:
    """One of ours, of pymoo's, or of BoTorch's, such as `ZDT1` or `DTLZ2/12/3`."""
    if name in ("Twist", "Hills"):
        f, d = (twist, 3) if name == "Twist" else (hills, 5)
        return Function(f, torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64), 2)
    if name in FROM_PYMOO:
        from pymoo.problems import get_problem  # the other functions need no extra

        problem = get_problem(FROM_PYMOO[name])
        bounds = torch.tensor(np.array([problem.xl, problem.xu]), dtype=torch.float64)
        if name == "TwoBarTruss":  # a bar with no cross-section has infinite stress
            bounds[0, :2] = 1e-5
        return Function(_OfPymoo(problem), bounds, problem.n_obj)
    class_name, *sizes = name.split("/")
    cls: Any = getattr(multi_objective, class_name, None)
    is_known = inspect.isclass(cls) and issubclass(cls, MultiObjectiveTestProblem)
    if not is_known or not all(map(str.isdigit, sizes)):
        raise InputError(
            "problem must be 'paper', a class of botorch.test_functions.multi_objective, a problem "
            f"of the trust suite (a table needs --tables), or 'module:object'; got {name!r}."
        )
    options = dict(zip(("dim", "num_objectives"), map(int, sizes), strict=False))
    default = {"dim": 6} if "dim" in inspect.signature(cls).parameters else {}
    problem = cls(negate=True, **STANDARD_SIZES.get(class_name, default) | options)
    return of_botorch(problem)


def of_botorch(problem: MultiObjectiveTestProblem) -> Function:
    """BoTorch's test problems are all to be minimised, so this negates them if they don't."""
    problem = copy.deepcopy(problem).to("cpu", torch.float64)
    if not problem.negate:
        problem.negate, problem.ref_point = True, -problem.ref_point
    f, m = _OfBoTorch(problem), problem.num_objectives
    if isinstance(problem, ConstrainedBaseTestProblem):
        return Function(f, problem.bounds, m)
    try:
        with seeded(0):
            front = problem.gen_pareto_front(5000)
    except NotImplementedError:
        front = None
    return Function(f, problem.bounds, m, front, problem.ref_point)


@dataclass(frozen=True)
class _OfPymoo:
    problem: Any

    def __call__(self, X: Tensor) -> Tensor:
        objectives, constraints = self.problem.evaluate(X.numpy(), return_values_of=["F", "G"])
        return like(np.hstack([-objectives, constraints]), X)


@dataclass(frozen=True)
class _OfBoTorch:
    problem: Any

    def __call__(self, X: Tensor) -> Tensor:
        Y = self.problem(X, noise=False)
        if not isinstance(self.problem, ConstrainedBaseTestProblem):
            return Y
        return torch.cat([Y, -self.problem.evaluate_slack(X, noise=False)], dim=-1)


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


def _rotation(X: Tensor, seed: int) -> Tensor:
    return like(np.linalg.qr(np.random.default_rng(seed).normal(size=(X.shape[-1],) * 2))[0], X)
