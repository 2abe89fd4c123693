"""Time and memory."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch


@dataclass
class Clock:
    """Adds up the time of its `with` blocks. On one thread of a CPU, other load doesn't count."""

    seconds: float = 0.0

    def __enter__(self) -> Clock:
        self._is_alone = torch.get_num_threads() == 1 and not torch.cuda.is_initialized()
        self.seconds -= self._now()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds += self._now()

    def _now(self) -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.thread_time() if self._is_alone else time.perf_counter()


@dataclass
class Peak:
    megabytes: float = 0.0


@contextmanager
def peak_memory(device: torch.device) -> Iterator[Peak]:
    """The whole process's resident memory, sampled every 10 ms, or what CUDA allocated."""
    peak = Peak()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        yield peak
        peak.megabytes = torch.cuda.max_memory_allocated(device) / 1e6
        return
    import psutil  # a GPU's machine may lack it

    process, stop = psutil.Process(), threading.Event()

    def watch() -> None:
        while True:
            peak.megabytes = max(peak.megabytes, process.memory_info().rss / 1e6)
            if stop.wait(0.01):
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        stop.set()
        watcher.join()
