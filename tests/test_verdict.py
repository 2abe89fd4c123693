"""The default model, the audit, and a verdict that depends on the ordered data alone."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import ModelListGP, MultiTaskGP
from botorch.optim import optimize_acqf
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

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.engine.verdict.guards import NoSurprise


def has_caveat(result, words):
    return any(words in caveat for caveat in result.caveats)


def run_time(X):
    """From 1 to 3,000, beside a quality."""
    return torch.stack([3000 ** X.mean(-1), X[:, 0] - (X[:, 1] - 0.4).square()], dim=-1)


@pytest.mark.parametrize("kind", ["independent", "multitask"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_output_is_modelled_through_its_logarithm(sign, kind):
    rng, signs = np.random.default_rng(0), double([sign, 1])

    def f(X):
        return signs * run_time(X) * double([np.exp(0.05 * rng.normal()), 1])

    options = {"epsilon": [20, 0.05], "maximize": [sign < 0, True], "seed": 0}
    run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, model=kind, **options), f, 30)
    result, model = run.result(), run.model
    assert result.converged and (sign * torch.cat([result.lower, result.upper])[:, 0] > 0).all()
    flip = double([-1, 1])
    assert_promise(flip * run_time(result.X), flip * run_time(grid(2)), double([20, 0.05]))

    assert isinstance(model, ModelListGP if kind == "independent" else MultiTaskGP)
    X = points(9, 2)
    torch.testing.assert_close(model.posterior(X).mean, signs * run_time(X), rtol=0.15, atol=0.03)
    torch.testing.assert_close(certify(model, UNIT_2D, **options).train_Y, result.train_Y)
    acqf = qLogNoisyExpectedHypervolumeImprovement(model, [-4000, -1], result.train_X[:8])
    assert optimize_acqf(acqf, UNIT_2D, 1, 2, 16, {"maxiter": 5})[1].isfinite()


@pytest.mark.parametrize("seed", range(2))
def test_a_learning_rate_given_raw(seed):
    def f(X):
        quality = 0.5 + 0.3 * (-((X[:, 0] / 3e-4).log10() / 0.8).square()).exp() + 0.1 * X[:, 1]
        return torch.stack([quality, -X[:, 1]], dim=-1)

    bounds = [[1e-6, 0], [0.1, 1]]
    result = find_pareto_set(f, bounds, epsilon=[0.02, 0.05], noise_std=0, seed=seed)
    assert result.converged and (result.train_X[:6, 0] < 1e-3).any()
    best = torch.cat([torch.full_like(grid(1), 3e-4), grid(1)], dim=-1)
    assert_promise(f(result.X), f(best), double([0.02, 0.05]))


def mostly_zero(X):
    distance = (X - double([0.8, 0.25])).square().sum(-1) / 0.225**2
    return torch.stack([88 * (1 - distance).clamp_min(0), -X.sum(-1)], dim=-1)


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_a_yield_that_starts_at_zero_is_explored(method):
    choices = grid(2, 12)
    zeros = choices[mostly_zero(choices)[:, 0] == 0][::11]
    run = AdaptiveEpsilonPAL(choices=choices, epsilon=[4, 0.1], noise_std=0, method=method, seed=0)
    run.tell(zeros, mostly_zero(zeros))
    assert len(zeros) >= 11 and not run.done and has_caveat(run.result(), "have not varied")
    result = run_steps(run, mostly_zero, 120).result()
    assert result.converged and not has_caveat(result, "have not varied")
    assert_promise(mostly_zero(result.X), mostly_zero(choices), double([4, 0.1]))


@pytest.mark.parametrize("noise", [0, 0.1])
def test_an_output_that_stays_constant_ends_with_a_caveat(noise):
    f = noisy(lambda X: torch.cat([0 * X, X], dim=-1), double([noise, 0]))
    result = find_pareto_set(f, UNIT_1D, epsilon=[1, 0.05], noise_std=[noise, 0], seed=0)
    assert result.converged and result.num_evals >= 20 and has_caveat(result, "of 'y0' have not")


@pytest.mark.parametrize("q", [1, 3])
def test_the_same_rows_give_the_same_verdict_told_singly_or_at_once(q):
    options, f = {"epsilon": 0.03, "noise_std": 0.005}, noisy(two_bowls, 0.005)
    run, X, Y, is_done = AdaptiveEpsilonPAL(UNIT_2D, seed=0, **options), [], [], False
    while not is_done:
        X.append(run.ask(q))
        Y.append(f(X[-1]))
        run.tell(X[-1], Y[-1])
        today = AdaptiveEpsilonPAL(UNIT_2D, **options)
        today.tell(torch.cat(X), torch.cat(Y))
        assert today.done == (is_done := run.done) and len(X) * q < 80
    assert torch.equal(today.result().certified_epsilon, run.result().certified_epsilon)


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_a_lab_that_starts_a_new_optimiser_each_day_stops(method):
    X = torch.empty(0, 2, dtype=torch.float64)
    for day in range(20):
        lab = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.03, noise_std=0, method=method, seed=day)
        lab.tell(X, two_bowls(X))
        X = torch.cat([X, lab.ask(4)])
    assert lab.done and len(X) < 60


@pytest.mark.parametrize("n", [20, 24, 27, 30])
def test_a_surprise_counts_although_a_refit_has_absorbed_it(n):
    """Each n is a rung of the ladder, so the planted result is among those fitted."""
    X = points(n, 2)
    Y = noisy(two_bowls, 0.01)(X)
    verdicts = []
    for shift in (0.0, 0.4):
        run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=1e-3, seed=0)
        run.tell(X, Y + shift * (torch.arange(n) == n - 1).unsqueeze(-1))
        verdicts += [x.passes for x in run._run.analysis.guards if isinstance(x, NoSurprise)]
    assert verdicts == [True, False]


def test_forecasts_that_were_too_sure_widen_the_posterior():
    """The noise is told as 0.01, and the first output's is really ten times that of late."""
    X = points(45, 1)
    Y = noisy(two_bowls, 0.01)(X)
    Y[30:, 0] += 0.1 * double(np.random.default_rng(1).normal(size=15))
    run = AdaptiveEpsilonPAL(UNIT_1D, noise_std=0.01, seed=0)
    run.tell(X, Y)
    surrogate = run._run.analysis.problem.surrogate
    rough, calm = surrogate.widenings()
    assert rough > 2 and calm < 1.3
    # Far from the data, a posterior is as wide as its prior.
    model = run._run.fit()
    plain = replace(model._fitted, track_record=None).processes(model._data)[0]
    ratio = surrogate.predict(double([[1e6]]))[1] / plain.predict(double([[1e6]]))[1]
    assert ratio[0].tolist() == pytest.approx([rough, calm], rel=0.05)
    # One design gets the least factor that passes a χ² test of 20 errors at 1%.
    run.update(prefer="balanced")
    lenient = run._run.analysis.certificate.problem.surrogate.widenings()
    assert lenient == pytest.approx([rough * (20 / 37.566) ** 0.5, 1], rel=1e-4)


