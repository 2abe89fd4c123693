"""Formulas, targets, shared inputs, few ingredients, rounded amounts and an earlier campaign."""

import itertools
import math
import pickle
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
import torch
from helpers import UNIT_2D, assert_promise, double, grid, points, two_bowls

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Choice,
    Integer,
    Real,
    Target,
    certify,
    find_pareto_set,
    fit_model,
    plotting,
)
from botorch_epal.campaign.question.formulas import Formula
from botorch_epal.cli import main
from botorch_epal.exceptions import CheckpointError, InputError
from botorch_epal.optuna import EpsilonPALSampler, certify_study

pytestmark = pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.EpalWarning")

SPACE = {"x": Real(0, 1), "y": Real(0, 1)}
PARTS = list("abcdefgh")
BLEND = {"equality_constraints": [(PARTS, [1] * 8, 100)]}


def process(x, y):
    return {"gain": 80 - 40 * (x - 0.8) ** 2 - 30 * (y - 0.6) ** 2, "thick": 1 + 2 * x + y * y}


def price(design):
    return 3 * math.ceil(4 * design["x"]) + 5 * design["y"]


def steps(run, f, count, q=1, **options):
    for _ in range(count):
        batch = run.ask(q, **options)
        run.tell(batch.assign(**f(**batch)))
    return run


PRICED = {"maximize": {"gain": True, "cost": False}, "epsilon": {"gain": 2, "cost": 1}, "seed": 0}


def priced(X):
    return torch.stack([process(*X.T)["gain"], -3 * (4 * X[:, 0]).ceil() - 5 * X[:, 1]], dim=-1)


@pytest.mark.parametrize("options", [{}, {"q": 4, "model": "multitask"}])
def test_a_rough_formula_is_exact_and_never_asked_for(options, tmp_path):
    result = find_pareto_set(process, SPACE, **PRICED, known={"cost": price}, **options)
    assert result.converged and result.num_evals <= 24
    assert_promise(priced(result.X), priced(grid(2)), double([2, 1]))
    for frame in (result.to_frame(), result.trials()):
        assert frame["cost"].tolist() == pytest.approx(list(map(price, frame.to_dict("records"))))
    torch.testing.assert_close(result.lower[:, 1], result.upper[:, 1])
    assert f"{result.shortlist().Y[1, 1]:.6g} " in repr(result)
    pick = result.pick("gain", at_most={"cost": 9})
    best = priced(grid(2))[priced(grid(2))[:, 1] >= -8, 0].max()
    assert -priced(pick.X)[0, 1] <= 9 and priced(pick.X)[0, 0] > best - 2
    result.report(tmp_path / "report.html")


def test_a_formula_in_a_constraint_and_a_sheet_and_a_checkpoint(tmp_path):
    goal = {"maximize": {"gain": True}, "constraints": [lambda Y: Y["cost"] - 9], "seed": 0}
    run = steps(AdaptiveEpsilonPAL(SPACE, **goal, known={"cost": price}), process, 3, q=4)
    assert all(price(x) <= 9 for x in run.result().to_frame().to_dict("records"))
    run.write_sheet(tmp_path / "sheet.csv")
    assert "cost" not in pd.read_csv(tmp_path / "sheet.csv")
    predicted = run.predict([{"x": 0.3, "y": 0.25}]).iloc[0]
    assert predicted["cost_lower"] == pytest.approx(7.25) == predicted["cost_upper"]
    run.save(tmp_path / "run.npz")
    with pytest.raises(CheckpointError, match="known"):
        AdaptiveEpsilonPAL.load(tmp_path / "run.npz")
    loaded = AdaptiveEpsilonPAL.load(tmp_path / "run.npz", known={"cost": price})
    assert torch.equal(loaded.result().X, run.result().X)
    loaded.update(known={"cost": lambda design: 2 * price(design)})
    assert loaded.result().train_Y[:, 1].tolist() == (2 * run.result().train_Y[:, 1]).tolist()
    posterior = run.model.posterior(double([[0.3, 0.25]]))
    assert posterior.mean[0, 1] == 7.25


