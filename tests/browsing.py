"""A report in a real browser, which has no WebGL."""

import contextlib
import csv
import shutil

import pytest

WIDTHS = (390, 768, 1280)
TOO_WIDE = """() => [document.documentElement, ...document.querySelectorAll(".rows, .card, .chart")]
    .filter((x) => x.scrollWidth > x.clientWidth + 1).map((x) => x.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (program := next(filter(None, programs), None)) is None:
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-gpu", "--disable-3d-apis", "--disable-background-networking"]
        yield driver.chromium.launch(executable_path=program, args=flags)


@contextlib.contextmanager
def opened(browser, path, width=1280):
    """The page must log no error, ask for nothing, and never scroll sideways."""
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))
    page.set_default_timeout(60_000)
    page.goto(address := path.absolute().as_uri())
    page.wait_for_selector("body[data-ready]")
    yield page
    assert page.evaluate(TOO_WIDE) == [] and errors == [] and set(requests) == {address}
    page.close()


def at_each_width(page):
    for width in WIDTHS:
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function("() => drawnWidth === document.body.clientWidth")
        yield width
        assert page.evaluate(TOO_WIDE) == []


def column(page, table, label):
    """Its cells in the rows that are shown."""
    cells = page.locator(f"#{table}-table tbody tr:not([hidden]) > *")
    script = (
        "(all, label) => all.filter((x) => x.dataset.label === label).map((x) => x.textContent)"
    )
    return cells.evaluate_all(script, label)


def sort_by(page, table, label):
    page.locator(f"#{table}-table thead").get_by_role("button", name=label).first.click()


def exported(page, table):
    """Quoted cells come as text, and the others as numbers."""
    with page.expect_download() as download:
        page.click(f"#{table}-table .export")
    with open(download.value.path(), encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))


def choose(page, goal, limits):
    """The chosen design's cells by their headings, or None, and the command."""
    page.get_by_label("What matters most").select_option(label=goal)
    for field in page.locator("#choose form input").all():
        field.fill("")
    for label, text in limits.items():
        page.get_by_label(label).fill(text)
    cells = page.locator("#designs-table tr.chosen:not([hidden]) > *")
    row = dict(cells.evaluate_all("(all) => all.map((x) => [x.dataset.label, x.textContent])"))
    return row or None, page.text_content("#chosen code")


def hover(page, point):
    point.scroll_into_view_if_needed()
    box = point.bounding_box()
    page.mouse.move(0, 0)
    page.wait_for_selector("#pair .hovertext", state="detached")
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    return page.wait_for_selector("#pair .hovertext", state="attached").text_content()
