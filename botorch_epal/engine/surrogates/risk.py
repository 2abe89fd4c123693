"""A risk measure of a model's outputs over perturbed designs, as a process of its own.

Its paths are exact. Its moments only steer a search, so they come from a linear approximation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.differences import FiniteDifferences, estimate_caveat
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import chunk_rows
from botorch_epal.exceptions import InputError


@dataclass(frozen=True)
class Risk:
    """One of BoTorch's risk measures."""

    objective: Any

    def __call__(self, Y: Tensor) -> Tensor:
        """`... x n x n_w x k` outputs to `... x n x m`."""
        values = self.objective(Y.flatten(-3, -2).contiguous())
        return values if values.dim() == Y.dim() - 1 else values.unsqueeze(-1)

    def of_results(self, X: Tensor, Y: Tensor) -> Tensor:
        """What it would be if no perturbation changed anything."""
        repeated = torch.cat([Y.new_zeros(1, Y.shape[-1]), Y]).unsqueeze(1)
        return self(repeated.expand(-1, self.objective.n_w, -1))[1:]

    def of_model(self, nominal: Surrogate, X: Tensor) -> Surrogate:
        if nominal.perturb is None:
            raise InputError(
                f"{type(self.objective).__name__} needs a model with InputPerturbation."
            )
        if (count := nominal.perturb(X).shape[-2]) != self.objective.n_w:
            raise InputError(
                f"objective has n_w={self.objective.n_w}, but the model has {count} perturbations."
            )
        if not nominal.has_paths:
            raise InputError(
                "A model with InputPerturbation must be an exact Gaussian process with an RBF or "
                "Matérn kernel, affine input transforms and standardised or logarithmic outputs."
            )
        return Surrogate([RiskProcess(nominal, nominal.perturb, self, X)])


@dataclass
class RiskProcess(FiniteDifferences):
    nominal: Surrogate
    perturb: Callable[[Tensor], Tensor]  # `... x d` to `... x n_w x d`
    risk: Risk
    reference: Tensor  # a few designs

    output_scale: OutputScale | None = None
    caveat: str | None = estimate_caveat("risk measure")
    is_gaussian = is_independent = False
    has_paths = is_checked = has_prefix_posterior = is_fitted = True

    def __post_init__(self) -> None:
        slopes = self._linearised(self.reference)[2]
        self.num_outputs = slopes.shape[1]
        self.noise = slopes.sum(-1).square().mean(0) @ self.nominal.noise

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if len(X) > (size := chunk_rows(64 * self.risk.objective.n_w**2, X.device)):
            means, stds = zip(*map(self.predict, X.split(size)), strict=True)
            return torch.cat(means), torch.cat(stds)
        sites, mean, slopes = self._linearised(X)
        variance = torch.einsum(
            "njkv,nkvw,njkw->nj", slopes, self.nominal.covariance(sites), slopes
        )
        return mean, variance.clamp_min(1e-300).sqrt()

    def covariance(self, X: Tensor) -> Tensor:
        """Two designs are as correlated as the model is at the centres of their perturbations."""
        sites, _, slopes = self._linearised(designs := X.flatten(0, -2))
        weight = slopes.abs().sum(-2) + 1e-300
        centres = (weight @ sites / weight.sum(-1, keepdim=True)).unflatten(0, X.shape[:-1])
        covariance = self.nominal.covariance(centres.transpose(-3, -2))
        share = slopes.sum(-1).square().mean(0) + 1e-300
        covariance = (covariance * share[..., None, None]).sum(-3)
        own = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()
        scale = self.predict(designs)[1].unflatten(0, X.shape[:-1]).mT / own
        return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)

    def most_doubted(self, X: Tensor) -> Tensor:
        """For each design, the perturbed one whose measurement would say most about its risk."""
        sites, _, slopes = self._linearised(X)
        covariance = self.nominal.covariance(sites)
        total = (
            covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0)
            + self.nominal.noise[:, None]
            + 1e-300
        )
        explained = (
            torch.einsum("njkv,nkvw->njkw", slopes, covariance).square() / total.unsqueeze(1)
        ).sum(-2)
        spread = self.predict(self.reference)[0].var(0) + 1e-300
        best = (explained / spread.unsqueeze(-1)).sum(1).argmax(-1)
        return sites.take_along_dim(best[:, None, None], dim=1)[:, 0]

    def paths(self, draw: PathDraw) -> Callable[[Tensor], Tensor]:
        probes = self.perturb(draw.probes)
        paths = self.nominal.paths(
            replace(draw, probes=probes.flatten(0, 1)[:: probes.shape[1] + 1])
        )
        size = chunk_rows(4 * draw.blocks * draw.count * probes.shape[1])

        def at(X: Tensor) -> Tensor:
            Y = self.nominal.observed(paths(self.perturb(X).flatten(-3, -2)).permute(0, 3, 2, 1))
            return self.risk(Y.unflatten(2, (X.shape[-2], -1))).permute(0, 3, 2, 1)

        return lambda X: torch.cat(list(map(at, X.split(size, dim=-2))), dim=2)

    def given(self, X_pending: Tensor) -> RiskProcess:
        return replace(self, nominal=self.nominal.given(X_pending))

    def without(self, X: Tensor, measured: Tensor) -> RiskProcess:
        measured = measured.any(-1, keepdim=True).expand(-1, self.nominal.num_outputs)
        return replace(self, nominal=self.nominal.without(X, measured))

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        return [pair for process in self.nominal.processes for pair in process.observations()]

    def residuals(self) -> list[Tensor]:
        return self.nominal.residuals()

    def left_out_stds(self) -> list[Tensor]:
        return [self.noise[:0]] * self.nominal.num_outputs

    def forecast_errors(self, count: int) -> Tensor:
        return self.nominal.forecast_errors(count)

    def fingerprint(self) -> Tensor:
        return self.nominal.fingerprint()

    def cell_cost(self, num_axes: int) -> int:
        return self.risk.objective.n_w * self.nominal.cell_cost(num_axes)

    def _linearised(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The perturbed designs, the risk of their means, and its `n x m x k x n_w` slopes."""
        sites = self.perturb(X)
        mean = self.nominal.predict(sites.flatten(0, 1))[0].unflatten(0, sites.shape[:2])
        with torch.enable_grad():
            values = self.risk(self.nominal.observed(at := mean.detach().requires_grad_()))
            slopes = [torch.autograd.grad(y, at, retain_graph=True)[0] for y in values.sum(0)]
        return sites, self.risk(self.nominal.observed(mean)), torch.stack(slopes, dim=1).mT
