"""Pickles of today, and `convert` on those that each release wrote."""

import copy
import lzma
import pickle
from pathlib import Path

import cloudpickle
import pandas as pd
import pytest
import torch
from fixtures import make_pickles, make_version_5
from helpers import UNIT_1D, UNIT_2D, points, run_steps, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, certify, cli, fit_model, qEpsilonPAL
from botorch_epal.cli import convert

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ["efd02c4", "7978e77", "e521312", "ab8ac65", "f7aedf6"]


def converted(content, folder):
    (folder / "old.pkl").write_bytes(content)
    cli.main(["convert", str(folder / "old.pkl"), str(folder / "new.npz")])
    return sorted(folder.glob("new*.npz"))


@pytest.mark.parametrize("release", RELEASES)
def test_every_run_and_result_of_a_release_becomes_a_checkpoint(release, tmp_path, capsys):
    content = lzma.decompress((FIXTURES / f"pickles_{release}.pkl.xz").read_bytes())
    paths, stored = converted(content, tmp_path), convert._unpickled(tmp_path / "old.pkl")
    names = [name for name in stored if name != "space" and "figures" not in name]
    assert len(paths) == len(names) and "state those again" in capsys.readouterr().out
    has_record = release in RELEASES[3:]
    for name, path in zip(names, paths, strict=True):
        functions = {}
        if "named" in name and has_record:
            functions["nonlinear_inequality_constraints"] = [make_pickles.left]
        if "named" in name:
            functions["constraints"] = [make_pickles.limit]
        run = AdaptiveEpsilonPAL.load(path, **functions)
        result, states = run.result(), run.trials().state.tolist()
        if name in ("model", "error"):
            torch.testing.assert_close(result.train_Y, make_pickles.bowls(result.train_X))
            assert result.num_evals == {"model": 8, "error": 1}[name]
            continue
        train_Y = stored[f"{name.split()[0]} figures"][2]
        pending = ["pending"] if has_record or "result" not in name else []
        assert torch.equal(result.train_Y, train_Y) and states == ["done"] * len(train_Y) + pending
        goal = "higher gain and lower waste" if functions else "lower y0 and h"
        assert goal in repr(result) and float(result.epsilon[0]) == pytest.approx(0.2)
        assert result.delta == 0.5
        assert len(result.constraint_tolerance) == ("named" in name)
        run.update(epsilon=0.001)
        batch = run.ask(2)
        assert len(batch) == 2 and (not functions or batch.x.between(0.01, 1).all())


@pytest.mark.parametrize("dump", [pickle.dumps, cloudpickle.dumps, torch.save])
@pytest.mark.parametrize("as_result", [False, True])
def test_todays_pickles_convert_too(dump, as_result, tmp_path):
    run = make_version_5.with_a_dropped_level()
    run.update(epsilon={"price": "10%"}, ref_point={"price": 7})
    item = run.result() if as_result else run
    content = (
        dump(item, tmp_path / "saved") or (tmp_path / "saved").read_bytes()
        if dump is torch.save
        else dump(item)
    )
    (path,) = converted(content, tmp_path)
    loaded = AdaptiveEpsilonPAL.load(path)
    pd.testing.assert_frame_equal(loaded.trials(), run.trials())
    assert loaded._run.settings.ref_point[1].item() == pytest.approx(7)
    assert loaded.result().is_relative.tolist() == [False, True]
    batch = loaded.ask(3)
    pd.testing.assert_frame_equal(batch, make_version_5.RECIPES.loc[batch.index])


@pytest.mark.parametrize("content", [b"", b"x,y\n", pickle.dumps({"a": 1})])
def test_convert_refuses_what_holds_no_run_and_overwrites_nothing(content, tmp_path, capsys):
    with pytest.raises(SystemExit):
        converted(content, tmp_path)
    assert "old.pkl" in capsys.readouterr().err and not list(tmp_path.glob("*.npz"))
    (tmp_path / "new.npz").write_text("mine")
    with pytest.raises(SystemExit):
        converted(pickle.dumps(AdaptiveEpsilonPAL(UNIT_1D)), tmp_path)
    assert (tmp_path / "new.npz").read_text() == "mine"


def test_a_model_of_the_last_release_unpickles_as_it_is():
    class Models(convert._Unpickler):
        def find_class(self, module, name):
            is_kept = module.startswith(("botorch_epal.engine.models", "botorch_epal.engine.surr"))
            finder = pickle.Unpickler if is_kept or module.endswith(".warp") else convert._Unpickler
            return finder.find_class(self, module, name)

    with lzma.open(FIXTURES / "pickles_f7aedf6.pkl.xz") as file:
        model = Models(file).load()["model"]
    assert type(model) is type(fit_model(model.train_X, model.train_Y, UNIT_1D))
    assert model.train_Y.shape == (8, 2) and certify(model, UNIT_1D, epsilon=0.2).num_evals == 8


def test_an_optimiser_pickles_as_its_checkpoint():
    options = {"constraints": [lambda Y: Y[..., 0] + 0.01], "epsilon": 0.001, "seed": 0}
    run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, **options), two_bowls, 8)
    run.note = "mine"
    again = pickle.loads(content := pickle.dumps(run))
    assert b"campaign" not in content and b"engine" not in content and again.note == "mine"
    assert torch.equal(again.ask(2), run.ask(2))
    run.update(objective=lambda Y: Y.exp())
    copies = [copy.deepcopy(run), pickle.loads(cloudpickle.dumps(run))]
    assert torch.equal(copies[0].ask(), X := run.ask()) and torch.equal(copies[1].ask(), X)


@pytest.mark.parametrize("options", [{}, {"costs": [1, 3]}, {"policy": "certify", "epsilon": 0.5}])
@pytest.mark.parametrize("fit", [smooth_model, lambda X, Y: fit_model(X, Y, UNIT_2D)])
def test_an_acquisition_function_pickles_after_a_call(fit, options):
    X, batch = points(14, 2), points(6, 2, seed=1).view(3, 2, 2)
    acqf = qEpsilonPAL(fit(X, two_bowls(X)), UNIT_2D, X_pending=batch[0] / 2, **options)
    values, proposed = acqf(batch.requires_grad_()), acqf.propose(2)
    assert acqf.result.num_evals == 14
    for again in (pickle.loads(pickle.dumps(acqf)), copy.deepcopy(acqf)):
        torch.testing.assert_close(again(batch), values)
        torch.testing.assert_close(again.propose(2), proposed)
