"""Read kernels, means and transforms as plain tensors, without calling or changing them."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import torch
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.model import Model
from botorch.models.transforms.input import AffineInputTransform, ChainedInputTransform
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    Log,
    Standardize,
    StratifiedStandardize,
)
from gpytorch import kernels, means
from torch import Tensor

from botorch_epal.engine.surrogates.family import FamilyKernel, FamilyModule
from botorch_epal.engine.surrogates.kernels import PROFILES, Profile, RowKernel
from botorch_epal.engine.surrogates.transforms import Rescale
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import arange


class Unsupported(Exception):
    """The model has a part for which there is no fast path."""


def raise_if_out_of_memory(error: Exception) -> None:
    """A lack of memory says nothing about a model, so no fallback may hide it."""
    if isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        raise error


def copy_of(model: Model, reference: Tensor) -> Model:
    """One to call, in float64 and without the caches of earlier calls, which can't be copied."""
    caches = (vars(module).get("_memoize_cache") for module in model.modules())
    copied = copy.deepcopy(model, {id(cache): {} for cache in caches if cache is not None})
    return copied.to(reference).eval().requires_grad_(False)


def _member(value: Tensor, member: int, dims: int, reference: Tensor) -> Tensor:
    """One output's entry of a parameter that has `dims` dimensions of its own."""
    if value.dim() > dims + 1:
        raise Unsupported
    return (value[member % len(value)] if value.dim() > dims else value).detach().to(reference)


@dataclass
class KernelParts:
    """A product of a scale, a stationary kernel, categories and tasks, plus a nugget."""

    inverse_lengthscale: Tensor
    category_rate: Tensor
    covariance: Tensor  # T x T, or 1 x 1
    profile: Profile | None = None
    nugget: Tensor | None = None
    family: FamilyKernel | None = None  # in place of the stationary kernel and the categories


def read_batch(kernel: kernels.Kernel) -> list[KernelParts]:
    """Each member of a kernel that has no model, over as many inputs as it reads."""
    sizes = [p.shape[-1] for name, p in kernel.named_parameters() if "lengthscale" in name]
    active = [getattr(module, "active_dims", None) for module in kernel.modules()]
    sizes += [int(dims.max()) + 1 for dims in active if dims is not None]
    row = torch.zeros(max(sizes, default=1), dtype=torch.float64, device="cpu")
    return [read_kernel(kernel, j, row) for j in range(kernel.batch_shape.numel())]


def read_kernel(kernel: kernels.Kernel, member: int, row: Tensor) -> KernelParts:
    """The kernel of one member of a batch, over inputs shaped like `row`."""
    parts = KernelParts(torch.zeros_like(row), torch.zeros_like(row), row.new_ones(1, 1))
    if type(kernel) is kernels.AdditiveKernel and len(kernel.kernels) == 2:
        kernel, rows = kernel.kernels
        if isinstance(getattr(rows, "base_kernel", None), RowKernel):
            parts.nugget = _member(rows.outputscale, member, 0, row)
        elif isinstance(getattr(rows, "kernels", [None])[0], RowKernel):
            parts.nugget = _member(rows.kernels[1].covar_matrix.to_dense(), 0, 2, row).diag()
        else:
            raise Unsupported
    _multiply(parts, kernel, member, _select(arange(len(row), row), kernel))
    return parts


def _select(columns: Tensor, kernel: kernels.Kernel) -> Tensor:
    return columns if kernel.active_dims is None else columns[kernel.active_dims.to(columns)]


def _multiply(parts: KernelParts, kernel: kernels.Kernel, member: int, active: Tensor) -> None:
    """`active` are the inputs that reach the kernel's `forward`."""
    row = parts.inverse_lengthscale
    if type(kernel) is kernels.ScaleKernel:
        parts.covariance = parts.covariance * _member(kernel.outputscale, member, 0, row)
        _multiply(parts, kernel.base_kernel, member, active)
    elif type(kernel) is kernels.ProductKernel:
        for factor in kernel.kernels:
            _multiply(parts, factor, member, _select(active, factor))
    elif type(kernel) is kernels.MultitaskKernel:
        _multiply(parts, kernel.data_covar_module, member, active)
        _multiply(parts, kernel.task_covar_module, member, active)
    elif isinstance(kernel, kernels.IndexKernel):
        parts.covariance = parts.covariance * _member(kernel.covar_matrix.to_dense(), 0, 2, row)
    elif type(kernel) is FamilyModule and parts.family is None:
        parts.family = kernel.read(row)
    elif type(kernel) is CategoricalKernel:
        lengthscale = _member(kernel.lengthscale, member, 2, row)[0]
        parts.category_rate[active] += 1 / (lengthscale * len(active))
    elif type(kernel) in (kernels.RBFKernel, kernels.MaternKernel) and parts.profile is None:
        parts.profile = PROFILES[getattr(kernel, "nu", math.inf)]
        parts.inverse_lengthscale[active] = 1 / _member(kernel.lengthscale, member, 2, row)[0]
    else:
        raise Unsupported


def read_mean(mean: means.Mean, member: int, reference: Tensor) -> Tensor:
    """A constant for each task, or one for all."""
    if type(mean) is means.MultitaskMean:
        return torch.cat([read_mean(base, member, reference) for base in mean.base_means])
    if type(mean) is means.ConstantMean:
        return _member(mean.constant, member, 0, reference).reshape(1)
    if type(mean) is means.ZeroMean:
        return reference.new_zeros(1)
    raise Unsupported


def read_input_scale(model: Model, row: Tensor) -> Tensor:
    """What the input transform divides each input by. A shift doesn't affect the kernel."""
    scale = torch.ones_like(row)
    for transform in _chain(getattr(model, "input_transform", None), ChainedInputTransform):
        applies = transform.transform_on_train and transform.transform_on_eval
        if not isinstance(transform, AffineInputTransform) or transform.reverse or not applies:
            raise Unsupported
        indices = getattr(transform, "indices", None)
        coefficient = _member(transform.coefficient, 0, 2, row).flatten()
        scale[slice(None) if indices is None else indices] *= coefficient
    return scale


def read_outcome_transform(model: Model, reference: Tensor) -> tuple[Tensor, Tensor, OutputScale]:
    """(shift, scale, own): y on its `own` scale is shift + scale · target, by output or task."""
    shift, scale = reference.new_zeros(1), reference.new_ones(1)
    chain = _chain(getattr(model, "outcome_transform", None), ChainedOutcomeTransform)
    own = OutputScale.of_signs(reference.new_zeros(1))
    if chain and type(chain[0]) is Rescale:
        own = chain.pop(0).scale.to(reference)
    elif chain and type(chain[0]) is Log and chain[0]._outputs is None:
        own, chain = OutputScale.of_signs(reference.new_ones(1)), chain[1:]
    for transform in chain:
        known = type(transform) in (Standardize, StratifiedStandardize)
        if not known or transform._outputs is not None:
            raise Unsupported
        shift = shift + scale * transform.means.detach().to(reference).flatten()
        scale = scale * transform.stdvs.detach().to(reference).flatten()
    return shift, scale, own


def _chain(transform: torch.nn.Module | None, chain_type: type) -> list:
    if transform is None:
        return []
    return list(transform.children()) if isinstance(transform, chain_type) else [transform]
