"""One input's values, and the numbers that stand for them in tensors."""

from __future__ import annotations

import itertools
import math
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import Choice, Integer, Real, check_exact, steps_of
from botorch_epal.campaign.names.plain import savable
from botorch_epal.exceptions import InputError

# A spelling this many times rarer than another that differs only in case is a slip.
RARE = 5
# Numbers this close, relatively, are one level. Single precision is within it.
SAME_NUMBER = 2e-7
READ_AS_EMPTY = {"", "#n/a", "<na>", "n/a", "na", "nan", "none", "null"}


@dataclass(frozen=True)
class Column:
    """Numbers stand for themselves, as do ordered numeric levels. Other levels go by position."""

    name: Hashable
    is_integer: bool = False
    levels: list[Any] | None = None
    is_ordered: bool = False
    when: dict[Hashable, list[Any]] = field(default_factory=dict)
    former: list[Any] = field(default_factory=list)  # categories that only earlier trials have

    @staticmethod
    def of_entry(name: Hashable, entry: Any) -> Column:
        if isinstance(entry, list) and entry:
            entry = Choice(entry)
        if not isinstance(entry, Real | Integer | Choice):
            raise InputError(
                f"bounds[{name!r}] must be Real(low, high), Integer(low, high), Choice(levels) or "
                f"a list of categories, got {entry!r:.200}."
            )
        when = _read_condition(name, entry.when)
        if not isinstance(entry, Choice):
            steps = None if entry.step is None else steps_of(entry)
            return Column(name, isinstance(entry, Integer), steps, steps is not None, when)
        levels = [savable(f"bounds[{name!r}]", level) for level in entry.levels]
        if entry.ordered:
            check_exact(f"bounds[{name!r}]", levels)
        if len(set(levels)) < len(levels):
            raise InputError(f"bounds[{name!r}] must list each category once, got {levels!r:.200}.")
        return Column(name, levels=levels, is_ordered=bool(entry.ordered), when=when)

    @staticmethod
    def of_series(column: pd.Series, is_category: bool) -> Column:
        """Text is a category, unless it looks like numbers that were not read as such."""
        types = pd.api.types
        is_category |= isinstance(column.dtype, pd.CategoricalDtype)
        kind = types.infer_dtype(column)
        numeric = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        if not is_category and kind in numeric:
            if kind == "integer":
                check_exact(f"choices[{column.name!r}]", column.dropna().unique().tolist())
            return Column(column.name, kind == "integer")
        cells = column.tolist()
        for row, cell in enumerate(cells):
            if frames.is_missing(cell):
                advice = ' pandas reads "None" and "NA" as empty, unless keep_default_na=False.'
                raise frames.cell_error("choices", column, row, "is empty", advice)
        levels = list(dict.fromkeys(savable(f"choices[{column.name!r}]", x) for x in cells))
        if not is_category:
            _check_text(column, cells, levels)
        return Column(column.name, levels=levels)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether its values stand for themselves."""
        if self.levels is None:
            return True
        if not self.is_ordered or not all(map(_is_number, self.levels)):
            return False
        return len({a < b for a, b in itertools.pairwise(self.levels)}) <= 1

    @property
    def is_category(self) -> bool:
        return self.levels is not None and not self.is_ordered

    @cached_property
    def codes(self) -> list[float]:
        """The number that stands for each level."""
        levels = self.levels or []
        return list(map(float, levels if self.is_numeric else range(len(levels))))

    def encode(self, cells: Sequence[Any]) -> np.ndarray:
        """The number for each value, or NaN for a value that has none."""
        if not self.is_numeric:
            return np.array(list(map(self._position, cells)), dtype=float)
        values = frames.numbers_or_nan(cells)
        if self.levels is None:
            return values
        nearest = self._nearest_code(values)
        return np.where(_is_close(values, nearest, np.ptp(self.codes)), nearest, values)

    def decode(self, values: np.ndarray) -> list[Any]:
        if not self.is_numeric:
            return [self.known[round(code)] for code in values.tolist()]
        if self.levels is not None:
            by_code = dict(zip(self.codes, self.levels, strict=True))
            return [by_code.get(value, value) for value in values.tolist()]
        cells = values.tolist()
        return [int(x) if x % 1 == 0 else x for x in cells] if self.is_integer else cells

    def code_of(self, option: str, value: Any) -> float:
        """The number that stands for one of the input's values."""
        if np.isnan(code := float(self.encode([value])[0])):
            raise self.refusal(option, pd.Series([value], dtype=object, name=self.name), 0)
        if self.levels is not None and code not in self.codes:
            advice = frames.suggestion(value, self.levels)
            raise InputError(f"{option} has the unknown level {value!r} of {self.name!r}.{advice}")
        return code

    def refusal(self, name: str, column: pd.Series, row: int) -> InputError:
        """The error for a cell that `encode` has no number for."""
        if self.is_numeric:
            return frames.not_a_number(name, column, row)
        cell, advice = column.iloc[row : row + 1].tolist()[0], ""
        if len(levels := self._sources_of(cell)) > 1:
            advice = " Use write_sheet and read_sheet, or dtype=str and keep_default_na=False."
            return frames.cell_error(
                name, column, row, f"has {cell!r}, which may be any of {levels}", advice
            )
        if frames.is_missing(cell):
            if any(isinstance(level, str) for level in self.known):
                advice = ' pandas reads "None" and "NA" as empty, unless keep_default_na=False.'
            return frames.cell_error(name, column, row, "is empty", advice)
        advice = frames.suggestion(cell, self.levels or [])
        return frames.cell_error(name, column, row, f"has the unknown level {cell!r}", advice)

    def _position(self, cell: Any) -> float:
        if isinstance(cell, Hashable) and cell in self._by_value:
            return self._by_value[cell]
        if len(self._sources_of(cell)) > 1:
            return math.nan
        # A trip through a file turns True into "TRUE", "7" into 7, and adds spaces.
        text = "None" if frames.is_missing(cell) else str(cell)
        for spelling in (text, *_spellings(text)):
            if spelling in self._by_text:
                return self._by_text[spelling]
        is_same = [
            _is_number(cell) and _is_number(level) and _is_close(cell, level, 0.0)
            for level in self.known
        ]
        return is_same.index(True) if sum(is_same) == 1 else math.nan

    def _sources_of(self, cell: Any) -> list[Any]:
        """The levels of text from which a reader of files may have made a cell that is no text."""
        if isinstance(cell, str):
            return []
        if frames.is_missing(cell):
            return [
                x
                for x in self.known
                if x is None or (isinstance(x, str) and x.strip().lower() in READ_AS_EMPTY)
            ]
        return self._by_meaning.get(_spellings(str(cell))[-1], [])

    @cached_property
    def _by_meaning(self) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        for level in self.known:
            found.setdefault(_spellings(str(level))[-1], []).append(level)
        return found

    def _nearest_code(self, values: np.ndarray) -> np.ndarray:
        codes = np.sort(self.codes)
        return codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, values)]

    @cached_property
    def known(self) -> list[Any]:
        """Today's levels, and then the former ones."""
        return [*(self.levels or ()), *self.former]

    @cached_property
    def _by_value(self) -> dict[Any, int]:
        return {level: code for code, level in enumerate(self.known)}

    @cached_property
    def _by_text(self) -> dict[str, int]:
        """Each level's own text, and the other spellings that only one level has."""
        texts = ["None" if frames.is_missing(level) else str(level) for level in self.known]
        pairs = [(other, code) for code, text in enumerate(texts) for other in _spellings(text)]
        counts = Counter(other for other, _ in pairs)
        unambiguous = {other: code for other, code in pairs if counts[other] == 1}
        return unambiguous | {text: code for code, text in enumerate(texts)}


