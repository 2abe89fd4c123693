"""One design to find: the preference that every method is told, and how an answer is judged."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.question.prefer import SIDES, read_prefer
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError


@dataclass(frozen=True)
class Units:
    """How the user's objectives became values to maximise."""

    names: Sequence[Hashable]
    signs: Sequence[float]  # −1 for one that is minimised
    is_logged: Sequence[bool]

    def position(self, key: Hashable) -> int:
        if key in self.names:
            return self.names.index(key)
        if isinstance(key, str) and key.isdecimal() and int(key) in self.names:  # from JSON
            return self.names.index(int(key))
        advice = frames.suggestion(key, list(self.names))
        raise InputError(f"prefer has {key!r}, which is no objective.{advice}")

    def value(self, j: int, stated: float) -> float:
        signed = self.signs[j] * stated
        if self.is_logged[j] and not stated:
            raise InputError(f"epsilon is a share of {self.names[j]!r}, so prefer can't have 0.")
        return math.copysign(1, signed) * math.log(abs(signed)) if self.is_logged[j] else signed


@dataclass(frozen=True)
class Wanted:
    """By position, in values to maximise. It has either weights or an aim."""

    weights: dict[int, float]
    aim: dict[int, float]
    at_least: dict[int, float]

    @staticmethod
    def of(stated: Any, units: Units, front: Tensor) -> Wanted:
        """A balance aims at the true best values, since a baseline has no estimate of them."""
        assert (prefer := read_prefer(stated)) is not None
        at_least = {}
        for role, key, bound in prefer.limits:
            if SIDES[role] != units.signs[j := units.position(key)]:
                raise InputError(f"A benchmark can limit only how bad {key!r} is, not how good.")
            at_least[j] = units.value(j, bound)
        allowed = front[(Wanted({}, {}, at_least).slacks(front) >= 0).all(-1)]
        if not len(allowed):
            raise InputError("No design meets the limits of prefer.")
        weights = {units.position(key): x for key, x in prefer.weights.items() if x}
        if any(units.is_logged[j] for j in weights):
            raise InputError("A benchmark takes no weights for an objective whose ε is a share.")
        if prefer.best is not None:
            weights = {units.position(prefer.best): 1.0}
        aim = {(j := units.position(key)): units.value(j, x) for key, x in prefer.aim.items()}
        if not weights and not aim:
            aim = dict(enumerate(allowed.amax(0).tolist()))
        return Wanted(weights, aim, at_least)

    @property
    def prefer(self) -> dict[str, Any]:
        return {role: values for role, values in vars(self).items() if values}

    def worth(self, Y: Tensor, epsilon: Tensor) -> Tensor:
        """`... x outputs` to `...`, in units of ε."""
        own = self.weights or self.aim
        values, epsilon, numbers = Y[..., list(own)], epsilon[list(own)], like([*own.values()], Y)
        if self.weights:
            return values @ numbers / (epsilon @ numbers)
        return ((values - numbers) / epsilon).amin(-1)

    def slacks(self, Y: Tensor) -> Tensor:
        """`... x limits`, met at 0 or more."""
        return Y[..., list(self.at_least)] - like([*self.at_least.values()], Y)

    def errors(self, Y: Tensor, front: Tensor, epsilon: Tensor) -> Tensor:
        """How far each row is behind the best design that meets the limits with ε to spare."""
        has_room = (self.slacks(front) >= epsilon[list(self.at_least)]).all(-1)
        best = self.worth(front, epsilon).masked_fill(~has_room, -math.inf).max()
        behind = (best - self.worth(Y, epsilon)).clamp_min(0)
        return torch.where((self.slacks(Y) >= 0).all(-1), behind, math.inf)
