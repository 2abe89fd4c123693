"""Problems stated by name, and tables matched by column."""

import math
import pickle
import pydoc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Integer,
    Real,
    certify,
    find_pareto_set,
    qEpsilonPAL,
)
from botorch_epal.campaign.question.question import OF_RUNS, OPTIONS
from botorch_epal.exceptions import InputError

SPACE = {"rate": Real(1e-5, 0.1, log=True), "depth": Integer(1, 12), "optimiser": ["sgd", "adam"]}
GOAL = {
    "maximize": {"accuracy": True, "latency": False},
    "epsilon": {"latency": 1, "accuracy": 0.01},
}
LAB = {"maximize": {"yield": True, "cost": False}, "noise_std": 0, "seed": 0}


def train(rate, depth, optimiser):
    assert (type(rate), type(depth), type(optimiser)) == (float, int, str)
    accuracy = (
        0.95 - 0.3 / depth - 0.02 * math.log10(rate / 1e-3) ** 2 - 0.03 * (optimiser == "sgd")
    )
    return {"latency": 2.0 * depth, "accuracy": accuracy, "memory": depth, "log": object()}


def true_values(designs):
    results = pd.DataFrame([train(**row) for row in designs[list(SPACE)].to_dict("records")])
    return double(results[["accuracy", "latency"]].to_numpy() * [1, -1])


def assert_tuned(result, depths):
    best = pd.DataFrame({"rate": 1e-3, "depth": depths, "optimiser": "adam"})
    assert result.converged
    assert_promise(true_values(result.to_frame()), true_values(best), double([0.01, 1]))


def recipes():
    levels = [["KOAc", "NA", "<b>"], [60, 90, 120], [0.1, 0.25]]
    table = pd.MultiIndex.from_product(levels, names=["base", "heat", "molar"]).to_frame(
        index=False
    )
    return table.set_axis(pd.Index([f"R{i:02}" for i in range(len(table))], name="id"))


def measured(batch):
    return batch.assign(
        **{"yield": batch.heat * batch.base.str.len(), "cost": batch.heat * batch.molar}
    )


def test_a_named_run_keeps_the_promise_and_prints_its_shortlist():
    result = find_pareto_set(train, SPACE, **GOAL, noise_std=0, seed=0)
    assert_tuned(result, range(1, 13))
    assert_tuned(result.shortlist(), range(1, 13))
    assert (result.train_X[:8, 0] < 1e-3).sum() >= 3
    frame = result.shortlist(3).to_frame()
    assert list(frame.columns[:5]) == [*SPACE, "accuracy", "latency"] and len(frame) == 3
    assert (frame.latency_lower <= frame.latency).all() and frame.measured.dtype == bool
    assert repr(result).count(" adam ") == len(result.shortlist().X) <= 12
    assert "<th>optimiser</th>" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())


def test_constraints_and_options_go_by_name_and_resume(tmp_path):
    options = GOAL | {
        "constraints": [lambda Y: Y["memory"] - 6.5],
        "constraint_tolerance": {"memory": 0.2},
        "ref_point": {"accuracy": 0.7},
        "noise_std": {"accuracy": 0, "memory": 0},
        "fixed_features": {"optimiser": "adam"},
        "inequality_constraints": [(["depth"], [1], 2)],
        "checkpoint": tmp_path / "run",
        "seed": 0,
    }
    with ThreadPoolExecutor(2) as pool:
        first = find_pareto_set(train, SPACE, **options, max_evals=9, q=2, executor=pool)
    result = find_pareto_set(train, SPACE, **options)
    assert_tuned(result, range(2, 7))
    assert torch.equal(result.train_X[:9], first.train_X) and (result.train_X[:, 2] == 1).all()
    assert result.to_frame().depth.between(2, 6).all() and result.to_frame().feasible.all()
    assert AdaptiveEpsilonPAL.load(tmp_path / "run").result().to_frame().equals(result.to_frame())


def test_objectives_come_from_the_first_result_or_from_a_function(tmp_path):
    options = {"constraints": [lambda Y: Y["memory"] - 9], "checkpoint": tmp_path / "run"}
    for budget in (3, 9):
        result = find_pareto_set(train, SPACE, max_evals=budget, **options)
        assert list(result.to_frame().columns[3:5]) == ["latency", "accuracy"]
    speed = {"objective": lambda Y: {"score": 100 * Y["accuracy"], "speed": 1 / Y["latency"]}}
    frame = find_pareto_set(train, SPACE, max_evals=14, noise_std=0, seed=0, **speed).to_frame()
    np.testing.assert_allclose(frame.speed, 0.5 / frame.depth, rtol=0.1)


