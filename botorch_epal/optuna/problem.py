"""A study as the options and the trials of a named run."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from optuna.samplers import BaseSampler, PartialFixedSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_epal.campaign.names.entries import Target
from botorch_epal.campaign.names.plain import as_note
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.naming import in_order
from botorch_epal.campaign.question.question import OPTIONS, Question
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.stating import check_known, question_of
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials.merge import Row, merged
from botorch_epal.campaign.trials.record import Record
from botorch_epal.exceptions import InputError, warn
from botorch_epal.optuna.constraints import StudyConstraints
from botorch_epal.optuna.space import StudySpace

# Keys of a trial's system attributes.
PROPOSAL, CERTIFIED = "botorch_epal:proposal", "botorch_epal:certified"
# A running trial is given up once so many that began after it have finished, for each that runs.
OVERTAKEN = 3
REFUSED = {
    "objective": "a trial's values are the objectives",
    "costs": "a trial measures all its values",
    "shared": "a study asks for one trial at a time",
}


def check_options(options: Mapping[str, Any]) -> None:
    check_known(options, (*OPTIONS, "past"))
    for key, reason in REFUSED.items():
        if key in options:
            raise InputError(f"{key} has no place with Optuna, since {reason}.")
    targets = options.get("maximize", {})
    if not isinstance(targets, Mapping) or not all(isinstance(x, Target) for x in targets.values()):
        raise InputError(
            "maximize has no place with Optuna, since the study's directions say that. It may only "
            "give targets by the metrics' names, as in {'viscosity': Target(2)}."
        )
    for key in ("bounds", "past"):
        if not isinstance(options.get(key) or {}, Mapping):
            raise InputError(f"{key} must be a dict by the parameters' names, or be left out.")


class StudyProblem:
    """The run's trials have the study's numbers. Those of no use to it are marked as withdrawn."""

    def __init__(
        self, study: Study, trials: Sequence[FrozenTrial], options: Mapping[str, Any]
    ) -> None:
        self.study, self.trials, self._options = study, trials, dict(options)
        self._past = self._options.pop("past", None) or {}
        finished = [trial for trial in trials if trial.state.is_finished()]
        self.finished = sorted(finished, key=lambda t: t.datetime_complete or datetime.datetime.max)
        self.space = StudySpace.of(finished, options.get("bounds") or {}, self._past)
        count = len(study.directions)
        names = study.metric_names or [
            f"values_{j}" if count > 1 else "value" for j in range(count)
        ]
        self._maximize: dict[str, Any] = {
            self._output(name): direction == StudyDirection.MAXIMIZE
            for name, direction in zip(names, study.directions, strict=True)
        }
        if len(self._maximize) < count:
            raise InputError(f"The study's metric names must differ, got {names}.")
        targets = self._options.pop("maximize", {})
        in_order("maximize", targets, list(self._maximize), default=False)  # which checks the names
        self._maximize |= targets
        self._constraints = StudyConstraints.of(finished, self._output)
        self._repeats = self._pruned_repeats()
        self._held = {
            name: self.space.level(name, value)
            for name, value in samplers_of(study)[1].items()
            if name in self.space.entries
        }
        self._breaks_a_flag = any(map(self._constraints.breaks_a_flag, finished))
        goal = self._maximize, self._constraints, self._breaks_a_flag
        self.identity: list[Any] = [self.space.entries, self._held, bool(self._repeats), *goal]

    def run(self, known: Run | None = None, without: Collection[int] = ()) -> Run:
        """A run that is `known` to have the same question keeps what it has worked out.

        The trials `without` which it is to go on are withdrawn.
        """
        if not self.space.entries:
            raise InputError("The study has no finished trial with a parameter that varies.")
        run = known or Run.of(self._question())
        run.enter(self._record(run.settings, {*without, *self._repeats}), [])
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
        held = {*(self._options.get("fixed_features") or ()), *self._held}
        return [pair for pair in self.space.untried(self.finished) if pair[0] not in held]

    def overtaken(self) -> list[int]:
        """The running trials whose workers have probably died."""
        running = [t.number for t in self.trials if t.state == TrialState.RUNNING]
        later = [sum(t.number > number for t in self.finished) for number in running]
        return [n for n, x in zip(running, later, strict=True) if x >= OVERTAKEN * len(running)]

    def design_of(self, trial: FrozenTrial) -> dict[str, Any]:
        """As far as it is known. A trial may not have got as far as asking for all of it."""
        given, proposed = trial.params, {}
        if trial.state != TrialState.COMPLETE:
            given = trial.system_attrs.get("fixed_params", {}) | given
            proposed = trial.system_attrs.get(PROPOSAL, {})
        if trial.state.is_finished() and trial.params:
            given = {k: x for k, x in self._past.items() if k not in proposed} | given
        design = {name: self.space.level(name, value) for name, value in given.items()}
        # JSON has made lists of tuples.
        return {k: tuple(x) if isinstance(x, list) else x for k, x in proposed.items()} | design

    def _question(self) -> Question:
        options = self._options | self._constraints.options(self._options)
        entries = dict(self.space.entries)
        fixed = dict(options.get("fixed_features") or {})
        for name, value in self._held.items():
            if hasattr(entry := entries[name], "low"):  # Optuna allows a value out of range
                entries[name] = replace(entry, low=value, high=value, step=None)
            else:
                fixed[name] = value
        if self._breaks_a_flag:  # no model says where it is met, so only a trial can show that
            options["confirm"] = True
        if self._repeats:
            options["repeats"] = False
        return question_of(
            **options | {"bounds": entries, "maximize": self._maximize, "fixed_features": fixed}
        )

    def _record(self, settings: Settings, without: Collection[int]) -> Record:
        names, by_number = settings.names, {trial.number: trial for trial in self.trials}
        known = [t.number for t in self.trials if t.state.is_finished() or self.design_of(t)]
        rows = [Row(state=State.withdrawn)] * (max(known, default=-1) + 1)
        for number in known:
            rows[number] = self._row(by_number[number], settings)
        X = names.encode_columns(
            [[row.inputs.get(key) for row in rows] for key in names.input_names]
        )
        outdated = {t.number for t in self.finished if self.space.former & t.params.keys()}
        left_out = []
        for number, x in enumerate(X.tolist()):
            if number in outdated or number in without or not all(map(math.isfinite, x)):
                if rows[number].state == State.done:
                    left_out.append(number)
                rows[number] = replace(rows[number], state=State.withdrawn)
        if left_out:
            self._warn_of(left_out)
        record = merged(settings, Record(), rows)[0]
        order = (t.number for t in self.finished if record.trials[t.number].is_finished)
        return replace(record, order=tuple(order))

    def _row(self, trial: FrozenTrial, settings: Settings) -> Row:
        design = self.design_of(trial)
        inputs: dict[Any, Any] = {name: design.get(name) for name in self.space.entries}
        if not trial.state.is_finished():
            return Row(inputs=inputs, state=State.pending)
        if trial.state != TrialState.COMPLETE:
            return Row(inputs=_completed(inputs, trial, settings), state=State.failed)
        results: dict[Any, Any] = dict(zip(self._maximize, trial.values, strict=True))
        is_sound = all(map(math.isfinite, results.values()))
        state = (
            State.done if is_sound and not self._constraints.breaks_a_flag(trial) else State.failed
        )
        results |= self._constraints.results(trial)
        for name in settings.names.outputs or ():  # those that the user's constraints read
            if name not in results and name in trial.user_attrs:
                results[name] = as_note(trial.user_attrs[name])
        return Row(inputs=inputs, results=results, state=state)

    def _pruned_repeats(self) -> list[int]:
        """A study that prunes a design which it has completed wants no repeats."""

        def design(trial: FrozenTrial) -> str:
            return repr(sorted(trial.params.items()))

        if not (pruned := [t for t in self.finished if t.state == TrialState.PRUNED]):
            return []
        complete = {design(t) for t in self.finished if t.state == TrialState.COMPLETE}
        return [t.number for t in pruned if design(t) in complete]

    def _warn_of(self, left_out: list[int]) -> None:
        trial = next(trial for trial in self.trials if trial.number == left_out[-1])
        usual = next(t for t in self.finished[::-1] if t.state == TrialState.COMPLETE)
        names = self.space.former or (usual.params.keys() - trial.params.keys())
        warn(
            f"Complete trials of another space are left out: {len(left_out)} in all. They "
            f"differ in the parameters {sorted(names or self._options.get('bounds') or ())}. If "
            "you know the value that a new parameter had until then, give it in past=."
        )

    def _output(self, name: str) -> str:
        """It must not be the name of an input."""
        return f"{name}_" if name in self.space.entries else name


def samplers_of(study: Study) -> tuple[BaseSampler, dict[str, Any]]:
    """The sampler inside any `PartialFixedSampler`s, and the values that those hold."""
    sampler, held = study.sampler, dict[str, Any]()
    while isinstance(sampler, PartialFixedSampler):
        sampler, held = sampler._base_sampler, sampler._fixed_params | held
    return sampler, held


def _completed(inputs: dict[Any, Any], trial: FrozenTrial, settings: Settings) -> dict[Any, Any]:
    """A trial that failed before asking for a parameter would have failed with any value of it."""
    if not trial.params or None not in inputs.values():
        return inputs
    names, drawn = settings.names, settings.model_space.sample(1, trial.number)
    filled = dict(inputs)
    for column, code in zip(names.inputs, drawn[0].tolist(), strict=True):
        if filled[column.name] is None and column.name not in trial.params:
            filled[column.name] = column.decode(np.array([code]))[0]
    X = names.encode_columns([[value] for value in filled.values()])
    return names.designs(X)[0] if np.isfinite(X).all() else inputs
