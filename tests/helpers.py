"""Small problems with known fronts, and the promise as a brute-force assertion."""

import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel

from botorch_epal import AdaptiveEpsilonPAL, certify
from botorch_epal.engine.utils.tensors import sobol
from botorch_epal.exceptions import InputError

UNIT_1D = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
UNIT_2D = UNIT_1D.repeat(1, 2)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def two_bowls(X):
    """The Pareto set is the diagonal from 0.2 to 0.7."""
    return -torch.stack([(X - 0.2).square().sum(-1), (X - 0.7).square().sum(-1)], dim=-1)


def noisy(f, std, seed=0):
    rng = np.random.default_rng(seed)
    return lambda X: (Y := f(X)) + std * Y.new_tensor(rng.normal(size=Y.shape))


def points(n, d, seed=0):
    return sobol(n, d, seed, UNIT_1D)


def grid(d, side=None):
    axis = torch.linspace(0, 1, side or {1: 1001, 2: 101, 3: 21}[d], dtype=torch.float64)
    return torch.cartesian_prod(*[axis] * d).reshape(-1, d)


def assert_promise(returned, everything, epsilon):
    """Both halves of the promise, on true values to maximise."""
    for rivals in everything.split(2000):
        lead = rivals[:, None] - returned
        assert (lead <= epsilon + 1e-12).all(-1).any(-1).all(), "a design is not covered"
        assert not (lead > 2 * epsilon + 1e-12).all(-1).any(), "a returned design is beaten by 2ε"


def smooth_model(X, Y, noise_std=0.003, lengthscale=0.6):
    members = []
    for y in Y.split(1, dim=-1):
        scaling = Normalize(X.shape[-1], bounds=UNIT_1D.repeat(1, X.shape[-1]).to(X))
        members.append(
            SingleTaskGP(X, y, torch.full_like(y, noise_std**2), input_transform=scaling)
        )
        members[-1].covar_module.lengthscale = lengthscale
    return ModelListGP(*members)


def run_steps(optimizer, f, steps, q=1):
    for _ in range(steps):
        X = optimizer.ask(q)
        if len(X):
            optimizer.tell(X, f(X))
    return optimizer


def uneven_table(seed=0):
    """5 x 5 x 5 levels in each of two categories. One is smooth, and the other is rough."""
    X = torch.cartesian_prod(double([0, 1]), *[grid(1, 5)[:, 0]] * 3)
    roughness = double(np.random.default_rng(seed).normal(size=(len(X), 2)))
    return X, two_bowls(X[:, 1:]) + torch.where(X[:, :1] == 1, 0.1, 0.002) * roughness


def look_up(choices, Y):
    return lambda X: Y[(X.unsqueeze(1) == choices).all(-1).byte().argmax(-1)]


def assert_wrong_indices_are_named(device):
    """Each would be an assertion inside a CUDA kernel, after which nothing more can run."""
    X, bounds = points(8, 2).to(device), UNIT_2D.to(device)
    for options in (
        {"objective": IdentityMCMultiOutputObjective(outcomes=[0, 2]).to(device)},
        {"objective": lambda Y, X=None: Y[..., [0, 2]]},
        {"constraints": [lambda Y: Y[..., [-3]].sum(-1)]},
        {"nonlinear_inequality_constraints": [lambda x: x[[0, 2]].sum()]},
    ):
        with pytest.raises(InputError, match="out of.* bounds"):
            AdaptiveEpsilonPAL(bounds, **options).tell(X, two_bowls(X))
    wider = points(8, 3).to(device)
    model = SingleTaskGP(wider, two_bowls(wider), covar_module=RBFKernel(active_dims=[0, 2]))
    with pytest.raises(InputError, match="inputs"):
        certify(model, bounds)
