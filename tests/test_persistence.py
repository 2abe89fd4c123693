import json
import pickle
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    UNIT_1D,
    UNIT_2D,
    assert_promise,
    grid,
    look_up,
    run_steps,
    smooth_model,
    two_bowls,
    uneven_table,
)

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set
from botorch_epal.campaign.io import archive
from botorch_epal.exceptions import CheckpointError

TESTS = Path(__file__).parent
OPTIONS = {"epsilon": 0.001, "noise_std": 0.01, "seed": 0}
VARIANTS = [
    {},
    {"method": "posterior"},
    {"model": "multitask", "epsilon": None},
    {"method": "paper", "max_depth": 7},
]

CONTINUE = """
import json, sys
from botorch_epal import AdaptiveEpsilonPAL
from helpers import look_up, uneven_table, run_steps, two_bowls
for path in sys.argv[1:]:
    run = AdaptiveEpsilonPAL.load(path)
    first = run.ask(2)
    run.tell(run.pending, two_bowls(run.pending))
    print(json.dumps([first.tolist(), run_steps(run, two_bowls, 2).ask(2).tolist()]))
"""


def test_a_new_process_proposes_what_the_unbroken_run_does(tmp_path):
    expected, paths = [], [tmp_path / f"{i}.npz" for i in range(len(VARIANTS))]
    for path, variant in zip(paths, VARIANTS, strict=True):
        run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS | variant), two_bowls, 12)
        X = run.ask(4)
        run.tell(X[2:3], two_bowls(X[2:3]))
        run.save(path)
        first = run.ask(2)
        run.tell(run.pending, two_bowls(run.pending))
        expected.append([first.tolist(), run_steps(run, two_bowls, 2).ask(2).tolist()])
    output = subprocess.check_output([sys.executable, "-c", CONTINUE, *paths], cwd=TESTS, text=True)
    assert [json.loads(line) for line in output.splitlines()] == expected


@pytest.mark.parametrize("name", ["posterior", "paper"])
def test_files_of_version_1_open_whole_and_finish(name):
    path = TESTS / "fixtures" / f"version_1_{name}.npz"
    run = AdaptiveEpsilonPAL.load(path)
    result = run.result()
    assert (result.num_evals, len(run.pending), len(result.history)) == (8, 2, 3)
    torch.testing.assert_close(result.train_Y[:, :2], two_bowls(result.train_X))
    run.tell(run.pending, measure_for_fixture(run.pending))
    result = run_steps(run, measure_for_fixture, 80).result()
    assert result.converged and (result.X[:, 0] <= 0.5 + result.constraint_tolerance).all()
    feasible = torch.cartesian_prod(grid(1, 101)[:51, 0], grid(1, 3)[:, 0])
    assert_promise(two_bowls(result.X), two_bowls(feasible), 0.05)


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_pool_opens_whole_and_finishes(version):
    choices, Y = uneven_table()
    run, f = (
        AdaptiveEpsilonPAL.load(TESTS / "fixtures" / f"version_{version}_pool.npz"),
        look_up(choices, Y),
    )
    assert (run.result().num_evals, len(run.pending)) == (110, 2)
    saved = archive.read(TESTS / "fixtures" / f"version_{version}_pool.npz")
    now = run.state_dict()
    assert now["question"]["method"] == "posterior"
    assert torch.equal(now["data"]["Y"], saved["data"]["Y"])
    run.tell(run.pending, f(run.pending))
    result = run_steps(run, f, 20, q=8).result()
    assert result.converged
    assert_promise(f(result.X), Y, 0.02)


def test_a_released_checkpoint_resumes_under_its_own_method(tmp_path):
    path = shutil.copy(TESTS / "fixtures" / "version_2_box.npz", tmp_path)
    before = archive.read(path)["data"]["X"]
    result = find_pareto_set(two_bowls, UNIT_2D, epsilon=0.03, noise_std=0, checkpoint=path)
    assert result.converged and torch.equal(result.train_X[:8], before)
    assert archive.read(path)["question"]["method"] == "posterior"
    with pytest.raises(CheckpointError, match="method"):
        find_pareto_set(
            two_bowls, UNIT_2D, epsilon=0.03, noise_std=0, checkpoint=path, method="paths"
        )


def measure_for_fixture(X):
    return torch.cat([two_bowls(X), X[:, :1]], dim=-1)


