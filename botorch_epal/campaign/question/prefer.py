"""Read `prefer`: which one design is wanted, by the user's names."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.engine.methods.preference import Limit, Preference
from botorch_epal.exceptions import InputError

WORTHS, SIDES = ("best", "weights", "aim"), {"at_least": 1.0, "at_most": -1.0}
FORM = (
    'prefer must be "balanced", or a dict with one of best, weights and aim, and with any of '
    'at_least and at_most, as in {"best": "accuracy", "at_most": {"size": 1500}}'
)


@dataclass(frozen=True)
class Prefer:
    """Keys are names, or positions in a run that has none. With no worth, it is balanced."""

    best: Hashable | None = None
    weights: dict[Hashable, float] = field(default_factory=dict)
    aim: dict[Hashable, float] = field(default_factory=dict)
    at_least: dict[Hashable, float] = field(default_factory=dict)
    at_most: dict[Hashable, float] = field(default_factory=dict)
    length: int | None = field(default=None, compare=False)  # of a list of weights or aims

    @property
    def limits(self) -> list[tuple[str, Hashable, float]]:
        return [(side, key, x) for side in SIDES for key, x in getattr(self, side).items()]

    def compiled(
        self, names: Names, signs: Tensor, targets: Tensor, k: int, ref_point: Tensor | None
    ) -> Preference:
        """For `k` outputs. `ref_point` has the `signs`, and is infinite where there is none."""
        rising, aimed_at, m = signs.tolist(), targets.tolist(), len(signs)
        if self.length not in (None, m):
            raise InputError(f"prefer has a list of {self.length} numbers for {m} objectives.")
        objectives, outputs = names.objective_labels(m), names.output_labels(k)

        def position(key: Hashable, role: str, labels: Sequence[Hashable]) -> int:
            if (names.is_named or isinstance(key, str)) and key in labels:
                return labels.index(key)
            if type(key) is int and 0 <= key < len(labels) and (self.length or not names.is_named):
                return key
            kind = "objective or modelled output" if role in SIDES else "objective"
            advice = frames.suggestion(key, list(dict.fromkeys(labels)))
            raise InputError(f"{role} has {key!r}, which is no {kind}.{advice}")

        limits = []
        for role, key, bound in self.limits:
            # A position past the objectives is that of an output.
            later = outputs if names.is_named or isinstance(key, str) else outputs[m:]
            if (j := position(key, role, [*objectives, *later])) < m:
                limits.append(Limit(True, j, SIDES[role] * rising[j], rising[j] * bound))
            else:
                limits.append(Limit(False, outputs.index(later[j - m]), SIDES[role], bound))
        for j, bound in enumerate([] if ref_point is None else ref_point.tolist()):
            if math.isfinite(bound) and math.isnan(aimed_at[j]):
                limits.append(Limit(True, j, 1.0, bound, is_reference=True))
            elif math.isfinite(bound):  # it is minus a distance from the target
                limits += [Limit(True, j, x, x * bound + aimed_at[j], True) for x in (1.0, -1.0)]

        if self.best is not None:
            return Preference((position(self.best, "best", objectives),), limits=tuple(limits))
        if self.weights:
            weights = {position(key, "weights", objectives): x for key, x in self.weights.items()}
            counted = tuple(j for j in weights if weights[j])
            return Preference(counted, tuple(weights[j] for j in counted), limits=tuple(limits))
        aim = {position(key, "aim", objectives): x for key, x in self.aim.items()}
        signed = tuple(
            rising[j] * x if math.isnan(aimed_at[j]) else -abs(x - aimed_at[j])
            for j, x in aim.items()
        )
        return Preference(tuple(aim or range(m)), aim=signed or None, limits=tuple(limits))


def read_prefer(stated: Any) -> Prefer | None:
    if stated is None:
        return None
    if isinstance(stated, str) and stated == "balanced":
        return Prefer()
    if not isinstance(stated, Mapping):
        raise InputError(f"{FORM}; got {stated!r:.200}.")
    for key in stated:
        if key not in (known := [*WORTHS, *SIDES]):
            raise InputError(f"prefer has the unknown key {key!r}.{frames.suggestion(key, known)}")
    given = {key: value for key, value in stated.items() if value is not None}
    if len(worths := [key for key in WORTHS if key in given]) > 1:
        raise InputError(f"prefer can have only one of best, weights and aim; got {worths}.")
    if not isinstance(best := given.pop("best", None), str | int | None) or type(best) is bool:
        raise InputError(f"best must be the name or the position of one objective, got {best!r}.")

    length = None
    for role in {*WORTHS} & given.keys():
        if isinstance(given[role], list | tuple):
            length, given[role] = len(given[role]), dict(enumerate(given[role]))
        if isinstance(given[role], Mapping) and not given[role]:
            raise InputError(f"{role} must have an entry for some objective.")
    prefer = Prefer(best, **{role: _numbers(role, x) for role, x in given.items()}, length=length)
    if (weights := prefer.weights.values()) and (min(weights) < 0 or not any(weights)):
        raise InputError(
            "weights must be 0 or more, and not all 0. Each is the worth of a unit, and maximize "
            f"gives the signs. Got {stated['weights']!r}."
        )
    for key in prefer.at_least.keys() & prefer.at_most.keys():
        if prefer.at_least[key] >= prefer.at_most[key]:
            raise InputError(f"at_least must be below at_most for {key!r}.")
    return prefer


def _numbers(role: str, values: Any) -> dict[Hashable, float]:
    if not isinstance(values, Mapping):
        raise InputError(f'{role} must be a dict, as in {{"size": 1500}}; got {values!r:.200}.')
    for key, x in values.items():
        if type(x) not in (int, float) or not math.isfinite(x):
            raise InputError(f"{role} must have a finite number for {key!r}, got {x!r}.")
    return {key: float(x) for key, x in values.items()}
