"""Every trial keeps its number and its values, whatever a careless user tells."""

import datetime as dt
import io
import math
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from dateutil import tz
from helpers import UNIT_2D, two_bowls
from test_names import GOAL, LAB, SPACE, measured, recipes, train

from botorch_epal import AdaptiveEpsilonPAL, Choice, Integer, Real, find_pareto_set
from botorch_epal.exceptions import EpalWarning, InputError

BOX = {"x": Real(0, 10), "solvent": ["DMF", "THF"]}
AB = {"maximize": {"a": True, "b": False}, "noise_std": 0, "seed": 0}


def results(batch):
    return batch.assign(a=batch.x + 100 * (batch.solvent == "THF"), b=(batch.x - 3) ** 2)


def fine_recipes():
    levels = [["KOAc", "CsOPiv"], [90, 105, 120], [0.057, 0.1, 0.153]]
    return pd.MultiIndex.from_product(levels, names=["base", "heat", "molar"]).to_frame(index=False)


def through_a_file(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


def started(count=8, **options):
    run = AdaptiveEpsilonPAL(BOX, **AB | options)
    run.tell(results(run.ask(count)).assign(purity=lambda f: 90 - f.x, lot="007"))
    return run


@pytest.mark.parametrize("in_torch", [False, True])
def test_a_nonlinear_constraint_gets_the_users_values(in_torch):
    def room(x):
        size = x["batch"] * (torch.abs(x["width"]) if in_torch else x["width"])
        return (256 if x["penalty"] == "l1" and x["bias"] else 64) - size

    space = {"batch": [16, 32, 64, 128], "width": Integer(1, 8), "penalty": ["l2", "l1"]}
    run = AdaptiveEpsilonPAL(
        space | {"bias": [True, False]}, nonlinear_inequality_constraints=[room]
    )
    asked = run.ask(200)
    allowed = np.where((asked.penalty == "l1") & asked.bias, 256, 64)
    assert (asked.batch * asked.width <= allowed).all() and len(asked) == 22 + 3 * 7


def test_options_may_be_series_and_results_may_be_pairs():
    backwards = pd.Series({"b": 100, "a": 0.01})
    run = AdaptiveEpsilonPAL(BOX, **AB | {"noise_std": backwards}, epsilon=backwards)
    run.tell(results(run.ask(2)), Yvar={"b": [4.0, 9.0]})
    assert run.result().epsilon.tolist() == [0.01, 100]
    assert run.state_dict()["data"]["Yvar"].tolist() == [[1e-4, 4], [1e-4, 9]]
    run = AdaptiveEpsilonPAL(BOX)
    run.tell(run.ask(), {"accuracy": (0.9, 0.01), "size": 3})
    assert run.trials().loc[0, ["accuracy", "accuracy_sem", "size"]].tolist() == [0.9, 0.01, 3]


def test_a_bare_array_is_refused_and_trials_carry_over_by_name():
    old, new = started(), AdaptiveEpsilonPAL(BOX | {"solvent": ["DCM", "DMF", "THF"]}, **AB)
    old.remove(trials=[1])
    old.ask()
    new.tell(old.trials())
    pd.testing.assert_frame_equal(new.trials(), old.trials())
    with pytest.raises(InputError, match="may be positions"):
        new.tell(old.result().train_X, old.result().train_Y)


def test_odd_levels_labels_and_notes_come_back(tmp_path):
    times = [
        dt.date(2024, 1, 2),
        pd.Period("2024-03"),
        pd.Timestamp("2024-01-01", tz=tz.gettz("Europe/Paris")),
        pd.Timestamp("2024-01-02", tz=tz.tzoffset(None, 3600)),
    ]
    table = pd.DataFrame({"day": pd.Series(times, dtype=object)}).set_axis([1.5, math.nan, 2, 3])
    run = AdaptiveEpsilonPAL(choices=table, **AB)
    note = {"__array__": "=1+1", "timestamp": [1, "NaN"]}
    run.tell(run.ask(4).iloc[0].to_dict(), {"a": 1, "b": 2, "note": note, "lot": "1e3"})
    run.save(tmp_path / "run")
    loaded = AdaptiveEpsilonPAL.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.trials(), run.trials())
    assert set(loaded.trials().day) == set(times) and loaded.trials().note[0] == note
    find_pareto_set(print, choices=table, **AB, checkpoint=tmp_path / "run", max_evals=0)


