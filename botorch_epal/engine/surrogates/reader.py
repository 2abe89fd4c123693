"""Turn a BoTorch model into processes. The model is only read."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from botorch.models import KroneckerMultiTaskGP, ModelList, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.model import Model
from gpytorch import likelihoods
from gpytorch.likelihoods.hadamard_gaussian_likelihood import HadamardGaussianLikelihood
from torch import Tensor

from botorch_epal.engine.surrogates import modules
from botorch_epal.engine.surrogates.agreement import agrees
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess, check_size
from botorch_epal.engine.surrogates.differences import estimate_caveat
from botorch_epal.engine.surrogates.exact import ExactProcess, batched
from botorch_epal.engine.surrogates.family import FamilyProcess
from botorch_epal.engine.surrogates.generic import GenericProcess
from botorch_epal.engine.surrogates.kernels import PROFILES, Kernel
from botorch_epal.engine.surrogates.modules import Unsupported
from botorch_epal.engine.surrogates.prior import Prior
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.training import observations, raw_inputs
from botorch_epal.engine.utils.indexing import checked_indices
from botorch_epal.engine.utils.tensors import arange, like
from botorch_epal.exceptions import InputError, warn


def read_processes(model: Model, reference: Tensor) -> list[Process]:
    """`reference` holds a few designs, in float64 on the run's device."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a BoTorch Model, got {type(model).__name__}.")
    if _behaves_as(model, ModelList) or _behaves_as(model, ModelListGP):
        return batched([p for member in model.models for p in read_processes(member, reference)])
    _refuse_unreadable(model)
    # Whatever goes wrong with a model's parts, its own posterior may still serve.
    try:
        processes = _from_parts(model, reference)
        if agrees(model, processes, reference):
            return batched(cast(list[Process], processes))
    except (Unsupported, AttributeError, IndexError, RuntimeError) as error:
        modules.raise_if_out_of_memory(error)
    try:
        with checked_indices(reference.device):
            return [GenericProcess(model, reference, observations(model, reference))]
    except InputError:
        raise
    except (IndexError, RuntimeError, ValueError) as error:
        modules.raise_if_out_of_memory(error)
        raise InputError(
            f"model, a {type(model).__name__}, gives no posterior of its {model.num_outputs} "
            f"outputs at designs of {reference.shape[-1]} inputs: {error}"
        ) from error


def _from_parts(model: Model, reference: Tensor) -> list[ConditionedProcess]:
    if _behaves_as(model, SingleTaskGP):
        return [_single_task(model, j, reference) for j in range(model.num_outputs)]
    if _behaves_as(model, MultiTaskGP):
        return [_multi_task(model, reference)]
    if _behaves_as(model, KroneckerMultiTaskGP):
        return [_kronecker(model, reference)]
    raise Unsupported


def _refuse_unreadable(model: Model) -> None:
    if isinstance(model, LatentKroneckerGP):
        raise InputError(
            "A LatentKroneckerGP is not supported: its posterior is over designs and times, and "
            "comes from iterative solves. Use a KroneckerMultiTaskGP or a MultiTaskGP."
        )
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return
    for part in transform.modules():
        if getattr(part, "is_one_to_many", False) and not list(part.children()):
            raise InputError(
                f"A model with {type(part).__name__} is not supported: it gives several values for "
                "one design. Model the robust value of a design directly."
            )
    if isinstance(model, MultiTaskGP):
        X, column = model._original_train_inputs, model._task_feature
        X = model.train_inputs[0] if X is None else X
        mapped = copy.deepcopy(transform).preprocess_transform(X)
        if mapped.shape == X.shape and not torch.equal(
            *(x[..., column].long() for x in (mapped, X))
        ):
            raise InputError(
                f"The MultiTaskGP's {type(transform).__name__} changes the task column, so its "
                "tasks are mixed up. Give the transform indices= that leave that column out."
            )


def _behaves_as(model: Model, known: type[Model]) -> bool:
    cls = type(model)
    is_same = (getattr(cls, name) is getattr(known, name) for name in ("forward", "posterior"))
    return isinstance(model, known) and all(is_same)


def _single_task(model: SingleTaskGP, j: int, reference: Tensor) -> ConditionedProcess:
    if len(model.batch_shape):
        raise InputError(f"model must not be batched, got batch_shape {tuple(model.batch_shape)}.")
    X, y, noise = raw_inputs(model, reference), model.train_targets, _noise(model.likelihood)
    if model.num_outputs > 1:
        X, y = (X[j] if X.dim() == 3 else X), y[j]
        noise = noise[j] if noise.dim() == 2 else noise
    task = X.new_zeros(len(X), dtype=torch.long)
    return _process(model, j, X, task, y, noise, [0])


