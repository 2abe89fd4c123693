"""Weighted frequencies whose cosines estimate a kernel without bias.

Once a posterior is far below its prior, its variance comes from frequencies that the prior seldom
draws. They are drawn here from wider laws too, with the importance weights of the whole mixture.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from botorch_epal.engine.utils.tensors import like, row_keys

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
    rate: Tensor,
    is_categorical: Tensor | None = None,
    share: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """`... x count x d` frequencies and their weights, for a unit kernel of Σᵢ rateᵢ sᵢ.

    `rate` is `... x d`. sᵢ is the squared distance along input i, or 1 between categories. An RBF
    kernel may have a `share` ρ for each input, which makes it Πᵢ (1 − ρᵢ + ρᵢ exp(−rateᵢ sᵢ / 2)).
    """
    shape = (*rate.shape[:-1], count, rate.shape[-1])
    z, uniform = like(rng.standard_normal(shape), rate), like(rng.random(shape), rate)
    if nu == math.inf:
        chance, numeric = rate.sign(), z
        if is_categorical is not None:
            # A category's factor is a constant plus an indicator, so it too is either on or off.
            chance = chance.where(~is_categorical, -(-rate / 2).expm1())
            numeric = z * ~is_categorical
        numeric, is_on, weight = _widen_rbf(numeric, uniform, chance * share)
    else:
        precision, weight = (like(x, rate) for x in _widen_matern(rng, shape[:-1], nu))
        numeric = z * precision.sqrt()
    frequencies = numeric * rate.sqrt().unsqueeze(-2)
    if is_categorical is not None:
        if nu != math.inf:
            is_on = uniform < -(precision * rate.unsqueeze(-2) / -2).expm1()
        frequencies = torch.where(is_categorical, CATEGORY_FREQUENCY * z * is_on, frequencies)
    return frequencies, weight / count


def _widen_rbf(z: Tensor, uniform: Tensor, chance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frequencies, which inputs are on, and the weights. `z` is 0 along a category."""
    scales, extra = np.array(WIDER_RBF).T
    law, chance = np.arange(z.shape[-2]) % len(scales), chance.unsqueeze(-2)
    chances = chance.lerp(chance.sign(), like((extra / (extra + z.shape[-1]))[:, None], z))
    is_on = (uniform < chances[..., like(law, z).long(), :]).to(z)
    z = z * is_on * like(scales[law, None], z)
    states = torch.cat([is_on, 1 - is_on], dim=-1)
    log_density = states @ torch.cat([chances, 1 - chances], dim=-1).clamp_min(1e-300).log().mT
    sizes = torch.stack([z.square(), z.sign().abs()], dim=-1).sum(-2)
    log_density -= sizes @ like(np.stack([0.5 / scales**2, np.log(scales)]), z)
    return z, is_on, len(scales) * log_density.softmax(-1)[..., 0]


def _widen_matern(
    rng: np.random.Generator, shape: tuple[int, ...], nu: float
) -> tuple[np.ndarray, np.ndarray]:
    """A Matérn kernel is an RBF kernel whose squared lengthscale has a gamma law."""
    # A rougher kernel's law is broader, so its steps are longer.
    stretch = np.exp((1.4 + 2.1 / nu) * np.array(WIDER_MATERN))
    squared = rng.gamma(nu, 1 / nu, size=shape) / stretch[np.arange(shape[-1]) % len(stretch)]
    squared = squared[..., None].clip(1e-24)
    weight = len(stretch) * softmax(nu * (np.log(stretch) - squared * stretch), axis=-1)[..., 0]
    return 1 / squared, weight
