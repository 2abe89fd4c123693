"""The default models: fitted hyperparameters in the user's units, and BoTorch models of them."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import gpytorch
import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.model import Model
from botorch.settings import validate_input_scaling
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from botorch_epal.exceptions import FitWarning
from botorch_epal.models import stationary
from botorch_epal.models.table_fitting import MAX_POOL_SIZE, TableEvidence, fit_table
from botorch_epal.surrogates.kernels import RowKernel
from botorch_epal.surrogates.table import TableModule
from botorch_epal.tensors import arange, like


@dataclass(frozen=True)
class Hyperparameters:
    """One fit. They keep its standardisation, so the prior stays fixed until the next fit."""

    nu: Tensor  # one for each group of outputs that share a kernel
    values: Tensor  # groups x parameters, as in `Evidence`
    shift: Tensor  # k
    scale: Tensor  # k
    table_values: Tensor | None = None  # k x parameters, as in `TableEvidence`
    uses_table: Tensor | None = None  # k: where the table kernel won


@dataclass(frozen=True)
class DefaultModel:
    multitask: bool
    low: Tensor  # d
    width: Tensor  # d
    is_categorical: Tensor  # d
    categories: Tensor  # c x 2: each one's input and level
    pool_size: int | None

    def fit(
        self,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor,
        previous: Hyperparameters | None,
        restart: bool,
        fallback_scale: Tensor,
    ) -> Hyperparameters:
        """`Y` is NaN where not measured, and `Yvar` where the noise is to be inferred."""
        shift = Y.nanmean(0)
        scale = (Y - shift).square().nanmean(0).sqrt()
        scale = torch.where(scale > 1e-13 * shift.abs(), scale, fallback_scale)
        groups, fits = self._evidence(X, Y, Yvar, shift, scale), []
        for g, evidence in enumerate(groups):
            last = None
            if previous is not None:
                last = stationary.Fit(
                    math.nan, float(previous.nu[g]), previous.values[g].cpu().numpy()
                )
            try:
                fits.append(stationary.fit(evidence, last, restart))
            except (ArithmeticError, RuntimeError) as error:
                warnings.warn(
                    f"Fitting the model failed ({error}), so the last hyperparameters are kept. "
                    "Check the data for outliers, or pass noise_std.",
                    FitWarning,
                    stacklevel=2,
                )
                if previous is not None:
                    return previous
                fits.append(stationary.Fit(math.nan, math.inf, evidence.prior[0]))
        values = torch.stack([like(fit.values, X) for fit in fits])
        fitted = Hyperparameters(like([fit.nu for fit in fits], X), values, shift, scale)
        if self.multitask or self.pool_size is None or self.pool_size > MAX_POOL_SIZE:
            return fitted
        tables = [self._table(evidence) for evidence in groups]
        if not any(table.is_enough for table in tables):
            return fitted
        starts = None if previous is None else previous.table_values
        table_values, wins = [], []
        for g, (table, rival) in enumerate(zip(tables, fits, strict=True)):
            start = None if starts is None else starts[g].cpu().numpy()
            found, has_won = fit_table(table, rival, start, restart)
            table_values.append(like(found, X))
            wins.append(has_won)
        uses_table = like(wins, self.is_categorical)
        return replace(fitted, table_values=torch.stack(table_values), uses_table=uses_table)

    def build(self, X: Tensor, Y: Tensor, Yvar: Tensor, fitted: Hyperparameters) -> Model:
        """A `ModelListGP` or a `MultiTaskGP` in the user's units, with fixed noise."""
        members = []
        evidence = self._evidence(X, Y, Yvar, fitted.shift, fitted.scale)
        with (
            torch.device(X.device),
            torch.random.fork_rng(devices=[X.device] if X.is_cuda else []),
            torch.no_grad(),
            validate_input_scaling(False),
            gpytorch.settings.min_fixed_noise(double_value=0.0),
        ):
            for g, outputs in enumerate(self._groups(Y)):
                shift, scale = fitted.shift[outputs], fitted.scale[outputs]
                kernel, covariance, mean, noise, nugget = self._prior(evidence[g], fitted, g)
                task, known = evidence[g].task, evidence[g].y_variance
                variance = torch.where(known.isnan(), noise[task], known)
                variance = (variance + stationary.JITTER * covariance.diag()[task]) * scale[
                    task
                ] ** 2
                measured = ~Y[:, outputs].isnan()
                build = _multi_task if self.multitask else _single_task
                members.append(
                    build(
                        X[measured.T.nonzero()[:, 1]],
                        task,
                        Y[:, outputs].T[measured.T].unsqueeze(-1),
                        variance.unsqueeze(-1),
                        kernel,
                        covariance * scale * scale[:, None],
                        shift + scale * mean,
                        None if nugget is None else nugget * scale**2,
                    )
                )
            return (members[0] if self.multitask else ModelListGP(*members)).eval()

    def _prior(
        self, evidence: stationary.Evidence, fitted: Hyperparameters, g: int
    ) -> tuple[Kernel, Tensor, Tensor, Tensor, Tensor | None]:
        """Group g's kernel in the user's input units, then as `Evidence.split`."""
        if fitted.uses_table is not None and fitted.uses_table[g]:
            assert fitted.table_values is not None
            table, covariance, mean, noise = self._table(evidence).split(fitted.table_values[g])
            module = TableModule(replace(table, low=self.low, width=self.width))
            return module, covariance, mean, noise, None
        lengthscale, covariance, mean, noise, nugget = evidence.split(fitted.values[g])
        kernel = self._kernel(float(fitted.nu[g]), lengthscale)
        return kernel, covariance, mean, noise, None if self.pool_size is None else nugget

    def _table(self, evidence: stationary.Evidence) -> TableEvidence:
        inputs, levels = self.categories.T
        unit = (levels - self.low[inputs.long()]) / self.width[inputs.long()]
        return TableEvidence(evidence, torch.stack([inputs, unit], dim=-1))

    def _groups(self, Y: Tensor) -> list[slice]:
        return [slice(None)] if self.multitask else [slice(j, j + 1) for j in range(Y.shape[-1])]

    def _evidence(
        self, X: Tensor, Y: Tensor, Yvar: Tensor, shift: Tensor, scale: Tensor
    ) -> list[stationary.Evidence]:
        X, Y, Yvar = (X - self.low) / self.width, (Y - shift) / scale, Yvar / scale**2
        groups = []
        for outputs in self._groups(Y):
            values, variances = Y[:, outputs], Yvar[:, outputs]
            task, row = (~values.isnan()).T.nonzero().T
            groups.append(
                stationary.Evidence(
                    X[row],
                    task,
                    values[row, task],
                    variances[row, task],
                    values.shape[-1],
                    self.is_categorical,
                    self.pool_size is not None,
                )
            )
        return groups

    def _kernel(self, nu: float, lengthscale: Tensor) -> Kernel:
        factors = []
        for dims, is_categorical in ((~self.is_categorical, False), (self.is_categorical, True)):
            active = dims.nonzero()[:, 0].tolist()
            if not active:
                continue
            options = {
                "ard_num_dims": len(active),
                "active_dims": active,
                "lengthscale_constraint": _unconstrained(),
            }
            if is_categorical:
                kernel, value = CategoricalKernel(**options), 2 * lengthscale**2 / len(active)
            else:
                kernel = RBFKernel(**options) if nu == math.inf else MaternKernel(nu, **options)
                value = lengthscale * self.width
            kernel.raw_lengthscale.data = value[None, active]
            factors.append(kernel)
        return factors[0] if len(factors) == 1 else factors[0] * factors[1]