def test_a_told_value_of_a_formula_counts_for_nothing_and_is_not_lost():
    run = AdaptiveEpsilonPAL(SPACE, **PRICED, known={"cost": price})
    run.tell([{"x": 0.3, "y": 0.2, "gain": 60, "cost": 7.0}])
    assert "cost_" not in run.trials()
    run.tell([{"x": 0.3, "y": 0.4, "gain": 62, "cost": 99.0}])
    assert run.trials()[["cost", "cost_"]].values.tolist() == [[7, 7], [8, 99]]
    assert run.result().train_Y[:, 1].tolist() == [7, 8]


def test_a_formula_goes_through_fit_model_and_certify():
    table = pd.DataFrame(points(20, 2).numpy(), columns=["x", "y"])
    table["gain"] = process(table.x, table.y)["gain"]
    options = PRICED | {"known": {"cost": price}}
    result = certify(fit_model(table, None, SPACE, **options), SPACE, **options)
    torch.testing.assert_close(result.Y[:, 1], -priced(result.X)[:, 1])
    learnt = fit_model(table.assign(cost=table.y), None, SPACE, **PRICED)
    with pytest.raises(InputError, match="Pass it to fit_model"):
        certify(learnt, SPACE, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {"cost": 3}}, "must map outputs to functions"),
        ({"known": {"x": price}}, "named as an input"),
        ({"known": {"Cost": price}}, "the output is 'cost'"),
        ({"known": {"cost": price, "gain": price}}, "nothing to measure"),
        ({"known": {"cost": lambda design: design["z"]}}, r"known\['cost'\].*KeyError"),
        ({"known": {"cost": lambda design: math.nan}}, "no finite value at the design"),
        ({"known": {"cost": lambda design: 1 / design["x"]}}, "ZeroDivisionError"),
        ({"known": {"cost": price}, "model": lambda X, Y: None}, "your own model"),
        ({"maximize": {"gain": Target(0), "cost": True}, "epsilon": "5%"}, "Target of 0"),
        ({"shared": ["oven"]}, "unknown input 'oven'"),
        ({"max_nonzero": [("x", 1)]}, r"list of \(inputs, k\)"),
        ({"max_nonzero": [(["x", "y"], 0)]}, "k of max_nonzero"),
        (
            {"max_nonzero": [(["x", "y"], 1)], "bounds": SPACE | {"y": Real(1, 2)}},
            "that of 'y' is 1",
        ),
        (
            {"max_nonzero": [(["x", "y"], 1)], "equality_constraints": [(["x", "y"], [1, 1], 1.5)]},
            "max_nonzero leaves no design",
        ),
    ],
)
def test_a_wrong_question_is_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        AdaptiveEpsilonPAL(**{"bounds": SPACE} | PRICED | options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + stir_rate / 100", 2 * 9 + 4),
        ("solvent * x + density[solvent]", 5 * 3 + 0.9),
        ("ceil(x / 2) + 10 * (stir_rate >= 400) - min(x, 1, 2) + buffer", 2 + 10 - 1),
        ("7", 7),
    ],
)
def test_a_formula_is_arithmetic(text, expected):
    tables = {"solvent": {"DMF": 3, "THF": 5}, "density": {"DMF": 1, "THF": 0.9}}
    design = {"x": 3, "stir rate": 400, "solvent": "THF", "buffer": None}
    assert Formula(text, tables)(design) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    ["x.real", "open(x)", "'a' * 9", "[x]", "lambda: 1", "0 < x < 1", "x +", "x if x else 1"],
)
def test_a_formula_is_nothing_else(text):
    with pytest.raises(InputError, match="A formula has numbers"):
        Formula(text)({"x": 1.0})


