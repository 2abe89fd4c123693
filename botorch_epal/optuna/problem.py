"""A study as the options and the trials of a named run."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.functions import WeightedSum
from botorch_epal.campaign.question.question import Question
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.stating import check_known, question_of
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.exceptions import InputError, warn
from botorch_epal.optuna.space import StudySpace

# Keys of a trial's system attributes. The first is Optuna's own.
CONSTRAINTS, PROPOSAL, CERTIFIED = "constraints", "botorch_epal:proposal", "botorch_epal:certified"
REFUSED = {
    "maximize": "the study's directions say that",
    "objective": "a trial's values are the objectives",
    "costs": "a trial measures all its values",
}


def check_options(options: Mapping[str, Any]) -> None:
    check_known(options)
    for key, reason in REFUSED.items():
        if key in options:
            raise InputError(f"{key} has no place with Optuna, since {reason}.")
    if not isinstance(options.get("bounds") or {}, Mapping):
        raise InputError("bounds must be a dict by the parameters' names, or be left out.")


class StudyProblem:
    """The run's trials have the study's numbers. Those of no use to it are marked as withdrawn."""

    def __init__(
        self, study: Study, trials: Sequence[FrozenTrial], options: Mapping[str, Any]
    ) -> None:
        self.study, self.trials, self._options = study, trials, options
        finished = [trial for trial in trials if trial.state.is_finished()]
        self.finished = sorted(finished, key=lambda t: t.datetime_complete or datetime.datetime.max)
        self.space = StudySpace.of(finished, options.get("bounds") or {})
        count = len(study.directions)
        names = study.metric_names or [
            f"values_{j}" if count > 1 else "value" for j in range(count)
        ]
        self._maximize = {
            self._output(name): direction == StudyDirection.MAXIMIZE
            for name, direction in zip(names, study.directions, strict=True)
        }
        if len(self._maximize) < count:
            raise InputError(f"The study's metric names must differ, got {names}.")
        keys = dict.fromkeys(key for trial in finished for key in _constraints(trial))
        self._constraints = {key: self._output(f"constraint {key}") for key in keys}
        self.identity = (self.space.entries, self._maximize, self._constraints)

    def run(self, known: Run | None = None) -> Run:
        """A run that is `known` to have the same question keeps what it has worked out."""
        if not self.space.entries:
            raise InputError("The study has no finished trial with a parameter that varies.")
        run = known or Run.of(self._question())
        run.enter(self._record(run.settings), [])
        steps = (trial.system_attrs.get(CERTIFIED) for trial in self.trials)
        relative, n = run.settings.is_relative(len(self._maximize)).tolist(), len(run.state.data)
        history = {
            step["results"]: [math.inf if x is None else x for x in step["epsilon"]]
            for step in steps
            if step and step["results"] <= n and step["relative"] == relative
        }
        run.state = replace(run.state, history=dict(sorted(history.items())))
        return run

    def untried(self) -> list[tuple[str, Any]]:
        """Parameters, each with a value that no finished trial has had."""
        held = self._options.get("fixed_features") or {}
        return [pair for pair in self.space.untried(self.finished) if pair[0] not in held]

    def design_of(self, trial: FrozenTrial) -> dict[str, Any]:
        """As far as it is known. A running trial may not have asked for all its parameters yet."""
        given = trial.params
        if not trial.state.is_finished():
            given = trial.system_attrs.get("fixed_params", {}) | given
        design = {name: self.space.level(name, value) for name, value in given.items()}
        proposed = {} if trial.state.is_finished() else trial.system_attrs.get(PROPOSAL, {})
        # JSON has made lists of tuples.
        return {k: tuple(x) if isinstance(x, list) else x for k, x in proposed.items()} | design

    def _question(self) -> Question:
        own = [WeightedSum({name: 1.0}) for name in self._constraints.values()]
        constraints = [*(self._options.get("constraints") or ()), *own]
        read = {"bounds": self.space.entries, "maximize": self._maximize}
        return question_of(**{**self._options, **read, "constraints": constraints})

    def _record(self, settings: Settings) -> Record:
        last = max(
            (t.number for t in self.trials if t.state.is_finished() or self.design_of(t)),
            default=-1,
        )
        trials = [Trial({}, State.withdrawn)] * (last + 1)
        for trial in self.trials:
            if trial.number <= last:
                trials[trial.number] = self._trial(trial, settings)
        X = Record(tuple(trials)).encode(settings.names, range(len(trials)))
        outdated = {t.number for t in self.finished if self.space.former & t.params.keys()}
        left_out = []
        for number, x in enumerate(X.tolist()):
            if number in outdated or not all(map(math.isfinite, x)):
                if trials[number].state == State.done:
                    left_out.append(number)
                trials[number] = replace(trials[number], state=State.withdrawn)
        if left_out:
            self._warn_of(left_out)
        order = (trial.number for trial in self.finished if trials[trial.number].is_finished)
        return Record(tuple(trials), tuple(order))

    def _trial(self, trial: FrozenTrial, settings: Settings) -> Trial:
        design = self.design_of(trial)
        inputs: dict[Any, Any] = {name: design.get(name) for name in self.space.entries}
        if trial.state != TrialState.COMPLETE:
            return Trial(inputs, State.failed if trial.state.is_finished() else State.pending)
        results: dict[Any, Any] = dict(zip(self._maximize, trial.values, strict=True))
        if not all(map(math.isfinite, results.values())):
            return Trial(inputs, State.failed, results)
        results |= {self._constraints[key]: x for key, x in _constraints(trial).items()}
        for name in settings.names.outputs or ():  # those that the user's constraints read
            if name not in results and name in trial.user_attrs:
                results[name] = as_note(trial.user_attrs[name])
        return Trial(inputs, State.done, results)

    def _warn_of(self, left_out: list[int]) -> None:
        trial = next(trial for trial in self.trials if trial.number == left_out[-1])
        usual = next(t for t in self.finished[::-1] if t.state == TrialState.COMPLETE)
        names = self.space.former or (usual.params.keys() - trial.params.keys())
        warn(
            f"Complete trials of another space are left out: {len(left_out)} in all. They "
            f"differ in the parameters {sorted(names or self._options.get('bounds') or ())}."
        )

    def _output(self, name: str) -> str:
        """It must not be the name of an input."""
        return f"{name}_" if name in self.space.entries else name


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    """Before Optuna 5, only a sampler's `constraints_func` gave any, and as a list."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    return {str(i): x for i, x in enumerate(trial.system_attrs.get(CONSTRAINTS) or ())}
