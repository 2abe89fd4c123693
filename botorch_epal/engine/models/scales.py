"""Choose the scale on which each output is modelled, by the density that it gives the results."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.family import FamilyHyperprior
from botorch_epal.engine.models.likelihood import MarginalLikelihood
from botorch_epal.engine.models.modes import Modes, find_modes
from botorch_epal.engine.models.particles import best_of
from botorch_epal.engine.models.training_set import Scaling, TrainingSet
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import arange, like

# Known noise carries over to a scale only if that is about linear over so many of its deviations.
NOISE_REACH = 3


def choose_scales(data: TrainingSet, some: TrainingSet) -> tuple[OutputScale, tuple[Modes, Tensor]]:
    """The scales, and the modes under them with the output of each. The fits see `some` rows.

    Three scales of an output compete in full: its own, its logarithm, and one centred on its best
    result. The width of the last is chosen beforehand, under the starts of the search.
    """
    (scales, outputs), k = _candidates(data), data.Y.shape[-1]
    hyperprior = FamilyHyperprior(data.geometry, 1)

    def of_candidates(of: TrainingSet) -> TrainingSet:
        Y, Yvar, scale = (x[..., outputs] for x in (of.Y, of.Yvar, of.fallback_scale))
        return TrainingSet(of.geometry, False, of.X, Y, Yvar, scale)

    scaling, seen = Scaling.of(of_candidates(data), scales), of_candidates(some)
    likelihood = MarginalLikelihood.of(hyperprior, seen, scaling)
    # −log |d standardised / dy| over the rows that the fit sees, and the prior against a scale.
    cost = (scaling.scale * scales.slope(scales.latent(seen.Y))).log()
    cost = cost.masked_fill(seen.Y.isnan(), 0.0).sum(0) + TRUST.scale_margin * ~scales.is_plain

    starts = hyperprior.starts[: 1 if data.is_multitask else None]
    tried = arange(len(starts) * len(scales), cost) % len(scales)
    theta = starts.repeat_interleave(len(scales), dim=0)
    if (has_width := scales.width > 0).any():
        rough = likelihood.energy(theta, tried).view(len(starts), -1).amin(0) + cost
        is_rival = (outputs.unsqueeze(-1) == outputs) & has_width & (rough < rough.unsqueeze(-1))
        is_kept = ~(has_width & is_rival.any(-1))[tried]
        theta, tried = theta[is_kept], tried[is_kept]

    modes = find_modes(likelihood, theta, tried)
    chosen = tried[best_of(modes.energy + cost[tried], outputs[tried], k)]
    kept = (tried == chosen[outputs[tried]]).nonzero()[:, 0]
    return scales[chosen], (modes[kept], outputs[tried[kept]])


def _candidates(data: TrainingSet) -> tuple[OutputScale, Tensor]:
    """The scales that the outputs may have, and the output of each."""
    Y, zero = data.Y, torch.zeros_like(data.fallback_scale)
    least, most = Y.nan_to_num(math.inf).amin(0), Y.nan_to_num(-math.inf).amax(0)
    reach = NOISE_REACH * data.Yvar.nan_to_num(0.0).sqrt()
    has_log = ~(Y.abs() <= reach).any(0) & (least * most > 0)
    must_log = has_log & (False if data.prefers_log is None else data.prefers_log)
    may_log = has_log & ((most / least).log().abs() > TRUST.log_range)
    if data.may_cross_zero is not None:
        may_log &= ~data.may_cross_zero

    scales = [OutputScale.of_signs(zero), OutputScale.of_signs(most.sign())]
    is_allowed = [~must_log, may_log | must_log]
    # Other sources have best results of their own.
    if data.direction is not None and data.geometry.sources is None:
        best = most.where(data.direction > 0, least)
        for width in like(TRUST.scale_widths, Y).outer(most - least):
            scales.append(OutputScale(zero, best, width))
            is_wide = width > reach.amax(0).maximum(1e-9 * best.abs())
            is_allowed.append(is_wide & (data.direction != 0) & ~must_log)
    rows = torch.cat(is_allowed).nonzero()[:, 0]
    return OutputScale.cat(scales)[rows], rows % len(zero)
