"""What an unfinished result says, limits, and the hypervolume policy."""

import math

import pandas as pd
import pytest
import torch
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from filelock import FileLock
from helpers import (
    UNIT_1D,
    UNIT_2D,
    assert_promise,
    double,
    grid,
    points,
    run_steps,
    smooth_model,
    two_bowls,
    uneven_table,
)
from test_names import GOAL, SPACE, train
from test_paths import sharpness
from test_verdict import has_caveat

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Real,
    certify,
    cli,
    find_pareto_set,
    fit_model,
    metrics,
    qEpsilonPAL,
)
from botorch_epal.exceptions import EpalWarning, InputError

METHODS = ["paths", "posterior", "paper"]


@pytest.mark.parametrize("method", METHODS)
def test_the_chance_is_that_of_exact_draws(method):
    X = points(5, 1)
    model = smooth_model(X, two_bowls(X), noise_std=0.01, lengthscale=0.3)
    result = certify(model, UNIT_1D, epsilon=0.03, method=method, max_depth=7)
    for some in (result, result.shortlist(4)):
        errors = sharpness["exact_errors"](model, some, grid(1, 200), 1500)
        # The two samples differ by 0.03 in deviation, and the grid misses a little of each error.
        assert some.chance == pytest.approx(float((errors <= 1).double().mean()), abs=0.14)
        assert 0.34 < (errors * 0.03 < some.likely_epsilon[0]).double().mean() < 0.66
    assert result.shortlist(1).chance < result.chance < 0.99


def test_an_unfinished_result_says_where_it_stands_and_what_to_do():
    result = find_pareto_set(train, SPACE, **GOAL, seed=0, max_evals=10)
    low, median, high = result.forecast
    assert 1 <= low <= median <= high
    for text in (repr(result), result._repr_html_()):
        assert "Not finished" in text and "higher accuracy and lower latency" in text
        assert "The chance that" in text and f"{median} more evaluations" in text
        assert "Stop: the budget is spent" in text and "raise max_evals" in text
    assert AdaptiveEpsilonPAL(SPACE, **GOAL).result().forecast.high == math.inf
    assert "no forecast" in repr(AdaptiveEpsilonPAL(UNIT_2D).result())


def test_an_early_shortlist_hides_no_measurement():
    X = torch.cat([points(8, 3), (0.2 + 0.5 * grid(1, 5)).repeat(1, 3)])
    run = AdaptiveEpsilonPAL(UNIT_1D.repeat(1, 3), epsilon=0.02, noise_std=0)
    run.tell(X, two_bowls(X))
    result = run.result()
    short = result.shortlist()
    assert (result.certified_epsilon > 0.04).all() and len(short.X) < len(result.X)
    assert metrics.epsilon_indicator(short.Y, two_bowls(X), 0.02) <= 0.5


def test_the_measured_front_is_that_of_the_feasible_trials():
    goal = {"maximize": {"a": True, "b": False}, "constraints": [lambda Y: Y["c"] - 1]}
    run = AdaptiveEpsilonPAL({"x": Real(0, 9)}, **goal, num_initial=99)
    a, b, c = [9, 5, 4, 3, 8, 7, 6], [0, 5, 6, 1, None, 2, 6], [2, 0, 0, 0, 0, 0, 0]
    run.tell(pd.DataFrame({"x": range(7), "a": a, "b": b, "c": c, "note": "n"}))
    run.remove(trials=[5])
    front = run.result().measured_front()
    assert front.index.tolist() == [3, 1, 6] and front.note.tolist() == ["n"] * 3


@pytest.mark.parametrize("method", METHODS)
def test_no_estimate_passes_a_limit(method):
    def f(x):
        return {"yield": min(100.0, 300 * x), "cost": x}

    options = {"maximize": {"yield": True, "cost": False}, "noise_std": 0, "method": method}
    run = AdaptiveEpsilonPAL(
        {"x": Real(0, 1)}, **options, epsilon={"yield": 2, "cost": 0.05}, max_depth=6
    )
    run.tell([{"x": x} | f(x) for x in (0, 0.1, 0.2, 0.3, 0.9, 1)])
    free, designs = run.result(), {"x": [0.0, 0.5, 0.7]}
    assert run.predict(designs).yield_upper.max() > 100
    run.update(limits={"yield": (0, 100), "cost": (None, 1)})
    run = AdaptiveEpsilonPAL.load(run.state_dict())
    result = run.result()
    assert result.upper[:, 0].max() <= 100 + 1e-9 and run.predict(designs).yield_upper.max() == 100
    assert (
        result.lower[:, 0].min() >= 0
        and (result.certified_epsilon <= free.certified_epsilon * 1.05).all()
    )
    with pytest.warns(EpalWarning, match="Trial 6 has 104 for output 'yield'"):
        run.tell({"x": 0.5, "yield": 104, "cost": 0.5})
    with pytest.raises(InputError, match="nearest is 'yield'"):
        run.update(limits={"yeild": (0, 1)})


def test_status_reads_a_run_that_is_in_use(tmp_path, capsys):
    path = tmp_path / "run.npz"
    result = find_pareto_set(train, SPACE, **GOAL, max_evals=9, checkpoint=path, progress=True)
    assert "a stop needs" in capsys.readouterr().err
    before = path.read_bytes()
    with FileLock(tmp_path / ".run.npz.lock"):
        cli.main(["status", str(path), "--plot", str(tmp_path / "pictures")])
    assert repr(result) in capsys.readouterr().out and path.read_bytes() == before
    assert len(list((tmp_path / "pictures").glob("*.png"))) == 3
    find_pareto_set(
        two_bowls, UNIT_2D, objective=torch.exp, max_evals=7, checkpoint=tmp_path / "own"
    )
    cli.main(["status", str(tmp_path / "own")])
    assert "7 done.\n  After 7 evaluations" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        cli.main(["status", str(tmp_path / "nothing")])