def hidden_peak(X):
    return (
        two_bowls(X) + 2 * (-(X - double([0.9, 0.1])).square().sum(-1, keepdim=True) / 0.06).exp()
    )


def test_the_audit_finds_a_peak_in_a_hole():
    X = points(60, 2)
    X = X[(X - double([0.9, 0.1])).norm(dim=-1) > 0.75]
    X = X[(X[:, 0] - X[:, 1]).abs().argsort(descending=True)]
    X = torch.cat([X, (0.2 + 0.5 * grid(1, 20)).repeat(1, 2) + double([-0.1, 0.1])])
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.1, noise_std=0.003, seed=0)
    run.tell(X, hidden_peak(X))
    early = run.result()
    assert (early.certified_epsilon < 0.1).all() and hidden_peak(early.X).max() < 1
    assert not run.done and has_caveat(early, "unaudited")
    result = run_steps(run, hidden_peak, 60).result()
    assert result.converged and not has_caveat(result, "unaudited")
    assert_promise(hidden_peak(result.X), hidden_peak(grid(2)), 0.1)


@pytest.mark.parametrize("q", [1, 3])
def test_a_botorch_loop_passes_the_audit_under_optimize_acqf(q):
    torch.manual_seed(0)
    X = points(6, 2)
    while len(X) < 90:
        model = smooth_model(X, two_bowls(X), lengthscale=1.0)
        acqf = qEpsilonPAL(model, UNIT_2D, epsilon=0.05, method="paths")
        if acqf.done:
            break
        X = torch.cat([X, optimize_acqf(acqf, UNIT_2D, q, 4, 256)[0]])
    assert acqf.result.converged and not has_caveat(acqf.result, "unaudited")


def test_the_order_of_a_models_rows_survives_missing_values():
    X, Y = points(12, 2), two_bowls(points(12, 2))
    Y[[0, 5, 6], 0], Y[3, 1] = math.nan, math.nan
    run = AdaptiveEpsilonPAL(UNIT_2D, method="posterior")
    run.tell(X, Y)
    assert torch.equal(certify(run.model, UNIT_2D, max_cells=100).train_X, X)
