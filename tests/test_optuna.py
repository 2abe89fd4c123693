"""Real studies and storages, and Optuna's own tests of a sampler."""

import math
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import optuna
import pytest
from helpers import assert_promise, double, grid, two_bowls
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from botorch_epal import Integer, Real
from botorch_epal.exceptions import EpalWarning, InputError
from botorch_epal.optuna import EpsilonPALSampler, certify_study, sampler
from botorch_epal.optuna.space import StudySpace

optuna.logging.set_verbosity(optuna.logging.ERROR)
QUICK = {"delta": 0.3, "max_cells": 200}
MINIMIZE = ["minimize", "minimize"]
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def bowls(trial):
    x = double([[trial.suggest_float(name, 0, 1) for name in "xy"]])
    first, second = two_bowls(x)[0].tolist()
    return first, -second


def new_study(epsilon=0.05, directions=("maximize", "minimize"), storage=None, **options):
    own = EpsilonPALSampler(epsilon, **{"seed": 0} | options)
    return optuna.create_study(
        study_name="s", storage=storage, directions=directions, sampler=own, load_if_exists=True
    )


def at_random(objective, count, **options):
    study = optuna.create_study(directions=MINIMIZE, sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, count, **options)
    return study


def assert_true_stop(result):
    X = double(result.to_frame()[["x", "y"]].to_numpy())
    assert result.converged
    assert_promise(two_bowls(X), two_bowls(grid(2)), 0.05)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_a_study_stops_itself_truly(n_jobs):
    study = new_study({"gain": 0.05, "x_": 0.05}, noise_std=0)
    study.set_metric_names(["gain", "x"])
    study.optimize(bowls, n_trials=100, n_jobs=n_jobs)
    result = certify_study(pickle.loads(pickle.dumps(study)))
    assert len(study.trials) == result.num_evals < 60 and len(result.history) > 2
    assert result.trials().gain.tolist() == [trial.values[0] for trial in study.trials]
    assert len(result.train_X.unique(dim=0)) == result.num_evals
    assert_true_stop(result)


@pytest.mark.parametrize("way", ["set_constraint", "constraints_func", "user_attrs"])
def test_constraints_hold(way):
    if way == "set_constraint" and not hasattr(optuna.Trial, way):
        pytest.skip("needs Optuna 5")

    def objective(trial):
        values = bowls(trial)
        trial.set_user_attr("memory", trial.params["x"])
        if way == "set_constraint":
            trial.set_constraint("memory", trial.params["x"] - 0.5)
        return values

    options = {
        "constraints_func": {"constraints_func": lambda trial: [trial.params["x"] - 0.5]},
        "user_attrs": {"constraints": [lambda Y: Y["memory"] - 0.5]},
    }
    study = new_study(noise_std=0, constraint_tolerance=0.02, **options.get(way, {}))
    study.optimize(objective, n_trials=100)
    assert (result := certify_study(study)).to_frame().x.max() <= 0.52
    X = double(result.to_frame()[["x", "y"]].to_numpy())
    lead = two_bowls(grid(2)[grid(2)[:, 0] <= 0.5])[:, None] - two_bowls(X)
    assert result.converged and (lead <= 0.05).all(-1).any(-1).all()


