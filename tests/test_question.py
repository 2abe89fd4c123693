"""What the user stated is kept as it was stated, whichever way it came in."""

import copy
import dataclasses
import datetime as dt
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fixtures.make_version_5 import LAB, RECIPES, TENSORS, TRAINING
from helpers import UNIT_2D, points, two_bowls
from test_record import AB, BOX, results

from botorch_epal import AdaptiveEpsilonPAL, Choice, Integer, Real, find_pareto_set
from botorch_epal.campaign.question.question import OPTIONS
from botorch_epal.cli.campaign_file import read_campaign
from botorch_epal.exceptions import CheckpointError, InputError

ODD = pd.DataFrame(
    {
        "flag": [True, False, True],
        "mixed": [1, "a", (2, "b")],
        "lot": pd.Categorical([7, 3, 7]),
        "day": pd.to_datetime(["2026-01-01", "2026-01-02", "2026-01-03"]),
        "count": pd.array([1, 2, 3], dtype="Int64"),
        "share": np.float32([0.1, 0.2, 0.3]),
    },
    pd.MultiIndex.from_tuples([("p", 1), ("p", 2), ("q", 1)], names=["plate", "well"]),
)
STATEMENTS = [
    TRAINING,
    {key: x for key, x in TENSORS.items() if key not in ("objective", "constraints")}
    | {"maximize": True},
    LAB | {"choices": RECIPES, "log_dims": ["heat"]},
    AB | {"choices": ODD},
    {"choices": RECIPES[["heat", "base"]], "epsilon": np.array([1, 2]), "delta": np.float32(0.1)},
    {"choices": points(9, 2).float(), "fixed_features": {}, "limits": [None, (0, None)]},
    {"bounds": {"$x": Choice([dt.date(2026, 1, 1), None]), "y": Real(0, 1, when={"$x": {None}})}},
]


def question(run):
    return run._run.settings.question


@pytest.mark.parametrize("options", STATEMENTS)
def test_a_loaded_question_compiles_to_the_same_run(options, tmp_path):
    (run := AdaptiveEpsilonPAL(**options)).save(tmp_path / "run")
    loaded = AdaptiveEpsilonPAL.load(tmp_path / "run")
    assert loaded._run.settings.differences(run._run.settings) == set()
    assert repr(loaded.ask(3)) == repr(run.ask(3))
    pd.testing.assert_frame_equal(loaded.trials(), run.trials())


def test_a_checkpoint_has_the_users_values_under_the_documented_keys(tmp_path):
    run = AdaptiveEpsilonPAL(BOX, **AB, epsilon={"a": 1, "b": "7%"}, costs={("a", "b"): 2})
    run.tell({"x": 1.5, "solvent": "THF", "a": 3.0, "b": 4.0, "who": "Ann"})
    run.update(epsilon={"a": 2})
    run.save(tmp_path / "run.npz")
    saved = json.loads(np.load(tmp_path / "run.npz")["header"].tobytes())
    assert saved["version"] == 6 and {*saved["question"], "device"} == {*OPTIONS}
    assert saved["question"]["epsilon"] == {"a": 2, "b": "7%"}
    assert saved["question"]["bounds"]["solvent"] == ["DMF", "THF"]
    assert saved["trials"][0]["inputs"] == {"x": 1.5, "solvent": "THF"}
    assert saved["trials"][0]["results"] == {"a": 3, "b": 4, "who": "Ann"}
    page = (Path(__file__).parents[1] / "docs" / "checkpoints.md").read_text(encoding="utf-8")
    tags = re.findall(r'"(\$\w+)"', json.dumps(saved))
    assert all(f"`{key}`" in page for key in [*saved, *saved["trials"][0], *saved["names"], *tags])


def test_a_file_that_is_older_than_an_option_gets_its_default():
    saved = AdaptiveEpsilonPAL(UNIT_2D, delta=0.2).state_dict()
    del saved["question"]["delta"]
    assert AdaptiveEpsilonPAL.load(saved).result().delta == 0.05


def test_later_changes_to_the_arguments_do_not_reach_the_run():
    options = copy.deepcopy(LAB) | {"choices": RECIPES.copy(), "limits": {"yield": [0, 100]}}
    run = AdaptiveEpsilonPAL(**options)
    before = repr(run.state_dict())
    options["maximize"]["yield"], options["limits"]["yield"][1] = False, 1
    options["choices"].iloc[0, 1] = 7
    assert repr(run.state_dict()) == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        question(run).delta = 0.5


def test_a_file_states_what_the_constructor_does(tmp_path):
    (path := tmp_path / "campaign.toml").write_text(
        'seed = 0\nmodel = "multitask"\n[inputs.x]\nlow = 0\nhigh = 10\n[inputs.solvent]\n'
        'levels = ["DMF", "THF"]\n[objectives.a]\ngoal = "maximize"\nepsilon = "5%"\n'
        '[objectives.b]\ngoal = "Minimise"\nepsilon = 2\n'
    )
    options = {"maximize": AB["maximize"], "epsilon": {"a": "5%", "b": 2}, "seed": 0}
    ours = AdaptiveEpsilonPAL(BOX, **options, model="multitask")._run
    assert ours.settings.differences(ours.of(read_campaign(path).question).settings) == set()


