"""Which pending design, or row of a pool, a told design is."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.spaces.box import Box
from botorch_epal.utils.caveat import format_numbers
from botorch_epal.utils.tensors import chunk_rows

# A told design is a pending one if every input is this close, as a fraction of its range.
MATCH_DISTANCE = 1e-3
# Within this distance it was probably meant to be.
NEAR_DISTANCE = 0.02
# It is plainly one row of a pool if every other row is this many times as far.
PLAINLY = 10.0


def match_pending(pending: Tensor, X: Tensor, space: Box) -> tuple[Tensor, Tensor, Tensor]:
    """Pair each row of `X` with a pending design of its own.

    Returns the designs still pending, `X`, and which of its rows settled one. A design that comes
    back rounded gets the exact value of the pool's row, or in single precision the pending one's.
    """
    is_pool = space.size is not None
    X = _nearest_rows(X, space) if is_pool else X.clone()
    is_exact = (space.contains(X) & is_pool).tolist()
    settles = torch.zeros_like(X[:, 0], dtype=torch.bool)
    for i, x in enumerate(X):
        if not len(pending):
            break
        distance, nearest = ((pending - x).abs() / space.scale).amax(-1).min(0)
        if distance <= (0 if is_exact[i] else MATCH_DISTANCE):
            if is_pool or torch.equal(pending[nearest].float(), x.float()):
                X[i] = pending[nearest]
            pending, settles[i] = torch.cat([pending[:nearest], pending[nearest + 1 :]]), True
    return pending, X, settles


def near_miss(pending: Tensor, X: Tensor, space: Box) -> str | None:
    """A warning if one of `X`, which settled nothing, looks like a pending design."""
    X = X if space.size is None else X[~space.contains(X)]
    if not len(pending) or not len(X):
        return None
    distance, nearest = _distances(X, pending, space).min(-1)
    if (least := float(distance.min())) > NEAR_DISTANCE:
        return None
    told = distance.argmin()
    return (
        f"The design {format_numbers(X[told])} is recorded as told. It is {least:.2%} of the range "
        f"from the pending design {format_numbers(pending[nearest[told]])}, which stays pending, "
        f"since only one within {MATCH_DISTANCE:.1%} settles it. If it stands for that one, "
        "withdraw the pending design."
    )


def _nearest_rows(X: Tensor, space: Box) -> Tensor:
    rows, X = space.root()[0], X.clone()
    strangers = (~space.contains(X)).nonzero()[:, 0]
    for chunk in strangers.split(chunk_rows(len(rows))) if len(strangers) else ():
        distance, row = _distances(X[chunk], rows, space).topk(min(2, len(rows)), largest=False)
        is_plain = distance[:, 0] <= MATCH_DISTANCE
        is_plain &= (PLAINLY * distance[:, :1] <= distance[:, 1:]).all(-1)
        X[chunk] = torch.where(is_plain.unsqueeze(-1), rows[row[:, 0]], X[chunk])
    return X


def _distances(X: Tensor, among: Tensor, space: Box) -> Tensor:
    return torch.cdist(X / space.scale, among / space.scale, p=torch.inf)
