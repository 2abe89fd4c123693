"""The band, and what runs do under any method."""

import dataclasses
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.test_functions import DTLZ2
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

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, fit_model, metrics
from botorch_epal.benchmarks.problems import KnownPrior, instantiate
from botorch_epal.engine.methods.band.width import band_width
from botorch_epal.engine.models.likelihood import MarginalLikelihood
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.exceptions import FitWarning, ModelCheckWarning, NoiseWarning

calibration = runpy.run_path(str(Path(__file__).parents[1] / "studies" / "calibration.py"))
sharpness = runpy.run_path(str(Path(__file__).parents[1] / "studies" / "sharpness.py"))


@pytest.mark.parametrize("noise", [0.05, 1e-3])
@pytest.mark.parametrize(("d", "nu"), [(1, math.inf), (1, 1.5), (1, 0.5), (2, math.inf), (2, 2.5)])
def test_posterior_samples_leave_the_band_about_delta_of_the_time_or_less(d, nu, noise):
    X, dense, delta = points(8 * d, d), grid(d, 700 if d == 1 else 36), 0.1
    model = KnownPrior((1.0, 1.0), (0.3, 0.5), noise, nu)(X, two_bowls(X))
    b = band_width(read_model(model, X), Box(UNIT_1D.repeat(1, d)), delta)
    generator, escaped = torch.Generator().manual_seed(0), torch.zeros(3000, dtype=torch.bool)
    for member in model.models:
        covariance = member.posterior(dense).distribution.covariance_matrix.detach()
        root = torch.linalg.cholesky(covariance + 1e-9 * torch.eye(len(dense)))
        samples = root @ torch.randn(len(dense), 3000, generator=generator, dtype=torch.float64)
        escaped |= (samples.abs() > b * covariance.diag().sqrt()[:, None]).any(0)
    assert (delta / 5 if nu > 1 and noise > 0.01 else 0) < escaped.double().mean() <= delta * 1.15


@pytest.mark.parametrize(("n", "nu", "lengthscale"), [(12, math.inf, 0.06), (20, 2.5, 0.1)])
def test_the_band_holds_across_exact_results(n, nu, lengthscale):
    """The standardised error changes sign at each result, between any two points of a grid."""
    X, generator = points(n, 1), torch.Generator().manual_seed(0)
    dense = torch.cat(
        [grid(1, 400), *(X + sign * h for sign in (-1, 1) for h in (1e-6, 1e-5, 1e-4))]
    )
    model = KnownPrior((1e3, 1e3), (lengthscale,) * 2, 1e-3, nu)(X, two_bowls(X))
    b = band_width(read_model(model, X), Box(UNIT_1D), 0.05)
    covariance = model.models[0].posterior(dense).distribution.covariance_matrix.detach()
    std = covariance.diag().sqrt()
    values, vectors = torch.linalg.eigh(covariance / std.outer(std))
    normals = torch.randn(2, len(dense), 10_000, generator=generator, dtype=torch.float64)
    escaped = ((vectors * values.clamp_min(0).sqrt()) @ normals).abs().amax((0, 1)) > b
    assert 0.015 < escaped.double().mean() <= 0.055


@pytest.mark.parametrize(("d", "n"), [(1, 6), (2, 30)])
def test_the_bands_certificate_is_above_the_exact_quantile_and_its_intervals_hold(d, n):
    X = points(n, d)
    model = KnownPrior((1.0, 1.0), (0.2 * d, 0.2 * d), 0.02)(X, two_bowls(X))
    result = certify(model, UNIT_1D.repeat(1, d), epsilon=0.1).shortlist()
    errors = sharpness["exact_errors"](model, result, grid(d, 300 if d == 1 else 25), 1000)
    assert 0.1 * errors.quantile(0.95) <= result.certified_epsilon[0]
    torch.manual_seed(0)
    draws = model.posterior(result.X).rsample(torch.Size([1000]))
    assert ((draws < result.lower) | (draws > result.upper)).any(-1).any(-1).double().mean() < 0.05


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("seed", [0, 3, 5, 6, 9, 10, 16])
def test_the_promise_on_functions_from_the_prior(seed, known):
    run = calibration["run"](seed, known, "posterior")
    assert run["stopped"] and run["error"] <= 1 and run["midway"] <= 1


# Over six seeds, ZDT1's shortlist has 0.14 to 0.22 of the designs, and the others 0.14 at most.
@pytest.mark.parametrize(
    ("name", "budget", "share"), [("paper", 40, 0.2), ("BraninCurrin", 100, 0.2), ("ZDT1", 80, 0.3)]
)
@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_standard_problems_stop_truly(name, budget, share, method):
    problem = instantiate(name, seed=0)
    result = find_pareto_set(
        problem.noisy(0),
        problem.bounds,
        epsilon=problem.epsilon,
        noise_std=problem.noise_std,
        model=problem.model or "independent",
        num_initial=problem.num_initial,
        max_evals=budget,
        method=method,
        seed=0,
    )
    assert result.converged and (result.certified_epsilon <= result.epsilon).all()
    assert_promise(problem.f(result.X), problem.front, result.certified_epsilon)
    short = result.shortlist()
    assert len(short.X) < share * len(result.X)
    assert (short.certified_epsilon <= result.epsilon).all()
    assert_promise(problem.f(short.X), problem.front, result.epsilon)


