"""Between the objectives as the user sees them, and as the methods do."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from botorch_epal.engine.methods.criteria import Logarithms, nearness


@dataclass(frozen=True)
class Scale:
    signs: Tensor  # m: 1 to maximise, −1 to minimise
    unit: Tensor  # m: ε, or its logarithm where it is relative
    targets: Tensor  # m: NaN where there is none
    logarithms: Logarithms | None = None

    def in_units(self, Y: Tensor) -> Tensor:
        """`n x m` objectives as values to maximise, in units of ε."""
        values = nearness(self.signs * Y, self.targets)
        return (values if self.logarithms is None else self.logarithms(values)) / self.unit

    def epsilon(self, gap: float) -> Tensor:
        """`m`: this multiple of ε."""
        return self.as_shares(gap * self.unit)

    def as_shares(self, differences: Tensor) -> Tensor:
        return differences if self.logarithms is None else self.logarithms.as_share(differences)
