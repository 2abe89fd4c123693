"""Samples of the hyperparameters: short Metropolis chains, shaped by a Laplace approximation."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from botorch_epal.models.family import FamilyEvidence
from botorch_epal.models.stationary import FAILED, Fit, best_fit, one_blas_thread

CHAIN_STEPS = 48
STEP_SIZES = (0.2, 0.4, 0.7)


class Particles:
    """Each is drawn when first needed, from a seed of its own, so it depends on the data alone."""

    def __init__(self, evidence: FamilyEvidence, first: Fit) -> None:
        """`first` is the mode found from `smooth_start`."""
        self.evidence = evidence
        modes = [first, find_mode(evidence, rough_start(evidence))]
        self._modes = [mode for mode in modes if mode.loss < FAILED]
        if not self._modes:
            raise FloatingPointError("the marginal likelihood is not finite at any start")
        # Near ties go to the first, so that rounding doesn't decide.
        self.best = min(self._modes, key=lambda mode: mode.loss - 0.01 * (mode is first)).values
        self._drawn: dict[int, np.ndarray] = {}

    def __getitem__(self, i: int) -> np.ndarray:
        if i not in self._drawn:
            rng = np.random.default_rng([len(self.evidence.y), i])
            with one_blas_thread():
                roots, chances = self._laplace
                which = rng.choice(len(roots), p=chances)
                self._drawn[i] = self._chain(self._modes[which], roots[which], rng)
        return self._drawn[i]

    @cached_property
    def _laplace(self) -> tuple[list[np.ndarray], np.ndarray]:
        """For each mode, a root of its covariance and its share of the posterior."""
        roots, log_mass = [], []
        for mode in self._modes:
            root = np.linalg.cholesky(self.evidence.precision(mode.values))
            roots.append(solve_triangular(root, np.eye(len(root)), lower=True).T)
            log_mass.append(-mode.loss - np.log(root.diagonal()).sum())
        mass = np.exp(np.array(log_mass) - max(log_mass))
        return roots, mass / mass.sum()

    def _chain(self, mode: Fit, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Crank–Nicolson steps keep the Laplace law, so only the departure from it is judged."""
        lowest, highest = self.evidence.prior[2:]
        theta, z, excess = mode.values, np.zeros(len(root)), mode.loss
        for step in range(CHAIN_STEPS):
            size = STEP_SIZES[step % len(STEP_SIZES)]
            moved = math.sqrt(1 - size**2) * z + size * rng.normal(size=len(z))
            # Past a limit the density goes on as the prior's would, from the likelihood there.
            free = mode.values + root @ moved
            proposal = free.clip(lowest, highest)
            beyond = np.square((free - proposal) / self.evidence.prior[1]).sum()
            proposed = self.evidence.energy(proposal) + 0.5 * (beyond - moved @ moved)
            if rng.exponential() > proposed - excess:
                theta, z, excess = proposal, moved, proposed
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
