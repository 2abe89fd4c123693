"""The scale on which an output is modelled."""

import numpy as np
import pytest
import torch
from helpers import UNIT_2D, double, points, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, fit_model
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils.output_scale import OutputScale

# A plain output, a positive and a negative logarithm, and one centred on 0.9.
SCALES = OutputScale(double([0, 1, -1, 0]), double([0, 0, 0, 0.9]), double([0, 0, 0, 0.05]))


def collapsing(X):
    """An accuracy near 0.95 that falls to chance as the first input grows, and a cost."""
    accuracy = 0.95 + 0.02 * two_bowls(X)[:, 0]
    works = torch.sigmoid(25 * (0.8 - X[:, 0]))
    return torch.stack([0.1 + (accuracy - 0.1) * works, X.sum(-1)], dim=-1)


def test_every_scale_rises_and_has_its_inverse_and_its_slope():
    z = double(np.linspace(-4, 4, 9))[:, None].repeat(1, 4).requires_grad_()
    Y = SCALES.observed(z)
    assert (Y.diff(dim=0) > 0).all()
    torch.testing.assert_close(SCALES.latent(Y), z)
    torch.testing.assert_close(SCALES.slope(z), torch.autograd.grad(Y.sum(), z)[0])
    torch.testing.assert_close(Y[:, 3], 0.9 + 0.05 * z[:, 3].sinh())


@pytest.mark.parametrize("seed", range(3))
def test_moments_are_those_of_samples(seed):
    rng = np.random.default_rng(seed)
    mean, root = double(rng.normal(size=4)), double(0.25 * rng.normal(size=(4, 4)))
    Y = SCALES.observed(mean + double(rng.normal(size=(400_000, 4))) @ root.T)
    covariance, std = root @ root.T, Y.std(0)
    assert ((SCALES.mean(mean, covariance.diag()) - Y.mean(0)) / std).abs().max() < 0.01
    found = SCALES.covariance(mean, covariance)
    assert ((found - Y.T.cov()) / std.outer(std)).abs().max() < 0.05
    torch.testing.assert_close(SCALES.variance(mean, covariance.diag()), found.diag())


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(2))
def test_collapsed_runs_do_not_blur_the_best_results(seed, sign, monkeypatch):
    def error():
        Y, options = sign * collapsing(X), {"maximize": sign > 0, "noise_std": 0}
        posterior = fit_model(X, Y, UNIT_2D, **options).posterior(good[:, None])
        return (sign * posterior.mean.mean(1)[:, 0, 0] - collapsing(good)[:, 0]).abs().mean()

    X, good = points(30, 2, seed), points(50, 2, 9) * double([0.55, 1])
    centred = error()
    monkeypatch.setitem(vars(TRUST), "scale_margin", 1e6)
    X = X.flip(0)  # or the fit would be remembered
    assert centred < 0.5 * error()


def test_a_centred_scale_is_exported_and_stored():
    run = AdaptiveEpsilonPAL(UNIT_2D, noise_std=0, seed=0)
    run.tell(X := points(30, 2), Y := collapsing(X))
    torch.testing.assert_close(run.model.posterior(X).mean, Y, atol=2e-3, rtol=0)
    model, blank = fit_model(X, Y, UNIT_2D), fit_model(X[:6], Y[:6], UNIT_2D)
    blank.load_state_dict(model.state_dict())
    torch.testing.assert_close(blank.posterior(X[:3]).mean, model.posterior(X[:3]).mean)
