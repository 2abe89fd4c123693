"""Regions in which evaluations fail, or lack an output."""

import math

import numpy as np
import pytest
import torch
from helpers import UNIT_1D, UNIT_2D, assert_promise, double, grid, points, run_steps, two_bowls
from test_devices import DEVICE, guard

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.failures import Attempts, Failures

OPTIONS = {"epsilon": 0.04, "noise_std": 0, "seed": 0}


def truth(X):
    return two_bowls(X - 0.25)


def without(Y, rows, output=1):
    Y = Y.clone()
    Y[rows, output] = math.nan
    return Y


def fails_in_part(X):
    return without(truth(X), X[:, 0] > 0.6)


def names_a_region(result):
    return any("unresolved region" in caveat for caveat in result.caveats)


@pytest.mark.parametrize(
    "options, q",
    [
        ({"bounds": UNIT_1D}, 1),
        ({"bounds": UNIT_2D}, 4),
        ({"choices": points(200, 2)}, 1),
        ({"bounds": UNIT_1D, "method": "paper", "max_depth": 9}, 1),
    ],
)
def test_the_search_leaves_a_region_where_one_output_fails(options, q):
    result = find_pareto_set(fails_in_part, q=q, max_evals=300, **OPTIONS, **options)
    assert result.converged and result.X[:, 0].max() <= 0.6
    assert names_a_region(result) and "only in 'y1'" in result.caveats[-1]
    assert result.train_Y.isnan().any(-1).sum() <= 40
    designs = options.get("choices", grid(result.X.shape[-1]))
    assert_promise(truth(result.X), truth(designs[designs[:, 0] <= 0.6]), 0.04)


def test_a_loaded_run_and_the_other_ways_in_leave_the_same_region(tmp_path):
    run = run_steps(AdaptiveEpsilonPAL(UNIT_1D, **OPTIONS), fails_in_part, 8)
    run.save(tmp_path / "run")
    loaded = run_steps(AdaptiveEpsilonPAL.load(tmp_path / "run"), fails_in_part, 60)
    result = run_steps(run, fails_in_part, 60).result()
    assert result.converged and torch.equal(result.train_X, loaded.result().train_X)
    assert names_a_region(AdaptiveEpsilonPAL.load(run.state_dict()).result())

    options = {"epsilon": 0.05, "X_failed": result.train_X[result.train_Y.isnan().any(-1)]}
    certified = certify(run.model, UNIT_1D, **options)
    assert names_a_region(certified) and certified.X.max() <= 0.6
    assert qEpsilonPAL(run.model, UNIT_1D, **options).propose(1).max() < 0.75


def test_a_batch_that_leaves_an_output_out_is_no_failure():
    run = AdaptiveEpsilonPAL(UNIT_1D, **OPTIONS)
    X = 0.3 * points(8, 1)
    run.tell(X, truth(X))
    assert not run.done
    X = 0.7 + 0.3 * points(30, 1)
    run.tell(X, without(truth(X), slice(None)))
    assert not names_a_region(run.result())
    result = run_steps(run, truth, 40).result()
    assert result.converged and not names_a_region(result)
    assert_promise(truth(result.X), truth(grid(1)), 0.04)


@pytest.mark.parametrize("used", [True, False])
def test_only_an_output_that_the_stop_needs_can_fail(used):
    def f(X):
        return without(torch.cat([truth(X), (30 * X).sin()], dim=-1), X[:, 0] > 0.6, output=2)

    columns = [0, 2] if used else [0, 1]
    run = AdaptiveEpsilonPAL(UNIT_1D, objective=lambda Y: Y[..., columns], **OPTIONS)
    for X in [0.5 * points(8, 1), *(0.9 + 0.01 * points(8, 1)).split(1)]:
        run.tell(X, f(X))
        run.withdraw(run.ask())
    assert names_a_region(run.result()) == used


def failures_of(X, fails):
    attempts = Attempts(X, fails, fails.new_zeros(len(X), 1), torch.arange(len(X)))
    return Failures(Box(UNIT_1D.repeat(1, X.shape[-1])), attempts, X[~fails])


@pytest.mark.parametrize(
    "fails",
    [
        lambda X: X[:, 1] > 0.6,
        lambda X: X @ double([0.6, 0, -0.8]) > 0,
        lambda X: (X - 0.5).norm(dim=-1) < 0.42,
    ],
)
def test_most_of_a_failing_region_is_left_out_and_little_else(fails):
    X, designs = points(150, 3), points(4000, 3, seed=1)
    failures = failures_of(X, fails(X))
    hidden = failures.hides(designs, designs)
    assert hidden[fails(designs)].double().mean() > 0.5
    assert hidden[~fails(designs)].double().mean() < 0.02
    # A cell is left out only if nearly all of it would be.
    low, high = (designs - 0.08).clamp_min(0), (designs + 0.08).clamp_max(1)
    inside = low.lerp(high, points(4000, 3, seed=2))[failures.hides(low, high)]
    assert len(inside) > 50 and failures.hides(inside, inside).double().mean() > 0.97


@pytest.mark.parametrize("rate", [0.1, 0.3, 0.6])
def test_accidents_are_seldom_taken_for_a_region(rate):
    rng = np.random.default_rng(0)
    fails = torch.tensor(rng.random((30, 40)) < rate)
    assert sum(failures_of(points(40, 2, i), own).persistent for i, own in enumerate(fails)) <= 4


def test_a_run_in_four_inputs_moves_on_from_a_failing_region():
    def f(X):
        return truth(X).masked_fill(X[:, :1] > 0.8, math.nan)

    bounds = UNIT_1D.repeat(1, 4)
    result = find_pareto_set(f, bounds, epsilon=0.1, noise_std=0, max_evals=150, seed=0)
    assert result.converged and result.X[:, 0].max() <= 0.8
    pareto_set = (0.45 + 0.5 * grid(1)).repeat(1, 4)
    pareto_set[:, 0].clamp_(max=0.8)
    assert_promise(truth(result.X), truth(pareto_set), 0.1)


@pytest.mark.parametrize("device", [DEVICE.type])
def test_the_search_for_a_failing_output_stays_on_the_device(device):
    bounds = UNIT_1D.to(device)
    with guard():
        result = run_steps(AdaptiveEpsilonPAL(bounds, **OPTIONS), fails_in_part, 25).result()
    assert names_a_region(result) and result.X.device.type == device


@pytest.mark.parametrize(
    "options", [{}, {"method": "paper", "max_depth": 6}, {"choices": grid(1, 60)}]
)
def test_reading_a_run_changes_nothing(options):
    X = torch.cat([grid(1, 60)[:36:3], grid(1, 60)[45:57]])
    watched, quiet = (AdaptiveEpsilonPAL(UNIT_1D, **OPTIONS, **options) for _ in range(2))
    for pair in X.split(2):
        for run in (watched, quiet):
            run.tell(pair, fails_in_part(pair))
        if not watched.done and watched.model is not None:
            watched.predict(pair), watched.result().chance
    first, second = watched.result(), quiet.result()
    assert (first.status, first.caveats) == (second.status, second.caveats)
    assert torch.equal(first.history, second.history) and torch.equal(first.X, second.X)
    assert torch.equal(watched.ask(2), quiet.ask(2))
