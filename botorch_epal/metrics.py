"""Scores of true values `Y` (`k x m`) against a true `front` (`n x m`). Larger is better."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.campaign.question.inputs import Numbers, as_matrix, as_vector, one_each
from botorch_epal.engine.methods.dominance import gaps, is_covered, pareto_front
from botorch_epal.engine.utils.tensors import chunk_rows
from botorch_epal.exceptions import InputError

__all__ = ["accuracy_ratio", "coverage_ratio", "epsilon_indicator", "front_mse"]


def accuracy_ratio(Y: Numbers, front: Numbers, epsilon: Numbers) -> float:
    """The fraction of `Y` that no point of the front beats by 2ε in every objective."""
    Y, front, unit = _read(Y, front, epsilon)
    return float((~is_covered(Y + 2 * unit, by=front)).double().mean()) if len(Y) else 0.0


def coverage_ratio(Y: Numbers, front: Numbers, epsilon: Numbers) -> float:
    """The fraction of the front that a row of `Y` comes within ε of in every objective."""
    Y, front, unit = _read(Y, front, epsilon)
    return float(is_covered(front, by=Y + unit).double().mean())


def epsilon_indicator(Y: Numbers, front: Numbers, epsilon: Numbers = 1.0) -> float:
    """The additive ε-indicator: the smallest multiple of ε at which coverage is complete."""
    Y, front, unit = _read(Y, front, epsilon)
    return float(gaps(front / unit, pareto_front(Y / unit))[0].max())


def front_mse(Y: Numbers, front: Numbers) -> float:
    """The mean squared distance from a point of the front to the nearest row of `Y`."""
    Y, front, _ = _read(Y, front, 1.0)
    if not len(Y):
        return math.inf
    chunks = front.split(chunk_rows(Y.numel()))
    return float(torch.cat([(c[:, None] - Y).square().sum(-1).amin(-1) for c in chunks]).mean())


def _read(Y: Numbers, front: Numbers, epsilon: Numbers) -> tuple[Tensor, Tensor, Tensor]:
    front = as_matrix("front", front)
    if not len(front):
        raise InputError("front must have at least one row, got none.")
    m, device = front.shape[-1], front.device
    unit = one_each("epsilon", as_vector("epsilon", epsilon, device, positive=True), m, "objective")
    return as_matrix("Y", Y, device, columns=m), front, unit
