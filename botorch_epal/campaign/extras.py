"""Say in one line which extra a missing package belongs to."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports of packages that only this extra installs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, which comes with the {extra!r} extra: in a clone of "
            f'botorch_epal, run pip install ".[{extra}]".',
            name=error.name,
        ) from None
