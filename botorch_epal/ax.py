"""Ax support. Importing this module registers `qEpsilonPAL` with Ax. Needs the `ax` extra."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from ax.core.types import ComparisonOp
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.storage.botorch_modular_registry import register_acquisition_function
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.caveat import format_numbers
from botorch_epal.certification import certify
from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult
from botorch_epal.run.inputs import Numbers
from botorch_epal.run.modeling import Modeler
from botorch_epal.run.observations import Observations
from botorch_epal.run.settings import Options, Settings

__all__ = ["EpsilonPALStoppingStrategy"]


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
) -> dict[str, Any]:
    """`epsilon` is in the units of Ax's model, which standardises each metric."""
    device = next(model.parameters()).device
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
    }


register_acquisition_function(qEpsilonPAL)


class EpsilonPALStoppingStrategy(BaseGlobalStoppingStrategy):
    """Stop an Ax experiment when `certify` proves an ε-accurate Pareto set.

    It fits this package's default model to the completed trials, and honours the experiment's
    parameter constraints, outcome constraints and objective thresholds.

    Args:
        epsilon: By metric name and in the metrics' own units, or one number for all. None is 5%
            of each objective's range over the estimated front.
        delta: The promise holds with probability 1 − δ.
        min_trials: Completed trials before the first check.
        inactive_when_pending_trials: Whether running trials prevent a stop.

    Attributes:
        result: The latest `ParetoResult`. Its inputs are the tunable parameters in order, a
            log-scale one as its logarithm and a choice as the index of its value.
    """

    def __init__(
        self,
        epsilon: Mapping[str, float] | float | None = None,
        *,
        delta: float = 0.05,
        min_trials: int = 10,
        inactive_when_pending_trials: bool = True,
    ) -> None:
        super().__init__(min_trials, inactive_when_pending_trials)
        self.epsilon, self.delta = epsilon, delta
        self.result: ParetoResult | None = None

    def _should_stop_optimization(self, experiment: Experiment) -> tuple[bool, str]:
        bounds, options = _space_options(experiment.search_space)
        # Other generators make no audits, and the band needs none.
        options["method"] = "posterior"
        metrics = self._add_goal(options, experiment.optimization_config)
        settings = Settings.read(bounds, options)
        X, Y, Yvar = _completed(experiment, metrics)
        if len(X) < 2:
            return False, "There are too few results to fit a model."
        data = Observations.read(settings, X, Y, Yvar, noise_std=None, k=None)
        if ((~data.Y.isnan()).sum(0) < 2).any():
            return False, "A metric has too few results to fit a model."
        model = Modeler(settings, "independent").refit(data).build(data)
        self.result = result = certify(model, bounds, **options)
        certified, asked = format_numbers(result.certified_epsilon), format_numbers(result.epsilon)
        message = f"{result.status}: ε is certified at {certified}, and {asked} was asked for."
        return result.status != "running", " ".join([message, *result.caveats])

    def _add_goal(self, options: Options, config: Any) -> list[str]:
        """Returns the metrics that the model needs, objectives first."""
        if config is None or not config.objective.is_multi_objective:
            raise InputError("The experiment must have at least 2 objectives.")
        weights, names = dict(config.objective.metric_weights), config.objective.metric_names
        m, metrics = len(weights), list(weights)
        if any(c.relative for c in config.all_constraints):
            raise InputError("Relative outcome constraints and thresholds are not supported.")
        for constraint in config.outcome_constraints:
            metrics += [name for name in constraint.metric_signatures if name not in metrics]
        epsilon: Any = self.epsilon
        if isinstance(epsilon, Mapping):
            if epsilon.keys() != set(names):
                raise InputError(f"epsilon must have the keys {names}, got {list(epsilon)}.")
            epsilon = [epsilon[name] for name in names]
        thresholds = {t.metric_signatures[0]: t.bound for t in config.objective_thresholds}
        # An objective without a threshold gets one that every design beats.
        limits = [thresholds.get(name, -math.copysign(1e100, w)) for name, w in weights.items()]
        options.update(
            {
                "epsilon": epsilon,
                "delta": self.delta,
                "maximize": [weight > 0 for weight in weights.values()],
                "ref_point": limits if thresholds else None,
                "objective": lambda Y: Y[..., :m],
                "constraints": [_as_callable(c, metrics) for c in config.outcome_constraints],
            }
        )
        return metrics


def _as_callable(constraint: Any, metrics: list[str]) -> Callable[[Tensor], Tensor]:
    sign = 1 if constraint.op == ComparisonOp.LEQ else -1
    terms = [(metrics.index(name), weight) for name, weight in constraint.metric_weights]
    return lambda Y: sign * (sum(weight * Y[..., j] for j, weight in terms) - constraint.bound)


def _space_options(space: SearchSpace) -> tuple[list[list[float]], Options]:
    if space.is_hierarchical:
        raise InputError("Hierarchical search spaces are not supported.")
    limits = []
    discrete: dict[int, list[float]] = {}
    categorical: dict[int, list[float]] = {}
    for i, parameter in enumerate(space.tunable_parameters.values()):
        if isinstance(parameter, ChoiceParameter):
            values = parameter.values
            levels = discrete if parameter.is_ordered else categorical
            levels[i] = [_encode(parameter, value) for value in values]
        else:
            values = [parameter.lower, parameter.upper]
            if parameter.parameter_type == ParameterType.INT:
                discrete[i] = [
                    _encode(parameter, v) for v in range(int(values[0]), int(values[1]) + 1)
                ]
        limits.append([_encode(parameter, values[0]), _encode(parameter, values[-1])])
    names, inequalities = list(space.tunable_parameters), []
    for constraint in space.parameter_constraints:
        terms = constraint.constraint_dict
        if not all(isinstance(space.parameters[name], RangeParameter) for name in terms):
            raise InputError(f"Only range parameters may be constrained, got {constraint}.")
        indices = [names.index(name) for name in terms]
        inequalities.append((indices, [-weight for weight in terms.values()], -constraint.bound))
    bounds = [[low for low, _ in limits], [high for _, high in limits]]
    return bounds, {
        "discrete_dims": discrete,
        "cat_dims": categorical,
        "inequality_constraints": inequalities,
    }


def _encode(parameter: Any, value: Any) -> float:
    if isinstance(parameter, ChoiceParameter):
        return float(parameter.values.index(value))
    return math.log(value) if parameter.log_scale else float(value)


def _completed(experiment: Experiment, metrics: list[str]) -> tuple[list, list, list]:
    """X, Y and Yvar, with a row for each arm of each completed trial."""
    parameters = experiment.search_space.tunable_parameters
    frame = experiment.lookup_data([trial.index for trial in experiment.completed_trials]).df
    X, Y, Yvar = [], [], []
    for (_, name), rows in frame.groupby(["trial_index", "arm_name"]):
        arm = experiment.arms_by_name[name].parameters
        if not experiment.search_space.check_membership(arm):
            continue
        results = {row.metric_signature: (row.mean, row.sem) for row in rows.itertuples()}
        means, errors = zip(*(results.get(m, (math.nan, math.nan)) for m in metrics), strict=True)
        X.append([_encode(parameter, arm[key]) for key, parameter in parameters.items()])
        Y.append(means)
        Yvar.append([error**2 for error in errors])
    return X, Y, Yvar
