"""An ε that is a share of the value itself, as in "5%"."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_epal.engine.methods.criteria import Criteria, Logarithms
from botorch_epal.engine.utils.tensors import median
from botorch_epal.exceptions import InputError

# Beside the best result, the smallest size that is told apart, and how far noise may pass 0.
LEAST_SIZE, PAST_ZERO = 1e-3, 0.02


def read_shares(epsilon: Any) -> tuple[Any, list[bool]]:
    """`epsilon` with a number for each percentage, and which those were, if any."""
    is_list = isinstance(epsilon, list | tuple)
    cells = list(epsilon) if is_list else [epsilon]
    if not any(flags := [isinstance(cell, str) for cell in cells]):
        return epsilon, []
    values = [_share(cell) if flag else cell for cell, flag in zip(cells, flags, strict=True)]
    return values if is_list else values[0], flags


def with_shares(epsilon: Sequence[float], is_relative: Sequence[bool]) -> list[float | str]:
    """The inverse of `read_shares`: a percentage for each ε that is a share."""
    pairs = zip(epsilon, is_relative, strict=True)
    return [f"{100 * x:.15g}%" if is_share else x for x, is_share in pairs]


def with_logarithms(
    criteria: Criteria, is_relative: Tensor, values: Tensor, labels: Sequence[Hashable]
) -> Criteria:
    """`values` are the plain criteria of the results, which show each objective's sign."""
    sign, least = torch.zeros_like(criteria.offset), torch.ones_like(criteria.offset)
    for j in is_relative.nonzero()[:, 0].tolist():
        own = values[:, j][~values[:, j].isnan()]
        nonzero = own[own != 0]
        sign[j] = median(nonzero).sign() if len(nonzero) else 1.0
        if not len(nonzero):
            least[j] = LEAST_SIZE
            continue
        # A share of 0 is nothing, so where 0 is best, sizes are counted from the nearest to it.
        own_side = nonzero[nonzero * sign[j] > 0]
        size = median(own_side).abs().maximum(own_side.max().abs())
        if (own * sign[j]).min() < -PAST_ZERO * size:
            raise InputError(
                f"epsilon is a share of {labels[j]!r}, whose results must then keep to one side "
                "of 0. Give it an epsilon in its own units."
            )
        least[j] = LEAST_SIZE * own_side.max().abs()
    return replace(criteria, logarithms=Logarithms(sign, least))


def _share(text: str) -> float:
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*%\s*", text)
    if not found or not 0 < (share := float(found[1]) / 100) < math.inf:
        raise InputError(
            f"epsilon must be a positive number, or a share such as '5%'; got {text!r}."
        )
    return share
