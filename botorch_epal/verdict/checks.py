"""Tests of the model against the data that it did not see."""

from __future__ import annotations

import warnings

from scipy import stats
from torch import Tensor

from botorch_epal.exceptions import ModelCheckWarning

# A run doesn't stop until its last so many measurements agree with the predictions for them.
# Older predictions came from hyperparameters that have since been replaced.
MIN_CHECKS = 5
# The chance that each of the two tests below rejects a correct model.
FALSE_ALARM = 0.001

UNTESTED = "The model has not been tested by enough data, so its certificate can't be trusted yet."


def latest(surprise: Tensor) -> Tensor:
    """The last `MIN_CHECKS` rows that were compared with a prediction."""
    return surprise[(~surprise.isnan()).any(-1)][-MIN_CHECKS:]


def has_outlier(z: Tensor) -> bool:
    """Valid however the standardised residuals `z` are correlated."""
    z = z[~z.isnan()]
    return bool(len(z) and float(z.abs().max()) > stats.norm.isf(FALSE_ALARM / 2 / len(z)))


def is_surprising(z: Tensor) -> bool:
    """Whether the errors of successive predictions hold an outlier, or are too large as a whole."""
    z = z[~z.isnan()]
    too_large = len(z) and float(z.square().sum()) > stats.chi2.isf(FALSE_ALARM, len(z))
    return bool(too_large) or has_outlier(z)


def model_caveats(surprise: Tensor, left_out: Tensor, warn: bool) -> list[str]:
    """From the errors of a run's predictions, and the model's leave-one-out residuals."""
    if is_surprising(z := latest(surprise)):
        predictions = "its latest predictions"
    elif has_outlier(z := left_out):
        predictions = "leave-one-out predictions"
    else:
        return []
    caveat = (
        f"The model fails its checks: {predictions} were off by up to "
        f"{float(z.abs().nan_to_num(0.0).max()):.1f} standard deviations, so the promise may not "
        "hold. Check noise_std, transform a skewed objective, or use a rougher kernel."
    )
    if warn:
        warnings.warn(caveat, ModelCheckWarning, stacklevel=3)
    return [caveat]
