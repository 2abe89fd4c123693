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


def is_surprising(z: Tensor) -> bool:
    """Whether standardised residuals hold an outlier, or are too large as a whole."""
    z = z[~z.isnan()]
    if not len(z):
        return False
    has_outlier = float(z.abs().max()) > stats.norm.isf(FALSE_ALARM / 2 / len(z))
    return bool(has_outlier or float(z.square().sum()) > stats.chi2.isf(FALSE_ALARM, len(z)))


def model_caveats(residuals: dict[str, Tensor], warn: bool) -> list[str]:
    """`residuals` maps a description of some predictions to their standardised errors."""
    for description, z in residuals.items():
        if is_surprising(z):
            caveat = (
                f"The model fails its checks: {description} were off by up to "
                f"{float(z.abs().nan_to_num(0.0).max()):.1f} standard deviations, so the promise "
                "may not hold. Check noise_std, transform a skewed objective, or use a "
                "rougher kernel."
            )
            if warn:
                warnings.warn(caveat, ModelCheckWarning, stacklevel=3)
            return [caveat]
    return []
