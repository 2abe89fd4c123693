"""The report, as a reader meets it in a real browser."""

import contextlib
import shutil
from pathlib import Path

import pytest
import torch
from helpers import UNIT_1D, UNIT_2D, points, smooth_model, two_bowls
from test_next import TOML, command, fill_in, trials  # noqa: F401

from botorch_epal import AdaptiveEpsilonPAL, Real, certify, cli
from botorch_epal.exceptions import InputError

QUICK = {"delta": 0.3, "max_cells": 200, "seed": 0}
MARKUP = "</script><b id=injected>&amp;"
SECTIONS = ["verdict", "caveats", "front", "progress", "importance", "effects", "check", "trials"]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (program := next(filter(None, programs), None)) is None:
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        # The parallel coordinates need WebGL, and there may be no GPU.
        flags = ["--enable-unsafe-swiftshader", "--use-angle=swiftshader"]
        yield driver.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def opened(browser, tmp_path):
    @contextlib.contextmanager
    def page_of(result):
        result.report(path := tmp_path / "report.html")
        page, errors, requests = browser.new_page(viewport={"width": 1280, "height": 800}), [], []
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.set_default_timeout(120_000)
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page
        assert not errors and requests == [path.as_uri()]
        page.close()

    return page_of


def hover(page, point):
    point.scroll_into_view_if_needed()
    box = point.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    return page.wait_for_selector("#pair .hovertext", state="attached").text_content()


def test_a_reader_gets_the_verdict_first_and_names_stay_text(opened):
    space = {"x": Real(0, 1), MARKUP: [MARKUP, "plain"]}
    maximize = {f"u{MARKUP}": True, "v": False}
    run = AdaptiveEpsilonPAL(
        space, maximize=maximize, constraints=[lambda Y: Y["v"] - 0.8], **QUICK
    )
    batch = run.ask(10)
    u = batch.x + (batch[MARKUP] == MARKUP)
    run.tell(batch.assign(**{f"u{MARKUP}": u, "v": batch.x**2, "note": "<!--<script>" + MARKUP}))
    run.ask(2)
    with opened(result := run.result()) as page:
        assert page.eval_on_selector_all("section", "all => all.map(x => x.id)") == SECTIONS
        assert page.inner_text("h1") == repr(result).splitlines()[0]
        assert not page.query_selector("#injected") and "10 done, 2 pending" in page.inner_text(
            "body"
        )
        assert page.inner_text("#trials").count("<!--<script>" + MARKUP) == 10
        assert MARKUP in page.text_content("#importance .legend")
        assert page.locator(".chart .main-svg .cartesianlayer .subplot.xy").count() == 5
        text = hover(page, page.locator("#pair .scatterlayer .trace").last.locator(".point").first)
        assert f"{MARKUP}: {MARKUP}" in text and "x: " in text


def test_three_objectives_can_be_filtered(opened):
    X = points(14, 2)
    model = smooth_model(X, torch.cat([two_bowls(X), X[:, :1] - X[:, 1:]], dim=-1))
    with opened(certify(model, UNIT_2D, epsilon=0.2, **QUICK)) as page:
        total = page.locator("#filtered tbody tr").count()
        assert total > 5 and page.inner_text("#passing").startswith(f"{total} of {total}")
        axis = page.locator("#parallel .axis-brush .background").first
        axis.scroll_into_view_if_needed()
        box = axis.bounding_box()
        page.mouse.move(x := box["x"] + box["width"] / 2, box["y"] + 4)
        page.mouse.down()
        page.mouse.move(x, box["y"] + box["height"] / 3, steps=5)
        page.mouse.up()
        page.wait_for_function(
            f"() => document.querySelectorAll('#filtered tbody tr').length < {total}"
        )
        low, high = page.evaluate(
            "document.getElementById('parallel').data[0].dimensions[0].constraintrange"
        )
        kept = page.locator("#filtered tbody td:nth-child(3)").all_text_contents()
        assert kept and all(low - 1e-4 <= float(y) <= high + 1e-4 for y in kept)
        assert page.locator("#pair .trace").nth(1).locator(".point").count() == len(kept)
        page.locator("select.pair").last.select_option("y2")
        assert page.text_content("#pair .ytitle").startswith("y2")


@pytest.mark.parametrize("count, outputs", [(0, 2), (2, 2), (8, 1)])
def test_it_shows_what_there_is(opened, count, outputs):
    run, X = AdaptiveEpsilonPAL(UNIT_1D, **QUICK), points(8, 1)[:count]
    run.tell(X, two_bowls(X)[:, :outputs])
    with opened(run.result()) as page:
        assert page.locator("#trials tbody tr").count() == count
        assert (page.locator("#pair .point").count() > 0) == (count > 0)
        assert ("too few results for a model" in page.inner_text("body")) == (count < 8)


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


def test_next_refreshes_the_report_and_the_command_only_reads(command):  # noqa: F811
    page = Path("campaign.html")
    command(4), fill_in(), command(2)
    assert "4 done, 2 pending" in page.read_text("utf-8")
    fill_in()
    cli.main(["report", str(TOML)])
    assert "6 done." in page.read_text("utf-8") and (trials().state == "done").sum() == 4
    page.write_text("Mine")
    assert "is not a report" in command(1) and page.read_text() == "Mine" and len(trials()) == 7
