"""A measurement is a design, a source and some outputs. What each costs, and which were made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.spaces.fidelities import Fidelities
from botorch_epal.engine.utils.tensors import TensorTable, arange, row_keys

# In ranges of a fidelity, how near to the target a level begins to count as the target.
NEAR = 0.04


@dataclass(frozen=True)
class Measurements(TensorTable):
    X: Tensor  # n x d, with the fidelities at which to measure
    mask: Tensor  # n x k: the outputs


@dataclass(frozen=True)
class Prices:
    groups: Tensor  # G x k: the outputs that are measured together
    costs: Tensor  # G
    fidelities: Fidelities | None = None
    factor: Callable[[Tensor], Tensor] | None = None  # `n x d` to `n x 1`, or to `n x G`

    def of_groups(self, X: Tensor) -> Tensor:
        """`... x d` to `... x G`."""
        if self.factor is None or not X.numel():
            return self.costs.expand(*X.shape[:-1], -1)
        return (self.factor(X.flatten(0, -2)) * self.costs).unflatten(0, X.shape[:-1])

    def touched(self, mask: Tensor) -> Tensor:
        """`... x k` to `... x G`: the groups that have any of these outputs."""
        return (mask.unsqueeze(-2) & self.groups).any(-1)

    def outputs(self, groups: Tensor) -> Tensor:
        """`... x G` to `... x k`."""
        return (groups.unsqueeze(-1) & self.groups).any(-2)

    def __call__(self, measurements: Measurements) -> Tensor:
        return (self.of_groups(measurements.X) * self.touched(measurements.mask)).sum(-1)

    def cheapest(self, X: Tensor) -> Measurements:
        """Of each design, the cheapest part, or all of it where none costs under a third
        of that."""
        sites = X.unsqueeze(1) if self.fidelities is None else self.fidelities.legal_versions(X)
        cost, rows = self.of_groups(sites), arange(len(X), X)
        whole = cost[:, :1].sum(-1, keepdim=True)
        site = cost.sum(-1).argmin(-1)
        groups = 3 * cost[rows, site] < whole[:, 0]
        is_cheap = groups.any(-1, keepdim=True)
        return Measurements(sites[rows, site].where(is_cheap, X), self.outputs(groups | ~is_cheap))

    def at_target(self, X: Tensor) -> Tensor:
        return X if self.fidelities is None else self.fidelities.at_target(X)

    def nearness(self, X: Tensor) -> Tensor:
        """1 at the target, and nearly 0 elsewhere, but with a slope that leads there."""
        if self.fidelities is None:
            return torch.ones_like(X[..., 0])
        return (self.fidelities.distance(X) / -NEAR).exp()

    def is_target(self, X: Tensor) -> Tensor:
        if self.fidelities is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return self.fidelities.is_target(X)


@dataclass(frozen=True)
class MeasurementLog:
    """The results at all sources, and what they add up to at the target."""

    prices: Prices
    data: Observations
    asked: Tensor  # n x k. A gap anywhere else is no failure
    is_needed: Tensor  # G: whether the goal reads any of a group's outputs

    @cached_property
    def complete(self) -> tuple[Observations, Tensor]:
        """Failures at the target, and a row for each time that a design had all its outputs there.

        Also the row of `data` with which each came about.
        """
        data, prices, rows = self.data, self.prices, arange(len(self.data), self.data.X)
        X, is_target = prices.at_target(data.X), prices.is_target(data.X)
        keys, order = row_keys(X).sort(stable=True)
        first, back = torch.searchsorted(keys, keys), order.argsort()
        is_in = (self.asked & (is_target & ~data.failed).unsqueeze(-1))[order]
        new = prices.touched(is_in).long()[:, self.is_needed]
        count = new.cumsum(0)
        count = count - (count - new)[first]
        completes = (count.amin(-1) > (count - new).amin(-1))[back]
        has_value = is_in | ~data.Y.isnan()[order] & is_target[order].unsqueeze(-1)
        latest = torch.where(has_value, rows.unsqueeze(-1), -1).cummax(0).values
        is_blank = (latest < first.unsqueeze(-1))[back] | data.failed.unsqueeze(-1)
        source = order[latest.clamp_min(0)][back]
        Y, Yvar = (
            x.gather(0, source).masked_fill(is_blank, torch.nan) for x in (data.Y, data.Yvar)
        )
        kept = (completes | (data.failed & is_target)).nonzero()[:, 0]
        return Observations(X, Y, Yvar)[kept], kept

    @cached_property
    def is_target_due(self) -> Tensor:
        """Only the target can show that a source misleads, so it is never left out for long."""
        data, prices = self.data, self.prices
        is_since = prices.is_target(data.X).flip(0).long().cumsum(0).flip(0) == 0
        spent = (prices(Measurements(data.X, self.asked)) * is_since).sum()
        return (
            spent
            >= EFFORT.untested_cost * prices.of_groups(prices.at_target(data.X)).sum(-1).mean()
        )

    def of_group(self, group: Tensor) -> Observations:
        """The results at the target, with only these `k` outputs."""
        data = self.data[self.prices.is_target(self.data.X)]
        return Observations(
            self.prices.at_target(data.X), data.Y.where(group, torch.nan), data.Yvar
        )

    def exhausted(self, X: Tensor) -> Tensor:
        """`... x G`: the groups that another measurement at `... x d` would be wasted on.

        Only the target is measured again to average out noise, or after a failure.
        """
        data = self.data
        is_exact = ~data.Y.isnan() & (data.Yvar == 0)
        is_spent = is_exact.where(self.prices.is_target(data.X).unsqueeze(-1), self.asked)
        return ~self.prices.touched(~self._at(X, is_spent))

    def to_complete(self, X: Tensor) -> Tensor:
        """`n x G`: the groups that these designs lack, or else those that can be repeated."""
        lacking = self.prices.touched(~self._at(X, ~self.data.Y.isnan())) & self.is_needed
        again = self.is_needed & ~self.exhausted(X)
        again = again.where(again.any(-1, keepdim=True), self.is_needed)
        return lacking.where(lacking.any(-1, keepdim=True), again)

    def _at(self, X: Tensor, marks: Tensor) -> Tensor:
        """`... x k`: whether any result at each design has the mark."""
        is_same = row_keys(X).unsqueeze(-1) == row_keys(self.data.X)
        return is_same.to(X) @ marks.to(X) > 0
