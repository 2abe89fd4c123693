"""Show what a long call is doing, in terminals and notebooks. A short one shows nothing."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from tqdm.auto import tqdm

QUIET_SECONDS = 2.0


@dataclass
class _Display:
    is_wanted: bool
    start: float = field(default_factory=time.monotonic)
    bar: Any = None


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress(is_wanted: bool = True) -> Iterator[None]:
    """The outermost of these decides."""
    if _display.get() is not None:
        yield
        return
    token = _display.set(display := _Display(is_wanted))
    try:
        yield
    finally:
        _display.reset(token)
        if display.bar is not None:
            display.bar.close()


def advance(stage: str) -> None:
    """One more step of this stage is done."""
    display = _display.get()
    if not (display and display.is_wanted) or time.monotonic() < display.start + QUIET_SECONDS:
        return
    if display.bar is None:
        layout = "{desc}: step {n} [{elapsed}]"
        display.bar = tqdm(desc=stage, leave=False, disable=None, bar_format=layout)
    display.bar.set_description_str(stage, refresh=False)
    display.bar.update()
