"""Each result as the other trials predict it, under the same hyperparameters."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.risk import RiskProcess
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import arange, chunk_rows, distances, row_keys


def measured_model(problem: PosedProblem) -> Surrogate:
    """The model of the outputs that are measured, which a risk measure is not."""
    first = problem.surrogate.processes[0]
    return first.nominal if isinstance(first, RiskProcess) else problem.surrogate


def left_out(problem: PosedProblem, data: Observations) -> tuple[Tensor, Tensor]:
    """`n x k` means and deviations of the results, noise included, on the model's Gaussian scale.

    They are NaN where a result is missing or not at the target, or the model has no such figure.
    """
    surrogate, space, (n, k) = measured_model(problem), problem.space, data.Y.shape
    mean, std = torch.full((2, n, k), torch.nan, dtype=data.Y.dtype, device=data.Y.device)
    latent = surrogate.latent(torch.nn.functional.pad(data.Y, (0, surrogate.num_outputs - k)))
    is_told = ~data.Y.isnan()
    if problem.measurements is not None:
        is_told &= problem.measurements.prices.is_target(data.X).unsqueeze(-1)
    columns = [
        (*pair, *errors)
        for process in surrogate.processes
        for pair, errors in zip(process.observations(), _errors(process), strict=True)
    ]
    for j, (X, y, error, deviation) in enumerate(columns[:k]):
        if len(y) < 2 or len(deviation) != len(y) or not len(rows := is_told[:, j].nonzero()[:, 0]):
            continue
        told, scale = latent[rows, j], y.std().clamp_min(1e-300)
        own = torch.cat([space.embed(data.X[rows]), told.unsqueeze(-1) / scale], dim=-1)
        held = torch.cat([space.embed(X), y.unsqueeze(-1) / scale], dim=-1)
        distance, place = _matched(own, held)
        rows, place = rows[distance < 1e-3], place[distance < 1e-3]
        mean[rows, j], std[rows, j] = (y - error)[place], deviation[place]
    return mean, std


def _matched(own: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """A user's model may hold the results in another order, or rounded, or only some of them."""
    if own.shape == held.shape and (distance := (own - held).norm(dim=-1)).max() < 1e-4:
        return distance, arange(len(own), own)
    nearest = [distances(chunk, held).min(-1) for chunk in own.split(chunk_rows(len(held)))]
    return torch.cat([x.values for x in nearest]), torch.cat([x.indices for x in nearest])


def _errors(process: Process) -> list[tuple[Tensor, Tensor]]:
    """For each output, its results less their predictions, and the deviations of those."""
    if isinstance(process, ConditionedProcess) and process.num_tasks > 1:
        errors, stds = map(process.by_output, _without_each_trial(process))
        return list(zip(errors, stds, strict=True))
    pairs = zip(process.residuals(), process.left_out_stds(), strict=True)
    return [(z[: len(std)] * std, std) for z, std in pairs]


def _without_each_trial(process: ConditionedProcess) -> tuple[Tensor, Tensor]:
    """`1 x N`. Correlated outputs tell of each other, so all of a trial's are left out together.

    A trial's block of K⁻¹ is the inverse of their covariance given the rest.
    """
    task, T = process.task, process.num_tasks
    X = (
        process.X
        if process.campaign is None
        else torch.cat([process.X, process.campaign[:, None]], -1)
    )
    keys = row_keys(X)
    is_same = keys.unsqueeze(-1) == keys
    repeat = (is_same & (task.unsqueeze(-1) == task)).tril(-1).sum(-1)
    is_measured = ~process.y[0].isnan()
    in_trial = is_same & (repeat.unsqueeze(-1) == repeat) & is_measured
    # For each observation, its trial's observation of each task.
    of_task = in_trial.unsqueeze(1) & (arange(T, task).unsqueeze(-1) == task)
    has, members = of_task.any(-1), of_task.byte().argmax(-1)
    precision = torch.cholesky_inverse(process.factor.root[0])[
        members.unsqueeze(-1), members.unsqueeze(-2)
    ]
    identity = torch.ones_like(precision[0, 0]).diag()
    covariance = precision.where(has.unsqueeze(-1) & has.unsqueeze(-2), identity).inverse()
    row = covariance[arange(len(task), task), task]
    error = (row * process.weights[0][members] * has).sum(-1)
    return error[None], row.gather(-1, task.unsqueeze(-1)).sqrt().T
