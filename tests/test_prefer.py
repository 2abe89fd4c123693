"""A run for one design, against brute force, in every way in."""

import math
import pickle

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from helpers import UNIT_2D, double, grid, noisy, points, run_steps, smooth_model, two_bowls

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Real,
    certify,
    find_pareto_set,
    fit_model,
    qEpsilonPAL,
)
from botorch_epal.engine.methods.paths import sampling
from botorch_epal.exceptions import InputError

EPSILON = 0.02
AIM = {"aim": [-0.05, -0.2]}
EXACT = {"epsilon": EPSILON, "noise_std": 0, "seed": 0}


def worst_lead(Y, aim=AIM["aim"]):
    return ((Y - double(aim)) / EPSILON).amin(-1)


def with_limit(Y, spare):
    return (Y[..., 0] / EPSILON).masked_fill(Y[..., 1] < -0.1 + spare * EPSILON, -math.inf)


# Each preference, with its worth in units of ε among designs that have some ε to spare.
WORTHS = {
    "best": ({"best": 0, "at_least": {1: -0.1}}, with_limit),
    "weights": ({"weights": [1, 3]}, lambda Y, _: Y @ double([1, 3]) / (4 * EPSILON)),
    "aim": (AIM, lambda Y, _: worst_lead(Y)),
    "balanced": ("balanced", lambda Y, _: worst_lead(Y, [0, 0])),
}


def assert_best(result, worth=WORTHS["aim"][1], designs=None):
    truth = two_bowls(grid(2) if designs is None else designs)
    assert result.converged and len(result.X) == 1
    assert worth(Y := two_bowls(result.X[:, :2]), 0) >= worth(truth, 1).max() - 1
    assert (result.lower - 1e-4 <= Y).all() and (result.upper + 1e-4 >= Y).all()


@pytest.mark.parametrize("choices", [None, points(300, 2)], ids=["box", "pool"])
@pytest.mark.parametrize("kind", WORTHS)
def test_a_run_proves_the_design_that_is_wanted(kind, choices):
    prefer, worth = WORTHS[kind]
    options = EXACT | {"prefer": prefer, "choices": choices, "max_evals": 60}
    assert_best(find_pareto_set(two_bowls, UNIT_2D, q=2, **options), worth, choices)


def test_one_design_takes_fewer_evaluations_than_the_front():
    def evaluations(**options):
        f = noisy(two_bowls, 0.015)
        options |= EXACT | {"noise_std": 0.015, "choices": points(400, 2)}
        return find_pareto_set(f, q=2, max_evals=200, **options).num_evals

    assert evaluations(prefer=AIM) < 0.8 * evaluations()


@pytest.mark.parametrize("options", [{"method": "posterior"}, {"model": "multitask"}], ids=str)
def test_other_methods_and_models(options):
    assert_best(find_pareto_set(two_bowls, UNIT_2D, prefer=AIM, q=3, **EXACT, **options))


def test_the_papers_method_says_that_it_has_no_preference():
    with pytest.raises(InputError, match="paper"):
        AdaptiveEpsilonPAL(UNIT_2D, method="paper", prefer=AIM)


def react(heat, time):
    return {"yield": 90 - 60 * (heat - 0.8) ** 2 + 5 * time, "waste": 2 + 6 * heat * time} | {
        "purity": 100 - 8 * time
    }


SPACE = {"heat": Real(0, 1), "time": Real(0, 1)}
NAMED = {"maximize": {"yield": True, "waste": False}, "noise_std": 0, "seed": 0}


@pytest.mark.parametrize("epsilon", [0.2, "5%"])
def test_limits_name_any_output_and_the_result_is_in_the_users_units(epsilon):
    prefer = {"best": "yield", "at_most": {"waste": 6}, "at_least": {"purity": 95}}
    epsilon = {"yield": 0.5, "waste": epsilon}
    result = find_pareto_set(react, SPACE, **NAMED, epsilon=epsilon, prefer=prefer, q=2)
    (row,) = result.to_frame().to_dict("records")
    truth = react(row["heat"], row["time"])
    assert result.converged and truth["purity"] >= 95 and truth["waste"] <= 6
    assert truth["yield"] >= react(0.8, 0.6)["yield"] - 0.5
    assert {name: row[name] for name in truth} == pytest.approx(truth, abs=0.3)
    assert "the highest yield, with purity at least 95 and waste at most 6" in repr(result)


def test_directions_give_weights_their_signs_and_constraints_hold():
    options = {"prefer": {"weights": {"yield": 1, "waste": 3}}, "epsilon": 0.1}
    result = find_pareto_set(
        react, SPACE, **NAMED, **options, constraints=[lambda Y: Y["purity"] - 98], q=2
    )
    own, every = react(*result.X.T), react(*grid(2).T)
    best = (every["yield"] - 3 * every["waste"])[every["purity"] <= 97.8].max()
    assert result.converged and own["purity"] <= 98
    assert own["yield"] - 3 * own["waste"] >= best - 0.4


