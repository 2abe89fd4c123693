"""What a result keeps besides its public fields."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.trials.record import Record
from botorch_epal.engine.methods.criteria import nearness
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.results.requirements import Requirements
from botorch_epal.results.scale import Scale
from botorch_epal.results.views import InputAxis
from botorch_epal.results.voice import Voice
from botorch_epal.results.wish import Wish


@dataclass(frozen=True)
class Context:
    """What a result keeps for its tables and pictures."""

    names: Names
    space: Box
    voice: Voice
    requirements: Requirements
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
    caveats: tuple[Caveat, ...] = ()
    left: float = math.inf  # the evaluations that the budget has left
    wish: Wish | None = None  # if one design is wanted
    worth: Worth | None = None  # by which that design is chosen, once there is a model
    is_pick: bool = False  # whether it was asked for afterwards

    def has(self, kind: Kind) -> bool:
        return any(caveat.kind == kind for caveat in self.caveats)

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
