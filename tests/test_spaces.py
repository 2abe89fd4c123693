import math
from pathlib import Path

import pytest
import torch
from botorch.models import MixedSingleTaskGP
from botorch.test_functions import BNH, ConstrainedBraninCurrin
from helpers import (
    UNIT_1D,
    UNIT_2D,
    assert_promise,
    double,
    grid,
    noisy,
    points,
    run_steps,
    two_bowls,
)

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.benchmarks.runner import Job
from botorch_epal.benchmarks.tables import public_table

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
METHODS = [{}, {"method": "posterior"}, {"method": "paper", "max_depth": 9}]


def first_two(Y):
    return Y[..., :2]


def finish(f, bounds, path, **options):
    """Run through a save and a load, then check that the other two ways in agree."""
    run = run_steps(AdaptiveEpsilonPAL(bounds, noise_std=0, seed=0, **options), f, 8)
    run.save(path / "run.npz")
    run = run_steps(AdaptiveEpsilonPAL.load(path / "run.npz"), f, 150)
    result = run.result()
    assert result.converged
    if options.get("method") != "paper":
        failed = result.train_X[result.train_Y.isnan().all(-1)]
        options |= {"epsilon": 1.3 * result.epsilon, "X_failed": failed}
        assert (certify(run.model, bounds, **options).certified_epsilon < options["epsilon"]).all()
        return result, qEpsilonPAL(run.model, bounds, **options).propose(3)
    return result, result.X[:0]


@pytest.mark.parametrize("method", ["paths", "posterior", "paper"])
def test_a_pool_with_repeats_ties_and_a_constant_column(method, tmp_path):
    def f(X):
        return two_bowls(X[:, :2].sort().values)

    choices = torch.cat([grid(2, 12), torch.full((144, 1), 7.0)], dim=-1).repeat(2, 1)
    result, proposed = finish(f, None, tmp_path, choices=choices, epsilon=0.02, method=method)
    assert torch.equal(choices[result.indices], result.X) and result.num_evals < 60
    assert len(result.train_X.unique(dim=0)) == result.num_evals
    assert_promise(f(result.X), f(choices), 0.02)


@pytest.mark.parametrize("method", ["paths", "posterior", "paper"])
@pytest.mark.parametrize("size", [1, 3, 25])
def test_measured_values_win_in_a_pool_with_no_pattern(size, method):
    choices, values = (
        points(size, 2),
        torch.randn(size, 2, generator=torch.Generator().manual_seed(0)).double(),
    )
    run = AdaptiveEpsilonPAL(choices=choices, epsilon=0.05, noise_std=0, method=method, seed=0)
    result = run_steps(run, lambda X: values[run.indices(X)], 30).result()
    assert result.converged
    torch.testing.assert_close(result.Y, values[result.indices], atol=1e-3, rtol=0)
    assert_promise(values[result.indices], values, 0.05)


def test_a_large_pool():
    choices = points(100_000, 30)
    run = AdaptiveEpsilonPAL(choices=choices, noise_std=0, seed=0)
    run.tell(choices[:70], two_bowls(choices[:70]))
    batch = run.ask(4)
    assert torch.equal(choices[run.indices(batch)], batch) and run.indices(batch).min() >= 70


@pytest.mark.skipif(not DATA.exists(), reason="the published tables are not in this repository")
def test_a_published_table_with_a_category_and_repeats():
    run = Job(public_table(DATA, "suzuki_case_4"), "paths", 0, 100)()
    assert run["stopped"] and run["error"] <= 1


