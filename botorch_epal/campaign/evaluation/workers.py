"""Send evaluations to an executor, and know when each one has started."""

from __future__ import annotations

import math
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from botorch_epal.campaign.question.inputs import as_device
from botorch_epal.campaign.question.pricing import Group
from botorch_epal.exceptions import InputError


@dataclass
class Task:
    trial: int
    group: Group | None  # the outputs that it measures, if not all
    future: Future
    signal: _FileSignal | _DaskSignal | None
    deadline: float = math.inf  # until it has started


class Workers:
    """An executor or a Dask client, with a clock for each task that starts when the task does."""

    def __init__(self, executor: Any, timeout: float) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        self._executor, self.timeout = executor, timeout
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def submit(
        self,
        trial: int,
        group: Group | None,
        f: Callable[..., Any],
        design: Tensor | dict[str, Any],
    ) -> Task:
        if isinstance(self._executor, ThreadPoolExecutor):
            return Task(trial, group, self._executor.submit(call, f, design), None)
        # The token makes each task unique. Dask would otherwise answer a repeat from its cache.
        token = uuid.uuid4().hex
        signal = self._signal(token) if self.timeout < math.inf else None
        packed = _Packed.of(design) if isinstance(design, Tensor) else design
        return Task(
            trial, group, self._executor.submit(_call_remotely, f, packed, signal, token), signal
        )

    def start_clock(self, task: Task, may_be_queued: bool) -> None:
        """Give the task its deadline, if it has started."""
        if task.deadline < math.inf or self.timeout == math.inf:
            return
        if task.signal is not None:
            has_started = task.signal.is_set()
        else:  # an executor of another kind may never mark a future as running
            is_known = isinstance(self._executor, ThreadPoolExecutor)
            has_started = task.future.running() or not (is_known or may_be_queued)
        if has_started:
            task.deadline = time.monotonic() + self.timeout

    def close(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()

    def _signal(self, token: str) -> _FileSignal | _DaskSignal | None:
        """These executors mark a task as running while it is still queued, or never."""
        if isinstance(self._executor, ProcessPoolExecutor):
            self._folder = self._folder or tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            return _FileSignal(Path(self._folder.name) / token)
        return (
            _DaskSignal(token, self._executor._client)
            if type(self._executor).__module__.startswith("distributed")
            else None
        )


@dataclass(frozen=True)
class _FileSignal:
    path: Path

    def set(self) -> None:
        if self.path.parent.exists():
            self.path.touch()

    def is_set(self) -> bool:
        return self.path.exists()


class _DaskSignal:
    def __init__(self, token: str, client: Any) -> None:
        from distributed import Event

        self._event = Event(token, client=client)

    def set(self) -> None:
        self._event.set()

    def is_set(self) -> bool:
        return bool(self._event.is_set())


@dataclass(frozen=True)
class _Packed:
    """A tensor as plain numbers. torch would send a handle, which dies with its process."""

    values: list[Any]
    dtype: str
    device: str

    @staticmethod
    def of(X: Tensor) -> _Packed:
        return _Packed(X.tolist(), str(X.dtype).removeprefix("torch."), str(X.device))

    def unpacked(self) -> Tensor:
        try:
            device = as_device(self.device)
        except InputError:  # a worker may have no GPU
            device = torch.device("cpu")
        return torch.tensor(self.values, dtype=getattr(torch, self.dtype), device=device)


def call(f: Callable[..., Any], design: Tensor | dict[str, Any]) -> Any:
    return f(**design) if isinstance(design, dict) else f(design)


def _call_remotely(f: Callable[..., Any], design: Any, signal: Any, token: str) -> Any:
    if signal is not None:
        signal.set()
    return _without_tensors(call(f, design.unpacked() if isinstance(design, _Packed) else design))


def _without_tensors(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (value.double() if value.is_floating_point() else value).detach().cpu().numpy()
    if isinstance(value, Mapping):
        return {key: _without_tensors(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_without_tensors, value))
    return value
