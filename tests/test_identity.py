"""`tell` never doubles, drops or moves a result in silence, and a run's file loses none."""

import math
import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from helpers import UNIT_2D, two_bowls
from test_names import LAB, measured
from test_record import AB, BOX, fine_recipes, results, through_a_file

from botorch_epal import AdaptiveEpsilonPAL, Choice, Integer, Real, find_pareto_set
from botorch_epal.benchmarks import run_benchmark
from botorch_epal.benchmarks.tables import read_table
from botorch_epal.exceptions import CheckpointError, EpalWarning, InputError


def with_batch(**notes):
    run = AdaptiveEpsilonPAL(BOX, **AB)
    run.tell(batch := results(run.ask(3)).assign(**notes))
    return run, batch


@pytest.mark.parametrize("day", ["05/01/2026", "1/5/26", "5 Jan 2026", pd.Timestamp("2026-01-05")])
def test_a_date_in_another_spelling_or_rounded_results_double_nothing(day):
    run, batch = with_batch(day="2026-01-05")
    for again in (batch.assign(day=day), batch.round({"a": 0, "b": 1})):
        with pytest.warns(EpalWarning, match="Skipped 3 of 3"):
            run.tell(again)
    assert list(run.trials().a) == list(batch.a)


def test_replicates_still_count_but_doubtful_ones_are_warned_of():
    run, batch = with_batch(day="2026-01-05", a=72.0)
    with pytest.warns(EpalWarning, match="other notes"):
        run.tell(batch.assign(day="2026-01-06"))
    with pytest.warns(EpalWarning, match="read_sheet"):
        run.tell(batch[:1].assign(a=72.3))
    with warnings.catch_warnings(action="error"):
        run.tell(batch.iloc[1].to_dict() | {"a": 71.0})
    assert list(run.trials().a) == [72] * 6 + [72.3, 71]


@pytest.mark.parametrize("levels", [["1.1", "1.10"], ["None", "NA"], ["1", "01"]])
def test_levels_that_a_reader_has_merged_are_refused(levels):
    run = AdaptiveEpsilonPAL({"lot": levels}, **AB)
    with pytest.raises(InputError, match="may be any of.*read_sheet"):
        run.tell(through_a_file(run.ask(2).assign(a=1, b=2)))


@pytest.mark.parametrize("digits", [0, 1, 2])
def test_a_sheet_that_was_rounded_throughout_is_not_counted_twice(digits):
    run = AdaptiveEpsilonPAL(BOX, **AB)
    sheet = results(run.ask(4)).assign(purity=lambda f: f.x / 7, day="2026-01-05")
    run.tell(sheet)
    before, again = run.trials(), pd.concat([sheet, results(run.ask(1))]).round(digits)
    with pytest.warns(EpalWarning, match="Skipped 4 of 5.*taken to be rounded"):
        run.tell(again.assign(day="05/01/2026").sample(frac=1, random_state=0))
    assert run.trials().state.tolist() == ["done"] * 5
    pd.testing.assert_frame_equal(run.trials().loc[:3, ["x", "a", "b"]], before[["x", "a", "b"]])


def test_an_unasked_row_that_rounds_to_another_choice_is_refused(recwarn):
    choices, goal = pd.DataFrame({"molar": [0.057, 0.1, 0.153]}), {"maximize": {"a": True}}
    with pytest.raises(InputError, match="values of choice 1.*label of choice 0"):
        AdaptiveEpsilonPAL(choices=choices, **goal).tell(choices[:1].assign(a=1.0).round(1))
    run = AdaptiveEpsilonPAL(choices=choices, **goal)
    run.tell(pd.DataFrame({"molar": [0.1, 0.057], "a": [1.0, 2.0]}))
    run.tell(pd.DataFrame({"choice": [1], "molar": [0.1], "a": [3.0]}))
    assert run.trials().choice.tolist() == [1, 0, 1] and not recwarn


def test_a_labelled_row_that_rounds_to_another_choice_stays_its_own():
    run = AdaptiveEpsilonPAL(choices=pd.DataFrame({"molar": [0.057, 0.1, 0.153]}), **AB)
    row = run.ask(3).loc[[0]].assign(a=1.0, b=2.0).round(1)
    for _ in range(2):
        with pytest.warns(EpalWarning) as caught:
            run.tell(row)
        assert any("taken for those trials" in str(w.message) for w in caught)
        assert sorted(run.pending.index) == [1, 2] and len(run.trials()) == 3


@pytest.mark.parametrize("header", ["state", "State", " STATE "])
def test_states_are_read_in_any_case_and_are_obeyed(header):
    run = AdaptiveEpsilonPAL(BOX, **AB)
    sheet = results(run.ask(6))
    sheet.loc[[1, 2], ["a", "b"]], sheet.loc[4, "b"], sheet.loc[3, ["a", "b"]] = (
        math.nan,
        math.nan,
        0,
    )
    run.tell(
        sheet.assign(**{header: ["Done", "Pending", "running", "failed", "pending", "Removed"]})
    )
    assert list(run.trials().state) == [
        "done",
        "pending",
        "pending",
        "failed",
        "pending",
        "removed",
    ]
    assert run.result().train_Y.isnan().tolist() == [[False, False], [True, True]]
    run.tell(results(sheet).loc[[3, 4]])
    assert sorted(run.result().train_Y[:, 0].tolist()) == sorted(results(sheet).a[[0, 3, 4]])