@pytest.mark.parametrize("max_cells", [1, 20, 5000])
@pytest.mark.parametrize("n", [6, 40])
def test_the_certificate_holds_for_the_models_own_band_wherever_the_search_ends(n, max_cells):
    X, dense = points(n, 2), grid(2)
    model = smooth_model(X, two_bowls(X))
    result = certify(model, UNIT_2D, epsilon=[0.05, 0.02], max_cells=max_cells)
    assert len(result.cells) <= max_cells
    assert (result.cells.upper - result.cells.lower).prod(-1).sum() == pytest.approx(1)
    rows, everywhere = model.posterior(result.X.unsqueeze(1)), model.posterior(dense.unsqueeze(1))
    b = ((result.upper - result.Y) / rows.variance[:, 0].sqrt()).mean()
    assert b > 3
    upper = (everywhere.mean + b * everywhere.variance.sqrt())[:, 0]
    for rows in (result, result.shortlist()):
        assert_promise(rows.lower, upper.detach(), rows.certified_epsilon + 1e-7)


def test_a_cap_that_prevents_the_proof_ends_the_run():
    result = find_pareto_set(
        two_bowls, UNIT_2D, epsilon=0.01, noise_std=0, max_cells=8, method="posterior", seed=0
    )
    assert result.status == "max_cells" and any("max_cells" in c for c in result.caveats)
    assert_promise(two_bowls(result.X), two_bowls(grid(2)), result.certified_epsilon)


def test_the_result_describes_the_run():
    result = find_pareto_set(noisy(two_bowls, 0.002), UNIT_2D, noise_std=0.002, seed=0)
    assert result.converged and result.caveats == ()
    torch.testing.assert_close(result.epsilon, double([0.025, 0.025]), rtol=0.15, atol=0)
    truth = two_bowls(result.X)
    assert ((result.lower <= truth) & (truth <= result.upper)).all()
    measured = (result.X[:, None] == result.train_X).all(-1).any(-1)
    assert torch.equal(result.evaluated, measured)
    assert result.history_evals.tolist() == list(range(6, result.num_evals + 1))
    assert torch.equal(result.history[-1], result.certified_epsilon)
    assert result.cells.pareto.any() and result.cells.discarded.any()
    assert "converged" in str(result)
    assert len(str(result).splitlines()) == 11 + len(result.shortlist().X) < 37
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.X = None


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_minimised_objectives_keep_their_signs(method):
    signs = double([1, -1])
    options = {"epsilon": 0.02, "noise_std": 0, "seed": 0, "method": method}
    plain = find_pareto_set(two_bowls, UNIT_1D, ref_point=[-0.1, -0.2], **options)
    flipped = find_pareto_set(
        lambda X: signs * two_bowls(X),
        UNIT_1D,
        maximize=[True, False],
        ref_point=[-0.1, 0.2],
        **options,
    )
    if method == "posterior":  # a path is not its own mirror image
        torch.testing.assert_close(flipped.train_X, plain.train_X)
    assert flipped.X.max() < 0.6
    torch.testing.assert_close(flipped.Y, signs * two_bowls(flipped.X), atol=0.01, rtol=0)
    assert (flipped.lower <= flipped.upper).all()
    Y = two_bowls(grid(1))
    assert_promise(two_bowls(plain.X), Y[(double([-0.1, -0.2]) < Y).all(-1)], 0.02)
    assert plain.X.max() < 0.6


def test_a_ref_point_that_nothing_beats_is_named():
    result = find_pareto_set(two_bowls, UNIT_1D, epsilon=0.02, ref_point=[1, 1], seed=0)
    assert result.converged and len(result.X) and any("ref_point" in c for c in result.caveats)


@pytest.mark.parametrize("options", [{}, {"method": "paper", "max_depth": 6}])
def test_other_units_give_the_same_designs(options):
    shift, scale, stretch = double([5, -1e4]), double([1e-3, 1e5]), double([1e3, 1e-2])

    def run(f, bounds, unit):
        return find_pareto_set(
            f, bounds, epsilon=0.03 * unit, noise_std=0.01 * unit, max_evals=13, seed=0, **options
        )

    plain, f = run(noisy(two_bowls, 0.01), UNIT_2D, 1), noisy(two_bowls, 0.01)
    other = run(lambda X: shift + scale * f((X + 7) / stretch), UNIT_2D * stretch - 7, scale)
    torch.testing.assert_close((other.train_X + 7) / stretch, plain.train_X, atol=1e-3, rtol=0)


