"""Returned designs meet their constraints, and `infeasible` is true."""

import pytest
import torch
from botorch.test_functions import SRN, ConstrainedBraninCurrin
from helpers import UNIT_1D, UNIT_2D, assert_promise, grid, noisy, two_bowls

from botorch_epal import Status, find_pareto_set


def with_slacks(problem):
    """The outputs, of which the first two are objectives, and a run's options for them."""

    def f(X):
        return torch.cat([-problem.evaluate_true(X), -problem.evaluate_slack_true(X)], dim=-1)

    constraints = [lambda Y, j=j: Y[..., 2 + j] for j in range(problem.num_constraints)]
    bounds = problem.bounds.double()
    return f, {"bounds": bounds, "objective": lambda Y: Y[..., :2], "constraints": constraints}


@pytest.mark.parametrize("seed", range(2))
def test_under_noise_no_returned_design_breaks_a_constraint(seed):
    f, options = with_slacks(ConstrainedBraninCurrin())
    noise = torch.tensor([0.5, 0.02, 1.0], dtype=torch.float64)
    options |= {"noise_std": noise, "epsilon": [2.5, 0.1], "q": 6, "max_evals": 36}
    result = find_pareto_set(noisy(f, noise, seed), **options, seed=seed)
    assert len(result.X) > 5 and (f(result.X)[:, 2] <= 0).all() and result.feasible.all()
    assert result.constraint_tolerance == 0 < result.constraint_margin


@pytest.mark.parametrize("seed", range(2))
def test_a_tiny_feasible_region_is_found(seed):
    f, options = with_slacks(SRN())
    result = find_pareto_set(f, **options, noise_std=0, q=4, max_evals=60, seed=seed)
    assert result.status != Status.infeasible and len(result.X)
    assert (f(result.X)[:, 2:] <= 1e-6).all() and result.constraint_margin[0] < 22.5
    assert "reference" not in repr(result)


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_the_promise_covers_the_designs_that_have_the_margin(method):
    options = {"epsilon": 0.03, "noise_std": 0, "method": method, "seed": 0, "q": 3}
    constraints = [lambda Y: -0.2 - Y[..., 0]]
    result = find_pareto_set(two_bowls, UNIT_2D, constraints=constraints, **options)
    truth, Y = two_bowls(grid(2)), two_bowls(result.X)
    assert result.converged and (Y[:, 0] >= -0.2).all() and result.constraint_margin < 0.02
    assert_promise(Y, truth[truth[:, 0] >= -0.2 + result.constraint_margin], 0.03)


def test_a_stated_tolerance_covers_the_boundary_and_may_pass_it():
    options = {"epsilon": 0.005, "noise_std": 0, "seed": 0, "constraint_tolerance": 0.05}
    constraints = [lambda Y: Y[..., 0] - 0.5]
    result = find_pareto_set(lambda X: X, UNIT_1D, constraints=constraints, **options)
    assert result.converged and 0.495 <= result.X.max() <= 0.55 and result.constraint_margin == 0


def test_a_flag_that_is_0_where_it_is_met():
    def f(X):
        return torch.cat([two_bowls(X), (X > 0.55).double()], dim=-1)

    options = {"objective": lambda Y: Y[..., :2], "constraints": [lambda Y: Y[..., 2]]}
    result = find_pareto_set(f, UNIT_1D, **options, epsilon=0.02, noise_std=0, q=2, seed=0)
    assert result.converged and result.X.max() <= 0.55
    assert_promise(two_bowls(result.X), two_bowls(0.54 * grid(1)), 0.02)


def test_giving_up_waits_for_the_guards():
    constraints = [lambda Y: 1 - Y[..., 0]]
    result = find_pareto_set(two_bowls, UNIT_2D, constraints=constraints, noise_std=0, seed=0)
    assert result.status == Status.infeasible and len(result.X) == 0
    assert result.num_evals >= 6 + 5
