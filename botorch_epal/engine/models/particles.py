"""Samples of the hyperparameters: short Metropolis chains, shaped by a Laplace approximation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.likelihood import MarginalLikelihood
from botorch_epal.engine.models.modes import Modes
from botorch_epal.engine.utils.progress import advance
from botorch_epal.engine.utils.tensors import arange, like

STEP_SIZES = (0.2, 0.4, 0.7)
# The step by which the covariance's slopes are taken. They only shape the chains' proposals.
SLOPE_STEP = 1e-6


@dataclass(frozen=True)
class Particles:
    """Each is drawn when first needed, from a seed of its own, so it depends on the data alone."""

    likelihood: MarginalLikelihood  # of G groups
    modes: Modes  # each group's best, and then any rivals
    groups: Tensor  # the group of each mode

    @staticmethod
    def of(likelihood: MarginalLikelihood, modes: Modes, groups: Tensor) -> Particles:
        """Without the modes that repeat a group's best one, or that are hopeless beside it."""
        best = best_of(modes.energy, groups, len(likelihood.y))
        is_rival = (modes.theta - modes.theta[best[groups]]).abs().amax(-1) > TRUST.same_mode
        is_rival &= modes.energy < modes.energy[best[groups]] + TRUST.hopeless_mode
        kept = torch.cat([best, is_rival.nonzero()[:, 0]])
        return Particles(likelihood, modes[kept], groups[kept])

    @property
    def best(self) -> Tensor:
        """`G x P`."""
        return self.modes.theta[: len(self.likelihood.y)]

    def draw(self, which: range) -> Tensor:
        """`G x P` hyperparameters for each of these samples."""
        if new := [i for i in which if i not in self._drawn]:
            self._drawn.update(zip(new, self._chains(new), strict=True))
        return torch.stack([self._drawn[i] for i in which])

    @cached_property
    def _drawn(self) -> dict[int, Tensor]:
        return {}

    @cached_property
    def _laplace(self) -> tuple[Tensor, Tensor]:
        """For each mode, a root of its covariance and the logarithm of its mass."""
        precision = torch.stack(list(map(self._information, self.modes.theta, self.groups)))
        root = torch.linalg.cholesky(precision + self.likelihood.hyperprior.precision)
        identity = torch.ones_like(root[0, 0]).diag()
        log_mass = -self.modes.energy - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return torch.linalg.solve_triangular(root, identity, upper=False).mT, log_mass

    def _information(self, theta: Tensor, group: Tensor) -> Tensor:
        """Fisher's: ½ tr(K⁻¹ ∂ᵢK K⁻¹ ∂ⱼK)."""
        likelihood, slopes = self.likelihood, []
        K = likelihood.moments(theta[None], group[None])[0][0]
        root, identity = torch.linalg.cholesky_ex(K)[0], torch.ones_like(K[0]).diag()
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        for moved in (theta + SLOPE_STEP * torch.ones_like(theta).diag()).split(
            likelihood.batch_size
        ):
            change = likelihood.moments(moved, group.expand(len(moved)))[0] - K
            slopes.append(((change @ whiten.T).mT @ whiten.T).flatten(1) / SLOPE_STEP)
        flat = torch.cat(slopes).nan_to_num_(0.0)
        return 0.5 * flat @ flat.T

    def _chains(self, samples: list[int]) -> Tensor:
        """Crank–Nicolson steps keep the Laplace law, so only the departure from it is judged."""
        likelihood, (roots, log_mass), (G, P) = self.likelihood, self._laplace, self.best.shape
        seeds = [[len(likelihood.X), i, g] for i in samples for g in range(G)]
        rngs, steps = list(map(np.random.default_rng, seeds)), TRUST.chain_steps
        groups = arange(len(rngs), roots) % G
        luck = like(np.stack([rng.gumbel(size=len(roots)) for rng in rngs]), roots)
        which = (log_mass + luck).masked_fill(groups[:, None] != self.groups, -math.inf).argmax(-1)
        normals = like(np.stack([rng.normal(size=(steps, P)) for rng in rngs], axis=1), roots)
        slack = like(np.stack([rng.exponential(size=steps) for rng in rngs], axis=1), roots)
        _, spread, _, lowest, highest = likelihood.hyperprior.table
        root, mode, excess = roots[which], self.modes.theta[which], self.modes.energy[which]
        theta, z = mode, torch.zeros_like(mode)
        for step in range(steps):
            advance("Sampling the model's hyperparameters")
            size = STEP_SIZES[step % len(STEP_SIZES)]
            moved = (math.sqrt(1 - size**2) * z).add_(normals[step], alpha=size)
            # Past a limit the density goes on as the prior's would, from the likelihood there.
            free = mode + (root @ moved.unsqueeze(-1)).squeeze(-1)
            proposal = free.clamp(lowest, highest)
            beyond = ((free - proposal) / spread).square() - moved.square()
            proposed = likelihood.energy(proposal, groups).add_(beyond.sum(-1), alpha=0.5)
            is_taken = slack[step] > proposed - excess
            excess, is_taken = proposed.where(is_taken, excess), is_taken.unsqueeze(-1)
            theta, z = proposal.where(is_taken, theta), moved.where(is_taken, z)
        return theta.unflatten(0, (-1, G))


def best_of(energy: Tensor, groups: Tensor, count: int) -> Tensor:
    """Each group's row of least energy. Near ties go to the first, so rounding doesn't decide."""
    own = torch.where(arange(count, groups).unsqueeze(-1) == groups, energy, math.inf)
    least = own.amin(-1, keepdim=True)
    if not least.isfinite().all():
        raise FloatingPointError("the marginal likelihood is not finite at any start")
    return (own <= least + 0.01).byte().argmax(-1)