AIMED = {"maximize": {"gain": True, "thick": Target(2)}, "epsilon": {"gain": 2, "thick": "5%"}}


def aimed(X):
    values = process(*X.T)
    return torch.stack([values["gain"], -(values["thick"] - 2).abs()], dim=-1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "posterior", "q": 3},
        {"choices": pd.DataFrame(grid(2, 21), columns=["x", "y"])},
    ],
)
def test_a_target_is_met_from_both_sides_and_shown_as_the_output(options):
    result = find_pareto_set(process, SPACE, **AIMED, seed=0, noise_std=0, **options)
    assert result.converged and result.num_evals <= 45 and result.epsilon.tolist() == [2, 0.1]
    assert_promise(
        aimed(result.X), aimed(grid(2, 21 if "choices" in options else 101)), result.epsilon
    )
    thick = process(*result.X.T)["thick"]
    assert ((result.lower[:, 1] - 0.01 < thick) & (thick < result.upper[:, 1] + 0.01)).all()
    assert (result.Y[:, 1] - thick).abs().max() < 0.05 and "thick nearer 2" in repr(result)
    front = result.measured_front()
    rivals = aimed(result.train_X)
    assert (front["thick"] - 2).abs().min() == pytest.approx(-rivals[:, 1].max())
    assert "nearer 2" in plotting.plot_front(result).get_ylabel()


def test_a_target_in_a_preference_a_checkpoint_and_the_model():
    run = steps(AdaptiveEpsilonPAL(SPACE, **AIMED, seed=0), process, 1, q=4)
    assert run.result().Y[:, 1].min() > 1  # there is no model yet
    result = pickle.loads(pickle.dumps(steps(run, process, 3, q=4))).result()
    assert run.model.posterior(double([[0.1, 0.1]])).mean[0, 1].item() == pytest.approx(
        1.21, abs=0.05
    )
    assert run.predict([{"x": 0.1, "y": 0.1}])["thick"].item() == pytest.approx(1.21, abs=0.05)
    nearest = result.pick("thick")
    assert abs(process(*nearest.X[0])["thick"] - 2) < 0.1 and "thick nearest to 2" in repr(nearest)
    # A limit is on the output itself, and an aim may lie on either side.
    assert 1.3 < process(*result.pick("gain", at_most={"thick": 1.5}).X[0])["thick"] <= 1.5
    above, below = (result.pick(aim={"gain": 78, "thick": x}) for x in (2.2, 1.8))
    torch.testing.assert_close(above.Y, below.Y, atol=0.5, rtol=0)
    assert "thick 1.8" in repr(below)
    worth = aimed(result.pick(weights={"gain": 1, "thick": 8}).X) @ double([1, 8])
    assert worth > (aimed(grid(2)) @ double([1, 8])).max() - 2.8
    run.update(ref_point={"thick": 1.7}, prefer={"best": "gain"})
    assert 2.1 < process(*run.result().X[0])["thick"] < 2.41


