"""The one Gaussian process: its density, its modes and its samples, against plain references."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import UNIT_1D, UNIT_2D, double, grid, points, two_bowls
from scipy import optimize, stats

from botorch_epal import fit_model
from botorch_epal.engine.models.family import FamilyHyperprior
from botorch_epal.engine.models.likelihood import MarginalLikelihood, posterior
from botorch_epal.engine.models.modes import find_modes
from botorch_epal.engine.models.single import StationaryHyperprior
from botorch_epal.engine.models.training_set import Geometry, Scaling, TrainingSet
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.surrogates import family
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.utils import tensors
from botorch_epal.engine.utils.output_scale import OutputScale


def awkward(is_multitask, nu=None):
    """Uneven levels, a category, repeats, missing values and partly known noise."""
    unit = points(18, 4)
    X = torch.stack(
        [2 ** (5 * unit[:, 0]).floor(), (4 * unit[:, 1]).floor(), (3 * unit[:, 2]).floor()], -1
    )
    X, Y = X.repeat(2, 1)[:24], points(24, 2, seed=1) - 0.5
    Y[::5, 1] = math.nan
    Yvar = torch.where(torch.arange(24)[:, None] % 3 == 0, 0.01, math.nan).expand(24, 2).double()
    geometry = Geometry(Pool(X, [2], None).warp, torch.zeros(3, dtype=torch.bool), True)
    data = TrainingSet(geometry, is_multitask, X, Y, Yvar, double([1, 1]))
    T, scaling = data.num_tasks, Scaling.of(data, OutputScale.of_signs(double([0, 0])))
    hyperprior = (
        FamilyHyperprior(geometry, T) if nu is None else StationaryHyperprior(geometry, T, nu)
    )
    mean = hyperprior.table[0]
    theta = mean + 0.5 * double(np.random.default_rng(0).normal(size=(2 // T, len(mean))))
    return MarginalLikelihood.of(hyperprior, data, scaling), theta, data, scaling


def test_the_kernel_is_the_formula_in_the_manual_by_levels_and_by_pairs():
    likelihood, theta, data, _ = awkward(False)
    kernel, X = likelihood.hyperprior(theta)[0].kernel, data.X
    assert kernel.place(X).levels is not None and kernel.blend[:, 0].min() > 0
    for g in range(2):
        ranks = X[:, 0].log2() / 4
        first = ((X[:, 0] - 1) / 15).lerp(ranks, kernel.blend[g, 0])
        offsets = [first[:, None] - first, (X[:, 1, None] - X[:, 1]) / 3, X[:, 2, None] != X[:, 2]]
        z, share = torch.stack(offsets, -1).square() * kernel.rate[g], kernel.share[g]
        a = (5 * kernel.detail_rate[g] * z.sum(-1)).sqrt()
        expected = kernel.trend_variance[g] * (1 - share + share * (-z / 2).exp()).prod(-1) + 1
        expected += kernel.detail_variance[g] * (1 + a + a**2 / 3) * (-a).exp()
        for Z in (X, kernel.place(X)):
            torch.testing.assert_close(kernel.against(Z)(X)[g], expected)


@pytest.mark.parametrize("nu", [None, math.inf, 2.5])
@pytest.mark.parametrize("is_multitask", [False, True])
def test_the_fit_uses_the_density_of_the_process_that_predicts(is_multitask, nu):
    likelihood, theta, data, scaling = awkward(is_multitask, nu)
    hyperprior, groups = likelihood.hyperprior, torch.arange(len(theta))
    process = posterior(ConditionedProcess, *hyperprior(theta), data, scaling)
    for g, energy in enumerate(likelihood.energy(theta, groups)):
        seen, shift = ~process.y[g].isnan(), theta[g] - hyperprior.table[0]
        K, task = (
            (process.factor.root[g] @ process.factor.root[g].T)[seen][:, seen],
            process.task[seen],
        )
        density = stats.multivariate_normal(process.prior.mean[g, task], K).logpdf(
            process.y[g, seen]
        )
        density += scaling.scale[g + task].log().sum() + len(task) * math.log(2 * math.pi) / 2
        assert energy == pytest.approx(shift @ hyperprior.precision @ shift / 2 - density)


@pytest.mark.parametrize(
    ("is_multitask", "nu", "by"),
    [(False, None, "levels"), (True, None, "levels"), (False, None, "pairs")]
    + [
        (False, None, "chunks"),
        (True, None, "chunks"),
        (False, 2.5, "pairs"),
        (True, 2.5, "pairs"),
    ],
)
def test_the_gradient_is_the_slope_of_the_density(is_multitask, nu, by, monkeypatch):
    whole, theta, *_ = awkward(is_multitask, nu)
    expected = whole.energy(theta, groups := torch.arange(len(theta)))
    if by != "levels":
        monkeypatch.setattr(family, "MAX_LEVELS", 0)
    if by == "chunks":
        monkeypatch.setattr(tensors, "CHUNK_ELEMENTS", 2000)
    likelihood = awkward(is_multitask, nu)[0]
    energy, gradient = likelihood.with_gradient(theta, groups)
    torch.testing.assert_close(energy, expected)
    for i, step in enumerate(1e-4 * torch.eye(theta.shape[-1], dtype=torch.float64)):
        rise = likelihood.energy(theta + step, groups) - likelihood.energy(theta - step, groups)
        torch.testing.assert_close(gradient[:, i], rise / 2e-4, atol=1e-3, rtol=1e-4)


def test_the_kernel_has_a_gradient_in_the_designs():
    likelihood, theta, data, _ = awkward(False)
    kernel, category = likelihood.hyperprior(theta)[0].kernel, data.X[:3, 2:]
    free = (data.X[:3, :2] + 0.3).requires_grad_()
    for Z in (data.X, kernel.place(data.X)):
        against = kernel.against(Z)
        assert torch.autograd.gradcheck(lambda x, k=against: k(torch.cat([x, category], -1)), free)


@pytest.mark.parametrize("is_multitask", [False, True])
def test_modes_are_as_good_as_scipy_can_make_them(is_multitask):
    likelihood, theta, *_ = awkward(is_multitask)
    modes, limits = (
        find_modes(likelihood, theta, torch.arange(len(theta))),
        likelihood.hyperprior.table[3:],
    )
    for g, (mode, energy) in enumerate(zip(modes.theta, modes.energy, strict=True)):

        def loss(x, g=g):
            return [
                part[0].numpy()
                for part in likelihood.with_gradient(double(x)[None], torch.tensor([g]))
            ]

        best = optimize.minimize(loss, mode, jac=True, method="L-BFGS-B", bounds=limits.T.tolist())
        assert best.fun - 1e-9 <= energy < best.fun + 0.3 < loss(theta[g].numpy())[0]


def test_a_missing_value_is_as_good_as_a_missing_row():
    likelihood, theta, data, scaling = awkward(False)
    prior, kept = likelihood.hyperprior(theta), ~data.Y[:, 1].isnan()
    whole, part = (
        posterior(ConditionedProcess, *prior, x, scaling) for x in (data, data.rows(kept))
    )
    for ours, theirs in zip(whole.predict(data.X), part.predict(data.X), strict=True):
        torch.testing.assert_close(ours[:, 1], theirs[:, 1])
    torch.testing.assert_close(whole.residuals()[1], part.residuals()[1])
    earlier = whole.without(data.X[20:], ~data.Y[20:].isnan())
    first = posterior(ConditionedProcess, *prior, data.rows(slice(20)), scaling)
    torch.testing.assert_close(earlier.predict(data.X), first.predict(data.X))


def test_an_output_that_was_seldom_measured_keeps_its_rows_in_a_large_fit():
    X, data = points(3000, 3), awkward(False)[2]
    Y = two_bowls(X)
    Y[20:, 1] = math.nan
    some = replace(data, X=X, Y=Y, Yvar=0 * Y).affordable()
    assert len(some.X) == 400 and (~some.Y[:, 1].isnan()).sum() == 20


def test_particles_spread_as_long_random_walks_do():
    X = points(12, 1)
    particles = fit_model(X, (7 * X).sin(), UNIT_1D, noise_std=0.02)._fitted.particles
    likelihood, ours = particles.likelihood, particles.draw(range(300))[:, 0, :4]
    rng, groups = np.random.default_rng(0), torch.zeros(300, dtype=torch.long)
    theta, energy = particles.best.expand(300, -1), double([math.inf])
    for _ in range(500):
        moved = theta + 0.3 * likelihood.hyperprior.table[1] * double(rng.normal(size=theta.shape))
        proposed = likelihood.energy(moved, groups)
        is_taken = double(rng.exponential(size=300)) > proposed - energy
        theta, energy = moved.where(is_taken[:, None], theta), proposed.where(is_taken, energy)
    assert ((ours.mean(0) - theta[:, :4].mean(0)).abs() < 0.5 * theta[:, :4].std(0)).all()
    torch.testing.assert_close(ours.std(0), theta[:, :4].std(0), rtol=0.35, atol=0)


def test_independent_outputs_have_random_numbers_of_their_own():
    X = grid(2, 4)
    twins = fit_model(X, two_bowls(X)[:, [0, 0]], UNIT_2D, noise_std=0.02)._fitted.particles
    first, second = twins.draw(range(200)).unbind(1)
    assert max(abs(stats.pearsonr(a, b)[0]) for a, b in zip(first.T, second.T, strict=True)) < 0.3