def test_one_failure_in_a_named_batch_loses_no_other():
    calls = []

    def fragile(**design):
        calls.append(design)
        return train(**design) if len(calls) < 3 else {"acuracy": 1, "latency": 1}

    with pytest.raises(
        InputError, match="no column 'accuracy'. The nearest is 'acuracy'"
    ) as caught:
        find_pareto_set(fragile, SPACE, **GOAL, q=4)
    assert caught.value.optimizer.result().num_evals == 2 and len(caught.value.unrecorded) == 1


def test_levels_keep_their_types_through_a_save(tmp_path):
    levels = [1, 2.5, "007", None, (64, (3, "a")), False, "=1+1", np.int64(9)]
    run = AdaptiveEpsilonPAL({"odd": levels, "x": Real(0, 1)}, **LAB)
    asked = run.ask(16)
    run.save(tmp_path / "run")
    loaded = AdaptiveEpsilonPAL.load(tmp_path / "run")
    assert loaded.pending.equals(asked)
    assert {(type(x), x) for x in loaded.pending.odd} == {(type(x), x) for x in [*levels[:-1], 9]}
    loaded.tell(asked.iloc[0], {"yield": 1, "cost": torch.tensor(2.0)})
    loaded.tell(asked.iloc[1:3].to_dict("records"), {"yield": [1, None], "cost": np.ones(2)})
    loaded.withdraw(asked.iloc[3:])
    assert loaded.pending.empty and loaded.result().train_Y.isnan().sum() == 1


def test_a_lab_gets_its_own_rows_and_tells_them_in_any_order(tmp_path):
    table, path = recipes(), tmp_path / "lab"
    AdaptiveEpsilonPAL(choices=table, **LAB).save(path)
    while len(batch := (lab := AdaptiveEpsilonPAL.load(path)).ask(4)):
        pd.testing.assert_frame_equal(batch, table.loc[batch.index])
        lab.tell(measured(batch).assign(note="ok").iloc[::-1, ::-1])
        lab.save(path)
    frame = lab.result().to_frame()
    pd.testing.assert_frame_equal(frame[list(table)], table.loc[frame.index])
    np.testing.assert_allclose(
        frame[["yield", "cost"]], measured(frame)[["yield", "cost"]], rtol=0.02
    )
    assert set(frame.base) == {"KOAc"} and len(frame) == 3


def test_rows_of_results_follow_the_index_of_the_designs():
    lab, batch = AdaptiveEpsilonPAL(choices=recipes(), **LAB), recipes().iloc[::5]
    lab.tell(batch, measured(batch).iloc[::-1])
    assert lab.result().train_Y[:, 0].tolist() == measured(batch)["yield"].tolist()


def with_cell(column, value):
    return lambda f: f.astype({column: object}).assign(
        **{column: lambda g: g[column].mask(g.index == "R01", value)}
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.drop(columns="heat"), "no column 'heat'"),
        (
            lambda f: f.rename(columns={"yield": "Yield "}),
            "no column 'yield'. The nearest is 'Yield '",
        ),
        (lambda f: pd.concat([f, f[["cost"]]], axis=1), "'cost' more than once"),
        (lambda f: f.assign(**{"cost.1": 0}), "'cost' more than once"),
        (with_cell("base", "KOAC"), "'base', row 'R01' has the unknown level 'KOAC'.*'KOAc'"),
        (with_cell("cost", "1,5"), "'cost', row 'R01' has the text '1,5'"),
        (with_cell("heat", None), "'heat', row 'R01' is empty"),
        (with_cell("yield", math.inf), "'yield', row 'R01' is infinite"),
    ],
)
def test_a_bad_table_of_results_names_its_column_and_row(spoil, message):
    lab = AdaptiveEpsilonPAL(choices=recipes(), **LAB)
    with pytest.raises(InputError, match=message):
        lab.tell(spoil(measured(recipes()[:3])))
    assert lab.result().num_evals == 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (with_cell("molar", "0,25"), "'molar', row 'R01' has the text '0,25'"),
        (lambda f: f.astype({"heat": str}), "'heat', row 'R00' has the text '60'"),
        (with_cell("base", None), "'base', row 'R01' is empty"),
        (with_cell("base", "KOAc "), "'base', row 'R01' has 'KOAc ', which looks like a slip"),
        (with_cell("base", "koac"), "'base', row 'R01' has 'koac', which looks like a slip"),
        (with_cell("base", "ＫOAc."), "'base', row 'R01' .* a slip for 'KOAc'"),
        (lambda f: pd.concat([f, f[["heat"]]], axis=1), "'heat' more than once"),
        (measured, "'yield' is named as an input and as a result"),
    ],
)
def test_bad_choices_name_their_column_and_row(spoil, message):
    with pytest.raises(InputError, match=message):
        AdaptiveEpsilonPAL(choices=spoil(recipes()), **LAB)


