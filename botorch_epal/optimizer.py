"""The ask-and-tell optimiser."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, Unpack

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.exceptions import InputError, warn
from botorch_epal.methods.paper.step import PaperStep
from botorch_epal.methods.problem import Status
from botorch_epal.models.fitter import Modeler, ModelFactory
from botorch_epal.options import manual, naming
from botorch_epal.options.inputs import Numbers, as_batch_size, as_count, as_tensor, as_vector
from botorch_epal.options.settings import Options, Settings
from botorch_epal.record import tables
from botorch_epal.record.matching import match_pending, near_miss
from botorch_epal.record.observations import Observations
from botorch_epal.result import ParetoResult
from botorch_epal.run.analysis import Analysis, pose
from botorch_epal.run.missing import failing_outputs
from botorch_epal.run.reporting import report, report_without_model
from botorch_epal.run.state import RunState
from botorch_epal.storage import archive, checkpoint
from botorch_epal.utils.tensors import first_occurrences, rows_in
from botorch_epal.verdict.outliers import is_unusable

# A tensor, or in a named run a DataFrame.
Designs: TypeAlias = Any


@manual.explains(manual.MODELING, manual.OPTIONS)
class AdaptiveEpsilonPAL:
    """Ask for designs, tell their results, and stop when `done`.

    Args:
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
            num_initial = settings.default_num_initial
        noise = None if noise_std is None else _read_noise(noise_std, settings)
        count = as_count("num_initial", num_initial, 0)
        self._begin(RunState.first(Modeler(settings, model), count, noise))

    def _begin(self, state: RunState) -> None:
        self._state, self._settings = state, state.modeler.settings
        self._analysis: Analysis | None = None  # of the first `state.analysed_at` observations

    def ask(self, q: int = 1) -> Designs:
        """Up to `q x d` designs, pending until told or withdrawn. None once `done`.

        In a named run they are the rows of a DataFrame, with their index if there are `choices`.
        """
        start = len(self._state.data) + len(self._state.pending)
        return self._hand_out(self._ask(q), start)

    def _hand_out(self, X: Tensor, start: int) -> Designs:
        names, rows = self._settings.names, self._settings.space.indices(X.double())
        if not names.is_named:
            return X
        return names.to_frame(X, range(start, start + len(X)) if rows is None else rows.tolist())

    @torch.no_grad()
    def _ask(self, q: int, past_stop: bool = False) -> Tensor:
        settings = self._settings
        q = as_batch_size(q, settings.space.size)
        analysis, drawn = self._analyse(), self._state.num_drawn
        if not past_stop and self.done:
            X = settings.bounds[:0]
        elif analysis is None:
            X, drawn = self._initial_designs(q)
        else:
            X = analysis.verdict.propose(q, self._state.pending)
        X = X.to(settings.dtype)
        pending = torch.cat([self._state.pending, X.double()])
        self._state = replace(self._state, pending=pending, num_drawn=drawn)
        return X

    def tell(self, X: Numbers, Y: Numbers | None = None, Yvar: Numbers | None = None) -> None:
        """Record results, asked for or not. NaN in `Y` means not measured; a row of NaN failed.

        Frames and dicts are matched by column name, and other columns are ignored. In a named run
        `X` may hold the results too, in place of `Y`.
        """
        state, settings = self._state, self._settings
        names, Y, Yvar = tables.results_of(settings.names, X, Y, Yvar)
        if names is not settings.names:
            settings = replace(settings, names=names)
            state = replace(state, modeler=replace(state.modeler, settings=settings))
        k = state.data.Y.shape[-1] if len(state.data) else None
        new = Observations.read(settings, X, Y, Yvar, state.noise_std, k)
        if not len(new):
            return
        criteria = state.criteria if k else settings.criteria(new.Y.shape[-1])
        assert criteria is not None
        pending, matched, settles = match_pending(state.pending, new.X, settings.space)
        data = Observations.cat([state.data] * bool(k) + [replace(new, X=matched)])
        criteria = criteria.checked(data.Y, data.Y)
        self._state = replace(state, data=data, pending=pending, criteria=criteria)
        self._settings = settings
        if message := near_miss(pending, matched[~settles], settings.space):
            warn(message)

    def remove(self, rows: Numbers) -> None:
        """Take back results, by their rows in `train_X`. Later rows move up."""
        state, n = self._state, len(self._state.data)
        index = as_tensor("rows", rows, state.pending.device).flatten()
        is_mask = torch.as_tensor(rows, device="cpu").dtype == torch.bool
        if is_mask or not ((index == index.round()) & (index >= -n) & (index < n)).all():
            raise InputError(f"rows must be numbers of rows below {n}, got {rows!r:.200}.")
        if not len(index):
            return
        leaves = torch.zeros_like(state.data.failed).index_fill(0, index.long() % n, True)
        earlier = [state.removed] if state.removed is not None else []
        earlier = [rows for rows in earlier if rows.Y.shape[-1] == state.data.Y.shape[-1]]
        # Whatever was learnt from those rows goes with them.
        first = int(leaves.byte().argmax())
        self._begin(
            replace(
                state,
                modeler=Modeler(self._settings, state.modeler.model),
                data=state.data[~leaves],
                removed=Observations.cat([*earlier, state.data[leaves]]),
                analysed_at=None,
                history={count: gap for count, gap in state.history.items() if count <= first},
                paper=None,
            )
        )

    def withdraw(self, X: Numbers) -> None:
        """Give up on pending designs. They may be proposed again; tell NaN for one that failed."""
        X, state = self._settings.designs("X", X), self._state
        pending = match_pending(state.pending, X, self._settings.space)[0]
        if len(state.pending) - len(pending) != len(X):
            raise InputError(f"X must hold only pending designs, got {X.tolist()}.")
        self._state = replace(state, pending=pending)

    @property
    def pending(self) -> Designs:
        """Designs that were asked for, and neither told nor withdrawn."""
        return self._hand_out(self._pending(), len(self._state.data))

    def _pending(self) -> Tensor:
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
        return None if self._analyse() is None else self._state.modeler.build(self._usable())

    def result(self) -> ParetoResult:
        """The Pareto set so far. Pending designs play no part in it."""
        return self._result(out_of_budget=False)

    def state_dict(self) -> dict[str, Any]:
        """The whole run as nested dictionaries of tensors and plain values."""
        return checkpoint.to_state_dict(self._state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run atomically. A file of another problem is never overwritten."""
        archive.write(self.state_dict(), path)

    @classmethod
    def load(
        cls,
        source: str | os.PathLike[str] | dict[str, Any],
        *,
        model: ModelFactory | None = None,
        objective: Any = None,
        constraints: Any = None,
        nonlinear_inequality_constraints: Any = None,
        device: torch.device | str | None = None,
    ) -> AdaptiveEpsilonPAL:
        """Continue from a file or a `state_dict`.

        Code is never saved, so pass again your own `model` function, any `objective` and
        `constraints` that are not affine, and any `nonlinear_inequality_constraints`.
        `device` defaults to the one that the run was on.
        """
        saved = source if isinstance(source, dict) else archive.read(source)
        optimizer = cls.__new__(cls)
        code = (model, objective, constraints, nonlinear_inequality_constraints)
        optimizer._begin(checkpoint.from_state_dict(saved, *code, device))
        return optimizer

    @torch.no_grad()
    def _result(self, out_of_budget: bool) -> ParetoResult:
        analysis = self._analyse(refit=out_of_budget)
        state, status = self._state, self._status()
        if out_of_budget and status == Status.running:
            is_proved = analysis is not None and analysis.final_status == Status.converged
            status = Status.converged if is_proved else Status.max_evals
        if analysis is None:
            data = state.data
            return report_without_model(self._settings, state.criteria, status, data.X, data.Y)
        return report(analysis, status, state.history, state.data.Y, out_of_budget)

    @torch.no_grad()
    def _status(self) -> Status:
        analysis, X = self._analyse(), self._state.data.X
        has_tried_everything = self._settings.space.is_exhausted_by(X)
        if analysis is None:
            return Status.infeasible if has_tried_everything else Status.running
        status = analysis.verdict.status
        if status == Status.running and has_tried_everything:
            return status if len(analysis.step.propose(1, X[:0])) else Status.max_evals
        return status

    def _analyse(self, refit: bool = False) -> Analysis | None:
        """Update the model, and run the method."""
        state = self._state
        is_new = state.analysed_at != len(state.data)
        if self._analysis and not is_new and (state.modeler.is_current(state.data) or not refit):
            return self._analysis
        if not self._model_leads(data := self._usable()):
            return None
        modeler = state.modeler.refit(data, restart=refit)
        analysis = self._pose(modeler, data)
        if (is_new or modeler.is_averaged) and modeler.is_surprised(
            analysis.problem.surrogate, data
        ):
            stale, modeler = modeler, modeler.refit(data, surprised=True)
            analysis = analysis if modeler is stale else self._pose(modeler, data)
        # A stop uses hyperparameters that were fitted to all the data.
        is_near_stop = analysis.step.is_near_stop
        if is_near_stop and not modeler.is_current(data) and analysis.verdict.allows_stop:
            modeler = modeler.refit(data, restart=True)
            analysis = self._pose(modeler, data)

        self._analysis, step = analysis, analysis.step
        certified = (step.gap * step.goal.unit[: step.goal.m]).tolist()
        self._state = replace(
            state,
            modeler=modeler,
            criteria=analysis.problem.criteria if len(data) else None,
            analysed_at=len(data),
            history=state.history | {len(data): certified},
            paper=step.state if isinstance(step, PaperStep) else None,
        )
        return analysis

    def _pose(self, modeler: Modeler, data: Observations) -> Analysis:
        settings, state = self._settings, self._state
        surrogate = modeler.surrogate(data)
        criteria = state.criteria or settings.criteria(surrogate.num_outputs)
        # A verdict by paths must not depend on the seed, which a lab may draw anew each day.
        seed = 0 if settings.method == "paths" else settings.seed
        problem = pose(settings, surrogate, criteria, data, data.X[data.failed], data.failed, seed)
        if outputs := failing_outputs(problem, data, sorted(state.history)):
            failed = data.failed | data.Y[:, outputs].isnan().any(-1)
            problem = pose(settings, surrogate, criteria, data, data.X[failed], failed, seed)
        rebuild = partial(modeler.surrogate_of_first, data)
        return Analysis(settings, problem, data, state.num_initial, state.paper, rebuild)

    def _usable(self) -> Observations:
        """The data, less values that no model could be fitted to."""
        data = self._state.data
        unusable = is_unusable(data.Y, self._state.modeler.fallback_scale(data))
        return replace(data, Y=data.Y.masked_fill(unusable, torch.nan))

    def _model_leads(self, data: Observations) -> bool:
        state = self._state
        wanted = 1 if self._settings.space.is_exhausted_by(state.data.X) else state.num_initial
        per_output = max(min(wanted, 2), state.modeler.is_default)
        if not len(state.data):
            return per_output == 0
        measured = ~data.Y.isnan()
        return bool((measured.any(-1).sum() >= wanted) & (measured.sum(0) >= per_output).all())

    def _initial_designs(self, q: int) -> tuple[Tensor, int]:
        """The next new designs of the quasi-random sequence, and how far it is then used up."""
        state, space = self._state, self._settings.space
        known = torch.cat([state.data.X, state.pending])
        start = state.num_drawn if space.size is None else 0
        X = space.spread(start + len(known) + q, self._settings.seed)[start:]
        X = X.to(self._settings.dtype).double()
        new = first_occurrences(X)
        new = new[~rows_in(X[new], known)][:q]
        return X[new], start + (int(new[-1]) + 1 if len(new) else len(X))


def _read_noise(noise_std: Any, settings: Settings) -> Tensor:
    """NaN for an output that a dict leaves out, whose noise is then inferred."""
    names, device = settings.names, settings.bounds.device
    if not isinstance(noise_std, Mapping):
        return as_vector("noise_std", noise_std, device)
    if not names.is_named:
        raise InputError(naming.NEEDS_NAMES.format("noise_std"))
    if names.outputs is None or names.objectives is None:
        raise InputError("noise_std may be a dict only if maximize is one too.")
    given = {key: value for key, value in noise_std.items() if value is not None}
    noise = as_vector("noise_std", naming.in_order("noise_std", given, names.outputs, 0.0), device)
    return noise * noise.new_tensor([1.0 if key in given else torch.nan for key in names.outputs])
