"""The default model of the methods that bound cells: one fit of a stationary kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.model import Model
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from botorch_epal.exceptions import FitWarning, warn
from botorch_epal.models import export, stationary
from botorch_epal.utils.tensors import like

FIT_FAILED = (
    "Fitting the model failed ({}), so the last hyperparameters are kept. "
    "Check the data for outliers, or pass noise_std."
)


@dataclass(frozen=True)
class Hyperparameters:
    """One fit. They keep its standardisation, so the prior stays fixed until the next fit."""

    nu: Tensor  # one for each group of outputs that share a kernel
    values: Tensor  # groups x parameters, as in `Evidence`
    shift: Tensor  # k
    scale: Tensor  # k


@dataclass(frozen=True)
class SingleFitModel:
    multitask: bool
    low: Tensor  # d
    width: Tensor  # d
    is_categorical: Tensor  # d
    is_pool: bool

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
        shift, scale = stationary.standardise(Y, fallback_scale)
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
                warn(FIT_FAILED.format(error), FitWarning)
                if previous is not None:
                    return previous
                fits.append(stationary.Fit(math.nan, math.inf, evidence.prior[0]))
        values = torch.stack([like(fit.values, X) for fit in fits])
        return Hyperparameters(like([fit.nu for fit in fits], X), values, shift, scale)

    def build(self, X: Tensor, Y: Tensor, Yvar: Tensor, fitted: Hyperparameters) -> Model:
        groups, evidence = [], self._evidence(X, Y, Yvar, fitted.shift, fitted.scale)
        for g, outputs in enumerate(self._groups(Y)):
            shift, scale = fitted.shift[outputs], fitted.scale[outputs]
            lengthscale, covariance, mean, noise, nugget = evidence[g].split(fitted.values[g])
            task, known = evidence[g].task, evidence[g].y_variance
            variance = torch.where(known.isnan(), noise[task], known)
            variance = (variance + stationary.JITTER * covariance.diag()[task]) * scale[task] ** 2
            measured = ~Y[:, outputs].isnan()
            with torch.device(X.device):
                kernel = self._kernel(float(fitted.nu[g]), lengthscale)
            groups.append(
                export.Group(
                    X[measured.T.nonzero()[:, 1]],
                    task,
                    Y[:, outputs].T[measured.T],
                    variance,
                    kernel,
                    covariance * scale * scale[:, None],
                    shift + scale * mean,
                    nugget * scale**2 if self.is_pool else None,
                )
            )
        return export.as_botorch(groups)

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
                    self.is_pool,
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
                "lengthscale_constraint": export.unconstrained(),
            }
            if is_categorical:
                kernel, value = CategoricalKernel(**options), 2 * lengthscale**2 / len(active)
            else:
                kernel = RBFKernel(**options) if nu == math.inf else MaternKernel(nu, **options)
                value = lengthscale * self.width
            kernel.raw_lengthscale.data = value[None, active]
            factors.append(kernel)
        return factors[0] if len(factors) == 1 else factors[0] * factors[1]
