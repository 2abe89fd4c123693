"""Whether a group of results is of another function than the rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from botorch_epal.engine.models.family import FamilyHyperprior
from botorch_epal.engine.models.likelihood import MarginalLikelihood
from botorch_epal.engine.models.modes import find_modes
from botorch_epal.engine.models.training_set import Scaling, TrainingSet
from botorch_epal.engine.surrogates.sources import Sources
from botorch_epal.engine.utils.tensors import arange


def gains_from_parting(
    data: TrainingSet, scaling: Scaling, groups: Sequence[Tensor]
) -> Iterator[float]:
    """For each mask of rows, the most that an output's log density gains if they are a source.

    Both sides are fitted afresh, since a fit of all the rows takes their differences for noise.
    """
    geometry = data.geometry
    sources = (geometry.sources or Sources.of({}, {}, (), 0, data.X[0])).with_one_campaign()
    hyperprior = FamilyHyperprior(replace(geometry, sources=sources), 1)
    likelihood = MarginalLikelihood.of(hyperprior, replace(data, earlier=[]), scaling)
    starts = hyperprior.starts.repeat_interleave(k := len(likelihood.y), dim=0)

    def energy(campaign: Tensor | None) -> Tensor:
        own = replace(likelihood, campaign=campaign)
        return find_modes(own, starts, arange(len(starts), starts) % k).energy.view(-1, k).amin(0)

    together = energy(None)
    for is_in in groups:
        yield float((together - energy(is_in.long())).nan_to_num(0.0, 0.0, 0.0).max())
