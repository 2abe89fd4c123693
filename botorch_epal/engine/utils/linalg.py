"""Cholesky factors L of covariances K = L Lᵀ, and solves by them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from botorch_epal.exceptions import InputError

Root = TypeVar("Root")

# On CUDA a batched triangular solve is reported to be wrong from 524,281 right-hand sides on.
MAX_COLUMNS = 1 << 18
# In shares of the variance. Jitter acts as a little more noise, so it can only widen intervals.
JITTERS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)


def cholesky(K: Tensor) -> Tensor:
    return with_least_jitter(lambda jitter: torch.linalg.cholesky_ex(jittered(K, jitter)))


def with_least_jitter(factor: Callable[[float], tuple[Root, Tensor]]) -> Root:
    """`factor` also says whether it failed, for which the host waits once in each try."""
    for jitter in JITTERS:
        root, info = factor(jitter)
        if not info.any():
            return root
        del root  # it may be large
    raise InputError(
        "model has a training covariance that is not positive definite. "
        "Check its hyperparameters and noise for NaN or negative values."
    )


def jittered(K: Tensor, jitter: float) -> Tensor:
    return K + (jitter * K.diagonal(dim1=-2, dim2=-1)).diag_embed() if jitter else K


def solve(root: Tensor, columns: Tensor) -> Tensor:
    """K⁻¹ times the columns. `cholesky_solve` would copy L, and its batches are slow on CUDA."""
    return solve_upper(root.mT, solve_lower(root, columns))


def solve_lower(matrix: Tensor, columns: Tensor) -> Tensor:
    return _solve_triangular(matrix, columns, upper=False)


def solve_upper(matrix: Tensor, columns: Tensor) -> Tensor:
    return _solve_triangular(matrix, columns, upper=True)


def _solve_triangular(matrix: Tensor, columns: Tensor, upper: bool) -> Tensor:
    if columns.shape[-1] <= MAX_COLUMNS:
        return torch.linalg.solve_triangular(matrix, columns, upper=upper)
    parts = columns.split(MAX_COLUMNS, dim=-1)
    return torch.cat([_solve_triangular(matrix, part, upper) for part in parts], dim=-1)
