"""A run that knows its budget."""

import pytest
import torch
from helpers import UNIT_2D, noisy, points, run_steps, two_bowls
from test_scales import collapsing

from botorch_epal import AdaptiveEpsilonPAL, Status, find_pareto_set
from botorch_epal.engine.policies.certify import Certify
from botorch_epal.exceptions import EpalWarning
from botorch_epal.result import printed

OUT_OF_REACH = {"epsilon": 0.004, "noise_std": 0.01}


def distance_from_front(X):
    nearest = X.mean(-1, keepdim=True).clamp(0.2, 0.7)
    return (X - nearest).norm(dim=-1)


def test_a_run_ends_at_its_budget_and_goes_on_with_a_larger_one():
    run = AdaptiveEpsilonPAL(UNIT_2D, max_evals=10, **OUT_OF_REACH)
    first, second = run.ask(8), run.ask(8)
    with pytest.warns(EpalWarning, match="rest of max_evals"):
        assert (len(first), len(second), len(run.ask())) == (8, 2, 0) and not run.done
    run.tell(X := torch.cat([first, second]), two_bowls(X))
    assert run.done and run.result().status == Status.max_evals
    run.update(max_evals=11)
    assert not run.done and len(run.ask(4)) == 1


@pytest.mark.parametrize("q", [1, 2, 4])
def test_every_batch_has_the_size_that_was_asked_for(q):
    run, f = AdaptiveEpsilonPAL(UNIT_2D, max_evals=32, **OUT_OF_REACH), noisy(two_bowls, 0.01)
    run.tell(X := points(24, 2), f(X))
    for _ in range(8 // q):
        assert len(X := run.ask(q)) == q
        run.tell(X, f(X))
    assert run.done


@pytest.mark.parametrize("prefer", [None, "balanced"])
def test_nothing_is_spent_on_a_proof_that_is_out_of_reach(prefer, monkeypatch):
    def designs_for_the_proof(max_evals):
        calls.clear()
        run = AdaptiveEpsilonPAL(
            UNIT_2D, **OUT_OF_REACH, prefer=prefer, max_evals=max_evals, seed=0
        )
        run.tell(X := points(12, 2), f(X))
        run_steps(run, f, 2, q=2)
        return sum(calls)

    calls, propose, f = [], Certify.propose, noisy(two_bowls, 0.01)
    monkeypatch.setattr(Certify, "propose", lambda *a: calls.append(a[1]) or propose(*a))
    assert designs_for_the_proof(20) == 0 and designs_for_the_proof(2000) == 4


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_of_poor_results_does_not_look_promising(seed):
    options = {"epsilon": 1e-3, "prefer": {"best": 0}, "policy": "hypervolume", "seed": seed}
    run = AdaptiveEpsilonPAL(UNIT_2D, **options)
    run.tell(X := points(16, 2, seed), (f := noisy(collapsing, 0.002, seed))(X))
    assert (run_steps(run, f, 6).result().train_Y[16:, 0] > 0.9).sum() >= 5


@pytest.mark.parametrize("q", [1, 5])
@pytest.mark.parametrize("prefer", [None, "balanced"])
def test_the_printed_designs_were_measured(prefer, q):
    f, options = noisy(two_bowls, 0.01), OUT_OF_REACH | {"prefer": prefer, "seed": 0}
    result = find_pareto_set(f, UNIT_2D, max_evals=20, q=q, **options)
    assert result.status == Status.max_evals and printed(result).evaluated.all()
    assert distance_from_front(result.train_X[-2:]).max() < 0.15


def test_a_budget_that_is_large_enough_changes_nothing():
    options = {"epsilon": 0.05, "noise_std": 0, "seed": 0}
    free = run_steps(AdaptiveEpsilonPAL(UNIT_2D, **options), two_bowls, 30, q=2).result()
    planned = find_pareto_set(two_bowls, UNIT_2D, q=2, max_evals=500, **options)
    assert free.converged and torch.equal(free.train_X, planned.train_X)
