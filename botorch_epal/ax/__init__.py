"""Ax support. Importing this module registers its classes with Ax. Needs the `ax` extra."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.campaign.extras import needs_extra
from botorch_epal.campaign.question.inputs import Numbers
from botorch_epal.campaign.question.prefer import read_prefer
from botorch_epal.campaign.question.relative import read_shares, with_shares
from botorch_epal.campaign.question.stating import copied
from botorch_epal.engine.registry import ROBUST_METHOD
from botorch_epal.engine.surrogates.model import accelerator_of
from botorch_epal.engine.utils.caveat import format_numbers
from botorch_epal.exceptions import EpalWarning, InputError
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.result import ParetoResult

with needs_extra("ax"):
    from ax.api.client import Client
    from ax.core.experiment import Experiment
    from ax.exceptions.core import SearchSpaceExhausted
    from ax.generation_strategy.external_generation_node import ExternalGenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
    from ax.storage.botorch_modular_registry import register_acquisition_function
    from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

    from botorch_epal.ax.adapter import EpsilonPALAdapter
    from botorch_epal.ax.problem import AxProblem

__all__ = ["EpsilonPALStoppingStrategy"]

NODE_NAME = "EpsilonPAL"
MAX_TIGHTENINGS = 3


@acqf_input_constructor(qEpsilonPAL)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]],
    X_pending: Tensor | None = None,
    ref_point: Tensor | None = None,
    objective: Callable[[Tensor], Tensor] | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    epsilon: Numbers | None = None,
    delta: float = 0.05,
    whole_front: bool = False,
    prefer: Any = None,
) -> dict[str, Any]:
    """`epsilon` and `prefer` are in the units of Ax's model, which standardises each metric."""
    if read_shares(epsilon)[1]:
        raise InputError(
            "Ax standardises this model's metrics, so epsilon can't be a share of them."
        )
    device = accelerator_of(model) or "cpu"
    has_ref_point = ref_point is not None and not whole_front and not ref_point.isnan().any()
    return {
        "model": model,
        "bounds": torch.tensor(bounds, dtype=torch.float64, device=device).T,
        "X_pending": X_pending,
        "ref_point": ref_point if has_ref_point else None,
        "objective": objective,
        "constraints": constraints,
        "epsilon": epsilon,
        "delta": delta,
        "prefer": prefer,
    }


register_acquisition_function(qEpsilonPAL)


class EpsilonPALStoppingStrategy(BaseGlobalStoppingStrategy):
    """Stop an Ax experiment when an ε-accurate Pareto set is certified.

    It fits this package's default model to the completed trials, and honours the experiment's
    parameter constraints, outcome constraints and objective thresholds. It works with any
    generator, and stops sooner with its own `generation_strategy()`.

    Args:
        epsilon: By metric name and in the metrics' own units or as a share such as "5%", or one
            value for all. None is 5% of each objective's range over the estimated front.
        prefer: One design to prove in place of the front, by metric name, as in a run.
        delta: The promise holds with probability 1 − δ.
        min_trials: Completed trials before the first check.
        inactive_when_pending_trials: Whether running trials prevent a stop.

    Attributes:
        result: The latest `ParetoResult`, under Ax's names. Its `to_frame()` has Ax's values.
    """

    def __init__(
        self,
        epsilon: Mapping[str, float | str] | float | str | None = None,
        *,
        prefer: str | Mapping[str, Any] | None = None,
        delta: float = 0.05,
        min_trials: int = 10,
        inactive_when_pending_trials: bool = True,
    ) -> None:
        super().__init__(min_trials, inactive_when_pending_trials)
        read_prefer(prefer := copied(prefer))  # a wrong one is an error now
        self.epsilon, self.delta, self.prefer = epsilon, delta, prefer
        self.result: ParetoResult | None = None

    def generation_strategy(self, seed: int = 0) -> GenerationStrategy:
        """For `client.set_generation_strategy`: it proposes what this ε and δ need."""
        return GenerationStrategy(
            nodes=[EpsilonPALNode(self.epsilon, self.delta, seed, self.prefer)], name=NODE_NAME
        )

    def should_stop(self, client: Client) -> bool:
        """Whether a `Client`'s experiment is finished. `result` then says what is proved."""
        return self.should_stop_optimization(client._experiment)[0]

    def _should_stop_optimization(self, experiment: Experiment) -> tuple[bool, str]:
        problem = AxProblem(experiment, self.epsilon, self.delta, self.prefer)
        runs = [run for trial in experiment.trials.values() for run in trial.generator_runs]
        generated = [run._generation_node_name for run in runs if run._generation_node_name]
        # Other generators make no audits, and the band needs none.
        method = None if generated[-1:] == [NODE_NAME] else ROBUST_METHOD
        result = problem.optimizer(method=method).result()
        if result.status == "running" and not len(result.history):
            return False, "There are too few results to fit a model."
        self.result = result
        certified, asked = format_numbers(result.certified_epsilon), format_numbers(result.epsilon)
        message = f"{result.status}: ε is certified at {certified}, and {asked} was asked for."
        return result.status != "running", " ".join([message, *result.caveats])


