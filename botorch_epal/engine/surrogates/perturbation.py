"""Take BoTorch's `InputPerturbation` off a model, which leaves a model of single designs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import ModelList
from botorch.models.model import Model
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, InputTransform
from torch import Tensor

from botorch_epal.engine.surrogates.modules import copy_of
from botorch_epal.exceptions import InputError


@dataclass(frozen=True)
class Perturbation:
    """`... x d` designs to `... x n_w x d`, both in the user's units."""

    before: list[InputTransform]
    transform: InputPerturbation

    def __call__(self, X: Tensor) -> Tensor:
        designs = X.reshape(-1, X.shape[-1])
        for transform in [*self.before, self.transform]:
            designs = transform.transform(designs)
        for transform in reversed(self.before):
            designs = transform.untransform(designs)
        return designs.view(
            *X.shape[:-1], len(designs) // max(X.shape[:-1].numel(), 1), X.shape[-1]
        )


def without_perturbation(model: Model, reference: Tensor) -> tuple[Model, Perturbation | None]:
    """A copy without it, or the model itself if it has none."""
    if not isinstance(model, Model) or not any(
        isinstance(x, InputPerturbation) for x in model.modules()
    ):
        return model, None
    model = copy_of(model, reference)
    first, *others = (_take_off(part) for part in _members(model))
    if first is None or any(
        x is None or not torch.equal(x(reference), first(reference)) for x in others
    ):
        raise InputError("Every model in a list must have the same InputPerturbation.")
    return model, first


def _members(model: Model) -> list[Model]:
    return (
        [x for part in model.models for x in _members(part)]
        if isinstance(model, ModelList)
        else [model]
    )


def _take_off(model: Model) -> Perturbation | None:
    whole = getattr(model, "input_transform", None)
    chain: dict[str, Any] = dict(whole) if isinstance(whole, ChainedInputTransform) else {"": whole}
    names = [name for name, part in chain.items() if isinstance(part, InputPerturbation)]
    if not names:
        return None
    before, transform = list(chain.values())[: list(chain).index(names[0])], chain.pop(names[0])
    can_undo = all(type(x).untransform is not InputTransform.untransform for x in before)
    if (
        len(names) > 1
        or transform.transform_on_train
        or not transform.transform_on_eval
        or not can_undo
    ):
        raise InputError(
            "A model may have one InputPerturbation, which applies in eval mode only, and comes "
            "after no transform that can't be undone."
        )
    del model.input_transform
    if chain:
        model.input_transform = ChainedInputTransform(**chain).eval()
    else:
        model._has_transformed_inputs = False
    return Perturbation(before, transform)
