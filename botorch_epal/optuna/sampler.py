"""A sampler that stops its study, and a result for any study."""

from __future__ import annotations

import copy
import datetime
import math
import threading
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_epal.campaign.run import Run
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.exceptions import EpalWarning, InputError
from botorch_epal.optuna.constraints import CONSTRAINTS
from botorch_epal.optuna.problem import (
    CERTIFIED,
    PROPOSAL,
    StudyProblem,
    check_options,
    samplers_of,
)
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.results.assembly import result_of, with_caveats
from botorch_epal.results.voice import STUDY

SEED = "botorch_epal:seed"
# After so many proposals that another process has just made too, a trial is drawn at random.
MAX_CLASHES = 8

_logger = optuna.logging.get_logger("optuna.botorch_epal")
# Threads would only take turns at the same cores, and each needs to see the others' proposals.
_lock = threading.RLock()


class EpsilonPALSampler(BaseSampler):
    """It proposes a study's trials, and stops `study.optimize` once the promise holds.

    The study is its only record, so it may be shared by processes and resumed.

    Args:
        epsilon: By metric name, in the order of the values, or one for all. Each is in the value's
            own units, or a share such as "5%". None is 5% of each one's range over the front.
        constraints_func: As in Optuna's samplers: a trial's constraints, feasible at <= 0. Those
            from `trial.set_constraint` need no argument.
        stop: Whether to stop the study. If False, it spends all of `n_trials`.
        **options: Those of `AdaptiveEpsilonPAL`, by name, such as `prefer`. Give `n_trials` as
            `max_evals` too, so that the study plans for it. `bounds` is needed only for parameters
            whose range or condition the trials don't show. `past` has, as in `update`, the value
            that each new parameter had in the trials that lack it.
    """

    def __init__(
        self,
        epsilon: Any = None,
        *,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        stop: bool = True,
        **options: Any,
    ) -> None:
        check_options(options)
        self._options = options | {"epsilon": epsilon}
        self._constraints_func, self._stop = constraints_func, stop
        self._known: tuple[Any, Run] | None = None  # the latest run, after its question
        self._unseen: dict[int, dict[str, Any]] = {}  # by trial: proposals for new parameters

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": None}

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        space = self._problem(study, _trials(study)).space
        return {name: x for name, x in space.distributions.items() if name in space.entries}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with _lock:
            params = self._claim(study, trial)
        self._unseen[trial.number] = {k: x for k, x in params.items() if k not in search_space}
        return {
            name: params[name] if name in params else self._at_random(study, trial, name, x)
            for name, x in search_space.items()
        }

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A parameter that no trial has had yet is drawn at random, unless `bounds` states it."""
        with suppress(KeyError, ValueError):
            value = self._unseen[trial.number][param_name]
            if param_distribution._contains(param_distribution.to_internal_repr(value)):
                return value
        return self._at_random(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._unseen.pop(trial.number, None)
        if self._constraints_func is not None and state == TrialState.COMPLETE:
            constraints = tuple(map(float, self._constraints_func(trial)))
            study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS, constraints)
        if not self._stop:
            return
        with _lock:
            trials = [
                _ended(t, state, values) if t.number == trial.number else t for t in _trials(study)
            ]
            problem = self._problem(study, trials)
            if not problem.space.entries or not (run := self._run(problem)).is_done:
                return
            if run.status != Status.max_evals and _unexplored(problem, run) is not None:
                return
        _logger.info(f"The study is finished ({run.status}). certify_study(study) has its result.")
        with suppress(RuntimeError):  # under ask and tell there is no loop to stop
            study.stop()

    def _claim(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        """The parameters of a proposal that no other process has just made too, or else none."""
        trials, skipped = [t for t in _trials(study) if t.number != trial.number], 0
        for _ in range(MAX_CLASHES):
            problem = self._problem(study, trials)
            if not (design := self._propose(problem, trial, skipped)):
                break
            study._storage.set_trial_system_attr(trial._trial_id, PROPOSAL, design)
            # Each process writes its proposal before it looks, so one of two sees the other.
            seen, trials = trials, _trials(study)
            if not (twins := _new_twins(trial.number, seen, trials)):
                return {name: problem.space.value(name, x) for name, x in design.items()}
            skipped = sum(number < trial.number for number in twins)
        # It is among the trials only after a clash, whose proposal must not stay pending.
        if any(t.number == trial.number for t in trials):
            study._storage.set_trial_system_attr(trial._trial_id, PROPOSAL, {})
        return {}

    def _propose(self, problem: StudyProblem, trial: FrozenTrial, skipped: int) -> dict[str, Any]:
        """The active parameters of a design, after so many that other processes will take."""
        if not problem.space.entries:
            return {}
        run, entries = self._run(problem), problem.space.entries
        given = problem.design_of(trial)
        fixed = {name: x for name, x in given.items() if name in entries} or None
        if fixed is None and run.is_done:
            fixed = _unexplored(problem, run)
        try:
            numbers = run.ask(skipped + 1, fixed, past_stop=True)
        except InputError:
            if fixed is None:
                raise
            numbers = run.ask(skipped + 1, past_stop=True)  # Optuna allows values out of range
        if run.state.history:
            results, certified = max(run.state.history.items())
            step = {
                "results": results,
                "epsilon": [x if math.isfinite(x) else None for x in certified],
                "relative": run.settings.is_relative(len(certified)).tolist(),
            }
            problem.study._storage.set_trial_system_attr(trial._trial_id, CERTIFIED, step)
        return _active(run, numbers[-1]) if numbers else {}

    def _problem(self, study: Study, trials: list[FrozenTrial]) -> StudyProblem:
        study = getattr(study, "_study", study)  # Hyperband passes a view, with few attributes
        return StudyProblem(study, trials, self._options | {"seed": self._seed(study)})

    def _run(self, problem: StudyProblem) -> Run:
        question = (problem.study.study_name, problem.identity)
        is_known = self._known is not None and self._known[0] == question
        run = problem.run(self._known[1] if self._known and is_known else None, problem.overtaken())
        self._known = (question, run)
        return run

    def _seed(self, study: Study) -> int:
        """One that was not given is drawn once, and kept in the study."""
        if (seed := self._options.get("seed")) is None:
            seed = study._storage.get_study_system_attrs(study._study_id).get(SEED)
        if seed is None:
            seed = int(np.random.default_rng().integers(2**31))
            study._storage.set_study_system_attr(study._study_id, SEED, seed)
        return seed

    def _at_random(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        rng = np.random.default_rng([self._seed(study), trial.number, zlib.crc32(name.encode())])
        sampler = RandomSampler(int(rng.integers(2**31)))
        return sampler.sample_independent(study, trial, name, distribution)


def certify_study(study: Study, epsilon: Any = None, **options: Any) -> ParetoResult:
    """What the trials of a study prove, whichever sampler chose them. The study is not changed.

    Args:
        study: Its trials keep their numbers in the result.
        epsilon: As for `EpsilonPALSampler`.
        **options: Likewise. If that is the study's sampler, its own are the defaults.
    """
    check_options(options)
    sampler = samplers_of(study)[0]
    own = sampler._options if isinstance(sampler, EpsilonPALSampler) else {}
    options = own | options | ({} if epsilon is None else {"epsilon": epsilon})
    problem = StudyProblem(study, _trials(study), options | {"seed": options.get("seed") or 0})
    result = result_of(run := problem.run(), voice=STUDY)
    if not result.converged or (values := _unexplored(problem, run)) is None:
        return result
    text = f"No trial has had {values}, which may bring parameters that the model has not seen."
    left = Forecast(1, len(problem.untried()), math.inf)
    return with_caveats(
        replace(result, status=Status.running, forecast=left),
        [Caveat(Kind.untested, text), *context_of(result).caveats],
        waiting_for="trying the categories that no trial has had",
    )


def _trials(study: Study) -> list[FrozenTrial]:
    # A pruner's view of the study has only some of them.
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def _ended(trial: FrozenTrial, state: TrialState, values: Iterable[float] | None) -> FrozenTrial:
    """The trial as Optuna is about to store it."""
    trial = copy.copy(trial)
    trial.state, trial.values = state, values and list(values)
    trial.datetime_complete = datetime.datetime.now()
    return trial


def _active(run: Run, number: int) -> dict[str, Any]:
    """None stands for an inactive input, unless it is one of its levels."""
    columns, inputs = run.settings.names.inputs, run.state.record.trials[number].inputs
    return {
        str(column.name): inputs[column.name]
        for column in columns
        if inputs[column.name] is not None or None in (column.levels or ())
    }


def _unexplored(problem: StudyProblem, run: Run) -> dict[str, Any] | None:
    """Values to hold, which lead to a legal part of the space that no trial has been in."""
    for name, level in problem.untried():
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=EpalWarning):
            run.settings.holding(values := problem.space.leading_to(name) | {name: level})
            return values
    return None


def _new_twins(number: int, seen: list[FrozenTrial], trials: list[FrozenTrial]) -> list[int]:
    """The other trials that now have this one's proposal, and had another or none when `seen`."""
    before, now = ({t.number: t.system_attrs.get(PROPOSAL) for t in x} for x in (seen, trials))
    own = now.pop(number)
    return [other for other, design in now.items() if design == own != before.get(other)]
