"""A posterior given joint draws of the function's own values at a few designs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.utils.linalg import cholesky, solve_lower

# From `n x d` designs to `M x S x n x k` means and `M x 1 x n x k` deviations, for M members.
Moments = Callable[[Tensor], tuple[Tensor, Tensor]]

MAX_JOINT = 128


def given_draws(process: Process, Z: Tensor, normals: Tensor) -> Moments:
    """Each of the S draws at `B x d` is made from a column of the `B x k x S` normal values."""
    if isinstance(process, ConditionedProcess):
        return _of_exact(process, Z, normals)
    if not len(Z):
        return partial(_without_draws, process)
    among = process.covariance(Z)
    jitter = 1e-8 * among.diagonal(dim1=-2, dim2=-1) + 1e-200
    root, normals = cholesky(among + jitter.diag_embed()), normals.transpose(0, 1)
    return partial(_moments, process, Z, root, normals)


def _moments(
    process: Process, Z: Tensor, root: Tensor, normals: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    mean, std = process.predict(X)
    cross = [
        process.covariance(torch.cat([Z, x]))[:, : len(Z), len(Z) :] for x in X.split(MAX_JOINT)
    ]
    whitened = solve_lower(root, torch.cat(cross, dim=-1))
    variance = (std.square() - whitened.square().sum(1).T).maximum(1e-8 * std.square())
    means = mean + (whitened.mT @ normals).permute(2, 1, 0)
    return means[None], variance.clamp_min(1e-300).sqrt()[None, None]


def _without_draws(process: Process, X: Tensor) -> tuple[Tensor, Tensor]:
    mean, std = process.predict(X)
    return mean[None, None], std[None, None]


def _of_exact(process: ConditionedProcess, Z: Tensor, normals: Tensor) -> Moments:
    """The values at `Z` are more observations, whose standardised errors are the normal values."""
    if len(Z):
        process = process.given(Z, (1e-4 * process.noise).maximum(1e-10 * process.prior_variance))
    errors = process.factor.whiten(process.centred.unsqueeze(-1))
    drawn = normals.unflatten(1, (process.num_groups, -1)).transpose(0, 1).flatten(1, 2)
    errors = (errors + pad(drawn, (0, 0, len(process.X) - drawn.shape[1], 0))).unsqueeze(-3)
    prior_mean = process.prior.mean[..., process.selected, None, None]
    return partial(_exact_moments, process, errors, prior_mean)


def _exact_moments(
    process: ConditionedProcess, errors: Tensor, prior_mean: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    whitened, shape = process.whiten(process.cross_covariance(X)), (-1, process.num_outputs, len(X))
    mean = (whitened @ errors + prior_mean).view(*shape, errors.shape[-1]).permute(0, 3, 2, 1)
    return mean, process.deviation(
        torch.linalg.vecdot(whitened, whitened).view(shape).mT
    ).unsqueeze(1)
