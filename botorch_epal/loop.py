"""The whole loop: evaluate until the promise holds or the budget ends."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_epal.exceptions import CheckpointError, InputError
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.result import ParetoResult
from botorch_epal.run import checkpoint as checkpoints
from botorch_epal.run.inputs import Numbers, as_count
from botorch_epal.run.modeling import ModelFactory
from botorch_epal.run.settings import Options


def find_pareto_set(
    f: Callable[[Tensor], Numbers],
    bounds: Numbers | None = None,
    *,
    max_evals: int = 200,
    q: int = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    model: str | ModelFactory = "independent",
    num_initial: int | None = None,
    noise_std: Numbers | None = None,
    **options: Unpack[Options],
) -> ParetoResult:
    """Evaluate `f` until an ε-accurate Pareto set is certified, or `max_evals` are spent.

    Whatever ends the run early, Ctrl-C included, is raised with an `optimizer` attribute: the
    `AdaptiveEpsilonPAL` that holds every finished evaluation.

    Args:
        f: Maps `n x d` to `n x m`. NaN means not measured.
        bounds: `2 x d`, or None with `choices`. Its device and dtype are the run's.
        max_evals: The budget, which counts evaluations in a checkpoint too.
        q: Designs in each call of `f`, or with an executor, evaluations in flight.
        executor: Runs each evaluation as its own task.
        checkpoint: A file that is written after every result, and resumed from if it exists.
        progress: Whether to show a bar. By default, only in terminals and notebooks.
        model, num_initial, noise_std: As for `AdaptiveEpsilonPAL`.
        **options: `epsilon`, `delta` and the other options in docs/interface.md.
    """
    if not callable(f):
        raise InputError(f"f must be callable, got {f!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    max_evals, q = as_count("max_evals", max_evals, 0), as_count("q", q, 1)
    optimizer = AdaptiveEpsilonPAL(
        bounds, model=model, num_initial=num_initial, noise_std=noise_std, **options
    )
    if checkpoint is not None:
        if Path(checkpoint).exists():
            optimizer = _resume(optimizer, checkpoint, options)
        optimizer.save(checkpoint)  # a path that can't be written fails before any evaluation

    hidden = None if progress is None else not progress
    initial = len(optimizer._state.data)
    with tqdm(total=max_evals, initial=initial, disable=hidden, unit="eval") as bar:
        run = _Run(optimizer, max_evals, checkpoint, bar)
        try:
            if executor is None:
                run.in_turn(f, q)
            else:
                run.in_parallel(f, q, executor)
            run.show_progress()
            result = optimizer._result(out_of_budget=True)
        except BaseException as error:
            vars(error).update(optimizer=optimizer, unrecorded=run.unrecorded)
            error.add_note(
                f"The {len(optimizer._state.data)} recorded evaluations are in this error's "
                f".optimizer, and {len(run.unrecorded)} rejected (X, Y) pairs in its .unrecorded."
            )
            raise
    return result


class _Run:
    def __init__(
        self,
        optimizer: AdaptiveEpsilonPAL,
        max_evals: int,
        checkpoint: str | os.PathLike[str] | None,
        bar: tqdm,
    ) -> None:
        self.optimizer, self.max_evals, self.checkpoint, self.bar = (
            optimizer,
            max_evals,
            checkpoint,
            bar,
        )
        self.unrecorded: list[tuple[Tensor, Any]] = []
        self._interrupted = optimizer.pending  # were in flight when the checkpoint was written

    def in_turn(self, f: Callable[[Tensor], Numbers], q: int) -> None:
        while len(X := self._next(q, in_flight=0)):
            self._record(X, f(X.clone()))

    def in_parallel(self, f: Callable[[Tensor], Numbers], q: int, executor: Executor) -> None:
        flying: dict[Future, Tensor] = {}
        try:
            while True:
                for x in self._next(q - len(flying), len(flying)):
                    X = x.unsqueeze(0).clone()
                    flying[executor.submit(_evaluate, f, X.clone(), uuid.uuid4().hex)] = X
                if not flying:
                    return
                finished = wait(flying, return_when=FIRST_COMPLETED).done
                for future in [future for future in flying if future in finished]:
                    self._record(flying.pop(future), future.result())
        except Exception:
            # Evaluations under way are paid for. Only Ctrl-C doesn't wait for them.
            wait(flying)
            raise
        finally:
            self._salvage(flying)

    def show_progress(self) -> None:
        state, analysis = self.optimizer._state, self.optimizer._analysis
        if analysis is not None:
            self.bar.set_postfix_str(f"certified {analysis.step.gap:.3g} ε", refresh=False)
        self.bar.update(len(state.data) - self.bar.n)

    def _next(self, q: int, in_flight: int) -> Tensor:
        q = max(0, min(q, self.max_evals - len(self.optimizer._state.data) - in_flight))
        X, self._interrupted = self._interrupted[:q], self._interrupted[q:]
        if len(X) < q:
            X = torch.cat([X, self.optimizer.ask(q - len(X))])
        self.show_progress()
        return X

    def _record(self, X: Tensor, Y: Any) -> None:
        self.unrecorded.append((X, Y))
        self.optimizer.tell(X, Y)
        self.unrecorded.pop()
        if self.checkpoint is not None:
            self.optimizer.save(self.checkpoint)

    def _salvage(self, flying: dict[Future, Tensor]) -> None:
        for future, X in flying.items():
            if not future.done():
                future.cancel()
            elif not future.cancelled() and future.exception() is None:
                try:
                    self._record(X, future.result())
                except (CheckpointError, InputError, OSError):
                    continue  # kept in the optimiser or in `unrecorded`; the first error is raised


def _evaluate(f: Callable[[Tensor], Numbers], X: Tensor, token: str) -> Numbers:
    """`token` makes each task unique. Dask would otherwise answer a repeat from its cache."""
    return f(X)


def _resume(
    fresh: AdaptiveEpsilonPAL, path: str | os.PathLike[str], options: Options
) -> AdaptiveEpsilonPAL:
    saved, wanted = checkpoints.read(path), fresh.state_dict()
    # A run that ended at the cell cap may go on with a higher one.
    saved["options"]["max_cells"] = wanted["options"]["max_cells"]
    ignored = {name for name in ("method", "seed") if options.get(name) is None}
    if changed := checkpoints.differences(
        saved, wanted, sorted(wanted["options"].keys() - ignored)
    ):
        raise CheckpointError(
            f"{path} is a checkpoint of a different problem: its {', '.join(changed)} differ. "
            "It was left as it is. Use the same options, or choose another file."
        )
    modeler = fresh._state.modeler
    return AdaptiveEpsilonPAL.load(
        saved,
        model=None if isinstance(modeler.model, str) else modeler.model,
        objective=options.get("objective"),
        constraints=options.get("constraints") or [],
        device=modeler.settings.bounds.device,
    )
