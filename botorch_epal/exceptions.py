"""Errors and warnings. Every warning is an `EpalWarning`, so one filter covers them all."""

import sys
import warnings
from pathlib import Path
from types import FrameType

__all__ = [
    "CheckpointError",
    "EpalWarning",
    "FitWarning",
    "InputError",
    "ModelCheckWarning",
    "NoiseWarning",
]


class InputError(ValueError):
    """An argument is not valid. Nothing was changed."""


class CheckpointError(ValueError):
    """A file is not a checkpoint that this run can use. The file was not changed."""


class AbsentFunction(CheckpointError):
    """A step needs a function of the user's that this copy of a run was loaded without."""


class EpalWarning(UserWarning):
    """The base of this package's warnings."""


class FitWarning(EpalWarning):
    """Fitting hyperparameters failed, and the last ones were kept."""


class ModelCheckWarning(EpalWarning):
    """Measurements contradict the model that the promise rests on."""


class NoiseWarning(EpalWarning):
    """The noise is too large to certify ε within the budget."""


def warn(message: str, category: type[EpalWarning] = EpalWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package, level = Path(__file__).parent, 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and (
        Path(frame.f_code.co_filename).is_relative_to(package)
        or frame.f_globals.get("__name__", "").partition(".")[0]
        in ("contextlib", "functools", "torch")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
