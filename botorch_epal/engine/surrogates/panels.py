"""A Cholesky factor that is too large to have a copy beside it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import arange, cholesky

WIDTH = 512
# From so many observations on, their covariance is never held whole.
LARGE = 2500


def cholesky_by_panels(panel: Callable[[int, int], Tensor], N: int) -> Tensor:
    """`panel(a, b)` gives the columns from a to b of a `... x N x N` matrix, from row a down."""
    root = None
    for a in range(0, N, WIDTH):
        columns = panel(a, b := min(a + WIDTH, N))
        # Stored by columns, so that a solve need not copy it.
        root = columns.new_zeros(*columns.shape[:-2], N, N).mT if root is None else root
        columns = columns - root[..., a:, :a] @ root[..., a:b, :a].mT
        root[..., a:b, a:b] = corner = cholesky(columns[..., : b - a, :])
        below = columns[..., b - a :, :]
        root[..., b:, a:b] = torch.linalg.solve_triangular(corner.mT, below, upper=True, left=False)
    assert root is not None
    return root


def solve(root: Tensor, columns: Tensor) -> Tensor:
    """K⁻¹ times the columns, where K = L Lᵀ. `cholesky_solve` would copy L."""
    if root.shape[-1] < LARGE:
        return torch.cholesky_solve(columns, root)
    half = torch.linalg.solve_triangular(root, columns, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)


def inverse_diagonal(root: Tensor) -> Tensor:
    """Of K⁻¹."""
    if (N := root.shape[-1]) < LARGE:
        return torch.cholesky_inverse(root).diagonal(dim1=-2, dim2=-1)
    rows, parts = arange(N, root), []
    for some in rows.split(WIDTH):
        identity = (rows.unsqueeze(-1) == some).to(root)
        parts.append(torch.linalg.solve_triangular(root, identity, upper=False).square().sum(-2))
    return torch.cat(parts, dim=-1)
