"""The default model of `method="paths"`: one family, averaged over its hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models import export
from botorch_epal.engine.models.family import FamilyEvidence
from botorch_epal.engine.models.particles import Particles, find_mode, rough_start, smooth_start
from botorch_epal.engine.models.stationary import JITTER, Fit, standardise
from botorch_epal.engine.models.training_set import Geometry, TrainingSet
from botorch_epal.engine.surrogates.differences import estimate_caveat
from botorch_epal.engine.surrogates.family import FamilyKernel, FamilyModule, FamilyProcess
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.surrogate import Members
from botorch_epal.engine.utils.tensors import arange, like, median
from botorch_epal.engine.utils.warp import signed_log

# A fit sees at most this many designs, and fewer where that would take too much memory.
MAX_DESIGNS, MAX_PAIR_TERMS = 400, 4_000_000
# There are as many members as keep their Cholesky factors within this many entries for each output.
MEMBER_COUNTS, MAX_ENTRIES = (16, 4), 16_000_000


@dataclass(frozen=True)
class AveragedFit:
    """It keeps its standardisation, so the prior stays fixed while results are added."""

    geometry: Geometry
    groups: list[slice]  # of outputs that share a kernel
    particles: list[Particles]
    sign: Tensor  # k: of each output's `signed_log`
    shift: Tensor  # k
    scale: Tensor  # k

    @staticmethod
    def of(data: TrainingSet, previous: AveragedFit | None) -> AveragedFit:
        """A fit from fresh starts, or else from the modes and the scales of the `previous` one."""
        alone = {}
        if previous is None:
            alone = {j: _choose_scale(data, j) for g in data.groups for j in range(g.start, g.stop)}
        signs = [alone[j][0] if j in alone else 0.0 for j in range(data.Y.shape[-1])]
        sign = like(signs, data.Y) if previous is None else previous.sign
        latent, variance = _warped(data.Y, data.Yvar, sign)
        shift, scale = standardise(latent, data.fallback_scale)
        latent, variance, particles = (latent - shift) / scale, variance / scale**2, []
        for g, outputs in enumerate(data.groups):
            evidence = _evidence(data.geometry, data.X, latent[:, outputs], variance[:, outputs])
            if previous is not None:
                modes = [find_mode(evidence, mode.values) for mode in previous.particles[g].modes]
            else:
                is_alone = evidence.num_tasks == 1
                first = (
                    alone[outputs.start][1]
                    if is_alone
                    else find_mode(evidence, smooth_start(evidence))
                )
                modes = [first, find_mode(evidence, rough_start(evidence))]
            particles.append(Particles(evidence, modes))
        return AveragedFit(data.geometry, data.groups, particles, sign, shift, scale)

    def explains(self, Y: Tensor) -> bool:
        """Whether every value has the logarithm that the fit took."""
        return not any(self._takes_log) or not ((self.sign != 0) & (self.sign * Y <= 0)).any()

    def processes(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> tuple[list[Process], Members | None]:
        """The best single fit of each group, and the members unless they would be too large."""
        data = self._by_group(X, Y, Yvar)
        size = max(len(values.y) for values in data)
        count = next((count for count in MEMBER_COUNTS if count * size**2 <= MAX_ENTRIES), 0)
        best = self._processes(data, [p.best for p in self.particles])
        return [*best], Members(partial(self._members, data), count) if count else None

    def exported(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> list[export.Group]:
        """The best single fit of each group."""
        return [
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
            for p in self._processes(self._by_group(X, Y, Yvar), [p.best for p in self.particles])
        ]

    @cached_property
    def _takes_log(self) -> list[bool]:
        return (self.sign != 0).tolist()

    def _members(self, data: list[_Values], which: range) -> list[Process]:
        return [*self._processes(data, [p.draw(which) for p in self.particles])]

    def _by_group(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> list[_Values]:
        latent, variance = _warped(Y, Yvar, self.sign)
        data = []
        for outputs in self.groups:
            task, row = (~Y[:, outputs].isnan()).T.nonzero().T
            columns = (values[:, outputs][row, task] for values in (latent, variance))
            data.append(_Values(X[row], task, *columns))
        return data

    def _processes(self, data: list[_Values], values: list[np.ndarray]) -> list[FamilyProcess]:
        """For a vector of hyperparameters for each group, or a row of them for each member."""
        processes, geometry = [], self.geometry
        for outputs, particles, (X, task, y, variance), theta in zip(
            self.groups, self.particles, data, values, strict=True
        ):
            rate, share, blend, v, u, r2, noise, nugget, tasks = particles.evidence.split(theta)
            blend, scale = blend + geometry.on_log_scale, self.scale[outputs]
            floor = JITTER * (v + u + 1)[..., None] * tasks.diagonal(axis1=-2, axis2=-1)
            noises = like(np.stack([noise, floor, nugget]), X) * scale**2
            known = variance.where(~variance.isnan(), noises[0][..., task]) + noises[1][..., task]
            is_own = task == arange(len(scale), X)[:, None]
            processes.append(
                FamilyProcess(
                    FamilyKernel.from_host(geometry.warp, blend, rate, share, v, u, r2),
                    task_covariance=like(tasks, X) * scale * scale[:, None],
                    prior_mean=self.shift[outputs],
                    nugget=noises[2] if geometry.is_pool else None,
                    X=X,
                    task=task,
                    y=y,
                    y_variance=known,
                    outputs=list(range(len(scale))),
                    noise=median(known.unsqueeze(-2).where(is_own, torch.nan), -1),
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


def _choose_scale(data: TrainingSet, j: int) -> tuple[float, Fit]:
    """Output j's own scale or its logarithm, whichever gives the data the higher density."""
    Y, Yvar = data.Y[:, j, None], data.Yvar[:, j, None]
    seen = ~Y.isnan()
    y, signs = Y[seen], [0.0]
    # Known noise carries over to a logarithm only while it is small beside the value.
    is_clear = (y.square() > 9 * Yvar[seen].nan_to_num(0.0)).all()
    if is_clear and (y.sign() == y[0].sign()).all() and y.abs().max() > 1.5 * y.abs().min():
        signs.append(float(y[0].sign()))
    candidates = []
    for sign in signs:
        latent, variance = _warped(Y, Yvar, like(sign, Y))
        shift, scale = standardise(latent, data.fallback_scale[j])
        evidence = _evidence(data.geometry, data.X, (latent - shift) / scale, variance / scale**2)
        mode = find_mode(evidence, smooth_start(evidence))
        # −log |d standardised / dy| over the rows that the fit saw.
        jacobian = len(evidence.y) * float(scale.log() + sign * shift)
        jacobian += sign * float(scale) * evidence.y.sum()
        candidates.append((mode.loss + jacobian + TRUST.log_margin * abs(sign), sign, mode))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _evidence(space: Geometry, X: Tensor, Y: Tensor, Yvar: Tensor) -> FamilyEvidence:
    warp, T = space.warp, Y.shape[-1]
    places = (warp.place(X, like(space.on_log_scale, X)), warp.place(X, 1.0))
    plain, warped, y, variance, is_warped = (
        x.cpu().numpy() for x in (*places, Y, Yvar, warp.is_warped)
    )
    rows = np.flatnonzero(~np.isnan(y).all(-1))
    limit = min(MAX_DESIGNS * min(1, 2 / T), (2 * MAX_PAIR_TERMS / X.shape[-1]) ** 0.5)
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
        space.is_pool,
    )
