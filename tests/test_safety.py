"""No result is lost, and none is misread, without a word."""

import math
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from filelock import FileLock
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

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set
from botorch_epal.campaign.io import saving
from botorch_epal.exceptions import CheckpointError, EpalWarning, InputError

EXACT = {"epsilon": 0.05, "noise_std": 0, "seed": 0}
X = points(20, 2)
Y = two_bowls(X)


def told(n, **options):
    run = AdaptiveEpsilonPAL(UNIT_2D, **EXACT | options)
    run.tell(X[:n], Y[:n])
    return run


def num_saved(path):
    return len(AdaptiveEpsilonPAL.load(path).state_dict()["data"]["X"])


def test_a_save_keeps_the_results_that_the_saver_lacks(tmp_path):
    path = tmp_path / "lab.npz"
    told(3).save(path)
    first, second = (AdaptiveEpsilonPAL.load(path) for _ in range(2))
    first.tell(X[3:7], Y[3:7])
    second.tell(X[7:9], torch.stack([Y[7], Y[8] * torch.nan]))
    for run in (first, second, first, second):
        run.save(path)
    trials = AdaptiveEpsilonPAL.load(path).trials()
    assert trials[["x0", "x1"]].to_numpy().tolist() == X[:9].tolist()
    assert trials.state.tolist() == ["done"] * 8 + ["failed"]
    with pytest.warns(EpalWarning, match="another run.*lab.kept-1.npz"):
        told(0).save(path)
    assert [num_saved(tmp_path / f"lab{x}.npz") for x in (".kept-1", "")] == [9, 0]


def test_two_results_for_one_pending_design_are_both_kept(tmp_path):
    (run := told(0)).ask(1)
    run.save(path := tmp_path / "lab.npz")
    first, second = (AdaptiveEpsilonPAL.load(path) for _ in range(2))
    first.tell(run.pending, [[1.0, 2.0]])
    second.tell(run.pending, [[3.0, 4.0]])
    for saver in (first, second, run, second):
        saver.save(path)
    assert AdaptiveEpsilonPAL.load(path).result().train_Y.tolist() == [[1, 2], [3, 4]]


def test_a_checkpoint_serves_one_run_and_outlives_a_killed_one(tmp_path):
    script = (
        "import sys; from botorch_epal import find_pareto_set\n"
        "f = lambda X: (print('in', flush=True), sys.stdin.read())\n"
        f"find_pareto_set(f, {UNIT_2D.tolist()}, checkpoint=sys.argv[1], **{EXACT})"
    )
    path, pipe = tmp_path / "run", subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script, path], stdin=pipe, stdout=pipe) as other:
        assert other.stdout.readline().strip() == b"in"
        with pytest.raises(CheckpointError, match="in use by another run"):
            find_pareto_set(pytest.fail, UNIT_2D, checkpoint=path, **EXACT)
        other.kill()
    assert find_pareto_set(two_bowls, UNIT_2D, checkpoint=path, max_evals=2, **EXACT).num_evals == 2


def test_nothing_is_saved_without_the_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SAVING_SECONDS", 0.01)
    told(3).save(path := tmp_path / "run.npz")
    with FileLock(tmp_path / ".run.npz.saving"), pytest.raises(CheckpointError, match="another"):
        told(5).save(path)
    assert num_saved(path) == 3


def test_a_save_keeps_the_mode_and_leaves_no_temporary_file(tmp_path):
    told(3).save(path := tmp_path / "run.npz")
    path.chmod(0o600)
    told(5).save(path)
    assert path.stat().st_mode & 0o777 == 0o600 and not list(tmp_path.glob("*.tmp"))


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder .*nowhere.$"):
        find_pareto_set(pytest.fail, UNIT_2D, checkpoint=tmp_path / "nowhere" / "run.npz")


@pytest.mark.parametrize("method", ["paths", "posterior"])
@pytest.mark.parametrize("mistake", [-1e300, -3.0])
def test_a_wrong_result_is_named_and_can_be_taken_back(mistake, method, tmp_path):
    run, wrong = told(0, noise_std=0.003, method=method), Y.clone()
    wrong[11, 1] = mistake
    run.tell(torch.cat([X, X + 0.01]), torch.cat([wrong, two_bowls(X + 0.01)]))
    run.save(tmp_path / "run")
    run = AdaptiveEpsilonPAL.load(tmp_path / "run")
    with warnings.catch_warnings(action="ignore"):
        assert any(
            "trial 11 (x0=" in caveat and "output 'y1'" in caveat for caveat in run.result().caveats
        )
    run.remove([11])
    with warnings.catch_warnings(action="error"):
        run.save(tmp_path / "run")
    result = run_steps(run, two_bowls, 20).result()
    assert result.converged and not result.caveats and result.train_Y.min() > -2


def test_masked_values_and_na_are_missing():
    run, hidden = told(0), np.array([[False, True], [False, False]])
    run.tell(X[:2], np.ma.masked_array(Y[:2].numpy(), hidden))
    run.tell(X[2:4], pd.DataFrame(Y[2:4].numpy()).astype("Float64").mask(hidden))
    assert run.result().train_Y.isnan().tolist() == 2 * hidden.tolist()


def test_a_hung_evaluation_times_out():
    release, first = threading.Event(), told(0).ask()

    def f(X):
        if torch.equal(X, first):
            release.wait()
        return two_bowls(X)

    with ThreadPoolExecutor(3) as pool:
        try:
            with pytest.warns(EpalWarning, match="took over 2 s"):
                result = find_pareto_set(f, UNIT_2D, q=2, executor=pool, timeout=2, **EXACT)
        finally:
            release.set()
    assert result.converged and torch.equal(result.train_X[result.train_Y[:, 0].isnan()], first)
    with pytest.raises(InputError, match="needs an executor"):
        find_pareto_set(two_bowls, UNIT_2D, timeout=1)


