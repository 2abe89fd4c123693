"""The file that holds a saved run: a NumPy `.npz` archive of arrays, with one JSON header.

Nothing in it is pickled, so loading runs no code. docs/checkpoints.md describes the format.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from botorch_epal.campaign.io.atomic import in_a_folder, replacing
from botorch_epal.campaign.io.migrations import upgraded
from botorch_epal.exceptions import CheckpointError


def write(saved: dict[str, Any], path: Path) -> None:
    arrays: dict[str, Any] = {}

    def store(tensor: Tensor) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.cpu().numpy()
        return {"__array__": name}

    header = json.dumps(saved, default=store).encode()
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(header, dtype=np.uint8), **arrays)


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
