"""A run by trial numbers: ask, record results, and know whether it is done."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.options.inputs import as_batch_size
from botorch_epal.campaign.options.settings import Settings
from botorch_epal.campaign.record.matching import Matcher
from botorch_epal.campaign.record.observations import designs_of, output_keys
from botorch_epal.campaign.record.reading import read_designs, read_results, read_told
from botorch_epal.campaign.record.telling import Telling, beyond_limits, with_result
from botorch_epal.campaign.record.trials import Record, State, Trial, inputs_of
from botorch_epal.campaign.run.posing import pose
from botorch_epal.campaign.run.state import RunState
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.registry import METHODS, POLICIES
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.engine.utils.tensors import exact_arithmetic, first_occurrences, rows_in
from botorch_epal.exceptions import InputError, warn


class Run:
    """Each method replaces `state` whole, or raises and leaves it as it was."""

    def __init__(self, state: RunState) -> None:
        self.state = state
        # The data that the model is of, their usable part, and the model.
        self._model: tuple[Observations, Observations, Model | None] | None = None
        self._analysis: Analysis | None = None

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def pending(self) -> list[int]:
        return self.state.record.numbers(State.pending)

    @property
    def num_evals(self) -> int:
        return len(self.state.record.order)

    def designs(self, numbers: Sequence[int]) -> Tensor:
        return designs_of(self.settings, self.state.record, numbers)

    @exact_arithmetic()
    def ask(self, q: int, fixed: Any = None, past_stop: bool = False) -> list[int]:
        """The numbers of up to `q` new pending trials."""
        settings, record = self.settings, self.state.record
        space = settings.space if fixed is None else settings.holding(fixed)
        q, pending = as_batch_size(q, space.size), self.state.pending_designs()
        if not past_stop and self.is_done:
            return []
        if (analysis := self.analysis) is None:
            X = self._initial_designs(space, q, pending)
        else:
            X = (analysis if fixed is None else analysis.within(space)).propose(q, pending)
        X, names = X.to(settings.dtype).double(), settings.names
        rows = space.indices(X)
        labels = [None] * len(X) if rows is None else map(names.choice_label, rows.tolist())
        new = [Trial(x, choice=c) for x, c in zip(inputs_of(names, X), labels, strict=True)]
        longer = record.with_trials((None, trial) for trial in new)
        self.note_step()
        self.state = replace(self.state, record=longer, is_out_of_budget=False)
        return list(range(len(record.trials), len(longer.trials)))

    def tell(self, X: Any, Y: Any, Yvar: Any) -> None:
        """Record results under the trials that their designs show them to be about."""
        told = read_told(self.settings, X, Y, Yvar, self._num_outputs)
        if told.rows:
            self._enter(*Telling(self.state.record, told, self._matcher).enter(), told.settings)

    def settle(self, numbers: Sequence[int], Y: Any) -> None:
        """Record the results of these trials, in place of any failures."""
        settings, rows = read_results(self.settings, Y, None, len(numbers), self._num_outputs)
        record, pairs = self.state.record, zip(numbers, rows, strict=True)
        changes = [(n, with_result(record.trials[n], row, settings)) for n, row in pairs]
        self._enter(record.with_trials(changes), [], settings)

    def mark(self, numbers: Iterable[int], state: State) -> None:
        record = self.state.record
        changes = [(number, replace(record.trials[number], state=state)) for number in numbers]
        self._enter(record.with_trials(changes), [], self.settings)

    def withdraw(self, X: Any) -> None:
        told = read_designs(self.settings, X)
        self.mark(Telling(self.state.record, told, self._matcher).pending(), State.withdrawn)

    def _enter(self, record: Record, warnings: list[str], settings: Settings) -> None:
        before, old = self.state.record, self.state
        self.state = old.with_record(record, settings)
        if record.order == before.order and all(
            record.trials[n] == before.trials[n] for n in record.order
        ):
            self.state = replace(old, record=record)  # the model has nothing new to learn
        for text in [*warnings, *beyond_limits(settings, before, record)]:
            warn(text)

    @property
    def _num_outputs(self) -> int | None:
        keys = output_keys(self.settings, self.state.record)
        return None if keys is None else len(keys)

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self.settings)

    @property
    @exact_arithmetic()
    def status(self) -> Status:
        if (analysis := self.analysis) is not None:
            status = analysis.status
        else:
            has_tried_all = self.settings.space.is_exhausted_by(self.state.data.X)
            status = Status.infeasible if has_tried_all else Status.running
        is_spent = self.state.is_out_of_budget and status == Status.running
        return Status.max_evals if is_spent else status

    @property
    def is_done(self) -> bool:
        """Whether more evaluations are of no use. A spent budget can be raised."""
        is_spent = self.state.is_out_of_budget and self.status == Status.max_evals
        return self.status != Status.running and not is_spent

    @exact_arithmetic()
    def note_step(self) -> None:
        """Keep what this step has certified. Reading a run never does, so it changes nothing."""
        if (analysis := self.analysis) is None:
            return
        state, certificate, n = self.state, analysis.certificate, len(analysis.data)
        certified = (certificate.gap * certificate.goal.unit[: certificate.goal.m]).tolist()
        self.state = replace(
            state,
            criteria=analysis.problem.criteria if n else state.criteria,
            history=state.history | {n: certified},
            paper=certificate.memory,
        )

    @exact_arithmetic()
    def fit(self) -> Model | None:
        """The model of the results so far, or None while they are too few."""
        state = self.state
        if self._model is None or self._model[0] is not state.data:
            data, kernel = state.fitter.usable(state.data), METHODS[self.settings.method].fitter
            model = state.fitter.fit(data, kernel) if self._model_leads(data) else None
            self._model, self._analysis = (state.data, data, model), None
        return self._model[2]

    @property
    @exact_arithmetic()
    def analysis(self) -> Analysis | None:
        """The method's view of that model."""
        if (model := self.fit()) is None or self._analysis is not None:
            return self._analysis
        assert self._model is not None
        state, settings, data = self.state, self.settings, self._model[1]
        surrogate = read_model(model, settings.probes)
        if len(data) and surrogate.num_outputs != data.Y.shape[-1]:
            raise InputError(
                f"model must have the {data.Y.shape[-1]} outputs of Y, got {surrogate.num_outputs}."
            )
        criteria = state.criteria or settings.criteria(surrogate.num_outputs)
        steps = [count for count in sorted(state.history) if count < len(data)]
        problem = pose(settings, surrogate, criteria, data, None, steps)
        method = METHODS[settings.method]
        policy = POLICIES[settings.policy] if settings.policy else method.policy
        self._analysis = Analysis(method, problem, data, state.num_initial, policy, state.paper)
        return self._analysis

    def _model_leads(self, data: Observations) -> bool:
        state = self.state
        wanted = 1 if self.settings.space.is_exhausted_by(data.X) else state.num_initial
        per_output = max(min(wanted, 2), state.fitter.is_default)
        if not len(data):
            return per_output == 0
        measured = ~data.Y.isnan()
        return bool((measured.any(-1).sum() >= wanted) & (measured.sum(0) >= per_output).all())

    def _initial_designs(self, space: Box, q: int, pending: Tensor) -> Tensor:
        """The next new designs of the quasi-random sequence."""
        known = torch.cat([self.state.data.X, pending])
        start = len(self.state.record.trials) if space.size is None else 0
        # Among few levels the sequence repeats itself, so it may have to be followed further.
        for spare in (0, 64 * q + 4096):
            X = space.spread(start + len(known) + q + spare, self.settings.seed)[start:]
            X = X.to(self.settings.dtype).double()
            X = X[first_occurrences(X)]
            if len(X := X[~rows_in(X, known)]) >= q:
                break
        return X[:q]