class EpsilonPALNode(ExternalGenerationNode):
    """It keeps nothing between trials, since a run depends only on its results in order."""

    def __init__(self, epsilon: Any, delta: float, seed: int, prefer: Any = None) -> None:
        # Measuring a design again can be the best use of a noisy trial.
        super().__init__(NODE_NAME, should_deduplicate=False)
        self.epsilon, self.delta, self.seed, self.prefer = epsilon, delta, seed, prefer

    def update_generator_state(self, experiment: Experiment, data: Any) -> None:
        self._problem = AxProblem(experiment, self.epsilon, self.delta, self.prefer)
        self._run = self._problem.optimizer(seed=self.seed)

    @property
    def _fitted_adapter(self) -> EpsilonPALAdapter | None:
        experiment = getattr(self._generation_strategy, "_experiment", None)
        if experiment is None or not experiment.completed_trials:
            return None
        problem = AxProblem(experiment, self.epsilon, self.delta, self.prefer)
        return EpsilonPALAdapter(experiment, problem)

    def _gen(self, *args: Any, **kwargs: Any) -> Any:
        fixed, inputs = kwargs.get("fixed_features"), self._problem.options["bounds"]
        self._fixed = {k: x for k, x in (fixed.parameters if fixed else {}).items() if k in inputs}
        return super()._gen(*args, **kwargs)

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Any]:
        problem, run = self._problem, self._run
        # Ax's list also holds the designs of this batch, which are not trials yet.
        waiting = [problem.pending_row(x) for x in pending_parameters if not problem.has_ended(x)]
        with warnings.catch_warnings(action="ignore", category=EpalWarning):
            for row in filter(None, waiting):
                run.tell([row])
            _go_past_stop(run)
            designs = run.ask(fixed=self._fixed or None).to_dict("records")
        if not designs:
            raise SearchSpaceExhausted("Every design is pending, or was measured without noise.")
        return problem.parameters_of(designs[0])


def _go_past_stop(run: AdaptiveEpsilonPAL) -> None:
    """Ax may ask for more after a stop. It gets designs for a smaller ε, or quasi-random ones."""
    for _ in range(MAX_TIGHTENINGS):
        if not run.done or not (result := run.result()).converged:
            break
        smaller = result.certified_epsilon.clamp_min(result.epsilon / 30) / 3
        run.update(epsilon=with_shares(smaller.tolist(), result.is_relative.tolist()))
    if run.done:
        run.update(num_initial=len(run.trials()) + 1)


def _register(cls: type, *fields: str) -> None:
    def encode(item: Any) -> dict[str, Any]:
        return {"__type": cls.__name__} | {field: getattr(item, field) for field in fields}

    CORE_ENCODER_REGISTRY[cls], CORE_DECODER_REGISTRY[cls.__name__] = encode, cls


_register(EpsilonPALNode, "epsilon", "delta", "seed", "prefer")
_register(
    EpsilonPALStoppingStrategy,
    "epsilon",
    "prefer",
    "delta",
    "min_trials",
    "inactive_when_pending_trials",
)
