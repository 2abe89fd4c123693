"""`fit_model` does what BoTorch's own models do."""

import math

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from helpers import UNIT_2D, double, points, two_bowls
from test_verdict import run_time

from botorch_epal import certify, fit_model
from botorch_epal.engine.models import schedule
from botorch_epal.exceptions import InputError

X, NEW = points(14, 2), points(3, 2, seed=1)
SKEWED = run_time(X) * (1 + 0.1 * points(14, 2, seed=2))
KINDS = [{}, {"model": "multitask"}, {"method": "posterior"}]


def fitted(Y=SKEWED, **options):
    return fit_model(X[: len(Y)], Y, UNIT_2D, **options)


def assert_same_posterior(first, second, outputs=None):
    a, b = first.posterior(NEW), second.posterior(NEW, outputs)
    torch.testing.assert_close(a.mean, b.mean)
    torch.testing.assert_close(a.variance, b.variance)


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@pytest.mark.parametrize("options", KINDS)
def test_a_state_dict_restores_the_model(options, tmp_path):
    source, target = fitted(**options), fitted(two_bowls(X[:9]), **options)
    target.posterior(NEW)
    torch.save(source.state_dict(), tmp_path / "state.pt")
    schedule._remembered.cache_clear()
    target.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert_same_posterior(target, source)
    assert torch.equal(target.train_Y, SKEWED)


def test_a_model_with_later_results_keeps_them_as_botorchs_do():
    earlier, later = fitted(SKEWED[:10]), fitted()
    later.load_state_dict(earlier.state_dict())
    assert_same_posterior(later, earlier.condition_on_observations(X[10:], SKEWED[10:]))


def test_the_state_dict_of_the_release_held_only_results():
    saved = {"train_X": X, "train_Y": SKEWED, "train_Yvar": math.nan * SKEWED}
    (target := fitted(two_bowls(X))).load_state_dict(saved)
    assert_same_posterior(target, fitted())


def test_the_state_of_another_kind_of_model_is_refused():
    model = fitted()
    for other in (
        fitted(SKEWED[:, :1]),
        *(fitted(**x) for x in KINDS[1:]),
        SingleTaskGP(X, SKEWED),
    ):
        with pytest.raises(RuntimeError, match="loading state_dict"):
            model.load_state_dict(other.state_dict())
    assert_same_posterior(model, fitted())


@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize("outputs", [[1], [2, 0]])
def test_a_subset_of_the_outputs(options, outputs):
    model = fitted(Y := torch.cat([SKEWED, two_bowls(X)[:, :1]], dim=-1), **options)
    subset = model.subset_output(outputs)
    assert subset.num_outputs == len(outputs) and torch.equal(subset.train_Y, Y[:, outputs])
    assert_same_posterior(subset, model, outputs)
    torch.testing.assert_close(
        subset.best_fit().posterior(NEW).mean, model.best_fit().posterior(NEW).mean[:, outputs]
    )
    assert certify(subset, UNIT_2D, max_cells=50).Y.shape[-1] == len(outputs)
    with pytest.raises(InputError, match="some of the model's 3"):
        model.subset_output([3])


@pytest.mark.parametrize("options", KINDS[:2])
def test_a_fantasy_is_the_model_told_that_draw(options):
    model, designs = (
        fitted(two_bowls(X), noise_std=0.02, **options),
        points(8, 2, seed=3).view(4, 2, 2),
    )
    noise = double([[0.01, 0.03]])
    fantasies = model.fantasize(designs, sampler(5), observation_noise=noise)
    theirs = SingleTaskGP(X, SKEWED).eval().fantasize(designs, sampler(5))
    assert fantasies.batch_shape == theirs.batch_shape + model.batch_shape
    Y = sampler(5)(model.posterior(designs, observation_noise=noise))
    told = model.condition_on_observations(designs[2], Y[3, 2, 7], noise).posterior(NEW)
    posterior = fantasies.posterior(NEW)
    torch.testing.assert_close(posterior.mean[3, 2, 7], told.mean[7], rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(posterior.variance[3, 2, 7], told.variance[7], rtol=1e-3, atol=1e-9)
    assert model.condition_on_observations(designs, Y[:, :, 0]).batch_shape == (5, 4, 16)
    assert fantasies.fantasize(NEW, sampler(2)).batch_shape == (2, 5, 4, 16)
    assert model.fantasize(NEW[:0], sampler(2)).posterior(NEW).mean.shape == (2, 16, 3, 2)


def test_gradients_reach_the_designs_of_a_fantasy():
    model, draws = fitted(noise_std=[1, 0.02]), sampler(3)

    def best_mean(designs):
        return model.fantasize(designs, draws).posterior(NEW).mixture_mean[..., 1].amax(-1).mean()

    assert torch.autograd.gradcheck(
        best_mean, points(2, 2, seed=4).requires_grad_(), eps=1e-4, atol=1e-4
    )


def test_transforms_and_quantiles_of_an_output_that_is_modelled_by_its_logarithm():
    model, weights = fitted(), double([0.01, -2])
    assert model.surrogate.output_scale.sign.tolist() == [1, 0]
    samples = sampler(4096)(posterior := model.posterior(NEW))
    transform = ScalarizedPosteriorTransform(weights)
    scalar = model.posterior(NEW, posterior_transform=transform)
    torch.testing.assert_close(scalar.mean[..., 0], (samples @ weights).mean(0), rtol=0, atol=0.01)
    torch.testing.assert_close(
        scalar.variance[..., 0], (samples @ weights).var(0), rtol=0.05, atol=0
    )
    below = (samples < posterior.quantile(double(0.9))).double().mean((0, 1))
    torch.testing.assert_close(below, torch.full_like(below, 0.9), rtol=0, atol=0.01)
    assert LogExpectedImprovement(model, 0.0, transform)(NEW[:, None]).isfinite().all()


def test_a_transform_is_given_the_designs():
    class Designs(PosteriorTransform):
        def evaluate(self, Y, X=None):
            return Y

        def forward(self, posterior, X=None):
            return X

    assert fitted().posterior(NEW, posterior_transform=Designs()) is NEW


def test_shapes_are_those_of_an_ensemble_and_wrong_ones_are_refused():
    model, designs = fitted(two_bowls(X)[:, :1]), NEW.expand(16, 3, 2)  # as many as the members
    theirs = EnsembleMapSaasSingleTaskGP(X, SKEWED[:, :1], num_taus=16).posterior(designs)
    plain = model.posterior(designs)
    assert plain.mean.shape == theirs.mean.shape
    noise = points(16 * 16 * 3, 1).view_as(plain.mean)
    for given, added in ((noise, noise), (noise[:, 0], noise[:, :1]), (noise[0, 0], noise[0, 0])):
        noisy = model.posterior(designs, observation_noise=given)
        torch.testing.assert_close(noisy.variance, plain.variance + added)
    with pytest.raises(InputError, match="batch x q x 2"):
        model.posterior(NEW[:, :1])
    with pytest.raises(InputError, match="Noise must broadcast"):
        model.posterior(designs, observation_noise=noise[:, :, :2])


def test_a_fit_under_inference_mode_leaves_gradients_working():
    schedule._remembered.cache_clear()
    with torch.inference_mode():
        first = fit_model(X.clone(), SKEWED.clone(), UNIT_2D.clone())
        first.posterior(NEW.clone())
    for model in (first, fitted()):
        designs = NEW.clone().requires_grad_()
        model.posterior(designs).mean.sum().backward()
        assert designs.grad.abs().min() > 0