def network(trial):
    kind = trial.suggest_categorical("kind", ["tree", "net", None])
    size = trial.suggest_float("rate", 1e-4, 1, log=True) + trial.suggest_int("seed", 7, 7)
    if kind == "net":
        for i in range(trial.suggest_int("layers", 1, 3)):
            size += trial.suggest_int(f"units_{i}", 8, 64, step=8) / 64
    elif kind == "tree":
        size += trial.suggest_float("share", 0, 1, step=0.1)
    if trial.suggest_categorical("shape", [(1, 2), True]) is True and kind is not None:
        size += trial.suggest_int("width", 1, 100, log=True) / 100
    return size, 1 / size


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_conditions_are_read_from_the_trials():
    entries = StudySpace.of(at_random(network, 60).trials, {}).entries
    assert {name: x.when for name, x in entries.items() if x.when} == {
        "layers": {"kind": ["net"]},
        "units_0": {"kind": ["net"]},
        "units_1": {"layers": [2, 3]},
        "units_2": {"layers": [3]},
        "share": {"kind": ["tree"]},
        "width": {"shape": [True], "kind": ["tree", "net"]},
    }
    assert "seed" not in entries and entries["rate"] == Real(1e-4, 1, log=True)
    assert entries["units_1"] == Integer(8, 64, step=8, when={"layers": [2, 3]})


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
@pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.EpalWarning")
def test_a_conditional_study_runs_what_was_proposed(tmp_path):
    study = new_study(1e-3, MINIMIZE, num_initial=16, **QUICK)
    study.optimize(network, n_trials=19)
    for trial in study.trials[-3:]:
        proposed = trial.system_attrs["botorch_epal:proposal"]
        assert all(trial.params.get(name, x) == x for name, x in proposed.items())
        assert {"kind", "rate", "shape"} <= proposed.keys()
    (result := certify_study(study)).report(tmp_path / "study.html")
    assert result.num_evals == 19


def test_a_stop_waits_for_a_branch_that_no_trial_has_taken(monkeypatch):
    def objective(trial):
        if trial.suggest_categorical("kind", ["a", "b"]) == "b":
            trial.suggest_float("extra", 0, 1)
        return trial.suggest_float("x", 0, 1), 1.0

    study = new_study(directions=MINIMIZE, num_initial=2, **QUICK)
    monkeypatch.setattr(sampler.Run, "status", sampler.Status.converged)
    for x in (0.1, 0.5, 0.9):
        study.enqueue_trial({"kind": "a", "x": x})
    study.optimize(objective, n_trials=3)
    result = certify_study(study)
    assert not result.converged and "{'kind': 'b'}" in result.caveats[0]
    study.optimize(objective, n_trials=5)
    assert len(study.trials) == 4 and "extra" in study.trials[-1].params


@pytest.mark.parametrize(
    "suggest",
    [
        lambda t: t.suggest_float("x", 0, 1) > 0.5 and t.suggest_float("sly", 0, 1),
        lambda t: t.suggest_float("sly", 0, t.suggest_float("x", 0.1, 1)),
        lambda t: t.suggest_float("sly", 0, 1, step=1e-7),
        lambda t: t.suggest_int("sly", 0, 2**60),
    ],
)
@pytest.mark.filterwarnings("ignore:Complete trials of another space")
def test_a_study_that_cannot_be_modelled_names_the_parameter(suggest):
    def objective(trial):
        return float(suggest(trial)), 1.0

    with pytest.raises(InputError, match="'sly'"):
        certify_study(at_random(objective, 20))
    with pytest.raises(InputError, match="'sly'"):
        (study := new_study(num_initial=30)).optimize(objective, n_trials=30)
    assert study.trials[-1].state == optuna.trial.TrialState.COMPLETE


def test_every_state_of_a_trial_has_its_place():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if trial.number == 1:
            raise ValueError("before the second parameter")
        y = trial.suggest_float("y", 0, 1)
        if trial.number == 2:
            raise optuna.TrialPruned
        return {3: math.nan, 4: math.inf}.get(trial.number, x), y

    study = at_random(objective, 14, catch=ValueError)
    study.ask({name: optuna.distributions.FloatDistribution(0, 1) for name in "xy"})
    study.enqueue_trial({"x": 0.5, "y": 0.5})
    states = certify_study(study, **QUICK).trials().state.tolist()
    assert states == ["done", *["failed"] * 4, *["done"] * 9, "pending", "pending"]


