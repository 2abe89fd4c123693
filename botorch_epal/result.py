"""What a run or a certification returns."""

from __future__ import annotations

import html
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
from torch import Tensor

from botorch_epal.methods.problem import CellStatus, Outcome, Status
from botorch_epal.options.inputs import as_count
from botorch_epal.record.trials import Record
from botorch_epal.spaces.names import Names
from botorch_epal.utils.caveat import format_numbers

ROWS_SHOWN = 24


@dataclass(frozen=True, eq=False)
class Cells:
    """The tree's n leaves. Each is in exactly one of the four masks."""

    lower: Tensor  # n x d
    upper: Tensor  # n x d
    _status: Tensor

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def pareto(self) -> Tensor:
        """Settled, and may hold Pareto designs."""
        return self._status == CellStatus.pareto

    @property
    def undecided(self) -> Tensor:
        return self._status == CellStatus.undecided

    @property
    def discarded(self) -> Tensor:
        """Dominated, infeasible or short of the reference point."""
        return self._status == CellStatus.discarded

    @property
    def failed(self) -> Tensor:
        """Left out of the promise, because evaluations fail there."""
        return self._status == CellStatus.failed


@dataclass(frozen=True, eq=False, repr=False)
class ParetoResult:
    """Pareto designs, and what is proved about them.

    Under the model, with probability 1 − δ, every feasible design is within `certified_epsilon`
    of a row of `X` in every objective, and none beats a row by twice that in every objective.
    `caveats` says where this promise is weaker. Objectives are in the user's signs and units.
    """

    X: Tensor  # k x d
    Y: Tensor  # k x m: predicted objectives
    lower: Tensor  # k x m
    upper: Tensor  # k x m
    evaluated: Tensor  # k: whether the row was measured
    feasible: Tensor  # k: whether it is confidently feasible with no need of the tolerance
    indices: Tensor | None  # k: the rows' places in `choices`
    epsilon: Tensor  # m
    certified_epsilon: Tensor  # m
    constraint_tolerance: Tensor  # one for each constraint
    delta: float
    status: Status
    caveats: tuple[str, ...]
    cells: Cells
    train_X: Tensor  # n x d
    train_Y: Tensor  # n x outputs
    history: Tensor  # steps x m: the certified ε after each step
    history_evals: Tensor  # steps: the evaluations made by then
    _outcome: Outcome | None
    _names: Names
    _log_dims: list[int]
    _record: Record
    _is_shortlist: bool = False

    @property
    def converged(self) -> bool:
        return self.status == Status.converged

    @property
    def num_evals(self) -> int:
        return len(self.train_X)

    def shortlist(self, n: int | None = None) -> ParetoResult:
        """This result with few rows, and their own `certified_epsilon`.

        Args:
            n: How many rows to keep. By default, a few that are certified within the larger of ε
                and this result's `certified_epsilon`.
        """
        return self._shortlist if n is None else self._shortened(as_count("n", n, 1))

    def to_frame(self) -> pd.DataFrame:
        """A row for each design: inputs, predicted objectives, intervals, and `measured`.

        With constraints, `feasible` marks the rows that have no need of the tolerance. The index is
        that of `choices`, if there are any.
        """
        return self._table(with_intervals=True)

    def trials(self) -> pd.DataFrame:
        """A row for each trial, by its number: inputs, results, notes and `state`."""
        return self._record.to_frame(self._names, self.X.shape[-1], self.indices is not None)

    def _table(self, with_intervals: bool) -> pd.DataFrame:
        index = None if self.indices is None else self._names.choice_index(self.indices.tolist())
        frame, labels = self._names.to_frame(self.X, index), self._objective_labels
        columns = list(zip(labels, self.Y.T, strict=True))
        for j, label in enumerate(labels if with_intervals else ()):
            columns += [(f"{label}_lower", self.lower[:, j]), (f"{label}_upper", self.upper[:, j])]
        columns.append(("measured", self.evaluated))
        if len(self.constraint_tolerance):
            columns.append(("feasible", self.feasible))
        known = [self._names.input_names[i] for i in self._names.known_outputs.values()]
        for label, values in columns:
            if label in known:
                continue
            while label in frame.columns:
                label = f"{label}_"
            frame[label] = values.cpu().numpy()
        return frame

    @property
    def _objective_labels(self) -> list[Hashable]:
        return self._names.objective_labels(self.Y.shape[-1])

    @cached_property
    def _shortlist(self) -> ParetoResult:
        return self if self._is_shortlist else self._shortened(None)

    def _shortened(self, n: int | None) -> ParetoResult:
        outcome = self._outcome
        if outcome is None or len(self.X) <= (n or 1):
            return replace(self, _is_shortlist=True) if n else self
        # Measured rows come first, unless rows that are surely feasible are the scarcer kind.
        preferred = self.evaluated if self.feasible.all() else self.feasible
        keep, gap = outcome.certifier.shortlist(outcome.rows, outcome.gap, preferred, n)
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
            _outcome=replace(outcome, rows=outcome.rows[keep], gap=gap),
            _is_shortlist=True,
        )

    def __repr__(self) -> str:
        lines, table = self._summary()
        if len(table):
            text = table.to_string(float_format="{:.4g}".format, max_rows=ROWS_SHOWN)
            lines += text.splitlines()
        return "\n  ".join(lines + [f"Caveat: {caveat}" for caveat in self.caveats])

    def _repr_html_(self) -> str:
        lines, table = self._summary()
        parts = ["<p>" + "<br>".join(map(html.escape, lines)) + "</p>"]
        if len(table):
            parts.append(table.to_html(float_format="{:.4g}".format, max_rows=ROWS_SHOWN))
        return "".join(parts + [f"<p><b>Caveat:</b> {html.escape(c)}</p>" for c in self.caveats])

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        short = self.shortlist()

        def by_name(values: Tensor) -> str:
            if self._names.objectives is None:
                return format_numbers(values)
            pairs = zip(self._names.objectives, values.tolist(), strict=False)
            return ", ".join(f"{name} {value:.3g}" for name, value in pairs)

        lines = [
            f"ParetoResult: {self.status} after {self.num_evals} evaluations",
            f"ε asked for: {by_name(self.epsilon)}",
            f"ε certified: {by_name(self.certified_epsilon)}"
            f" with probability {1 - self.delta:g} under the model",
        ]
        if len(self.constraint_tolerance):
            lines.append(f"feasible within: {format_numbers(self.constraint_tolerance)}")
        count = f"{len(self.X)} designs, {int(self.evaluated.sum())} of them measured"
        if len(short.X) < len(self.X):
            count += f". A shortlist of {len(short.X)} certifies {by_name(short.certified_epsilon)}"
        return [*lines, count], short._table(with_intervals=False)
