"""The hyperparameters of the default kernel. docs/models.md lists their priors."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.likelihood import Block, Hyperprior
from botorch_epal.engine.surrogates.family import FamilyKernel
from botorch_epal.engine.surrogates.prior import Prior
from botorch_epal.engine.surrogates.sources import Discrepancy


class FamilyHyperprior(Hyperprior):
    """Shares and blends are logits, and the rest but the correlations are logarithms."""

    @cached_property
    def blocks(self) -> dict[str, Block]:
        T, (num_blended, d) = self.num_tasks, self._blended.shape
        L = len(self.geometry.sources or ())
        return {
            "lengthscale": self.lengthscales(least=0.01),
            "share": (d, 0.0, 1.5, 2.0, -10, 10),
            "blend": (num_blended, 0.0, 3.0, 0, -10, 10),
            "trend": (1, 0.5, 2.0, 0, math.log(1e-3), math.log(1e5)),
            "detail": (1, -4.0, 2.5, 0, -20, math.log(100)),
            "detail_rate": (1, 1.1, 0.5, 0, 0, 4),
            "scale": (T * (T > 1), 0.0, 0.5, 0, -4, 4),
            **self.common_blocks,
            "log_gain": (L, 0.0, 0.7, 0.7, -8, 8),
            "loading": (L, -0.2, 0.5, 0, -6, 4),
            "smooth": (L, math.log(0.3), 0.8, 0.6, math.log(1e-3), math.log(30)),
            "rough": (L, math.log(0.1), 1.5, 1.5, math.log(1e-7), math.log(30)),
            "source_rate": (min(L, 1), 0.0, 1.5, 0, -4, 5),
        }

    @cached_property
    def precision(self) -> Tensor:
        """The prior of a rough discrepancy is about its size with the gain.

        Otherwise a smaller gain would be a cheap way to less of it, and the fit of an exact source
        would shrink the gain, and make up for that with a smooth discrepancy that hides the copy.
        """
        mixing = torch.ones_like(self.table[0]).diag()
        rows = self.split(mixing.T)
        rows["rough"].add_(rows["log_gain"])
        return mixing.T @ super().precision @ mixing

    def __call__(self, theta: Tensor) -> tuple[Prior, Tensor]:
        geometry, raw = self.geometry, self.split(theta)
        power, is_logit = self._links
        values = self.split(torch.where(is_logit, theta.sigmoid(), (theta * power).exp()))
        kernel = FamilyKernel(
            geometry.warp,
            blend=values["blend"] @ self._blended + geometry.on_log_scale,
            rate=values["lengthscale"],
            share=values["share"],
            trend_variance=values["trend"],
            detail_variance=values["detail"],
            detail_rate=values["detail_rate"],
            has_levels=geometry.is_pool,
        )
        noise, nugget = values["noise"], values["nugget"] if geometry.is_pool else None
        tasks = torch.ones_like(noise).unsqueeze(-1)
        if self.num_tasks > 1:
            tasks = self.task_covariance(values["scale"], raw["correlation"])
        discrepancy = None
        if geometry.sources is not None:
            smooth = values["smooth"].hypot(TRUST.least_discrepancy * geometry.sources.is_earlier)
            sizes = (smooth, values["rough"], values["source_rate"])
            discrepancy = Discrepancy(geometry.sources, raw["log_gain"], raw["loading"], *sizes)
        return Prior(kernel, tasks, noise.new_zeros(noise.shape[-2:]), nugget, discrepancy), noise

    @cached_property
    def starts(self) -> Tensor:
        """A smooth one, since trends and bowls are fitted best by a large variance, and a rough
        one. With sources, also one at which they are mere noise."""
        starts = [self.start(trend=2.0), self.start(lengthscale=-1.2)]
        if self.geometry.sources is not None:
            starts.append(self.start(loading=-0.8, smooth=-1.0, rough=2.3))
        return torch.stack(starts)

    def as_copies(self, theta: Tensor) -> Tensor:
        """The same numbers, but with each source taken for nearly a copy of the target."""
        is_reset = self.start(log_gain=1, loading=1, smooth=1) > self.table[0]
        return self.start(loading=0.5, smooth=-1.0).where(is_reset, theta)

    @cached_property
    def _links(self) -> tuple[Tensor, Tensor]:
        """The power to which the kernel takes each positive parameter, and which are logits."""
        mean = self.table[0]
        power = self.start(lengthscale=-3, detail_rate=1) - mean + 1
        return power.round(), self.start(share=1, blend=1) > mean

    @cached_property
    def _blended(self) -> Tensor:
        """A row for each input that the fit may warp, with a 1 at that input."""
        warp = self.geometry.warp
        return torch.ones_like(warp.low).diag()[warp.is_warped & ~self.geometry.on_log_scale]
