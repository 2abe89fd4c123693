"""Tests of a model against data that it did not see, by the order of the rows alone."""

from __future__ import annotations

from scipy import stats
from torch import Tensor

from botorch_epal.engine.constants import TRUST


def has_outlier(z: Tensor) -> bool:
    """Valid however the standardised residuals `z` are correlated."""
    return bool(len(z) and float(z.abs().max()) > stats.norm.isf(TRUST.false_alarm / 2 / len(z)))


def is_surprising(z: Tensor) -> bool:
    """Whether the errors of successive predictions hold an outlier, or are too large as a whole."""
    too_large = len(z) and float(z.square().sum()) > stats.chi2.isf(TRUST.false_alarm, len(z))
    return bool(too_large) or has_outlier(z)