def _spellings(text: str) -> list[str]:
    trimmed = frames.trimmed(text).removesuffix(" 00:00:00")
    if trimmed.lower() in ("true", "false"):
        return [trimmed.capitalize()]
    is_number = frames.parses(trimmed) and math.isfinite(float(trimmed))
    return list(dict.fromkeys([trimmed, repr(float(trimmed))])) if is_number else [trimmed]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_close(value: Any, level: Any, extent: float) -> Any:
    """Whole numbers are exact. `extent` gives a level of 0 something to be relative to."""
    allowed = SAME_NUMBER * np.abs(level) * (value % 1 != 0) + 1e-12 * extent
    return np.abs(value - level) <= allowed


def _read_condition(name: Hashable, when: Any) -> dict[Hashable, list[Any]]:
    if when is not None and not isinstance(when, Mapping):
        raise InputError(
            f"bounds[{name!r}]: when must map inputs to their levels, as in "
            f"{{'kernel': ['poly']}}; got {when!r:.200}."
        )
    return {
        parent: [
            savable(f"bounds[{name!r}].when", level)
            for level in (levels if isinstance(levels, list | tuple | set | range) else [levels])
        ]
        for parent, levels in (when or {}).items()
    }


def _check_text(column: pd.Series, cells: list[Any], levels: list[Any]) -> None:
    advice = ' Convert it to numbers, or use astype("category") if these are categories.'
    texts = [level for level in levels if isinstance(level, str)]
    numeric: set[Any] = {text for text in texts if frames.NUMBER_AS_TEXT.fullmatch(text)}
    numeric |= {x for x in levels if isinstance(x, numbers.Real) and not isinstance(x, bool)}
    # Digits with leading zeros are labels.
    is_code = all(map(str.isdigit, texts)) and any(len(t) > 1 and t[0] == "0" for t in texts)
    if texts and not is_code and 2 * sum(cell in numeric for cell in cells) > len(cells):
        rows = [row for row, cell in enumerate(cells) if isinstance(cell, str)]
        row = min(rows, key=lambda row: frames.parses(cells[row]))
        problem = f"has the text {cells[row]!r}, where the column looks like numbers"
        raise frames.cell_error("choices", column, row, problem, advice)
    seen: dict[str, str] = {}
    counts = Counter(cells)
    for text in sorted(texts, key=lambda text: -counts[text]):
        # Case tells Co from CO, so it marks a slip only in a spelling that is far the rarer.
        bare = bare_text(text)
        first = seen.get(bare) or seen.get(bare.casefold(), text)
        if first != text and (bare_text(first) == bare or counts[first] >= RARE * counts[text]):
            problem = f"has {text!r}, which looks like a slip for {first!r}"
            advice = ' Mend it, or use astype("category") if they are different categories.'
            raise frames.cell_error("choices", column, cells.index(text), problem, advice)
        seen |= {bare: text, bare.casefold(): seen.get(bare.casefold(), text)}


def bare_text(text: str) -> str:
    """Without what copying and typing add: odd forms of letters, spaces, marks and a full stop."""
    text = re.sub(r"\x1b\[[\d;]*m|\s|[\x00-\x1f\u200b-\u200d\ufeff]|\.$", "", text)
    return unicodedata.normalize("NFKC", text)
