"""What a result keeps besides its public fields."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.trials.record import Record
from botorch_epal.results.scale import Scale
from botorch_epal.results.views import InputAxis


@dataclass(frozen=True)
class Context:
    """What a result keeps for its tables and pictures."""

    names: Names
    axes: list[InputAxis]
    record: Record
    signs: Tensor  # m: 1 to maximise, −1 to minimise
    measured_Y: Tensor  # n x m: the objectives of each row of `train_Y`
    is_eligible: Tensor  # n: whether it is complete, feasible and in the space
    numbers: list[int]  # n: its trial
    waiting_for: str = ""
    costs: list[float] | None = None  # of each trial, in a run that has prices
    scale: Scale | None = None  # once there is a model
    reachable: list[float] | None = None  # an ε that is within reach, if the one asked for is not
    has_drift: bool = False
