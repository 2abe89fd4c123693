"""A way in which a promise is weaker than it reads. Code goes by the kind, users by the text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from torch import Tensor


class Kind(Enum):
    untested = auto()
    unaudited = auto()
    failed_check = auto()
    rough_function = auto()
    unchecked = auto()
    single_fit = auto()
    share_of_zero = auto()
    constant_output = auto()
    estimated_bound = auto()
    suspect_result = auto()
    drift = auto()
    split = auto()
    unread_output = auto()
    not_gaussian = auto()
    not_affine = auto()
    reset_boxes = auto()
    centres_only = auto()
    failing_region = auto()
    ref_point = auto()
    noise = auto()
    tree_limit = auto()
    large_front = auto()


@dataclass(frozen=True)
class Caveat:
    kind: Kind
    text: str
    outputs: tuple[int, ...] = ()  # whose names stand for `{outputs}` in the text

    def followed_by(self, remedy: str | None) -> Caveat:
        return replace(self, text=f"{self.text} {remedy}") if remedy else self


def format_numbers(values: Tensor | np.ndarray) -> str:
    return f"[{format_list([f'{value:.4g}' for value in values[:9].tolist()])}]"


def format_list(values: Sequence[object], most: int = 8, separator: str = ", ") -> str:
    shown = separator.join(map(str, values[:most]))
    return f"{shown}{separator}…" if len(values) > most else shown
