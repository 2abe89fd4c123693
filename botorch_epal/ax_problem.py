"""An Ax experiment in this package's terms. Needs the `ax` extra."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter, ParameterType
from ax.core.types import ComparisonOp
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.options.inputs import MAX_LEVELS


class AxProblem:
    """Inputs are the tunable parameters in order.

    A log-scale one is its logarithm. A choice is the index of its value, or under a parameter
    constraint the value itself.
    """

    def __init__(self, experiment: Experiment, epsilon: Any, delta: float) -> None:
        self._experiment, self._space = experiment, experiment.search_space
        if self._space.is_hierarchical:
            raise InputError("Hierarchical search spaces are not supported.")
        self._parameters = self._space.tunable_parameters
        constraints = self._space.parameter_constraints
        self._constrained = {name for rule in constraints for name in rule.constraint_dict}
        self.metrics, goal = _goal(experiment.optimization_config, epsilon)
        self.options: dict[str, Any] = goal | self._space_options() | {"delta": delta}

    def encode(self, design: Mapping[str, Any]) -> list[float]:
        return [self._encode(name, design[name]) for name in self._parameters]

    def decode(self, x: list[float]) -> dict[str, Any]:
        design = {
            name: self._decode(name, value) for name, value in zip(self._parameters, x, strict=True)
        }
        for name, parameter in self._space.parameters.items():
            if isinstance(parameter, FixedParameter):
                design[name] = parameter.value
        for name, parameter in self._space.parameters.items():
            if isinstance(parameter, DerivedParameter):
                design[name] = parameter.compute(design)
        return design

    def fixed_features(self, design: Mapping[str, Any]) -> dict[int, float]:
        named = enumerate(self._parameters)
        return {i: self._encode(name, design[name]) for i, name in named if name in design}

    def holds(self, design: Mapping[str, Any]) -> bool:
        return self._space.check_membership(design)

    def results(self, with_failures: bool) -> tuple[list, list, list]:
        """X, Y and Yvar, with a row for each arm of each finished trial, in order."""
        experiment, nothing = self._experiment, (math.nan, math.nan)
        frame = experiment.lookup_data([trial.index for trial in experiment.completed_trials]).df
        found = {
            (row.trial_index, row.arm_name, row.metric_signature): (row.mean, row.sem)
            for row in frame.itertuples()
        }
        X, Y, Yvar = [], [], []
        for index, trial in sorted(experiment.trials.items()):
            for arm in trial.arms:
                keys = [(index, arm.name, metric) for metric in self.metrics]
                counts = any(key in found for key in keys) or (
                    with_failures and trial.status.is_failed
                )
                if counts and self.holds(arm.parameters):
                    means, errors = zip(*(found.get(key, nothing) for key in keys), strict=True)
                    X.append(self.encode(arm.parameters))
                    Y.append(means)
                    Yvar.append([error**2 for error in errors])
        return X, Y, Yvar

    def _space_options(self) -> dict[str, Any]:
        limits = []
        discrete: dict[int, list[float] | None] = {}
        categorical: dict[int, list[float]] = {}
        for i, (name, parameter) in enumerate(self._parameters.items()):
            if isinstance(parameter, ChoiceParameter):
                values = [self._encode(name, value) for value in parameter.values]
                (discrete if parameter.is_ordered else categorical)[i] = values
                limits.append([min(values), max(values)])
                continue
            low, high = parameter.lower, parameter.upper
            limits.append([self._encode(name, low), self._encode(name, high)])
            if parameter.parameter_type != ParameterType.INT:
                continue
            if not parameter.log_scale:
                discrete[i] = None
            elif high - low <= MAX_LEVELS:  # more are searched as a continuum, and rounded
                discrete[i] = [math.log(value) for value in range(int(low), int(high) + 1)]
        options: dict[str, Any] = {"inequality_constraints": [], "equality_constraints": []}
        for rule in self._space.parameter_constraints:
            terms = rule.constraint_dict
            indices = [list(self._parameters).index(name) for name in terms]
            kind = "equality" if rule.is_equality else "inequality"
            options[f"{kind}_constraints"].append(
                (indices, [-w for w in terms.values()], -rule.bound)
            )
        bounds = [[low for low, _ in limits], [high for _, high in limits]]
        return options | {"bounds": bounds, "discrete_dims": discrete, "cat_dims": categorical}

    def _encode(self, name: str, value: Any) -> float:
        parameter = self._parameters[name]
        if isinstance(parameter, ChoiceParameter):
            return float(value if name in self._constrained else parameter.values.index(value))
        return math.log(value) if parameter.log_scale else float(value)

    def _decode(self, name: str, x: float) -> Any:
        parameter = self._parameters[name]
        if isinstance(parameter, ChoiceParameter):
            return parameter.cast(x) if name in self._constrained else parameter.values[round(x)]
        value = min(
            max(math.exp(x) if parameter.log_scale else x, parameter.lower), parameter.upper
        )
        return parameter.cast(
            round(value) if parameter.parameter_type == ParameterType.INT else value
        )


def _goal(config: Any, epsilon: Any) -> tuple[list[str], dict[str, Any]]:
    """The metrics that the model needs, objectives first, and the options about them."""
    if config is None or not config.objective.is_multi_objective:
        raise InputError("The experiment must have at least 2 objectives.")
    weights, names = dict(config.objective.metric_weights), config.objective.metric_names
    m, metrics = len(weights), list(weights)
    if m > config.objective.expression.count(",") + 1:
        raise InputError(
            f"Each objective must be one metric, but {config.objective.expression!r} has a "
            "scalarised one. Report that sum as a metric of its own."
        )
    if any(c.relative for c in config.all_constraints):
        raise InputError("Relative outcome constraints and thresholds are not supported.")
    for constraint in config.outcome_constraints:
        metrics += [name for name in constraint.metric_signatures if name not in metrics]
    if isinstance(epsilon, Mapping):
        if epsilon.keys() != set(names):
            raise InputError(f"epsilon must have the keys {names}, got {list(epsilon)}.")
        epsilon = [epsilon[name] for name in names]
    thresholds = {t.metric_signatures[0]: t.bound for t in config.objective_thresholds}
    # An objective without a threshold gets one that every design beats.
    limits = [thresholds.get(name, -math.copysign(1e100, w)) for name, w in weights.items()]
    return metrics, {
        "epsilon": epsilon,
        "maximize": [weight > 0 for weight in weights.values()],
        "ref_point": limits if thresholds else None,
        "objective": lambda Y: Y[..., :m],
        "constraints": [_as_callable(c, metrics) for c in config.outcome_constraints],
    }


def _as_callable(constraint: Any, metrics: list[str]) -> Callable[[Tensor], Tensor]:
    sign = 1 if constraint.op == ComparisonOp.LEQ else -1
    terms = [(metrics.index(name), weight) for name, weight in constraint.metric_weights]
    return lambda Y: sign * (sum(weight * Y[..., j] for j, weight in terms) - constraint.bound)
