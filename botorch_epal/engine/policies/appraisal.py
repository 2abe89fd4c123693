"""Which outputs to measure at a design, and at which source: the most worth for the cost.

A policy says what a design is worth if all its outputs are measured at the target. A part of that
measurement has a share of that worth: the share of the design's promise that rests on the doubt
about those outputs, times the share of that doubt which the source would remove.
"""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.prices import Measurements
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.policies.front_gain import Extent, FrontGain, front_designs
from botorch_epal.engine.utils.tensors import arange, like

# How sharply a smooth score picks the best of a design's options.
SHARPNESS = 8.0


class Appraisal:
    """The options at a design are each group alone, all groups, and whatever completes it."""

    def __init__(
        self,
        problem: PosedProblem,
        goal: Goal,
        points: Points,
        pending: Measurements,
        is_measured: bool,
    ) -> None:
        """`is_measured` says that the front to improve on is that of the measured designs."""
        assert problem.measurements is not None
        self._problem, self._goal, self._log = problem, goal, problem.measurements
        self._prices = prices = problem.measurements.prices
        front = front_designs(problem, goal, points, is_measured).box(problem, goal, 0.0)[0]
        extent = Extent.of(problem, goal, points)
        front = torch.cat([extent.origin[None], front[:, : goal.m]])
        self._gain = FrontGain(extent, front[None], guide=0.0)

        # A source's first result only shows its offset. That is paid once, so it is taken as known.
        self._surrogate, groups = problem.surrogate, prices.touched(pending.mask).T
        if prices.fidelities is not None:
            anchor = torch.cat([problem.X_measured, points.X])[:1]
            self._surrogate = self._surrogate.given(prices.fidelities.versions(anchor)[0, 1:])
        self._given = [self._surrogate.given(pending.X[own]) for own in groups]
        needed = self._log.is_needed
        self._options = torch.cat([needed.diag()[needed], needed[None]]).unique(dim=0)

    def best(self, X: Tensor) -> Measurements:
        """The best measurement of each of `n x d` designs."""
        fidelities, prices = self._prices.fidelities, self._prices
        sites = X.unsqueeze(1)
        if fidelities is not None and prices.factor is not None:
            sites = fidelities.legal_versions(X).to(self._problem.dtype).double()
        groups, values = self._values(sites)
        index = values.flatten(1).argmax(-1)
        rows = arange(len(X), X)
        site, groups = sites[rows, index // values.shape[-1]], groups.flatten(1, 2)[rows, index]
        return Measurements(site, self._with_free(site, groups))

    def outputs(self, X: Tensor) -> Tensor:
        """`n x k`: the best outputs to measure at designs whose sources are settled."""
        groups, values = self._values(X.unsqueeze(1))
        return self._with_free(X, groups[arange(len(X), X), 0, values[:, 0].argmax(-1)])

    def __call__(self, X: Tensor, mask: Tensor | None = None) -> Tensor:
        """Smoothly, the log of the worth for the cost of these `n x k` outputs, or of the best."""
        groups = None if mask is None else self._prices.touched(mask)[:, None, None]
        return (SHARPNESS * self._values(X.unsqueeze(1), groups)[1][:, 0]).logsumexp(-1) / SHARPNESS

    def _values(self, sites: Tensor, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For `n x S x d` sites: `n x S x O x G` options, and their `n x S x O` values."""
        prices, X = self._prices, self._prices.at_target(sites[:, 0])
        completing, is_open = self._log.to_complete(X)[:, None, None], ~self._log.exhausted(sites)
        if groups is None:
            options = self._options.expand(*sites.shape[:2], -1, -1) & is_open.unsqueeze(2)
            groups = torch.cat([completing.expand(-1, sites.shape[1], -1, -1), options], dim=2)
        mean, std, explained = self._moments(X, sites)
        relevance = self._relevance(mean, std).unsqueeze(1)
        outputs = prices.outputs(groups & is_open.unsqueeze(2))
        outputs = torch.nn.functional.pad(outputs, (0, std.shape[-1] - outputs.shape[-1]))
        share = 1 - (1 - (relevance * explained).unsqueeze(2) * outputs).prod(-1)
        # The rest of a design's worth lies in having measured all of it at the target.
        nearness = prices.nearness(sites).unsqueeze(-1)
        share = share / EFFORT.partial_margin * nearness.where(self._log.is_target_due, 1.0)
        share = share + (1 - share) * nearness * (groups | ~completing).all(-1)
        whole = (prices.of_groups(X) * self._log.is_needed).sum(-1)[:, None, None]
        cost = (
            (prices.of_groups(sites).unsqueeze(2) * groups)
            .sum(-1)
            .maximum(EFFORT.least_cost * whole)
        )
        return groups, (share + 1e-6).log() - (cost / self._typical_cost).clamp_min(1e-12).log()

    @property
    def _typical_cost(self) -> Tensor:
        return self._prices.costs.sum()

    def _moments(self, X: Tensor, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The target's means and deviations, each output given what is pending of it.

        Then `n x S x k`: what a result at each site would explain, beside the most that one can.
        """
        designs = torch.cat([X.unsqueeze(1), sites], dim=1)
        mean, covariance = self._surrogate.predict(X)[0], self._surrogate.covariance(designs)
        for group, given in zip(self._prices.groups, self._given, strict=True):
            if given is not self._surrogate:
                own = torch.nn.functional.pad(group, (0, mean.shape[-1] - len(group)))
                covariance = given.covariance(designs).where(own[:, None, None], covariance)
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-150).mT
        explained = covariance[..., 0].mT.square() / (variance + self._surrogate.noise)
        explained = explained / variance[:, :1]
        most = explained[:, :1].amax(-1, keepdim=True).clamp_min(1e-150)
        return mean, variance[:, 0].sqrt(), (explained[:, 1:] / most).clamp_max(1)

    def _relevance(self, mean: Tensor, std: Tensor) -> Tensor:
        """`n x k`: how much of each design's promise would go if each output were known."""
        goal, (n, k) = self._goal, std.shape
        kept = torch.cat([std.new_ones(1, k), 1 - std.new_ones(k).diag()]).unsqueeze(1)
        lower, upper = (
            x / goal.unit for x in self._problem.box(mean.expand(k + 1, n, k), std * kept)
        )
        centre, deviation = (lower[0] + upper[0]) / 2, (upper - lower) / 2
        known = like(EFFORT.known_deviation, std)
        gain = self._gain(
            centre[:, : goal.m].repeat(k + 1, 1)[None],
            deviation[..., : goal.m].hypot(known).flatten(0, 1)[None],
        ).view(k + 1, n)
        by_gain = 1 - (gain[1:] - gain[0]).clamp_max(0).exp()
        # That gain misses constraints, and designs that matter only at the front's far ends.
        slack = (
            centre[:, goal.m :] - goal.returnable - EFFORT.paths_band * deviation[0, :, goal.m :]
        )
        counts = torch.cat([torch.ones_like(centre[:, : goal.m]), (-4 * slack).sigmoid()], dim=-1)
        doubt = (deviation.square() * counts).sum(-1)
        by_doubt = (doubt[0] - doubt[1:]) / (doubt[0] + known.square())
        return by_gain.maximum(by_doubt).T

    def _with_free(self, X: Tensor, groups: Tensor) -> Tensor:
        """The outputs of these groups, and of those that cost nothing."""
        is_free = (self._prices.of_groups(X) == 0) & ~self._log.exhausted(X)
        return self._prices.outputs(groups | is_free)
