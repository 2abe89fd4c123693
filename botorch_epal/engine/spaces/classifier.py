"""Where attempts work: Gaussian process classifiers, averaged with models of mere accidents.

A design can work where a latent function is positive, and even there it fails at some rate.
Expectation propagation gives each candidate's posterior and evidence (Rasmussen and Williams,
Gaussian Processes for Machine Learning, section 3.6).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils.tensors import arange, chunk_rows, distances, like

# Of expectation propagation, which has converged by then.
ROUNDS, DAMPING = 24, 0.5


@dataclass(frozen=True)
class Classifier:
    """Its C candidates' weights fall short of 1 by the chance that failures have no geography."""

    weight: Tensor  # C
    rates: Tensor  # C x 1 x p: inverse lengthscales
    positions: Tensor  # N x p
    coefficients: Tensor  # C x N x 1: of the posterior mean
    whitening: Tensor  # C x N x N

    @staticmethod
    def fit(positions: Tensor, has_failed: Tensor, batch: Tensor, odds: float) -> Classifier:
        """`batch` numbers the attempts' batches, and `odds` are the prior's for a
        failing region."""
        kept = _most_telling(positions, has_failed)
        positions, has_failed, batch = positions[kept], has_failed[kept], batch[kept]
        rates, log_prior = _kernels(positions, has_failed)
        accidents, weights = like(TRUST.accident_rates, positions).T
        log_prior = (log_prior.unsqueeze(-1) + (odds * weights).log()).flatten()
        rates, accidents = rates.repeat_interleave(len(weights), 0), accidents.repeat(len(rates))
        K = _kernel(rates, positions, positions)
        coefficients, whitening, evidence = _propagate(K, has_failed, accidents.unsqueeze(-1))
        top, best = (evidence + log_prior).nan_to_num(-math.inf).topk(TRUST.kept_classifiers)
        total = top.logsumexp(0).logaddexp(_evidence_of_accidents(has_failed.to(K), batch))
        return Classifier(
            (top - total).exp(), rates[best], positions, coefficients[best], whitening[best]
        )

    def chance(self, positions: Tensor) -> Tensor:
        """That each design can work."""
        size = chunk_rows(4 * self.coefficients.numel(), positions.device)
        return torch.cat([1 - self.weight @ ndtr(-self._z(x)) for x in positions.split(size)])

    def _z(self, positions: Tensor) -> Tensor:
        cross = _kernel(self.rates, positions, self.positions)
        variance = (1 - (cross @ self.whitening.mT).square().sum(-1)).clamp_min(0)
        return (TRUST.workable_mean + (cross @ self.coefficients)[..., 0]) / (
            variance + TRUST.edge_variance
        ).sqrt()


def _kernel(rates: Tensor, A: Tensor, B: Tensor) -> Tensor:
    return distances(A * rates, B * rates).square_().mul_(-0.5).exp_()


def _kernels(positions: Tensor, has_failed: Tensor) -> tuple[Tensor, Tensor]:
    """Their inverse lengthscales, and the logarithms of their prior weights."""
    varies = positions.amax(0) > positions.amin(0)
    centred, p = positions - positions.mean(0), positions.shape[-1]
    slant = (has_failed.to(centred) @ centred).abs() / centred.norm(dim=0).clamp_min(1e-12)
    inputs = slant.argsort(descending=True, stable=True)[: TRUST.lone_inputs]
    alone = (inputs.unsqueeze(-1) == arange(p, positions)).to(positions) / TRUST.lone_lengthscale
    width = (positions.amax(0) - positions.amin(0)).square().sum().sqrt().clamp_min(1)
    together = 1 / like(TRUST.failure_lengthscales, positions).unsqueeze(-1).expand(-1, p) / width
    shares = [
        varies.sum().clamp_min(1).expand(len(alone)),
        like([len(together)] * len(together), inputs),
    ]
    return torch.cat([alone, together]).unsqueeze(1), -(2 * torch.cat(shares).to(positions)).log()


def _most_telling(positions: Tensor, has_failed: Tensor) -> Tensor | slice:
    """Of very many attempts, the latest, and those that are nearest to one of the other kind."""
    if len(positions) <= (most := TRUST.classified_attempts):
        return slice(None)
    nearest = torch.full_like(positions[:, 0], math.inf)
    for own in (has_failed, ~has_failed):
        if len(others := positions[~own][-4 * most :]):
            nearest[own] = distances(positions[own], others).amin(-1)
    nearest[-most // 4 :] = 0
    return nearest.argsort(stable=True)[:most]


def _propagate(K: Tensor, has_failed: Tensor, accidents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each candidate: the mean's coefficients, the whitening matrix, and the log evidence."""
    sign, identity = 1 - 2 * has_failed.to(K), torch.ones_like(K[0, 0]).diag()
    log_floor, log_rest = (accidents * has_failed).log(), (-accidents).log1p()
    precision, shift = torch.zeros_like(K[:, 0]), torch.zeros_like(K[:, 0])  # of the sites
    for is_last in [False] * ROUNDS + [True]:
        scale = precision.sqrt().unsqueeze(-1)
        root = torch.linalg.cholesky_ex(identity + scale * K * scale.mT)[0]
        whitened = torch.linalg.solve_triangular(root, scale * K, upper=False)
        variance = (1 - whitened.square().sum(-2)).clamp_min(1e-12)
        explained = whitened @ shift.unsqueeze(-1)
        mean = (K @ shift.unsqueeze(-1) - whitened.mT @ explained)[..., 0]
        # The cavity: what all the other attempts say of each one.
        spread = 1 / (1 / variance - precision).clamp_min(1)
        centre, std = spread * (mean / variance - shift), (spread + TRUST.edge_variance).sqrt()
        z = sign * (TRUST.workable_mean + centre) / std
        log_chance = log_floor.logaddexp(log_rest + log_ndtr(z))
        if is_last:
            break
        slope = sign * (log_rest - z.square() / 2 - log_chance).exp() / (std * math.tau**0.5)
        # An accident would widen the posterior, which a site can't do.
        bend = (slope * (slope + sign * z / std)).clamp_min(0)
        wanted = bend / (1 - bend * spread).clamp_min(1e-9)
        precision = precision.lerp(wanted, DAMPING)
        shift = shift.lerp(slope + wanted * (centre + spread * slope), DAMPING)
    sites = (precision * spread).log1p() + centre.square() / spread - mean.square() / variance
    terms = log_chance + (sites + shift * mean) / 2 - root.diagonal(dim1=-2, dim2=-1).log()
    whitening = torch.linalg.solve_triangular(root, scale * identity, upper=False)
    return shift.unsqueeze(-1) - whitening.mT @ explained, whitening, terms.sum(-1)


def _evidence_of_accidents(failed: Tensor, batch: Tensor) -> Tensor:
    together = (batch.unique().unsqueeze(-1) == batch).to(failed)
    by_batch = _log_beta_binomial(
        together @ failed, together @ (1 - failed), *TRUST.batch_rate
    ).sum()
    at_one_rate = _log_beta_binomial(failed.sum(), (1 - failed).sum(), *TRUST.one_rate)
    return at_one_rate.logaddexp(by_batch) - math.log(2)


def _log_beta_binomial(failed: Tensor, worked: Tensor, a: float, b: float) -> Tensor:
    """The log probability of one order of these outcomes."""
    after = (failed + a).lgamma() + (worked + b).lgamma() - (failed + worked + a + b).lgamma()
    return after - math.lgamma(a) - math.lgamma(b) + math.lgamma(a + b)
