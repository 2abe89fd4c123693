import itertools
import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from helpers import double, points

from botorch_epal import theory
from botorch_epal.exceptions import InputError

EXPERIMENT = {"C_k": math.sqrt(0.5) / 0.1, "alpha": 1.0, "m": 2}


def covariance(X, correlation=0.8):
    spatial = (-0.5 * (torch.cdist(X, X) / 0.3) ** 2).exp()
    return torch.kron(spatial, double([[1, correlation], [correlation, 1]]))


def test_the_experiments_constants():
    assert theory.max_depth(0.05, **EXPERIMENT) == 16
    assert theory.variation_bound(9, **EXPERIMENT) == pytest.approx(0.6, abs=0.05)
    printed = 2 * math.log(2 * 2 * math.pi**2 * 2**11 * 4**2 / 0.15)
    assert theory.beta(3, m=2, h_max=10) == pytest.approx(printed)


@pytest.mark.parametrize("nu", [math.inf, 2.5, 1.5, 0.5])
def test_smoothness_bounds_the_kernels_metric_sharply(nu):
    base = RBFKernel(ard_num_dims=2) if nu == math.inf else MaternKernel(nu, ard_num_dims=2)
    kernel = ScaleKernel(base).double()
    kernel.outputscale, base.lengthscale = 0.4, double([[0.2, 0.5]])
    C_k, alpha = theory.smoothness(kernel)
    offsets = torch.cat([points(200, 2), double([[1e-3, 0]])])
    metric = (0.8 - 2 * kernel(torch.zeros(1, 2).double(), offsets).to_dense()[0]).sqrt()
    assert 0.99 < (metric / (C_k * offsets.norm(dim=-1) ** alpha)).max() <= 1 + 1e-6


def test_smoothness_rejects_other_kernels():
    with pytest.raises(InputError, match="RBF or Matérn"):
        theory.smoothness(PeriodicKernel())


@pytest.mark.parametrize("correlation", [0.0, 0.8, -0.99])
def test_proposition_2(correlation):
    K, noise, total = covariance(points(12, 1), correlation), 0.1, 0.0
    for t in range(0, 24, 2):
        earlier = K[:t, :t] + noise**2 * torch.eye(t)
        left = K[t : t + 2, t : t + 2] - K[t : t + 2, :t] @ earlier.inverse() @ K[:t, t : t + 2]
        total += (1 + left.diag() / noise**2).log().sum()
    assert total / 4 <= theory.information_gain(K, noise) <= total / 2 + 1e-5


def test_proposition_1s_example_gains_information_linearly():
    def bump(i, x):
        z = 3**i * x
        return 4 * ((z - 1) * (2 - z) * (1 <= z < 2) - (z - 2) * (3 - z) * (2 <= z < 3))

    A, noise, heights = double([[1, 0], [0.6, 0.8]]), 0.5, [0.5 + 0.5 / i for i in range(1, 21)]
    for T in (5, 10, 20):
        features = double(
            [[a * bump(i, 1.5 / 3**t) for i, a in enumerate(heights, 1)] for t in range(1, T + 1)]
        )
        K = torch.kron(features @ features.T, A @ A.T)
        assert K.diag().max() <= 1 + 1e-12
        assert theory.information_gain(K, noise) >= T / 2 * 0.25 / (0.25 + noise**2)


def test_the_greedy_bound_brackets_the_true_maximum():
    X = points(5, 1)
    best = max(
        theory.information_gain(covariance(X[list(rows)]), 0.3)
        for rows in itertools.combinations_with_replacement(range(5), 3)
    )
    bound = theory.max_information_gain(covariance(X), 0.3, 3, m=2)[-1]
    assert best <= bound <= best / (1 - 1 / math.e) + 1e-9


def test_the_information_type_bound_is_the_first_T_that_suffices():
    def width(T):
        beta = theory.beta(T, m=2, h_max=16)
        return math.sqrt(32 * beta * 2 * math.log(T) ** 2 / (T * math.log(1 + 1e4)))

    options = {"m": 2, "h_max": 16, "noise_std": 0.01}
    T = theory.information_type_bound(0.05, lambda T: math.log(T) ** 2, **options)
    assert width(T) < 0.05 <= width(T - 1)
    assert theory.information_type_bound(0.05, lambda T: T, **options) == math.inf


def test_the_dimension_type_bound_grows_at_the_stated_rate():
    coarse, fine = (
        theory.dimension_type_bound(e, noise_std=0.01, **EXPERIMENT) for e in (0.05, 0.005)
    )
    # ε^−(D/α + 2) is a factor of 1,000 here, before logarithms.
    assert coarse > 200 and 1000 < fine / coarse < 3000