def test_a_result_goes_to_the_later_trial_of_a_choice_that_was_withdrawn():
    lab = AdaptiveEpsilonPAL(choices=fine_recipes()[:1], **LAB)
    lab.withdraw(lab.ask())
    lab.tell(
        measured(row := lab.ask()).assign(**{"yield": math.nan, "cost": math.nan}, state="failed")
    )
    lab.tell(measured(row))
    assert list(lab.trials().state) == ["withdrawn", "done"]


def test_a_frame_with_no_rows_and_a_categorical_column_tells_nothing():
    run, batch = with_batch()
    run.tell(batch.astype({"solvent": "category"})[:0])
    assert len(run.trials()) == 3


def test_a_relative_checkpoint_stays_put_when_f_changes_folder(tmp_path, monkeypatch):
    def f(X):
        os.mkdir("deeper")
        os.chdir("deeper")
        return two_bowls(X)

    monkeypatch.chdir(tmp_path)
    find_pareto_set(f, UNIT_2D, max_evals=3, checkpoint="run.npz")
    (path,) = tmp_path.rglob("*.npz")
    assert path == tmp_path / "run.npz" and len(AdaptiveEpsilonPAL.load(path).trials()) == 3


@pytest.mark.parametrize("kind", [RuntimeError, SystemExit])
def test_results_are_saved_as_they_come_after_one_worker_has_raised(kind, tmp_path):
    path, turns, seen = tmp_path / "run.npz", iter(range(3)), threading.Event()

    def f(X):
        if (turn := next(turns)) == 0:
            sys.exit(1) if kind is SystemExit else None
            raise kind
        time.sleep(0.2)
        deadline = time.monotonic() + 20
        while turn == 2 and not seen.is_set() and time.monotonic() < deadline:
            time.sleep(0.05)
            if "done" in set(AdaptiveEpsilonPAL.load(path).trials().state):
                seen.set()
        return two_bowls(X)

    with ThreadPoolExecutor(3) as pool, pytest.raises(kind):
        find_pareto_set(f, UNIT_2D, q=3, max_evals=3, executor=pool, checkpoint=path)
    assert seen.is_set() and sorted(AdaptiveEpsilonPAL.load(path).trials().state) == [
        "done",
        "done",
        "pending",
    ]


@pytest.mark.parametrize("action", ["ask", "remove"])
def test_a_later_save_erases_nothing_of_another_process(action, tmp_path):
    with_batch()[0].save(path := tmp_path / "run.npz")
    first, second = (AdaptiveEpsilonPAL.load(path) for _ in range(2))
    first.ask() if action == "ask" else first.remove(trials=[0])
    first.save(path)
    for _ in range(2):
        second.save(path)
        pd.testing.assert_frame_equal(AdaptiveEpsilonPAL.load(path).trials(), first.trials())


def test_any_damaged_byte_of_a_header_is_a_checkpoint_error(tmp_path):
    with_batch()[0].save(path := tmp_path / "run.npz")
    content = path.read_bytes()
    start = content.index(b"{'descr'")
    for place in range(start - 10, start + 64):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(CheckpointError, match="damaged"):
            AdaptiveEpsilonPAL.load(path)


def test_a_benchmark_does_not_reuse_the_runs_of_a_table_that_was_edited(tmp_path):
    table, path = (
        pd.DataFrame({"x": range(9), "a": range(9), "b": range(9, 0, -1)}),
        tmp_path / "t.csv",
    )
    table.to_csv(path, index=False)
    options = {"methods": ["sobol"], "seeds": 1, "budget": 2, "output": tmp_path}
    run_benchmark([read_table(path, ["a", "b"])], **options)
    table.assign(a=table.a.replace(4, 4.001)).to_csv(path, index=False)
    with pytest.raises(InputError, match="its values"):
        run_benchmark([read_table(path, ["a", "b"])], **options)


@pytest.mark.parametrize("is_linear", [True, False])
def test_first_designs_cover_the_decades_under_a_constraint(is_linear):
    space = {"a": Real(0.001, 1, log=True), "c": Real(0.001, 10, log=True)}
    limit = {"inequality_constraints": [(["a", "c"], [1, -1], 0)]}
    limit = (
        limit if is_linear else {"nonlinear_inequality_constraints": [lambda x: x["a"] - x["c"]]}
    )
    first = AdaptiveEpsilonPAL(space, seed=0, **limit).ask(64)
    # An even law on that triangle has 4/9 of c above 0.01, and 1/9 above 0.1.
    assert (
        (first.a >= first.c).all() and 0.3 < (first.c > 0.01).mean() < 0.6 and first.c.max() > 0.1
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Integer(2**53, 2**53 + 4), "2..53"),
        (lambda: AdaptiveEpsilonPAL({"n": Choice([2**53, 2**53 + 1], ordered=True)}), "2..53"),
        (
            lambda: AdaptiveEpsilonPAL(choices=pd.DataFrame({"n": [2**60, 2**60 + 1]}), **AB),
            "2..53",
        ),
        (
            lambda: AdaptiveEpsilonPAL(
                UNIT_2D, inequality_constraints=[(torch.tensor([[0, 0], [1, 0]]), torch.ones(2), 1)]
            ),
            "of a batch",
        ),
    ],
)
def test_what_a_space_cannot_hold_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_dask_client_that_is_not_the_default_has_a_timeout():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(n_workers=1, **options) as client:
        result = find_pareto_set(two_bowls, UNIT_2D, executor=client, timeout=60, max_evals=2)
    assert result.train_Y.isfinite().all() and result.num_evals == 2
