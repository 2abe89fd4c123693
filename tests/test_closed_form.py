"""A pool's step without paths, against brute force and the plain posterior."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from helpers import double, grid, look_up, noisy, points, run_steps, two_bowls, uneven_table

from botorch_epal import AdaptiveEpsilonPAL, fit_model, qEpsilonPAL
from botorch_epal.engine.methods.partition import undominated_boxes
from botorch_epal.engine.methods.paths import closed_form, sampling
from botorch_epal.engine.surrogates import rank_one


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_boxes_hold_exactly_what_is_not_dominated(m):
    Y = (8 * points(60, m, seed=m)).round().view(5, 12, m) - 1  # with ties, and below the origin
    origin, top = torch.zeros(m).double(), torch.full((m,), 8.0).double()
    lower, upper = undominated_boxes(Y, origin, top, 1000)
    probes = 8 * points(500, m, seed=9)[:, None, None]
    inside = ((lower < probes) & (probes <= upper)).all(-1).sum(-1)
    assert torch.equal(inside, (~(probes <= Y).all(-1).any(-1)).long())
    if m > 1:
        volume = DominatedPartitioning(origin, Y[0]).compute_hypervolume()
        assert (upper.minimum(top) - lower).clamp_min(0).prod(-1)[0].sum() == 8**m - volume


def test_rank_one_updates_equal_the_posterior_and_do_not_depend_on_what_is_remembered():
    choices, Y = uneven_table()
    order = torch.tensor(np.random.default_rng(0).permutation(len(choices)))[:44]
    order[42] = order[41]
    X, Y = choices[order], Y[order]
    Y[41, 1] = math.nan

    def predicted(n):
        options = {"choices": choices, "cat_dims": [0]}
        acqf = qEpsilonPAL(model := fit_model(X[:n], Y[:n], noise_std=0.01, **options), **options)
        points = acqf._analysis.certificate.candidates
        torch.testing.assert_close((points.mean, points.std), model.surrogate.predict(points.X))
        return torch.cat([points.mean, points.std]), model.surrogate.processes[0].num_fitted

    *_, (step_by_step, num_fitted) = map(predicted, range(40, 45))
    rank_one._remembered.clear()
    assert num_fitted < 44 and torch.equal(step_by_step, predicted(44)[0])


def rough(X):
    return two_bowls(X) + 0.03 * double(np.random.default_rng(1).normal(size=(len(X), 2)))


@pytest.mark.parametrize(
    "f, options",
    [
        (rough, {}),
        (two_bowls, {}),
        (noisy(two_bowls, 0.02), {"noise_std": 0.02}),
        (lambda X: (-6 * rough(X)).exp(), {"maximize": False, "limits": [(1, None), None]}),
        (lambda X: torch.cat([rough(X), rough(X.flip(-1) / 2)[:, :1]], -1), {}),
        (rough, {"constraints": [lambda Y: Y[..., 1] + 0.2], "objective": lambda Y: Y[..., :1]}),
    ],
)
def test_the_gap_is_near_that_of_many_paths_of_the_same_fit(f, options):
    choices, options = points(400, 2), dict(options)
    Y, noise = f(choices), options.pop("noise_std", 0)
    model = fit_model(choices[:25], Y[:25], choices=choices, noise_std=noise).best_fit()
    goal = {"choices": choices, "epsilon": 0.03, **options}
    certificate = qEpsilonPAL(model, **goal)._analysis.certificate
    errors = (
        replace(certificate.final.sampler, is_light=False)
        .full(certificate.X_returned)
        .challenges.error
    )
    assert isinstance(certificate.quick_certificate, closed_form.ClosedForm)
    low, high = errors.quantile(double([0.6, 0.997]))
    assert 0.7 * low < certificate.gap < 1.3 * high + 0.1


def test_paths_are_drawn_only_near_a_stop_or_for_a_result(monkeypatch):
    choices, draws, challenge = grid(2, 20), [], sampling.challenge
    monkeypatch.setattr(sampling, "challenge", lambda *args: draws.append(1) or challenge(*args))
    run = AdaptiveEpsilonPAL(choices=choices, epsilon=0.005, noise_std=0, seed=0)
    run_steps(run, look_up(choices, rough(choices)), 12, q=2)
    assert not run.done and not draws
    assert len(run.result().history) > 8 and draws


@pytest.mark.parametrize("seed", range(3))
def test_no_vote_is_spent_on_a_cost_that_is_known(seed):
    """The best choice of the next cheaper price is nearest to many, yet can never cover them."""
    choices = pd.DataFrame(points(300, 3, seed).numpy(), columns=["a", "b", "cost"])
    choices["cost"] = (4 * choices.cost).round()
    goal = {"maximize": {"gain": True, "cost": False}, "epsilon": {"gain": 0.02, "cost": 0.7}}
    run = AdaptiveEpsilonPAL(choices=choices, noise_std=0, seed=seed, **goal)
    told = choices[:25]
    run.tell(told.assign(gain=0.1 * told.cost + np.random.default_rng(seed).normal(0, 0.1, 25)))
    run.ask(1)
    votes = run._run.analysis.certificate.quick_certificate.votes
    assert votes.weight[votes.challenges.objective == 1].sum() < 0.01
