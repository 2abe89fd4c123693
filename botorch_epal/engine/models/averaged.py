"""The default model of `method="paths"`: one family, averaged over its hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.family import FamilyHyperprior
from botorch_epal.engine.models.likelihood import MarginalLikelihood, posterior
from botorch_epal.engine.models.modes import Modes, find_modes
from botorch_epal.engine.models.particles import Particles, best_of
from botorch_epal.engine.models.training_set import Scaling, TrainingSet
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.differences import estimate_caveat
from botorch_epal.engine.surrogates.family import FamilyProcess
from botorch_epal.engine.surrogates.track_record import TrackRecord
from botorch_epal.engine.utils.tensors import arange


@dataclass(frozen=True)
class AveragedFit:
    scaling: Scaling
    particles: Particles
    num_fitted: Tensor  # how many results there were
    track_record: TrackRecord | None = None

    @staticmethod
    def of(data: TrainingSet, previous: AveragedFit | None) -> AveragedFit:
        """A fit from fresh starts, or else from the modes and the logarithms of the
        `previous` one."""
        some, alone = data.affordable(), None
        hyperprior = FamilyHyperprior(data.geometry, data.num_tasks)
        if previous is None:
            sign, alone = _choose_scales(data, some)
        else:
            sign = previous.scaling.sign
        likelihood = MarginalLikelihood.of(hyperprior, some, scaling := Scaling.of(data, sign))
        if previous is not None:
            last, groups = previous.particles.modes, previous.particles.groups
            modes = find_modes(likelihood, last.theta, groups, last.inverse_hessian)
        elif alone is not None and data.num_tasks == 1 and not data.earlier:
            modes, groups = alone
        else:
            starts = hyperprior.starts.repeat_interleave(len(likelihood.y), dim=0)
            groups = arange(len(starts), sign) % len(likelihood.y)
            modes = find_modes(likelihood, starts, groups)
        size = sign.new_full((), len(data.X), dtype=torch.long)
        return AveragedFit(scaling, Particles.of(likelihood, modes, groups), size)

    def processes(
        self, data: TrainingSet, members: range | None = None
    ) -> list[ConditionedProcess]:
        theta = self.particles.best if members is None else self.particles.draw(members)
        prior, noise = self.particles.likelihood.hyperprior(theta)
        if (record := self.track_record) is not None:
            factor = record.widening.view(-1, data.num_tasks)
            prior, noise = prior.rescaled(prior.mean * (1 - factor), factor), noise * factor**2
        return [posterior(FamilyProcess, prior, noise, data, self.scaling, **self._details)]

    def num_members(self, data: TrainingSet) -> int:
        """As many as keep their Cholesky factors within bounds."""
        entries = (data.num_tasks * data.size) ** 2
        counts = (TRUST.members, TRUST.fewest_members)
        return next((count for count in counts if count * entries <= TRUST.member_entries), 0)

    @cached_property
    def _details(self) -> dict:
        return {
            "log_sign": self.scaling.sign if self.scaling.sign.any() else None,
            "caveat": estimate_caveat("default model"),
            "num_fitted": int(self.num_fitted),
            "track_record": self.track_record,
            "is_widened": self.track_record is not None,
        }


def _choose_scales(data: TrainingSet, some: TrainingSet) -> tuple[Tensor, tuple[Modes, Tensor]]:
    """For each output, its own scale or its logarithm, whichever gives the data the higher density.

    Returns the signs of the logarithms, and the modes under them with the output of each.
    """
    Y, k = data.Y, data.Y.shape[-1]
    least, most = Y.nan_to_num(torch.inf).amin(0), Y.nan_to_num(-torch.inf).amax(0)
    # Known noise carries over to a logarithm only while it is small beside the value.
    may_log = ~(Y.square() <= 9 * data.Yvar.nan_to_num(0.0)).any(0) & (least * most > 0)
    is_wanted = torch.zeros_like(may_log) if data.prefers_log is None else data.prefers_log
    may_log &= ((most / least).log().abs() > TRUST.log_range) | is_wanted
    outputs = torch.cat([arange(k, Y), may_log.nonzero()[:, 0]])
    sign = most.sign()[outputs] * (arange(len(outputs), Y) >= k)

    def candidates(of: TrainingSet) -> TrainingSet:
        Y, Yvar, scale = (x[..., outputs] for x in (of.Y, of.Yvar, of.fallback_scale))
        return TrainingSet(of.geometry, False, of.X, Y, Yvar, scale)

    hyperprior, scaling = FamilyHyperprior(data.geometry, 1), Scaling.of(candidates(data), sign)
    likelihood = MarginalLikelihood.of(hyperprior, candidates(some), scaling)
    starts = hyperprior.starts[: 1 if data.is_multitask else None]
    tried = arange(len(starts) * len(sign), Y) % len(sign)
    modes = find_modes(likelihood, starts[arange(len(tried), Y) // len(sign)], tried)
    # −log |d standardised / dy| over the rows that the fit saw.
    latent = scaling.latent(candidates(some))[0]
    jacobian = (scaling.scale.log() + sign * latent).nansum(0) + TRUST.log_margin * sign.abs()
    jacobian = jacobian.masked_fill((is_wanted & may_log)[outputs] & (sign == 0), torch.inf)
    chosen = tried[best_of(modes.energy + jacobian[tried], outputs[tried], k)]
    kept = (tried == chosen[outputs[tried]]).nonzero()[:, 0]
    return sign[chosen], (modes[kept], outputs[tried[kept]])