def test_one_objective_works_beside_a_pruner():
    def objective(trial):
        trial.report(loss := (trial.suggest_float("x", 0, 1) - 0.3) ** 2, step=1)
        if trial.should_prune():
            raise optuna.TrialPruned
        return loss

    own = EpsilonPALSampler(0.01, noise_std=0, seed=0)
    study = optuna.create_study(
        study_name="s", sampler=own, pruner=optuna.pruners.HyperbandPruner()
    )
    study.optimize(objective, n_trials=80)
    result = certify_study(study)
    assert result.converged and (result.to_frame().x - 0.3).abs().min() < 0.1


def test_an_edited_objective_keeps_the_trials_that_it_can():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1 if trial.number < 12 else 0.5)
        return x, -x + (trial.suggest_float("added", 0, 1) if trial.number >= 6 else 0)

    with pytest.warns(EpalWarning, match=r"left out: 6 in all.*'added'"):
        result = certify_study(at_random(objective, 18), **QUICK)
    assert result.num_evals == 12 and result.to_frame().x.max() <= 0.5


def test_an_enqueued_value_and_stated_bounds_are_kept():
    bounds = {"x": Real(0, 1), "y": Real(0, 1)}
    rule = [(["x", "y"], [-1, -1], -0.3)]
    study = new_study(bounds=bounds, inequality_constraints=rule, **QUICK)
    study.optimize(bowls, n_trials=7)
    study.enqueue_trial({"x": 0.29})
    study.optimize(bowls, n_trials=1)
    assert study.trials[-1].params["x"] == 0.29
    assert all(sum(trial.params.values()) <= 0.3 + 1e-9 for trial in study.trials)
    for wrong, error in (({"maximize": True}, InputError), ({"epsilom": 1}, TypeError)):
        with pytest.raises(error, match=next(iter(wrong))):
            EpsilonPALSampler(**wrong)


@pytest.mark.parametrize("met", [None, 0.0])
def test_a_constraint_that_is_unset_or_zero_is_met(met):
    def objective(trial):
        values = bowls(trial)
        if (flag := 1.0 if trial.params["x"] > 0.6 else met) is not None:
            trial.set_constraint("hot", flag)
        return values

    (study := new_study(constraint_tolerance=[0.1])).optimize(objective, n_trials=100)
    X = double((result := certify_study(study)).to_frame()[["x", "y"]].to_numpy())
    assert result.converged and X[:, 0].max() <= 0.6
    assert_promise(two_bowls(X), two_bowls(grid(2)[grid(2)[:, 0] <= 0.55]), 0.05)


def test_a_constraint_of_one_branch_leaves_the_other_free():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if is_fast := trial.suggest_categorical("is_fast", [True, False]):
            trial.set_constraint("heat", x - 0.5)
        return x, x - 0.3 * is_fast

    (study := new_study(noise_std=0, constraint_tolerance=0.02)).optimize(objective, n_trials=100)
    frame = (result := certify_study(study)).to_frame()
    assert result.converged and 0.45 <= frame.x[frame.is_fast].max() <= 0.52
    assert frame.x[~frame.is_fast].max() >= 0.95


def test_a_trial_that_is_pruned_before_its_last_parameter_fails_there():
    def objective(trial):
        if trial.suggest_float("x", 0, 1) > 0.7:
            raise optuna.TrialPruned
        return bowls(trial)

    (study := new_study()).optimize(objective, n_trials=100)
    pruned = [trial.params["x"] for trial in study.trials if trial.state.name == "PRUNED"]
    result = certify_study(study)
    assert result.converged and len(set(pruned)) > len(pruned) / 2 and len(pruned) < 20
    assert result.trials().state.eq("failed").sum() == len(pruned)


@pytest.mark.filterwarnings("ignore:Fixed parameter")
@pytest.mark.parametrize("held", [0.9, 1.5])
def test_proposals_suit_a_value_that_another_sampler_holds(held):
    (study := new_study(0.03, noise_std=0)).optimize(bowls, n_trials=3)
    study.sampler = optuna.samplers.PartialFixedSampler({"y": held}, study.sampler)
    study.optimize(bowls, n_trials=60)
    result = certify_study(study)
    assert study.trials[-1].system_attrs[sampler.PROPOSAL]["y"] == held
    assert result.converged and result.epsilon.tolist() == [0.03, 0.03]
    X, line = double(result.to_frame()[["x", "y"]].to_numpy()), grid(1).expand(-1, 2).clone()
    line[:, 1] = held
    assert (X[:, 1] == held).all()
    assert_promise(two_bowls(X), two_bowls(line), 0.03)


