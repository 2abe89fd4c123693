"""Numbers as people type them, and as spreadsheets save them in any country."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

from botorch_epal.campaign.names.states import as_state

EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "--", "\u2013", "\u2014"}
PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
# The mark in 1,234 and in 1.234 may be a decimal one, or may part the thousands.
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,\s'’])\d{3}(?:\2\d{3})*)(?:([.,])(\d+))?")


def is_empty(cell: Any) -> bool:
    """Whether a cell that should hold a number holds nothing."""
    if not isinstance(cell, str) or cell[:1].isdigit():  # as most cells of a large sheet are
        return cell is None
    return cell.strip().lower() in EMPTY or as_state(cell) == "pending"


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Those of the two that some cell shows to be a decimal mark."""
    marks: set[str] = set()
    for cell in cells:
        if not isinstance(cell, str) or not {mark for mark in ".," if mark in cell} - marks:
            continue
        if PLAIN.fullmatch(text := _tidied(cell)):
            marks |= set() if EITHER.fullmatch(text) else {".", ","} & set(text)
        elif (found := GROUPED.fullmatch(text)) and found[3] not in (None, found[2]):
            marks.add(found[3])
    return marks


def as_number(cell: Any, marks: set[str]) -> float:
    """NaN for an empty cell. A `ValueError` says what is wrong with any other that is no number.

    `marks` are the file's decimal marks.
    """
    if type(cell) in (int, float):
        return float(cell)
    if is_empty(cell):
        return math.nan
    if not isinstance(cell, str):
        raise ValueError(f"has {cell}, not a number")
    if PLAIN.fullmatch(text := _tidied(cell)):
        if EITHER.fullmatch(text) and (marks != {","} if "," in text else marks == {","}):
            plain = re.sub("[.,]", "", text)
            raise ValueError(
                f"has {cell!r}, which may be {plain} or {text.replace(',', '.')}. Write {plain}, "
                f"or {text}0"
            )
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise ValueError(f"has {cell!r}, which is too large")
        return value
    if (found := GROUPED.fullmatch(text)) and found[3] != found[2]:
        return float(f"{found[1].replace(found[2], '')}.{found[4] or 0}")
    raise ValueError(f"has the text {cell!r:.80}, not a number")


def is_shown_as(exact: float, shown: float) -> bool:
    """Whether a spreadsheet may have saved `exact` as `shown`.

    Excel's CSV files have at least eleven characters of a number, or six digits and an exponent.
    """
    if exact == shown or not 0 < abs(exact) < math.inf or math.isnan(shown):
        return exact == shown or (math.isnan(exact) and math.isnan(shown))
    power = math.floor(math.log10(abs(exact)))
    fewest = max(10 + min(power, 0), power + 1) if -4 <= power < 11 else 6
    digits = next(n for n in range(fewest, 18) if float(f"{shown:.{n}g}") == shown)
    return abs(exact - shown) <= 0.5000001 * 10.0 ** (power + 1 - digits) + math.ulp(exact)


def _tidied(text: str) -> str:
    return text.strip().strip("\u200b\ufeff").replace("\u2212", "-").removeprefix("'")
