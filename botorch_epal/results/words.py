"""Numbers and lists as a reader would say them."""

from __future__ import annotations

import math
import string
from collections.abc import Hashable, Iterable, Sequence

# A console or a file may have no Greek.
IN_ASCII = str.maketrans(
    {"ε": "epsilon", "δ": "delta", "−": "-", "…": "...", "×": "x", "√": "sqrt"}
)
MAX_NUMBERS = 12


def listed(parts: Iterable[object], word: str = "and") -> str:
    *first, last = [*map(str, parts)] or [""]
    return f"{', '.join(first)} {word} {last}" if first else last


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def trial_numbers(numbers: Sequence[int]) -> str:
    """Such as "trial 5", "trials 3 and 9" or "trials 8 to 15"."""
    numbers = sorted(numbers)
    if len(numbers) == 1:
        return f"trial {numbers[0]}"
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"trials {numbers[0]} to {numbers[-1]}"
    if len(numbers) > MAX_NUMBERS:
        shown = numbers[: MAX_NUMBERS - 2]
        return f"trials {listed([*shown, f'{len(numbers) - len(shown)} more'])}"
    return f"trials {listed(numbers)}"


def letters(place: int) -> str:
    """A, B, …, Z, AA and so on. Designs go by letters, since trials go by numbers."""
    rest, last = divmod(place, 26)
    return (letters(rest - 1) if rest else "") + string.ascii_uppercase[last]


def each(
    objectives: Sequence[Hashable],
    sizes: Sequence[float],
    is_relative: Sequence[bool],
    word: str = "and",
) -> str:
    """A difference in each objective, such as "3 in yield and 10% in waste"."""
    rows = zip(objectives, sizes, is_relative, strict=True)
    return listed((f"{_size(size, is_share)} in {name}" for name, size, is_share in rows), word)


def _size(value: float, is_share: bool) -> str:
    rounded = float(f"{100 * value if is_share else value:.3g}")
    return f"{rounded:zg}%" if is_share else f"{rounded:zg}"


def estimate_and_range(value: float, lower: float, upper: float, epsilon: float) -> tuple[str, str]:
    """To the digits that matter beside ε. The range is empty if there is none to show."""
    if not math.isfinite(upper - lower) or not epsilon > 0:
        return number(value), ""
    if upper - lower <= 1e-9 * epsilon:  # it is known exactly
        return f"{value:z.6g}", ""
    digits = 1 - math.floor(math.log10(epsilon))
    form = f"z.{max(digits, 0)}f" if -4 <= digits <= 6 else "z.4g"
    middle, low, high = (format(x, form) for x in (value, lower, upper))
    return middle, "" if low == high else f"({low} to {high})"


def amount(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 1000 else f"{cost:.4g}"


def number(value: float) -> str:
    return f"{value:z.4g}"


def setting(value: object) -> str:
    """A number that was typed or rounded keeps its digits. Any other gets five."""
    if not isinstance(value, float):
        return str(value)
    is_rounded = float(f"{value:.9g}") == float(f"{value:.13g}")
    return f"{value:z.9g}" if is_rounded or 1e5 <= abs(value) < 1e9 else f"{value:z.5g}"


def as_percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
