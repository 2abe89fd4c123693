"""A model's training data, in the user's units."""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from botorch.models import KroneckerMultiTaskGP, ModelList, MultiTaskGP
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_epal.engine.surrogates.modules import Unsupported
from botorch_epal.engine.utils.linalg import cholesky
from botorch_epal.engine.utils.tensors import arange
from botorch_epal.exceptions import InputError


def raw_inputs(model: Model, reference: Tensor, extra_columns: int = 0) -> Tensor:
    X, transform = model.train_inputs[0].detach(), getattr(model, "input_transform", None)
    if getattr(model, "_has_transformed_inputs", False):
        X, transformed = model._original_train_inputs.detach(), X
        # Data or a transform that were replaced in eval mode leave the original inputs behind.
        if not _maps_to(transform, X, transformed):
            X = _untransformed(transform, transformed)
    elif transform is not None and not model.training:
        X = _untransformed(transform, X)
    if X.shape[-1] - extra_columns != reference.shape[-1]:
        raise InputError(
            f"model has {X.shape[-1] - extra_columns} inputs, but the design space has "
            f"{reference.shape[-1]}."
        )
    return X.to(reference)


def observations(model: Model, reference: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each output, where the model keeps them in a usual place."""
    if isinstance(model, ModelList):
        return [pair for member in model.models for pair in observations(member, reference)]
    nothing = [(reference[:0], reference[:0, 0])] * model.num_outputs
    is_multi_task = isinstance(model, MultiTaskGP)
    holder = model if hasattr(model, "train_targets") else getattr(model, "model", None)
    if getattr(holder, "train_targets", None) is None or not hasattr(holder, "train_inputs"):
        return nothing
    assert holder is not None
    try:
        if holder is model:
            X = raw_inputs(model, reference, extra_columns=int(is_multi_task))
        else:  # a variational model keeps transformed inputs in the one that it wraps
            X = _untransformed(getattr(model, "input_transform", None), holder.train_inputs[0])
    except Unsupported:
        return nothing
    X = X[(0,) * (X.dim() - 2)].detach().to(reference)
    Y = holder.train_targets.detach()
    if not isinstance(model, KroneckerMultiTaskGP):
        Y = Y.reshape(-1, len(X))[: 1 if is_multi_task else model.num_outputs].T
    if hasattr(model, "outcome_transform"):
        Y = model.outcome_transform.untransform(Y, X=X.to(Y))[0]
    Y = Y[(0,) * (Y.dim() - 2)].to(X)
    if not is_multi_task:
        return [(X, Y[:, j]) for j in range(model.num_outputs)]
    task = X[:, model._task_feature]
    X = X[:, arange(X.shape[-1], X) != model._task_feature]
    return [(X[task == t], Y[task == t, 0]) for t in model._output_tasks]


class PredictionErrors(NamedTuple):
    """Each list has a tensor for each output."""

    in_turn: list[Tensor]  # standardised, given the earlier results
    left_out: list[Tensor]  # standardised, given all the others
    stds: list[Tensor]  # what those were divided by
    targets: list[Tensor]


def prediction_errors(model: Model) -> PredictionErrors:
    """How well each result is predicted.

    They come from the prior of any exact Gaussian process, on the scale that it is trained on.
    An ensemble answers with its likeliest member. Other models give empty lists.
    """
    if not isinstance(model, ExactGP) or isinstance(model, MultiTaskGP | KroneckerMultiTaskGP):
        return PredictionErrors([], [], [], [])
    trained = copy.deepcopy(model).train()
    inputs, y, k = trained.train_inputs, trained.train_targets, model.num_outputs
    if not y.numel():
        return PredictionErrors([], [], [], [])
    with torch.no_grad(), torch.device(y.device):
        prior = trained.likelihood(trained(*inputs), *inputs)
        root, n = cholesky(prior.covariance_matrix), y.shape[-1]
    if prior.mean.shape[-1] != n:
        return PredictionErrors([], [], [], [])
    root, centred = root.reshape(-1, k, n, n), (y - prior.mean).reshape(-1, k, n, 1)
    z = torch.linalg.solve_triangular(root, centred, upper=False)[..., 0]
    best = (z.square() / 2 + root.diagonal(dim1=-2, dim2=-1).log()).sum((1, 2)).argmin()
    inverse = torch.cholesky_inverse(root[best])
    std = inverse.diagonal(dim1=-2, dim2=-1).rsqrt()
    left_out, targets = (inverse @ centred[best])[..., 0] * std, y.reshape(-1, n)[:k]
    return PredictionErrors(*map(list, (z[best], left_out, std, targets)))


def _maps_to(transform: InputTransform | None, X: Tensor, transformed: Tensor) -> bool:
    assert transform is not None
    try:
        mapped = copy.deepcopy(transform).eval().preprocess_transform(X)
        return torch.allclose(mapped.expand_as(transformed), transformed, atol=1e-5)
    except RuntimeError:
        return False


def _untransformed(transform: InputTransform | None, X: Tensor) -> Tensor:
    if transform is None:
        return X
    try:
        return copy.deepcopy(transform).eval().untransform(X)
    except (NotImplementedError, RuntimeError):
        raise Unsupported from None
