"""Problems with a known front, to score methods against."""

from __future__ import annotations

import inspect
import math
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import botorch
import numpy as np
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.test_functions import multi_objective
from botorch.test_functions.base import ConstrainedBaseTestProblem, MultiObjectiveTestProblem
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.methods.dominance import pareto_front, pareto_mask, thin
from botorch_epal.models.fitter import ModelFactory
from botorch_epal.options.inputs import Numbers, as_bounds, as_tensor, as_vector
from botorch_epal.spaces.box import Box
from botorch_epal.utils.tensors import like

STANDARD_SIZES = {"ZDT1": {"dim": 4}, "DTLZ2": {"dim": 6, "num_objectives": 2}}


@dataclass(frozen=True)
class Problem:
    """A noise-free function to maximise, `n x d` to `n x m`. The benchmark adds the noise.

    Args:
        front: `n x m` true Pareto values. By default they are sought with about 200,000 calls.
        epsilon: By default 5% of each objective's range over the front.
        noise_std: By default 1% of that range.
        ref_point: For hypervolumes. By default 10% of that range below the front.
        model: A function `(train_X, train_Y) -> Model` for all methods, in place of fitting.
        num_initial: Sobol points that all methods start from. By default 2 (d + 1).
    """

    name: str
    f: Callable[[Tensor], Tensor]
    bounds: Numbers
    front: Numbers | None = field(default=None, kw_only=True)
    epsilon: Numbers | None = field(default=None, kw_only=True)
    noise_std: Numbers | None = field(default=None, kw_only=True)
    ref_point: Numbers | None = field(default=None, kw_only=True)
    model: ModelFactory | None = field(default=None, kw_only=True)
    num_initial: int | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Instance:
    """A problem with its defaults filled in. `function` always runs on the CPU."""

    name: str
    function: Callable[[Tensor], Tensor]
    bounds: Tensor
    front: Tensor
    epsilon: Tensor
    noise_std: Tensor
    ref_point: Tensor
    model: ModelFactory | None
    num_initial: int

    def to(self, device: str) -> Instance:
        moved: dict[str, Any] = {
            k: x.to(device) for k, x in vars(self).items() if torch.is_tensor(x)
        }
        return replace(self, **moved)

    def f(self, X: Tensor) -> Tensor:
        return as_tensor("f(X)", self.function(X.cpu()), X.device)

    def noisy(self, seed: int) -> Callable[[Tensor], Tensor]:
        rng, m = np.random.default_rng([seed, 1]), len(self.epsilon)
        return lambda X: self.f(X) + self.noise_std * like(rng.normal(size=(len(X), m)), X)


def instantiate(problem: Problem | str, seed: int) -> Instance:
    """The paper's problem has ten functions, and seed s uses function s mod 10."""
    if isinstance(problem, str):
        problem = paper_problem(seed % 10) if problem == "paper" else named_problem(problem)
    bounds = as_bounds(problem.bounds).cpu()
    front = find_front(problem.f, bounds) if problem.front is None else problem.front
    front = as_tensor("front", front, bounds.device)
    spread = front.amax(0) - front.amin(0)

    def setting(name: str, default: Tensor, signed: bool = False) -> Tensor:
        value = getattr(problem, name)
        return (
            default
            if value is None
            else as_vector(name, value, front.device, signed=signed).expand_as(spread)
        )

    return Instance(
        name=problem.name,
        function=problem.f,
        bounds=bounds,
        front=front,
        epsilon=setting("epsilon", 0.05 * spread),
        noise_std=setting("noise_std", 0.01 * spread),
        ref_point=setting("ref_point", front.amin(0) - 0.1 * spread, signed=True),
        model=problem.model,
        num_initial=2 * (bounds.shape[-1] + 1)
        if problem.num_initial is None
        else problem.num_initial,
    )


@cache
def named_problem(name: str) -> Problem:
    """A BoTorch class such as `ZDT1` or `DTLZ2/12/3` (inputs, objectives), or `module:object`."""
    if ":" in name:
        try:
            found = pkgutil.resolve_name(name)
        except (AttributeError, ImportError) as error:
            raise InputError(f"problem {name!r} could not be imported: {error}.") from error
        if not isinstance(found, Problem):
            raise InputError(f"{name} must be a benchmarks.Problem, got {type(found).__name__}.")
        return found
    class_name, *sizes = name.split("/")
    cls: Any = getattr(multi_objective, class_name, None)
    is_known = inspect.isclass(cls) and issubclass(cls, MultiObjectiveTestProblem)
    if (
        not is_known
        or issubclass(cls, ConstrainedBaseTestProblem)
        or not all(map(str.isdigit, sizes))
    ):
        raise InputError(
            "problem must be 'paper', an unconstrained class of "
            f"botorch.test_functions.multi_objective, or 'module:object'; got {name!r}."
        )
    options = dict(zip(("dim", "num_objectives"), map(int, sizes), strict=False))
    default = {"dim": 6} if "dim" in inspect.signature(cls).parameters else {}
    function = cls(negate=True, **STANDARD_SIZES.get(class_name, default) | options)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.random.default_generator.manual_seed(0)
            front = function.gen_pareto_front(5000)
    except NotImplementedError:
        front = find_front(function, function.bounds)
    return Problem(name, function, function.bounds, front=front, ref_point=function.ref_point)


