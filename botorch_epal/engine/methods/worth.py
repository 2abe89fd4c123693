"""Criteria for one design: the objectives become one worth, counted in ε."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.engine.methods.criteria import Criteria


@dataclass(frozen=True, kw_only=True)
class Worth(Criteria):
    """The worth, and then the slacks of `base`. Its `weight` only says which outputs they read.

    The worth is the least of some *terms*, each of which rises with the objectives. A weighted sum
    is one term, and an aim has one for the lead in each objective.
    """

    base: Criteria
    epsilon: Tensor  # m: of the objectives of `base`
    counted: Tensor  # the objectives that it reads
    factors: Tensor  # for each: the worth of a unit
    aim: Tensor | None  # for each, with any logarithm taken; None for a weighted sum

    @staticmethod
    def of(
        base: Criteria, epsilon: Tensor, counted: Tensor, factors: Tensor, aim: Tensor | None
    ) -> Worth:
        own = base.weight[:, counted].abs().sum(-1, keepdim=True)
        weight = torch.cat([own, base.weight[:, base.num_objectives :]], dim=-1)
        common = (1, weight, torch.zeros_like(weight[0]), base.function, None, base.derived)
        return Worth(*common, base=base, epsilon=epsilon, counted=counted, factors=factors, aim=aim)

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def num_terms(self) -> int:
        return 1 if self.aim is None else len(self.counted)

    def __call__(self, Y: Tensor) -> Tensor:
        return self._least(self._terms(self.base.plain(Y)))

    def of_paths(self, Y: Tensor) -> Tensor:
        return self._least(self.terms(Y))

    def box(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.base.plain.box(lower, upper)
        return self._least(self._terms(low)), self._least(self._terms(high))

    def slopes(self, Y: Tensor) -> Tensor:
        terms, slacks = self.term_slopes(Y).tensor_split([self.num_terms], dim=-1)
        return torch.cat([terms.sum(-1, keepdim=True), slacks], dim=-1)

    def terms(self, Y: Tensor) -> Tensor:
        """From `... x k` outputs, the terms and then the slacks."""
        return self._terms(self.base.plain.of_paths(Y))

    def of_objectives(self, values: Tensor) -> Tensor:
        """`n`: the worth of `n x m` plain objectives."""
        return self._terms(values).amin(-1)

    def term_slopes(self, Y: Tensor) -> Tensor:
        slopes = (self.base.plain if self.aim is None else self.base).slopes(Y)
        own = slopes[:, self.counted] * self.factors
        own = own.sum(-1, keepdim=True) if self.aim is None else own
        return torch.cat([own, slopes[:, self.base.num_objectives :]], dim=-1)

    def _terms(self, plain: Tensor) -> Tensor:
        objectives, slacks = plain.tensor_split([self.base.num_objectives], dim=-1)
        if self.aim is None:
            own = (objectives[..., self.counted] * self.factors).sum(-1, keepdim=True)
        else:
            own = (self.base.logged(objectives)[..., self.counted] - self.aim) * self.factors
        return torch.cat([own, slacks], dim=-1)

    def _least(self, values: Tensor) -> Tensor:
        if (count := self.num_terms) == 1:
            return values
        return torch.cat([values[..., :count].amin(-1, keepdim=True), values[..., count:]], dim=-1)
