"""What a result keeps besides its public fields."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.trials.record import Record
from botorch_epal.engine.methods.criteria import nearness
from botorch_epal.results.scale import Scale
from botorch_epal.results.views import InputAxis
from botorch_epal.results.wish import Wish


@dataclass(frozen=True)
class Context:
    """What a result keeps for its tables and pictures."""

    names: Names
    axes: list[InputAxis]
    record: Record
    signs: Tensor  # m: 1 to maximise, −1 to minimise
    targets: Tensor  # m: NaN where there is none
    measured_Y: Tensor  # n x m: the objectives of each row of `train_Y`
    is_eligible: Tensor  # n: whether it is complete, feasible and in the space
    numbers: list[int]  # n: its trial
    waiting_for: str = ""
    costs: list[float] | None = None  # of each trial, in a run that has prices
    scale: Scale | None = None  # once there is a model
    reachable: float | None = None  # a multiple of ε that is within reach, if ε is not
    has_drift: bool = False
    is_too_large: bool = False  # whether the front takes more designs than a result may have
    left: float = math.inf  # the evaluations that the budget has left
    wish: Wish | None = None  # if one design is wanted
    trials_at: list[int] | None = None  # those that measured it
    # The estimate, the interval and the margin of each other output that it has a limit on.
    limited_outputs: dict[Hashable, list[float]] = field(default_factory=dict)
    is_pick: bool = False  # whether it was asked for afterwards

    def gains(self, Y: Tensor) -> Tensor:
        """`n x m` objectives as values to maximise."""
        return nearness(self.signs * Y, self.targets)

    @property
    def directions(self) -> list[str]:
        """For each objective, what is better."""
        return [
            ("higher" if sign > 0 else "lower") if math.isnan(target) else f"nearer {target:.12g}"
            for sign, target in zip(self.signs.tolist(), self.targets.tolist(), strict=True)
        ]
