"""Everything that a run is, as one value. Each change replaces it whole, or not at all."""

from __future__ import annotations

import operator
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.observations import designs_of, observe
from botorch_epal.campaign.trials.record import Record
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.paper.certificate import PaperState
from botorch_epal.engine.methods.prices import Measurements
from botorch_epal.engine.observations import Observations
from botorch_epal.exceptions import AbsentFunction

NO_TRIALS = Record()


@dataclass(frozen=True)
class Lineage:
    """Tells a save whether a file is this run's, and whether another process has added to it."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)  # the same in every loaded copy
    revision: str = ""  # of the last file that held nothing which this copy lacks
    spaces: tuple[str, ...] = ()  # digests of those that it has had


@dataclass(frozen=True)
class RunState:
    """`data`, `numbers` and `criteria` follow from the record and the settings."""

    settings: Settings
    record: Record
    data: Observations
    numbers: list[int]  # the trial behind each row of `data`
    criteria: Criteria | None  # known once names or a result show the outputs
    history: dict[int, list[float]] = field(default_factory=dict)  # the certified ε by results
    paper: PaperState | None = None
    is_out_of_budget: bool = False
    lineage: Lineage = field(default_factory=Lineage)

    def pending_designs(self) -> Tensor:
        """Those that the space has numbers for."""
        X = designs_of(self.settings, self.record, self.record.awaited)
        return X[X.isfinite().all(-1)] if len(X) else X

    def pending_measurements(self) -> Measurements:
        """The same with the outputs that each awaits."""
        X = designs_of(self.settings, self.record, numbers := self.record.awaited)
        return Measurements(X, self.masks(numbers)[1])[X.isfinite().all(-1)]

    def masks(self, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
        """`n x k`: the outputs that these trials have tried, and those that they await."""
        trials = [self.record.trials[number] for number in numbers]
        return parts.masks(self.settings, trials, self.data.Y.shape[-1])

    @staticmethod
    def of(settings: Settings, record: Record = NO_TRIALS) -> RunState:
        keys, noise_std = settings.names.outputs, settings.noise_std
        # Only a prior's function sees this guess at the number of outputs.
        sizes = [x.numel() for x in (noise_std, settings.epsilon) if x is not None]
        guess = range(max(2, len(settings.maximize), *sizes))
        data, numbers = observe(settings, record, keys or guess, noise_std if keys else None)
        try:
            if (criteria := settings.criteria(len(keys)) if keys else None) is not None:
                criteria = criteria.checked(Y := criteria.outputs(data.X, data.Y), Y)
        except AbsentFunction:  # the record is of use without it
            criteria = None
        return RunState(settings, record, data, numbers, criteria)

    def with_record(self, record: Record, settings: Settings) -> RunState:
        """The state with another record. What was learnt from results that changed goes too."""
        new = RunState.of(settings, record)
        unchanged = common_start(self.data, new.data)
        history = {count: gap for count, gap in self.history.items() if count <= unchanged}
        new = replace(new, history=history, lineage=self.lineage)
        if unchanged < len(self.data):
            return new
        if len(self.data) and self.criteria is not None and self.criteria.function is not None:
            new = replace(new, criteria=self.criteria)  # it has been seen not to be affine
        return replace(new, paper=self.paper)


def gaps_of(history: dict[int, list[float]], epsilon: Tensor) -> dict[int, float]:
    """A history of certified values as multiples of ε."""
    sizes = epsilon.tolist()
    return {n: max(map(operator.truediv, x, sizes)) for n, x in history.items()}


def common_start(a: Observations, b: Observations) -> int:
    """How many of the first rows are the same in both."""
    n = min(len(a), len(b))
    first, second = (torch.cat([t.X[:n], t.Y[:n], t.Yvar[:n]], dim=-1) for t in (a, b))
    if first.shape != second.shape:
        return 0
    is_same = ((first == second) | (first.isnan() & second.isnan())).all(-1).tolist()
    return [*is_same, False].index(False)
