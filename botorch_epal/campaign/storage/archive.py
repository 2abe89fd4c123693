"""The file that holds a saved run: a NumPy `.npz` archive of arrays, with one JSON header.

Nothing in it is pickled, so loading runs no code. docs/checkpoints.md describes the format.
"""

from __future__ import annotations

import itertools
import json
import math
import os
import shutil
import time
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from botorch_epal.campaign.record.trials import State, Trial
from botorch_epal.campaign.storage.checkpoint import differences
from botorch_epal.campaign.storage.codec import map_tensors, record_from_json
from botorch_epal.campaign.storage.migrations import SPACE_KEYS, space_digest, upgraded
from botorch_epal.exceptions import CheckpointError, warn

# Seconds to wait before trying a rename again. A virus scanner or a reader may hold the file.
PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


def write(saved: dict[str, Any], path: str | os.PathLike[str]) -> None:
    path, kept = _in_a_folder(path), None
    if path.exists() and path.stat().st_size > 0:
        old = read(path)
        changed = differences(saved, old, SPACE_KEYS)
        if changed and space_digest(old["options"]) not in saved["earlier_spaces"]:
            raise CheckpointError(
                f"{path} holds a different problem (its {', '.join(changed)} differ), so it was "
                "not overwritten. Choose another file."
            )
        if lacking := _num_lacking(old, saved):
            names = (path.with_stem(f"{path.stem}.kept-{i}") for i in itertools.count(1))
            kept = shutil.copy2(path, next(name for name in names if not name.exists()))
    arrays: dict[str, Any] = {}

    def store(tensor: Tensor) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.cpu().numpy()
        return {"__array__": name}

    header = json.dumps(map_tensors(saved, store)).encode()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("wb") as file:
            with suppress(OSError):  # there is no file yet, or the file system has no modes
                shutil.copymode(path, temporary)
            np.savez(file, header=np.frombuffer(header, dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        _rename(temporary, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
    if kept:
        warn(
            f"{path} held {lacking} results that this run lacks, so the old file was kept as "
            f"{kept}. To go on with a saved run, use AdaptiveEpsilonPAL.load."
        )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)

            def fetch(entry: dict[str, Any]) -> Any:
                name = entry.get("__array__")
                return entry if name is None else torch.as_tensor(archive[name], device="cpu")

            saved = json.loads(archive["header"].tobytes(), object_hook=fetch)
        except (
            EOFError,
            LookupError,
            OSError,
            RuntimeError,
            ValueError,
            zipfile.BadZipFile,
        ) as error:
            raise CheckpointError(
                f"{path} is truncated, damaged or not a botorch_epal checkpoint. "
                "It was left as it is."
            ) from error
    return upgraded(saved, str(path))


@contextmanager
def claimed(path: str | os.PathLike[str]) -> Iterator[None]:
    """Hold a checkpoint for one run. The system lets go of it if the process dies."""
    path = _in_a_folder(path)
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise CheckpointError(
            f"{path} is in use by another run, so nothing was evaluated. Wait for that run, or "
            "choose another file. To evaluate in parallel, give one run an executor."
        ) from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, PermissionError):
            raise PermissionError(error.errno, error.strerror, str(path)) from None
        warn(f"{path} can't be locked ({error}), so make sure that no other run uses it.")
    try:
        yield
    finally:
        lock.release()


def _rename(temporary: Path, path: Path) -> None:
    for pause in PAUSES:
        with suppress(PermissionError):
            temporary.replace(path)
            break
        time.sleep(pause)
    else:
        temporary.replace(path)
    # The new name survives a power cut only once its folder is on disk. Not every system can.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _in_a_folder(path: str | os.PathLike[str]) -> Path:
    resolved = Path(path).resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(f"{path} can't be written: there is no folder {resolved.parent}.")
    return resolved


def _num_lacking(old: dict[str, Any], new: dict[str, Any]) -> int:
    """How many of the old run's results the new one has not been told."""
    if old["record"]["trials"] == new["record"]["trials"][: len(old["record"]["trials"])]:
        return 0
    theirs, ours = (dict(enumerate(record_from_json(x["record"]).trials)) for x in (old, new))
    # A trial may since have gained an input or a result, but only under its own number.
    for number in theirs.keys() & ours.keys():
        if _facts(theirs[number]) <= _facts(ours[number]):
            del theirs[number], ours[number]
    unfinished = (State.pending, State.withdrawn)
    told, known = (
        Counter(_facts(trial) for trial in trials.values() if trial.state not in unfinished)
        for trials in (theirs, ours)
    )
    return (told - known).total()


def _facts(trial: Trial) -> frozenset[tuple[str, str]]:
    numbers = {k: x for k, x in trial.results.items() if type(x) is float and not math.isnan(x)}
    return frozenset(
        (repr(k), repr(x)) for part in (trial.inputs, numbers) for k, x in part.items()
    )