def test_optuna_takes_a_target_a_formula_and_few_ingredients():
    def objective(trial):
        design = {name: trial.suggest_float(name, 0, 1) for name in "xy"}
        return process(**design)["thick"], price(design)

    options = {"maximize": {"thick": Target(1.5)}, "known": {"cost": price}, "seed": 0}
    options |= {"max_nonzero": [(["x", "y"], 1)], "epsilon": {"thick": 0.1, "cost": 1}}
    study = optuna.create_study(directions=["minimize"] * 2, sampler=EpsilonPALSampler(**options))
    study.set_metric_names(["thick", "cost"])
    study.optimize(objective, 40)
    result = certify_study(study)
    assert result.converged and all(0 in t.params.values() for t in study.trials[1:])
    assert (result.Y[:, 0] - 1.5).abs().min() < 0.1 and result.Y[:, 0].max() < 1.6
    torch.testing.assert_close(result.lower[:, 1], result.upper[:, 1])
    with pytest.raises(InputError, match="shared has no place"):
        EpsilonPALSampler(shared=["x"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"choices": grid(2, 12)},
        {"prefer": "balanced", "max_evals": 60},
        {"inequality_constraints": [([0, 1], [-1, -1], -1.5)]},
        {"costs": [1, 5]},
    ],
)
def test_each_batch_has_one_value_and_the_promise_covers_them_all(options):
    run, values = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.04, noise_std=0, seed=0, **options), []
    while not run.done and len(values) < 15:
        X = run.ask(4, shared=[0])
        assert len(X.unique(dim=0)) == len(X) and len(X[:, 0].unique()) == 1
        values.append(float(X[0, 0]))
        run.tell(
            X,
            two_bowls(X).masked_fill(~run.evaluation_mask(X), math.nan)
            if "costs" in options
            else two_bowls(X),
        )
    result = run.result()
    assert result.converged and len(set(values[:2])) == 2
    if "prefer" not in options:
        assert_promise(two_bowls(result.X), two_bowls(options.get("choices", grid(2))), 0.04)


def test_shared_categories_and_fixed_inputs():
    space = SPACE | {"oven": ["gas", "air"], "rack": Choice([1, 2, 3], ordered=True)}
    run = AdaptiveEpsilonPAL(
        space, maximize={"gain": True, "thick": False}, shared=["oven", "rack"]
    )
    for _ in range(4):
        batch = run.ask(5, fixed={"y": 0.5})
        assert batch[["oven", "rack", "y"]].nunique().tolist() == [1, 1, 1] and len(batch) == 5
        run.tell(batch.assign(**process(batch.x, batch.y)))
    assert run.trials()["oven"].nunique() == 2
    assert run.ask(6, shared=[]).drop_duplicates(["oven", "rack"]).shape[0] > 1


@pytest.mark.parametrize(
    ("entry", "rules"),
    [
        (Integer(0, 100, step=5), BLEND | {"max_nonzero": [(PARTS, 3)]}),
        (Real(0, 100), BLEND | {"max_nonzero": [(PARTS, 3)]}),
        (Real(0, 50, step=2.5), {"max_nonzero": [(PARTS, 3)]}),
        (Real(0, 1), {"max_nonzero": [(PARTS, 3)]}),
        (
            Integer(0, 100, step=5),
            BLEND
            | {"nonlinear_inequality_constraints": [lambda x: 3 - sum(map(bool, x.values()))]},
        ),
    ],
)
def test_first_designs_have_few_ingredients_and_favour_none(entry, rules):
    X = AdaptiveEpsilonPAL(dict.fromkeys(PARTS, entry), **rules, seed=0).ask(240)
    used = X > 0
    assert len(X) == 240 and used.sum(axis=1).max() == 3
    assert used.sum().max() < 1.45 * used.sum().mean()
    if "equality_constraints" in rules:
        assert X.sum(axis=1).tolist() == pytest.approx([100] * 240, abs=1e-9)


@pytest.mark.parametrize("step", [10, None])
def test_a_blend_of_two_in_five_stops_truly(step):
    parts, rng = PARTS[:5], np.random.default_rng(0)
    linear, pairs = double(rng.uniform(size=(5, 2))), double(rng.normal(size=(2, 5, 5))).triu(1)

    def f(X):
        return X / 100 @ linear + torch.einsum("ni,jik,nk->nj", X / 100, pairs, X / 100)

    result = find_pareto_set(
        lambda **x: dict(zip("uv", f(double([list(x.values())]))[0].tolist(), strict=True)),
        dict.fromkeys(parts, Real(0, 100, step=step)),
        equality_constraints=[(parts, [1] * 5, 100)],
        max_nonzero=[(parts, 2)],
        **{"epsilon": 0.05, "noise_std": 0, "q": 4, "seed": 0},
    )
    share, axes = torch.arange(0, 101, step or 1).double()[:, None], torch.eye(5)
    blends = [
        share * axes[i] + (100 - share) * axes[j] for i, j in itertools.combinations(range(5), 2)
    ]
    assert result.converged and (torch.cat([result.X, result.train_X]) > 0).sum(-1).max() == 2
    assert_promise(f(result.X), f(torch.cat(blends)), 0.05)


