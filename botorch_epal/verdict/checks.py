"""Tests of a model against data that it did not see, by the order of the rows alone."""

from __future__ import annotations

import torch
from scipy import stats
from torch import Tensor

from botorch_epal.surrogates.surrogate import Surrogate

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


def errors_of(earlier: Surrogate, X: Tensor, Y: Tensor) -> Tensor:
    """Standardised errors on later rows, each given those before it, from `posterior` alone."""
    mean, covariance = earlier.predict(X)[0], earlier.covariance(X[None])[0]
    errors = []
    for j, residual in enumerate((earlier.latent(Y) - mean).T):
        seen = ~Y[:, j].isnan()
        noise = earlier.noise[j] + (1e-6 * mean[seen, j]) ** 2 + 1e-300
        root = torch.linalg.cholesky_ex(covariance[j][seen][:, seen] + noise.diag()).L
        errors.append(torch.linalg.solve_triangular(root, residual[seen, None], upper=False)[:, 0])
    return torch.cat(errors).nan_to_num(1e9, 1e9, -1e9)