HARD_STARTS = {
    "very different scales": (lambda X: two_bowls(X) * double([1e-9, 1e9]), [2e-11, 2e7]),
    "opposite": (lambda X: torch.cat([(4 * X).sin(), -(4 * X).sin()], dim=-1), [0.1, 0.1]),
    "constant": (lambda X: torch.cat([two_bowls(X)[:, :1], 0 * X + 3], dim=-1), [0.02, 0.02]),
}


@pytest.mark.parametrize("model", ["independent", "multitask"])
@pytest.mark.parametrize("noise_std", [0, None])
@pytest.mark.parametrize("name", HARD_STARTS)
def test_default_models_on_awkward_deterministic_functions(name, noise_std, model):
    f, epsilon = HARD_STARTS[name]
    result = find_pareto_set(f, UNIT_1D, epsilon=epsilon, noise_std=noise_std, model=model, seed=0)
    assert result.converged and result.num_evals < 50
    assert len(result.train_X.unique()) >= result.num_evals - (0 if noise_std == 0 else 4)
    assert_promise(f(result.X), f(grid(1)), double(epsilon))


def test_a_constant_objective_with_the_default_epsilon():
    result = find_pareto_set(HARD_STARTS["constant"][0], UNIT_1D, max_evals=40, seed=0)
    assert result.converged and (result.X - 0.2).abs().max() < 0.05


def test_multitask_learns_an_unmeasured_objective_from_its_opposite():
    f, X = HARD_STARTS["opposite"][0], grid(1, 15)
    Y = f(X)
    Y[8:, 1] = math.nan
    run = AdaptiveEpsilonPAL(UNIT_1D, model="multitask", noise_std=0.01, seed=0)
    run.tell(X.repeat(2, 1), Y.repeat(2, 1))
    torch.testing.assert_close(run.model.posterior(X).mean, f(X), atol=0.05, rtol=0)


def test_a_failed_fit_keeps_the_last_hyperparameters(monkeypatch):
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.001, method="posterior", seed=0)
    run_steps(run, two_bowls, 8)
    X, Y = run.result().train_X[:6], run.result().train_Y[:6]
    before = fit_model(X, Y, UNIT_2D, epsilon=0.001, method="posterior")
    run.remove([-1])
    run.tell(X := points(1, 2, seed=9), two_bowls(X))
    monkeypatch.setattr(
        MarginalLikelihood,
        "with_gradient",
        lambda _, theta, groups: (theta[:, 0] + math.inf, theta),
    )
    with pytest.warns(FitWarning, match="last hyperparameters"):
        assert len(run.ask()) == 1
    assert run._run.fit()._fitted.theta is before._fitted.theta


def test_no_stop_before_the_model_has_predicted_something():
    run = AdaptiveEpsilonPAL(UNIT_1D, epsilon=0.5, noise_std=0, method="posterior", seed=0)
    run.tell(grid(1, 8), two_bowls(grid(1, 8)))
    result = run.result()
    assert (result.certified_epsilon < 0.5).all() and not run.done
    assert any("not been tested" in caveat for caveat in result.caveats)
    assert run_steps(run, two_bowls, 1).done
    X = grid(1, 3)
    assert not certify(smooth_model(X, two_bowls(X)), UNIT_1D, epsilon=5).converged


def test_a_wrong_model_is_reported():
    too_smooth = KnownPrior((1.0, 1.0), (2.0, 2.0), 0.001)
    with pytest.warns(ModelCheckWarning, match="fails its checks"):
        result = find_pareto_set(
            lambda X: two_bowls(X) + 0.2 * (40 * X).sin(),
            UNIT_1D,
            epsilon=0.05,
            model=too_smooth,
            seed=0,
        )
    assert any("fails its checks" in caveat for caveat in result.caveats)


def test_too_much_noise_is_reported_with_an_epsilon_within_reach():
    with pytest.warns(NoiseWarning, match="within reach"):
        result = find_pareto_set(
            noisy(two_bowls, 0.03), UNIT_1D, epsilon=0.002, max_evals=30, seed=0
        )
    assert result.status == "max_evals"
    assert_promise(two_bowls(result.X), two_bowls(grid(1)), result.certified_epsilon)


@pytest.mark.parametrize(("d", "m"), [(12, 2), (6, 5)])
def test_many_inputs_or_objectives(d, m):
    f = DTLZ2(d, m, negate=True)
    run = AdaptiveEpsilonPAL(f.bounds, epsilon=0.05, noise_std=0, max_cells=500, seed=0)
    run.tell(points(100, d), f(points(100, d)))
    assert run.ask().shape == (1, d)
    result = run.result()
    torch.manual_seed(0)
    assert (
        metrics.epsilon_indicator(f(result.X), f.gen_pareto_front(500), result.certified_epsilon)
        < 1
    )


def test_a_seed_fixes_the_run_and_the_global_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    a, b, c = (
        find_pareto_set(two_bowls, UNIT_2D, model="multitask", max_evals=9, seed=s).train_X
        for s in (1, 1, 2)
    )
    assert torch.equal(a, b) and not torch.equal(a, c)
    assert (
        torch.equal(torch.get_rng_state(), before[0])
        and (np.random.get_state()[1] == before[1]).all()
    )
