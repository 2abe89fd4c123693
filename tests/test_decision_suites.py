"""The suites that judge one design, and what a budget of noisy trials leaves."""

import json
import math

import numpy as np
import pytest

from botorch_epal import cli
from botorch_epal.benchmarks.aims import plateau
from botorch_epal.benchmarks.tuning import METHODS, _judged
from botorch_epal.benchmarks.tuning_tasks import load_task


def records(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]


def test_an_evaluation_is_one_repeat_and_the_truth_is_their_mean():
    task = load_task("vehicle")
    design, f = dict.fromkeys(task.sizes, 1), task.noisy(0)
    draws = np.array([list(f(**design).values()) for _ in range(2000)])
    assert 1 < len(np.unique(draws, axis=0)) <= 5
    assert draws.mean(0) == pytest.approx(task.true_values([design])[0], rel=0.03)


def test_a_pick_is_judged_by_its_true_values():
    task = load_task("vehicle")
    designs = [dict(zip(task.sizes, map(int, key), strict=True)) for key in task.repeats]
    quality, cost = task.truth.T
    best = np.where(cost <= task.cap / 1.2, quality, 0).argmax()
    claim = task.truth[best] + [0.03, 0]
    look = _judged(task, {"designs": [designs[best]], "claims": [claim]}, is_pick=True)
    assert (look["miss"], look["overclaim"]) == pytest.approx((0, 3))
    dearest = {"designs": [designs[cost.argmax()]], "claims": [claim]}
    assert _judged(task, dearest, is_pick=True)["miss"] == math.inf


def test_every_method_tunes_from_the_same_first_designs(tmp_path, capsys):
    flags = f"bench --suite tuning --problems vehicle --seeds 1 --budget 14 --output {tmp_path}"
    cli.main(flags.split())
    first, *others = runs = records(tmp_path / "tuning")
    assert {run["method"] for run in runs} == {*METHODS} and "Miss" in capsys.readouterr().out
    assert all(run["trials"][:12] == first["trials"][:12] for run in others)
    assert all(len(run["trials"]) == 14 for run in runs)


def test_a_plateau_is_a_window_that_gains_little():
    rising = np.arange(30.0) ** 2
    assert plateau(rising, 6) == 30
    assert plateau(np.minimum(rising, 100), 6) == 15


def test_the_suite_of_aims(tmp_path, capsys):
    cli.main(f"bench --suite aims --problems ZDT1/2 --seeds 1 --output {tmp_path}".split())
    (run,) = records(tmp_path / "aims")
    assert run["stopped"] and run["error"] < 1 and run["plateau"] <= run["evaluations"] < 30
    assert "Plateau" in capsys.readouterr().out
