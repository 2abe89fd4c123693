"""How inputs and objectives are laid out, in the pictures and in the report alike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.engine.spaces.conditions import is_active

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY = "#222222", "#777777"
SERIES = (BLUE, RED, GREEN, ORANGE, PINK, SKY, INK)
# As a share of an input's range, how far below it the designs lie at which it is inactive.
LANE = 0.3
MAX_TICKS, MAX_LETTERS = 4, 24


@dataclass(frozen=True)
class InputAxis:
    """An input's numbers, as tensors hold them, against what the user calls them."""

    name: str
    low: float
    high: float
    is_log: bool
    is_category: bool
    is_conditional: bool
    marks: dict[float, str]

    @staticmethod
    def all_of(names: Names, bounds: Tensor, log_dims: list[int]) -> list[InputAxis]:
        axes = []
        for i, column in enumerate(names.inputs):
            (low, high), is_log = bounds[:, i].tolist(), i in log_dims
            if column.levels is None or (column.is_numeric and len(column.levels) > 12):
                marks = {x: f"{x:g}" for x in _round_values(low, high, is_log, column.is_integer)}
            else:
                pairs = list(zip(column.codes, column.levels, strict=True))
                step = 1 if column.is_category else math.ceil(len(pairs) / (MAX_TICKS + 1))
                marks = {code: shortened(level) for code, level in pairs[::step]}
            flags = (is_log, column.is_category, bool(column.when))
            axes.append(InputAxis(str(column.name), low, high, *flags, marks))
        return axes

    @property
    def inactive(self) -> float:
        """The place beside the range that stands for no value."""
        return self.at(-LANE - 0.5 / max(len(self.marks), 1) * self.is_category)

    @property
    def ticks(self) -> dict[float, str]:
        return {self.inactive: "inactive"} | self.marks if self.is_conditional else self.marks

    @property
    def limits(self) -> tuple[float, float]:
        margin = 0.5 / max(len(self.marks) - 1, 1) if self.is_category else 0.06
        lowest = self.share(np.array(self.inactive)) if self.is_conditional else 0.0
        return self.at(float(lowest) - max(margin, 0.12 * self.is_conditional)), self.at(1 + margin)

    def placed(self, values: np.ndarray) -> np.ndarray:
        """NaN stands for an inactive input."""
        return np.where(np.isnan(values), self.inactive, values)

    def at(self, share: float) -> float:
        if self.is_log and self.high > self.low:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low or 0.5 * abs(self.low) or 1.0)

    def share(self, values: np.ndarray) -> np.ndarray:
        if self.is_log and self.high > self.low:
            return np.log(values / self.low) / math.log(self.high / self.low)
        return (values - self.low) / (self.at(1) - self.low)


def shown_inputs(names: Names, X: Tensor, upper: Tensor | None = None) -> np.ndarray:
    """`n x d`, with NaN where an input is inactive at a design, or in all of a cell."""
    upper = None if upper is None else upper.double()
    return array(X.masked_fill(~is_active(names.rules, X.double(), upper), torch.nan))


def view_of(front: np.ndarray, measured: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
    """`2 x m` limits that hold the front, and the measurements that are not far from it."""
    if not len(front):
        front = measured[np.isfinite(measured).all(-1)]
    if not len(front):
        return np.repeat([[0.0], [1.0]], measured.shape[-1], axis=1)
    low, high = np.fmin.reduce(front), np.fmax.reduce(front)
    reach = np.fmax(0.6 * (high - low), 5 * epsilon)
    near = np.vstack([front, measured[is_within(measured, np.stack([low - reach, high + reach]))]])
    low, high = np.fmin.reduce(near), np.fmax.reduce(near)
    margin = np.fmax(0.06 * (high - low), 0.5 * epsilon)
    margin = np.where(margin > 0, margin, 0.05 * np.abs(low) + (low == 0))
    return np.nan_to_num(np.stack([low - margin, high + margin]))


def is_within(Y: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return ((limits[0] <= Y) & (limits[1] >= Y)).all(-1)


def shortened(name: object, most: int = MAX_LETTERS) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def array(values: Tensor) -> np.ndarray:
    return values.double().cpu().numpy()


def _round_values(low: float, high: float, is_log: bool, is_whole: bool) -> list[float]:
    """A few round numbers in the range."""
    if high <= low:
        return [low]
    if is_log and high >= 100 * low:
        powers = range(math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9) + 1)
        return [10.0**power for power in powers[:: math.ceil(len(powers) / (MAX_TICKS - 1))]]
    size = 10 ** math.floor(math.log10((high - low) / MAX_TICKS))
    for step in (max(size * x, is_whole) for x in (1, 2, 5, 10, 20)):
        multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if len(multiples) <= MAX_TICKS:
            break
    return [float(i * step) for i in multiples] if len(multiples) > 1 else [low, high]
