"""The paper's confidence parameter, depth limit and variation bound."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.exceptions import InputError

_ETA_1 = sum(2.0 ** (1 - n) * math.sqrt(math.log(n)) for n in range(1, 80))
_ETA_2 = sum(2.0 ** (1 - n) * math.sqrt(n) for n in range(1, 80))
_C_2 = 2 * math.log(2 * math.pi**2 / 6)  # with the covering constant C₁ = 1


def beta(tau: int, *, m: int, h_max: float, delta: float = 0.05) -> float:
    """β_τ after `tau` evaluations of `m` objectives."""
    union = 2 * m * math.pi**2 * (tau + 1) ** 2 / (3 * delta)
    return 2 * (math.log(union) + (h_max + 1) * math.log(2))


def variation_bound(
    h: int | Tensor,
    *,
    C_k: float,
    alpha: float,
    m: int,
    d: int = 1,
    delta: float = 0.05,
    diameter: Tensor | None = None,
) -> Tensor:
    """V_h: how far an objective can stray from its value at the centre of a cell of depth `h`.

    `diameter` replaces that of a cell of the cube, for spaces with other cells.
    """
    depth = torch.as_tensor(h, dtype=torch.float64, device=getattr(h, "device", "cpu"))
    if diameter is None:
        cycles, extra = (depth / d).floor(), depth % d
        diameter = 2**-cycles * (d - 0.75 * extra).sqrt()
    size = C_k * diameter**alpha
    union = 2 * (2 * depth.clamp_min(1) ** 2 * math.pi**2 * m / (6 * delta)).log()
    entropy = (-4 * d / alpha * size.clamp_min(1e-300).log()).clamp_min(0)
    C_3 = _ETA_1 + _ETA_2 * math.sqrt(2 * d * alpha * math.log(2))
    return 4 * size * ((_C_2 + union + depth * math.log(2) + entropy).sqrt() + C_3)


def max_depth(
    epsilon: float, *, C_k: float, alpha: float, m: int, d: int = 1, delta: float = 0.05
) -> int:
    """h_max: the first depth at which 16 m V_h² < ε²."""
    if not epsilon > 0:
        raise InputError(f"epsilon must be positive, got {epsilon}.")
    depths = torch.arange(200 * d, device="cpu")
    V = variation_bound(depths, C_k=C_k, alpha=alpha, m=m, d=d, delta=delta)
    deep_enough = (16 * m * V**2 < epsilon**2).nonzero()
    return int(deep_enough[0]) if len(deep_enough) else len(depths)
