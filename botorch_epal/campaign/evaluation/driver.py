"""Call the user's function on a run's designs, and lose none of its results."""

from __future__ import annotations

import inspect
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from botorch_epal.campaign.evaluation.functions import Functions
from botorch_epal.campaign.evaluation.workers import Task, Workers, call
from botorch_epal.campaign.io import saving
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.pricing import Group
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials import parts
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.problem import Status
from botorch_epal.exceptions import CheckpointError, InputError, warn

# Workers are given up on once nothing has started for twice the timeout, and this many seconds.
MIN_STALL = 10.0


@dataclass
class Driver:
    run: Run
    functions: Functions
    max_evals: int
    max_cost: float
    checkpoint: str | os.PathLike[str] | None
    bar: tqdm
    unrecorded: list[tuple[Tensor, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._interrupted = self.run.pending  # in flight when the checkpoint was written
        self._flying: list[Task] = []
        self._overdue: list[Task] = []
        self._raised: BaseException | None = None  # by the latest task to end

    def in_turn(self, q: int) -> None:
        while trials := self._next(q):
            for some in [[n] for n in trials] if self.run.settings.names.is_named else [trials]:
                for group, f in self.functions.items():
                    if wanted := [trial for trial in some if self._awaits(trial, group)]:
                        self._record(wanted, call(f, self._argument(wanted, f)), group)

    def in_parallel(self, q: int, workers: Workers) -> None:
        try:
            while True:
                for trial in self._next(q - len({task.trial for task in self._flying})):
                    for group, f in self.functions.items():
                        if self._awaits(trial, group):
                            task = workers.submit(trial, group, f, self._argument([trial], f))
                            self._flying.append(task)
                if not self._flying:
                    return
                self._wait(workers)
                self._collect(workers.timeout)
        except BaseException as error:
            # They are paid for, so only an interruption of this process doesn't wait for them.
            if isinstance(error, Exception) or error is self._raised:
                self._let_finish(workers)
            raise
        finally:
            self._salvage()
            for task in (*self._flying, *self._overdue):
                task.future.cancel()
            workers.close()

    def save(self) -> None:
        if self.checkpoint is not None:
            saving.save(self.run, self.checkpoint)

    def show_progress(self) -> None:
        if not self.bar.disable and (analysis := self.run.analysis) is not None:
            spent = f"cost {self.run.cost:.4g}; " if self.run.settings.is_priced else ""
            self.bar.set_postfix_str(spent + _progress(analysis), refresh=False)
        self.bar.update(self.run.num_evals - self.bar.n)

    def _next(self, q: int) -> list[int]:
        record = self.run.state.record
        started = {*record.order, *(task.trial for task in self._flying)}
        # A trial that has some of its results is counted already, so it is finished in any case.
        room = max(0, self.max_evals - len(started)) + len(started.intersection(self._interrupted))
        q = min(q, room)
        trials, self._interrupted = self._interrupted[:q], self._interrupted[q:]
        if count := min(q - len(trials), max(0, self.max_evals - len(started.union(trials)))):
            trials += self.run.ask(
                count,
                max_cost=self.max_cost,
                is_whole=None in self.functions,
                max_evals=self.max_evals,
            )
        self.show_progress()
        return trials

    def _awaits(self, trial: int, group: Group | None) -> bool:
        own = self.run.state.record.trials[trial]
        return group is None or group[0] in parts.awaited_of(self.run.settings, own)

    def _argument(self, trials: list[int], f: Callable[..., Any]) -> Tensor | dict[str, Any]:
        if not self.run.settings.names.is_named:
            return self.run.designs(trials).to(self.run.settings.dtype)
        inputs = self.run.state.record.trials[trials[0]].inputs
        unwanted = self._unwanted(f)
        return {str(name): value for name, value in inputs.items() if name not in unwanted}

    def _unwanted(self, f: Callable[..., Any]) -> list[Any]:
        """The known outputs that `f` has no parameter for."""
        names = self.run.settings.names
        known = [names.input_names[i] for i in names.known_outputs.values()]
        taken = inspect.signature(f).parameters if known else {}
        takes_any = any(p.kind == p.VAR_KEYWORD for p in taken.values())
        return [name for name in known if name not in taken and not takes_any]

    def _record(self, trials: list[int], Y: Any, group: Group | None) -> None:
        self.unrecorded.append((self.run.designs(trials).to(self.run.settings.dtype), Y))
        if Y is None:
            raise InputError(
                "f returned None. To say that an evaluation failed, return NaN values."
            )
        self.run.settle(trials, Y, group)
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
                self._raised = None if task.future.cancelled() else task.future.exception()
                self._record([task.trial], task.future.result(), task.group)
            elif time.monotonic() >= task.deadline:
                self._flying.remove(task)
                self._overdue.append(task)
                self._fail(task)
                self.save()
                design = self.run.settings.names.describe(self.run.designs([task.trial])[0])
                warn(f"Trial {task.trial}, at {design}, took over {timeout:g} s, so it has failed.")
        # A result that comes in after all takes the place of its failure.
        for task in [task for task in self._overdue if task.future.done()]:
            self._overdue.remove(task)
            if _has_result(task):
                self._record([task.trial], task.future.result(), task.group)

    def _fail(self, task: Task) -> None:
        if task.group is None:
            self.run.mark([task.trial], State.failed)
        else:
            self.run.settle([task.trial], [math.nan] * len(task.group), task.group)

    def _let_finish(self, workers: Workers) -> None:
        """Save each result as it comes. With a timeout, tasks that have not started are left."""
        for task in self._flying:
            workers.start_clock(task, may_be_queued=bool(self._overdue))
        is_timed = workers.timeout < math.inf
        deadline = max(
            (t.deadline for t in self._flying if t.deadline < math.inf), default=-math.inf
        )
        while True:
            self._salvage()
            left = deadline - time.monotonic()
            futures = [t.future for t in self._flying if not is_timed or t.deadline < math.inf]
            if not futures or (is_timed and left <= 0):
                return
            wait(futures, left if is_timed else None, FIRST_COMPLETED)

    def _salvage(self) -> None:
        """Record whatever has ended with a result."""
        for tasks in (self._flying, self._overdue):
            for task in [task for task in tasks if task.future.done()]:
                tasks.remove(task)
                if _has_result(task):
                    # It is kept in the run or in `unrecorded`, and the first error is raised.
                    with suppress(CheckpointError, InputError, OSError):
                        self._record([task.trial], task.future.result(), task.group)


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
