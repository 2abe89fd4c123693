"""Tests of a model against data that it did not see, by the order of the rows alone."""

from __future__ import annotations

from scipy import special
from torch import Tensor

from botorch_epal.engine.constants import TRUST


def has_outlier(z: Tensor) -> bool:
    """Valid however the standardised residuals `z` are correlated."""
    return bool(len(z) and float(z.abs().max()) > _limit(z))


def is_surprising(z: Tensor) -> bool:
    """Whether the errors of successive predictions hold an outlier, or are too large as a whole."""
    if not len(z):
        return False
    level = TRUST.false_alarm
    return bool((z.square().sum() > special.chdtri(len(z), level)) | (z.abs().max() > _limit(z)))


def _limit(z: Tensor) -> float:
    return -special.ndtri(TRUST.false_alarm / 2 / len(z))
