"""Whether the results of the same designs move steadily with the order of measuring."""

from __future__ import annotations

from typing import NamedTuple

from scipy import stats
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils.tensors import row_keys


class Drift(NamedTuple):
    output: int
    first: int  # the rows of the first and the last repeat of the design that has most
    last: int


def find_drift(X: Tensor, Y: Tensor) -> Drift | None:
    """By the t test of one slope in time, with a level of its own for each repeated design."""
    found = []
    for j, y in enumerate(Y.T):
        rows = (~y.isnan()).nonzero()[:, 0]
        _, design, count = row_keys(X[rows]).unique(return_inverse=True, return_counts=True)
        if (freedom := len(rows) - len(count) - 1) < 2:
            continue
        # In a table that was sorted by this output, the order is not that of measuring.
        steps = y[rows].diff()
        if len(count) > 2 and ((steps >= 0).all() or (steps <= 0).all()):
            continue
        repeated = count[design] > 1
        rows, design = rows[repeated], design[repeated]
        share = (design.unsqueeze(-1) == design).to(y) / count[design]
        time, value = (x - share @ x for x in (rows.to(y), y[rows]))
        explained = (time @ value).square() / (time @ time)
        # Rounding in results that repeat exactly is no drift.
        rest = (value @ value - explained).clamp_min(0) + (1e-9 * y[rows]).square().sum() + 1e-300
        chance = stats.f.sf(float(explained / rest * freedom), 1, freedom)
        own = rows[design == count.argmax()]
        found.append((chance, Drift(j, int(own[0]), int(own[-1]))))
    chance, drift = min(found, default=(1.0, None))
    return drift if chance * Y.shape[-1] < TRUST.false_alarm else None
