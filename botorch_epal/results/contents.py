"""A result as its pictures and its report need it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.results.context import Context
from botorch_epal.results.explanation import Explanation
from botorch_epal.results.printing import Standing
from botorch_epal.results.views import array


@dataclass(frozen=True)
class Designs:
    X: Tensor
    Y: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Contents:
    standing: Standing
    context: Context
    trials: pd.DataFrame
    found: Designs
    shown: Designs  # those of the printed table
    train_X: Tensor
    spent: Tensor  # the cost by each step
    certified: Tensor  # the multiple of ε at each step
    explanation: Explanation | None


def best_compromise(gains: Tensor) -> int:
    """The row whose worst objective is furthest up its range."""
    values = array(gains)
    shares = (values.max(0) - values) / np.where(
        np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), 1
    )
    return int((shares.max(-1) + 1e-3 * shares.sum(-1)).argmin())


def sizes_of_epsilon(epsilon: np.ndarray, is_relative: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """`m`: ε in the objectives' own units, near the rows of `Y`."""
    typical = np.median(np.abs(Y), axis=0) if len(Y) else 0.0
    return np.where(is_relative, epsilon * typical, epsilon)