def test_results_are_aligned_by_label_and_contradictions_are_refused():
    run = AdaptiveEpsilonPAL(BOX, **AB)
    X = run.ask(4)
    Y = results(X)
    with pytest.raises(InputError, match="contradicts X: row 0 has x"):
        run.tell(X, Y.iloc[::-1].reset_index(drop=True))
    run.tell(X, Y[["a", "b"]].sort_values("a"))
    pd.testing.assert_frame_equal(run.trials()[list(Y)], Y, check_names=False)


def test_numbers_never_change_and_are_never_used_again():
    run = AdaptiveEpsilonPAL(BOX, **AB)
    X = run.ask(3)
    run.tell(results(X[2:]))
    assert run.pending.index.tolist() == [0, 1]
    run.withdraw(X[1:2])
    assert run.ask().index.tolist() == [3]
    run.remove(trials=[2])
    assert run.trials().state.tolist() == ["pending", "withdrawn", "removed", "pending"]
    with pytest.raises(InputError, match="Trial 0 is pending"):
        run.remove(trials=[2, 0])


@pytest.mark.parametrize("index", [True, False])
def test_a_rounded_sheet_finds_its_recipes(index, recwarn):
    lab = AdaptiveEpsilonPAL(choices=fine_recipes(), **LAB)
    batch = lab.ask(12)
    lab.tell(through_a_file(measured(batch).round({"molar": 2}), index=index))
    assert lab.pending.empty and not recwarn
    assert lab.trials().molar.tolist() == batch.molar.tolist()
    assert lab.trials().choice.tolist() == batch.index.tolist()
    with pytest.warns(EpalWarning, match=r"Trials 12 lie outside.*heat=1050"):
        lab.tell(measured(batch[:1].assign(heat=1050)))


@pytest.mark.parametrize("is_pool", [True, False])
def test_a_growing_sheet_equals_telling_each_row_once(is_pool):
    options = {"choices": fine_recipes(), **LAB} if is_pool else {"bounds": BOX, **AB}
    once, growing, days = AdaptiveEpsilonPAL(**options), AdaptiveEpsilonPAL(**options), []
    for day in range(3):
        days.append((measured if is_pool else results)(once.ask(3)).round(3))
        growing.ask(3)
        once.tell(days[-1])
        with warnings.catch_warnings(record=True, action="always") as caught:
            growing.tell(through_a_file(pd.concat(days), index=False))
        assert [f"Skipped {3 * day} of" in str(w.message) for w in caught] == [True] * (day > 0)
    pd.testing.assert_frame_equal(once.trials(), growing.trials())
    with pytest.warns(EpalWarning, match="Skipped 9 of 10"):
        growing.tell(pd.concat([*days, days[0][:1]]))
    assert growing.result().num_evals == 10


def test_replicates_count():
    lab, row = AdaptiveEpsilonPAL(choices=recipes(), **LAB), measured(recipes()[:1])
    lab.tell(pd.concat([row, row]).assign(day="Monday"))
    lab.tell(row.assign(day="Tuesday"))
    lab.tell(row.assign(cost=7.0))
    lab.tell(row.iloc[0].to_dict())
    assert lab.result().num_evals == 5


def test_blank_rows_fail_aloud_until_their_results_come():
    lab = AdaptiveEpsilonPAL(choices=recipes(), **LAB)
    full = measured(lab.ask(4)).astype({"yield": float})
    sheet = full.copy()
    sheet.iloc[1:, -2:] = math.nan
    sheet.iloc[0, -1] = math.nan
    with pytest.warns(EpalWarning, match="trials 1, 2 count as failed.*pending"):
        lab.tell(sheet.assign(state=[None, None, None, "pending"]))
    assert lab.trials().state.tolist() == ["done", "failed", "failed", "pending"]
    lab.tell(full)
    assert lab.trials().cost.tolist() == full.cost.tolist() and set(lab.trials().state) == {"done"}


