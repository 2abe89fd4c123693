"""The ask-and-tell optimiser."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, Unpack

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.paper.step import PaperStep
from botorch_epal.methods.problem import Problem, Status, Step
from botorch_epal.result import ParetoResult
from botorch_epal.run import checkpoint
from botorch_epal.run.inputs import Numbers, as_count, as_vector
from botorch_epal.run.missing import failing_outputs
from botorch_epal.run.modeling import Modeler, ModelFactory
from botorch_epal.run.observations import Observations, match_pending
from botorch_epal.run.reporting import report, report_without_model
from botorch_epal.run.settings import Options, Settings
from botorch_epal.run.state import RunState
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.tensors import first_occurrences, rows_in
from botorch_epal.verdict import checks, stopping


class AdaptiveEpsilonPAL:
    """Ask for designs, tell their results, and stop when `done`.

    Args:
        bounds: `2 x d`, or None with `choices`. Its device and dtype are the run's.
        model: "independent", "multitask", or a function `(train_X, train_Y) -> Model`.
        num_initial: Quasi-random designs before the model leads. The default is 2 (d + 1).
        noise_std: A number or one per output. 0 is deterministic, and None is inferred.
        **options: `epsilon`, `delta` and the other options in docs/interface.md.
    """

    def __init__(
        self,
        bounds: Numbers | None = None,
        *,
        model: str | ModelFactory = "independent",
        num_initial: int | None = None,
        noise_std: Numbers | None = None,
        **options: Unpack[Options],
    ) -> None:
        settings = Settings.read(bounds, options)
        if num_initial is None:
            num_initial = 2 * (int((settings.space.high > settings.space.low).sum()) + 1)
        noise = (
            None if noise_std is None else as_vector("noise_std", noise_std, settings.bounds.device)
        )
        count = as_count("num_initial", num_initial, 0)
        self._begin(RunState.first(Modeler(settings, model), count, noise))

    def _begin(self, state: RunState) -> None:
        self._state, self._settings = state, state.modeler.settings
        # The analysis of the first `state.analysed_at` observations.
        self._problem: Problem | None = None
        self._step: Step | None = None

    @torch.no_grad()
    def ask(self, q: int = 1) -> Tensor:
        """Up to `q x d` designs, pending until told or withdrawn. None once `done`."""
        q, settings = as_count("q", q, 1), self._settings
        step, drawn = self._analyse(), self._state.num_drawn
        if self.done:
            X = settings.bounds[:0]
        elif step is None:
            X, drawn = self._initial_designs(q)
        else:
            X = step.propose(q, self._state.pending)
        X = X.to(settings.dtype)
        pending = torch.cat([self._state.pending, X.double()])
        self._state = replace(self._state, pending=pending, num_drawn=drawn)
        return X

    def tell(self, X: Numbers, Y: Numbers, Yvar: Numbers | None = None) -> None:
        """Record results, asked for or not. NaN in `Y` means not measured; a row of NaN failed."""
        state, settings = self._state, self._settings
        k = state.data.Y.shape[-1] if len(state.data) else None
        new = Observations.read(settings, X, Y, Yvar, state.noise_std, k)
        if not len(new):
            return
        criteria = state.criteria if k else settings.criteria(new.Y.shape[-1])
        pending, matched = match_pending(state.pending, new.X, settings.space.scale)
        data = Observations.cat([state.data] * bool(k) + [replace(new, X=matched)])
        self._state = replace(state, data=data, pending=pending, criteria=criteria)

    def withdraw(self, X: Numbers) -> None:
        """Give up on pending designs. They may be proposed again; tell NaN for one that failed."""
        X, state = self._settings.designs("X", X), self._state
        pending, _ = match_pending(state.pending, X, self._settings.space.scale)
        if len(state.pending) - len(pending) != len(X):
            raise InputError(f"X must hold only pending designs, got {X.tolist()}.")
        self._state = replace(state, pending=pending)

    @property
    def pending(self) -> Tensor:
        """Designs that were asked for, and neither told nor withdrawn."""
        return self._state.pending.to(self._settings.dtype, copy=True)

    def indices(self, X: Numbers) -> Tensor:
        """Each design's first row in `choices`, or −1 for a design that is not there."""
        indices = self._settings.space.indices(self._settings.designs("X", X))
        if indices is None:
            raise InputError("indices needs a run that was given choices.")
        return indices

    @property
    def done(self) -> bool:
        return self._status() != Status.running

    @property
    def model(self) -> Model | None:
        """The BoTorch model of the results so far, or None while there are too few."""
        return None if self._analyse() is None else self._state.modeler.build(self._state.data)

    def result(self) -> ParetoResult:
        """The Pareto set so far. Pending designs play no part in it."""
        return self._result(out_of_budget=False)

    def state_dict(self) -> dict[str, Any]:
        """The whole run as nested dictionaries of tensors and plain values."""
        return checkpoint.to_state_dict(self._state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run atomically. A file of another problem is never overwritten."""
        checkpoint.write(self.state_dict(), path)

    @classmethod
    def load(
        cls,
        source: str | os.PathLike[str] | dict[str, Any],
        *,
        model: ModelFactory | None = None,
        objective: Any = None,
        constraints: Any = None,
        device: torch.device | str | None = None,
    ) -> AdaptiveEpsilonPAL:
        """Continue from a file or a `state_dict`.

        Code is never saved, so pass again your own `model` function, and any `objective` and
        `constraints` that are not affine. `device` defaults to the one that the run was on.
        """
        saved = source if isinstance(source, dict) else checkpoint.read(source)
        optimizer = cls.__new__(cls)
        optimizer._begin(checkpoint.from_state_dict(saved, model, objective, constraints, device))
        return optimizer

    @torch.no_grad()
    def _result(self, out_of_budget: bool) -> ParetoResult:
        step = self._analyse(refit=out_of_budget)
        state, status = self._state, self._status()
        data, is_cut_short = state.data, out_of_budget and status == Status.running
        if is_cut_short:
            status = Status.max_evals
        if step is None or self._problem is None:
            return report_without_model(self._settings, state.criteria, status, data.X, data.Y)
        outcome = step.outcome()
        # A result searches harder than a step, and may finish the proof.
        if is_cut_short and outcome.status == Status.converged and self._may_stop(data, 0):
            status = Status.converged
        caveats = [] if stopping.is_tested(self._settings.space, data) else [checks.UNTESTED]
        caveats += checks.model_caveats(
            data.surprise, self._problem.surrogate.residuals(), warn=status != Status.running
        )
        return report(
            self._settings, self._problem, outcome, status, data.X, data.Y, state.history, caveats
        )

    @torch.no_grad()
    def _status(self) -> Status:
        step, data = self._analyse(), self._state.data
        has_tried_everything = self._settings.space.is_exhausted_by(data.X)
        if step is None:
            return Status.infeasible if has_tried_everything else Status.running
        if self._ends(step, data, self._state.steps_at_stop):
            return step.status
        if has_tried_everything and not len(step.propose(1, data.X[:0])):
            return Status.max_evals
        return Status.running

    def _ends(self, step: Step, data: Observations, steps_at_stop: int) -> bool:
        if step.status == Status.running:
            return False
        if self._may_stop(data, steps_at_stop):
            return True
        # Exact results can leave nothing to measure, and so nothing to test the model with.
        return bool(data.exact.any()) and not len(step.propose(1, data.X[:0]))

    def _may_stop(self, data: Observations, steps_at_stop: int) -> bool:
        return stopping.may_stop(self._settings.space, data, steps_at_stop)

    def _analyse(self, refit: bool = False) -> Step | None:
        """Check new results against the last model, update the model, and run the method."""
        state, n = self._state, len(self._state.data)
        is_new = state.analysed_at != n
        if not self._model_leads():
            return None
        if (
            self._step is not None
            and not is_new
            and (state.modeler.is_current(state.data) or not refit)
        ):
            return self._step
        data, modeler = state.data, state.modeler
        if is_new and state.analysed_at is not None:
            start, last = state.analysed_at, self._problem
            before = last.surrogate if last else self._surrogate(modeler, data[:start])
            data = stopping.with_surprises(
                data, start, before, modeler.is_default, self._settings.dtype
            )
        surprised = is_new and checks.is_surprising(data.surprise[state.analysed_at or 0 :])
        modeler = modeler.refit(data, surprised, restart=refit)
        problem, step = self._run_method(modeler, data)
        steps_at_stop = state.steps_at_stop + is_new
        if not modeler.is_current(data) and self._ends(step, data, steps_at_stop):
            modeler = modeler.refit(data, restart=True)
            problem, step = self._run_method(modeler, data)

        self._problem, self._step = problem, step
        self._state = replace(
            state,
            data=data,
            modeler=modeler,
            analysed_at=n,
            steps_at_stop=0 if step.status == Status.running else steps_at_stop,
            history=state.history | {n: (step.gap * step.goal.unit[: step.goal.m]).tolist()},
            paper=step.state if isinstance(step, PaperStep) else None,
        )
        return step

    def _run_method(self, modeler: Modeler, data: Observations) -> tuple[Problem, Step]:
        settings, surrogate = self._settings, self._surrogate(modeler, data)

        def pose(failed: Tensor) -> Problem:
            return settings.problem(
                surrogate,
                self._state.criteria or settings.criteria(surrogate.num_outputs),
                X_measured=data.X[~failed],
                X_exhausted=data.X[data.exact],
                X_failed=data.X[failed],
                step=len(data),
            )

        problem = pose(data.failed)
        if outputs := failing_outputs(problem, data, sorted(self._state.history)):
            problem = pose(data.failed | data.Y[:, outputs].isnan().any(-1))
        if settings.method == "paper":
            return problem, PaperStep(problem, int((~data.failed).sum()), self._state.paper)
        return problem, PosteriorStep(problem)

    def _surrogate(self, modeler: Modeler, data: Observations) -> Surrogate:
        with torch.enable_grad():  # the user's function may fit its model
            model = modeler.build(data)
        surrogate = Surrogate.read(model, self._settings.space.sample(1, seed=0))
        if len(data) and surrogate.num_outputs != data.Y.shape[-1]:
            raise InputError(
                f"model must have the {data.Y.shape[-1]} outputs of Y, got {surrogate.num_outputs}."
            )
        return surrogate

    def _model_leads(self) -> bool:
        state = self._state
        wanted = 1 if self._settings.space.is_exhausted_by(state.data.X) else state.num_initial
        per_output = max(min(wanted, 2), state.modeler.is_default)
        if not len(state.data):
            return per_output == 0
        measured = ~state.data.Y.isnan()
        return bool(measured.any(-1).sum() >= wanted and (measured.sum(0) >= per_output).all())

    def _initial_designs(self, q: int) -> tuple[Tensor, int]:
        """The next new designs of the quasi-random sequence, and how far it is then used up."""
        state, space = self._state, self._settings.space
        known = torch.cat([state.data.X, state.pending])
        start = state.num_drawn if space.size is None else 0
        X = space.sample(start + len(known) + q, self._settings.seed)[start:]
        X = X.to(self._settings.dtype).double()
        new = first_occurrences(X)
        new = new[~rows_in(X[new], known)][:q]
        return X[new], start + (int(new[-1]) + 1 if len(new) else len(X))
