"""The default model as a BoTorch model, and the one stop that it shares with runs."""

import copy
import math
import pickle
from dataclasses import replace

import pytest
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import ModelList, SingleTaskGP, SingleTaskVariationalGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RQKernel
from helpers import (
    UNIT_1D,
    UNIT_2D,
    assert_promise,
    double,
    grid,
    noisy,
    points,
    run_steps,
    smooth_model,
    two_bowls,
)
from test_verdict import has_caveat, run_time

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, fit_model, qEpsilonPAL
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models import averaged, scales, schedule
from botorch_epal.engine.models.particles import Particles
from botorch_epal.engine.surrogates import reader
from botorch_epal.exceptions import FitWarning, InputError


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "multitask"}, {"method": "posterior"}, {"choices": points(150, 2)}],
)
def test_a_run_and_certify_give_the_same_verdict(options):
    options = {"epsilon": 0.04, "noise_std": 0.005, "seed": 0} | options
    goal = {key: x for key, x in options.items() if key not in ("model", "noise_std")}
    run, f = AdaptiveEpsilonPAL(UNIT_2D, **options), noisy(two_bowls, 0.005)
    run.tell(X := run.ask(), torch.full_like(X, math.nan))
    for steps, is_done in ((8, False), (40, True)):
        ours = run_steps(run, f, steps).result()
        schedule._remembered.cache_clear()
        model = fit_model(ours.train_X, ours.train_Y, UNIT_2D, **options)
        theirs = certify(model, UNIT_2D, **goal)
        assert run.done == ours.converged == theirs.converged == is_done
        assert qEpsilonPAL(model, UNIT_2D, **goal).done == is_done
        assert torch.equal(ours.X, theirs.X) and ours.caveats == theirs.caveats
        assert torch.equal(ours.certified_epsilon, theirs.certified_epsilon)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