def test_an_output_that_does_not_count_is_not_paid_for():
    f = [lambda X, j=j: two_bowls(X)[:, j] for j in range(2)]
    result = find_pareto_set(f, UNIT_2D, costs=[1, 10], prefer={"best": 0}, **EXACT)
    assert result.converged and two_bowls(result.X)[0, 0] > -EPSILON
    assert result.train_Y[8:, 1].isnan().all()


def test_costs_and_a_fidelity():
    def f(j):
        return lambda X: two_bowls(X[:, :2])[:, j] + 0.05 * (1 - X[:, 2])

    prices = {"costs": [1, 4], "target_fidelities": {2: 1.0}, "fidelity_cost": {0: 0.1}}
    bounds = [[0, 0, 0], [1, 1, 1]]
    result = find_pareto_set([f(0), f(1)], bounds, prefer=AIM, q=3, **prices, **EXACT)
    assert_best(result)
    assert result.X[0, 2] == 1 and (result.train_X[:, 2] < 1).any()


def test_a_preference_is_saved_changed_and_taken_back(tmp_path):
    run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, **EXACT), two_bowls, 2, q=5)
    run.update(prefer=AIM, max_evals=50)
    run.save(tmp_path / "run.npz")
    loaded = AdaptiveEpsilonPAL.load(tmp_path / "run.npz")
    assert torch.equal(X := run.ask(2), loaded.ask(2))
    loaded.tell(X, two_bowls(X))
    assert_best(pickle.loads(pickle.dumps(run_steps(loaded, two_bowls, 20, q=2).result())))
    loaded.update(prefer=None)
    assert len(loaded.result().X) > 5


def test_a_botorch_loop():
    X, options = points(8, 2), {"epsilon": EPSILON, "prefer": AIM}
    for _ in range(25):
        model = fit_model(X, two_bowls(X), UNIT_2D, noise_std=0)
        if (acqf := qEpsilonPAL(model, UNIT_2D, **options)).done:
            break
        X = torch.cat([X, optimize_acqf(acqf, UNIT_2D, 2, 2, 64, sequential=True)[0]])
    assert_best(acqf.result)
    assert torch.equal(certify(model, UNIT_2D, **options).X, acqf.result.X)


def test_the_chance_is_that_of_botorchs_own_posterior():
    choices = points(40, 2, seed=1)
    X = torch.cat([choices[:14], points(6, 2, seed=2)])
    model = smooth_model(X, two_bowls(X), noise_std=0.02)
    result = certify(model, choices=choices, epsilon=EPSILON, prefer=AIM, method="paths")
    torch.manual_seed(0)
    worths = worst_lead(model.posterior(choices).rsample(torch.Size([20_000])).detach())
    regret = worths.amax(-1) - worths[:, result.indices[0]]
    assert 0.1 < (chance := (regret <= 1).double().mean()) < 0.97
    assert result.chance == pytest.approx(float(chance), abs=0.05)
    assert regret.quantile(0.95) < result.certified_epsilon[0] / EPSILON < regret.quantile(0.995)


@pytest.mark.parametrize("kind", ["best", "weights", "aim"])
def test_a_pools_closed_form_is_near_its_paths_and_draws_none(kind, monkeypatch):
    choices, ratios = points(200, 2), []
    for seed in range(3):
        options = {"epsilon": EPSILON / 4, "noise_std": 0.02, "prefer": WORTHS[kind][0]}
        run = AdaptiveEpsilonPAL(choices=choices, seed=seed, **options)
        run.tell(X := choices[30 * seed :][:30], noisy(two_bowls, 0.02, seed)(X))
        with monkeypatch.context() as patch:
            patch.setattr(sampling.PathSampler, "__init__", None)
            run.ask()
        history = run.result().history
        ratios.append(float(run._run.gaps[30] * EPSILON / 4 / history[-1, 0]))
    assert 0.4 < np.exp(np.log(ratios).mean()) < 1.5


@pytest.mark.parametrize(
    ("prefer", "words"),
    [
        ("best", "balanced"),
        ({"bset": "yield"}, "best"),
        ({"best": "yeild"}, "'yield'"),
        ({"best": "yield", "aim": {"yield": 1}}, "only one"),
        ({"weights": {"yield": 1, "waste": -1}}, "signs"),
        ({"aim": [1, 2, 3]}, "3 numbers"),
        ({"at_most": {"waste": "5"}}, "finite number"),
        ({"at_most": {"waste": 1}, "at_least": {"waste": 2}}, "below"),
    ],
)
def test_a_wrong_preference_is_refused_before_any_evaluation(prefer, words):
    with pytest.raises(InputError, match=words):
        AdaptiveEpsilonPAL(SPACE, **NAMED, prefer=prefer)