@pytest.mark.parametrize("method", METHODS)
def test_discrete_categorical_and_fixed_inputs(method, tmp_path):
    def f(X):
        return two_bowls(X[:, :2]) + double([[0, 0], [-0.5, -0.5], [0.1, -0.1]])[X[:, 2].long()]

    levels = [0.0, 0.25, 0.6, 1.0]
    space = {"discrete_dims": {1: levels}, "cat_dims": {2: [0, 1, 2]}, "epsilon": 0.06}
    result, proposed = finish(f, [[0, 0, 0, 5], [1, 1, 2, 5]], tmp_path, **space, **method)
    for X in (result.X, result.train_X, proposed, result.cells.lower, result.cells.upper):
        assert set(X[:, 1].tolist()) <= set(levels) and set(X[:, 2].tolist()) <= {0, 1, 2}
        assert (X[:, 3] == 5).all()
    everything = torch.cartesian_prod(grid(1, 101)[:, 0], double(levels), double([0, 1, 2]))
    assert_promise(f(result.X), f(everything), 0.06)


def test_the_order_of_categories_does_not_matter():
    X = torch.cat([points(15, 1), (torch.arange(15) % 3).double()[:, None]], dim=-1)
    relabelled = torch.stack([X[:, 0], double([1, 2, 0])[X[:, 1].long()]], dim=-1)
    means = []
    for designs in (X, relabelled):
        run = AdaptiveEpsilonPAL([[0, 0], [1, 2]], cat_dims=[1], noise_std=0.01, seed=0)
        run.tell(designs[:12], two_bowls(X[:12] / 2))
        means.append(run.model.posterior(designs[12:]).mean)
    torch.testing.assert_close(*means)


def test_a_space_of_only_integers():
    result = find_pareto_set(
        lambda X: two_bowls(X / 9), [[0, 0], [9, 9]], discrete_dims=[0, 1], seed=0
    )
    assert result.converged and torch.equal(result.train_X, result.train_X.round())
    assert_promise(two_bowls(result.X / 9), two_bowls(grid(2, 10)), result.epsilon)


@pytest.mark.parametrize("method", METHODS)
def test_an_inequality_that_cuts_the_front(method, tmp_path):
    below = [(torch.tensor([0, 1]), double([-1, -1]), -0.8)]
    result, proposed = finish(
        two_bowls, UNIT_2D, tmp_path, inequality_constraints=below, epsilon=0.04, **method
    )
    assert torch.cat([result.X, result.train_X, proposed]).sum(-1).max() <= 0.8 + 1e-9
    assert_promise(two_bowls(result.X), two_bowls(grid(2)[grid(2).sum(-1) <= 0.8]), 0.04)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("least", [0, 1])
def test_proposals_are_feasible_where_the_centre_is_not(least, method):
    inputs = list(range(7))
    limits = [(inputs, [-1] * 7, -1), (inputs, [1] * 7, least)]
    result = find_pareto_set(
        two_bowls,
        UNIT_1D.repeat(1, 7),
        inequality_constraints=limits,
        max_evals=22,
        max_cells=600,
        seed=0,
        **method,
    )
    X = torch.cat([result.X, result.train_X])
    assert X.min() >= 0 and least - 1e-9 <= X.sum(-1).min() <= X.sum(-1).max() <= 1 + 1e-9
    assert result.num_evals > 16 and len(result.train_X[:16].unique(dim=0)) == 16


@pytest.mark.parametrize(
    ("problem", "epsilon"), [(BNH, [7, 2.3]), (ConstrainedBraninCurrin, [3.5, 0.35])]
)
def test_outcome_constraints(problem, epsilon, tmp_path):
    problem = problem(negate=True)

    def f(X):
        return torch.cat([problem(X), -problem.evaluate_slack(X)], dim=-1)

    constraints = [lambda Y, i=i: Y[..., 2 + i] for i in range(problem.num_constraints)]
    result, _ = finish(
        f, problem.bounds, tmp_path, epsilon=epsilon, objective=first_two, constraints=constraints
    )
    assert (f(result.X)[:, 2:] <= result.constraint_tolerance).all()
    Y = f(problem.bounds[0].lerp(problem.bounds[1], grid(2)))
    assert_promise(problem(result.X), Y[(Y[:, 2:] <= 0).all(-1), :2], double(epsilon))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("radius", "status"), [(0.08, "converged"), (0.0, "infeasible")])
