"""Fill the page, and write it whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_epal.campaign.extras import needs_extra
from botorch_epal.campaign.io.atomic import in_a_folder, replacing
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.progress import showing_progress
from botorch_epal.exceptions import InputError
from botorch_epal.report import front, model
from botorch_epal.report.figures import cells
from botorch_epal.results.contents import Contents
from botorch_epal.results.explanation import NO_CHECK, SURPRISING

with needs_extra("report"):
    import jinja2
    from plotly.offline import get_plotlyjs

# It stands near the top of every report.
MARK = '<meta name="generator" content="botorch_epal">'


@showing_progress()
def write_report(contents: Contents, path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report's name must end in .html, got {os.fspath(path)!r}.")
    target = in_a_folder(path)
    page = _page(contents, target.stem).encode("utf-8", "backslashreplace")
    with replacing(target) as file:
        file.write(page)


def is_foreign(path: Path) -> bool:
    """Whether a file is there that is not a report."""
    if not path.exists():
        return False
    with path.open("rb") as file:
        return MARK.encode() not in file.read(1000)


def _page(contents: Contents, title: str) -> str:
    standing, files = contents.standing, resources.files("botorch_epal.report")
    explained: dict[str, Any] = {"importance": None, "effects": None, "checks": []}
    if contents.explanation is not None:
        explained = {
            "importance": model.importance(contents, contents.explanation),
            "effects": model.effects(contents, contents.explanation),
            "checks": model.checks(contents, contents.explanation),
        }
    headline, *sentences = standing.sentences()
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    template, style, script = (
        files.joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    states = contents.trials.iloc[:, -1].value_counts()
    return environment.from_string(template).render(
        mark=MARK,
        title=title,
        headline=headline,
        sentences=sentences,
        standing=standing,
        is_finished=standing.status == Status.converged,
        has_model=contents.explanation is not None,
        tables=[
            (caption, _table(frame, standing.objectives)) for caption, frame, _ in standing.tables()
        ],
        front=front.front(contents),
        progress=front.progress(contents),
        trials=_table(contents.trials),
        states=[(count, state) for state, count in states.items() if count],
        level=f"{100 * (1 - standing.delta):g}%",
        surprising=SURPRISING,
        no_check=NO_CHECK,
        style=style,
        script=script,
        plotly=get_plotlyjs(),
        **explained,
    )


def _table(frame: pd.DataFrame, estimated: Sequence[Hashable] = ()) -> dict[str, Any]:
    """Each cell is its text, and the interval after it if it is an estimate."""

    def parted(name: Hashable, text: str) -> tuple[str, str]:
        value, _, interval = text.partition(" ") if name in estimated else (text, "", "")
        return value, interval

    rows = [list(map(parted, frame.columns, row)) for row in cells(frame)]
    labelled = list(zip(map(str, frame.index), rows, strict=True))
    return {"corner": frame.index.name or "", "header": list(frame.columns), "rows": labelled}
