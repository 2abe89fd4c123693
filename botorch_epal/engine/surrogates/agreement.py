"""Whether what was read from a model's parts is the posterior that the model itself gives."""

from __future__ import annotations

import copy
import warnings

import gpytorch
import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.modules import copy_of, raise_if_out_of_memory

NUM_MEASURED = 4


def agrees(model: Model, processes: list[ConditionedProcess], reference: Tensor) -> bool:
    """At the designs of `reference`, and at and between a few measured ones."""
    X = processes[0].X
    measured = X[:: max(1, len(X) // NUM_MEASURED)]
    X = torch.cat([reference, measured, X[-1:], (measured[1:] + measured[:-1]) / 2])
    own = _own_moments(model, X)
    if own is None:
        own = _own_moments(model, X := torch.cat([reference, measured]))
    if own is None:
        return False
    sizes = [process.num_outputs for process in processes]
    if own[0].shape != (len(X), sum(sizes)):
        return False
    # With unequal noise, BoTorch's Kronecker variances are not the exact ones.
    if isinstance(model, KroneckerMultiTaskGP) and processes[0].output_scale is None:
        own = own[0], processes[0].predict(X)[1].square()
    parts = zip(processes, own[0].split(sizes, -1), own[1].split(sizes, -1), strict=True)
    return all(_is_close(process, X, mean, variance) for process, mean, variance in parts)


def _is_close(process: ConditionedProcess, X: Tensor, mean: Tensor, variance: Tensor) -> bool:
    # GPyTorch floors variances at 1e-10, and jitters a factor by up to 1e-6 of the prior.
    is_floored = variance <= 1.01e-10
    read_mean, read_std = process.predict(X)
    if (scale := process.output_scale) is not None:
        moments = read_mean, read_std.square()
        slope = scale.variance(*moments).sqrt() / read_std
        mean, variance = read_mean + (mean - scale.mean(*moments)) / slope, variance / slope**2
        is_floored |= variance <= 1.01e-10
    slack = 1e-3 * process.prior_variance.sqrt()
    is_off = (mean - read_mean).abs() > 0.02 * read_std + 0.1 * slack
    is_off |= ((variance.sqrt() - read_std).abs() > 0.1 * read_std + slack) & ~is_floored
    return not (is_off & mean.isfinite() & variance.isfinite()).any()


def _own_moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor] | None:
    try:
        # At so few designs, a lazy kernel only adds overhead.
        eagerly = gpytorch.settings.lazily_evaluate_kernels(False)
        with warnings.catch_warnings(action="ignore"), torch.device(X.device), eagerly:
            model = _fresh(model, X)
            if not isinstance(model, MultiTaskGP):
                posterior = model.posterior(X)
                return posterior.mean, posterior.variance
            # Some transforms need the task column, so each task is asked for by itself.
            column = model._task_feature
            before, after = X[:, :column], X[:, column:]
            posteriors = [
                model.posterior(torch.cat([before, torch.full_like(X[:, :1], t), after], -1))
                for t in model._output_tasks
            ]
            means, variances = zip(*((p.mean, p.variance) for p in posteriors), strict=True)
            return torch.cat(means, -1), torch.cat(variances, -1)
    except (IndexError, NotImplementedError, RuntimeError, ValueError) as error:
        raise_if_out_of_memory(error)
        return None


def _fresh(model: Model, X: Tensor) -> Model:
    """A copy with no cached posterior. It shares the parts, if asking it can't change them."""
    held = [x for x in (*model.parameters(), *model.buffers()) if x.is_floating_point()]
    is_ready = all(x.dtype == X.dtype and x.device == X.device for x in held)
    if not is_ready or any(part.training for part in model.modules()):
        return copy_of(model, X)
    shallow = copy.copy(model)
    shallow.prediction_strategy = None
    return shallow
