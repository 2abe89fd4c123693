"""The width b of the simultaneous band |f − μ| ≤ bσ. See docs/derivation.md."""

from __future__ import annotations

import math

import torch

from botorch_epal.spaces.box import Box
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.tensors import like

NUM_POINTS = 128
# Rates peak sharply at measured designs, so the average must not reuse a run's initial sequence.
SEED = 2**40


def band_width(surrogate: Surrogate, space: Box, delta: float) -> float:
    """Solve δ = 2 Σⱼ Nⱼ(b) φ(b) / b, where Nⱼ(b) counts output j's chances of an excursion."""
    X = space.sample(NUM_POINTS, SEED)
    if len(space.axes):
        rates = [p.peak_rate(X, space.axes, space.scale) for p in surrogate.processes]
        rate = torch.cat([rate for rate, _ in rates], dim=1)
        power = like([[p] for rate, p in rates for _ in range(rate.shape[1])], X)
    else:
        rate, power = X.new_zeros(1, surrogate.num_outputs, 0), X.new_ones(1)
    # The tail falls with b beyond the solution, so iterating from above stays on the safe side.
    b = 40.0
    for _ in range(6):
        chances = float(space.effective_size((b * rate) ** power).mean(0).sum())
        # With b ≥ 2, φ(b) / b bounds the normal tail, and a large δ can't leave no solution.
        previous, b = b, max(2.0, _solve(2 * chances / (delta * math.sqrt(2 * math.pi))))
        if previous - b < 1e-3:
            break
    return b


def _solve(ratio: float) -> float:
    """The b at which b exp(b² / 2) = ratio, by Newton's method from above."""
    target = math.log(max(ratio, 10.0))
    b = math.sqrt(2 * target)
    for _ in range(5):
        b -= (b * b / 2 + math.log(b) - target) / (b + 1 / b)
    return b
