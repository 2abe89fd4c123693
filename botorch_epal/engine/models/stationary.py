"""Maximum a posteriori hyperparameters of a stationary kernel, in standardised units."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.nn.functional import normalize

from botorch_epal.engine.surrogates.kernels import PROFILES, same_design
from botorch_epal.engine.utils.tensors import like

# Noise is at least this fraction of the prior variance, so that float64 can factor the kernel.
JITTER = 1e-9
# Kernels that compete on marginal likelihood, by Matérn smoothness.
SMOOTHNESS = (math.inf, 2.5)
# Prior deviations of a log lengthscale: a part shared by all inputs, and one of its own. Keeping
# the second small stops a few points from declaring an input irrelevant.
SHARED_SPREAD, OWN_SPREAD = 1.0, 0.7
# The loss where the kernel can't be factored. L-BFGS-B needs it finite.
FAILED = 1e20


@dataclass(frozen=True)
class Evidence:
    """The observations of T tasks that share one kernel.

    Parameters are one vector: d log lengthscales; T each of log variances, means, log noise
    variances and log nuggets; and T (T − 1) / 2 numbers that set the tasks' correlations.
    """

    X: Tensor  # N x d, in the unit cube
    task: Tensor  # N
    y: Tensor  # N, standardised by task
    y_variance: Tensor  # N; NaN where it is to be inferred
    num_tasks: int
    is_categorical: Tensor  # d
    has_nugget: bool

    def subset(self, size: int) -> Evidence:
        # Every n-th row of a table in order could miss whole levels of an input.
        drawn = np.random.default_rng(0).permutation(len(self.y))[:size]
        rows = like(np.sort(drawn), self.task)
        columns = (column[rows] for column in (self.X, self.task, self.y, self.y_variance))
        X, task, y, y_variance = columns
        return Evidence(
            X, task, y, y_variance, self.num_tasks, self.is_categorical, self.has_nugget
        )

    @cached_property
    def prior(self) -> np.ndarray:
        """Rows: each parameter's normal prior mean and deviation, and its two limits."""
        d, T = self.X.shape[-1], self.num_tasks
        groups = [
            (d, math.log(0.4 * math.sqrt(d)), OWN_SPREAD, math.log(0.005), math.log(200)),
            (T, 0.5, 2.0, math.log(1e-2), math.log(1e5)),
            (T, 0.0, 5.0, -100, 100),
            (T, math.log(1e-3), 4.0, math.log(1e-10), math.log(2)),
            (T, math.log(1e-2), 3.0, math.log(1e-8), math.log(2)),
            (T * (T - 1) // 2, 0.0, 2.0, -30, 30),
        ]
        return np.array([values for count, *values in groups for _ in range(count)]).T

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Lengthscales, task covariance, means, noise variances and nuggets."""
        d, T = self.X.shape[-1], self.num_tasks
        lengthscale, variance, _, noise, nugget = theta[: d + 4 * T].exp().split([d, T, T, T, T])
        covariance = variance.unsqueeze(-1)
        if T > 1:
            factor = normalize(self._directions(theta)) * covariance.sqrt()
            covariance = factor @ factor.T
        return lengthscale, covariance, theta[d + T : d + 2 * T], noise, nugget

    def _directions(self, theta: Tensor) -> Tensor:
        """A row for each task. The cosines between rows are the tasks' correlations."""
        T = self.num_tasks
        return theta.new_ones(T).diag().index_put(self._below, theta[self.X.shape[-1] + 4 * T :])

    def _correlation_gradient(self, theta: Tensor, covariance: Tensor, G: Tensor) -> Tensor:
        """From the gradient `G` by the task covariance to that by the rows' free entries."""
        rows, std = self._directions(theta), covariance.diag().sqrt()
        unit = normalize(rows)
        by_unit = 2 * (G * std.outer(std)) @ unit
        across = by_unit - unit * (unit * by_unit).sum(-1, keepdim=True)
        return (across / rows.norm(dim=-1, keepdim=True))[self._below]

    def loss(self, values: np.ndarray, nu: float) -> tuple[float, np.ndarray]:
        """The negative log posterior and its gradient."""
        theta = like(values, self.y)
        lengthscale, covariance, mean, noise, nugget = self.split(theta)
        N, tasks = len(self.y), self._task_indicator

        numeric, categorical = self._distances
        rates = lengthscale**-2
        unit, p1, _ = PROFILES[nu].derivatives((numeric @ rates).view(N, N))
        if categorical is not None:
            factor = (-0.5 * (categorical @ rates)).exp().view(N, N)
            unit, p1 = unit * factor, p1 * factor
        B = tasks @ covariance @ tasks.T
        K = unit * B
        if self.has_nugget:
            K += self.same_row * (tasks @ nugget)
        diagonal = self.known_noise + self.inferred @ noise + JITTER * B.diag()
        fit, alpha, W = gaussian_loss(K + diagonal.diag(), self.y - tasks @ mean)

        WB = W * B
        by_distance = (WB * p1).flatten() @ numeric
        if categorical is not None:
            by_distance += (WB * unit).flatten() @ categorical
        G = tasks.T @ (W * unit + JITTER * W.diag().diag()) @ tasks
        gradient = [
            by_distance * rates,
            (G * covariance).sum(-1),
            -alpha @ tasks,
            W.diag() @ self.inferred * noise,
            (W * self.same_row).sum(0) @ tasks * nugget if self.has_nugget else 0 * nugget,
        ]
        if self.num_tasks > 1:
            gradient.append(self._correlation_gradient(theta, covariance, G))
        result = torch.cat([fit[None], *gradient]).cpu().numpy()
        if not np.isfinite(result).all():
            return FAILED, np.zeros_like(values)
        z = (values - self.prior[0]) / self.prior[1]
        d, pull = self.X.shape[-1], z.copy()
        pull[:d] -= z[:d].sum() / (d + (OWN_SPREAD / SHARED_SPREAD) ** 2)
        return result[0] + 0.5 * z @ pull, result[1:] + pull / self.prior[1]

    @cached_property
    def _distances(self) -> tuple[Tensor, Tensor | None]:
        """Squared distances along each input, `N² x d`: numeric, and between categories."""
        offsets = (self.X[:, None] - self.X).flatten(0, 1)
        if not self.is_categorical.any():
            return offsets.square(), None
        return offsets.square() * ~self.is_categorical, (offsets * self.is_categorical).sign().abs()

    @cached_property
    def _below(self) -> tuple[Tensor, ...]:
        return tuple(torch.tril_indices(self.num_tasks, self.num_tasks, -1, device=self.y.device))

    @cached_property
    def _task_indicator(self) -> Tensor:
        return self.y.new_ones(self.num_tasks).diag()[self.task]

    @cached_property
    def inferred(self) -> Tensor:
        return self._task_indicator * self.y_variance.isnan().unsqueeze(-1)

    @cached_property
    def known_noise(self) -> Tensor:
        return self.y_variance.nan_to_num(0.0)

    @cached_property
    def same_row(self) -> Tensor:
        return (same_design(self.X, self.X) & (self.task[:, None] == self.task)).to(self.y)


def standardise(Y: Tensor, fallback_scale: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and deviation, over the values that it has."""
    shift = Y.nanmean(0)
    scale = (Y - shift).square().nanmean(0).sqrt()
    return shift, torch.where(scale > 1e-13 * shift.abs(), scale, fallback_scale)


def gaussian_loss(K: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The negative log density, K⁻¹ residual, and W such that it changes by the sum of W ⊙ dK."""
    root, info = torch.linalg.cholesky_ex(K)
    inverse = torch.cholesky_inverse(root) if not info else torch.full_like(K, math.nan)
    alpha = inverse @ residual
    loss = 0.5 * residual @ alpha + root.diag().log().sum()
    return loss, alpha, 0.5 * (inverse - alpha.outer(alpha))


class Objective(Protocol):
    @property
    def prior(self) -> np.ndarray: ...

    def loss(self, values: np.ndarray, nu: float) -> tuple[float, np.ndarray]: ...


@dataclass(frozen=True)
class Fit:
    loss: float
    nu: float
    values: np.ndarray


def fit(evidence: Evidence, start: tuple[float, np.ndarray] | None) -> Fit:
    """The mode near a kernel and its parameters, or else the best from several fresh starts."""
    starts = [] if start is None else [start]
    if start is None:
        cold = evidence.prior[0]
        d, short, long = evidence.X.shape[-1], cold.copy(), cold.copy()
        short[:d] -= 1.2
        # Trends and bowls are fitted best by long lengthscales with a large variance.
        long[:d] += 0.7
        long[d : d + evidence.num_tasks] += 3.0
        fresh = [(SMOOTHNESS[0], long), (SMOOTHNESS[0], short), (SMOOTHNESS[1], cold)]
        if len(evidence.y) > 200:
            # Each step is cubic in the data, so only the best start sees all of them.
            best = best_fit(evidence.subset(200), fresh)
            fresh = [(best.nu, best.values)]
        starts += fresh
    best = best_fit(evidence, starts)
    if best.loss >= FAILED:
        raise FloatingPointError("the marginal likelihood is not finite at any start")
    return best


def best_fit(evidence: Objective, starts: list[tuple[float, np.ndarray]]) -> Fit:
    limits = evidence.prior[2:].T
    best = None
    with one_blas_thread():
        for nu, start in starts:
            found = minimize(
                evidence.loss,
                start.clip(limits[:, 0], limits[:, 1]),
                args=(nu,),
                jac=True,
                method="L-BFGS-B",
                bounds=limits,
                options={"maxiter": 100, "gtol": 0.02, "ftol": 1e-5},
            )
            # Near ties go to the earlier start, so that rounding doesn't decide.
            if best is None or found.fun < best.loss - 1e-2:
                best = Fit(float(found.fun), nu, found.x)
    assert best is not None
    return best


def one_blas_thread() -> AbstractContextManager:
    """BLAS threads that SciPy wakes for tiny matrices would spin against torch's."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
