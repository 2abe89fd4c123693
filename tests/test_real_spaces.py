"""Conditions, steps, one objective, known outputs and lattices."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import UNIT_2D, assert_promise, double, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, Choice, Integer, Real, find_pareto_set
from botorch_epal.exceptions import EpalWarning, InputError

NESTED = {
    "x": Real(0, 1),
    "nesterov": Choice([False, True], when={"decay": [1, 2]}),
    "optimiser": ["adam", "sgd"],
    "decay": Integer(0, 2, when={"optimiser": "sgd"}),
    "beta": Real(0, 1, when={"optimiser": ["adam"]}),
}
AB = {"maximize": {"a": True, "b": True}, "noise_std": 0, "seed": 0}
METHODS = ["paths", "posterior", "paper"]


def nested(x, optimiser, decay, nesterov, beta):
    assert (decay is None) == (optimiser == "adam") == (beta is not None)
    assert (nesterov is None) == (decay in (None, 0))
    loss = 0.3 + (beta - 0.5) ** 2 if decay is None else 0.1 * (2 - decay) + 0.1 * (not nesterov)
    return {"a": -((x - 0.2) ** 2) - loss, "b": -((x - 0.7) ** 2) - loss}


@pytest.mark.parametrize("method", METHODS)
def test_nested_conditions_under_every_method(method, tmp_path):
    options = AB | {"method": method, "epsilon": 0.05, "checkpoint": tmp_path / "run"}
    find_pareto_set(nested, NESTED, max_evals=9, **options, max_depth=12)
    result = find_pareto_set(
        nested, NESTED, max_evals=20 if method == "paper" else 90, **options, max_depth=12
    )
    values = [
        nested(**row)
        for row in result.to_frame()[list(NESTED)]
        .astype(object)
        .replace(np.nan, None)
        .to_dict("records")
    ]
    assert result.converged or method == "paper"
    best = two_bowls(torch.linspace(0, 1, 101).double()[:, None])
    assert_promise(double(pd.DataFrame(values).to_numpy()), best, result.certified_epsilon)


def test_designs_that_differ_only_where_inactive_are_one():
    run = AdaptiveEpsilonPAL(NESTED, **AB)
    batch = run.ask(12)
    adam = batch[batch.optimiser == "adam"]
    run.tell(adam.assign(decay=2, nesterov="?", a=1.0, b=adam.x))
    assert set(run.pending.optimiser) == {"sgd"} and run.trials().decay[adam.index].isna().all()
    with pytest.raises(InputError, match="'decay', row 0 is empty"):
        run.tell({"x": 0.5, "optimiser": "sgd", "decay": None, "a": 1, "b": 1})
    run.tell({"x": 0.5, "optimiser": "sgd", "decay": 0, "a": 1, "b": 1})
    run.update(bounds={"beta": Real(0, 5, when={"optimiser": ["adam"]})})
    held = run.ask(4, fixed={"nesterov": True})
    assert held.nesterov.all() and held.decay.isin([1, 2]).all() and held.beta.isna().all()
    small = AdaptiveEpsilonPAL({key: NESTED[key] for key in ("nesterov", "optimiser", "decay")})
    assert len(small.ask(20)) == 1 + 1 + 2 * 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Integer(10, 100, 10), "step="),
        (lambda: Real(1, 10, "uniform"), "step="),
        (lambda: Real(1, 10, log=True, step=1), "both step and log"),
        (lambda: Integer(1, 10, step=0.5), "whole numbers"),
        (lambda: Choice("abc"), "list of levels"),
        (lambda: {"a": Choice([1, 2], when={"b": 1}), "b": Choice([1], when={"a": 1})}, "cycle"),
        (lambda: {"kind": ["poly"], "n": Integer(1, 3, when={"kind": "pol"})}, "nearest is 'poly'"),
        (lambda: {"kind": ["poly"], "n": Integer(1, 3, when={"knd": "poly"})}, "input 'knd'"),
        (lambda: {"x": Real(0, 1), "n": Integer(1, 3, when={"x": 0.5})}, "levels of a Choice"),
    ],
)
def test_a_bad_space_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        AdaptiveEpsilonPAL(make())


def test_steps_and_ordered_levels_stand_in_linear_constraints():
    space = {
        "x": Real(0, 1, step=0.1),
        "n": Integer(10, 100, step=30),
        "size": Choice([64, 16, 4], ordered=True),
        "grade": Choice(["low", "high"], ordered=True),
    }
    run = AdaptiveEpsilonPAL(space, inequality_constraints=[(["x", "n", "size"], [100, -1, -1], 0)])
    levels = ([i / 10 for i in range(11)], [10, 40, 70, 100], [4, 16, 64], ["low", "high"])
    legal = {x for x in itertools.product(*levels) if round(100 * x[0]) >= x[1] + x[2]}
    assert set(run.ask(999).itertuples(index=False, name=None)) == legal


def test_a_level_matches_up_to_floating_point_error():
    run = AdaptiveEpsilonPAL({"x": [0.1 * i for i in (3, 6, 9)]}, **AB)
    run.tell({"x": 0.3, "a": 1, "b": 2})
    assert run.trials().x.tolist() == [0.1 * 3]
    with pytest.raises(InputError, match="The nearest is 0.3"):
        run.tell({"x": 0.39, "a": 1, "b": 2})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_constrained", [False, True])
def test_one_objective(method, is_constrained):
    def f(x):
        return {"loss": (x - 0.7) ** 2, "size": x}

    options = {"maximize": {"loss": False}, "epsilon": 0.02, "method": method, "max_depth": 8}
    constraints = [lambda Y: Y["size"] - 0.4] * is_constrained
    result = find_pareto_set(
        f, {"x": Real(0, 1)}, constraints=constraints, noise_std=0, seed=0, **options
    )
    assert result.converged and (len(result.X) == 1 or method != "paths")
    assert (result.X - 0.7).square().min() <= 0.09 * is_constrained + 0.02
    assert result.X.max() <= (0.4 + result.constraint_tolerance.sum() if is_constrained else 1)
    assert "loss" in repr(result)


def test_one_objective_without_names():
    result = find_pareto_set(lambda X: two_bowls(X)[:, 0], UNIT_2D, q=2, noise_std=0, seed=0)
    assert result.converged and two_bowls(result.X)[0, 0] >= -result.epsilon


@pytest.mark.parametrize("method", METHODS)
def test_a_column_of_choices_is_known_exactly(method):
    price = np.random.default_rng(0).uniform(1, 9, 40).round(2)
    table = pd.DataFrame({"x": np.linspace(0, 1, 40), "price": price})
    options = {"maximize": {"gain": True, "price": False}, "epsilon": 0.1, "method": method}
    result = find_pareto_set(
        lambda x: {"gain": math.sin(3 * x)}, choices=table, noise_std=0, seed=0, **options
    )
    assert result.converged and result.num_evals < 60
    np.testing.assert_allclose(result.lower[:, 1], price[result.indices], atol=1e-9)
    truth = double(np.column_stack([np.sin(3 * table.x), -price]))
    assert_promise(truth[result.indices], truth, 0.1)
    lab = AdaptiveEpsilonPAL(choices=table, **options)
    batch = lab.ask(2)
    lab.tell(batch[["x"]].assign(gain=1.0))
    assert lab.result().train_Y[:, 1].tolist() == batch.price.tolist() and lab.pending.empty


def test_many_descriptors_still_get_a_model():
    run = AdaptiveEpsilonPAL(choices=np.random.default_rng(0).random((60, 100)), seed=0)
    run.tell(X := run.ask(20), two_bowls(X))
    assert run.model is not None


@pytest.mark.parametrize(
    ("weights", "total", "upper"),
    [([1] * 5, 100, 100), ([1, -2, 0], 0, 1000), ([3, 5, 7], 900, 300)],
)
def test_a_lattice_under_an_equality_is_sampled_widely_and_searched(weights, total, upper):
    names = [f"x{i}" for i in range(len(weights))]
    run = AdaptiveEpsilonPAL(
        dict.fromkeys(names, Integer(0, upper)),
        equality_constraints=[(names, weights, total)],
        **AB,
    )
    for q in (10, 30, 1, 1):
        batch = run.ask(q)
        assert len(batch) == q and (batch @ weights == total).all() and batch.min().min() >= 0
        run.tell(batch.assign(a=np.sin(batch.x0 / 9), b=np.cos(batch.x1 / 7)))
    assert (run.trials()[names].std() > upper / 20).all()


def test_an_empty_ask_is_explained():
    run = AdaptiveEpsilonPAL({"n": Integer(1, 2)})
    run.ask(2)
    with pytest.warns(EpalWarning, match="not done"):
        assert run.ask().empty


def test_failing_regions_go_by_log_scales():
    space = AdaptiveEpsilonPAL({"rate": Real(1e-5, 1e-1, log=True)})._run.settings.space
    places = space.embed(double([[1e-5], [1e-4], [1e-1]]))[:, 0]
    torch.testing.assert_close(places, double([0, 0.25, 1]))
