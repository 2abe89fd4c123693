"""The table kernel, which long runs on pools compete with the stationary one."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_promise, double, look_up, points, uneven_table

from botorch_epal import AdaptiveEpsilonPAL, certify
from botorch_epal.models.stationary import JITTER, Evidence
from botorch_epal.models.table_fitting import TableEvidence
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.surrogates.table import TableProcess

CHOICES, VALUES = uneven_table()
ORDER = torch.as_tensor(np.random.default_rng(0).permutation(len(CHOICES)))


def told(n, choices=CHOICES, Y=VALUES, **options):
    options = {"cat_dims": [0], "epsilon": 0.02, "noise_std": 0, "seed": 0} | options
    run = AdaptiveEpsilonPAL(choices=choices, **options)
    run.tell(choices[ORDER[:n]], Y[ORDER[:n]])
    return run


def uses_table(run):
    processes = Surrogate.read(run.model, CHOICES[:1]).processes
    return [isinstance(process, TableProcess) for process in processes]


@pytest.fixture(scope="module")
def model():
    return told(110).model


def random_evidence():
    designs = torch.cat([points(16, 2), (3 * points(16, 1, seed=1)).floor() / 2], dim=-1)
    noise = torch.where(torch.arange(32) % 3 == 0, 0.01, math.nan).double()
    task, is_categorical = torch.zeros(32, dtype=torch.long), torch.tensor([False, False, True])
    data = Evidence(designs.repeat(2, 1), task, points(32, 1)[:, 0], noise, 1, is_categorical, True)
    evidence = TableEvidence(data, double([[2, 0], [2, 0.5], [2, 1]]))
    shift = 0.5 * np.random.default_rng(0).normal(size=evidence.prior.shape[1])
    return evidence, evidence.prior[0] + shift


def test_the_fit_minimises_the_density_of_the_kernel_that_predicts():
    evidence, values = random_evidence()
    data, (kernel, variance, mean, noise) = evidence.data, evidence.split(double(values))
    K = variance * kernel(data.X, data.X)
    K += (data.y_variance.nan_to_num(float(noise)) + JITTER * variance[0]).diag()
    density = torch.distributions.MultivariateNormal(mean.expand(32), K).log_prob(data.y)
    z = (values - evidence.prior[0]) / evidence.prior[1]
    expected = -float(density) - 16 * math.log(2 * math.pi) + z @ z / 2
    np.testing.assert_allclose(evidence.loss(values, 2.5)[0], expected)


def test_the_fits_gradient_equals_finite_differences():
    evidence, values = random_evidence()
    numeric = [
        (evidence.loss(values + h, 2.5)[0] - evidence.loss(values - h, 2.5)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(values))
    ]
    np.testing.assert_allclose(evidence.loss(values, 2.5)[1], numeric, rtol=1e-4, atol=1e-5)


def test_it_takes_over_only_with_enough_data_that_favour_it():
    assert uses_table(told(60)) == [False, False]
    assert uses_table(told(110)) == [True, True]
    smooth = torch.sin(CHOICES[:, 1:].sum(-1) + CHOICES[:, 0])
    assert uses_table(told(110, Y=torch.stack([smooth, VALUES[:, 1]], dim=-1))) == [False, True]


def test_a_very_large_pool_keeps_the_cheaper_kernel():
    more = points(20_000, 4)
    more[:, 0] = 0
    assert uses_table(told(110, torch.cat([CHOICES, more]))) == [False, False]


def test_an_output_with_few_results_keeps_the_stationary_kernel():
    Y = VALUES.clone()
    Y[ORDER[20:], 0] = math.nan
    assert uses_table(told(110, Y=Y)) == [False, True]


def test_each_category_gets_intervals_of_its_own_size(model):
    X, Y = CHOICES[ORDER[110:]], VALUES[ORDER[110:]]
    posterior = model.posterior(X)
    std = posterior.variance.sqrt()
    for category, roughness in ((0, 0.002), (1, 0.1)):
        rows = X[:, 0] == category
        assert 0.7 * roughness < std[rows].median() < 2.5 * roughness
        assert 0.5 < ((Y - posterior.mean) / std)[rows].square().mean().sqrt() < 1.5


def test_the_fast_path_equals_botorchs_posterior_on_and_off_the_table(model):
    X = torch.cat([CHOICES[::9], 1.4 * points(20, 4) - 0.2])
    surrogate, posterior = Surrogate.read(model, X), model.posterior(X)
    mean, std = surrogate.predict(X)
    torch.testing.assert_close(mean, posterior.mean, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(std.square(), posterior.variance, rtol=1e-4, atol=1e-8)
    batches = X.view(-1, 4, 4)
    for j, member in enumerate(model.models):
        expected = member.posterior(batches).distribution.covariance_matrix
        torch.testing.assert_close(
            surrogate.covariance(batches)[:, j], expected, atol=1e-8, rtol=1e-4
        )


def test_units_and_the_names_of_categories_change_nothing(model):
    X = CHOICES * double([-7, 1e3, 1e-3, 1]) + double([9, 5e3, 0, -2])
    other = told(110, X, 1e4 * VALUES + 3, epsilon=200, cat_dims={0: [2, 9]}).model.posterior(X)
    posterior = model.posterior(CHOICES)
    torch.testing.assert_close((other.mean - 3) / 1e4, posterior.mean, atol=1e-3, rtol=0)
    torch.testing.assert_close(other.variance / 1e8, posterior.variance, atol=1e-7, rtol=0.05)


def test_the_model_can_be_certified_over_a_box_with_a_caveat(model):
    bounds = torch.stack([CHOICES.amin(0), CHOICES.amax(0)])
    over_box = certify(model, bounds, cat_dims=[0], epsilon=0.02, max_cells=300)
    assert any("finite differences" in caveat for caveat in over_box.caveats)
    over_pool = certify(model, choices=CHOICES, epsilon=0.02)
    assert not any("finite differences" in caveat for caveat in over_pool.caveats)


@pytest.mark.parametrize("method", ["posterior", "paper"])
def test_a_run_that_uses_it_keeps_the_promise(method):
    f, run = look_up(CHOICES, VALUES), told(110, method=method)
    while not run.done:
        X = run.ask(8)
        run.tell(X, f(X))
    result = run.result()
    assert result.converged and result.num_evals < len(CHOICES) and all(uses_table(run))
    assert_promise(f(result.X), VALUES, 0.02)