def _multi_task(model: MultiTaskGP, reference: Tensor) -> ConditionedProcess:
    X = raw_inputs(model, reference, extra_columns=1)
    if X.dim() != 2:
        raise Unsupported
    task = model._map_tasks(X[:, model._task_feature].long()).long()
    outputs = model._map_tasks(task.new_tensor(model._output_tasks)).long().tolist()
    noise = _noise(model.likelihood)
    if isinstance(model.likelihood, HadamardGaussianLikelihood):
        # This likelihood looks noise up by a task's own value, and gives none beyond its table.
        values = task.new_tensor(sorted(model._expected_task_values))
        noise = (values[:, None] == arange(len(values), X)).to(X) @ noise.to(X)
        if (noise == 0).any():
            warn(
                f"BoTorch gives tasks {values[noise == 0].tolist()} of this MultiTaskGP zero "
                "noise, because it infers noise by a task's value. Number the tasks from 0."
            )
    return _process(model, 0, X, task, model.train_targets, noise, outputs)


def _kronecker(model: KroneckerMultiTaskGP, reference: Tensor) -> ConditionedProcess:
    X, k = raw_inputs(model, reference), model.num_outputs
    if X.dim() != 2:
        raise Unsupported
    X, task = X.repeat_interleave(k, dim=0), arange(k, X).repeat(len(X))
    y = model.train_targets.flatten()
    return _process(model, 0, X, task, y, _noise(model.likelihood), list(range(k)))


def _noise(likelihood: likelihoods.Likelihood) -> Tensor:
    """Noise variances: one for each observation if they are fixed, else one for each task."""
    if type(likelihood) is likelihoods.MultitaskGaussianLikelihood and likelihood.rank == 0:
        if not likelihood.has_task_noise:
            return likelihood.noise
        return likelihood.task_noises + (likelihood.noise if likelihood.has_global_noise else 0)
    if type(likelihood) is HadamardGaussianLikelihood:
        return likelihood.noise.flatten()
    if type(likelihood) in (
        likelihoods.GaussianLikelihood,
        likelihoods.FixedNoiseGaussianLikelihood,
    ):
        return likelihood.noise
    raise Unsupported


def _process(
    model: Model, member: int, X: Tensor, task: Tensor, y: Tensor, noise: Tensor, outputs: list[int]
) -> ConditionedProcess:
    """Move one member's hyperparameters and data from the model's units to the user's."""
    row = X.new_empty(X.shape[-1])
    check_size(len(y), len(outputs))
    parts = modules.read_kernel(model.covar_module, member, row)
    inverse_lengthscale = parts.inverse_lengthscale / modules.read_input_scale(model, row).abs()
    task_feature = getattr(model, "_task_feature", None)
    columns = [i for i in range(len(row)) if i != task_feature]
    rate = parts.category_rate[columns]
    categories = tuple(rate.nonzero()[:, 0].tolist())
    profile = parts.profile or PROFILES[math.inf]

    T = len(parts.covariance)
    shift, scale, output_scale = modules.read_outcome_transform(model, X)
    if isinstance(model, SingleTaskGP):
        if T > 1:
            raise Unsupported
        shift, scale = shift[member % len(shift)], scale[member % len(scale)]
    shift, scale = shift.expand(T), scale.expand(T)
    covariance = parts.covariance * scale * scale[:, None]
    y, noise = y.detach().to(X), noise.detach().to(X)
    if y.isnan().any():
        raise InputError("model was trained on NaN values. Leave out what was not measured.")

    if isinstance(model.likelihood, likelihoods.FixedNoiseGaussianLikelihood):
        y_variance = noise * scale[task].square()
        # With no observation of a task, a fixed-noise model says nothing about its noise.
        medians = [y_variance[task == t].nanmedian() for t in outputs]
        typical = torch.stack(medians).nan_to_num(0.0).maximum(1e-12 * covariance.diag()[outputs])
    else:
        by_task = noise.expand(T) * scale.square()
        y_variance, typical = by_task[task], by_task[outputs]
    build: Callable[..., ConditionedProcess]
    kernel: Any
    if parts.family is None:
        build = ExactProcess
        kernel = Kernel(profile, inverse_lengthscale[None, columns], rate[None], categories)
    elif not (hasattr(model, "input_transform") or parts.profile or categories):
        build = partial(FamilyProcess, caveat=estimate_caveat("default model"))
        kernel = parts.family
    else:
        raise Unsupported
    mean = modules.read_mean(model.mean_module, member, X).expand(1, T)
    nugget = None if parts.nugget is None else parts.nugget.expand(1, T)
    return build(
        Prior(kernel, parts.covariance[None], mean, nugget).rescaled(shift, scale),
        X=X[:, columns],
        task=task,
        y=(shift[task] + scale[task] * y)[None],
        y_variance=y_variance[None],
        tasks=outputs,
        noise=typical,
        output_scale=output_scale[like(outputs, task) % len(output_scale)].unless_plain(),
    )
