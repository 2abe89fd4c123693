"""Replace a file whole or not at all, and keep copies that are never overwritten."""

from __future__ import annotations

import itertools
import os
import shutil
import uuid
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO


def replacing(path: Path) -> AbstractContextManager[BinaryIO]:
    """A new file beside `path`, which takes its place and its mode unless the block raises."""
    from boltons.fileutils import atomic_save  # a run that saves nothing has no need of it

    return atomic_save(path, part_file=f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")


def keep_copy(path: Path, word: str) -> Path:
    """Beside the file, under a number that no earlier copy has."""
    names = (path.with_stem(f"{path.stem}.{word}-{i}") for i in itertools.count(1))
    return Path(shutil.copy2(path, next(name for name in names if not name.exists())))


def in_a_folder(path: str | os.PathLike[str]) -> Path:
    resolved = Path(path).resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(f"{path} can't be written: there is no folder {resolved.parent}.")
    return resolved
