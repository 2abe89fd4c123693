"""The file that holds a saved run: a NumPy `.npz` archive of arrays, with one JSON header.

Nothing in it is pickled, so loading runs no code. docs/checkpoints.md describes the format.
"""

from __future__ import annotations

import itertools
import json
import os
import shutil
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from botorch_epal.exceptions import CheckpointError, warn
from botorch_epal.storage.checkpoint import SPACE_KEYS, differences, map_tensors, upgraded


def write(saved: dict[str, Any], path: str | os.PathLike[str]) -> None:
    path, kept = _in_a_folder(path), None
    if path.exists() and path.stat().st_size > 0:
        old = read(path)
        if changed := differences(saved, old, SPACE_KEYS):
            raise CheckpointError(
                f"{path} holds a different problem (its {', '.join(changed)} differ), so it was "
                "not overwritten. Choose another file."
            )
        if lacking := (_results(old) - _results(saved)).total():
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
            np.savez(file, header=np.frombuffer(header, dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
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
    try:
        yield
    finally:
        lock.release()


def _in_a_folder(path: str | os.PathLike[str]) -> Path:
    resolved = Path(path).resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(f"{path} can't be written: there is no folder {resolved.parent}.")
    return resolved


def _results(saved: dict[str, Any]) -> Counter[bytes]:
    """Every result that a run has been told, those taken back included."""
    tables = (saved[key] for key in ("data", "removed") if saved[key] is not None)
    rows = (torch.cat([t["X"], t["Y"].nan_to_num(torch.inf)], dim=-1).cpu() for t in tables)
    return Counter(row.tobytes() for table in rows for row in table.numpy())
