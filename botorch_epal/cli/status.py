"""Show where a saved run stands, without changing or locking it."""

from __future__ import annotations

import warnings
from pathlib import Path

from botorch_epal.campaign.run.run import Run
from botorch_epal.campaign.run.state import RunState
from botorch_epal.campaign.storage import archive
from botorch_epal.campaign.storage.checkpoint import Code, from_state_dict
from botorch_epal.exceptions import EpalWarning
from botorch_epal.result import ParetoResult
from botorch_epal.results.reporting import result_of


def show_status(path: Path, plot_folder: Path | None) -> None:
    saved = archive.read(path)
    state = from_state_dict(saved, Code().or_stand_ins(saved), "cpu")
    if lacking := Code().lacking(saved):
        print(_without_model(state, lacking))
        return
    with warnings.catch_warnings(action="ignore", category=EpalWarning):  # they are its caveats
        print(result := result_of(Run(state)))
    if plot_folder is not None:
        _save_plots(result, plot_folder, path.stem)


def _without_model(state: RunState, lacking: list[str]) -> str:
    settings = state.settings
    trials = state.record.to_frame(settings.names, settings.d, settings.choices is not None)
    counts = ", ".join(f"{n} {name}" for name, n in trials.iloc[:, -1].value_counts().items())
    lines = [f"{len(trials)} trials: {counts or 'none yet'}."]
    if state.history:
        n, certified = max(state.history.items())
        labels = settings.names.objective_labels(len(certified))
        values = ", ".join(f"{name} {x:.3g}" for name, x in zip(labels, certified, strict=True))
        lines.append(f"Certified after {n} evaluations: {values}.")
    lines.append(
        f"The run needs your own {' and '.join(lacking)}, which a checkpoint never holds. For its "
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
