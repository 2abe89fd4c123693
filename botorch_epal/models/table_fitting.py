"""Maximum a posteriori hyperparameters for a `TableKernel`, and whether it earns its place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.models.stationary import FAILED, JITTER, Evidence, Fit, best_fit, gaussian_loss
from botorch_epal.surrogates.table import MATERN, TableKernel
from botorch_epal.tensors import like

# With fewer observations the larger model fits them too well, and runs stop falsely.
OBSERVATIONS_A_PARAMETER = 4
# Time and memory of a fit grow with the inputs times the square of the observations.
MAX_INPUTS, MAX_OBSERVATIONS = 12, 500
# Predictions cost about five times the stationary kernel's, and each step makes one for every row.
MAX_POOL_SIZE = 20_000


@dataclass(frozen=True)
class TableEvidence:
    """One output's observations, under the table kernel.

    Parameters are one vector: d each of warps, log trend lengthscales, logit trend shares and log
    detail lengthscales; c log amplitudes; log u; the log variance, mean, log noise and log nugget.
    """

    data: Evidence
    categories: Tensor  # c x 2, as in `TableKernel`

    @property
    def is_enough(self) -> bool:
        N, d = self.data.X.shape
        needed = OBSERVATIONS_A_PARAMETER * self.prior.shape[1]
        return d <= MAX_INPUTS and min(N, MAX_OBSERVATIONS) >= needed

    @cached_property
    def prior(self) -> np.ndarray:
        """As for `Evidence`, whose last four parameters these share."""
        d, shared = self.data.X.shape[-1], self.data.prior
        lengthscale, _, lowest, highest = shared[:, 0]
        groups = [
            (d, 0.0, 1.0, -5, 5),
            (d, lengthscale, 1.0, lowest, highest),
            (d, 0.0, 1.5, -8, 8),
            (d, lengthscale - 1, 1.0, lowest, highest),
            (len(self.categories), 0.0, 1.0, -5, 5),
            (1, -3.5, 2.0, -20, 10),
        ]
        own = np.array([values for count, *values in groups for _ in range(count)]).T
        return np.hstack([own, shared[:, d:]])

    def split(self, theta: Tensor) -> tuple[TableKernel, Tensor, Tensor, Tensor]:
        """The kernel over the unit cube, the variance that scales it, the mean and the noise."""
        d = self.data.X.shape[-1]
        warp, trend, share, detail = theta[: 4 * d].view(4, d)
        detail_variance, variance, mean, noise, nugget = theta[-5:].unsqueeze(-1)
        kernel = TableKernel(
            low=torch.zeros_like(warp),
            width=torch.ones_like(warp),
            is_categorical=self.data.is_categorical,
            categories=self.categories,
            warp=warp,
            trend_lengthscale=trend.exp(),
            trend_share=share.sigmoid(),
            detail_lengthscale=detail.exp(),
            detail_variance=detail_variance.exp(),
            row_variance=(nugget - variance).exp(),
            log_amplitude=theta[4 * d : -5],
        )
        return kernel, variance.exp().unsqueeze(-1), mean, noise.exp()

    def loss(self, values: np.ndarray, nu: float) -> tuple[float, np.ndarray]:
        """The negative log posterior and its gradient. `nu` is always 5/2."""
        data = self.data
        kernel, variance, mean, noise = self.split(like(values, data.y))
        # These are the terms of `TableKernel`, kept apart for the gradient: `d x N x N`.
        position, share = kernel.position(data.X).T, kernel.trend_share[:, None, None]
        offset = position.unsqueeze(-1) - position.unsqueeze(-2)
        s = torch.where(data.is_categorical[:, None, None], offset.sign(), offset).square()
        trend_rate, detail_rate = kernel.trend_lengthscale**-2, kernel.detail_lengthscale**-2
        correlation, trend_p1, _ = MATERN.derivatives(s * trend_rate[:, None, None])
        factors = 1 + share * (correlation - 1)
        shape, detail_p1, _ = MATERN.derivatives(torch.tensordot(detail_rate, s, dims=1))
        amplitude = kernel.amplitude(data.X)
        scales = variance * amplitude.outer(amplitude)
        trend = variance * factors.prod(0)
        detail = scales * kernel.detail_variance * shape
        rows = scales * kernel.row_variance * data.same_row

        inferred = data.inferred[:, 0]
        diagonal = data.known_noise + inferred * noise + JITTER * variance[0]
        K = trend + detail + rows + diagonal.diag()
        fit, alpha, W = gaussian_loss(K, data.y - mean)

        by_factor = W * trend * share / factors
        # Both are −2 times the gradient by s.
        by_trend = by_factor * trend_p1 * trend_rate[:, None, None]
        by_detail = W * scales * detail_p1 * (kernel.detail_variance * detail_rate)[:, None, None]
        by_position = -2 * ((by_trend + by_detail) * offset).sum(-1)
        inside = position.clamp(0, 1)
        gradient = [
            (by_position * inside * (inside - 1)).sum(-1) * ~data.is_categorical,
            (by_trend * s).sum((1, 2)),
            (by_factor * (correlation - 1)).sum((1, 2)) * (1 - kernel.trend_share),
            (by_detail * s).sum((1, 2)),
            2 * (W * (detail + rows)).sum(-1) @ kernel.membership(data.X),
            (W * detail).sum(),
            (W * (trend + detail)).sum() + JITTER * variance[0] * W.trace(),
            -alpha.sum(),
            W.diag() @ inferred * noise,
            (W * rows).sum(),
        ]
        result = torch.hstack([fit, *gradient]).cpu().numpy()
        if not np.isfinite(result).all():
            return FAILED, np.zeros_like(values)
        z = (values - self.prior[0]) / self.prior[1]
        return result[0] + 0.5 * z @ z, result[1:] + z / self.prior[1]


def fit_table(
    evidence: TableEvidence, rival: Fit, previous: np.ndarray | None, restart: bool
) -> tuple[np.ndarray, bool]:
    """The fitted parameters, and whether they beat the stationary `rival` by Akaike's rule."""
    if not evidence.is_enough:
        return evidence.prior[0], False
    evidence = replace(evidence, data=evidence.data.subset(MAX_OBSERVATIONS))
    starts = [] if previous is None else [previous]
    if restart or previous is None:
        starts.append(evidence.prior[0])
    best = best_fit(evidence, [(MATERN.nu, start) for start in starts])
    extra_parameters = len(best.values) - len(rival.values)
    return best.values, best.loss + extra_parameters < evidence.data.loss(rival.values, rival.nu)[0]
