"""Timeouts, process pools, and files on unreliable systems."""

import errno
import multiprocessing
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from distributed import Client, LocalCluster
from filelock import FileLock
from helpers import UNIT_2D, run_steps, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set
from botorch_epal.campaign.evaluation import driver
from botorch_epal.exceptions import EpalWarning

OPTIONS = {"epsilon": 1e-4, "noise_std": 0, "seed": 0}


@pytest.mark.parametrize("workers", [1, 2])
def test_time_in_the_queue_is_no_failure(workers, monkeypatch):
    monkeypatch.setattr(driver, "MIN_STALL", 0.0)
    calls, released = [], threading.Event()

    def f(X):
        calls.append(X)
        released.wait(60 if len(calls) == 2 else 0.2)
        return two_bowls(X)

    with ThreadPoolExecutor(workers) as pool, pytest.warns(EpalWarning, match="took over"):
        options = {"executor": pool, "q": 6, "timeout": 0.7, "max_evals": 6}
        if workers == 1:
            with pytest.raises(TimeoutError, match="Every worker") as caught:
                find_pareto_set(f, UNIT_2D, **options, **OPTIONS)
            trials, rest = caught.value.optimizer.trials(), ["pending"] * 4
        else:
            trials, rest = find_pareto_set(f, UNIT_2D, **options, **OPTIONS).trials(), ["done"] * 4
        released.set()
    assert trials.state.tolist() == ["done", "failed", *rest]


def test_a_late_result_on_dask_replaces_its_failure(tmp_path):
    first = AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS).ask()

    def f(X):
        while torch.equal(X, first) and len(list(tmp_path.iterdir())) < 5:
            time.sleep(0.05)
        (tmp_path / str(float(X[0, 0]))).touch()
        time.sleep(0.6)
        return torch.cat([X.sum(-1, True), -X[:, :1]], dim=-1)

    cluster = LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, pytest.warns(EpalWarning, match="Trial 0"):
        # A worker that is still importing would start trial 0 too late for it to run out of time.
        client.run(lambda: __import__("botorch_epal").__name__)
        options = {"executor": client, "timeout": 1.5, "q": 2, "max_evals": 9, "num_initial": 9}
        result = find_pareto_set(f, UNIT_2D, **options, **OPTIONS)
    assert result.trials().state.tolist() == ["done"] * 9


@pytest.mark.filterwarnings("ignore:The model fails its checks")
def test_threads_keep_their_own_random_draws():
    draws = []

    def f(X):
        for _ in range(5):
            draws.append(float(torch.rand((), dtype=torch.float64)))
            time.sleep(0.02)
        return two_bowls(X)

    def slow_model(X, Y):
        time.sleep(0.05)
        return smooth_model(X, Y)

    with ThreadPoolExecutor(3) as pool:
        find_pareto_set(f, UNIT_2D, model=slow_model, executor=pool, q=3, max_evals=12, **OPTIONS)
    assert len(set(draws)) == len(draws) == 60


def test_an_error_pickles_with_its_results_whatever_the_functions():
    def f(X):
        if len(seen) == 3:
            raise RuntimeError("the rig broke")
        seen.append(X)
        return two_bowls(X)

    seen, code = [], {"objective": lambda Y: Y.exp()}
    curves = {"nonlinear_inequality_constraints": [lambda x: 5 - x.sum()]}
    with pytest.raises(RuntimeError) as caught:
        find_pareto_set(f, UNIT_2D, **code, **curves)
    copy = pickle.loads(pickle.dumps(caught.value)).optimizer
    assert copy.trials().state.tolist() == ["done"] * 3 + ["pending"]
    whole = AdaptiveEpsilonPAL.load(copy.state_dict(), **code, **curves)
    assert torch.equal(whole.result().train_X, torch.cat(seen))


def test_a_tensor_outlives_its_process():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        result = find_pareto_set(torch.cos, UNIT_2D, executor=pool, timeout=60, max_evals=1)
    assert torch.equal(result.train_Y, result.train_X.cos())


def test_a_checkpoint_that_cannot_be_locked_is_refused_before_any_evaluation(tmp_path, monkeypatch):
    def no_locks(*args, **kwargs):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", no_locks)
    with pytest.raises(OSError, match="No locks"):
        find_pareto_set(pytest.fail, UNIT_2D, checkpoint=tmp_path / "run", **OPTIONS)


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "optuna", "pymoo", "moocore", "psutil"]))
from botorch_epal.cli import main
for arguments in (["--help"], ["--version"], ["bench"]):
    try:
        main(arguments)
    except SystemExit as end:
        print("exit", end.code)
"""


def test_the_command_works_without_extras_and_names_the_one_it_needs():
    run = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert run.stdout.count("exit 0") == 2 and "exit 2" in run.stdout
    assert run.stderr.count("\n") == 1 and '".[bench]"' in run.stderr


def test_a_model_of_ones_own_is_seeded_without_touching_other_threads():
    drawn, weights = [], []

    def model(X, Y):
        weights.append([float(x) for x in (torch.rand(()), torch.randn_like(X[0, 0]))])
        thread = threading.Thread(target=lambda: drawn.append(float(torch.rand(()))))
        thread.start()
        thread.join()
        return smooth_model(X, Y)

    run = AdaptiveEpsilonPAL(UNIT_2D, model=model, epsilon=1e-3, num_initial=2, seed=0)
    run_steps(run, two_bowls, 5)
    assert len(set(drawn)) == len(drawn) == 3 and weights == [weights[0]] * 3
