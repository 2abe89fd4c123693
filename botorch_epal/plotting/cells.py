"""The cells of the space, by status."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from botorch_epal.campaign.names.columns import Column
from botorch_epal.plotting.canvas import (
    in_pairs,
    input_labels,
    places,
    show_input,
    titled_axes,
)
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.results.views import BLUE, INK, RED, array, shown_inputs

_CELL_COLOURS = {
    "discarded": "#DDDDDD",
    "failed": "#CC79A7",
    "undecided": "#E69F00",
    "pareto": BLUE,
}


def plot_cells(
    result: ParetoResult, ax: Axes | None = None, *, inputs: Sequence[Any] | None = None
) -> Axes:
    """Axes with the cells by status, and with the measured designs and the shortlist.

    `inputs` gives one or two names or indices to show. Without it, more than two inputs are shown
    in all pairs, inside the returned axes. Where cells overlap in a view, a cell is paler the less
    it spans of the inputs that are not shown.
    """
    labels = input_labels(result)
    d = len(labels)
    shown = list(range(d)) if inputs is None else places("inputs", inputs, labels, (1, 2))
    ax = titled_axes(ax, result, "Cells", len(shown))
    return in_pairs(ax, shown, lambda panel, pair: _draw_cells(panel, result, pair))


def _draw_cells(ax: Axes, result: ParetoResult, shown: list[int]) -> list[Artist]:
    cells, columns = result.cells, context_of(result).names.inputs
    names, axes = context_of(result).names, [context_of(result).axes[i] for i in shown]
    X, best = (shown_inputs(names, x)[:, shown] for x in (result.train_X, result.shortlist().X))
    low, high = array(cells.lower)[:, shown], array(cells.upper)[:, shown]
    is_off = np.isnan(shown_inputs(names, cells.lower, cells.upper))[:, shown]
    # An input that is inactive has no value, so it is drawn in a lane beside its range.
    lanes = np.array([axis.inactive for axis in axes])
    X, best = (np.where(np.isnan(x), lanes, x) for x in (X, best))
    # A level gets some width, or its cells would have no area.
    pad = ~is_off * np.array([_half_step(columns[i]) for i in shown])
    low, high = np.where(is_off, lanes, low), np.where(is_off, lanes, high)
    is_row = (low == high).all() and len(low) > 1
    low, high = (low, high) if is_row else (low - pad, high + pad)
    if len(shown) == 1:
        # A cell is as tall as it is deep, which shows where the tree looked closely.
        width = (high - low) / max(high.max() - low.min(), 1e-300)
        depth = -np.log2(np.where(width > 0, width, 0.5))
        low, high = np.hstack([low, np.zeros_like(low)]), np.hstack([high, depth.clip(0.5)])
        X, best = (np.hstack([x, np.zeros_like(x)]) for x in (X, best))
    # A cell that spans little of the hidden inputs is only a thin layer of what this view shows.
    sides = array(cells.upper - cells.lower)
    extent = array(cells.upper.amax(0) - cells.lower.amin(0))
    hidden = [i for i in range(len(extent)) if i not in shown and extent[i] > 0]
    shares = (sides[:, hidden] / extent[hidden]).clip(0.2, 1).prod(-1)
    strength, is_whole = (shares**0.5).clip(0.03, 1), not hidden
    is_flat, handles = (low == high).any(-1), list[Artist]()
    for status, colour in _CELL_COLOURS.items():
        mask = array(getattr(cells, status)).astype(bool)
        if not mask.any():
            continue
        solid, flat = mask & ~is_flat, mask & is_flat
        edge = 0.3 if len(low) < (200 if len(shown) == 1 else 3000) else 0.0
        corners = _rectangles(low[solid], high[solid])
        shades = (
            to_rgba_array([colour] * len(corners), alpha=strength[solid])
            if len(corners)
            else colour
        )
        ax.add_collection(
            PolyCollection(
                corners, facecolor=shades, edgecolor="w", linewidth=edge if is_whole else 0
            )
        )
        # Boxes of a pool and single levels have no area.
        segments = list(np.stack([low[flat], high[flat]], axis=1))
        ax.add_collection(LineCollection(segments, color=colour, linewidth=5))
        ax.plot(*low[flat & (low == high).all(-1)].T, "s", color=colour, markersize=8)
        handles.append(Patch(color=colour, label=status))
    handles += ax.plot(*X.T, "x", color=INK, mew=0.7, markersize=4, clip_on=False, label="measured")
    handles += ax.plot(*best.T, "D", color=RED, ms=4, mec="w", mew=0.5, label="shortlist")
    labels = input_labels(result)
    ax.set(xlabel=labels[shown[0]], ylabel=labels[shown[1]] if shown[1:] else "depth")
    ax.autoscale_view()
    for axis, name in zip(axes, "xy", strict=False):
        show_input(ax, name, axis)
    return handles


def _half_step(column: Column) -> float:
    if column.levels is None or len(column.levels) < 2:
        return 0.5 if column.is_integer else 0.0
    return float(np.diff(np.sort(column.codes)).min()) / 2


def _rectangles(low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    is_high = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=bool)
    return list(np.where(is_high, high[:, None], low[:, None]))