def decimals(value):
    return -Decimal(repr(float(value))).normalize().as_tuple().exponent


@pytest.mark.parametrize(
    ("rules", "is_legal"),
    [
        ({}, lambda t: t.x >= 0),
        (
            {"equality_constraints": [(["x", "y", "z"], [1, 1, 1], 1)]},
            lambda t: (t.x + t.y + t.z - 1).abs() < 1e-12,
        ),
        (
            {"inequality_constraints": [(["x", "y"], [-1.37, -0.81], -0.9)]},
            lambda t: 1.37 * t.x + 0.81 * t.y <= 0.9 + 1e-9,
        ),
        (
            {"nonlinear_inequality_constraints": [lambda x: 0.5 - x["x"] ** 2 - x["y"] ** 2]},
            lambda t: t.x**2 + t.y**2 <= 0.5,
        ),
    ],
)
def test_amounts_have_four_digits_and_meet_their_constraints(rules, is_legal):
    space = SPACE | {"z": Real(0, 1), "heat": Real(40, 120), "rate": Real(1e-6, 1, log=True)}
    run = AdaptiveEpsilonPAL(space, maximize={"gain": True, "thick": False}, seed=0, **rules)
    steps(run, lambda x, y, **_: process(x, y), 4, q=5)
    for table in (run.trials(), run.result().to_frame()):
        assert is_legal(table).all()
        assert table[["x", "y", "z"]].map(decimals).max(axis=None) == 4
        assert table["heat"].map(decimals).max() == 2
        assert all(float(f"{rate:.4g}") == rate for rate in table["rate"])


def test_an_equality_that_no_steps_meet_leaves_its_digits_to_one_input():
    rule = {"equality_constraints": [(["x", "y", "z"], [math.pi, math.e, 1.37], 2)]}
    X = AdaptiveEpsilonPAL(SPACE | {"z": Real(0, 1)}, **rule, seed=0).ask(30)
    assert (X.to_numpy() @ [math.pi, math.e, 1.37]).tolist() == pytest.approx([2] * 30, abs=1e-8)
    assert (X.map(decimals) > 4).sum(axis=1).max() == 1


def test_a_design_that_was_told_keeps_its_digits():
    table = pd.DataFrame(points(14, 2).numpy(), columns=["x", "y"])
    run = AdaptiveEpsilonPAL(SPACE, maximize={"gain": True, "thick": False}, confirm=True)
    run.tell(table.assign(**process(table.x, table.y)))
    assert set(run.result().to_frame()["x"]) <= set(table["x"]) and len(run.result().X)


def earlier_rows(seed, n=60):
    table = pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=["x", "y"])
    return table.assign(a=-((table - 0.7) ** 2).sum(axis=1), b=table.x**2)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_copy_opens_the_run_and_is_trusted(seed):
    old, goal = earlier_rows(seed), {"maximize": {"a": True, "b": False}, "seed": seed}
    run = AdaptiveEpsilonPAL(SPACE, **goal, earlier=[old])
    batch, values = run.ask(5), double(old[["a", "b"]].to_numpy()) * double([1, -1])
    is_best = ~((values[:, None] < values).all(-1)).any(-1)
    best = old[is_best.numpy()][["x", "y"]].round(4)
    assert len(batch.merge(best)) == 3

    def f(x, y):
        return {"a": -((x - 0.7) ** 2) - (y - 0.7) ** 2, "b": x**2}

    run.tell(batch.assign(**f(**batch)))
    assert not run.done and len(run.result().history)  # a model leads, and is far from tested
    assert steps(run, f, 1, q=5).result().trust.min(axis=None) > 0.75


