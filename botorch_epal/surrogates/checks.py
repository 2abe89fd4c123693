"""Tests of a model against data that it did not see, by the order of the rows alone."""

from __future__ import annotations

from scipy import stats
from torch import Tensor

# A run doesn't stop until its last so many measurements agree with the predictions for them.
MIN_CHECKS = 5
# The chance that each of the two tests below rejects a correct model.
FALSE_ALARM = 0.001


def has_outlier(z: Tensor) -> bool:
    """Valid however the standardised residuals `z` are correlated."""
    return bool(len(z) and float(z.abs().max()) > stats.norm.isf(FALSE_ALARM / 2 / len(z)))


def is_surprising(z: Tensor) -> bool:
    """Whether the errors of successive predictions hold an outlier, or are too large as a whole."""
    too_large = len(z) and float(z.square().sum()) > stats.chi2.isf(FALSE_ALARM, len(z))
    return bool(too_large) or has_outlier(z)
