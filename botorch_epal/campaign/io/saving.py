"""Save a run to a file that may hold work of others, and lose none of it."""

from __future__ import annotations

import os
import uuid
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from botorch_epal.campaign.io import archive, keys
from botorch_epal.campaign.io.atomic import in_a_folder, keep_copy
from botorch_epal.campaign.io.checkpoint import to_state_dict
from botorch_epal.campaign.question.compiling import compiled
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.state import RunState
from botorch_epal.campaign.trials.savers import joined
from botorch_epal.exceptions import CheckpointError, warn

SAVING_SECONDS = 60


def save(run: Run, path: str | os.PathLike[str]) -> None:
    """Savers take turns, so that each sees what the one before it wrote."""
    path, state, revision = in_a_folder(path), run.state, uuid.uuid4().hex
    try:
        with FileLock(path.with_name(f".{path.name}.saving"), timeout=SAVING_SECONDS):
            has_content = path.exists() and path.stat().st_size > 0
            whole = _beside(state, path) if has_content else state
            archive.write(to_state_dict(whole) | {"revision": revision}, path)
    except Timeout:
        raise CheckpointError(
            f"{path} was not saved, since another process has been saving it for over "
            f"{SAVING_SECONDS} s. Try again, or choose another file."
        ) from None
    if whole is state:
        run.state = replace(state, lineage=replace(state.lineage, revision=revision))


def _beside(state: RunState, path: Path) -> RunState:
    """The state with what the file has of the same run. Another run's file is kept aside."""
    saved, settings, ours = archive.read(path), state.settings, state.record
    if saved["revision"] and saved["revision"] == state.lineage.revision:
        return state
    if saved["spaces"][0] not in (settings.space_digest, *state.lineage.spaces):
        raise CheckpointError(
            f"{path} holds a different problem, over another space, so it was not overwritten. "
            "Choose another file."
        )
    names, theirs = keys.names_from_json(saved), keys.record_from_json(saved)
    is_same_run = saved["run"] == state.lineage.run
    if is_same_run and (names.generated < settings.names.generated or not settings.names.outputs):
        settings = compiled(settings.question, names)  # their results have shown more names
        ours = ours.following(state.settings.names, settings.names)
    theirs = theirs.following(names, settings.names)
    if joined(settings, ours, theirs) is ours:
        return state
    if is_same_run:
        both = state.with_record(joined(settings, theirs, ours), settings)
        return replace(both, is_out_of_budget=state.is_out_of_budget)
    kept = keep_copy(path, "kept")
    warn(
        f"{path} held trials of another run, so it was kept as {kept}. To go on with a saved run, "
        "use AdaptiveEpsilonPAL.load."
    )
    return state
