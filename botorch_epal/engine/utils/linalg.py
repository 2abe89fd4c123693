"""Cholesky factors L of covariances K = L Lᵀ, and solves by them."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import arange, growth_on
from botorch_epal.exceptions import InputError

# From so many observations on, their covariance is never held whole, but in panels of this width.
LARGE, WIDTH = 2500, 512
# On CUDA a batched triangular solve is reported to be wrong from 524,281 right-hand sides on.
MAX_COLUMNS = 1 << 18
# In shares of the variance. Jitter acts as a little more noise, so it can only widen intervals.
JITTERS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)


def cholesky(K: Tensor) -> Tensor:
    return _with_least_jitter(lambda jitter: _factor(K, K, jitter))


def cholesky_by_panels(panel: Callable[[int, int], Tensor], N: int, device: torch.device) -> Tensor:
    """`panel(a, b)` gives the columns from a to b of a `... x N x N` matrix, from row a down."""
    width = WIDTH * round(growth_on(device) ** 0.25)

    def factor(jitter: float) -> tuple[Tensor, Tensor]:
        root, failures = None, []
        for a in range(0, N, width):
            given = panel(a, b := min(a + width, N))
            # Stored by columns, so that a solve need not copy it.
            root = given.new_zeros(*given.shape[:-2], N, N).mT if root is None else root
            columns = (root[..., a:, :a] @ root[..., a:b, :a].mT).neg_().add_(given)
            corner, info = _factor(columns[..., : b - a, :], given, jitter)
            root[..., a:b, a:b] = corner
            root[..., b:, a:b] = solve_lower(corner, columns[..., b - a :, :].mT).mT
            failures.append(info)
        assert root is not None
        return root, torch.stack(failures)

    return _with_least_jitter(factor)


def solve_lower(root: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹ times the columns."""
    return _solve_triangular(root, columns, upper=False)


def solve(root: Tensor, columns: Tensor) -> Tensor:
    """K⁻¹ times the columns. `cholesky_solve` would copy L, and its batches are slow on CUDA."""
    return _solve_triangular(root.mT, solve_lower(root, columns), upper=True)


def inverse_diagonal(root: Tensor) -> Tensor:
    """Of K⁻¹."""
    if (N := root.shape[-1]) < LARGE:
        return torch.cholesky_inverse(root).diagonal(dim1=-2, dim2=-1)
    rows, parts = arange(N, root), []
    for a in range(0, N, WIDTH):  # L⁻¹ is triangular too
        identity = (rows[a:, None] == rows[a : a + WIDTH]).to(root)
        parts.append(solve_lower(root[..., a:, a:], identity).square().sum(-2))
    return torch.cat(parts, dim=-1)


def _solve_triangular(matrix: Tensor, columns: Tensor, upper: bool) -> Tensor:
    if columns.shape[-1] <= MAX_COLUMNS:
        return torch.linalg.solve_triangular(matrix, columns, upper=upper)
    parts = columns.split(MAX_COLUMNS, dim=-1)
    return torch.cat([_solve_triangular(matrix, part, upper) for part in parts], dim=-1)


def _factor(K: Tensor, prior: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    """The jitter is a share of the diagonal of `prior`."""
    if jitter:
        K = K + (jitter * prior.diagonal(dim1=-2, dim2=-1)).diag_embed()
    return torch.linalg.cholesky_ex(K)


def _with_least_jitter(factor: Callable[[float], tuple[Tensor, Tensor]]) -> Tensor:
    """The host waits once for each try, to hear whether it failed."""
    for jitter in JITTERS:
        root, info = factor(jitter)
        if not info.any():
            return root
        del root  # it may be large
    raise InputError(
        "model has a training covariance that is not positive definite. "
        "Check its hyperparameters and noise for NaN or negative values."
    )
