"""The default model of the methods that bound cells: one fit of a stationary kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from botorch.models.kernels.categorical import CategoricalKernel
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from botorch_epal.engine.models import export, stationary
from botorch_epal.engine.models.training_set import Geometry, TrainingSet
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.reader import read_processes
from botorch_epal.engine.utils.tensors import like


@dataclass(frozen=True)
class SingleFit:
    """It keeps its standardisation, so the prior stays fixed while results are added."""

    geometry: Geometry
    groups: list[slice]  # of outputs that share a kernel
    nu: Tensor  # one for each group
    values: list[Tensor]  # each group's parameters, as in `Evidence`
    shift: Tensor  # k
    scale: Tensor  # k

    @staticmethod
    def of(data: TrainingSet, previous: SingleFit | None) -> SingleFit:
        """A fit from fresh starts with either kernel, or else from the `previous` one."""
        shift, scale = stationary.standardise(data.Y, data.fallback_scale)
        unfitted, fits = SingleFit(data.geometry, data.groups, shift[:0], [], shift, scale), []
        for g, evidence in enumerate(unfitted._evidence(data.X, data.Y, data.Yvar)):
            start = None
            if previous is not None:
                start = float(previous.nu[g]), previous.values[g].cpu().numpy()
            fits.append(stationary.fit(evidence, start))
        nu, values = like([fit.nu for fit in fits], shift), [like(f.values, shift) for f in fits]
        return SingleFit(data.geometry, data.groups, nu, values, shift, scale)

    def explains(self, Y: Tensor) -> bool:
        return True

    def processes(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> tuple[list[Process], None]:
        models = map(export.as_botorch, self.exported(X, Y, Yvar))
        return [p for model in models for p in read_processes(model, X, check=False)], None

    def exported(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> list[export.Group]:
        groups, evidence = [], self._evidence(X, Y, Yvar)
        for g, outputs in enumerate(self.groups):
            shift, scale = self.shift[outputs], self.scale[outputs]
            lengthscale, covariance, mean, noise, nugget = evidence[g].split(self.values[g].to(X))
            task, known = evidence[g].task, evidence[g].y_variance
            variance = torch.where(known.isnan(), noise[task], known)
            variance = (variance + stationary.JITTER * covariance.diag()[task]) * scale[task] ** 2
            measured = ~Y[:, outputs].isnan()
            with torch.device(X.device):
                kernel = self._kernel(float(self.nu[g]), lengthscale)
            groups.append(
                export.Group(
                    X[measured.T.nonzero()[:, 1]],
                    task,
                    Y[:, outputs].T[measured.T],
                    variance,
                    kernel,
                    covariance * scale * scale[:, None],
                    shift + scale * mean,
                    nugget * scale**2 if self.geometry.is_pool else None,
                )
            )
        return groups

    def _evidence(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> list[stationary.Evidence]:
        warp, groups = self.geometry.warp, []
        X, Y, Yvar = warp.plain(X), (Y - self.shift) / self.scale, Yvar / self.scale**2
        for outputs in self.groups:
            values, variances = Y[:, outputs], Yvar[:, outputs]
            task, row = (~values.isnan()).T.nonzero().T
            groups.append(
                stationary.Evidence(
                    X[row],
                    task,
                    values[row, task],
                    variances[row, task],
                    values.shape[-1],
                    warp.is_categorical,
                    self.geometry.is_pool,
                )
            )
        return groups

    def _kernel(self, nu: float, lengthscale: Tensor) -> Kernel:
        factors, warp = [], self.geometry.warp
        for dims, is_categorical in ((~warp.is_categorical, False), (warp.is_categorical, True)):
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
                value = lengthscale * warp.width
            kernel.raw_lengthscale.data = value[None, active]
            factors.append(kernel)
        return factors[0] if len(factors) == 1 else factors[0] * factors[1]
