"""A default model's fit as a BoTorch model, in the user's units and with fixed noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import gpytorch
import torch
from botorch.models import ModelList, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.deterministic import AffineDeterministicModel, GenericDeterministicModel
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform
from botorch.settings import validate_input_scaling
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from botorch_epal.engine.surrogates.column import ColumnProcess
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.family import FamilyKernel, FamilyModule
from botorch_epal.engine.surrogates.kernels import RowKernel
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.transforms import Rescale
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.seeding import seeded
from botorch_epal.engine.utils.tensors import arange, exact_arithmetic


def as_model(processes: Sequence[Process]) -> Model:
    models = [model for process in processes for model in _models_of(process)]
    if len(models) == 1 and isinstance(models[0], MultiTaskGP):
        return models[0]
    has_formulas = any(isinstance(process, ColumnProcess) for process in processes)
    return (ModelList if has_formulas else ModelListGP)(*models).eval()


def _models_of(process: Process) -> list[Model]:
    """A `SingleTaskGP` for each output, or a `MultiTaskGP` for several tasks."""
    if isinstance(process, ColumnProcess):
        if callable(source := process.column):
            return [GenericDeterministicModel(lambda X: source(X).unsqueeze(-1))]
        axes = process.X.new_ones(process.X.shape[-1]).diag()
        return [AffineDeterministicModel(axes[:, source, None], axes.new_zeros(1))]
    assert isinstance(process, ConditionedProcess)
    with (
        seeded(0),
        torch.device(process.X.device),
        exact_arithmetic(),
        validate_input_scaling(False),
        gpytorch.settings.min_fixed_noise(double_value=0.0),
    ):
        if process.num_tasks > 1:
            return [_multi_task(process).eval()]
        return [_single_task(process.subset([j])).eval() for j in range(process.num_outputs)]


def unconstrained() -> GreaterThan:
    """Stores a parameter as it is. A softplus loses digits in very small or large units."""
    return GreaterThan(0.0, transform=None)


def _single_task(process: ConditionedProcess) -> SingleTaskGP:
    prior, (X, y, y_variance) = process.prior, _measured(process)
    scaled = [ScaleKernel(_module(process), outputscale_constraint=unconstrained())]
    if prior.nugget is not None:
        scaled.append(ScaleKernel(RowKernel(), outputscale_constraint=unconstrained()))
    covar_module = scaled[0] if prior.nugget is None else scaled[0] + scaled[1]
    model = SingleTaskGP(X[:, :-1], y, y_variance, covar_module=covar_module)
    standardize = model.outcome_transform
    shift, scale = standardize.means[0, 0], standardize.stdvs[0, 0]
    model.mean_module.raw_constant.data = (prior.mean[0, 0] - shift) / scale
    scaled[0].raw_outputscale.data = prior.task_variance[0, 0] / scale**2
    if prior.nugget is not None:
        scaled[1].raw_outputscale.data = prior.nugget[0, 0] / scale**2
    if process.output_scale and process.output_scale.unless_plain():
        log = Rescale(process.output_scale)
        model.outcome_transform = ChainedOutcomeTransform(log=log, standardize=standardize)
    return model


def _multi_task(process: ConditionedProcess) -> MultiTaskGP:
    prior, T, d = process.prior, process.num_tasks, process.X.shape[-1]

    def tasks(factor: Tensor) -> IndexKernel:
        # MultiTaskGP's own task kernel has no negative correlations, and objectives conflict.
        index = IndexKernel(T, rank=T, var_constraint=unconstrained(), active_dims=[d])
        index.covar_factor.data, index.raw_var.data = factor, factor.new_zeros(T)
        return index

    X, y, y_variance = _measured(process)
    options = {"output_tasks": process.tasks, "task_covar_prior": None, "outcome_transform": None}
    model = MultiTaskGP(X, y, task_feature=d, train_Yvar=y_variance, **options)
    model.covar_module = _module(process) * tasks(torch.linalg.cholesky(prior.task_covariance[0]))
    if prior.nugget is not None:
        rows = RowKernel(active_dims=arange(d, X))
        model.covar_module = model.covar_module + rows * tasks(prior.nugget[0].sqrt().diag())
    for base, value in zip(model.mean_module.base_means, prior.mean[0], strict=True):
        base.raw_constant.data = value.clone()
    if (scale := process.output_scale) is not None:
        columns = scale.columns().values()
        by_task = (X.new_zeros(T).index_copy(0, process.output_tasks, x) for x in columns)
        model.outcome_transform = Rescale(OutputScale(*by_task), process.tasks, task_feature=d)
    return model


def _measured(process: ConditionedProcess) -> list[Tensor]:
    """The designs with their tasks, the values and their variances."""
    X = torch.cat([process.X, process.task.to(process.X).unsqueeze(-1)], dim=-1)
    return [x[~process.y[0].isnan()] for x in (X, process.y.T, process.y_variance.T)]


def _module(process: ConditionedProcess) -> Kernel:
    if isinstance(kernel := process.kernel, FamilyKernel):
        return FamilyModule(kernel)
    factors, nu = [], kernel.profile.nu
    numeric = [i for i in range(process.X.shape[-1]) if i not in kernel.categories]
    for kind, active, rate in (
        (
            RBFKernel if nu == math.inf else partial(MaternKernel, nu),
            numeric,
            kernel.inverse_lengthscale,
        ),
        (CategoricalKernel, list(kernel.categories), kernel.category_rate * len(kernel.categories)),
    ):
        if active:
            options = {"active_dims": active, "lengthscale_constraint": unconstrained()}
            factors.append(kind(ard_num_dims=len(active), **options))
            factors[-1].raw_lengthscale.data = 1 / rate[:, active]
    return factors[0] if len(factors) == 1 else factors[0] * factors[1]