def test_a_sheet_may_have_spaces_and_empty_lines_and_names_a_wrong_separator():
    lab = AdaptiveEpsilonPAL(choices=fine_recipes(), **LAB)
    sheet = measured(lab.ask(3))
    with pytest.raises(InputError, match="Its columns are .*semicolons"):
        lab.tell(through_a_file(sheet, sep=";"))
    text = sheet.assign(base=" " + sheet.base).add_suffix(" ").to_csv(index=False) + ",,,,\n"
    lab.tell(pd.read_csv(io.StringIO(text)))
    assert lab.trials().state.tolist() == ["done"] * 3


def test_a_caveat_names_the_trial_and_its_design():
    run = started(16, epsilon=1.0)
    run.withdraw(run.ask())
    run.tell({"x": 4.5, "solvent": "THF", "a": 104.5, "b": 1e30})
    assert any("trial 17 (x=4.5, solvent='THF'), output 'b'" in c for c in run.result().caveats)


def test_a_loaded_run_gives_the_result_that_was_returned_and_goes_on(tmp_path):
    options = {"noise_std": 0, "seed": 0, "checkpoint": tmp_path / "run"}
    first = find_pareto_set(two_bowls, UNIT_2D, epsilon=1e-4, max_evals=13, **options)
    loaded = AdaptiveEpsilonPAL.load(tmp_path / "run").result()
    assert loaded.status == "max_evals" and loaded.to_frame().equals(first.to_frame())
    result = find_pareto_set(two_bowls, UNIT_2D, epsilon=0.05, delta=0.1, **options)
    assert result.converged and result.delta == 0.1
    assert torch.equal(result.train_X[:13], first.train_X)


def test_update_changes_the_question_and_keeps_the_trials(tmp_path):
    run = started(epsilon={"a": 1, "b": 2}, constraints=[lambda Y: Y["b"] - 40])
    run.save(tmp_path / "run")
    run, before = AdaptiveEpsilonPAL.load(tmp_path / "run"), run.trials()
    run.update(epsilon={"b": 3}, bounds={"x": Real(2, 20), "solvent": ["DCM", "THF"]})
    run.update(bounds={"stir": Integer(100, 500)}, past={"stir": 300})
    run.update(maximize={"purity": True, "a": True}, epsilon={"purity": 0.5})
    run.save(tmp_path / "run")
    run = AdaptiveEpsilonPAL.load(tmp_path / "run")
    pd.testing.assert_frame_equal(run.trials()[list(before)], before)
    result = run.result()
    assert result.epsilon.tolist() == [0.5, 1] and result.num_evals == 8
    assert result.train_Y.tolist() == before[["purity", "a", "b"]].to_numpy().tolist()
    for designs in (result.to_frame(), run.ask(4)):
        assert designs.x.between(2, 20).all() and "DMF" not in set(designs.solvent)
    assert set(run.trials().stir[:8]) == {300} and not list(tmp_path.glob("*kept*"))


def test_update_reorders_and_drops_choices_and_serves_a_run_without_names():
    lab = AdaptiveEpsilonPAL(choices=recipes(), **LAB)
    lab.tell(measured(lab.ask(9)))
    before, fewer = lab.trials(), recipes().query("base != 'KOAc'").iloc[::-1]
    lab.update(choices=fewer)
    lab.update(delta=0.1)
    pd.testing.assert_frame_equal(lab.trials(), before)
    batch = lab.ask(3)
    pd.testing.assert_frame_equal(batch, fewer.loc[batch.index])
    assert lab.result().num_evals == 9 and not set(batch.index) & set(before.choice)
    run = AdaptiveEpsilonPAL(UNIT_2D, equality_constraints=[([0, 1], [1, -1], 0)])
    run.tell(X := run.ask(6), two_bowls(X))
    run.update(bounds=2 * UNIT_2D, inequality_constraints=[([0], [1], 1.5)])
    x, y = run.ask()[0].tolist()
    assert x == pytest.approx(y) and x >= 1.5 and torch.equal(run.result().train_X, X)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"stir": Real(0, 1)}}, "past="),
        ({"bounds": {"gas": ["air"]}, "past": {"gas": "argon"}}, "unknown level 'argon'"),
        ({"past": {"x": 1}}, "new inputs"),
        ({"epsilon": {"c": 1}}, "unknown name 'c'"),
        ({"maximize": {"a": True, "lot": True}}, "'lot', row 0 has the text '007'"),
        ({"bounds": UNIT_2D}, "named"),
    ],
)
def test_a_refused_update_changes_nothing(change, message):
    run = started(3)
    before = repr(run.state_dict())
    with pytest.raises(InputError, match=message):
        run.update(**change)
    assert repr(run.state_dict()) == before