def test_text_that_looks_like_numbers_can_stay_text():
    table = pd.DataFrame({"lot": ["007", "010", "11"], "grade": ["1.10", "1.1", "2"]})
    for options in (
        {"choices": table, "cat_dims": ["grade"]},
        {"choices": table.astype("category")},
    ):
        asked = AdaptiveEpsilonPAL(**options, **LAB).ask(3).sort_index()
        assert asked.to_dict("list") == table.to_dict("list")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(1, 0), "lower limit first"),
        (lambda: Real(0, 1, log=True), "positive limits"),
        (lambda: Integer(0.5, 3), "whole numbers"),
        (lambda: AdaptiveEpsilonPAL({"x": (0, 1)}), r"bounds\['x'\] must be Real"),
        (lambda: AdaptiveEpsilonPAL({"x": ["a", "a"]}), "each category once"),
        (lambda: AdaptiveEpsilonPAL({"x": [print]}), "so that it can be saved"),
        (lambda: AdaptiveEpsilonPAL(SPACE, **GOAL | {"epsilon": {"acuracy": 1}}), "'accuracy'"),
        (lambda: AdaptiveEpsilonPAL(SPACE, **GOAL | {"epsilon": {"accuracy": 1}}), "lacks"),
        (lambda: AdaptiveEpsilonPAL(SPACE, **GOAL, fixed_features={"dept": 1}), "'depth'"),
        (lambda: AdaptiveEpsilonPAL(SPACE, constraints=[lambda Y: Y[..., 0]]), "dict of tensors"),
        (lambda: AdaptiveEpsilonPAL(UNIT_2D, **GOAL), "only in a named run"),
        (lambda: AdaptiveEpsilonPAL(UNIT_2D, log_dims=[0]), "positive limits"),
        (lambda: AdaptiveEpsilonPAL(UNIT_2D).tell(UNIT_2D), "Y must be given"),
    ],
)
def test_a_bad_statement_of_the_problem(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("has_choices", [False, True])
def test_a_run_that_is_not_named_matches_columns_too(has_choices):
    X = pd.DataFrame(points(6, 2).numpy(), columns=["a", "b"])
    Y = pd.DataFrame(two_bowls(points(6, 2)).numpy(), columns=["f", "g"])
    run = AdaptiveEpsilonPAL(choices=X) if has_choices else AdaptiveEpsilonPAL(UNIT_2D)
    run.tell(X[:2], Y[:2])
    run = AdaptiveEpsilonPAL.load(run.state_dict())
    run.tell(X[["b", "a"]][2:4], Y[["g", "f"]][2:4])
    with pytest.raises(InputError, match="no column 'a'. The nearest is 'A'"):
        run.tell(X[4:].rename(columns={"a": "A"}), Y[4:])
    run.tell(pd.DataFrame(X[4:].to_numpy()), Y[4:])
    result = run.result()
    assert torch.equal(result.train_X, points(6, 2)) and torch.is_tensor(run.ask())
    assert torch.equal(result.train_Y, two_bowls(points(6, 2)))
    assert list(result.to_frame().columns[:4]) == ["a", "b", "f", "g"]


def test_log_dims_models_and_searches_by_decades():
    def f(X):
        return two_bowls(X.log10() / 8 + 1)

    result = find_pareto_set(
        f, [[1e-8] * 2, [1] * 2], log_dims=[0, 1], epsilon=0.02, noise_std=0, seed=0
    )
    assert result.converged and result.num_evals < 60
    assert_promise(f(result.X), two_bowls(grid(2)), 0.02)


def test_a_fitted_model_takes_names_too():
    X = points(20, 2)
    space, goal = {"a": Real(0, 1), "b": Real(0, 1)}, {"maximize": {"f": True, "g": True}}
    result = certify(smooth_model(X, two_bowls(X)), space, epsilon={"f": 0.1, "g": 0.2}, **goal)
    assert result.epsilon.tolist() == [0.1, 0.2] and list(result.to_frame())[:4] == [*"abfg"]


@pytest.mark.parametrize("way_in", [find_pareto_set, AdaptiveEpsilonPAL, certify, qEpsilonPAL])
def test_help_explains_every_option(way_in):
    text = pydoc.render_doc(way_in, renderer=pydoc.plaintext)
    code = (way_in.__init__ if isinstance(way_in, type) else way_in).__code__
    own = code.co_varnames[isinstance(way_in, type) : code.co_argcount + code.co_kwonlyargcount]
    assert all(f"    {name}: " in text for name in [*own, *{*OPTIONS} - {*OF_RUNS}])
    assert ".md" not in text
