"""Read BoTorch's `cost_aware_utility` as `costs` and `fidelity_cost`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.question.pricing import TensorCost
from botorch_epal.exceptions import InputError


def with_prices(
    options: dict[str, Any], model: Model, utility: Any, has_masks: bool
) -> dict[str, Any]:
    """The options with the utility's prices. Masks alone mean that the outputs cost the same."""
    added: dict[str, Any] = {}
    if utility is not None:
        if not isinstance(utility, InverseCostWeightedUtility):
            raise InputError(
                f"cost_aware_utility must be an InverseCostWeightedUtility, got {utility!r:.80}."
            )
        count = utility.cost_model.num_outputs
        by_output = count == model.num_outputs > 1
        if options.get("fidelity_cost") is not None or (
            by_output and options.get("costs") is not None
        ):
            raise InputError("Give cost_aware_utility or the costs that it stands for, not both.")
        added["fidelity_cost"] = TensorCost(
            _MeanCost(utility, by_output), count if by_output else 1
        )
        has_masks |= by_output
    if has_masks and options.get("costs") is None:
        added["costs"] = [1.0] * model.num_outputs
    return options | added


@dataclass(frozen=True)
class _MeanCost:
    utility: InverseCostWeightedUtility
    by_output: bool

    def __call__(self, X: Tensor) -> Tensor:
        mean = self.utility.cost_model.posterior(X.unsqueeze(-2)).mean
        parts = mean.split(1, dim=-1) if self.by_output else [mean]
        return torch.cat([self.utility.cost_objective(part[None])[0] for part in parts], dim=-1)