CAMPAIGN = """
[inputs.oven]
low = 100
high = 200
shared = true
[inputs.solvent]
levels = ["DMF", "THF"]
[inputs.a]
low = 0
high = 1
[inputs.b]
low = 0
high = 1
[inputs."fine sand"]
low = 0
high = 1
[objectives.viscosity]
goal = "target"
value = 2
epsilon = 0.1
[objectives.cost]
goal = "minimize"
epsilon = 1
formula = "10 * a + 4 * b^2 + fine_sand + solvent"
values.solvent = { DMF = 3, THF = 0.25 }
[[constraints]]
weights = { a = 1, b = 1, "fine sand" = 1 }
equals = 1
[[constraints]]
inputs = ["a", "b", "fine sand"]
max_nonzero = 2
"""


def test_a_campaign_file_says_them_all(tmp_path, capsys):
    (path := tmp_path / "lab.toml").write_text(CAMPAIGN)
    for _ in range(4):
        main(["next", str(path), "-q", "6"])
        sheet = pd.read_csv(tmp_path / "lab.csv")
        new = sheet[sheet["viscosity"].isna()]
        assert "cost" not in sheet and new["oven"].nunique() == 1
        assert (new[["a", "b", "fine sand"]] > 0).sum(axis=1).max() == 2
        sheet["viscosity"] = (1 + 2 * sheet.a + sheet.oven / 400).round(3)
        sheet.to_csv(tmp_path / "lab.csv", index=False)
    assert "viscosity nearer 2" in capsys.readouterr().out
    frame = AdaptiveEpsilonPAL.load(tmp_path / "lab.npz").result().to_frame()
    cost = (
        10 * frame.a
        + 4 * frame.b**2
        + frame["fine sand"]
        + frame.solvent.map({"DMF": 3, "THF": 0.25})
    )
    assert frame["cost"].tolist() == pytest.approx(cost.tolist())
    assert (frame["viscosity"] - 2).abs().min() < 0.1
    path.write_text(CAMPAIGN.replace("THF = 0.25", "THF = 50"))
    main(["pick", str(path), "--best", "cost"])
    assert "DMF" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10 * a", "10 * aa", "objectives.cost.formula: 'aa' is not an input. The nearest is 'a'"),
        ("10 * a", "10 a", "objectives.cost.formula: .* is not arithmetic"),
        (", THF = 0.25", "", "objectives.cost.formula: values.solvent has no number for .*'THF'"),
        ("values.solvent = { DMF = 3, THF = 0.25 }", "", "'solvent' is a category"),
        ("10 * a", "log(a)", r"known\['cost'\] has no finite value"),
        ("epsilon = 1\n", "epsilon = 1\nnoise = 2\n", "objectives.cost: has a formula"),
        ("value = 2\n", "", "objectives.viscosity: goal = .target. and value go together"),
        ('inputs = ["a"', 'inputs = ["c"', r"constraints\[2\].inputs 'c' is not an input"),
        ("max_nonzero = 2", "", r"constraints\[2\]: needs"),
    ],
)
def test_a_mistake_in_the_file_names_its_key(old, new, message, tmp_path, capsys):
    (path := tmp_path / "lab.toml").write_text(CAMPAIGN.replace(old, new))
    with pytest.raises(SystemExit):
        main(["next", str(path), "-q", "2"])
    assert re.search(message, capsys.readouterr().err)


def test_the_recipes_campaign_file_runs(tmp_path):
    page = Path(__file__).parents[1] / "docs" / "recipes" / "lab-questions.md"
    text = re.search(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1]
    (path := tmp_path / "lab.toml").write_text(text)
    main(["next", str(path), "-q", "6"])
    sheet = pd.read_csv(tmp_path / "lab.csv")
    assert sheet["oven"].nunique() == 1 and not (sheet["resin"] * sheet["fine clay"]).any()
