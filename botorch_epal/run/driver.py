"""Call the user's function on an optimiser's designs, and lose none of its results."""

from __future__ import annotations

import math
import os
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_epal.exceptions import CheckpointError, InputError, warn
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.utils.caveat import format_numbers
from botorch_epal.utils.tensors import rows_in


@dataclass
class Driver:
    optimizer: AdaptiveEpsilonPAL
    f: Callable[..., Any]
    max_evals: int
    checkpoint: str | os.PathLike[str] | None
    bar: tqdm
    unrecorded: list[tuple[Tensor, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        # These were in flight when the checkpoint was written.
        self._interrupted = self.optimizer._pending()
        self._flying: dict[Future, tuple[Tensor, float]] = {}  # a design and its deadline
        self._overdue: dict[Future, Tensor] = {}
        self._unanswered: list[Tensor] = []  # overdue before any result showed the outputs

    def in_turn(self, q: int) -> None:
        while len(X := self._next(q)):
            for some in X.split(1) if self.optimizer._settings.names.is_named else [X]:
                self._record(some, _evaluate(self.f, self._argument(some)))

    def in_parallel(self, q: int, executor: Executor, timeout: float) -> None:
        flying = self._flying
        try:
            while True:
                for x in self._next(q - len(flying)):
                    X = x.unsqueeze(0).clone()
                    future = executor.submit(_evaluate, self.f, self._argument(X), uuid.uuid4().hex)
                    flying[future] = X, time.monotonic() + timeout
                if not flying:
                    return
                wait(flying, self._time_to(min), FIRST_COMPLETED)
                for future, (X, deadline) in list(flying.items()):
                    if future.done():
                        del flying[future]
                        self._record(X, future.result())
                    elif time.monotonic() >= deadline:
                        del flying[future]
                        self._give_up(future, X, timeout)
                self._take_late_results()
        except Exception:
            # Evaluations under way are paid for. Only Ctrl-C doesn't wait for them.
            wait(flying, self._time_to(max))
            raise
        finally:
            self._salvage()

    def show_progress(self) -> None:
        state, analysis = self.optimizer._state, self.optimizer._analysis
        if analysis is not None:
            self.bar.set_postfix_str(f"certified {analysis.step.gap:.3g} ε", refresh=False)
        self.bar.update(len(state.data) - self.bar.n)

    def _argument(self, X: Tensor) -> Tensor | dict[str, Any]:
        names = self.optimizer._settings.names
        if not names.is_named:
            return X.clone()
        return {str(name): cells[0] for name, cells in names.decode(X).items()}

    def _next(self, q: int) -> Tensor:
        spent = len(self.optimizer._state.data) + len(self._flying) + len(self._unanswered)
        q = max(0, min(q, self.max_evals - spent))
        X, self._interrupted = self._interrupted[:q], self._interrupted[q:]
        if len(X) < q:
            X = torch.cat([X, self.optimizer._ask(q - len(X))])
        self.show_progress()
        return X

    def _record(self, X: Tensor, Y: Any) -> None:
        self.unrecorded.append((X, Y))
        if Y is None:
            raise InputError(
                "f returned None. To say that an evaluation failed, return NaN values."
            )
        self.optimizer.tell(X, Y)
        self.unrecorded.pop()
        self._record_failures()

    def _record_failures(self) -> None:
        data = self.optimizer._state.data
        while self._unanswered and len(data):
            self.optimizer.tell(self._unanswered.pop(0), torch.full_like(data.Y[:1], math.nan))
        if self.checkpoint is not None:
            self.optimizer.save(self.checkpoint)

    def _give_up(self, future: Future, X: Tensor, timeout: float) -> None:
        if not future.cancel():
            self._overdue[future] = X
        self._unanswered.append(X)
        self._record_failures()
        warn(f"The evaluation at {format_numbers(X[0])} took over {timeout:g} s, so it has failed.")

    def _take_late_results(self) -> None:
        """One that comes in after all takes the place of its failure."""
        for future in [future for future in self._overdue if future.done()]:
            X = self._overdue.pop(future)
            if future.cancelled() or future.exception() is not None:
                continue
            self._record(X, future.result())
            data = self.optimizer._state.data
            failure = (data.failed & rows_in(data.X, X.double())).nonzero()[:1, 0]
            self.optimizer.remove(failure)
            self._record_failures()

    def _time_to(self, pick: Callable[[list[float]], float]) -> float | None:
        deadline = pick([deadline for _, deadline in self._flying.values()] or [0.0])
        return None if deadline == math.inf else max(0.0, deadline - time.monotonic())

    def _salvage(self) -> None:
        for future, (X, _) in self._flying.items():
            if not future.done():
                future.cancel()
            elif not future.cancelled() and future.exception() is None:
                try:
                    self._record(X, future.result())
                except (CheckpointError, InputError, OSError):
                    continue  # kept in the optimiser or in `unrecorded`; the first error is raised


def _evaluate(f: Callable[..., Any], X: Tensor | dict[str, Any], token: str = "") -> Any:
    """`token` makes each task unique. Dask would otherwise answer a repeat from its cache."""
    return f(**X) if isinstance(X, dict) else f(X)
