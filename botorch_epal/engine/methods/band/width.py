"""The width b of the simultaneous band |f − μ| ≤ bσ. See docs/derivation.md."""

from __future__ import annotations

import math

import torch
from scipy import special

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import distinct_rows, like

# Rates peak sharply at measured designs, so the average must not reuse a run's initial sequence.
SEED = 2**40


def band_width(surrogate: Surrogate, space: Box, delta: float) -> float:
    """Solve δ = 2 Σⱼ Nⱼ(b) φ(b) / b, where Nⱼ(b) counts output j's chances of an excursion."""
    X = space.sample(TRUST.band_points, SEED)
    if len(space.axes):
        rates = [p.peak_rate(X, space.axes, space.scale) for p in surrogate.processes]
        rate = torch.cat([rate for rate, _ in rates], dim=1)
        power = like([[p] for rate, p in rates for _ in range(rate.shape[1])], X)
    else:
        rate, power = X.new_zeros(1, surrogate.num_outputs, 0), X.new_ones(1)
    peaks = _unseen_peaks(surrogate, space)
    # The tail falls with b beyond the solution, so iterating from above stays on the safe side.
    b = 40.0
    for _ in range(6):
        chances = float(space.effective_size((b * rate) ** power).mean(0).sum())
        # Across a peak the field is a unit vector times d + 1 normals, so at most their norm.
        square = min(b, 30) ** 2
        tail = special.chdtrc(len(space.axes) + 1, square)
        chances += peaks * b * tail * math.exp(square / 2) * math.sqrt(math.pi / 2)
        # With b ≥ 2, φ(b) / b bounds the normal tail, and a large δ can't leave no solution.
        previous, b = b, max(2.0, _solve(2 * chances / (delta * math.sqrt(2 * math.pi))))
        if previous - b < 1e-3:
            break
    return b


def _unseen_peaks(surrogate: Surrogate, space: Box) -> int:
    """How often the rate peaks at a measured design, too narrowly for the average to see it."""
    count = 0
    for process in surrogate.processes if len(space.axes) else ():
        X = distinct_rows(torch.cat([X for X, _ in process.observations()]))
        for chunk in X.split(TRUST.band_points) if len(X) else ():
            rate, power = process.peak_rate(chunk, space.axes, space.scale)
            narrow = (rate.amax(-1) * math.sqrt(2 * math.pi) > TRUST.band_points / 2).sum()
            count += int(narrow) * (power == 1)
    return count


def _solve(ratio: float) -> float:
    """The b at which b exp(b² / 2) = ratio, by Newton's method from above."""
    target = math.log(max(ratio, 10.0))
    b = math.sqrt(2 * target)
    for _ in range(5):
        b -= (b * b / 2 + math.log(b) - target) / (b + 1 / b)
    return b
