"""A default model's fit as a BoTorch model, in the user's units and with fixed noise."""

from __future__ import annotations

from dataclasses import dataclass

import gpytorch
import torch
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform
from botorch.settings import validate_input_scaling
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import IndexKernel, Kernel, ScaleKernel
from torch import Tensor

from botorch_epal.engine.surrogates.kernels import RowKernel
from botorch_epal.engine.surrogates.transforms import SignedLog
from botorch_epal.engine.utils.tensors import arange, seeded


@dataclass(frozen=True)
class Group:
    """T outputs that share a kernel, as in `ConditionedProcess`."""

    X: Tensor
    task: Tensor
    y: Tensor
    y_variance: Tensor
    kernel: Kernel
    covariance: Tensor
    mean: Tensor
    nugget: Tensor | None
    log_sign: Tensor | None = None


def as_botorch(group: Group) -> Model:
    """A `SingleTaskGP`, or a `MultiTaskGP` for several tasks."""
    with (
        torch.device(group.X.device),
        seeded(0, group.X.device),
        torch.no_grad(),
        validate_input_scaling(False),
        gpytorch.settings.min_fixed_noise(double_value=0.0),
    ):
        return (_multi_task if len(group.covariance) > 1 else _single_task)(group).eval()


def unconstrained() -> GreaterThan:
    """Stores a parameter as it is. A softplus loses digits in very small or large units."""
    return GreaterThan(0.0, transform=None)


def _single_task(group: Group) -> SingleTaskGP:
    scaled = [ScaleKernel(group.kernel, outputscale_constraint=unconstrained())]
    if group.nugget is not None:
        scaled.append(ScaleKernel(RowKernel(), outputscale_constraint=unconstrained()))
    covar_module = scaled[0] if group.nugget is None else scaled[0] + scaled[1]
    y, y_variance = group.y.unsqueeze(-1), group.y_variance.unsqueeze(-1)
    model = SingleTaskGP(group.X, y, y_variance, covar_module=covar_module)
    standardize = model.outcome_transform
    shift, scale = standardize.means[0, 0], standardize.stdvs[0, 0]
    model.mean_module.raw_constant.data = (group.mean[0] - shift) / scale
    scaled[0].raw_outputscale.data = group.covariance[0, 0] / scale**2
    if group.nugget is not None:
        scaled[1].raw_outputscale.data = group.nugget[0] / scale**2
    if group.log_sign is not None:
        log = SignedLog(group.log_sign)
        model.outcome_transform = ChainedOutcomeTransform(log=log, standardize=standardize)
    return model


def _multi_task(group: Group) -> MultiTaskGP:
    X, T, d = group.X, len(group.covariance), group.X.shape[-1]

    def tasks(factor: Tensor) -> IndexKernel:
        # MultiTaskGP's own task kernel has no negative correlations, and objectives conflict.
        index = IndexKernel(T, rank=T, var_constraint=unconstrained(), active_dims=[d])
        index.covar_factor.data, index.raw_var.data = factor, factor.new_zeros(T)
        return index

    model = MultiTaskGP(
        torch.cat([X, group.task.to(X).unsqueeze(-1)], dim=-1),
        group.y.unsqueeze(-1),
        task_feature=d,
        train_Yvar=group.y_variance.unsqueeze(-1),
        task_covar_prior=None,
        outcome_transform=None,
    )
    model.covar_module = group.kernel * tasks(torch.linalg.cholesky(group.covariance))
    if group.nugget is not None:
        rows = RowKernel(active_dims=arange(d, X))
        model.covar_module = model.covar_module + rows * tasks(group.nugget.sqrt().diag())
    for base, value in zip(model.mean_module.base_means, group.mean, strict=True):
        base.raw_constant.data = value.clone()
    if group.log_sign is not None:
        model.outcome_transform = SignedLog(group.log_sign, task_feature=d)
    return model
