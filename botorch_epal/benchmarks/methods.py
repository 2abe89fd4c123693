"""Every method behind one interface, so that one loop runs them all."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.benchmarks.baselines import PROPOSERS, maximise, usual_model
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.problems import Instance, imported
from botorch_epal.benchmarks.studies import SAMPLERS, OptunaStudy
from botorch_epal.campaign.question.stating import question_of
from botorch_epal.campaign.run import Run
from botorch_epal.certification import certify
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.registry import DEFAULT_METHOD, METHODS
from botorch_epal.engine.spaces.box import Box
from botorch_epal.exceptions import InputError
from botorch_epal.fitting import fit_model
from botorch_epal.result import ParetoResult
from botorch_epal.results.assembly import result_of

# A user's own, from a fitted model and its data.
Acquisition: TypeAlias = Callable[[Model, Tensor, Tensor], AcquisitionFunction]

BASELINES = (*PROPOSERS, *SAMPLERS, "sobol")
OURS = (
    r"epal(-hypervolume|-loop|-grid|-posterior|-paper(-\d+)?)?"
    r"|(loop-|confirm-)?(paths|posterior|paper)"
)
OUR_NAMES = (
    "epal, epal-hypervolume, epal-loop, epal-posterior, epal-paper, epal-paper-<depth>, epal-grid, "
    "a value of method= with or without loop- or confirm- before it"
)
# It judges the baselines' results too, whatever the model.
CERTIFIER = DEFAULT_METHOD
GRID_SIZE = 1024
NO_STOP_SHRINK = 10


class Contender(Protocol):
    fitting: Clock

    @property
    def X(self) -> Tensor:
        """The designs that were measured."""

    def ask(self, q: int) -> Tensor:
        """Up to `q x d`, or no rows once the method has stopped."""

    def tell(self, X: Tensor, Y: Tensor) -> None: ...

    def result(self) -> ParetoResult: ...


def label(method: str | Acquisition) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def check_method(name: str | Acquisition) -> None:
    if isinstance(name, str) and ":" in name:
        name = imported("method", name)
    if callable(name):
        return
    if not isinstance(name, str) or name not in BASELINES and not re.fullmatch(OURS, name):
        raise InputError(
            f"methods must be among {', '.join(BASELINES)}, {OUR_NAMES}, or 'module:function'; "
            f"got {name!r}."
        )


def make_method(
    name: str | Acquisition, problem: Instance, seed: int, stop: bool = True
) -> Contender:
    """Without `stop`, ours goes on for the whole budget, and gets a baseline's reference point."""
    if isinstance(name, str) and ":" in name:
        name = imported("method", name)
    if not isinstance(name, str) or name in BASELINES:
        return Baseline(name, problem, seed)
    words = name.split("-")
    options: dict[str, Any] = problem.options | {"confirm": "confirm" in words}
    options["method"] = next((word for word in words if word in METHODS), CERTIFIER)
    if "hypervolume" in words:
        options["policy"] = "hypervolume"
    if ("hypervolume" in words or not stop) and problem.wanted is None:
        options["ref_point"] = problem.ref_point
    if not stop:  # the certificate must stay out of reach, or the run would end
        options |= {"policy": "hypervolume", "epsilon": problem.epsilon / NO_STOP_SHRINK}
    if "grid" in words:
        options |= {"method": "paper", "choices": _grid(problem.bounds, seed)}
    if words[-1].isdigit():
        options["max_depth"] = int(words[-1])
    if "loop" in words:
        return BoTorchLoop(problem, options, seed, fits_ours=words[0] == "epal")
    return AskAndTell(problem, options | {"seed": seed}, stop)


class AskAndTell:
    """A run, as `find_pareto_set` makes it."""

    def __init__(self, problem: Instance, options: Any, stop: bool) -> None:
        options |= {"model": problem.model or "independent", "noise_std": problem.told_noise}
        self._run = Run.of(question_of(num_initial=problem.num_initial, **options))
        self._stop, self.fitting = stop, Clock()

    @property
    def X(self) -> Tensor:
        return self._run.state.data.X

    def ask(self, q: int) -> Tensor:
        with self.fitting:
            self._run.fit()
        return self._run.designs(self._run.ask(q, past_stop=not self._stop))

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self._run.settle(self._run.pending, Y)

    def result(self) -> ParetoResult:
        return result_of(self._run)


