"""Input that may be misread is read rightly, or refused with the way to say what was meant."""

import io
import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import UNIT_2D, points, smooth_model, two_bowls
from test_names import LAB, measured, recipes
from test_record import AB, BOX, results, started

from botorch_epal import AdaptiveEpsilonPAL, Integer, certify, fit_model
from botorch_epal.campaign.tables.table import Table
from botorch_epal.exceptions import EpalWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::botorch_epal.exceptions.EpalWarning")


@pytest.mark.parametrize("kind", [list, np.array, lambda rows: list(map(tuple, rows))])
def test_bounds_that_may_be_pairs_are_refused_with_both_readings(kind):
    with pytest.raises(InputError, match="SciPy") as caught:
        AdaptiveEpsilonPAL(kind([[0, 1], [5, 10]]))
    as_pairs, as_rows = map(eval, re.findall(r"torch.tensor\(.*?\)", str(caught.value)))
    for bounds, high in ((as_pairs, [1, 10]), (as_rows, [5, 10]), (list(as_rows), [5, 10])):
        assert AdaptiveEpsilonPAL(bounds).result().cells.upper.tolist() == [high]


def test_bounds_with_one_sensible_reading():
    assert AdaptiveEpsilonPAL([[0, 0], [1, 2]]).result().cells.upper.tolist() == [[1, 2]]
    with pytest.raises(InputError, match="one value"):
        AdaptiveEpsilonPAL(torch.tensor([[0.0, 1], [0, 1]]))


@pytest.mark.parametrize("header", ["state", "Status"])
@pytest.mark.parametrize("word", ["crashed", "Error", "timed_out"])
def test_the_zeros_of_a_crash_do_not_count(word, header):
    run = AdaptiveEpsilonPAL(BOX, **AB)
    sheet = results(run.ask(3)).assign(**{header: ["ok", word, word]})
    sheet.loc[1:, ["a", "b"]] = 0
    run.tell(sheet[:2])
    run.tell(sheet.loc[2].to_dict())
    assert run.result().train_Y.isnan().all(-1).tolist() == [False, True, True]
    old = pd.concat([sheet, results(run.ask(2))])
    (campaign,) = AdaptiveEpsilonPAL(BOX, **AB, earlier=[old])._run.settings.campaigns(2)
    assert len(campaign) == 3 and campaign.Y.all()


@pytest.mark.parametrize("states", [["done", "exploded"], ["exploded"] * 2])
def test_an_unknown_state_is_refused(states):
    run = AdaptiveEpsilonPAL(BOX, **AB)
    sheet = results(run.ask(2)).assign(state=states)
    for attempt in (lambda: run.tell(sheet), lambda: run.update(earlier=[sheet])):
        with pytest.raises(InputError, match="column 'state', row . has 'exploded'"):
            attempt()
    run.tell(sheet.assign(state_="done"))
    assert run.trials().state.tolist() == states and run.result().num_evals == 2


def test_an_index_that_pandas_saved_is_no_input():
    table = recipes().rename_axis(None)
    again = pd.read_csv(io.StringIO(table.to_csv()), keep_default_na=False)
    batch = AdaptiveEpsilonPAL(choices=again, **LAB).ask(5)
    pd.testing.assert_frame_equal(batch, table.loc[batch.index])
    for options in ({"choices": again}, {"choices": again.iloc[:, ::-1], **LAB}):
        with pytest.raises(InputError, match="'Unnamed: 0'.*index_col=0"):
            AdaptiveEpsilonPAL(**options)
    with pytest.raises(InputError, match="semicolons"):
        AdaptiveEpsilonPAL(choices=pd.read_csv(io.StringIO(table.to_csv(sep=";"))), **LAB)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.rename(columns={"yield": "yield (%)"}), r"'yield', but has 'yield \(%\)'"),
        (lambda f: f.rename(columns={"yield": "yeild"}), "'yield', but has 'yeild'"),
        (lambda f: f.rename(columns={"heat": "heat_C"}), "'heat', but has 'heat_C'"),
        (lambda f: f.assign(base=f.base + " (4)"), r"level 'KOAc \(4\)' of 'base'.*'KOAc'"),
    ],
)
def test_an_earlier_campaign_in_another_spelling_is_refused(spoil, message, as_file, tmp_path):
    old = spoil(measured(recipes()))
    old.to_csv(path := tmp_path / "old.csv", index=False)
    with pytest.raises(InputError, match=message):
        AdaptiveEpsilonPAL(choices=recipes(), **LAB, earlier=[path if as_file else old])


