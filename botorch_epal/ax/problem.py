"""An Ax experiment as the options and the trials of a named run. Needs the `ax` extra."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter, ParameterType
from ax.core.types import ComparisonOp

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import MAX_LEVELS, Choice, Integer, Real
from botorch_epal.campaign.question.functions import WeightedSum
from botorch_epal.campaign.question.prefer import read_prefer
from botorch_epal.campaign.question.stating import copied
from botorch_epal.exceptions import InputError, warn
from botorch_epal.optimizer import AdaptiveEpsilonPAL

MAX_LOG_STEPS = 1000


class AxProblem:
    """The inputs are the tunable parameters, under Ax's names and with its values."""

    def __init__(self, experiment: Experiment, epsilon: Any, delta: float, prefer: Any) -> None:
        self._experiment, self._space = experiment, experiment.search_space
        self.metrics: dict[str, str] = {}  # the run's name for each, by its signature
        goal = self._goal(experiment.optimization_config, epsilon)
        self.options: dict[str, Any] = goal | self._space_options() | {"delta": delta}
        self.options["prefer"] = self._prefer(prefer)
        self._inputs = self.options["bounds"]
        self._state_key = (
            "state_" if "state" in [*self._inputs, *self.metrics.values()] else "state"
        )

    def optimizer(self, **options: Any) -> AdaptiveEpsilonPAL:
        """A run that has been told every trial."""
        run = AdaptiveEpsilonPAL(**self.options | options)
        if rows := self.rows():
            run.tell(rows)
        return run

    def rows(self) -> list[dict[str, Any]]:
        """A row to tell for each arm of each trial, in order."""
        experiment, rows, last = self._experiment, [], []
        found = {
            (row.trial_index, row.arm_name, row.metric_signature): (row.mean, row.sem)
            for row in experiment.lookup_data().df.itertuples()
        }
        for index, trial in sorted(experiment.trials.items()):
            for arm in trial.arms:
                if (row := self.pending_row(arm.parameters)) is None:
                    warn(f"Trial {index} is left out: a value of it is not in the search space.")
                    continue
                status = trial.status
                # An abandoned arm's data don't count, and it is not proposed again.
                if arm in trial.abandoned_arms:
                    rows.append(row)
                    continue
                if status.is_early_stopped:
                    last.append(row)  # Ax promises that it is not proposed again
                if status.is_completed or status.is_early_stopped:
                    told = {
                        name: found.get((index, arm.name, key))
                        for key, name in self.metrics.items()
                    }
                    if_blank = "failed" if any(told.values()) else "withdrawn"
                    row = row | (results := _finite(told, index))
                    row[self._state_key] = "done" if any(results.values()) else if_blank
                elif status.is_failed or status.is_stale:
                    row[self._state_key] = "failed"
                rows.append(row)
        return rows + last

    def pending_row(self, parameters: Mapping[str, Any]) -> dict[str, Any] | None:
        """The row of a design with no results yet, or None if the space has no place for it."""
        given = self._space.backfill_values() | dict(parameters)
        design = {name: given.get(name, self._space[name].default_value) for name in self._inputs}
        for name, entry in self._inputs.items():
            is_level = not isinstance(entry, Choice) or design[name] in entry.levels
            if self._is_active(name, design) and (design[name] is None or not is_level):
                return None
        return design | dict.fromkeys(self.metrics.values()) | {self._state_key: "pending"}

    def has_ended(self, parameters: Mapping[str, Any]) -> bool:
        """Whether a completed trial has this design. Ax calls it pending if it lacks a metric."""
        arms = (
            arm
            for trial in self._experiment.completed_trials
            for arm in trial.arms
            if arm not in trial.abandoned_arms
        )
        return any(arm.parameters == parameters for arm in arms)

    def parameters_of(self, design: Mapping[str, Any]) -> dict[str, Any]:
        """Ax's parameters for a design: the active ones, fixed and derived ones included."""
        found = {
            name: parameter.value
            if isinstance(parameter, FixedParameter)
            else parameter.cast(design[name])
            for name, parameter in self._space.parameters.items()
            if not isinstance(parameter, DerivedParameter) and self._is_active(name, design)
        }
        for name, parameter in self._space.parameters.items():
            if isinstance(parameter, DerivedParameter) and self._is_active(name, design):
                found[name] = parameter.compute(found)
        return found

    def _is_active(self, name: str, design: Mapping[str, Any]) -> bool:
        when = self._condition(name)
        return when is not None and all(design[key] in levels for key, levels in when.items())

    def _condition(self, name: str) -> dict[str, list[Any]] | None:
        """The values of tunable parameters under which this one exists. None means never."""
        for parent in self._space.parameters.values():
            dependents = parent.dependents if parent.is_hierarchical else {}
            if levels := [value for value, children in dependents.items() if name in children]:
                if (above := self._condition(parent.name)) is None:
                    return None
                if isinstance(parent, FixedParameter):
                    return above if parent.value in levels else None
                return above | {parent.name: levels}
        return {}

    def _space_options(self) -> dict[str, Any]:
        rules, bounds, held = self._space.parameter_constraints, dict[str, Any](), {}
        constrained = {name for rule in rules for name in rule.constraint_dict}
        for name, parameter in self._space.tunable_parameters.items():
            if (when := self._condition(name)) is None:
                continue
            if not isinstance(parameter, ChoiceParameter):
                bounds[name] = _range_of(parameter, when)
            elif name in constrained:
                bounds[name] = Choice(sorted(parameter.values), True, when)
            else:
                bounds[name] = Choice(parameter.values, parameter.is_ordered, when)
            if parameter.is_disabled:
                held[name] = parameter.default_value
            elif parameter.is_fidelity or getattr(parameter, "is_task", False):
                held[name] = parameter.target_value
                warn(
                    f"{name!r} is a fidelity or a task, so it is held at its target, "
                    f"{held[name]!r}. Trials at other values teach the model, but none is proposed."
                )
        options: dict[str, Any] = {"inequality_constraints": [], "equality_constraints": []}
        for rule in rules:
            terms, kind = rule.constraint_dict, "equality" if rule.is_equality else "inequality"
            options[f"{kind}_constraints"].append(
                ([*terms], [-w for w in terms.values()], -rule.bound)
            )
        return options | {"bounds": bounds, "fixed_features": held}

    def _goal(self, config: Any, epsilon: Any) -> dict[str, Any]:
        if config is None:
            raise InputError("The experiment must have an objective.")
        weights, names = dict(config.objective.metric_weights), config.objective.metric_names
        if len(weights) > config.objective.expression.count(",") + 1:
            raise InputError(
                f"Each objective must be one metric, but {config.objective.expression!r} has a "
                "scalarised one. Report that sum as a metric of its own."
            )
        if any(c.relative for c in config.all_constraints):
            raise InputError("Relative outcome constraints and thresholds are not supported.")
        objectives = list(map(self._name, weights, names))
        if isinstance(epsilon, Mapping):
            if epsilon.keys() != set(names):
                raise InputError(f"epsilon must have the keys {names}, got {list(epsilon)}.")
            epsilon = [epsilon[name] for name in names]
        thresholds = getattr(config, "objective_thresholds", ())
        return {
            "epsilon": epsilon,
            "maximize": {name: w > 0 for name, w in zip(objectives, weights.values(), strict=True)},
            "ref_point": {self._name(t.metric_signatures[0]): t.bound for t in thresholds} or None,
            "constraints": list(map(self._as_function, config.outcome_constraints)),
        }

    def _prefer(self, stated: Any) -> Any:
        """Under the run's names. A limit may be on any metric of the experiment."""
        if (prefer := read_prefer(stated := copied(stated))) is None or stated == "balanced":
            return stated
        metrics = self._experiment.metrics

        def own(name: Any) -> str:
            if name not in metrics:
                advice = frames.suggestion(name, list(metrics))
                raise InputError(
                    f"prefer has {name!r}, which is no metric of the experiment.{advice}"
                )
            return self._name(metrics[name].signature, name)

        parts = {role: x for role, x in stated.items() if isinstance(x, Mapping)}
        parts = {role: {own(name): x for name, x in part.items()} for role, part in parts.items()}
        return stated | parts | {"best": prefer.best and own(prefer.best)}

    def _as_function(self, constraint: Any) -> WeightedSum:
        sign = 1 if constraint.op == ComparisonOp.LEQ else -1
        weights = {self._name(key): sign * weight for key, weight in constraint.metric_weights}
        return WeightedSum(weights, -sign * constraint.bound)

    def _name(self, signature: str, name: str | None = None) -> str:
        """The run's name for a metric, which must not be that of an input."""
        name = name or signature
        own = f"{name}_" if name in self._space.parameters else name
        return self.metrics.setdefault(signature, own)


def _range_of(parameter: Any, when: dict[str, list[Any]]) -> Real | Integer:
    low, high, is_log = parameter.lower, parameter.upper, parameter.log_scale
    if parameter.parameter_type == ParameterType.INT:
        return Integer(low, high, is_log, when=when)
    # Ax rounds to `digits`. Among very many steps that hardly matters, but a log scale does.
    step = None if parameter.digits is None else float(f"1e{-parameter.digits}")
    if step is None or (high - low) / step >= (MAX_LOG_STEPS if is_log else MAX_LEVELS):
        return Real(low, high, is_log, when=when)
    return Real(low, high, step=step, when=when)


def _finite(told: dict[str, Any], index: int) -> dict[str, Any]:
    """The pairs of a mean and its standard error, less those that no model can take."""
    for name, pair in told.items():
        if pair and math.isinf(pair[0]):
            warn(f"Trial {index} has an infinite {name!r}, which counts as not measured.")
    return {name: pair for name, pair in told.items() if pair and math.isfinite(pair[0])}
