"""The default model of the methods that bound cells: one fit of a stationary kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.models.likelihood import Block, Hyperprior, MarginalLikelihood, posterior
from botorch_epal.engine.models.modes import find_modes
from botorch_epal.engine.models.particles import best_of
from botorch_epal.engine.models.training_set import Geometry, Scaling, TrainingSet
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.exact import ExactProcess
from botorch_epal.engine.surrogates.kernels import PROFILES, Kernel
from botorch_epal.engine.surrogates.prior import Prior
from botorch_epal.engine.surrogates.track_record import TrackRecord
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import arange

# The kernels that compete, by Matérn smoothness, and their starts. Trends and bowls are fitted best
# by long lengthscales with a large variance.
STARTS: dict[float, list[dict[str, float]]] = {
    math.inf: [{"lengthscale": 0.7, "variance": 3.0}, {"lengthscale": -1.2}],
    2.5: [{}],
}


@dataclass(frozen=True)
class StationaryHyperprior(Hyperprior):
    """Checkpoints of formats 1 to 3 hold these numbers, so their order is fixed."""

    nu: float

    @cached_property
    def blocks(self) -> dict[str, Block]:
        return {
            "lengthscale": self.lengthscales(least=0.005),
            "variance": (self.num_tasks, 0.5, 2.0, 0, math.log(1e-2), math.log(1e5)),
            "mean": (self.num_tasks, 0.0, 5.0, 0, -100, 100),
            **self.common_blocks,
        }

    def __call__(self, theta: Tensor) -> tuple[Prior, Tensor]:
        warp, raw, values = self.geometry.warp, self.split(theta), self.split(theta.exp())
        inverse = 1 / values["lengthscale"]
        kernel = Kernel(
            PROFILES[self.nu],
            inverse / warp.width * ~warp.is_categorical,
            inverse.square() / 2 * warp.is_categorical,
            self._categories,
        )
        tasks = self.task_covariance(values["variance"].sqrt(), raw["correlation"])
        nugget = values["nugget"] if self.geometry.is_pool else None
        return Prior(kernel, tasks, raw["mean"], nugget), values["noise"]

    @cached_property
    def _categories(self) -> tuple[int, ...]:
        return tuple(self.geometry.warp.is_categorical.nonzero()[:, 0].tolist())


@dataclass(frozen=True)
class SingleFit:
    geometry: Geometry
    scaling: Scaling
    nu: Tensor  # G
    theta: Tensor  # G x P
    track_record: TrackRecord | None = None

    @staticmethod
    def of(data: TrainingSet, previous: SingleFit | None) -> SingleFit:
        """A fit from fresh starts with either kernel, or else from the `previous` one."""
        plain = OutputScale.of_signs(torch.zeros_like(data.fallback_scale))
        scaling, some = Scaling.of(data, plain), data.affordable()
        G, found = data.Y.shape[-1] // data.num_tasks, []
        for nu, shifts in STARTS.items():
            hyperprior = StationaryHyperprior(data.geometry, data.num_tasks, nu)
            if previous is None:
                starts = torch.stack([hyperprior.start(**x) for x in shifts for _ in range(G)])
                groups = arange(len(starts), starts) % G
            elif len(groups := (previous.nu == nu).nonzero()[:, 0]):
                starts = previous.theta[groups]
            else:
                continue
            modes = find_modes(MarginalLikelihood.of(hyperprior, some, scaling), starts, groups)
            found.append((modes.energy, groups, torch.full_like(modes.energy, nu), modes.theta))
        energy, groups, nus, theta = map(torch.cat, zip(*found, strict=True))
        best = best_of(energy, groups, G)
        return SingleFit(data.geometry, scaling, nus[best], theta[best])

    def processes(
        self, data: TrainingSet, members: range | None = None
    ) -> list[ConditionedProcess]:
        """One for each group, since their kernels may differ."""
        T, processes = data.num_tasks, list[ConditionedProcess]()
        for g, nu in enumerate(self.nu.tolist()):
            prior, noise = StationaryHyperprior(self.geometry, T, nu)(self.theta[g, None])
            own = slice(g * T, g * T + T)
            scaling = Scaling(*(x[own] for x in vars(self.scaling).values()))
            part = replace(data, Y=data.Y[:, own], Yvar=data.Yvar[:, own])
            record = self.track_record and self.track_record[own]
            processes.append(
                posterior(ExactProcess, prior, noise, part, scaling, track_record=record)
            )
        return processes

    def num_members(self, data: TrainingSet) -> int:
        return 0