def test_code_is_asked_for_again(tmp_path):
    options = {"model": smooth_model, "objective": torch.exp}
    run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS, **options), two_bowls, 8)
    run.save(tmp_path / "run")
    with pytest.raises(CheckpointError, match="same objective=, model="):
        AdaptiveEpsilonPAL.load(tmp_path / "run")
    with pytest.raises(CheckpointError, match="same objective="):
        AdaptiveEpsilonPAL.load(tmp_path / "run", model=smooth_model)
    assert torch.equal(AdaptiveEpsilonPAL.load(tmp_path / "run", **options).ask(), run.ask())


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    "kind", ["truncated", "text", "arrays", "array", "torch", "pickle", "newer"]
)
def test_an_unusable_file_is_refused_and_left_alone(kind, tmp_path):
    path, run = (
        tmp_path / "run.npz",
        run_steps(AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS), two_bowls, 3),
    )
    run.save(tmp_path / "good")
    with path.open("wb") as file:
        {
            "truncated": lambda: file.write((tmp_path / "good").read_bytes()[:-40]),
            "text": lambda: file.write(b"x,y\n1,2\n"),
            "arrays": lambda: np.savez(file, x=np.ones(3)),
            "array": lambda: np.save(file, np.ones(3)),
            "torch": lambda: torch.save({"x": 1}, file),
            "pickle": lambda: pickle.dump(Touches(tmp_path / "ran"), file),
            "newer": lambda: archive.write(run.state_dict() | {"version": 99}, path),
        }[kind]()
    before, message = path.read_bytes(), "version 99" if kind == "newer" else "not a botorch_epal"
    for attempt in (
        lambda: AdaptiveEpsilonPAL.load(path),
        lambda: run.save(path),
        lambda: find_pareto_set(two_bowls, UNIT_2D, checkpoint=path, **OPTIONS),
    ):
        with pytest.raises(CheckpointError, match=message):
            attempt()
    assert path.read_bytes() == before and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": UNIT_1D},
        {"noise_std": 0.5},
        {"maximize": False},
        {"constraints": [lambda Y: Y[..., 1]]},
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(change, tmp_path):
    options = {
        "bounds": UNIT_2D,
        "checkpoint": tmp_path / "run",
        "constraints": [lambda Y: Y[..., 0]],
    }
    find_pareto_set(two_bowls, max_evals=3, **options, **OPTIONS)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(CheckpointError, match=f"different.*{next(iter(change))}"):
        find_pareto_set(two_bowls, **options | OPTIONS | change)
    with pytest.raises(CheckpointError, match="different problem"):
        AdaptiveEpsilonPAL(UNIT_1D).save(tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


def test_a_path_that_cannot_be_written_fails_before_any_evaluation(tmp_path):
    with pytest.raises(FileNotFoundError):
        find_pareto_set(
            lambda X: pytest.fail("evaluated"), UNIT_2D, checkpoint=tmp_path / "no" / "run"
        )


KILLED = """
import sys
from botorch_epal import find_pareto_set
from helpers import look_up, uneven_table, UNIT_2D, two_bowls
def f(X):
    print(X[0].tolist(), flush=True)
    return two_bowls(X)
options = {"epsilon": 0.001, "noise_std": 0.01, "seed": 0}
find_pareto_set(f, UNIT_2D, checkpoint=sys.argv[1], max_evals=40, **options)
"""


def test_a_run_killed_at_random_moments_loses_and_repeats_nothing(tmp_path):
    path, rng, recorded = tmp_path / "run.npz", random.Random(0), []
    for _ in range(3):
        command = [sys.executable, "-c", KILLED, path]
        with subprocess.Popen(command, cwd=TESTS, stdout=subprocess.PIPE, text=True) as process:
            lines = [process.stdout.readline() for _ in range(3)]
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
            evaluated = [json.loads(line) for line in lines + process.stdout.readlines() if line]
        now = archive.read(path)["data"]["X"].tolist()
        # Only an evaluation that was under way may be missing.
        assert now in (recorded + evaluated, recorded + evaluated[:-1])
        recorded = now
    resumed = find_pareto_set(two_bowls, UNIT_2D, checkpoint=path, max_evals=40, **OPTIONS)
    unbroken = find_pareto_set(two_bowls, UNIT_2D, max_evals=40, **OPTIONS)
    assert torch.equal(resumed.train_X, unbroken.train_X)
