"""The file that holds a saved run: a NumPy `.npz` archive of arrays, with one JSON header.

Nothing in it is pickled, so loading runs no code. docs/checkpoints.md describes the format.
"""

from __future__ import annotations

import itertools
import json
import math
import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from botorch_epal.campaign.io.atomic import in_a_folder, replacing
from botorch_epal.campaign.io.keys import names_from_json, record_from_json
from botorch_epal.campaign.io.migrations import upgraded
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.trials.record import Trial
from botorch_epal.exceptions import CheckpointError, warn

SAVING_SECONDS = 60


def write(saved: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Savers take turns, so that each sees what the one before it wrote."""
    path = in_a_folder(path)
    lock = FileLock(path.with_name(f".{path.name}.saving"), timeout=SAVING_SECONDS)
    try:
        with lock:
            _write(saved, path)
    except Timeout:
        raise CheckpointError(
            f"{path} was not saved, since another process has been saving it for over "
            f"{SAVING_SECONDS} s. Try again, or choose another file."
        ) from None


def _write(saved: dict[str, Any], path: Path) -> None:
    kept = None
    if path.exists() and path.stat().st_size > 0:
        old = read(path)
        if old["spaces"][0] not in saved["spaces"]:
            raise CheckpointError(
                f"{path} holds a different problem, over another space, so it was not overwritten. "
                "Choose another file."
            )
        if lacking := _num_lacking(old, saved):
            names = (path.with_stem(f"{path.stem}.kept-{i}") for i in itertools.count(1))
            kept = shutil.copy2(path, next(name for name in names if not name.exists()))
    arrays: dict[str, Any] = {}

    def store(tensor: Tensor) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.cpu().numpy()
        return {"__array__": name}

    header = json.dumps(saved, default=store).encode()
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(header, dtype=np.uint8), **arrays)
    if kept:
        warn(
            f"{path} held {lacking} results, pending trials or corrections that this run lacks, so "
            f"the old file was kept as {kept}. Save one run to a file at a time, and go on "
            "with AdaptiveEpsilonPAL.load."
        )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)

            def fetch(entry: dict[str, Any]) -> Any:
                name = entry.get("__array__")
                return entry if name is None else torch.as_tensor(archive[name], device="cpu")

            saved = json.loads(archive["header"].tobytes(), object_hook=fetch)
        except Exception as error:  # a damaged byte may upset any of the parsers that NumPy uses
            raise CheckpointError(
                f"{path} is truncated, damaged or not a botorch_epal checkpoint. "
                "It was left as it is."
            ) from error
    return upgraded(saved, str(path))


@contextmanager
def claimed(path: str | os.PathLike[str]) -> Iterator[None]:
    """Hold a checkpoint for one run. The system lets go of it if the process dies."""
    path = in_a_folder(path)
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        held = lock.acquire()
    except Timeout:
        raise CheckpointError(
            f"{path} is in use by another run, so nothing was evaluated. Wait for that run, or "
            "choose another file. To evaluate in parallel, give one run an executor."
        ) from None
    with held:
        yield


def _num_lacking(old: dict[str, Any], new: dict[str, Any]) -> int:
    """How many of the old run's trials and corrections the new one does not know of."""
    if all(old[key] == new[key][: len(old[key])] for key in ("trials", "corrections")):
        return 0
    before, after = record_from_json(old), record_from_json(new)
    before = before.following(names_from_json(old), names_from_json(new))
    theirs = dict(enumerate(before.trials))
    ours = dict(enumerate(after.trials))
    replaced = defaultdict(set)
    for change in after.corrections:
        replaced[change.trial].add((repr(change.key), repr(change.old)))
    # A trial may since have gained an input or a result, but only under its own number.
    for number in theirs.keys() & ours.keys():
        if _facts(theirs[number]) <= _facts(ours[number]) | replaced[number]:
            del theirs[number], ours[number]
    told, known = (
        Counter(_facts(trial) for trial in trials.values() if trial.state != State.withdrawn)
        for trials in (theirs, ours)
    )
    undone = Counter(map(repr, before.corrections)) - Counter(map(repr, after.corrections))
    return (told - known).total() + undone.total()


def _facts(trial: Trial) -> frozenset[tuple[str, str]]:
    numbers = {k: x for k, x in trial.results.items() if type(x) is float and not math.isnan(x)}
    return frozenset(
        (repr(k), repr(x)) for part in (trial.inputs, numbers) for k, x in part.items()
    )
