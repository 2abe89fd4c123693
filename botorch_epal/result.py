"""What a run or a certification returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from botorch_epal.caveat import format_numbers
from botorch_epal.methods.problem import CellStatus, Outcome, Status
from botorch_epal.run.inputs import as_count

ROWS_SHOWN = 6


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

    @property
    def converged(self) -> bool:
        return self.status == Status.converged

    @property
    def num_evals(self) -> int:
        return len(self.train_X)

    def shortlist(self, n: int | None = None) -> ParetoResult:
        """This result with few rows, and their own `certified_epsilon`.

        Args:
            n: How many rows to keep. By default, as few as are certified at the larger of ε and
                this result's `certified_epsilon`.
        """
        outcome, n = self._outcome, None if n is None else as_count("n", n, 1)
        if outcome is None or len(self.X) <= (n or 1):
            return self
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
        )

    def __repr__(self) -> str:
        k = len(self.X)
        lines = [
            f"ParetoResult: {self.status} after {self.num_evals} evaluations",
            f"  ε asked for: {format_numbers(self.epsilon)}",
            f"  ε certified: {format_numbers(self.certified_epsilon)}"
            f" with probability {1 - self.delta:g} under the model",
        ]
        if len(self.constraint_tolerance):
            lines.append(f"  feasible within: {format_numbers(self.constraint_tolerance)}")
        lines.append(f"  {k} designs, {int(self.evaluated.sum())} of them measured")
        for i in sorted({round(j * (k - 1) / (ROWS_SHOWN - 1)) for j in range(ROWS_SHOWN) if k}):
            lines.append(f"    x = {format_numbers(self.X[i])}  y = {format_numbers(self.Y[i])}")
        if k > ROWS_SHOWN:
            lines.append(f"    ({ROWS_SHOWN} shown)")
        return "\n".join(lines + [f"  Caveat: {caveat}" for caveat in self.caveats])
