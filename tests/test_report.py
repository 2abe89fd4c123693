"""The report, as a reader meets it in a real browser."""

# ruff: noqa: F811

import re
import shlex
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import torch
from browsing import at_each_width, browser, choose, column, exported, hover, opened, sort_by  # noqa: F401
from helpers import UNIT_1D, UNIT_2D, points, smooth_model, two_bowls
from test_next import SHEET, TOML, change, command, fill_in, trials  # noqa: F401
from test_sheets import rows_of, save

from botorch_epal import AdaptiveEpsilonPAL, Real, Target, certify, cli
from botorch_epal.exceptions import InputError
from botorch_epal.result import printed

QUICK = {"delta": 0.3, "max_cells": 200, "seed": 0}
MARKUP = "</script><b id=injected>&amp;"
NOTES = ["=1+1", "007", 'a "quoted", note\nof two lines', "<!--<script>" + MARKUP]
EPSILON = {"yield": 1.5, "waste": 0.3}
PAGE = Path("campaign.html")


@pytest.fixture
def page_of(browser, tmp_path):
    def open_report(result):
        result.report(path := tmp_path / "report.html")
        return opened(browser, path)

    return open_report


def lab_run(*batches):
    """A noisy campaign with a constraint."""
    space = {"heat": Real(0, 1), "time": Real(0, 1)}
    run = AdaptiveEpsilonPAL(
        space,
        maximize={"yield": True, "waste": False},
        epsilon=EPSILON,
        constraints=[lambda Y: 95 - Y["purity"]],
        seed=0,
    )
    rng = np.random.default_rng(0)
    for q in batches:
        batch = run.ask(q)
        results = {
            "yield": 80 - 40 * (batch.heat - 0.6) ** 2 + 12 * batch.time + rng.normal(0, 0.2, q),
            "waste": 2 + 5 * batch.time**2 + batch.heat + rng.normal(0, 0.03, q),
            "purity": 99.5 - 3 * batch.heat - 3 * batch.time,
        }
        run.tell(batch.assign(**results, note=NOTES * (q // 4)))
    return run


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    (result := lab_run(8, 4).result()).report(path := tmp_path_factory.mktemp("lab") / "lab.html")
    return result, path


def estimate(text):
    return float(text.split()[0])


def test_the_first_screen_decides_in_the_printouts_words(page_of):
    (run := lab_run(4, 4)).ask(2)
    with page_of(result := run.result()) as page:
        for _ in at_each_width(page):
            box = page.locator("#recommended dl").last.bounding_box()
            assert box["y"] + box["height"] < 800
        text, (trial,) = repr(result), result.pick().to_frame().measured_in
        for line in page.locator(".decision p:not(:has(a)), #grounds > p:not(.note)").all():
            assert line.inner_text()[1:] in text
        assert page.inner_text("h1") == "Go on" and "more evaluations" in page.inner_text(
            ".decision"
        )
        where = f"It was run in trial {trial}." if trial else "It has not been run"
        assert where in page.inner_text("#recommended") and where in text
        assert column(page, "pending", "trial") == ["8", "9"]
        assert str(date.today().year) in page.inner_text("time")
        for link in page.locator("nav a").all():
            assert page.locator(f"section{link.get_attribute('href')}").count() == 1
        ratio = float(printed(result).certified_epsilon[0] / EPSILON["yield"])
        assert f"now {ratio:.3g}." in page.inner_text("#progress")


def test_a_choice_on_the_page_agrees_with_pick(browser, lab):
    result, path = lab
    wishes = [
        ("yield (higher)", {"waste at most": "4,5"}, ["yield"]),
        ("waste (lower)", {"yield at least": "84"}, ["waste"]),
        ("a balance of all", {"waste at most": "3.2", "purity at least": "96"}, ["yield", "waste"]),
    ]
    with opened(browser, path) as page:
        for _, (goal, limits, counted) in zip(at_each_width(page), wishes, strict=True):
            row, call = choose(page, goal, limits)
            (pick,) = eval(call, {"result": result}).to_frame().to_dict("records")
            for name in counted:
                assert estimate(row[name]) == pytest.approx(pick[name], abs=0.7 * EPSILON[name])
            star = page.evaluate("document.getElementById('pair').data[2]")
            assert star["x"] == pytest.approx([estimate(row["yield"])], abs=0.06)
            assert star["name"] == f"chosen: design {row['design']}"
        assert call == "result.pick(at_least={'purity': 96}, at_most={'waste': 3.2})"
        assert choose(page, "yield (higher)", {"waste at most": "1"})[0] is None
        assert "comes nearest" in page.inner_text("#chosen")
        for text, problem in (("1,500", "1500 or 1.500"), ("five", "not a number")):
            assert choose(page, "yield (higher)", {"waste at most": text})[0] is None
            assert problem in page.inner_text("#chosen")


@pytest.mark.parametrize("most", [2.5, 3.5, 4.5, 5.5])
def test_a_pick_has_a_design_wherever_a_trial_surely_meets_its_limit(lab, most):
    pick = lab[0].pick("yield", at_most={"waste": most})
    assert len(pick.X) == 1 and most - 2 * EPSILON["waste"] < pick.Y[0, 1] < most


def test_tables_sort_filter_and_export(browser, lab):
    result, path = lab
    told = result.trials()
    with opened(browser, path) as page:
        for width in at_each_width(page):
            sort_by(page, "trials", "yield")
            best_first = width == 768  # a second click turns the order
            order = told.sort_values("yield", ascending=not best_first).index.tolist()
            assert column(page, "trials", "trial") == list(map(str, order))
            page.fill("#trials-table input", "waste < 4; done")
            kept = told.loc[order].query("waste < 4")
            rows = exported(page, "trials")
            assert [(x["trial"], x["yield"]) for x in rows] == list(kept["yield"].items())
            page.fill("#trials-table input", "")
        notes = {row["note"] for row in exported(page, "trials")}
        assert notes == {"'=1+1", *NOTES[1:]} and not page.query_selector("#injected")
        page.fill("#trials-table input", "purity at least")
        broken = told.index[told.purity < 95]
        assert len(broken) and {*column(page, "trials", "trial")} == {*map(str, broken)}

        designs, shortlist = exported(page, "designs"), printed(result).to_frame()
        assert [row["design"] for row in designs[:3]] == ["A", "B", "C"]
        for row, (_, own) in zip(designs, shortlist.iterrows(), strict=False):
            assert row["heat"] == own.heat and row["purity"] == pytest.approx(own.purity, abs=0.05)
            assert own.yield_lower < row["yield_lower"] < row["yield"] < row["yield_upper"]
        page.check("#all-designs")
        assert len(exported(page, "designs")) > len(designs)


def test_trials_are_named_and_marked_on_the_front(page_of):
    run = AdaptiveEpsilonPAL(choices=(X := 0.2 + 0.5 * points(12, 1)), noise_std=0, epsilon=0.02)
    run.tell(X, two_bowls(X))  # so each design found lies exactly on its trial
    with page_of(run.result()) as page:
        page.check("#all-designs")
        assert "Click a trial" in page.inner_text("#trials")
        marks = page.locator("#pair .scatterlayer .trace").last.locator(".point").all()
        assert [re.match(r"Trial (\d+)x0", hover(page, x))[1] for x in marks] == [
            *map(str, range(12))
        ]
        page.locator("#trials tbody tr").nth(7).click()
        ring = page.evaluate("document.getElementById('pair').data.at(-1)")
        assert ring["text"] == ["trial 7"] and ring["x"] == pytest.approx(
            [float(two_bowls(X)[7, 0])]
        )
        assert 0 <= page.locator("#pair").bounding_box()["y"] < 400


def test_print_has_the_filtered_list_in_type_that_can_be_read(browser, lab):
    with opened(browser, lab[1]) as page:
        page.fill("#trials-table input", "007")
        page.evaluate(
            """addEventListener("beforeprint", () => window.seen = {
                size: parseFloat(getComputedStyle(document.querySelector("#trials td")).fontSize),
                text: document.getElementById("trials").innerText,
                chart: document.querySelector("#pair svg").clientWidth,
            })"""
        )
        page.pdf()
        seen = page.evaluate("seen")
        assert seen["size"] >= 12 and seen["chart"] == 700 and seen["text"].count("007") == 1 + 3
        assert page.evaluate("document.querySelector('#pair svg').clientWidth") > 1000


def test_many_objectives_and_the_back_button(page_of):
    X = points(16, 2)
    Y = torch.cat([two_bowls(X), X[:, :1] - X[:, 1:], X.sum(-1, keepdim=True)], dim=-1)
    maximize = [True, True, False, Target(1)]
    result = certify(
        smooth_model(X, Y), UNIT_2D, epsilon=0.2, maximize=maximize, confirm=True, **QUICK
    )
    with page_of(result) as page:
        for _ in at_each_width(page):
            row, call = choose(page, "y2 (lower)", {"y0 at least": "-0.3", "y3 at most": "1.2"})
        assert estimate(row["y0"]) >= -0.3 and estimate(row["y3"]) <= 1.2
        assert call == "result.pick('y2', at_least={'y0': -0.3}, at_most={'y3': 1.2})"
        assert page.locator("#profiles .trace").last.locator(".point").count() == 4
        page.locator("select.pair").last.select_option("y2")
        assert page.text_content("#pair .ytitle").startswith("y2")
        page.goto("about:blank")
        page.go_back()
        page.wait_for_selector("body[data-ready]")
        menu = page.locator("select.pair").last.input_value()
        assert page.text_content("#pair .ytitle").startswith(menu)


def test_names_stay_text(page_of):
    space = {"x": Real(0, 1), MARKUP: [MARKUP, "plain"]}
    run = AdaptiveEpsilonPAL(space, maximize={f"u{MARKUP}": True, "v": False}, **QUICK)
    batch = run.ask(10)
    run.tell(batch.assign(**{f"u{MARKUP}": batch.x + (batch[MARKUP] == MARKUP), "v": batch.x**2}))
    with page_of(run.result()) as page:
        assert not page.query_selector("#injected") and MARKUP in page.inner_text("#recommended")
        assert MARKUP in page.text_content("#importance .legend")
        text = hover(page, page.locator("#pair .scatterlayer .trace").first.locator(".point").first)
        assert f"{MARKUP}: {MARKUP}" in text and "x: " in text


def test_there_is_one_verdict_on_the_model(page_of):
    X = torch.cat([points(20, 1) * 0.6, torch.tensor([[0.9]])])
    Y = two_bowls(X)
    Y[-1, 1] += 0.5
    run = AdaptiveEpsilonPAL(UNIT_1D, epsilon=0.05, noise_std=0, seed=0)
    run.tell(X, Y)
    with page_of(result := run.result()) as page:
        (caveat,) = (text for text in result.caveats if "fails its checks" in text)
        assert page.inner_text("#check .lead") == "No." and caveat in page.inner_text("#check")
        first, second = page.locator("#check figcaption").all_inner_texts()
        assert "lie in their ranges" in first and "forecasts failed" in second


@pytest.mark.parametrize("count, outputs", [(0, 2), (2, 2), (8, 1)])
def test_it_shows_what_there_is(page_of, count, outputs):
    run, X = AdaptiveEpsilonPAL(UNIT_1D, **QUICK), points(8, 1)[:count]
    run.tell(X, two_bowls(X)[:, :outputs])
    with page_of(run.result()) as page:
        assert page.locator("#trials tbody tr").count() == count
        assert (page.locator("#pair .point").count() > 0) == (count > 0)
        assert ("too few results for a model" in page.inner_text("body")) == (count < 8)
        assert "ask() gives the next designs" in page.inner_text(".decision")


def test_a_report_overwrites_no_other_kind_of_file(tmp_path):
    (run := AdaptiveEpsilonPAL(UNIT_1D)).save(path := tmp_path / "run.npz")
    with pytest.raises(InputError, match=r"must end in \.html"):
        run.result().report(path)
    (page := tmp_path / "run.html").write_text("<p>Mine</p>")
    with pytest.raises(SystemExit):
        cli.main(["report", str(path)])
    assert page.read_text() == "<p>Mine</p>"
    cli.main(["report", str(path), "--output", str(page)])
    assert "Not finished" in page.read_text("utf-8") and page.stat().st_size < 5.5e6


def test_next_refreshes_the_report_and_the_command_only_reads(browser, command):
    command(4), fill_in(), command(2)
    with opened(browser, PAGE) as page:
        for _ in at_each_width(page):
            assert column(page, "pending", "trial") == ["4", "5"]
            assert "The best result so far" in page.inner_text("#recommended")
            assert len(exported(page, "trials")) == 6
    fill_in()
    cli.main(["report", str(TOML)])
    text = PAGE.read_text("utf-8")
    assert "6 done." in text and "run: botorch-epal next campaign.toml" in text
    assert (trials().state == "done").sum() == 4
    PAGE.write_text("Mine")
    assert "is not a report" in command(1) and PAGE.read_text() == "Mine" and len(trials()) == 7


LONG = "isolated yield after recrystallisation from ethanol (% of theory)"
SOLVENT = "2_methyltetrahydrofuran_anhydrous_inhibitor_free_lot_20270101"


def test_a_campaign_with_costs_failures_long_names_and_a_preference(browser, command, capsys):
    change("# max_evals = 48", "seed = 0")
    change('"THF"', f'"{SOLVENT}"')
    change("[objectives.yield]", f'[objectives."{LONG}"]')
    change("# cost = 10 ", "cost = 10 ")
    change("# cost = 1\n", "cost = 1\n")
    change(
        "# [prefer]",
        f'[prefer]\nweights = {{ "{LONG}" = 1, waste = 2 }}\nat_most = {{ waste = 9 }}\n#',
    )
    command(14)
    rows = rows_of(SHEET)
    for row in rows[1:]:
        heat, hours = float(row["temperature"]), float(row["hours"])
        row |= {LONG: 95 - ((heat - 90) / 8) ** 2 - 30 / hours, "waste": 1 + hours}
    rows[0]["state"] = "failed"
    save(SHEET, rows)
    command(3)
    with opened(browser, PAGE) as page:
        assert "1 failed" in page.inner_text("#trials") and "at a cost of" in page.inner_text(
            ".decision"
        )
        assert all(column(page, "pending", "to measure"))
        assert "--weights" in page.inner_text("#chosen code") and "waste=9" in page.inner_text(
            "#chosen code"
        )
        for _ in at_each_width(page):
            row, line = choose(page, f"{LONG} (higher)", {"waste at most": "6.5"})
            sort_by(page, "designs", "waste")
            page.fill("#trials-table input", "state = failed")
            assert [x["trial"] for x in exported(page, "trials")] == [0]
    capsys.readouterr()
    cli.main(shlex.split(line)[1:])
    text = capsys.readouterr().out
    assert f"the highest {LONG}, with waste at most 6.5" in text
    assert estimate(text.split(f"\n    {LONG} ")[1]) == pytest.approx(estimate(row[LONG]), abs=3)
