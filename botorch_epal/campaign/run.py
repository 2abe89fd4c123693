"""A run by trial numbers: ask, record results, and know whether it is done."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign import notes
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.opening import first_designs
from botorch_epal.campaign.question.compiling import settings_of
from botorch_epal.campaign.question.fitter import Fitter
from botorch_epal.campaign.question.inputs import as_batch_size
from botorch_epal.campaign.question.posing import pose
from botorch_epal.campaign.question.pricing import Group
from botorch_epal.campaign.question.question import Question
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.space import shared_inputs
from botorch_epal.campaign.question.stating import copied
from botorch_epal.campaign.state import RunState, common_start, gaps_of
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.matching import Matcher
from botorch_epal.campaign.trials.merge import Row, beyond_limits, merged
from botorch_epal.campaign.trials.observations import designs_of
from botorch_epal.campaign.trials.reading import read_designs, read_group, read_results, read_told
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.campaign.trials.telling import Telling
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.prices import Measurements, Prices
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.models.default import DefaultModel
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.planning import Plan
from botorch_epal.engine.policies.shared import first_value
from botorch_epal.engine.registry import METHODS, POLICIES
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.engine.utils.progress import showing_progress
from botorch_epal.engine.utils.tensors import (
    arange,
    exact_arithmetic,
    like,
)
from botorch_epal.exceptions import InputError, ModelCheckWarning, warn

# Notes, and the size of the front, are checked again once the results have grown by this factor.
NOTES_GROWTH = 1.25


class Run:
    """Each method replaces `state` whole, or raises and leaves it as it was."""

    def __init__(self, state: RunState) -> None:
        self.state = state
        # The data that the model is of, their usable part, and the model.
        self._model: tuple[Observations, Observations, Model | None] | None = None
        self._analysis: Analysis | None = None
        self._splits: tuple[Observations | None, list[str]] = (None, [])
        self._size_is_checked_at = 0.0  # the number of results

    @staticmethod
    def of(question: Question) -> Run:
        """One with no trials yet."""
        return Run(RunState.of(settings_of(question)))

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def pending(self) -> list[int]:
        return self.state.record.awaited

    @property
    def num_evals(self) -> int:
        return len(self.state.record.order)

    @property
    def cost(self) -> float:
        spent = parts.costs_of(self.settings, self.state.record)[0]
        return sum(spent[number] for number in self.state.record.order)

    def designs(self, numbers: Sequence[int]) -> Tensor:
        return designs_of(self.settings, self.state.record, numbers)

    @exact_arithmetic()
    @showing_progress()
    def ask(
        self,
        q: int,
        fixed: Any = None,
        past_stop: bool = False,
        max_cost: float = math.inf,
        is_whole: bool = False,
        max_evals: int | None = None,
        shared: Any = None,
    ) -> list[int]:
        """The numbers of up to `q` new pending trials, which keep the run within `max_cost`.

        If `is_whole`, each is to measure all the outputs. `max_evals` and `shared` stand in
        for the question's own.
        """
        settings, record = self.settings, self.state.record
        space = settings.space if fixed is None else settings.holding(fixed)
        inputs = settings.shared
        if shared is not None:
            inputs = shared_inputs(copied(shared), settings.names, settings.target_fidelities)
        q, pending = as_batch_size(q, space.size), self.state.pending_designs()
        left = (max_evals or settings.max_evals or math.inf) - len({*record.order, *record.awaited})
        if left <= 0 and not past_stop:
            return []
        left = left if left > 0 else math.inf
        q = int(min(q, left))
        if not past_stop and self.is_done:
            return []
        X, mask = self._proposals(q, space, fixed, inputs if q > 1 else [], pending, left)
        new = self._trials_at(X.to(settings.dtype).double(), None if is_whole else mask)
        longer = record.with_trials((None, trial) for trial in new)
        while (
            max_cost < math.inf
            and len(longer.trials) > len(record.trials)
            and self._committed(longer) > max_cost * (1 + 1e-9)
        ):
            longer = replace(longer, trials=longer.trials[:-1])
        self.note_step()
        is_spent = bool(new) and len(longer.trials) == len(record.trials)
        self.state = replace(self.state, record=longer, is_out_of_budget=is_spent)
        return list(range(len(record.trials), len(longer.trials)))

    def _proposals(
        self, q: int, space: Box, fixed: Any, shared: list[int], pending: Tensor, left: float
    ) -> tuple[Tensor, Tensor | None]:
        """Designs, and with prices the outputs to measure at each."""
        settings = self.settings
        mask, analysis = None, self.analysis
        self.split_notes(NOTES_GROWTH)
        if analysis is not None:
            self._check_size(analysis)
        if analysis is not None and self._is_opening(analysis):
            analysis = analysis.without_proof(POLICIES["hypervolume"])
        if analysis is not None and fixed is not None:
            analysis = analysis.within(space)
        columns = like(shared, pending).long()
        if analysis is None:
            if shared:
                known = torch.cat([self.state.data.X, pending])
                design = settings.names.designs(
                    first_value(space, columns, known, q, settings.seed)[None]
                )[0]
                held = {i: design[settings.names.input_names[i]] for i in shared}
                space = settings.holding({**held, **(fixed or {})})
            X = first_designs(self.state, space, q, pending)
            if settings.is_priced and len(X):
                X, mask = self._initial_measurements(X).columns().values()
            return X, mask
        plan = Plan(analysis, left, self.gaps, may_give_up=settings.policy is None)
        if not settings.is_priced:
            X = plan.shared_designs(q, pending, columns) if shared else plan.designs(q, pending)
            return X, None
        awaited = self.state.pending_measurements()
        if shared:
            X = plan.shared_designs(q, self._prices.at_target(pending), columns)
            found = analysis.measurements_at(X, awaited)
        else:
            found = plan.measurements(q, awaited)
        return found.X, found.mask

    def _is_opening(self, analysis: Analysis) -> bool:
        """Whether there is a model only because of earlier campaigns."""
        settings = self.settings
        return bool(settings.earlier) and not self._has_results_for(
            settings.num_initial, analysis.data
        )

    def _check_size(self, analysis: Analysis) -> None:
        """Warn once of a front that is too large to be proved."""
        if (n := len(analysis.data)) >= self._size_is_checked_at:
            self._size_is_checked_at = NOTES_GROWTH * n
            if (text := analysis.too_large) is not None:
                self._size_is_checked_at = math.inf
                warn(text)

    @property
    def gaps(self) -> dict[int, float]:
        """The certificate after each earlier number of results, in units of today's ε."""
        assert (analysis := self.analysis) is not None
        return gaps_of(self.state.history, analysis.epsilon)

    def split_notes(self, growth: float = 1.0) -> list[str]:
        """A warning if a note parts the results into groups that the model can't reconcile.

        They are looked at again if results have changed, or have grown by more than this factor.
        """
        data, (before, found) = self.state.data, self._splits
        if before is not None and common_start(before, data) == len(before) >= len(data) / growth:
            return found
        if isinstance(model := self.fit(), DefaultModel):
            self._splits = (data, found := notes.about_splits(self.state, model))
            for text in found:
                warn(text, ModelCheckWarning)
        return found

    def _trials_at(self, X: Tensor, mask: Tensor | None) -> list[Trial]:
        settings, names = self.settings, self.settings.names
        rows = settings.proposal_space.indices(X)
        labels = [None] * len(X) if rows is None else map(names.choice_label, rows.tolist())
        trials = [Trial(x, choice=c) for x, c in zip(names.designs(X), labels, strict=True)]
        if (keys := settings.priced_outputs) is None:
            return trials
        marks = [[True] * len(keys)] * len(X) if mask is None else mask.tolist()
        asked = (parts.with_groups(settings, itertools.compress(keys, own)) for own in marks)
        return [replace(t, asked=own, awaited=own) for t, own in zip(trials, asked, strict=True)]

    def _committed(self, record: Record) -> float:
        """The cost of its results and of what is pending."""
        spent, to_come = parts.costs_of(self.settings, record)
        return sum(spent[number] for number in record.order) + sum(to_come)

    def tell(self, X: Any, Y: Any, Yvar: Any) -> None:
        """Record results under the trials that their designs show them to be about."""
        told = read_told(self.settings, X, Y, Yvar)
        if told.rows:
            record = self.state.record.following(self.settings.names, told.settings.names)
            self.enter(*Telling(record, told, self.matcher).enter(), told.settings)

    def settle(self, numbers: Sequence[int], Y: Any, group: Group | None = None) -> None:
        """Record the results of these trials, or of one `group`, in place of any failures."""
        if group is None:
            settings, rows = read_results(self.settings, Y, None, len(numbers))
            rows = [replace(row, absent=()) for row in rows]
        else:
            settings, rows = self.settings, read_group(self.settings, Y, len(numbers), group)
        record = self.state.record.following(self.settings.names, settings.names)
        rows = [replace(row, number=n) for n, row in zip(numbers, rows, strict=True)]
        self.enter(merged(settings, record, rows)[0], [], settings)

    def mark(self, numbers: Iterable[int], state: State) -> None:
        rows = [Row(number=number, state=state) for number in numbers]
        self.enter(merged(self.settings, self.state.record, rows)[0], [])

    def pending_among(self, X: Any) -> list[int]:
        """The pending trial that each of these designs is."""
        return Telling(self.state.record, read_designs(self.settings, X), self.matcher).pending()

    def enter(self, record: Record, warnings: list[str], settings: Settings | None = None) -> None:
        """Take this record in place of the run's, and then give the warnings."""
        before, old, settings = self.state.record, self.state, settings or self.settings
        is_same = settings is old.settings and record.order == before.order
        if is_same and all(record.trials[n] == before.trials[n] for n in record.order):
            self.state = replace(old, record=record)  # the model has nothing new to learn
        else:
            self.state = old.with_record(record, settings)
        for text in [*warnings, *beyond_limits(settings, before, record)]:
            warn(text)

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.settings)

    @property
    @exact_arithmetic()
    @showing_progress()
    def status(self) -> Status:
        if (analysis := self.analysis) is not None:
            status = analysis.status
        else:
            has_tried_all = self.settings.space.is_exhausted_by(self.state.data.X)
            status = Status.infeasible if has_tried_all else Status.running
        is_spent = self.state.is_out_of_budget or self._has_spent_its_own
        return Status.max_evals if is_spent and status == Status.running else status

    @property
    def is_done(self) -> bool:
        """Whether it asks for no more. The budget of one call of the loop doesn't end a run."""
        is_spent = self.state.is_out_of_budget and self.status == Status.max_evals
        return self._has_spent_its_own or self.status != Status.running and not is_spent

    @property
    def _has_spent_its_own(self) -> bool:
        return self.num_evals >= (self.settings.max_evals or math.inf) and not self.pending

    @exact_arithmetic()
    def note_step(self) -> None:
        """Keep what this step has certified. Reading a run never does, so it changes nothing."""
        if (analysis := self.analysis) is None:
            return
        state, certificate, n = self.state, analysis.certificate, len(analysis.data)
        certified = (certificate.gap * analysis.epsilon).tolist()
        self.state = replace(
            state,
            criteria=analysis.problem.criteria.plain if n else state.criteria,
            history=state.history | {n: certified},
            paper=certificate.memory,
        )

    @exact_arithmetic()
    @showing_progress()
    def fit(self) -> Model | None:
        """The model of the results so far, or None while they are too few."""
        state = self.state
        if self._model is None or self._model[0] is not state.data:
            # Their factors may be large. The new model may share those of the best fit.
            kept = self._analysis and self._analysis.problem.surrogate.processes
            self._model = self._analysis = None
            data = (fitter := Fitter(self.settings)).usable(state.data)
            model = fitter.fit(data) if self._can_fit(data) else None
            self._model, self._analysis = (state.data, data, model), None
            del kept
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
        asked = state.masks(state.numbers)[0] if settings.is_priced else None
        problem = pose(settings, surrogate, criteria, data, None, steps, asked)
        method = METHODS[settings.method]
        policy = POLICIES[settings.policy] if settings.policy else method.policy
        preference = settings.preference(criteria, surrogate.num_outputs)
        self._analysis = Analysis(
            method, problem, data, settings.num_initial, policy, state.paper, preference
        )
        return self._analysis

    def _can_fit(self, data: Observations) -> bool:
        wanted = self.settings.num_initial
        return self._has_results_for(
            min(wanted, EFFORT.results_to_lead) if self.settings.earlier else wanted, data
        )

    def _has_results_for(self, wanted: int, data: Observations) -> bool:
        wanted = 1 if self.settings.space.is_exhausted_by(data.X) else wanted
        per_output = max(min(wanted, 2), isinstance(self.settings.model, str))
        if not len(data):
            return per_output == 0
        measured = ~data.Y.isnan()
        if wanted > 1 and self.settings.is_priced:
            at_target = measured[self._prices.is_target(data.X)]
            if at_target.any(-1).sum() < self._num_whole or (at_target.sum(0) < per_output).any():
                return False
        return bool((measured.any(-1).sum() >= wanted) & (measured.sum(0) >= per_output).all())

    @property
    def _prices(self) -> Prices:
        return self.settings.prices(self.state.data.Y.shape[-1])

    @property
    def _num_whole(self) -> int:
        """The first designs that are measured in full, where there is cheaper information."""
        count = self.settings.num_initial
        return min(count, max(TRUST.fewest_values, round(EFFORT.whole_initial * count)))

    def _initial_measurements(self, X: Tensor) -> Measurements:
        prices, data, pending = self._prices, self.state.data, self.state.pending_measurements()
        tried = Measurements.cat([Measurements(data.X, ~data.Y.isnan()), pending])
        count = (prices.touched(tried.mask).all(-1) & prices.is_target(tried.X)).sum()
        is_whole, cheap = (count + arange(len(X), X) < self._num_whole)[:, None], prices.cheapest(X)
        return Measurements(X.where(is_whole, cheap.X), cheap.mask | is_whole)