def rough_table(trial):
    x, kind = trial.suggest_int("x", 0, 5), trial.suggest_categorical("kind", [0, 1, 2])
    rng = random.Random(3 * x + kind)
    return x / 5 + rng.gauss(0, 0.3), x / 5 + rng.gauss(0, 0.3)


def test_a_study_that_prunes_repeats_gets_no_more_of_them():
    def objective(trial):
        values = rough_table(trial)
        if sum(other.params == trial.params for other in trial.study.trials) > 1:
            raise optuna.TrialPruned
        return values

    (study := new_study()).optimize(objective, n_trials=60)
    assert sum(trial.state.name == "PRUNED" for trial in study.trials) <= 2
    assert len(study.trials) <= 20 and "failed" not in set(certify_study(study).trials().state)


def test_designs_that_killed_workers_left_running_are_tried_again():
    (study := new_study(noise_std=0)).optimize(rough_table, n_trials=8)
    for _ in range(3):
        rough_table(study.ask())
    study.optimize(rough_table, n_trials=29)
    assert len(study.trials) < 35 and certify_study(study).converged


def test_the_past_value_of_a_new_parameter_keeps_the_trials(recwarn):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        return x, -x + (trial.suggest_float("added", 0, 1) if trial.number >= 10 else 0.25)

    result = certify_study(study := at_random(objective, 11), past={"added": 0.25}, **QUICK)
    assert result.num_evals == 11 and result.trials().added[:10].eq(0.25).all()
    study.sampler = EpsilonPALSampler(past={"added": 0.25}, **QUICK)
    study.optimize(objective, n_trials=1)
    assert certify_study(study).num_evals == 12
    assert not any("left out" in str(warning.message) for warning in recwarn)


def test_a_trial_that_failed_before_a_parameter_was_added_has_its_past_value():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if trial.number == 3:
            raise optuna.TrialPruned
        return x, -x + (trial.suggest_float("added", 0, 1) if trial.number >= 10 else 0.25)

    trials = certify_study(at_random(objective, 11), past={"added": 0.25}, **QUICK).trials()
    assert (trials.state[3], trials.added[3]) == ("failed", 0.25)


def propose_at_once(study, count, seed, monkeypatch):
    """Without the lock, threads are as processes. The seed orders their reads and proposals."""
    rng, turns, arrived = random.Random(seed), {}, threading.Semaphore(0)

    def in_turn(function):
        def waiting(*arguments):
            turns[threading.get_ident()] = turn = threading.Event()
            arrived.release()
            assert turn.wait(100)
            return function(*arguments)

        return waiting

    def work(trial):
        try:
            bowls(trial)
        finally:
            arrived.release()

    trials = [new_study(storage=study._storage, **QUICK).ask() for _ in range(count)]
    with monkeypatch.context() as patch, ThreadPoolExecutor(count) as pool:
        patch.setattr(sampler, "_lock", threading.Semaphore(count))
        patch.setattr(sampler, "_trials", in_turn(sampler._trials))
        patch.setattr(EpsilonPALSampler, "_propose", in_turn(EpsilonPALSampler._propose))
        futures = [pool.submit(work, trial) for trial in trials]
        assert all(arrived.acquire(timeout=100) for _ in trials)
        while turns:
            turns.pop(rng.choice(list(turns))).set()
            assert arrived.acquire(timeout=100)
        for future in futures:
            future.result()
    return study.trials[-count:]


