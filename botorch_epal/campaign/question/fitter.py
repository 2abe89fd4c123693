"""From a run's results to a BoTorch model: the default one, or the user's own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.models.averaged import AveragedFit
from botorch_epal.engine.models.default import DefaultModel, Layout
from botorch_epal.engine.models.training_set import Geometry, TrainingSet
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.registry import METHODS
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.surrogates.sources import Sources
from botorch_epal.engine.utils.seeding import seeded
from botorch_epal.engine.utils.tensors import like, median


@dataclass(frozen=True)
class Fitter:
    settings: Settings

    def fit(self, data: Observations) -> Model:
        """The model of the `usable` data."""
        if not isinstance(model := self.settings.model, str):
            usable = data.successes
            with seeded(self.settings.seed), torch.enable_grad():
                return model(usable.X, usable.Y)
        settings, (X, Y, Yvar) = self.settings, data.columns().values()
        space, known, k = settings.model_space, settings.exact_outputs, Y.shape[-1]
        order = [j for j in range(k) if j not in known]
        fitted = like(order, X).long() if known else slice(None)
        earlier = [replace(part, Y=part.Y[:, fitted]) for part in settings.campaigns(k)]
        sources, fidelities, fitter = None, settings.fidelities, METHODS[settings.method].fitter
        if earlier or fidelities:
            levels, fitter = fidelities.levels if fidelities else {}, AveragedFit
            sources = Sources.of(
                settings.target_fidelities, levels, settings.categorical, len(earlier), space.low
            )
        on_log_scale = like(space.on_log_scale, space.is_categorical)
        geometry = Geometry(space.warp, on_log_scale, space.size is not None, sources or None)
        columns = (Y[:, fitted], Yvar[:, fitted], self._fallback_scale(Y)[fitted])
        training = TrainingSet(geometry, model == "multitask", X, *columns, earlier)
        criteria = settings.criteria(k)
        if settings.relative:
            training = replace(training, prefers_log=self._relative_outputs(criteria, k)[fitted])
        if (preference := settings.preference(criteria, k)) is not None:
            criteria = preference.limited(criteria)
        direction, is_unmet = _directions(criteria, k), _in_unmet_constraints(criteria, data)
        training = replace(training, direction=direction[fitted], may_cross_zero=is_unmet[fitted])
        outputs = list(map([*order, *known].index, range(k)))
        layout = Layout(list(known.values()), outputs, settings.conditions)
        return DefaultModel.fit(fitter, training, layout)

    def usable(self, data: Observations) -> Observations:
        """The data, less values that no model could be fitted to."""
        unusable = is_unusable(data.Y, self._fallback_scale(data.Y))
        return replace(data, Y=data.Y.masked_fill(unusable, torch.nan))

    def _relative_outputs(self, criteria: Criteria, k: int) -> Tensor:
        """`k`: those that are, but for a factor, an objective with a relative ε."""
        m, is_used = criteria.num_objectives, criteria.weight != 0
        is_own = self.settings.is_relative(m) & ((is_used.sum(0) == 1) & (criteria.offset == 0))[:m]
        found = (is_used[:, :m] & is_own).any(-1)
        return found[:k] if len(found) >= k else found.new_zeros(k)

    def _fallback_scale(self, Y: Tensor) -> Tensor:
        """A constant output has no scale of its own."""
        epsilon, scale = self.settings.epsilon, Y.new_ones(Y.shape[-1])
        fits = epsilon is not None and epsilon.numel() in (1, len(scale))
        return scale * epsilon if epsilon is not None and fits else scale


def _directions(criteria: Criteria, k: int) -> Tensor:
    """`k`: the way in which each output helps the objectives, or else the constraints."""
    if isinstance(criteria.derived, Risk):
        return criteria.weight.new_zeros(k)
    signs = criteria.weight[:k].sign()
    own = signs[:, : criteria.num_objectives]
    direction = own.sum(-1).where(own.any(-1), signs.sum(-1)).sign()
    if criteria.targets is None:
        return direction
    return direction * ~signs[:, ~criteria.targets.isnan()].any(-1)


def _in_unmet_constraints(criteria: Criteria, data: Observations) -> Tensor:
    """`k`: the outputs of constraints that no result has met, and that may need another sign."""
    m, k = criteria.num_objectives, data.Y.shape[-1]
    if len(criteria.offset) == m:
        return data.Y.new_zeros(k, dtype=torch.bool)
    is_unmet = ~(criteria(criteria.outputs(data.X, data.Y))[:, m:] >= 0).any(0)
    return (criteria.reads[:k, m:] & is_unmet).any(-1)


def is_unusable(Y: Tensor, scale: Tensor) -> Tensor:
    """`n x k`. `scale` is the least difference that matters in each output."""
    if not len(Y):
        return Y > 0
    distance = (Y - median(Y)).abs()
    typical = distance.nanquantile(0.75, dim=0, interpolation="lower").maximum(scale)
    return (Y.abs() > 1e140) | ((distance > TRUST.unusable * typical) & (len(Y) > 4))
