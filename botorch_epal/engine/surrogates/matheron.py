"""Sample paths of an exact process: a prior draw from random features, moved onto the data."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.prior import by_task
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.utils.linalg import cholesky
from botorch_epal.engine.utils.seeding import Normals
from botorch_epal.engine.utils.tensors import (
    RowIndex,
    arange,
    chunk_rows,
    sample_by_size,
)


class MatheronPaths:
    """f(x) = g(x) + k(x, X) K⁻¹ (y − g(X) − noise), with g from the prior and the exact kernel k.

    Each of the M blocks of S paths has features of its own, and in a batch its own member.
    A nugget is drawn afresh at each call, except at measured designs, so ask for a design once.
    A model has one only in a finite space.
    """

    def __init__(self, process: ConditionedProcess, draw: PathDraw) -> None:
        self._process, self._draw, self._prior = process, draw, process.prior
        self._normal = Normals(draw.rng, process.X)
        X, task, T = process.designs, process.task, process.num_tasks
        self._mixing = (cholesky if T > 1 else torch.sqrt)(self._prior.task_covariance)
        self._dtype = _feature_dtype(process)
        self._origin = process.kernel.position(draw.probes[None]).mean(-2, keepdim=True)
        features, amplitude = self._choose_frequencies()

        normals = self._normals(T, features.shape[-1]) * amplitude[:, :, None, :, None]
        coefficients = (self._mixing @ normals.flatten(-2)).view(normals.shape).to(self._dtype)
        drawn = (features.unsqueeze(2) @ coefficients).to(X)
        if self._prior.nugget is not None and len(X):
            self._index, self._at_data = RowIndex(X), self._nugget(len(X))
            drawn = drawn + self._at_data[..., self._index.find(X), :]
        drawn = drawn[:, :, task, arange(len(X), X)].unsqueeze(2) if T > 1 else drawn
        noise = self._normals(1, len(X))
        if process.where is None:
            noise = process.noise_at_data.sqrt()[..., None, :, None] * noise
        else:  # a source's discrepancy is noise that is correlated
            drawn = drawn * process.source_loadings[..., None, :, None]
            noise = process.root(with_target=False).unsqueeze(-3) @ noise
        self._update = process.solve((process.centred[..., None, :, None] - drawn - noise).mT).mT
        self._coefficients = coefficients[:, :, process.selected]

    def __call__(self, X: Tensor) -> Tensor:
        """`n x d`, or `M x n x d` with designs for each block, to `M x k x n x S`."""
        process = self._process
        width = self._coefficients.shape[-2] + len(process.X)
        size = chunk_rows(self._draw.blocks * process.num_groups * width, X.device)
        parts = [self._centred(chunk) for chunk in X.split(size, dim=-2)]
        paths = parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)
        return paths.add_(self._prior.mean[..., process.selected, None, None]).flatten(1, 2)

    def _centred(self, X: Tensor) -> Tensor:
        process, n = self._process, X.shape[-2]
        cross = process.cross_covariance(X, is_target=True)
        paths = (cross @ self._update).add_(self._features(X).unsqueeze(2) @ self._coefficients)
        if self._prior.nugget is None:
            return paths
        own = self._nugget(n)
        if not len(process.X):
            return paths + own[:, :, process.selected]
        row = self._index.find(X).expand(self._draw.blocks, n)[:, None, None, :, None]
        known = self._at_data.gather(3, row.clamp_min(0).expand_as(own))
        return paths.add_(torch.where(row >= 0, known, own)[:, :, process.selected])

    def _normals(self, tasks: int, n: int) -> Tensor:
        draw = self._draw
        shape = (draw.blocks, self._process.num_groups, tasks, n, draw.count)
        return self._normal(shape)

    def _nugget(self, n: int) -> Tensor:
        assert (nugget := self._prior.nugget) is not None
        return self._normals(nugget.shape[-1], n).mul_(nugget.sqrt()[..., None, None])

    def _features(self, X: Tensor) -> Tensor:
        turns = (self._process.kernel.position(X.unsqueeze(-3)) - self._origin) @ self._frequencies
        phase = turns.frac_().to(self._dtype).mul_(math.tau)
        return torch.cat([phase.cos(), phase.sin()], dim=-1)

    def _choose_frequencies(self) -> tuple[Tensor, Tensor]:
        """Keep those that the data leave most of. Returns their features there, and amplitudes."""
        process, draw = self._process, self._draw
        count = TRUST.oversampling * draw.frequencies
        frequencies, weights = process.kernel.spectrum(draw.blocks, count, draw.rng)
        self._frequencies = frequencies.mT / math.tau
        features = self._features(process.designs)
        carried = (weights * self._energy(features)).nan_to_num(0.0, 0.0)
        need = (1 - TRUST.defensive_share) * carried / (carried.sum(-1, keepdim=True) + 1e-300)
        need += TRUST.defensive_share * weights / weights.sum(-1, keepdim=True)
        kept, inflation = sample_by_size(need, draw.frequencies, draw.rng)
        self._frequencies = self._frequencies.take_along_dim(kept.unsqueeze(-2), dim=-1)
        both = torch.cat([kept, kept + weights.shape[-1]], dim=-1).unsqueeze(-2)
        amplitude = (weights.gather(-1, kept) * inflation).sqrt().tile(2)
        return features.gather(-1, both.expand(-1, -1, len(process.X), -1)), amplitude

    def _energy(self, features: Tensor) -> Tensor:
        """What the data leave of each frequency at the probes, in posterior variances."""
        process, probes = self._process, self._draw.probes
        weights = process.solve(cross := process.cross_covariance(probes))
        std = process.deviation(torch.linalg.vecdot(weights, cross).flatten(-3, -2).mT)
        if process.where is not None:
            weights = weights * process.source_loadings[..., None, None, :]
        std = std.mT.reshape(cross.shape[:-1]).unsqueeze(-1)
        at_probes, energy = self._features(probes).unsqueeze(2), probes.new_zeros(())
        for column in self._mixing.unbind(-1):
            own = column[..., process.selected, None, None] * at_probes
            loaded = (weights * by_task(column, process.task)[..., None, None, :]).to(features)
            energy = ((own - loaded @ features.unsqueeze(2)) / std).square().sum((2, 3)) + energy
        return energy.unflatten(-1, (2, -1)).sum(-2)


def _feature_dtype(process: ConditionedProcess) -> torch.dtype:
    """Single precision adds white noise of about 10⁻¹³ of the prior variance to a prior draw.

    It is twice as fast, and is used where every observation has a thousand times that noise.
    """
    try:
        is_full = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # the precision was set for one backend
        is_full = False
    if not is_full or process.has_noise_floor:
        return torch.float32 if is_full else torch.float64
    least = 1e-10 * by_task(process.prior.variance, process.task)
    return torch.float32 if (process.noise_at_data > least).all() else torch.float64
