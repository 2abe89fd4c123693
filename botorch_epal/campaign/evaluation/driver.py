"""Call the user's function on a run's designs, and lose none of its results."""

from __future__ import annotations

import inspect
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from botorch_epal.campaign.evaluation.workers import Task, Workers, call
from botorch_epal.campaign.record.trials import State
from botorch_epal.campaign.run.run import Run
from botorch_epal.campaign.storage import archive
from botorch_epal.campaign.storage.checkpoint import to_state_dict
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.problem import Status
from botorch_epal.exceptions import CheckpointError, InputError, warn

# Workers are given up on once nothing has started for twice the timeout, and this many seconds.
MIN_STALL = 10.0


@dataclass
class Driver:
    run: Run
    f: Callable[..., Any]
    max_evals: int
    checkpoint: str | os.PathLike[str] | None
    bar: tqdm
    unrecorded: list[tuple[Tensor, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._interrupted = self.run.pending  # in flight when the checkpoint was written
        self._flying: list[Task] = []
        self._overdue: list[Task] = []

    def in_turn(self, q: int) -> None:
        while trials := self._next(q):
            for some in [[n] for n in trials] if self.run.settings.names.is_named else [trials]:
                self._record(some, call(self.f, self._argument(some)))

    def in_parallel(self, q: int, workers: Workers) -> None:
        try:
            while True:
                for trial in self._next(q - len(self._flying)):
                    self._flying.append(workers.submit(trial, self.f, self._argument([trial])))
                if not self._flying:
                    return
                self._wait(workers)
                self._collect(workers.timeout)
        except Exception:
            self._let_finish(workers)  # they are paid for, and only Ctrl-C doesn't wait for them
            raise
        finally:
            self._salvage()
            workers.close()

    def save(self) -> None:
        if self.checkpoint is not None:
            archive.write(to_state_dict(self.run.state), self.checkpoint)

    def show_progress(self) -> None:
        if not self.bar.disable and (analysis := self.run.analysis) is not None:
            self.bar.set_postfix_str(_progress(analysis), refresh=False)
        self.bar.update(self.run.num_evals - self.bar.n)

    def _next(self, q: int) -> list[int]:
        q = max(0, min(q, self.max_evals - self.run.num_evals - len(self._flying)))
        trials, self._interrupted = self._interrupted[:q], self._interrupted[q:]
        if len(trials) < q:
            trials += self.run.ask(q - len(trials))
        self.show_progress()
        return trials

    def _argument(self, trials: list[int]) -> Tensor | dict[str, Any]:
        if not self.run.settings.names.is_named:
            return self.run.designs(trials).to(self.run.settings.dtype)
        inputs = self.run.state.record.trials[trials[0]].inputs
        return {str(name): value for name, value in inputs.items() if name not in self._unwanted}

    @cached_property
    def _unwanted(self) -> list[Any]:
        """The known outputs that `f` has no parameter for."""
        names = self.run.settings.names
        known = [names.input_names[i] for i in names.known_outputs.values()]
        taken = inspect.signature(self.f).parameters if known else {}
        takes_any = any(p.kind == p.VAR_KEYWORD for p in taken.values())
        return [name for name in known if name not in taken and not takes_any]

    def _record(self, trials: list[int], Y: Any) -> None:
        self.unrecorded.append((self.run.designs(trials).to(self.run.settings.dtype), Y))
        if Y is None:
            raise InputError(
                "f returned None. To say that an evaluation failed, return NaN values."
            )
        self.run.settle(trials, Y)
        self.unrecorded.pop()
        self.save()

    def _wait(self, workers: Workers) -> None:
        """Until a task ends or is overdue."""
        timeout, since = workers.timeout, time.monotonic()
        pause = None if timeout == math.inf else min(timeout / 10, 0.5)
        while True:
            for task in self._flying:
                workers.start_clock(task, may_be_queued=bool(self._overdue))
            futures = [task.future for task in (*self._flying, *self._overdue)]
            deadline = min(task.deadline for task in self._flying)
            if wait(futures, pause, FIRST_COMPLETED).done or time.monotonic() >= deadline:
                return
            is_stalled = time.monotonic() - since > max(2 * timeout, MIN_STALL)
            if is_stalled and deadline == math.inf and self._overdue:
                raise TimeoutError(
                    f"Every worker seems to hang: {len(self._overdue)} evaluations are past the "
                    f"timeout of {timeout:g} s and still running, and no other can start. The "
                    "designs that never started are still pending."
                )

    def _collect(self, timeout: float) -> None:
        for task in list(self._flying):
            if task.future.done():
                self._flying.remove(task)
                self._record([task.trial], task.future.result())
            elif time.monotonic() >= task.deadline:
                self._flying.remove(task)
                self._overdue.append(task)
                self.run.mark([task.trial], State.failed)
                self.save()
                design = self.run.settings.names.describe(self.run.designs([task.trial])[0])
                warn(f"Trial {task.trial}, at {design}, took over {timeout:g} s, so it has failed.")
        # A result that comes in after all takes the place of its failure.
        for task in [task for task in self._overdue if task.future.done()]:
            self._overdue.remove(task)
            if _has_result(task):
                self._record([task.trial], task.future.result())

    def _let_finish(self, workers: Workers) -> None:
        for task in self._flying:
            workers.start_clock(task, may_be_queued=bool(self._overdue))
        if workers.timeout == math.inf:
            wait([task.future for task in self._flying])
        elif started := [task for task in self._flying if task.deadline < math.inf]:
            left = max(task.deadline for task in started) - time.monotonic()
            wait([task.future for task in started], max(left, 0.0))

    def _salvage(self) -> None:
        for task in (*self._flying, *self._overdue):
            if not task.future.done():
                task.future.cancel()
            elif _has_result(task):
                try:
                    self._record([task.trial], task.future.result())
                except (CheckpointError, InputError, OSError):
                    continue  # kept in the run or in `unrecorded`; the first error is raised


def _progress(analysis: Analysis) -> str:
    """How far the certificate is, and why the run goes on if that is within ε."""
    if analysis.status != Status.running:
        return str(analysis.status)
    certified = f"certified {analysis.certificate.gap:.3g} × ε"
    if analysis.waiting:
        return f"{certified}; {analysis.waiting[0].waits_for}"
    is_near = analysis.certificate.is_near_stop
    return f"{certified}; " + (
        "a stop needs a full check with some room" if is_near else "a stop needs under 1"
    )


def _has_result(task: Task) -> bool:
    return not task.future.cancelled() and task.future.exception() is None
