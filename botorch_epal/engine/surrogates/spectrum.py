"""Weighted frequencies whose cosines estimate a kernel without bias.

Once a posterior is far below its prior, its variance comes from frequencies that the prior seldom
draws. They are drawn here from wider laws too, with the importance weights of the whole mixture.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import row_keys

# Each wider law of an RBF factor: the frequencies' scale, and how many more inputs interact.
WIDER_RBF = ((1, 0), (1.6, 0), (2.5, 0), (4, 0), (1, 1.5), (1.6, 1.5), (2.5, 1), (1.3, 5))
# The frequencies of the wider laws of a Matérn kernel grow in these steps.
WIDER_MATERN = (0, 0, 0.7, 1.6, 2.8, 4.2, 5.5, 6.7)
# Levels lie at random places in [0, 1), and at this frequency no two are correlated.
CATEGORY_FREQUENCY = 1e6


def category_positions(X: Tensor) -> Tensor:
    return (row_keys(X.unsqueeze(-1)) % 2**30).to(torch.float64) / 2**30


def draw_frequencies(
    rng: np.random.Generator,
    count: int,
    nu: float,
    rate: np.ndarray,
    is_categorical: np.ndarray,
    share: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`count x d` frequencies and their weights, for a unit kernel of Σᵢ rateᵢ sᵢ.

    sᵢ is the squared distance along input i, or 1 between categories. An RBF kernel may have a
    `share` ρ for each input, which makes it Πᵢ (1 − ρᵢ + ρᵢ exp(−rateᵢ sᵢ / 2)).
    """
    z = rng.normal(size=(count, len(rate)))
    if nu == math.inf:
        # A category's factor is a constant plus an indicator, so it too is either on or off.
        chance = np.where(is_categorical, -np.expm1(-rate / 2), rate > 0)
        chance = chance * (1 if share is None else share)
        z, weight = _widen_rbf(rng, z, chance, is_categorical)
        is_on = z != 0
    else:
        precision, weight = _widen_matern(rng, count, nu)
        z = z * np.sqrt(precision)
        is_on = rng.random(z.shape) < -np.expm1(-precision * rate / 2)
    between_levels = CATEGORY_FREQUENCY * rng.normal(size=z.shape) * is_on
    return np.where(is_categorical, between_levels, z * np.sqrt(rate)), weight / count


def _widen_rbf(
    rng: np.random.Generator, z: np.ndarray, chance: np.ndarray, is_categorical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    scales, extra = np.array(WIDER_RBF).T
    chances = chance + (chance > 0) * (1 - chance) * (extra / (extra + len(chance)))[:, None]
    law = np.arange(len(z)) % len(scales)
    is_on = rng.random(z.shape) < chances[law]
    z = z * is_on * scales[law, None]

    numeric = ~is_categorical
    squared, count = np.square(z) @ numeric, is_on @ numeric.astype(float)
    log_density = is_on @ np.log(chances + 1e-300).T + ~is_on @ np.log(1 - chances + 1e-300).T
    log_density -= squared[:, None] / (2 * scales**2) + count[:, None] * np.log(scales)
    return z, _weights(log_density)


def _widen_matern(rng: np.random.Generator, count: int, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """A Matérn kernel is an RBF kernel whose squared lengthscale has a gamma law."""
    # A rougher kernel's law is broader, so its steps are longer.
    stretch = np.exp((1.4 + 2.1 / nu) * np.array(WIDER_MATERN))
    squared = rng.gamma(nu, 1 / nu, size=count) / stretch[np.arange(count) % len(stretch)]
    squared = squared[:, None].clip(1e-24)
    return 1 / squared, _weights(nu * (np.log(stretch) - squared * stretch))


def _weights(log_density: np.ndarray) -> np.ndarray:
    """The first law's density over that of the even mixture of all."""
    density = np.exp(log_density - log_density.max(-1, keepdims=True))
    return density[:, 0] / density.mean(-1)
