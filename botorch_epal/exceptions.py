"""Errors and warnings. Every warning is an `EpalWarning`, so one filter covers them all."""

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


class EpalWarning(UserWarning):
    """The base of this package's warnings."""


class FitWarning(EpalWarning):
    """Fitting hyperparameters failed, and the last ones were kept."""


class ModelCheckWarning(EpalWarning):
    """Measurements contradict the model that the promise rests on."""


class NoiseWarning(EpalWarning):
    """The noise is too large to certify ε within the budget."""
