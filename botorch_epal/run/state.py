"""Everything that a run is, as one value. Each change replaces it whole, or not at all."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from botorch_epal.methods.criteria import Criteria
from botorch_epal.methods.paper.step import PaperState
from botorch_epal.models.fitter import Modeler
from botorch_epal.record.observations import Observations


@dataclass(frozen=True)
class RunState:
    modeler: Modeler
    num_initial: int
    noise_std: Tensor | None
    data: Observations
    pending: Tensor
    criteria: Criteria | None = None  # known once a result shows the number of outputs
    num_drawn: int = 0  # how much of the initial sequence is used
    analysed_at: int | None = None  # the number of observations that the last model saw
    history: dict[int, list[float]] = field(default_factory=dict)
    paper: PaperState | None = None
    removed: Observations | None = None  # results that were taken back

    @staticmethod
    def first(modeler: Modeler, num_initial: int, noise_std: Tensor | None) -> RunState:
        settings = modeler.settings
        # Only a prior's function sees this guess at the number of outputs.
        sizes = [x.numel() for x in (noise_std, settings.epsilon) if x is not None]
        data = Observations.none(settings, max(2, len(settings.maximize), *sizes))
        return RunState(modeler, num_initial, noise_std, data, settings.bounds[:0])
