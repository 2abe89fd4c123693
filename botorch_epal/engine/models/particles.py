"""Samples of the hyperparameters: short Metropolis chains, shaped by a Laplace approximation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.family import FamilyEvidence
from botorch_epal.engine.models.stationary import FAILED, Fit, best_fit, one_blas_thread

STEP_SIZES = (0.2, 0.4, 0.7)
# Two modes are one if no parameter differs by more than this.
SAME_MODE = 0.5


class Particles:
    """Each is drawn when first needed, from a seed of its own, so it depends on the data alone."""

    def __init__(self, evidence: FamilyEvidence, modes: list[Fit]) -> None:
        self.evidence = replace(evidence)  # without the large arrays that it has cached
        modes = [mode for mode in modes if mode.loss < FAILED]
        if not modes:
            raise FloatingPointError("the marginal likelihood is not finite at any start")
        # Near ties go to the first, so that rounding doesn't decide.
        best = min(modes, key=lambda mode: mode.loss - 0.01 * (mode is modes[0]))
        rivals = [mode for mode in modes if np.abs(mode.values - best.values).max() > SAME_MODE]
        self.best = best.values
        self.modes = [
            best,
            *(mode for mode in rivals if mode.loss < best.loss + TRUST.hopeless_mode),
        ]
        self._drawn: dict[int, np.ndarray] = {}

    def draw(self, which: range) -> np.ndarray:
        """A row of hyperparameters for each of these samples."""
        if new := [i for i in which if i not in self._drawn]:
            with one_blas_thread():
                self._drawn.update(zip(new, self._chains(new), strict=True))
        return np.stack([self._drawn[i] for i in which])

    @cached_property
    def _laplace(self) -> tuple[list[np.ndarray], np.ndarray]:
        """For each mode, a root of its covariance and its share of the posterior."""
        roots, log_mass, evidence = [], [], replace(self.evidence)
        for mode in self.modes:
            root = np.linalg.cholesky(evidence.precision(mode.values))
            roots.append(solve_triangular(root, np.eye(len(root)), lower=True).T)
            log_mass.append(-mode.loss - np.log(root.diagonal()).sum())
        mass = np.exp(np.array(log_mass) - max(log_mass))
        return roots, mass / mass.sum()

    def _chains(self, samples: list[int]) -> np.ndarray:
        """Crank–Nicolson steps keep the Laplace law, so only the departure from it is judged."""
        evidence, (roots, chances) = replace(self.evidence), self._laplace
        rngs = [np.random.default_rng([len(evidence.y), i]) for i in samples]
        which = [rng.choice(len(roots), p=chances) for rng in rngs]
        root, mode = np.stack(roots)[which], np.stack([mode.values for mode in self.modes])[which]
        normals = np.stack(
            [rng.normal(size=(TRUST.chain_steps, mode.shape[-1])) for rng in rngs], axis=1
        )
        slack = np.stack([rng.exponential(size=TRUST.chain_steps) for rng in rngs], axis=1)
        _, spread, lowest, highest = evidence.prior
        theta, z, excess = mode.copy(), 0 * mode, np.array([self.modes[i].loss for i in which])
        for step in range(TRUST.chain_steps):
            size = STEP_SIZES[step % len(STEP_SIZES)]
            moved = math.sqrt(1 - size**2) * z + size * normals[step]
            # Past a limit the density goes on as the prior's would, from the likelihood there.
            free = mode + (root @ moved[..., None])[..., 0]
            proposal = free.clip(lowest, highest)
            beyond = np.square((free - proposal) / spread) - np.square(moved)
            proposed = evidence.energies(proposal) + 0.5 * beyond.sum(-1)
            taken = slack[step] > proposed - excess
            theta[taken], z[taken], excess[taken] = proposal[taken], moved[taken], proposed[taken]
        return theta


def find_mode(evidence: FamilyEvidence, start: np.ndarray) -> Fit:
    return best_fit(evidence, [(math.inf, start)])


def smooth_start(evidence: FamilyEvidence) -> np.ndarray:
    """Trends and bowls are fitted best by long lengthscales with a large variance."""
    start, d = evidence.prior[0].copy(), evidence.plain.shape[-1]
    start[2 * d + int(evidence.is_warped.sum())] += 2.0
    return start


def rough_start(evidence: FamilyEvidence) -> np.ndarray:
    start = evidence.prior[0].copy()
    start[: evidence.plain.shape[-1]] -= 1.2
    return start