def test_a_start_with_nothing_feasible(radius, status, method):
    def f(X):
        return torch.cat([two_bowls(X), (X - 0.5).square().sum(-1, keepdim=True)], dim=-1)

    limit = radius**2 if radius else -0.05
    result = find_pareto_set(
        f,
        UNIT_2D,
        epsilon=0.05,
        noise_std=0,
        objective=first_two,
        constraints=[lambda Y: Y[..., 2] - limit],
        constraint_tolerance=0.002,
        seed=0,
        **method,
    )
    assert (result.train_Y[:6, 2] > limit).all() and result.status == status
    assert (f(result.X)[:, 2] <= limit + 0.002).all() and bool(len(result.X)) == bool(radius)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("d", [1, 2])
def test_a_region_that_fails_is_named_and_the_rest_is_covered(d, method, tmp_path):
    def truth(X):
        return two_bowls(X - 0.25)

    def f(X):
        return truth(X).masked_fill(X[:, :1] > 0.8, math.nan)

    result, _ = finish(f, UNIT_1D.repeat(1, d), tmp_path, epsilon=0.04, **method)
    assert result.X[:, 0].max() <= 0.8 and any("unresolved region" in c for c in result.caveats)
    assert result.cells.lower[result.cells.failed, 0].min() > 0.7
    # With a depth limit, the promise is only about the centres of cells.
    reach = 0.06 if "max_depth" in method else 0.04
    assert_promise(truth(result.X), truth(grid(d)[grid(d)[:, 0] <= 0.8]), reach)


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_method_decides_the_cell_on_a_failing_regions_edge(seed):
    def f(X):
        return two_bowls(X - 0.25).masked_fill(X > 0.8, math.nan)

    result = find_pareto_set(f, UNIT_1D, epsilon=0.04, noise_std=0, seed=seed, **METHODS[2])
    assert result.converged and result.cells.lower[result.cells.failed].min() > 0.7
    centres = grid(1, 2**10 + 1)[1::2]  # of the deepest cells, which the promise is about
    assert_promise(f(result.X), f(centres[centres[:, 0] <= 0.8]), 0.04)


def test_a_function_that_always_fails_ends_at_the_budget():
    result = find_pareto_set(lambda X: X.repeat(1, 2) * math.nan, UNIT_1D, max_evals=9)
    assert (
        result.status == "max_evals" and not len(result.X) and "9 evaluations failed" in str(result)
    )


@pytest.mark.parametrize("model", ["independent", "multitask"])
def test_a_third_of_one_objective_is_missing(model):
    measure, calls = noisy(two_bowls, 0.003), []

    def f(X):
        calls.append(X)
        return measure(X) * double([1, 1 if len(calls) % 3 else math.nan])

    result = find_pareto_set(f, UNIT_2D, epsilon=0.03, model=model, seed=0)
    assert result.converged and result.train_Y[:, 1].isnan().sum() == result.num_evals // 3
    assert_promise(two_bowls(result.X), two_bowls(grid(2)), 0.03)


def test_a_fallback_model_does_not_skip_categories():
    X = torch.cartesian_prod(grid(1, 8)[:, 0], torch.arange(4.0).double())
    Y = two_bowls(X[:, :1]) + (X[:, 1:] == 2)
    model = MixedSingleTaskGP(X, Y, cat_dims=[1], train_Yvar=torch.full_like(Y, 1e-4))
    space = {"bounds": [[0, 0], [1, 3]], "cat_dims": [1], "epsilon": 0.2}
    assert certify(model, max_cells=1, **space).certified_epsilon.min() > 1e9
    result = certify(model, **space)
    assert result.converged and (result.X[:, 1] == 2).all()


def test_a_pool_with_nothing_left_to_measure_is_done():
    run = AdaptiveEpsilonPAL(choices=points(9, 2), epsilon=1e-12, noise_std=0, seed=0)
    assert run_steps(run, two_bowls, 12).done and run.result().num_evals == 9
