"""Which choice a told design is, and which trials have that design."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.question.settings import Settings

# Distances are the largest over the inputs, each as a fraction of its range.
# Designs within the first are one. Within the second they are one if rounding explains the
# difference, and within the third if a label says so.
SAME, ROUNDED, LABELLED = 1e-3, 0.02, 0.05
# A design is plainly one choice if every other choice is this many times as far.
PLAINLY = 10.0
# Different levels of a category, and values that have no number, are this far apart.
FAR = 1e3
NUM_NEIGHBOURS = 8


class Matcher:
    """Compares designs on the host, as `n x d` arrays."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        space, columns = settings.model_space, settings.names.inputs
        self._scale = space.scale.cpu().numpy().copy()
        self._is_log = space.on_log_scale & (space.high > space.low).cpu().numpy()
        low, high = (side.cpu().numpy()[self._is_log] for side in (space.low, space.high))
        self._scale[self._is_log] = np.log(high / low)
        self._is_level = space.is_categorical.cpu().numpy().copy()
        self._is_level[[i for i, column in enumerate(columns) if not column.is_numeric]] = True
        self._scale[self._is_level] = 1 / FAR
        self._is_discrete = np.isin(range(space.d), [*settings.levels, *settings.integers])

    def to_choices(
        self, X: np.ndarray, labels: Sequence[tuple[Any, ...]], is_table: bool, X_known: np.ndarray
    ) -> tuple[np.ndarray, list[int | None]]:
        """`X` with the exact values of the choices that it stands for, and their rows.

        A design in `X_known` is taken as it is. Only a table may have been rounded by hand.
        """
        choices, used = self._choices, self._identifying
        known = {x.tobytes() for x in X_known + 0.0}
        X, found = X.copy(), list[int | None]()
        places = self._place(X)[:, used]
        for x, place, own in zip(X, places, labels, strict=True):
            named = self._rows_named(own)
            equal = self._rows_by_value.get((x[used] + 0.0).tobytes(), [])
            row = next((row for row in named if row in equal), equal[0] if equal else None)
            if row is None and (x + 0.0).tobytes() not in known:
                row = self._nearest_choice(x, place, named, is_table)
            if row is not None:
                x[:] = choices[row]
            found.append(row)
        return X, found if self._settings.choices is not None else [None] * len(X)

    def twins(
        self, X: np.ndarray, labels: Sequence[tuple[Any, ...]], is_table: bool, trials: np.ndarray
    ) -> list[list[int]]:
        """For each row of `X`, the rows of `trials` that have its design, likeliest first."""
        if not len(trials):
            return [[] for _ in X]
        if self._settings.model_space.size is not None:
            rows = defaultdict(list)
            for number, x in enumerate(trials + 0.0):
                rows[x.tobytes()].append(number)
            return [rows.get(x.tobytes(), []) for x in X + 0.0]
        places, known, found = self._place(X), self._place(trials), []
        near = KDTree(known).query_ball_point(places, ROUNDED if is_table else SAME, p=np.inf)
        for x, place, own, numbers in zip(X, places, labels, near, strict=True):
            named = [n for n in own if type(n) is int and 0 <= n < len(trials)]
            candidates = np.array(sorted({*numbers, *named}), dtype=int)
            distance = np.abs(known[candidates] - place).max(-1)
            is_named = np.isin(candidates, named)
            is_twin = (distance <= SAME) | (is_named & (distance <= LABELLED))
            if is_table and not is_twin.all():
                is_twin |= self._rounds_to(trials[candidates], x) & (
                    is_named | (distance <= ROUNDED)
                )
            is_twin &= (trials[candidates] == x)[:, self._is_discrete].all(-1) | (distance <= SAME)
            order = np.lexsort((distance, ~is_named))
            found.append(candidates[order[is_twin[order]]].tolist())
        return found

    def is_rounded(self, design: np.ndarray, shown: np.ndarray) -> bool:
        return bool(self._rounds_to(design, shown, self._identifying))

    def rounded_choices(
        self, X: np.ndarray, labels: Sequence[tuple[Any, ...]], found: Sequence[int | None]
    ) -> list[tuple[int, int]]:
        """Rows that were `found` to be one choice, but are the rounded form of the one that their
        label names, each with that choice."""
        used, pairs = self._identifying, []
        # A column is rounded as a whole, so its longest number shows how far.
        error = np.vectorize(frames.rounding_error)(X).min(0) * ~self._is_level
        for i, (own, row) in enumerate(zip(labels, found, strict=True)):
            named = self._rows_named(own)
            if row is not None and row not in named:
                fits = (np.abs(self._choices[named] - X[i]) <= error)[:, used].all(-1)
                differs = (self._choices[named] != self._choices[row])[:, used].any(-1)
                pairs += [(i, r) for r in itertools.compress(named, fits & differs)]
        return pairs

    def row_of(self, design: np.ndarray) -> int | None:
        """Among the choices."""
        return next(
            iter(self._rows_by_value.get((design[self._identifying] + 0.0).tobytes(), ())), None
        )

    def distances(self, X: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each design's distance to the nearest row of `among`, and that row."""
        return KDTree(self._place(among)).query(self._place(X), p=np.inf)

    def _rows_named(self, labels: tuple[Any, ...]) -> list[int]:
        return [row for label in labels for row in self._rows_by_label.get(str(label), ())]

    def _nearest_choice(
        self, x: np.ndarray, place: np.ndarray, named: list[int], is_table: bool
    ) -> int | None:
        tree, rows = self._tree
        distance, nearest = tree.query(
            place, range(1, min(NUM_NEIGHBOURS, len(rows)) + 1), p=np.inf
        )
        used, nearest = self._identifying, rows[nearest]
        for row in named:
            own = np.abs(self._place(self._choices[row])[used] - place).max()
            if self._rounds_to(self._choices[row], x, used) or own <= min(distance[0], LABELLED):
                return row
        is_plain = (PLAINLY * distance[0] <= distance[1:]).all()
        if is_plain and distance[0] <= (LABELLED if is_table else SAME):
            return int(nearest[0])
        rounded = nearest[self._rounds_to(self._choices[nearest], x, used)]
        return int(rounded[0]) if is_table and len(rounded) == 1 else None

    def _rounds_to(self, exact: np.ndarray, shown: np.ndarray, used: Any = slice(None)) -> Any:
        allowed = np.array(list(map(frames.rounding_error, shown))) * ~self._is_level
        return (np.abs(exact - shown) <= allowed)[..., used].all(-1)

    def _place(self, X: np.ndarray) -> np.ndarray:
        places = np.where(self._is_log, np.log(np.abs(X).clip(1e-300)), X) / self._scale
        return np.nan_to_num(places, nan=-(FAR**2))

    @cached_property
    def _choices(self) -> np.ndarray:
        settings = self._settings
        rows = settings.model_space.root()[0] if settings.choices is None else settings.choices
        return settings.pin(rows).cpu().numpy() + 0.0

    @cached_property
    def _identifying(self) -> np.ndarray:
        """The columns that tell choices apart. A known output need not be among them."""
        choices = self._choices
        others = ~np.isin(
            range(choices.shape[-1]), list(self._settings.names.known_outputs.values())
        )
        if others.all() or len(np.unique(choices[:, others], axis=0)) == len(
            np.unique(choices, axis=0)
        ):
            return others
        return np.ones_like(others)

    @cached_property
    def _rows_by_value(self) -> dict[bytes, list[int]]:
        rows = defaultdict(list)
        for row, x in enumerate(np.ascontiguousarray(self._choices[:, self._identifying])):
            rows[x.tobytes()].append(row)
        return rows

    @cached_property
    def _rows_by_label(self) -> dict[str, list[int]]:
        """By text, which a trip through a file leaves as it is."""
        rows, settings = defaultdict(list), self._settings
        for row in range(0 if settings.choices is None else len(settings.choices)):
            rows[str(settings.names.choice_label(row))].append(row)
        return rows

    @cached_property
    def _tree(self) -> tuple[KDTree, np.ndarray]:
        rows = np.array([equal[0] for equal in self._rows_by_value.values()])
        return KDTree(self._place(self._choices[rows])[:, self._identifying]), rows
