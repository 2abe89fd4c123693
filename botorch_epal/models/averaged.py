"""The default model of `method="paths"`: one family, averaged over its hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.models import export
from botorch_epal.models.family import FamilyEvidence
from botorch_epal.models.particles import Particles, find_mode, smooth_start
from botorch_epal.models.stationary import JITTER, Fit, standardise
from botorch_epal.spaces.box import Box
from botorch_epal.surrogates.differences import estimate_caveat
from botorch_epal.surrogates.family import FamilyKernel, FamilyModule, FamilyProcess
from botorch_epal.surrogates.surrogate import Members, Surrogate
from botorch_epal.utils.tensors import arange, like
from botorch_epal.utils.warp import signed_log

# The logarithm of an output must lead by this much in log posterior density.
LOG_MARGIN = 3.0
# A fit sees at most this many designs, and fewer where that would take too much memory.
MAX_DESIGNS, MAX_PAIR_TERMS = 400, 4_000_000
# The members' Cholesky factors together have at most about this many entries for each output.
MAX_MEMBERS, MAX_ENTRIES = 16, 8_000_000


@dataclass(frozen=True)
class AveragedModel:
    """A fit. It keeps its standardisation, so the prior stays fixed while rows are added."""

    space: Box
    groups: list[slice]  # of outputs that share a kernel
    particles: list[Particles]
    sign: Tensor  # k: of each output's `signed_log`
    shift: Tensor  # k
    scale: Tensor  # k

    @staticmethod
    def fit(
        space: Box, multitask: bool, X: Tensor, Y: Tensor, Yvar: Tensor, fallback_scale: Tensor
    ) -> AveragedModel:
        """`Y` is NaN where not measured, and `Yvar` where the noise is to be inferred."""
        k = Y.shape[-1]
        alone = [slice(j, j + 1) for j in range(k)]
        chosen = [_choose_scale(space, X, Y[:, j], Yvar[:, j], fallback_scale[j]) for j in alone]
        sign = like([sign for sign, _, _ in chosen], Y)
        latent, variance = _warped(Y, Yvar, sign)
        shift, scale = standardise(latent, fallback_scale)
        if not multitask:
            particles = [Particles(evidence, mode) for _, evidence, mode in chosen]
            return AveragedModel(space, alone, particles, sign, shift, scale)
        joint = _evidence(space, X, (latent - shift) / scale, variance / scale**2)
        particles = [Particles(joint, find_mode(joint, smooth_start(joint)))]
        return AveragedModel(space, [slice(None)], particles, sign, shift, scale)

    @cached_property
    def _takes_log(self) -> list[bool]:
        return (self.sign != 0).tolist()

    def explains(self, Y: Tensor) -> bool:
        """Whether every value has the logarithm that the fit took."""
        return not any(self._takes_log) or not ((self.sign != 0) & (self.sign * Y <= 0)).any()

    def surrogate(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> Surrogate:
        size = len(X) * (Y.shape[-1] if len(self.groups) == 1 else 1)
        count = min(MAX_MEMBERS, MAX_ENTRIES // size**2)
        data = self._by_group(X, Y, Yvar)
        best = self._processes(data, [p.best for p in self.particles])
        return Surrogate(
            [*best], Members(partial(self._member, data), count) if count > 1 else None
        )

    def _member(self, data: list[_Values], i: int) -> Surrogate:
        return Surrogate([*self._processes(data, [p[i] for p in self.particles])])

    def build(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> Model:
        """The best single fit, as a `ModelListGP` or a `MultiTaskGP`."""
        processes = self._processes(self._by_group(X, Y, Yvar), [p.best for p in self.particles])
        parts = [
            export.Group(
                p.X,
                p.task,
                p.y,
                p.y_variance,
                FamilyModule(p.kernel),
                p.task_covariance,
                p.prior_mean,
                p.nugget,
                p.log_sign,
            )
            for p in processes
        ]
        return export.as_botorch(parts)

    def _by_group(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> list[_Values]:
        latent, variance = _warped(Y, Yvar, self.sign)
        data = []
        for outputs in self.groups:
            task, row = (~Y[:, outputs].isnan()).T.nonzero().T
            columns = (values[:, outputs][row, task] for values in (latent, variance))
            data.append(_Values(X[row], task, *columns))
        return data

    def _processes(self, data: list[_Values], values: list[np.ndarray]) -> list[FamilyProcess]:
        processes, always_log = [], self.space.on_log_scale
        for outputs, particles, (X, task, y, variance), theta in zip(
            self.groups, self.particles, data, values, strict=True
        ):
            rate, share, blend, v, u, r2, noise, nugget, tasks = particles.evidence.split(theta)
            kernel = FamilyKernel.from_host(
                self.space.warp, blend + always_log, rate, share, v, u, r2
            )
            scale = self.scale[outputs]
            covariance = like(tasks, X) * scale * scale[:, None]
            known = variance.where(~variance.isnan(), (like(noise, X) * scale**2)[task])
            known = known + JITTER * (v + u + 1) * covariance.diag()[task]
            by_task = known.where(task == arange(len(scale), X)[:, None], torch.nan)
            processes.append(
                FamilyProcess(
                    kernel,
                    task_covariance=covariance,
                    prior_mean=self.shift[outputs],
                    nugget=None if self.space.size is None else like(nugget, X) * scale**2,
                    X=X,
                    task=task,
                    y=y,
                    y_variance=known,
                    outputs=list(range(len(scale))),
                    noise=by_task.nanquantile(0.5, dim=-1, interpolation="lower")
                    if len(X)
                    else scale * torch.nan,
                    log_sign=self.sign[outputs] if any(self._takes_log[outputs]) else None,
                    caveat=estimate_caveat("default model"),
                    has_noise_floor=True,
                )
            )
        return processes


class _Values(NamedTuple):
    """What was measured of a group's outputs, on the scale that they are modelled on."""

    X: Tensor
    task: Tensor
    y: Tensor
    variance: Tensor


