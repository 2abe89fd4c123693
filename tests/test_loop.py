import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from distributed import Client, LocalCluster
from helpers import UNIT_1D, UNIT_2D, assert_promise, grid, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set
from botorch_epal.exceptions import InputError

OPTIONS = {"epsilon": 0.03, "noise_std": 0, "seed": 0}


def failing_at(call, error):
    finished, lock, count = [], threading.Lock(), iter(range(1, 999))

    def f(X):
        with lock:
            if next(count) == call:
                raise error
            finished.append(X)
        return two_bowls(X)

    return f, finished


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_finished_evaluations_survive_an_error(error):
    f, finished = failing_at(9, error("the rig broke"))
    with pytest.raises(error, match="the rig broke") as caught:
        find_pareto_set(f, UNIT_2D, **OPTIONS)
    assert torch.equal(caught.value.optimizer.result().train_X, torch.cat(finished))
    assert ".optimizer" in caught.value.__notes__[0]


def test_evaluations_in_flight_survive_an_error():
    f, finished = failing_at(9, ValueError())
    with ThreadPoolExecutor(3) as executor, pytest.raises(ValueError) as caught:
        find_pareto_set(f, UNIT_2D, q=3, executor=executor, **OPTIONS)
    kept = caught.value.optimizer.result().train_X
    assert sorted(kept.tolist()) == sorted(torch.cat(finished).tolist())


def test_a_rejected_result_is_kept():
    with pytest.raises(InputError, match="finite") as caught:
        find_pareto_set(
            lambda X: two_bowls(X).index_fill(0, torch.tensor(1), math.inf), UNIT_2D, q=3
        )
    ((X, Y),) = caught.value.unrecorded
    assert torch.equal(Y[0], two_bowls(X)[0])


def test_a_slow_evaluation_does_not_hold_up_the_others():
    calls, lock, released, running = [], threading.Lock(), threading.Event(), [0]

    def f(X):
        with lock:
            calls.append(X)
            is_first = len(calls) == 1
            running.append(running[-1] + 1)
            if len(calls) == 12:
                released.set()
        assert not is_first or released.wait(120)
        with lock:
            running.append(running[-1] - 1)
        return two_bowls(X)

    with ThreadPoolExecutor(8) as executor:
        result = find_pareto_set(
            f, UNIT_2D, epsilon=1e-4, q=3, executor=executor, max_evals=14, seed=0
        )
    assert result.num_evals == len(calls) == 14 and 2 <= max(running) <= 3


def test_the_budget_cuts_the_last_batch_and_pending_designs_resume_first(tmp_path, capsys):
    run = AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS)
    pending = run.ask(3)
    run.save(tmp_path / "run")
    result = find_pareto_set(
        two_bowls, UNIT_2D, q=4, max_evals=7, checkpoint=tmp_path / "run", progress=True, **OPTIONS
    )
    assert result.status == "max_evals" and result.num_evals == 7
    assert torch.equal(result.train_X[:3], pending) and "7/7" in capsys.readouterr().err


def test_a_dask_cluster_with_a_worker_that_dies(tmp_path):
    marker = tmp_path / "died"

    def f(X):
        if X[0, 0] > 0.5 and not marker.exists():
            marker.touch()
            os._exit(1)
        return -torch.cat([(X - 0.2).square(), (X - 0.7).square()], dim=-1)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        result = find_pareto_set(f, UNIT_1D, q=2, executor=client.get_executor(), **OPTIONS)
    assert marker.exists() and result.converged
    assert_promise(two_bowls(result.X), two_bowls(grid(1)), 0.03)
