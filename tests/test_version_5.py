"""What f7aedf6 stored opens whole, and goes on. `fixtures/make_version_5.py` wrote it."""

import io
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
import torch
from fixtures import make_version_5 as release

from botorch_epal import AdaptiveEpsilonPAL, cli, find_pareto_set
from botorch_epal.exceptions import NoiseWarning
from botorch_epal.optuna import certify_study

pytestmark = pytest.mark.filterwarnings("error::botorch_epal.exceptions.EpalWarning")


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "fixtures" / "version_5", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.glob("*kept*"))


def assert_trials(run, name):
    stored = pd.read_csv(f"{name}_trials.csv")
    now = pd.read_csv(io.StringIO(run.trials().to_csv()))
    pd.testing.assert_frame_equal(now[: len(stored)], stored)


@pytest.mark.parametrize("name", ["campaign", "fidelity", "tensors", "recipes"])
def test_a_run_keeps_its_trials_and_the_tensors_that_they_gave(name):
    stored = np.load(f"{name}.npz")
    arrays = [torch.as_tensor(stored[key]) for key in stored if key != "header"]
    for _ in range(2):
        assert_trials(run := AdaptiveEpsilonPAL.load(f"{name}.npz"), name)
        settings, saved = run._run.settings, run.state_dict()
        compiled = [settings.bounds, settings.choices, settings.inequalities, settings.epsilon]
        compiled += [settings.ref_point, settings.noise_std, *settings.levels.values()]
        for x in [*compiled, *saved["data"].values(), saved["pending"]]:
            alike = (y for y in arrays if x is not None and x.shape == y.shape)
            assert x is None or any(torch.allclose(x, y, 0, 0, equal_nan=True) for y in alike)
        assert saved["history"] == json.loads(stored["header"].tobytes())["history"]
        run.save(f"{name}.npz")


def test_a_campaign_goes_on_from_its_file_and_its_sheet(capsys):
    before = AdaptiveEpsilonPAL.load("campaign.npz").result()
    cli.main(["next", "campaign.toml", "-q", "4"])
    assert "Note" not in (text := capsys.readouterr().out) and "Added no trials" in text
    assert_trials(AdaptiveEpsilonPAL.load("campaign.npz"), "campaign")
    release.fill_in("campaign.csv")
    cli.main(["next", "campaign.toml", "-q", "1"])
    after = AdaptiveEpsilonPAL.load("campaign.npz").result()
    assert (after.num_evals, after.cost) == (before.num_evals + 4, before.cost + 44)
    assert after.trials().loc[0, ["who", "corrected"]].tolist() == ["Zoë", "yield was 25.9375"]
    assert after.constraint_tolerance.tolist() == [0.5] and after.is_relative.tolist() == [0, 1]


def test_a_run_with_a_fidelity_and_an_earlier_campaign_resumes():
    run = AdaptiveEpsilonPAL.load("fidelity.npz")
    assert list(run.result().trust.index) == ["epochs=10", "epochs=30", "earlier[0]"]
    assert run.state_dict()["question"]["epsilon"] == release.TRAINING["epsilon"]

    def f(**design):
        return release.train(pd.DataFrame([design])).iloc[0][["accuracy", "size"]].to_dict()

    before = run.result().num_evals
    result = find_pareto_set(f, **release.TRAINING, checkpoint="fidelity.npz", max_evals=16)
    assert before < result.num_evals <= 16 and set(result.to_frame().epochs) == {100}


def test_a_run_of_tensors_resumes_and_is_updated():
    options = release.TENSORS | {"costs": None, "checkpoint": "tensors.npz", "max_evals": 14}
    with warnings.catch_warnings(action="ignore", category=NoiseWarning):
        result = find_pareto_set(release.simulate, **options)
    assert result.num_evals == 14 and result.X.dtype == torch.float32
    (run := AdaptiveEpsilonPAL.load("tensors.npz")).update(fixed_features={2: 3})
    assert run.ask(1)[0, 2] == 3 and list(run.trials())[:7] == [*"abcdfgh"]


def test_a_dropped_level_can_come_back():
    run = AdaptiveEpsilonPAL.load("recipes.npz")
    assert run.result().num_evals == 10 and "KOAc" not in set(run.result().to_frame().base)
    run.update(choices=release.RECIPES)
    batch = run.ask(1, fixed={"base": "KOAc"})
    pd.testing.assert_frame_equal(batch, release.RECIPES.loc[batch.index])


def test_a_study_goes_on_to_a_stop():
    study = optuna.load_study(
        study_name="tuning", storage="sqlite:///study.db", sampler=release.sampler()
    )
    before = certify_study(study)
    assert before.num_evals == 11 and len(before.history) > 1
    study.optimize(release.tune, n_trials=60)
    result = certify_study(study)
    assert result.converged and torch.equal(result.train_Y[:11], before.train_Y)
