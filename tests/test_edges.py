import math

import numpy as np
import pytest
import torch
from botorch_epal.engine.spaces.edge import find_edge
from helpers import UNIT_1D, assert_promise, double, grid, points, run_steps, two_bowls
from test_devices import DEVICES, guard

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.failures import Failures
from botorch_epal.engine.spaces.mixed import Mixed

BOUNDS = UNIT_1D.repeat(1, 4)


def truth(X):
    return two_bowls(X - 0.25)


def failing(limit):
    return lambda X: truth(X).masked_fill(X[:, :1] > limit, math.nan)


@pytest.mark.parametrize("normal", [[0, 1, 0, 0], [0.6, 0, -0.8, 0], [0.5, 0.5, 0.5, 0.5]])
def test_a_flat_edge_is_found(normal):
    X, normal = points(120, 4), double(normal)
    fails = (X - 0.5) @ normal > 0.1
    assert abs(find_edge(X[~fails], X[fails]).normal @ normal) > 0.98


def test_accidents_and_round_regions_show_no_edge():
    rng = np.random.default_rng(0)
    found = 0
    for seed in range(50):
        X = points(60, 4, seed)
        for fails in (torch.tensor(rng.random(60) < 0.3), (X - 0.5).norm(dim=-1) < 0.5):
            found += find_edge(X[~fails], X[fails]) is not None
    assert found <= 5


@pytest.mark.parametrize("categorical", [False, True])
def test_no_step_within_a_cell_is_longer_than_its_radius(categorical):
    space = Mixed(BOUNDS, {3: double([0, 0.5, 1])}, [3]) if categorical else Box(BOUNDS)
    X = space.sample(150, seed=0)
    fails = X[:, 0] - X[:, 1] + 0.5 * (X[:, 3] == 0.5) > 0.3
    edge = find_edge(space.embed(X[~fails]), space.embed(X[fails]))
    A, B = space.sample(4000, seed=1).chunk(2)
    reach = space.extent(A.minimum(B), A.maximum(B))
    length = (edge.place(space.embed(A)) - edge.place(space.embed(B))).norm(dim=-1)
    ratio = length / edge.radius(reach, space.is_categorical)
    assert 0.9 < ratio.max() <= 1 + 1e-12


def test_an_edge_hides_more_of_a_failing_region_and_little_else():
    X, designs = points(80, 4), points(4000, 4, seed=1)
    fails = X[:, 0] > 0.6
    plain, flat = (
        Failures(Box(BOUNDS), X[~fails], X[fails], seeks_edge).hides(designs, designs)
        for seeks_edge in (False, True)
    )
    assert flat[plain].all() and flat.sum() > 3 * plain.sum()
    assert (designs[flat, 0] <= 0.6).double().mean() < 0.01


def test_a_run_in_four_inputs_moves_on_from_a_failing_region():
    result = find_pareto_set(failing(0.8), BOUNDS, epsilon=0.1, noise_std=0, max_evals=150, seed=0)
    assert result.converged and result.X[:, 0].max() <= 0.8
    pareto_set = (0.45 + 0.5 * grid(1)).repeat(1, 4)
    pareto_set[:, 0].clamp_(max=0.8)
    assert_promise(truth(result.X), truth(pareto_set), 0.1)


@pytest.mark.parametrize("device", DEVICES)
def test_an_edge_stays_on_the_device(device):
    X, f = points(60, 4).to(device), failing(0.6)
    with guard():
        run = AdaptiveEpsilonPAL(BOUNDS.to(device), epsilon=0.1, max_cells=300, seed=0)
        run.tell(X, f(X))
        result = run_steps(run, f, 1, q=2).result()
    assert run._run.analysis.problem.region.failures.input_weights[1:].max() < 1
    assert result.cells.failed.device.type == device
