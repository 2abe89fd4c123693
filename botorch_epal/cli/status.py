"""Show where a saved run stands, without changing or locking it."""

from __future__ import annotations

import math
from pathlib import Path

from botorch_epal.campaign.io.checkpoint import lacking
from botorch_epal.campaign.state import RunState
from botorch_epal.cli.next import run_as_it_stands, voice_for
from botorch_epal.cli.report import quiet_result
from botorch_epal.result import ParetoResult
from botorch_epal.results.words import each


def show_status(path: Path, plot_folder: Path | None) -> None:
    run = run_as_it_stands(path)
    if options := lacking(run.state):
        print(_without_model(run.state, options))
        return
    print(result := quiet_result(run, voice_for(path)))
    if plot_folder is not None:
        _save_plots(result, plot_folder, path.stem)


def _without_model(state: RunState, options: list[str]) -> str:
    settings = state.settings
    trials = state.record.to_frame(settings.names, settings.choices is not None, None)
    counts = ", ".join(f"{n} {name}" for name, n in trials.iloc[:, -1].value_counts().items())
    lines = [f"{len(trials)} trials: {counts or 'none yet'}."]
    if state.history:
        n, certified = max(state.history.items())
        labels = settings.names.objective_labels(len(certified))
        flags = settings.is_relative(len(certified)).tolist()
        shown = [
            math.expm1(min(x, 700)) if flag else x for x, flag in zip(certified, flags, strict=True)
        ]
        values = each(labels, shown, flags)
        lines.append(f"After {n} evaluations, its designs gave up at most {values}.")
    lines.append(
        f"The run needs your own {' and '.join(options)}, which a checkpoint never holds. For its "
        "full result and pictures, pass that to AdaptiveEpsilonPAL.load. The latest trials:"
    )
    return "\n  ".join(
        [*lines, *trials.tail(10).to_string(float_format="{:.4g}".format).splitlines()]
    )


def _save_plots(result: ParetoResult, folder: Path, stem: str) -> None:
    from botorch_epal import plotting

    folder.mkdir(parents=True, exist_ok=True)
    for name in ("front", "history", "cells"):
        figure = getattr(plotting, f"plot_{name}")(result).figure
        figure.savefig(path := folder / f"{stem}_{name}.png", dpi=120)
        print(f"Saved {path}.")