@pytest.mark.parametrize("kind", ["independent", "multitask"])
@pytest.mark.parametrize("f", [two_bowls, run_time])
@pytest.mark.filterwarnings("ignore:Negative variance values")
def test_it_works_as_botorchs_own_ensembles_do(f, kind):
    X, new = points(14, 2), points(3, 2, seed=1)
    model = fit_model(X, f(X), UNIT_2D, noise_std=0, model=kind)
    posterior = model.posterior(new.expand(5, 3, 2))
    assert posterior.rsample(torch.Size([7])).shape == (7, 5, 16, 3, 2) and model.batch_shape == (
        16,
    )
    torch.testing.assert_close(posterior.mixture_mean[0], f(new), rtol=0.1, atol=0.03)
    assert (posterior.mean[0].std(0) > 0).all()
    far = posterior.mixture_mean[0] + 3 * posterior.mixture_variance[0].sqrt()
    told = model.condition_on_observations(new, far).posterior(new)
    assert ((told.mixture_mean - far).abs() < 0.9 * (posterior.mixture_mean[0] - far).abs()).all()
    assert (told.variance < posterior.variance[0]).all()
    sampler = SobolQMCNormalSampler(torch.Size([8]))
    acqf = qLogNoisyExpectedHypervolumeImprovement(model, [-1, -1], X, sampler, prune_baseline=True)
    assert optimize_acqf(acqf, UNIT_2D, 1, 2, 8, {"maxiter": 3})[1].isfinite()
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model).to(torch.float32)):
        mean = other.posterior(new.to(other.train_X)).mixture_mean.double()
        torch.testing.assert_close(mean, posterior.mixture_mean[0], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", ["independent", "multitask"])
def test_a_member_is_the_gaussian_process_that_botorch_computes(kind, monkeypatch):
    monkeypatch.setattr(Particles, "draw", lambda self, which: self.best.expand(len(which), -1, -1))
    X, new = points(15, 2), points(4, 2, seed=1)
    Y = two_bowls(X) + 0.3
    Y[::4, 1] = math.nan
    model = fit_model(X, Y, UNIT_2D, noise_std=0.02, model=kind)
    ours, theirs = model.posterior(new).distribution, model.best_fit().posterior(new).distribution
    torch.testing.assert_close(ours.mean[3], theirs.mean)
    torch.testing.assert_close(ours.covariance_matrix[3], theirs.covariance_matrix)


def test_a_certificate_uses_the_samples_of_the_hyperparameters(monkeypatch):
    X, draw = points(12, 2), Particles.draw

    def certified():
        model = fit_model(X, two_bowls(X), UNIT_2D, noise_std=0.01)
        return certify(model, UNIT_2D, epsilon=0.05).certified_epsilon[0]

    def last_ones_rough(self, which):
        theta = draw(self, which)
        theta[torch.tensor(which) >= 12, :, :2] -= 3
        return theta

    usual = certified()
    monkeypatch.setattr(Particles, "draw", last_ones_rough)
    assert certified() > 3 * usual


def test_a_failed_fit_keeps_the_last_one(monkeypatch):
    X = points(21, 2, seed=77)
    before = fit_model(X[:18], two_bowls(X[:18]), UNIT_2D)

    def fail(*args):
        raise FloatingPointError("not finite")

    monkeypatch.setattr(averaged, "find_modes", fail)
    monkeypatch.setattr(scales, "find_modes", fail)
    with pytest.warns(FitWarning, match="last hyperparameters"):
        after = fit_model(X, two_bowls(X), UNIT_2D)
    assert after._fitted.particles is before._fitted.particles and len(after.train_X) == 21
    with pytest.raises(InputError, match="Fitting the model failed"):
        fit_model(X, 2 * two_bowls(X), UNIT_2D)


def test_a_surprise_delays_a_stop_but_not_for_ever():
    X = points(30, 1)
    Y = two_bowls(X)
    assert certify(smooth_model(X[:12], Y[:12]), UNIT_1D, epsilon=0.3).converged
    Y[11] += 0.03
    early = certify(smooth_model(X[:12], Y[:12]), UNIT_1D, epsilon=0.3)
    assert (early.certified_epsilon < 0.3).all() and not early.converged
    assert has_caveat(early, "latest predictions") and "Go on: the model fails" in repr(early)
    Y[-1] += 0.03
    with pytest.warns(match="fails its checks"):
        assert certify(smooth_model(X, Y), UNIT_1D, epsilon=0.3).converged


@pytest.mark.filterwarnings("ignore")
def test_models_that_are_read_through_their_posterior_are_checked_or_say_so():
    X = points(20, 1)
    Y = torch.cat([(25 * X).sin(), X], dim=-1)
    kernel = RQKernel(batch_shape=torch.Size([2]))
    kernel.lengthscale = 3.0
    result = certify(SingleTaskGP(X, Y, 1e-4 + 0 * Y, covar_module=kernel), UNIT_1D, epsilon=0.3)
    assert not result.converged and has_caveat(result, "fails its checks")
    variational = ModelList(*(SingleTaskVariationalGP(X, y) for y in Y.split(1, -1)))
    assert has_caveat(certify(variational, UNIT_1D, epsilon=0.3, max_cells=99), "not checked")


def test_paths_of_a_single_fit_get_a_caveat(monkeypatch):
    options = {"epsilon": 0.1, "max_evals": 7, "seed": 0}
    assert has_caveat(
        find_pareto_set(two_bowls, UNIT_2D, model=smooth_model, **options), "single fit"
    )
    assert not has_caveat(find_pareto_set(two_bowls, UNIT_2D, **options), "single fit")
    monkeypatch.setattr(averaged, "TRUST", replace(TRUST, member_entries=10))
    assert has_caveat(find_pareto_set(two_bowls, UNIT_2D, **options), "single fit")


def test_a_lack_of_memory_is_not_swallowed(monkeypatch):
    def fail(*args):
        raise torch.OutOfMemoryError("out of memory")

    monkeypatch.setattr(reader, "_from_parts", fail)
    with pytest.raises(torch.OutOfMemoryError):
        certify(smooth_model(X := points(5, 1), two_bowls(X)), UNIT_1D)


@pytest.mark.parametrize("policy", [None, "hypervolume"])
def test_a_botorch_loop_with_it_stops_truly(policy):
    X = points(6, 2)
    for _ in range(30):
        model = fit_model(X, two_bowls(X), UNIT_2D, noise_std=0)
        if (acqf := qEpsilonPAL(model, UNIT_2D, epsilon=0.03, policy=policy)).done:
            break
        torch.manual_seed(0)
        X = torch.cat([X, optimize_acqf(acqf, UNIT_2D, 2, 3, 64, {"maxiter": 20})[0]])
    assert acqf.result.converged
    assert_promise(two_bowls(acqf.result.X), two_bowls(grid(2)), double(0.03))


def test_the_printout_says_when_it_would_help():
    X = points(16, 2)
    poor, good = (smooth_model(X, two_bowls(X), 0.02, lengthscale) for lengthscale in (0.1, 1.0))
    assert "fit_model would help" in repr(certify(poor, UNIT_2D, epsilon=0.01, method="paths"))
    assert "fit_model" not in repr(certify(good, UNIT_2D, epsilon=0.01, method="paths"))
    assert "method='paths', which" in repr(certify(good, UNIT_2D, epsilon=0.01, max_cells=500))


@pytest.mark.parametrize("seed", range(2))
def test_a_surprise_between_two_rungs_brings_a_new_fit(seed):
    """The rungs are at 41 and 46. The widening alone makes the deviations 50 times as large."""
    Y = two_bowls(X := points(44, 2, seed))
    Y[41:] += 0.1 * torch.tensor([[1], [-1], [1]])
    models = (fit_model(X[:n], Y[:n], UNIT_2D, noise_std=0) for n in (41, 44))
    before, after = (model.posterior(grid(2, 7)[:, None]).mixture_variance for model in models)
    assert (after / before).sqrt().median() > 200


def test_an_output_that_is_first_measured_just_before_a_rung():
    """51 is a rung of the ladder, and not one of the finer ladder that a surprise uses."""
    Y = two_bowls(X := points(51, 2))
    Y[: 51 - TRUST.fewest_values, 1] = math.nan
    mean = fit_model(X, Y, UNIT_2D, noise_std=0).posterior(X[-1:]).mixture_mean
    torch.testing.assert_close(mean, Y[-1:], rtol=0, atol=0.01)