def _single_task(
    X: Tensor,
    task: Tensor,
    y: Tensor,
    y_variance: Tensor,
    kernel: Kernel,
    covariance: Tensor,
    mean: Tensor,
    nugget: Tensor | None,
) -> SingleTaskGP:
    scaled = [ScaleKernel(kernel, outputscale_constraint=_unconstrained())]
    if nugget is not None:
        scaled.append(ScaleKernel(RowKernel(), outputscale_constraint=_unconstrained()))
    covar_module = scaled[0] if nugget is None else scaled[0] + scaled[1]
    model = SingleTaskGP(X, y, y_variance, covar_module=covar_module)
    shift, scale = model.outcome_transform.means[0, 0], model.outcome_transform.stdvs[0, 0]
    model.mean_module.raw_constant.data = (mean[0] - shift) / scale
    scaled[0].raw_outputscale.data = covariance[0, 0] / scale**2
    if nugget is not None:
        scaled[1].raw_outputscale.data = nugget[0] / scale**2
    return model


def _multi_task(
    X: Tensor,
    task: Tensor,
    y: Tensor,
    y_variance: Tensor,
    kernel: Kernel,
    covariance: Tensor,
    mean: Tensor,
    nugget: Tensor | None,
) -> MultiTaskGP:
    T, d = len(covariance), X.shape[-1]

    def tasks(factor: Tensor) -> IndexKernel:
        # MultiTaskGP's own task kernel has no negative correlations, and objectives conflict.
        index = IndexKernel(T, rank=T, var_constraint=_unconstrained(), active_dims=[d])
        index.covar_factor.data, index.raw_var.data = factor, factor.new_zeros(T)
        return index

    model = MultiTaskGP(
        torch.cat([X, task.to(X).unsqueeze(-1)], dim=-1),
        y,
        task_feature=d,
        train_Yvar=y_variance,
        task_covar_prior=None,
        outcome_transform=None,
    )
    model.covar_module = kernel * tasks(torch.linalg.cholesky(covariance))
    if nugget is not None:
        rows = RowKernel(active_dims=arange(d, X))
        model.covar_module = model.covar_module + rows * tasks(nugget.sqrt().diag())
    for base, value in zip(model.mean_module.base_means, mean, strict=True):
        base.raw_constant.data = value.clone()
    return model


def _unconstrained() -> GreaterThan:
    """Stores a parameter as it is. A softplus loses digits in very small or large units."""
    return GreaterThan(0.0, transform=None)