def test_rows_of_a_pool_count_when_told_back_rounded():
    run = AdaptiveEpsilonPAL(choices=X, **EXACT)
    run.tell(X[:3].round(decimals=4), Y[:3])
    while len(asked := run.ask(2)):
        run.tell(asked.round(decimals=4), two_bowls(asked))
    rows = run.indices(run.result().train_X)
    assert rows.min() >= 0 and len(rows.unique()) == len(rows) and not len(run.pending)


def test_a_design_weighed_out_a_little_off_says_that_it_stays_pending():
    run = told(0)
    off = run.ask() + 0.002
    with pytest.warns(EpalWarning, match="stays pending") as caught:
        run.tell(off, two_bowls(off))
    assert caught[0].filename == __file__
    assert len(run.pending) == 1


@pytest.mark.parametrize("q", [1, 3])
def test_a_function_may_return_a_tuple_of_columns(q):
    result = find_pareto_set(lambda X: tuple(two_bowls(X).T), UNIT_2D, q=q, max_evals=6, **EXACT)
    assert torch.equal(result.train_Y, two_bowls(result.train_X))
    (run := told(0)).tell(X[:1], [1.0, 2.0])
    assert run.result().train_Y.tolist() == [[1, 2]]


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_rows_are_distinct_in_single_precision(method):
    with pytest.warns(EpalWarning, match="float64"):
        result = find_pareto_set(
            lambda X: two_bowls(X - 1e6),
            (UNIT_1D + 1e6).float(),
            method=method,
            max_evals=14,
            **EXACT,
        )
    assert 1 < len(result.X) == len(result.X.unique())


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_the_default_tolerance_follows_a_steep_constraint_at_its_boundary(method):
    f = noisy(lambda X: torch.cat([X, X, (8 * X).exp()], dim=-1), double([1e-3, 1e-3, 0.05]))
    goal = {"objective": lambda Y: Y[..., :2], "constraints": [lambda Y: Y[..., 2] - 10]}
    result = find_pareto_set(
        f, UNIT_1D, epsilon=0.05, noise_std=[1e-3, 1e-3, 0.05], method=method, seed=0, **goal
    )
    level, short = (8 * result.X[:, 0]).exp(), result.shortlist()
    assert result.converged and level.max() < 12 and (level[result.feasible] <= 10).all()
    assert short.feasible.all() and short.X.max() > math.log(10) / 8 - 0.05


def test_a_wide_range_of_integers_is_not_listed():
    run = AdaptiveEpsilonPAL([[0], [1e9]], discrete_dims=[0], **EXACT)
    result = run_steps(run, lambda X: two_bowls(X / 1e9), 30).result()
    assert result.converged and not (torch.cat([result.X, result.train_X]) % 1).any()
    assert_promise(two_bowls(result.X / 1e9), two_bowls(grid(1)), 0.05)


def test_sizes_past_the_limits_are_refused():
    run = told(0)
    with pytest.raises(InputError, match="at most 10,000"):
        run.ask(10**6)
    run.tell(many := points(10_001, 2), two_bowls(many))
    with pytest.raises(InputError, match="10,000 results"):
        run.ask()
    assert len(run.state_dict()["data"]["X"]) == 10_001


def test_a_run_pickles():
    run = told(12)
    result = run.result()
    assert torch.equal(pickle.loads(pickle.dumps(run)).result().X, result.X)


def same(a, b):
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    return torch.equal(a.nan_to_num(7.0), b.nan_to_num(7.0)) if torch.is_tensor(a) else a == b


@pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.ModelCheckWarning")
@pytest.mark.parametrize("seed", range(6))
def test_no_sequence_of_calls_loses_or_changes_a_row(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "run"
    space = {"choices": grid(2, 9)} if seed % 2 else {"bounds": UNIT_2D}
    run = AdaptiveEpsilonPAL(
        **space, epsilon=1e-3, seed=seed, method=("paths", "posterior")[seed % 3 == 2]
    )
    rows, pending = [], []
    refused = [
        lambda: run.tell(X[:2], Y[:3]),
        lambda: run.tell(X[:2], [[0, 0], [0, math.inf]]),
        lambda: run.tell(X[:2], Y[:2], -1 + 0 * Y[:2]),
        lambda: run.withdraw([*pending[:1], [7.0, 7.0]]),
        lambda: run.remove([0, len(rows)]),
        lambda: run.ask(0),
    ]
    for call in rng.choice(
        ["ask", "tell", "withdraw", "remove", "load", "bad"], 45, p=[0.25, 0.35, 0.1, 0.1, 0.1, 0.1]
    ):
        if call == "ask":
            pending += run.ask(int(rng.integers(1, 4))).tolist()
        elif call == "tell" and pending:
            x = pending.pop(rng.integers(len(pending)))
            y = np.where(rng.random(2) < 0.15, math.nan, two_bowls(double(x))).tolist()
            run.tell([x], [y])
            rows.append(x + y)
        elif call == "withdraw" and pending:
            run.withdraw([pending.pop(rng.integers(len(pending)))])
        elif call == "remove" and rows:
            run.remove([row := int(rng.integers(len(rows)))])
            del rows[row]
        elif call == "load":
            run.save(path)
            run = AdaptiveEpsilonPAL.load(path)
        elif call == "bad":
            before = run.state_dict()
            with pytest.raises(InputError):
                refused[rng.integers(len(refused))]()
            assert same(before, run.state_dict())
        data = run.state_dict()["data"]
        assert same(torch.cat([data["X"], data["Y"]], -1), double(rows).view(-1, 4))
        assert run.pending.tolist() == pending
    assert list(tmp_path.glob("*kept*")) == []