def find_front(
    f: Callable[[Tensor], Tensor], bounds: Tensor, rounds: int = 40, size: int = 4096
) -> Tensor:
    """Quasi-random points, then ever smaller random steps from the best."""
    rng, d = np.random.default_rng(0), bounds.shape[-1]
    X = Box(bounds).sample(8 * size, seed=0)
    Y = as_tensor("f(X)", f(X))
    for step in np.geomspace(0.3, 0.001, rounds):
        best = pareto_mask(Y).nonzero()[:, 0]
        best = best[thin(Y[best] / Y[best].std(0, correction=0).clamp_min(1e-12), 4000)]
        moves = rng.normal(size=(size, d)) * (rng.random((size, d)) < 0.6) * step
        parents = X[best[rng.integers(len(best), size=size)]]
        children = (parents + like(moves, X) * (bounds[1] - bounds[0])).clamp(*bounds)
        X, Y = torch.cat([X[best], children]), torch.cat([Y[best], as_tensor("f(X)", f(children))])
    return pareto_front(Y)


@dataclass(frozen=True)
class PriorDraw:
    """Independent stationary GPs as sums of random Fourier features, mixed by a matrix."""

    frequencies: Tensor  # m x features x d
    weights: Tensor  # m x features x 2
    mixing: Tensor  # m x m

    @staticmethod
    def sample(
        rng: np.random.Generator, d: int, lengthscales: Sequence[float], nu: float, mixing: Tensor
    ) -> PriorDraw:
        m, features = len(lengthscales), 1024
        frequencies = rng.normal(size=(m, features, d)) / np.array(lengthscales)[:, None, None]
        if nu != math.inf:
            frequencies /= np.sqrt(rng.chisquare(2 * nu, size=(m, features, 1)) / (2 * nu))
        weights = rng.normal(size=(m, features, 2)) / math.sqrt(features)
        return PriorDraw(like(frequencies, mixing), like(weights, mixing), mixing)

    def __call__(self, X: Tensor) -> Tensor:
        values = []
        for chunk in X.to(self.mixing).split(256):
            phase = chunk @ self.frequencies.mT
            values.append(phase.cos() @ self.weights[..., :1] + phase.sin() @ self.weights[..., 1:])
        return torch.cat(values, dim=1).squeeze(-1).T @ self.mixing.T


@dataclass(frozen=True)
class KnownPrior:
    """A model function with fixed hyperparameters and independent objectives."""

    variances: Sequence[float]
    lengthscales: Sequence[float]
    noise_std: float
    nu: float = math.inf

    def __call__(self, train_X: Tensor, train_Y: Tensor) -> Model:
        members = []
        for j, (variance, lengthscale) in enumerate(
            zip(self.variances, self.lengthscales, strict=True)
        ):
            kernel = ScaleKernel(RBFKernel() if self.nu == math.inf else MaternKernel(self.nu))
            kernel.to(train_X)
            kernel.outputscale = like(variance, train_X)
            kernel.base_kernel.lengthscale = like(lengthscale, train_X)
            y = train_Y[:, j : j + 1] if len(train_Y) else train_Y.new_empty(0, 1)
            with botorch.settings.validate_input_scaling(False):
                members.append(
                    SingleTaskGP(
                        train_X,
                        y,
                        torch.full_like(y, self.noise_std**2),
                        covar_module=kernel,
                        mean_module=ZeroMean(),
                        outcome_transform=None,
                    )
                )
        return ModelListGP(*members)


@cache
def paper_problem(index: int) -> Problem:
    """One function from the prior in the paper's section 7."""
    prior = KnownPrior(variances=(0.5, 0.1), lengthscales=(0.1, 0.06), noise_std=0.01)
    scales = torch.tensor(prior.variances, dtype=torch.float64).sqrt().diag()
    f = PriorDraw.sample(np.random.default_rng(index), 1, prior.lengthscales, math.inf, scales)
    front = pareto_front(f(torch.linspace(0, 1, 10_000, dtype=torch.float64).unsqueeze(-1)))
    return Problem(
        "paper",
        f,
        [[0.0], [1.0]],
        front=front,
        epsilon=0.05,
        noise_std=0.01,
        model=prior,
        num_initial=0,
    )