def _warped(Y: Tensor, Yvar: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    return signed_log(Y, sign), torch.where(sign == 0, Yvar, Yvar / Y.square())


def _choose_scale(
    space: Box, X: Tensor, Y: Tensor, Yvar: Tensor, fallback_scale: Tensor
) -> tuple[float, FamilyEvidence, Fit]:
    """One output's own scale or its logarithm, whichever gives the data the higher density."""
    seen = ~Y.isnan()
    y, signs = Y[seen], [0.0]
    # Known noise carries over to a logarithm only while it is small beside the value.
    is_clear = (y.square() > 9 * Yvar[seen].nan_to_num(0.0)).all()
    if is_clear and (y.sign() == y[0].sign()).all() and y.abs().max() > 1.5 * y.abs().min():
        signs.append(float(y[0].sign()))
    candidates = []
    for sign in signs:
        latent, variance = _warped(Y, Yvar, like(sign, Y))
        shift, scale = standardise(latent, fallback_scale)
        evidence = _evidence(space, X, (latent - shift) / scale, variance / scale**2)
        mode = find_mode(evidence, smooth_start(evidence))
        # −log |d standardised / dy| over the rows that the fit saw.
        jacobian = len(evidence.y) * float(scale.log() + sign * shift)
        jacobian += sign * float(scale) * evidence.y.sum()
        candidates.append((mode.loss + jacobian + LOG_MARGIN * abs(sign), sign, evidence, mode))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _evidence(space: Box, X: Tensor, Y: Tensor, Yvar: Tensor) -> FamilyEvidence:
    warp, T = space.warp, Y.shape[-1]
    places = (warp.place(X, like(space.on_log_scale, X)), warp.place(X, 1.0))
    plain, warped, y, variance, is_warped = (
        x.cpu().numpy() for x in (*places, Y, Yvar, warp.is_warped)
    )
    rows = np.flatnonzero(~np.isnan(y).all(-1))
    limit = min(MAX_DESIGNS * min(1, 2 / T), (2 * MAX_PAIR_TERMS / space.d) ** 0.5)
    if len(rows) > limit:
        rows = np.sort(np.random.default_rng(0).permutation(rows)[: int(limit)])
    _, first, design = np.unique(plain[rows], axis=0, return_index=True, return_inverse=True)
    task, at = np.nonzero(~np.isnan(y[rows]).T)
    return FamilyEvidence(
        plain[rows[first]],
        warped[rows[first]],
        is_warped & ~space.on_log_scale,
        warp.categories_on_host,
        design.ravel()[at],
        task,
        y[rows[at], task],
        variance[rows[at], task],
        T,
        space.size is not None,
    )
