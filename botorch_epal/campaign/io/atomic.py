"""Replace a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# Seconds to wait before trying a rename again. A virus scanner or a reader may hold the file.
PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file beside `path`, which takes its place unless the block raises."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("wb") as file:
            with suppress(OSError):  # there is no file yet, or the file system has no modes
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(temporary, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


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


def in_a_folder(path: str | os.PathLike[str]) -> Path:
    resolved = Path(path).resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(f"{path} can't be written: there is no folder {resolved.parent}.")
    return resolved