def test_what_was_stated_in_order_stays_with_its_name():
    options = {"epsilon": [1, 2], "noise_std": [0.1, 0.2], "costs": [3, 4], "ref_point": [-5, 99]}
    run = AdaptiveEpsilonPAL(BOX, maximize={"a": True, "b": False}, **options)
    run.update(maximize={"b": False, "a": True})
    settings = run._run.settings
    assert settings.names.outputs == ["b", "a"] and settings.costs == {("a",): 3, ("b",): 4}
    values = [settings.epsilon, settings.noise_std, settings.ref_point]
    assert torch.stack(values).tolist() == [[2, 1], [0.2, 0.1], [99, -5]]


def test_an_update_follows_the_statement_and_not_its_tensors():
    run = AdaptiveEpsilonPAL([[0], [2]], discrete_dims=[0])
    run.update(bounds=[[0], [4]])
    assert sorted(run.ask(9)[:, 0].tolist()) == [0, 1, 2, 3, 4]
    lab = AdaptiveEpsilonPAL(choices=RECIPES, **LAB)
    lab.update(bounds={"heat": Integer(70, 71)})
    assert sorted(lab.ask(99).heat) == [70] * 3 + [71] * 3


def test_outputs_keep_their_order_when_a_saved_objective_reads_them_in_another():
    def objective(Y):
        size, b, a = Y["size"], Y["b"], Y["a"]
        return {"first": a, "second": 2 * b - size}

    run = AdaptiveEpsilonPAL(BOX, objective=objective, noise_std=[1, 2, 3], epsilon=1)
    run.tell(results(run.ask(2)).assign(size=9.0))
    loaded = AdaptiveEpsilonPAL.load(run.state_dict())
    torch.testing.assert_close(loaded.state_dict()["data"], run.state_dict()["data"])
    assert loaded.result().to_frame().equals(run.result().to_frame())
    with pytest.raises(CheckpointError, match="different objective"):
        AdaptiveEpsilonPAL.load(run.state_dict(), objective=lambda Y: {"first": Y["a"]})


def test_generated_names_give_way_to_those_of_a_frame(tmp_path, recwarn):
    earlier = [(points(6, 2, seed=1), two_bowls(points(6, 2, seed=1)))]
    run = AdaptiveEpsilonPAL(UNIT_2D, limits={1: (None, 0)}, costs=[1, 2], earlier=earlier)
    X = run.ask(3)
    run.save(tmp_path / "run")
    assert list(run.trials())[:4] == ["x0", "x1", "y0", "y1"]
    run.tell(
        pd.DataFrame(X[:2], columns=["x1", "x2"]), pd.DataFrame(two_bowls(X[:2]), columns=[*"fg"])
    )
    run.save(tmp_path / "run")
    run = AdaptiveEpsilonPAL.load(tmp_path / "run")
    assert run.trials()[["x1", "x2"]].to_numpy().tolist() == X.tolist()
    assert run.trials().asked[0] == "f, g" and list(run._run.settings.limits) == ["g"]
    assert torch.equal(run._run.settings.campaigns(2)[0].X, earlier[0][0])
    assert not list(tmp_path.glob("*kept*")) and not recwarn


def test_a_run_resumes_under_another_statement_of_the_same_problem(tmp_path):
    def f(x, solvent):
        return {"a": x, "b": x**2}

    options = {"checkpoint": tmp_path / "run", "max_evals": 2, "maximize": AB["maximize"]}
    find_pareto_set(f, BOX, **options, noise_std={"a": 0, "b": 1})
    again = {"x": Real(0.0, 10.0), "solvent": Choice(("DMF", "THF"))}
    assert find_pareto_set(print, again, **options, noise_std=np.array([0, 1])).num_evals == 2
    with pytest.raises(CheckpointError, match="names"):
        find_pareto_set(f, BOX | {"solvent": ["THF", "DMF"]}, **options, noise_std=[0, 1])
    with pytest.raises(InputError, match="only functions"):
        AdaptiveEpsilonPAL.load(tmp_path / "run", epsilon=1)


def test_a_run_needs_none_of_the_libraries_that_read_and_write_files():
    script = """
import sys
absent = "boltons chardet clevercsv openpyxl pydantic tabulate".split()
sys.modules |= dict.fromkeys(absent)
from botorch_epal import Real, find_pareto_set
assert not any("botorch_epal" in type(x).__module__ for x in sys.meta_path)
print(find_pareto_set(lambda x: {"a": x, "b": -x}, {"x": Real(0, 1)}, max_evals=5))
"""
    assert "5 evaluations" in subprocess.check_output([sys.executable, "-c", script], text=True)
