"""Fill the page, and write it whole or not at all."""

from __future__ import annotations

import math
import os
from datetime import datetime
from importlib import resources
from pathlib import Path
from typing import Any

from botorch_epal.campaign.extras import needs_extra
from botorch_epal.campaign.io.atomic import in_a_folder, replacing
from botorch_epal.engine.utils.progress import showing_progress
from botorch_epal.exceptions import InputError
from botorch_epal.report import front, model, tables
from botorch_epal.report.choosing import choosing
from botorch_epal.results.contents import Contents
from botorch_epal.results.explanation import NO_CHECK
from botorch_epal.results.words import amount

with needs_extra("report"):
    import jinja2
    from plotly.offline import get_plotlyjs

# It stands near the top of every report.
MARK = '<meta name="generator" content="botorch_epal">'
SCRIPTS = ("tables.js", "choosing.js", "front.js", "page.js")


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
    def read(name: str) -> str:
        return resources.files("botorch_epal.report").joinpath(name).read_text("utf-8")

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(read("page.html")).render(
        mark=MARK,
        title=title,
        written=datetime.now().astimezone(),
        style=read("page.css"),
        script="\n".join(map(read, SCRIPTS)),
        plotly=get_plotlyjs(),
        **_about_the_decision(contents),
        **_about_the_trials(contents),
        **_about_the_model(contents),
    )


def _about_the_decision(contents: Contents) -> dict[str, Any]:
    catalogue, standing = contents.catalogue, contents.standing
    return {
        "standing": standing,
        "is_finished": contents.is_finished,
        "objectives": contents.objectives,
        "uses_python": contents.context.voice.file is None,
        "others": [(own.title, tables.table(own.frame)) for own in standing.others],
        "designs": catalogue and tables.designs(contents, catalogue),
        "choosing": catalogue and choosing(contents, catalogue),
        "front": front.front(contents),
        "level": f"{100 * (1 - contents.result.delta):g}%",
    }


def _about_the_trials(contents: Contents) -> dict[str, Any]:
    states, progress = contents.trials.iloc[:, -1].value_counts(), contents.progress
    charts = [front.progress(progress)] if progress and len(progress.spent) > 1 else []
    return {
        "pending": tables.table(contents.pending),
        "trials": tables.table(contents.trials),
        "broken": contents.context.requirements.broken,
        "states": [f"{count} {state}" for state, count in states.items() if count],
        "cost": None if contents.context.costs is None else amount(contents.result.cost),
        "ratio": progress and (f"{progress.now:.3g}" if progress.now < math.inf else "unbounded"),
        "progress": list(filter(None, [*charts, front.spending(contents)])),
    }


def _about_the_model(contents: Contents) -> dict[str, Any]:
    if (explanation := contents.explanation) is None:
        return {"belief": None}
    importance, effects = contents.importance, contents.effects
    return {
        "belief": contents.belief,
        "checks": [(check, model.check(check)) for check in explanation.checks],
        "no_check": NO_CHECK,
        "importance": importance and model.importance(importance),
        "effects": effects and [(own, model.effect(effects, own)) for own in effects.panels],
        "left_out": len(explanation.inputs) - len(effects.panels) if effects else 0,
    }