class _Loop:
    """Starts from the designs that a run would, and keeps the results."""

    def __init__(self, problem: Instance, seed: int) -> None:
        self.problem, self.fitting, self.initial = problem, Clock(), problem.initial_designs(seed)
        self.X, self.Y = self.initial[:0], self.initial.new_empty(0, len(problem.noise_std))

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])

    def default_model(self) -> Any:
        problem = self.problem
        if problem.model is not None:
            return problem.model(self.X, self.Y)
        return fit_model(self.X, self.Y, noise_std=problem.told_noise, **problem.options)


class BoTorchLoop(_Loop):
    """A loop as BoTorch's users write it, with `qEpsilonPAL` to propose and to stop."""

    def __init__(
        self, problem: Instance, options: dict[str, Any], seed: int, fits_ours: bool
    ) -> None:
        super().__init__(problem, seed)
        self._options, self._fits_ours = options, fits_ours

    def ask(self, q: int) -> Tensor:
        if len(self.X) < len(self.initial):
            return self.initial[len(self.X) :][:q]
        acqf = self._acquisition()
        return self.X[:0] if acqf.done else acqf.propose(q)

    def result(self) -> ParetoResult:
        return self._acquisition().result

    def _acquisition(self) -> qEpsilonPAL:
        with self.fitting:
            model = (
                self.default_model()
                if self._fits_ours
                else usual_model(self.problem, self.X, self.Y)
            )
        return qEpsilonPAL(model, **self._options)


class Baseline(_Loop):
    """It has no stop. Its result is what the default model certifies from its data."""

    def __init__(self, name: str | Acquisition, problem: Instance, seed: int) -> None:
        if name in ("pesmo", "usemo") and problem.tolerance is not None:
            raise InputError(f"{name} takes no constraints, and {problem.name} has some.")
        if name in ("parego", "pesmo", "usemo") and problem.wanted is not None:
            raise InputError(f"{name} searches for a whole front, and can't be told a preference.")
        super().__init__(problem, seed)
        self._name, self._seed = name, seed
        is_study = isinstance(name, str) and name in SAMPLERS
        self._study = OptunaStudy(str(name), problem, seed) if is_study else None

    def ask(self, q: int) -> Tensor:
        problem, n = self.problem, len(self.X)
        if problem.choices is not None and not (q := min(q, len(problem.choices) - n)):
            return self.X[:0]
        if n < len(self.initial) or self._name == "sobol":
            return problem.initial_designs(self._seed, n + q)[n:]
        if self._study is not None:
            return self._study.ask(self.X, q)
        with self.fitting:
            model = usual_model(problem, self.X, self.Y)
        if isinstance(self._name, str):
            return PROPOSERS[self._name](model, problem, self.X, q)
        if not isinstance(acqf := self._name(model, self.X, self.Y), AcquisitionFunction):
            raise InputError(
                f"{label(self._name)} must return an AcquisitionFunction, got {type(acqf)}."
            )
        if q > 1 and isinstance(acqf, AnalyticAcquisitionFunction):
            raise InputError(f"{label(self._name)} is analytic, and so takes no q above 1.")
        return maximise(acqf, problem, self.X, q)

    def tell(self, X: Tensor, Y: Tensor) -> None:
        super().tell(X, Y)
        if self._study is not None:
            self._study.tell(X, Y)

    def result(self) -> ParetoResult:
        result = certify(self.default_model(), method=CERTIFIER, **self.problem.options)
        return replace(result, status=Status.max_evals)


def _grid(bounds: Tensor, seed: int) -> Tensor:
    if bounds.shape[-1] > 1:
        return Box(bounds).sample(GRID_SIZE, seed)
    return bounds[0].lerp(bounds[1], torch.linspace(0, 1, GRID_SIZE).to(bounds)[:, None])
