"""What a run or a certification returns."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.options.inputs import as_count
from botorch_epal.campaign.record.trials import Record
from botorch_epal.engine.methods.dominance import is_covered, pareto_mask
from botorch_epal.engine.methods.problem import CellStatus, Outcome, Status
from botorch_epal.engine.methods.shortlist import greedy_cover
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.results.printing import Standing, with_interval


@dataclass(frozen=True, eq=False)
class Cells:
    """The n boxes into which the method has cut the space. Each is in one of the four masks.

    Attributes:
        lower: `n x d` lower corners. A choice of a pool is a cell whose corners are equal.
        upper: `n x d` upper corners.
    """

    lower: Tensor
    upper: Tensor
    _status: Tensor

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def pareto(self) -> Tensor:
        """Holds designs that are within ε of a returned one, and that none beats by ε for free."""
        return self._status == CellStatus.pareto

    @property
    def undecided(self) -> Tensor:
        """May still hold a design that beats the returned ones by more than ε."""
        return self._status == CellStatus.undecided

    @property
    def discarded(self) -> Tensor:
        """Holds nothing that would be missed: designs that are infeasible, or gain under ε."""
        return self._status == CellStatus.discarded

    @property
    def failed(self) -> Tensor:
        """Left out of the promise, because evaluations fail there."""
        return self._status == CellStatus.failed


@dataclass(frozen=True)
class Context:
    """What a result keeps for its tables and pictures."""

    names: Names
    log_dims: list[int]
    record: Record
    signs: Tensor  # m: 1 to maximise, −1 to minimise
    measured_Y: Tensor  # n x m: the objectives of each row of `train_Y`
    is_eligible: Tensor  # n: whether it is complete, feasible and in the space
    numbers: list[int]  # n: its trial
    waiting_for: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class ParetoResult:
    """The designs found, what is certified about them, and how far a stop is.

    Under the model, with probability 1 − δ, every feasible design is matched by one of `X` to
    within `certified_epsilon` in every objective, and none beats one of `X` by twice that in every
    objective. Objectives are in your own signs and units. Printing a result explains it.

    Attributes:
        X: `k x d` designs.
        Y: `k x m` estimates of their objectives.
        lower: `k x m`. With probability 1 − δ or more under the model, the noise-free objectives of
            all k designs lie between `lower` and `upper` together.
        upper: `k x m`.
        evaluated: `k`: whether each design was measured.
        feasible: `k`: whether each is confidently feasible, with no need of the tolerance.
        indices: `k`: their places in `choices`, or None without any.
        epsilon: `m`: the ε that was asked for, or its default.
        certified_epsilon: `m`: the ε for which the promise holds now.
        constraint_tolerance: How far above 0 each constraint may be at a returned design.
        delta: δ.
        status: Why the run ended, or that it has not.
        forecast: The evaluations that a stop still needs: `low`, `median` and `high`.
        caveats: Sentences that say where the promise is weaker than it reads.
        cells: How the method has cut up the space.
        train_X: `n x d` evaluated designs, in the order of their results.
        train_Y: `n x outputs` results.
        history: `steps x m`: the certified ε at each ask, and now.
        history_evals: `steps`: the evaluations made by then.
    """

    X: Tensor
    Y: Tensor
    lower: Tensor
    upper: Tensor
    evaluated: Tensor
    feasible: Tensor
    indices: Tensor | None
    epsilon: Tensor
    certified_epsilon: Tensor
    constraint_tolerance: Tensor
    delta: float
    status: Status
    forecast: Forecast
    caveats: tuple[str, ...]
    cells: Cells
    train_X: Tensor
    train_Y: Tensor
    history: Tensor
    history_evals: Tensor
    _context: Context
    _outcome: Outcome | None = None
    _chance_of: Callable[[Outcome], float] | None = None
    _is_shortlist: bool = False
    _advice: Callable[[], str] = str  # worked out only for the printout

    @property
    def converged(self) -> bool:
        """Whether the run stopped because the promise holds at ε."""
        return self.status == Status.converged

    @property
    def num_evals(self) -> int:
        """The number of results, failures included."""
        return len(self.train_X)

    @cached_property
    def chance(self) -> float:
        """The probability, under the model, that these designs keep the promise at ε already."""
        if self._outcome is None or self._chance_of is None:
            return 0.0
        with exact_arithmetic():
            return self._chance_of(self._outcome)

    def shortlist(self, n: int | None = None) -> ParetoResult:
        """This result with only a few designs, and their own `certified_epsilon`.

        Args:
            n: How many designs to keep. By default, a few that are still certified within ε, or
                before a stop a few whose estimates come within ε of all the others'.
        """
        return self._shortlist if n is None else self._shortened(as_count("n", n, 1))

    def to_frame(self) -> pd.DataFrame:
        """A row for each design: inputs, estimated objectives, intervals, and `measured`.

        With constraints, `feasible` marks the designs that have no need of the tolerance. The index
        is that of `choices`, if there are any.
        """
        columns = list(zip(self._labels, self.Y.T.tolist(), strict=True))
        for label, lower, upper in zip(self._labels, self.lower.T, self.upper.T, strict=True):
            columns += [(f"{label}_lower", lower.tolist()), (f"{label}_upper", upper.tolist())]
        return self._table(columns)

    def trials(self) -> pd.DataFrame:
        """A row for each trial, by its number: inputs, results, notes and `state`."""
        context = self._context
        return context.record.to_frame(context.names, self.X.shape[-1], self.indices is not None)

    def measured_front(self) -> pd.DataFrame:
        """The rows of `trials()` that no other trial beats, by their results as they were told.

        Only feasible trials within the space count, and only those that have every objective.
        """
        return self._trials_at(self._measured_front)

    def __repr__(self) -> str:
        return self._standing().as_text()

    def _repr_html_(self) -> str:
        return self._standing().as_html()

    @cached_property
    def _model_advice(self) -> str:
        return self._advice()

    @property
    def _labels(self) -> list[Hashable]:
        return self._context.names.objective_labels(self.Y.shape[-1])

    @cached_property
    def _measured_front(self) -> Tensor:
        """Rows of `train_Y`, in the order of the first objective."""
        context = self._context
        rows = context.is_eligible.nonzero()[:, 0]
        if len(rows):
            rows = rows[pareto_mask(context.signs * context.measured_Y[rows])]
            rows = rows[context.measured_Y[rows, 0].argsort(stable=True)]
        return rows

    def _trials_at(self, rows: Tensor) -> pd.DataFrame:
        context = self._context
        frame = self.trials().loc[[context.numbers[row] for row in rows.tolist()]]
        for label, values in zip(self._labels, context.measured_Y[rows].T.tolist(), strict=True):
            if label not in frame.columns:
                frame[label] = values
        return frame

    def _table(self, columns: list[tuple[Hashable, list]]) -> pd.DataFrame:
        names = self._context.names
        index = None if self.indices is None else names.choice_index(self.indices.tolist())
        frame, known = names.to_frame(self.X, index), names.known_outputs.values()
        columns = [*columns, ("measured", self.evaluated.tolist())]
        if len(self.constraint_tolerance):
            columns.append(("feasible", self.feasible.tolist()))
        for label, values in columns:
            if label not in [names.input_names[i] for i in known]:
                while label in frame.columns:
                    label = f"{label}_"
                frame[label] = values
        return frame

    @cached_property
    def _shortlist(self) -> ParetoResult:
        return self if self._is_shortlist else self._shortened(None)

    @exact_arithmetic()
    def _shortened(self, n: int | None) -> ParetoResult:
        outcome = self._outcome
        if outcome is None or len(self.X) <= (n or 1):
            return replace(self, _is_shortlist=True) if n else self
        # Measured designs come first, unless those that are surely feasible are the scarcer kind.
        preferred = self.evaluated if self.feasible.all() else self.feasible
        if n is None and outcome.gap > 1:
            keep = self._cover_of_estimates(preferred)
            gap = max(outcome.gap, outcome.shortlister.certify(outcome.boxes[keep]))
        else:
            keep, gap = outcome.shortlister.shortlist(outcome.boxes, outcome.gap, preferred, n)
        return replace(
            self,
            X=self.X[keep],
            Y=self.Y[keep],
            lower=self.lower[keep],
            upper=self.upper[keep],
            evaluated=self.evaluated[keep],
            feasible=self.feasible[keep],
            indices=None if self.indices is None else self.indices[keep],
            certified_epsilon=gap * self.epsilon,
            _outcome=outcome
            if keep.all()
            else replace(outcome, boxes=outcome.boxes[keep], gap=gap, chance=None),
            _is_shortlist=True,
        )

    def _cover_of_estimates(self, preferred: Tensor) -> Tensor:
        """Measured designs are covered by measured ones, so that no estimate hides them."""
        values, keep = self._context.signs * self.Y / self.epsilon, torch.zeros_like(preferred)
        if (is_measured := self.evaluated).any():
            measured = values[is_measured]
            keep[is_measured] = greedy_cover(
                measured, measured + 1, keep[is_measured], preferred[is_measured]
            )
        return greedy_cover(values, values + 1, keep, preferred)

    def _standing(self) -> Standing:
        short, context, rows = self.shortlist(), self._context, self._measured_front
        ends = torch.stack([short.Y, short.lower, short.upper], dim=-1).transpose(0, 1).tolist()
        columns = [
            (label, [with_interval(y, low, high, epsilon) for y, low, high in own])
            for label, own, epsilon in zip(self._labels, ends, self.epsilon.tolist(), strict=True)
        ]
        reach = context.signs * short.Y + self.epsilon.nan_to_num(0.0)
        better = (
            rows[~is_covered(context.signs * context.measured_Y[rows], by=reach)]
            if len(rows)
            else rows
        )
        inputs = [column.name for column in context.names.columns(self.X.shape[-1])]
        return Standing(
            status=self.status,
            num_evals=self.num_evals,
            objectives=self._labels,
            maximize=(context.signs > 0).tolist(),
            epsilon=self.epsilon.tolist(),
            certified=self.certified_epsilon.tolist(),
            delta=self.delta,
            tolerance=self.constraint_tolerance.tolist(),
            chance=0.0 if self.converged else self.chance,
            forecast=self.forecast,
            waiting_for=context.waiting_for,
            num_designs=len(self.X),
            shortlist_certified=short.certified_epsilon.tolist(),
            shortlist=short._table(columns),
            better_measured=self._trials_at(better)[list(dict.fromkeys([*inputs, *self._labels]))],
            caveats=self.caveats,
            model_advice=self._model_advice,
        )


def context_of(result: ParetoResult) -> Context:
    return result._context
