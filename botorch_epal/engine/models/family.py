"""The posterior density of the default model's hyperparameters, in standardised units.

It is evaluated thousands of times on small matrices, so it runs in NumPy on the host.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from botorch_epal.engine.models.stationary import FAILED, JITTER

# Several vectors are evaluated together while their terms stay in the cache.
CACHED_TERMS = 30_000


class Parameters(NamedTuple):
    rate: np.ndarray  # d, and the rest as in `FamilyKernel`
    share: np.ndarray
    blend: np.ndarray
    trend_variance: np.ndarray
    detail_variance: np.ndarray
    detail_rate: np.ndarray
    noise: np.ndarray  # T
    nugget: np.ndarray  # T
    task_covariance: np.ndarray  # T x T


@dataclass(frozen=True)
class FamilyEvidence:
    """The N observations, at n designs, of T tasks that share one kernel.

    Parameters are one vector: d log lengthscales, d logit shares, a logit blend for each warped
    input, log v, log u, log r, T log noise variances, T log nuggets and, for several tasks, T log
    scales and T (T − 1) / 2 numbers that set their correlations.
    """

    plain: np.ndarray  # n x d: distinct designs in the unit cube
    warped: np.ndarray  # n x d
    is_warped: np.ndarray  # d
    is_categorical: np.ndarray  # d
    design: np.ndarray  # N
    task: np.ndarray  # N
    y: np.ndarray  # N, standardised by task
    y_variance: np.ndarray  # N; NaN where it is to be inferred
    num_tasks: int
    has_nugget: bool

    @cached_property
    def prior(self) -> np.ndarray:
        """Rows: each parameter's normal prior mean and own deviation, and its two limits."""
        d, T = self.plain.shape[-1], self.num_tasks
        groups = [
            (d, math.log(0.4 * math.sqrt(d)), 0.7, math.log(0.01), math.log(200)),
            (d, 0.0, 1.5, -10, 10),
            (int(self.is_warped.sum()), 0.0, 3.0, -10, 10),
            (1, 0.5, 2.0, math.log(1e-3), math.log(1e5)),
            (1, -4.0, 2.5, -20, math.log(100)),
            (1, 1.1, 0.5, 0, 4),
            (T, math.log(1e-3), 4.0, math.log(1e-10), math.log(2)),
            (T, math.log(1e-2), 3.0, math.log(1e-8), math.log(2)),
            (T * (T > 1), 0.0, 0.5, -4, 4),
            (T * (T - 1) // 2, 0.0, 2.0, -30, 30),
        ]
        return np.array([values for count, *values in groups for _ in range(count)]).T

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """Lengthscales, and shares, also move together, so few points can't single an input out."""
        d, covariance = self.plain.shape[-1], np.diag(self.prior[1] ** 2)
        covariance[:d, :d] += 1.0**2
        covariance[d : 2 * d, d : 2 * d] += 2.0**2
        return np.linalg.inv(covariance)

    def split(self, theta: np.ndarray) -> Parameters:
        """The parameters in `... x P` vectors, each with the same leading dimensions."""
        d, T, start = self.plain.shape[-1], self.num_tasks, self._num_input_parameters
        odds, blend = np.exp(theta[..., : start + 3 + 2 * T]), np.zeros((*theta.shape[:-1], d))
        chance = odds[..., d:start] / (1 + odds[..., d:start])
        blend[..., self.is_warped] = chance[..., d:]
        v, u, r = (odds[..., start + i] for i in range(3))
        noise, nugget = odds[..., start + 3 : -T], odds[..., -T:] * self.has_nugget
        tasks = self._task_covariance(theta[..., start + 3 + 2 * T :])
        return Parameters(
            odds[..., :d] ** -2, chance[..., :d], blend, v, u, r * r, noise, nugget, tasks
        )

    def energy(self, theta: np.ndarray) -> float:
        """The negative log posterior density."""
        return float(self.energies(theta[None])[0])

    def energies(self, thetas: np.ndarray) -> np.ndarray:
        """The same for each of several vectors."""
        size = max(1, CACHED_TERMS // self._offsets[0].size)
        if len(thetas) > size:
            return np.concatenate(
                [self.energies(thetas[i : i + size]) for i in range(0, len(thetas), size)]
            )
        p, found = self.split(thetas), []
        for theta, K in zip(thetas, self._covariance(p, self._terms(p).kernel), strict=True):
            root, info = lapack.dpotrf(K.T, 1, 0, 1)
            found.append(FAILED if info else self._energy(theta, root))
        return np.array(found)

    def loss(self, theta: np.ndarray, nu: float) -> tuple[float, np.ndarray]:
        """`energy` and its gradient. There is no choice of `nu` here."""
        p = self.split(theta)
        terms = self._terms(p)
        root, info = lapack.dpotrf(self._covariance(p, terms.kernel), lower=1)
        if info or (energy := self._energy(theta, root)) >= FAILED:
            return FAILED, np.zeros_like(theta)
        inverse = _inverse(root)
        alpha = inverse @ self.y
        W = 0.5 * (inverse - np.outer(alpha, alpha))
        by_pair = np.bincount(self._pair.ravel(), (W * self._tasks(p)).ravel(), len(terms.kernel))
        gradient = [self._kernel_slopes(p, terms) @ by_pair]
        own = (
            (W.diagonal() * self._infers, self.task),
            (W[self._same_row], self.task[self._same_row[0]]),
        )
        for size, (weights, task) in zip((p.noise, p.nugget), own, strict=True):
            gradient.append(size * np.bincount(task, weights, self.num_tasks))
        gradient.append(np.array([np.vdot(W, dK) for dK in self._task_slopes(theta, terms)]))
        return energy, np.concatenate(gradient) + self.prior_precision @ (theta - self.prior[0])

    def precision(self, theta: np.ndarray) -> np.ndarray:
        """The Fisher information plus the prior's: the curvature of a Laplace approximation."""
        p = self.split(theta)
        terms = self._terms(p)
        root, info = lapack.dpotrf(self._covariance(p, terms.kernel), lower=1)
        if info:
            return self.prior_precision
        whiten, tasks = lapack.dtrtri(root, lower=1)[0], self._tasks(p)
        slopes = [slope[self._pair] * tasks for slope in self._kernel_slopes(p, terms)]
        slopes += self._noise_slopes(p) + self._task_slopes(theta, terms)
        flat = np.stack([(whiten @ dK @ whiten.T).ravel() for dK in slopes])
        return 0.5 * flat @ flat.T + self.prior_precision

    def _energy(self, theta: np.ndarray, root: np.ndarray) -> float:
        z, shift = lapack.dtrtrs(root, self.y, lower=1)[0], theta - self.prior[0]
        energy = (
            0.5 * (z @ z + shift @ self.prior_precision @ shift) + np.log(root.diagonal()).sum()
        )
        return float(energy) if np.isfinite(energy) else FAILED

    def _terms(self, p: Parameters) -> _Terms:
        """Between each pair of designs once."""
        offset, stretch = self._offsets
        if stretch is not None:
            offset = offset + p.blend[..., None] * stretch
        z = np.square(offset) * p.rate[..., None]
        near = np.minimum(z, 200)
        near *= -0.5
        np.exp(near, out=near)
        near *= p.share[..., None]
        factors = near + (1 - p.share[..., None])
        trend = p.trend_variance[..., None] * factors.prod(-2)
        a = np.sqrt(5 * p.detail_rate[..., None] * z.sum(-2))
        decay = p.detail_variance[..., None] * np.exp(-np.minimum(a, 100))
        detail = (1 + a + a * a / 3) * decay
        return _Terms(offset, z, near, factors, trend, a, decay, detail, trend + detail + 1)

    def _covariance(self, p: Parameters, kernel: np.ndarray) -> np.ndarray:
        K, N = kernel.take(self._pair, axis=-1), len(self.y)
        if self.num_tasks > 1:
            K *= self._tasks(p)
        diagonal = K.reshape(*K.shape[:-2], -1)[..., :: N + 1]
        noise = np.where(self._infers, p.noise[..., self.task], self.y_variance)
        diagonal += JITTER * diagonal + noise
        if self.has_nugget:
            first, second = self._same_row
            K[..., first, second] += p.nugget[..., self.task[first]]
        return K

    def _kernel_slopes(self, p: Parameters, terms: _Terms) -> np.ndarray:
        """`parameters x pairs`, for the parameters up to log r."""
        by_factor = terms.trend / terms.factors
        by_distance = 5 / 3 * p.detail_rate * (1 + terms.a) * terms.decay
        by_z = by_factor * terms.near + by_distance  # −2 times the slope by z
        share = p.share[:, None]
        slopes = [by_z * terms.z, by_factor * (terms.near - share) * (1 - share)]
        if (stretch := self._offsets[1]) is not None:
            scale = -p.rate * p.blend * (1 - p.blend)
            slopes.append((by_z * terms.offset * stretch * scale[:, None])[self.is_warped])
        return np.vstack([*slopes, terms.trend, terms.detail, -by_distance * terms.z.sum(0)])

    def _noise_slopes(self, p: Parameters) -> list[np.ndarray]:
        """`N x N` for each log noise variance, and each log nugget."""
        T, N = self.num_tasks, len(self.y)
        slopes = [np.diag(p.noise[t] * (self._infers & (self.task == t))) for t in range(T)]
        for t in range(T):
            slopes.append(np.zeros((N, N)))
            slopes[-1][self._same_row] = p.nugget[t] * (self.task[self._same_row[0]] == t)
        return slopes

    def _task_slopes(self, theta: np.ndarray, terms: _Terms) -> list[np.ndarray]:
        """`N x N` for each parameter of the tasks' covariance."""
        free, slopes = theta[self._num_input_parameters + 3 + 2 * self.num_tasks :], []
        for step in 1e-5 * np.eye(len(free)):
            change = self._task_covariance(free + step) - self._task_covariance(free - step)
            slopes.append(terms.kernel[self._pair] * change[self.task][:, self.task] / 2e-5)
        return slopes

    def _task_covariance(self, free: np.ndarray) -> np.ndarray:
        """The cosines between the rows of a unit triangle are the tasks' correlations."""
        T = self.num_tasks
        if T == 1:
            return np.ones((*free.shape[:-1], 1, 1))
        rows = np.tile(np.eye(T), (*free.shape[:-1], 1, 1))
        rows[..., *np.tril_indices(T, -1)] = free[..., T:]
        rows *= (np.exp(free[..., :T]) / np.linalg.norm(rows, axis=-1))[..., None]
        return rows @ rows.swapaxes(-1, -2)

    def _tasks(self, p: Parameters) -> np.ndarray | float:
        return p.task_covariance[..., self.task[:, None], self.task] if self.num_tasks > 1 else 1.0

    @cached_property
    def _num_input_parameters(self) -> int:
        return 2 * self.plain.shape[-1] + int(self.is_warped.sum())

    @cached_property
    def _offsets(self) -> tuple[np.ndarray, np.ndarray | None]:
        """`d x pairs`: the plain offsets, and what warping adds to them."""
        first, second = np.tril_indices(len(self.plain))
        plain, warped = (
            np.ascontiguousarray((X[first] - X[second]).T) for X in (self.plain, self.warped)
        )
        stretch = warped - plain if self.is_warped.any() else None
        return np.where(self.is_categorical[:, None], plain != 0, plain), stretch

    @cached_property
    def _pair(self) -> np.ndarray:
        """`N x N`: where two observations' designs stand among the pairs."""
        later, earlier = (f.outer(self.design, self.design) for f in (np.maximum, np.minimum))
        return later * (later + 1) // 2 + earlier

    @cached_property
    def _same_row(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(np.equal.outer(*[self.design * self.num_tasks + self.task] * 2))

    @cached_property
    def _infers(self) -> np.ndarray:
        return np.isnan(self.y_variance)


class _Terms(NamedTuple):
    offset: np.ndarray  # d x pairs
    z: np.ndarray
    near: np.ndarray  # ρ exp(−z / 2)
    factors: np.ndarray
    trend: np.ndarray  # pairs
    a: np.ndarray  # the Matérn profile's argument
    decay: np.ndarray
    detail: np.ndarray
    kernel: np.ndarray


def _inverse(root: np.ndarray) -> np.ndarray:
    lower = lapack.dpotri(root, lower=1)[0]
    return lower + np.tril(lower, -1).T