def test_a_slipped_decimal_point_is_named_and_a_rough_function_is_not_blamed():
    choices, Y = uneven_table()
    rows = torch.randperm(len(Y), generator=torch.Generator().manual_seed(0))[:50]
    for factor in (1, 10):
        told = Y[rows] + 3
        told[20, 1] *= factor
        run = AdaptiveEpsilonPAL(choices=choices, cat_dims=[0], epsilon=0.02, noise_std=0)
        run.tell(choices[rows], told)
        assert (
            has_caveat(run.result(), "a mistake")
            == has_caveat(run.result(), "trial 20")
            == (factor > 1)
        )


def test_pareto_cells_hold_designs_near_the_front():
    choices, Y = uneven_table()
    # The third is within ε of the second, but the first improves on it by over ε at no cost.
    Y[:4] = double([[1, 1], [1.035, 0.92], [0.99, 0.91], [0.98, 0.98]]) - 0.9
    run = AdaptiveEpsilonPAL(choices=choices, cat_dims=[0], epsilon=0.05, noise_std=0)
    run.tell(choices, Y)
    result = run.result()
    lead = (result.Y - Y.unsqueeze(1)) / 0.05  # of each returned design over each choice
    is_near = (lead.amax(-1) < 0.98).any(-1)
    is_outdone = ((lead.amin(-1) > 0) & (lead.amax(-1) > 1.02)).any(-1)
    is_rivalled = ((lead.amin(-1) > -0.1) & (lead.amax(-1) > 0.98)).any(-1)
    assert result.cells.pareto[is_near & ~is_rivalled].all() and (is_near & is_outdone).any()
    assert result.cells.discarded[is_outdone | (lead.amax(-1) > 1.02).all(-1)].all()


@pytest.mark.parametrize("q", [1, 3])
def test_the_hypervolume_policy_fills_the_feasible_front_and_still_stops(q):
    def f(X):
        return torch.cat([two_bowls(X), X[:, :1] - 0.55], dim=-1)

    def volume(X):
        return DominatedPartitioning(
            double([-0.5, -0.4]), two_bowls(X[X[:, 0] <= 0.55])
        ).compute_hypervolume()

    goal = {"objective": lambda Y: Y[..., :2], "constraints": [lambda Y: Y[..., 2]], "noise_std": 0}
    run = AdaptiveEpsilonPAL(
        UNIT_2D, **goal, ref_point=[-0.5, -0.4], epsilon=1e-4, policy="hypervolume", seed=0
    )
    X = run_steps(run, f, 18 // q, q).result().train_X
    assert volume(X) > 0.92 * volume(grid(1).repeat(1, 2))
    run.update(epsilon=0.03, ref_point=None)
    result = run_steps(run, f, 20, q).result()
    assert result.converged and not has_caveat(result, "unaudited")
    assert_promise(two_bowls(result.X), two_bowls(grid(2)[grid(2)[:, 0] <= 0.55]), 0.03)


@pytest.mark.parametrize("policy", [None, "hypervolume"])
def test_proposals_spread_over_a_slice_that_only_the_optimiser_knows(policy):
    def f(X):
        return (
            -torch.stack([(X[:, 0] - 0.25) ** 2, (X[:, 0] - 0.8) ** 2], -1) - (X[:, 1:] - 0.9) ** 2
        )

    torch.manual_seed(0)
    X = points(24, 2)
    for _ in range(7):
        acqf = qEpsilonPAL(smooth_model(X, f(X)), UNIT_2D, epsilon=0.02, policy=policy)
        X = torch.cat([X, optimize_acqf(acqf, UNIT_2D, 1, 4, 64, fixed_features={1: 0.3})[0]])
    x = X[24:, 0].sort().values
    assert 0.2 < x[0] < 0.38 and 0.67 < x[-1] < 0.85 and x.diff().max() < 0.2


def test_autocast_does_not_reach_a_certificate():
    X = points(20, 2)
    model = fit_model(X, two_bowls(X), UNIT_2D, noise_std=0)
    plain = certify(model, UNIT_2D, epsilon=0.05)
    with torch.autocast("cpu"):
        cast = certify(model, UNIT_2D, epsilon=0.05).shortlist(3)
    assert torch.equal(cast.certified_epsilon, plain.shortlist(3).certified_epsilon)


@pytest.mark.parametrize("order", ["rising", "falling"])
@pytest.mark.parametrize("limit", ["ref_point", "constraints"])
def test_the_hypervolume_policy_heads_for_a_limit_that_no_choice_seems_to_meet(limit, order):
    def f(X):
        return torch.cat([X, X + 0.1 * X.square(), 9 - X], dim=-1)[:, : 2 + (limit != "ref_point")]

    options = {"ref_point": [9, 9]}
    if limit == "constraints":
        options = {"objective": lambda Y: Y[..., :2], "constraints": [lambda Y: Y[..., 2]]}
    choices = grid(1, 4001)
    run = AdaptiveEpsilonPAL(
        choices=choices if order == "rising" else choices.flip(0),
        **options,
        policy="hypervolume",
        epsilon=0.01,
        noise_std=0,
        seed=0,
    )
    run.tell(choices[:2000:400], f(choices[:2000:400]))
    assert run.ask().item() > 0.95
