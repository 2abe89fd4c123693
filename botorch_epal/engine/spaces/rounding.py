"""Round designs to a grid in a way that keeps linear constraints, and favours no input."""

from __future__ import annotations

import math

import torch
from torch import Tensor

# The digits of its range, or on a log scale of its value, to which an amount can be weighed.
DIGITS = 4
MAX_MOVES = 6
# In shares of a constraint's range, a violation that is only rounding in its sum.
EXACT = 1e-12


def decimal_steps(sizes: Tensor) -> Tensor:
    """The power of ten that shows `DIGITS` digits of each size."""
    return 10.0 ** ((sizes.clamp_min(1e-290).log10() - 1e-9).ceil() - DIGITS)


def to_decimals(X: Tensor, step: Tensor) -> Tensor:
    """The floats nearest to whole multiples of `step`, which are those that print shortest."""
    inverse = (1 / step).round()
    return ((X * inverse).round() / inverse).where(step < 1, (X / step).round() * step) + 0.0


def mended(
    rounded: Tensor, X: Tensor, step: Tensor, A: Tensor, rhs: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """`rounded`, moved by whole steps of one input at a time until `A x ≥ rhs`, if that works.

    Each move is the one that leaves least violation, and then that ends nearest to `X`. An input
    that is at its lower limit in `X` stays there if it can, and one whose step is 0 always.
    """
    scale = (A.abs() * torch.maximum(low.abs(), high.abs()).unsqueeze(-2)).sum(-1) + 1e-300
    unit = step.where(step > 0, 1.0)
    for _ in range(MAX_MOVES):
        shortfall = (rhs - rounded @ A.T) / scale
        worst, row = shortfall.max(-1)
        if not (is_broken := worst > EXACT).any():
            break
        needed = (rhs[row] - (rounded * A[row]).sum(-1)).unsqueeze(-1) / A[row] / unit
        move = (needed.abs() - 1e-6).ceil().copysign(needed).nan_to_num(0.0, 0.0, 0.0) * step
        move = (rounded + move).clamp(low, high) - rounded
        after = shortfall.unsqueeze(-2) - move.unsqueeze(-1) * A.T / scale.unsqueeze(-2)
        left = (after.clamp_min(0).sum(-1) / EXACT / 100).round().masked_fill(move == 0, math.inf)
        distance = ((rounded + move - X).abs() - (rounded - X).abs()) / unit + 1e6 * (low >= X)
        distance = distance.masked_fill(left > left.amin(-1, keepdim=True), math.inf)
        chosen = distance.argmin(-1, keepdim=True)
        rounded = rounded.scatter(
            -1, chosen, (rounded + move * is_broken.unsqueeze(-1)).gather(-1, chosen)
        )
    return rounded
