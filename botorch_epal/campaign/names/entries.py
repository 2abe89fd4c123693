"""How users describe each input of a named run, and an objective that has a target."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from botorch_epal.exceptions import InputError

# A wider range of integers is rounded to, and not listed.
MAX_LEVELS = 100_000


@dataclass(frozen=True)
class Real:
    """An input from `low` to `high`.

    Args:
        low: The lowest value.
        high: The highest value.
        log: Whether to search and model it on a log scale.
        step: If given, it takes only the values `low`, `low + step`, and so on.
        when: The levels of other inputs under which it exists, as in `{"kernel": ["poly"]}`.
            Elsewhere it is None.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)
    when: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included. The arguments are those of `Real`."""

    low: int
    high: int
    log: bool = False
    step: int | None = field(default=None, kw_only=True)
    when: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        _check_range(self)
        check_exact(str(self), [int(self.low), int(self.high)])
        if self.low % 1 or self.high % 1 or (self.step or 0) % 1:
            raise InputError(f"{self} must have whole numbers as its limits and step.")


@dataclass(frozen=True)
class Choice:
    """One of some listed levels. A plain list means `Choice(levels)`.

    Args:
        levels: Text, numbers, None, times or tuples of them.
        ordered: Whether neighbours in the list are alike, which saves evaluations.
        when: As for `Real`.
    """

    levels: Sequence[Any] = field(hash=False)
    ordered: bool = False
    when: Mapping[str, Any] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        levels: Any = self.levels.tolist() if hasattr(self.levels, "tolist") else self.levels
        if not isinstance(levels, list | tuple | range) or not levels:
            raise InputError(f"Choice needs a list of levels, got {self.levels!r:.200}.")
        if not isinstance(self.ordered, bool | np.bool_):
            raise InputError(f"Choice's ordered must be True or False, got {self.ordered!r}.")
        object.__setattr__(self, "levels", list(levels))


@dataclass(frozen=True)
class Target:
    """In `maximize`: an objective that is to be as near this value as can be.

    Its ε is about that distance, and a share such as "5%" is one of the value. Results and
    estimates are those of the output itself.
    """

    value: float

    def __post_init__(self) -> None:
        value: Any = self.value.item() if hasattr(self.value, "item") else self.value
        if type(value) not in (int, float) or not math.isfinite(value):
            raise InputError(f"Target needs a finite number, got {self.value!r}.")
        object.__setattr__(self, "value", float(value))


def check_exact(name: str, values: Iterable[Any]) -> None:
    """Designs are held as floats, which tell whole numbers apart only up to 2⁵³."""
    for value in values:
        if isinstance(value, numbers.Integral) and abs(int(value)) >= 2**53:
            raise InputError(
                f"{name} has the whole number {value}, but those from 2**53 on can't be told "
                "apart. Subtract an offset, or list such values as categories by name."
            )


def steps_of(entry: Real | Integer) -> list[Any]:
    """The values of a stepped input. Decimal arithmetic makes the third of step 0.1 be 0.3."""
    low, high, step = (Decimal(repr(float(x or 0))) for x in (entry.low, entry.high, entry.step))
    count = int((high - low) / step + Decimal("1e-9")) + 1
    if count > MAX_LEVELS:
        raise InputError(f"{entry} has over {MAX_LEVELS:,} steps. Leave step out, and round.")
    kind = int if isinstance(entry, Integer) else float
    return [kind(min(low + i * step, high)) for i in range(count)]


def _check_range(entry: Real | Integer) -> None:
    if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in (entry.low, entry.high)):
        raise InputError(f"{entry} must have finite numbers as limits.")
    if entry.low > entry.high:
        raise InputError(f"{entry} must have the lower limit first.")
    if entry.log and not isinstance(entry.log, bool | np.bool_):
        raise InputError(
            f"The third argument of {type(entry).__name__} is log, which must be True or False; "
            f"got {entry.log!r}. For a grid, write step=."
        )
    if entry.log and entry.low <= 0:
        raise InputError(f"{entry} must have positive limits for a log scale. A grid takes step=.")
    if entry.step is None:
        return
    if not isinstance(entry.step, numbers.Real) or not 0 < float(entry.step) < math.inf:
        raise InputError(f"{entry} must have a positive number as its step.")
    if entry.log:
        raise InputError(
            f"{entry} can't have both step and log. List its values in Choice(..., ordered=True)."
        )
