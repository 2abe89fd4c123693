"""The default model of `method="paths"`: one family, averaged over its hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.family import FamilyHyperprior
from botorch_epal.engine.models.likelihood import MarginalLikelihood, posterior
from botorch_epal.engine.models.modes import Modes, find_modes
from botorch_epal.engine.models.particles import Particles
from botorch_epal.engine.models.scales import choose_scales
from botorch_epal.engine.models.training_set import Scaling, TrainingSet
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.differences import estimate_caveat
from botorch_epal.engine.surrogates.family import FamilyProcess
from botorch_epal.engine.surrogates.track_record import TrackRecord
from botorch_epal.engine.utils.tensors import arange, is_accelerator, memory_of


@dataclass(frozen=True)
class AveragedFit:
    scaling: Scaling
    particles: Particles
    num_fitted: Tensor  # how many results there were
    track_record: TrackRecord | None = None

    @staticmethod
    def of(data: TrainingSet, previous: AveragedFit | None) -> AveragedFit:
        """A fit from fresh starts, or else from the modes and the scales of the `previous` one."""
        some, alone = data.affordable(), None
        hyperprior = FamilyHyperprior(data.geometry, data.num_tasks)
        if previous is None:
            scale, alone = choose_scales(data, few := data.affordable(TRUST.screened_designs))
        else:
            scale = previous.scaling.output
        likelihood = MarginalLikelihood.of(hyperprior, some, scaling := Scaling.of(data, scale))
        if previous is not None:
            last, groups = previous.particles.modes, previous.particles.groups
            if data.earlier:
                last, groups = _with_second_chances(hyperprior, previous.particles)
            modes = find_modes(likelihood, last.theta, groups, last.inverse_hessian)
        elif alone is not None and data.num_tasks == 1 and not data.earlier:
            modes, groups = alone
            if len(few.X) < len(some.X):
                found = Particles.of(likelihood, modes, groups)
                theta, groups = found.modes.theta, found.groups
                modes = find_modes(likelihood, theta, groups, found.modes.inverse_hessian)
        else:
            starts = hyperprior.starts.repeat_interleave(len(likelihood.y), dim=0)
            groups = arange(len(starts), starts) % len(likelihood.y)
            modes = find_modes(likelihood, starts, groups)
        size = groups.new_full((), len(data.X), dtype=torch.long)
        return AveragedFit(scaling, Particles.of(likelihood, modes, groups), size)

    def processes(
        self, data: TrainingSet, members: range | None = None
    ) -> list[ConditionedProcess]:
        theta = self.particles.best if members is None else self.particles.draw(members)
        prior, noise = self.particles.likelihood.hyperprior(theta)
        if (record := self.track_record) is not None:
            factor = record.widening.view(-1, data.num_tasks)
            prior, noise = prior.rescaled(prior.mean * (1 - factor), factor), noise * factor**2
        return [posterior(FamilyProcess, prior, noise, data, self.scaling, **self._process_options)]

    def num_members(self, data: TrainingSet) -> int:
        """As many as keep their Cholesky factors within bounds."""
        entries = (data.num_tasks * data.size) ** 2
        counts, room = (TRUST.members, TRUST.fewest_members), float(TRUST.member_entries)
        if is_accelerator(device := data.X.device):
            each = memory_of(device) / data.X.element_size() / len(self.particles.best)
            room = max(room, TRUST.member_memory * each)
        return next((count for count in counts if count * entries <= room), 0)

    @cached_property
    def _process_options(self) -> dict:
        return {
            "output_scale": self.scaling.output.unless_plain(),
            "caveat": estimate_caveat("default model"),
            "num_fitted": int(self.num_fitted),
            "track_record": self.track_record,
            "is_widened": self.track_record is not None,
        }


def _with_second_chances(hyperprior: FamilyHyperprior, found: Particles) -> tuple[Modes, Tensor]:
    """A few results can make a copy look unrelated, and no search would leave that mode."""
    assert (discrepancy := hyperprior(found.best)[0].discrepancy) is not None
    doubted = (discrepancy.shares().amin(-1) < 0.5).nonzero()[:, 0]
    again = replace(own := found.modes[doubted], theta=hyperprior.as_copies(own.theta))
    return Modes.cat([found.modes, again]), torch.cat([found.groups, doubted])