@pytest.mark.parametrize(
    ("done", "count", "orders"), [(2, 2, 40), (1, 4, 15), (1, 12, 2), (7, 2, 3)]
)
def test_processes_that_propose_at_once_get_different_designs(done, count, orders, monkeypatch):
    (first := new_study(**QUICK)).optimize(bowls, n_trials=done)
    for seed in range(orders):
        (study := new_study(**QUICK)).add_trials(first.trials)
        trials = propose_at_once(study, count, seed, monkeypatch)
        assert len({tuple(trial.params.values()) for trial in study.trials}) == done + count
        assert all(trial.params == trial.system_attrs[sampler.PROPOSAL] for trial in trials)


def test_so_do_processes_that_share_a_database(tmp_path, monkeypatch):
    (study := new_study(storage=f"sqlite:///{tmp_path}/db", **QUICK)).optimize(bowls, n_trials=7)
    for seed in range(3):
        first, second = (trial.params for trial in propose_at_once(study, 2, seed, monkeypatch))
        assert first.keys() == second.keys() == {"x", "y"} and first != second


def test_a_proposal_that_keeps_clashing_is_drawn_at_random(monkeypatch):
    (study := new_study(**QUICK)).optimize(bowls, n_trials=2)
    monkeypatch.setattr(sampler, "MAX_CLASHES", 1)
    for seed in range(8):
        for trial in propose_at_once(study, 2, seed, monkeypatch):
            assert trial.system_attrs[sampler.PROPOSAL] in ({}, trial.params)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 18


WORKER = """
import os, sys
from test_optuna import bowls, new_study, storage_at

def objective(trial):
    values = bowls(trial)
    if trial.number >= int(sys.argv[2]):
        os._exit(9)
    return values

new_study(storage=storage_at(sys.argv[1]), noise_std=0).optimize(objective)
"""


def storage_at(path):
    return f"sqlite:///{path}" if path.endswith("db") else JournalStorage(JournalFileBackend(path))


@pytest.mark.parametrize("name", ["study.db", "study.log"])
def test_two_processes_share_a_study_which_resumes_after_they_are_killed(name, tmp_path):
    study = new_study(storage=storage_at(path := str(tmp_path / name)), noise_std=0)
    command = [sys.executable, "-c", WORKER, path, "9"]
    workers = [subprocess.Popen(command, cwd=Path(__file__).parent) for _ in range(2)]
    assert [worker.wait(300) for worker in workers] == [9, 9]
    study.optimize(bowls, n_trials=100)
    result = certify_study(study)
    assert result.trials().state.value_counts().to_dict() == {
        "done": len(study.trials) - 2,
        "pending": 2,
    }
    assert len(result.train_X.unique(dim=0)) == result.num_evals
    assert_true_stop(result)


try:
    from optuna.testing import pytest_samplers as suite
except ImportError:  # they are newer than the oldest Optuna that we take
    pass
else:

    @pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.EpalWarning")
    class TestAsOptunaTestsItsOwn(
        suite.BasicSamplerTestCase,
        suite.RelativeSamplerTestCase,
        suite.MultiObjectiveSamplerTestCase,
    ):
        @pytest.fixture
        def sampler(self):
            return lambda: EpsilonPALSampler(seed=0, stop=False, **QUICK)


def test_a_study_proves_one_design():
    prefer = {"best": "gain", "at_most": {"loss": 0.1}}
    study = new_study(0.02, noise_std=0, prefer=prefer, max_evals=60)
    study.set_metric_names(["gain", "loss"])
    study.optimize(bowls, n_trials=60)
    result, every = certify_study(study), two_bowls(grid(2))
    ((gain, loss),) = two_bowls(double(result.to_frame()[["x", "y"]].to_numpy()))
    assert result.converged and len(study.trials) < 40
    assert loss >= -0.1 and gain >= every[every[:, 1] >= -0.08, 0].max() - 0.02


def test_a_study_ends_at_the_budget_that_it_planned_for():
    study = new_study(1e-6, max_evals=9, **QUICK)
    study.optimize(bowls, n_trials=20)
    assert len(study.trials) == 9 and "budget of 9" in repr(certify_study(study))