def test_an_earlier_campaign_may_differ_and_says_what_it_cannot_teach():
    old = measured(recipes())
    AdaptiveEpsilonPAL(choices=recipes(), **LAB, earlier=[old.replace("NA", "KOAc (dry)")])
    with pytest.warns(EpalWarning, match=r"lacks the outputs \['cost'\]"):
        AdaptiveEpsilonPAL(choices=recipes(), **LAB, earlier=[old.drop(columns="cost")])
    with pytest.warns(EpalWarning, match="none of this run's levels of 'base'"):
        AdaptiveEpsilonPAL(choices=recipes(), **LAB, earlier=[old.assign(base="CsOPiv")])


@pytest.mark.parametrize("kind", [list, tuple])
def test_as_many_arrays_as_values_may_be_rows_or_columns(kind):
    run, X = AdaptiveEpsilonPAL(UNIT_2D), points(2, 2)
    with pytest.raises(InputError, match="an output or a design"):
        run.tell(X, kind(two_bowls(X)))
    run.tell(X, kind(two_bowls(X).tolist()))
    assert torch.equal(run.result().train_Y, two_bowls(X))


def test_labels_that_may_or_may_not_pair_the_rows():
    run = AdaptiveEpsilonPAL(BOX, **AB)
    Y = results(X := run.ask(4).iloc[::-1])[["a", "b"]]
    with pytest.raises(InputError, match="index=X.index"):
        run.tell(X, Y.reset_index(drop=True))
    with pytest.raises(InputError, match="only some of X's labels"):
        run.tell(X, Y.set_axis([1, 2, 3, 9]))
    run.tell(X, Y.sort_index().loc[X.index])
    assert run.trials().a.tolist() == Y.a.sort_index().tolist()


def test_an_edited_row_of_a_table_that_is_told_again_is_no_replicate():
    run = started(3)
    edited = run.trials().assign(a=lambda f: f.a + [0, 5, 0])
    with pytest.raises(InputError, match="design of trial 1.*column named trial"):
        run.tell(edited.reset_index(drop=True))
    with pytest.warns(EpalWarning) as caught:
        run.tell(edited)
    assert run.trials().a.tolist() == edited.a.tolist() and "corrects" in str(caught[1].message)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Integer(1, 10, 1), "step="),
        (lambda: AdaptiveEpsilonPAL(UNIT_2D, epsilon=pd.Series({"b": 1, "a": 2})), "named run"),
        (lambda: AdaptiveEpsilonPAL(UNIT_2D, confirm="no"), "True or False"),
        (lambda: started(3).update(maximize={"a": True, "purty": True}), "They have 'purity'"),
        (lambda: certify(smooth_model(X := points(8, 2), X), UNIT_2D + 5), "normalised"),
    ],
)
def test_other_statements_in_doubt(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_a_model_takes_the_positions_that_its_loop_proposes():
    X = torch.tensor([[x, x % 2] for x in range(6)], dtype=torch.float64)
    assert torch.equal(fit_model(X, X.sin(), BOX, maximize=AB["maximize"]).train_X, X)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("note", ["é", "25 °C", "5 €", "½ × 3", "µL ±2", "it’s – “ok”", "Müller"])
def test_text_comes_back_in_every_encoding(encoding, note, tmp_path):
    rows = [f"{i},{math.sqrt(i)},plain" for i in range(20_000 if note == "é" else 2)]
    text = "\n".join(["n,x,note", *rows, f"7,1,{note}\n"])
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert Table.read(path).columns["note"][-1] == note