@pytest.mark.parametrize("method", ["paths", "posterior", "paper"])
def test_predict_and_a_fixed_batch(method):
    run = AdaptiveEpsilonPAL(SPACE, **GOAL, noise_std=0, seed=0, method=method, max_depth=12)
    first = run.ask(20)
    run.tell(first, [train(**row) for row in first.to_dict("records")])
    batch = run.ask(3, fixed={"optimiser": "sgd", "depth": 5})
    assert len(batch) == 3 and set(zip(batch.optimiser, batch.depth, strict=True)) == {("sgd", 5)}
    assert set(run.ask(6).depth) != {5}
    known = run.predict(first)
    np.testing.assert_allclose(known.accuracy, run.trials().accuracy[:20], atol=2e-3)
    new = run.predict(batch)
    assert new.index.equals(batch.index) and (new.accuracy_lower < new.accuracy_upper).all()
    np.testing.assert_allclose(new.latency, 10, atol=0.5)


@pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.EpalWarning")
@pytest.mark.parametrize("seed", range(12))
def test_results_stay_with_their_designs_and_numbers(seed, tmp_path):
    rng, levels = random.Random(seed), ["DMF", "THF", "DCM"]
    table = pd.DataFrame([(x / 7, s) for x in range(70) for s in levels], columns=list(BOX))
    space = {"choices": table} if seed % 2 else {"bounds": BOX | {"solvent": Choice(levels)}}
    run = AdaptiveEpsilonPAL(**space, **AB, num_initial=999)
    designs, states, sheet = [], [], results(table[:0]).assign(number=0)
    for _ in range(40):
        action = rng.choice(["ask", "ask", "tell", "tell", "withdraw", "remove", "update", "save"])
        waiting = [n for n, state in enumerate(states) if state == "pending"]
        some = rng.sample(range(len(waiting)), rng.randint(0, len(waiting)))
        if action == "ask":
            designs += run.ask(rng.randint(1, 4)).to_dict("records")
            states += ["pending"] * (len(designs) - len(states))
        elif action in ("tell", "withdraw") and some:
            rows, numbers = run.pending.iloc[some], [waiting[i] for i in some]
            if action == "tell":
                rows = results(rows).assign(number=numbers).round({"x": rng.choice([2, 17])})
                sheet = pd.concat([sheet, rows]) if len(sheet) else rows
                run.tell(rng.choice([rows, sheet.sample(frac=1, random_state=seed)]))
            else:
                run.withdraw(rows)
            for number in numbers:
                states[number] = "done" if action == "tell" else "withdrawn"
        elif action == "remove" and "done" in states:
            run.remove(trials=[number := states.index("done")])
            states[number] = "removed"
        elif action == "update" and seed % 2:
            run.update(choices=table.sample(frac=1, random_state=rng.randrange(99)))
        elif action == "update":
            run.update(bounds={"solvent": rng.sample(levels, rng.randint(2, 3))})
        else:
            run.save(tmp_path / "run")
            run = AdaptiveEpsilonPAL.load(tmp_path / "run")
        assert run.trials().state.tolist() == states
    trials, expected = run.trials(), results(pd.DataFrame(designs))
    told = trials.state.isin(["done", "removed"])
    assert trials.solvent.tolist() == expected.solvent.tolist()
    np.testing.assert_allclose(trials.x, expected.x, atol=0.0051)
    assert trials.a[told].tolist() == expected.a[told].tolist()
    assert trials.number[told].tolist() == trials.index[told].tolist()
    assert sorted(run.result().train_Y[:, 0].tolist()) == sorted(trials.a[trials.state == "done"])
