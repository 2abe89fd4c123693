"""The quantities in the paper's Theorem 1, for a binary tree on the unit cube of d dimensions.

The tree halves the longest side, so N = 2 and ρ = 2^(−1/d). As in the paper's experiment, a
cell's radius v₁ρʰ is taken to be its diameter. Objectives have prior variances of at most 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_epal.engine.methods.paper.theory import beta, max_depth, variation_bound
from botorch_epal.engine.surrogates.modules import Unsupported, read_batch
from botorch_epal.exceptions import InputError

__all__ = [
    "beta",
    "dimension_type_bound",
    "information_gain",
    "information_type_bound",
    "max_depth",
    "max_information_gain",
    "smoothness",
    "variation_bound",
]


def smoothness(kernel: Kernel) -> tuple[float, float]:
    """(C_k, α) such that sd(f(x) − f(y)) ≤ C_k ‖x − y‖^α, for a scaled RBF or Matérn kernel."""
    try:
        members = read_batch(kernel)
        if members[0].profile is None or members[0].category_rate.any():
            raise Unsupported
    except Unsupported:
        raise InputError(f"kernel must be an RBF or Matérn kernel, got {kernel}.") from None
    coefficient, alpha = members[0].profile.remainders[0]
    sizes_at_one = (
        parts.covariance.diag().max().sqrt() * parts.inverse_lengthscale.max() ** alpha
        for parts in members
    )
    return coefficient * float(max(sizes_at_one)), alpha


def information_gain(covariance: Tensor, noise_std: float) -> float:
    """I(y; f) = ½ log det(I + K / σ²), for the prior covariance K of everything measured."""
    identity = covariance.new_ones(len(covariance)).diag()
    return 0.5 * float(torch.logdet(identity + covariance / noise_std**2))


def max_information_gain(covariance: Tensor, noise_std: float, T: int, *, m: int = 1) -> Tensor:
    """Upper bounds on γ₁ … γ_T over n candidate designs, which may be measured repeatedly.

    `covariance` is `nm x nm`, with each design's `m` objectives adjacent. Information gain is
    submodular, so the greedy choice reaches at least 1 − 1/e of the maximum.
    """
    n, noise = len(covariance) // m, noise_std**2 * covariance.new_ones(m).diag()
    gains = []
    for _ in range(T):
        blocks = covariance.view(n, m, n, m).diagonal(dim1=0, dim2=2).movedim(-1, 0)
        gain, best = (0.5 * torch.logdet((blocks + noise) / noise_std**2)).max(0)
        rows = covariance.view(n, m, -1)[best]
        covariance = covariance - rows.T @ torch.linalg.solve(blocks[best] + noise, rows)
        gains.append(gain)
    return torch.stack(gains).cumsum(0) / (1 - 1 / math.e)


def information_type_bound(
    epsilon: float,
    gamma: Callable[[int], float],
    *,
    m: int,
    h_max: int,
    noise_std: float,
    delta: float = 0.05,
) -> float:
    """The evaluations T at which √(32 β_T σ² C m γ_T / T) falls below ε, or infinity.

    The paper prints 16. Its Proposition 2 bounds the summed variances by 2mγ, not mγ, hence 32.
    """
    C = noise_std**-2 / math.log1p(noise_std**-2)

    def width(T: int) -> float:
        beta_T = beta(T, m=m, h_max=h_max, delta=delta)
        return math.sqrt(32 * beta_T * noise_std**2 * C * m * gamma(T) / T)

    return _first_below(width, epsilon)


def dimension_type_bound(
    epsilon: float,
    *,
    C_k: float,
    alpha: float,
    m: int,
    noise_std: float,
    d: int = 1,
    delta: float = 0.05,
) -> float:
    """The evaluations T at which the metric-dimension bound falls below ε, or infinity.

    A level of this tree has exactly ρ^(−hd) cells, so D̄ = d and Q / v₂^D̄ = 1.
    """
    rho, v_1 = 2 ** (-1 / d), math.sqrt(d) * 2 ** (1 - 1 / d)
    h_max = max_depth(epsilon, C_k=C_k, alpha=alpha, m=m, d=d, delta=delta)
    N_1, exponent = rho**-alpha, alpha / (d + 2 * alpha)
    root_L = math.sqrt(m * (4 * N_1**2 + 4 * N_1**2 * (2 * N_1 + 2) + (2 * N_1 + 2) ** 2))

    def width(T: int) -> float:
        log_T = math.log(T)
        H = math.floor((log_T - math.log(log_T)) / (math.log(1 / rho) * (d + 2 * alpha)))
        diameter = torch.tensor(v_1 * rho**H, dtype=torch.float64, device="cpu")
        V_H = variation_bound(H, C_k=C_k, alpha=alpha, m=m, d=d, delta=delta, diameter=diameter)
        K_1 = root_L * noise_std**2 * beta(T, m=m, h_max=h_max, delta=delta)
        K_1 /= C_k * v_1**alpha * (rho ** -(d + alpha) - 1)
        K_2 = root_L * float(V_H) / rho ** (H * alpha)
        return T**-exponent * (K_1 * log_T ** (exponent - 1) + K_2 * log_T**exponent)

    return _first_below(width, epsilon)


def _first_below(width: Callable[[int], float], epsilon: float) -> float:
    """By doubling and bisection: the smallest T ≥ 2 if `width` falls with T, else a valid one."""
    above, below = 1, 2
    while width(below) >= epsilon:
        if below > 1e120:
            return math.inf
        above, below = below, 2 * below
    while below - above > 1:
        middle = (above + below) // 2
        above, below = (above, middle) if width(middle) < epsilon else (middle, below)
    return below
