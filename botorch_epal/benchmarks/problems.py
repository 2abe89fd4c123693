"""Problems with a known front, to score methods against."""

from __future__ import annotations

import math
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions.base import MultiObjectiveTestProblem
from torch import Tensor

from botorch_epal import metrics
from botorch_epal.benchmarks.functions import Function, named_function, of_botorch
from botorch_epal.benchmarks.priors import KnownPrior, PriorDraw
from botorch_epal.benchmarks.wanted import Units, Wanted
from botorch_epal.campaign.question.compiling import settings_of
from botorch_epal.campaign.question.functions import WeightedSum, WeightedSums
from botorch_epal.campaign.question.inputs import Numbers, as_bounds, as_tensor, as_vector, one_each
from botorch_epal.campaign.question.question import ModelFactory
from botorch_epal.campaign.question.relative import read_shares
from botorch_epal.campaign.question.stating import copied, question_of
from botorch_epal.engine.methods.dominance import gaps, pareto_front, pareto_mask, thin
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import like
from botorch_epal.engine.utils.warp import signed_log
from botorch_epal.exceptions import InputError


@dataclass(frozen=True)
class Problem:
    """A noise-free function to maximise, `n x d` to `n x m`. The benchmark adds the noise.

    Args:
        constraints: A function from `n x d` to `n x c` numbers that are feasible at <= 0. They are
            measured like outputs. Their noise is 1%, and their tolerance 5%, of their
            interquartile range.
        front: `n x m` true Pareto values. By default a search of 200,000 calls finds them.
        epsilon: By default 5% of each objective's range over the front. For a share of the value,
            such as "5%", every method is given that objective's logarithm. Its `noise_std` is then
            on that scale.
        noise_std: By default 1% of that range.
        ref_point: For hypervolumes. By default 10% of that range below the front.
        model: A function `(train_X, train_Y) -> Model` for all methods, in place of fitting.
        num_initial: Sobol points that all methods start from. By default 2 (d + 1).
    """

    name: str
    f: Callable[[Tensor], Tensor]
    bounds: Numbers
    constraints: Callable[[Tensor], Tensor] | None = field(default=None, kw_only=True)
    front: Numbers | None = field(default=None, kw_only=True)
    epsilon: Numbers | str | None = field(default=None, kw_only=True)
    noise_std: Numbers | None = field(default=None, kw_only=True)
    ref_point: Numbers | None = field(default=None, kw_only=True)
    model: ModelFactory | None = field(default=None, kw_only=True)
    num_initial: int | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Instance:
    """A problem with its defaults filled in.

    `function` runs on the CPU. It gives objectives to maximise, then constraints met at ≤ 0.
    """

    name: str
    function: Callable[[Tensor], Tensor]
    bounds: Tensor
    front: Tensor
    epsilon: Tensor
    noise_std: Tensor  # one for each output
    ref_point: Tensor
    model: ModelFactory | None = None
    num_initial: int | None = None
    tolerance: Tensor | None = None  # one for each constraint
    choices: Tensor | None = None
    cat_dims: tuple[int, ...] = ()
    tells_noise: bool = True  # whether methods are told `noise_std`
    units: Units | None = None  # by default, the objectives go by position and are as they are
    wanted: Wanted | None = None  # by default, the whole front

    def preferring(self, prefer: Any) -> Instance:
        if prefer is None:
            return self
        m = len(self.epsilon)
        units = self.units or Units(range(m), [1.0] * m, [False] * m)
        return replace(self, wanted=Wanted.of(prefer, units, self.front))

    def as_told(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """From `... x outputs`: what a baseline maximises, and its constraints, met at ≤ 0."""
        objectives, constraints = Y.tensor_split([len(self.epsilon)], dim=-1)
        if self.wanted is None:
            return objectives, constraints
        worth = self.wanted.worth(Y, self.epsilon).unsqueeze(-1)
        return worth, torch.cat([constraints, -self.wanted.slacks(Y)], dim=-1)

    def to(self, device: str) -> Instance:
        moved: dict[str, Any] = {
            k: x.to(device) for k, x in vars(self).items() if torch.is_tensor(x)
        }
        return replace(self, **moved)

    def f(self, X: Tensor) -> Tensor:
        return as_tensor("f(X)", self.function(X.cpu()), X.device)

    def noisy(self, seed: int) -> Callable[[Tensor], Tensor]:
        rng, k = np.random.default_rng([seed, 1]), len(self.noise_std)
        return lambda X: self.f(X) + self.noise_std * like(rng.normal(size=(len(X), k)), X)

    @property
    def told_noise(self) -> Tensor | None:
        return self.noise_std if self.tells_noise else None

    @property
    def options(self) -> dict[str, Any]:
        """The space and the goal, as every way in takes them."""
        options: dict[str, Any] = {"bounds": self.bounds, "choices": self.choices}
        options["cat_dims"] = list(self.cat_dims)
        if self.wanted is not None:
            options["prefer"] = self.wanted.prefer
        if self.tolerance is None:
            return options | {"epsilon": self.epsilon}
        m, columns = len(self.epsilon), [WeightedSum({j: 1.0}) for j in range(len(self.noise_std))]
        return options | {
            "epsilon": self.epsilon,
            "objective": WeightedSums(dict(enumerate(columns[:m]))),
            "constraints": columns[m:],
            "constraint_tolerance": self.tolerance,
        }

    def initial_designs(self, seed: int, count: int | None = None) -> Tensor:
        """The designs from which every method starts."""
        settings = settings_of(question_of(**self.options))
        return settings.space.spread(count or self.num_initial or settings.num_initial, seed)

    def error(self, X: Tensor) -> float:
        """The smallest multiple of ε at which the designs `X` keep both halves of the promise."""
        values, m = self.f(X) if len(X) else X, len(self.epsilon)
        if not len(X) or (self.tolerance is not None and (values[:, m:] > self.tolerance).any()):
            return math.inf
        if self.wanted is not None:
            return float(self.wanted.errors(values, self.front, self.epsilon).max())
        Y, front = values[:, :m] / self.epsilon, self.front / self.epsilon
        return max(metrics.epsilon_indicator(Y, front), -float(gaps(Y, front)[0].min()) / 2)


def instantiate(problem: Problem | MultiObjectiveTestProblem | str, seed: int) -> Instance:
    """The paper's problem has ten functions, and seed s uses function s mod 10."""
    if isinstance(problem, str):
        if problem != "paper" and ":" not in problem:
            return _named(problem)
        problem = paper_problem(seed % 10) if problem == "paper" else imported("problem", problem)
    if isinstance(problem, MultiObjectiveTestProblem):
        problem = _problem_of(type(problem).__name__, of_botorch(problem), problem.noise_std)
    if not isinstance(problem, Problem):
        raise InputError(
            "A problem must be a name, a benchmarks.Problem or a MultiObjectiveTestProblem, got "
            f"{type(problem).__name__}."
        )
    is_logged, problem = read_shares(copied(problem.epsilon))[1], _by_logarithms(problem)
    bounds, f, front = as_bounds(problem.bounds).cpu(), problem.f, problem.front
    slack = bounds.new_empty(1, 0)
    if problem.constraints is not None:
        f, X = partial(_joined, problem.f, problem.constraints), Box(bounds).sample(4096, seed=0)
        slack = f(X)[:, (m := as_tensor("f(X)", problem.f(X)).shape[-1]) :]
        if not (slack <= 0).all(-1).any():
            raise InputError(f"None of {len(X)} designs meets the constraints of {problem.name!r}.")
        front = find_front(partial(_penalised, f, m), bounds) if front is None else front
    front = find_front(f, bounds) if front is None else front
    scale = slack.quantile(0.75, dim=0) - slack.quantile(0.25, dim=0) if slack.numel() else slack[0]
    front = as_tensor("front", front, bounds.device)
    spread, m = front.amax(0) - front.amin(0), front.shape[-1]

    def setting(name: str, default: Tensor, signed: bool = False) -> Tensor:
        if (value := getattr(problem, name)) is None:
            return default
        return as_vector(name, value, front.device, signed=signed).expand_as(spread)

    return Instance(
        name=problem.name,
        function=f,
        bounds=bounds,
        front=pareto_front(front),
        epsilon=setting("epsilon", 0.05 * spread),
        noise_std=torch.cat([setting("noise_std", 0.01 * spread), 0.01 * scale]),
        ref_point=setting("ref_point", front.amin(0) - 0.1 * spread, signed=True),
        model=problem.model,
        num_initial=problem.num_initial,
        tolerance=0.05 * scale if len(scale) else None,
        units=Units(range(m), [1.0] * m, np.broadcast_to(is_logged or False, m).tolist()),
    )


def signs_of(values: Tensor, is_relative: Sequence[bool], names: Sequence[Any]) -> Tensor:
    """`m`: the one sign of each objective that has a relative ε, and 0 for the others."""
    sign = values[0].sign() * (flags := like(is_relative or [False], values))
    if len(bad := ((flags * (values * sign <= 0)).amax(0)).nonzero()):
        raise InputError(f"epsilon is a share of {names[int(bad[0])]!r}, which must have one sign.")
    return sign


def _by_logarithms(problem: Problem) -> Problem:
    given, relative = read_shares(copied(problem.epsilon))
    if not relative:
        return problem
    values = as_tensor("f(X)", problem.f(Box(as_bounds(problem.bounds).cpu()).sample(1024, seed=0)))
    m = values.shape[-1]
    epsilon = one_each(
        "epsilon", as_vector("epsilon", given, values.device, positive=True), m, "objective"
    )
    sign = signs_of(values, relative, range(m))
    logged: dict[str, Any] = {
        name: signed_log(as_tensor(name, value), sign)
        for name in ("front", "ref_point")
        if (value := getattr(problem, name)) is not None
    }
    epsilon = epsilon.where(sign == 0, epsilon.log1p())
    return replace(problem, f=partial(_logged, problem.f, sign), epsilon=epsilon, **logged)


def _logged(f: Callable[[Tensor], Tensor], sign: Tensor, X: Tensor) -> Tensor:
    return signed_log(as_tensor("f(X)", f(X)), sign)


def imported(kind: str, name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise InputError(f"{kind} {name!r} could not be imported: {error}.") from error


@cache
def _named(name: str) -> Instance:
    return instantiate(_problem_of(name, named_function(name)), 0)


def _problem_of(name: str, function: Function, noise_std: Numbers | None = None) -> Problem:
    f, m, bounds = function.f, function.num_objectives, function.bounds
    has_constraints = f(bounds.mean(0, keepdim=True)).shape[-1] > m
    return Problem(
        name,
        partial(_columns, f, slice(m)),
        bounds,
        constraints=partial(_columns, f, slice(m, None)) if has_constraints else None,
        front=function.front,
        noise_std=noise_std,
        ref_point=function.ref_point,
    )


def _columns(f: Callable[[Tensor], Tensor], which: slice, X: Tensor) -> Tensor:
    return f(X)[:, which]


def _joined(
    f: Callable[[Tensor], Tensor], constraints: Callable[[Tensor], Tensor], X: Tensor
) -> Tensor:
    slack = as_tensor("constraints(X)", constraints(X)).reshape(len(X), -1)
    return torch.cat([as_tensor("f(X)", f(X)), slack], dim=-1)


def _penalised(f: Callable[[Tensor], Tensor], m: int, X: Tensor) -> Tensor:
    Y = f(X)
    return Y[:, :m].masked_fill((Y[:, m:] > 0).any(-1, keepdim=True), -1e6)


def find_front(
    f: Callable[[Tensor], Tensor], bounds: Tensor, rounds: int = 40, size: int = 4096
) -> Tensor:
    return pareto_front(search_designs(f, bounds, rounds, size)[1])


def search_designs(
    f: Callable[[Tensor], Tensor], bounds: Tensor, rounds: int, size: int
) -> tuple[Tensor, Tensor]:
    """Designs and their values: quasi-random ones, then ever smaller random steps from the best."""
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
    return X, Y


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
