"""Results that look like mistakes."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import like, median, rows_in

# What a misplaced decimal point multiplies by.
SLIPS = (1e-3, 1e-2, 1e-1, 1e1, 1e2, 1e3)


def likeliest_slip(surrogate: Surrogate, X: Tensor, Y: Tensor) -> tuple[float, int, int] | None:
    """The deviations, row and output of the result that looks most like a slip, if any does."""
    found, plain = [], OutputScale.of_signs(Y.new_zeros(surrogate.num_outputs))
    pairs = [pair for process in surrogate.processes for pair in process.observations()]
    columns = zip(surrogate.residuals(), surrogate.left_out_stds(), pairs, strict=True)
    for output, (z, std, (designs, y)) in enumerate(columns):
        if len(z) <= TRUST.checked_results or len(std) != len(z):
            continue
        scale = (surrogate.output_scale or plain)[output : output + 1]
        size, worst = (z.abs() * _looks_like_slip(y, z, std, scale)).max(0)
        if size > 0 and (is_there := rows_in(X, designs[worst, None])).any():
            distance = (surrogate.latent(Y)[:, output] - y[worst]).abs().nan_to_num(torch.inf)
            found.append(
                (float(size), int(distance.masked_fill(~is_there, torch.inf).argmin()), output)
            )
    return max(found, default=None)


def _looks_like_slip(latent: Tensor, z: Tensor, std: Tensor, scale: OutputScale) -> Tensor:
    """Which results are far from their prediction in a way that a rough function seldom is.

    Such a result lies far outside the range of the others, or a moved decimal point explains it.
    """
    y, predicted, size = scale.observed(latent), scale.observed(latent - z * std), z.abs()
    # A centred scale shrinks far values, and with them the distance that a slip explains.
    own = OutputScale.of_signs(scale.sign).latent
    mended = own(y.unsqueeze(-1) * like(SLIPS, y))
    unexplained = (mended - own(predicted).unsqueeze(-1)).abs().amin(-1)
    unexplained = unexplained / (own(y) - own(predicted)).abs()
    low, next_low, next_high, high = (y.sort().values[i] for i in (0, 1, -2, -1))
    # How far each lies beyond the others, in their ranges.
    beyond = ((y - next_high) / (next_high - low)).fmax((next_low - y) / (high - next_low))
    stands_alone = (size > 1.25 * size.topk(2).values[1]) & (
        size > (7 * median(size)).clamp_min(3.5)
    )
    is_slip = (unexplained < 0.3) & (beyond > 0.5) | (unexplained < 0.12) & stands_alone
    return (size > TRUST.suspect_deviations) & (is_slip | (beyond > 3))
