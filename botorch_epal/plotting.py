"""Pictures of a `ParetoResult`. Each takes and returns matplotlib axes. Needs the `plot` extra."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult

__all__ = ["plot_cells", "plot_front", "plot_history"]

_BLUE, _INK = "#0072B2", "#222222"
_CELL_COLOURS = {
    "discarded": "#DDDDDD",
    "failed": "#CC79A7",
    "undecided": "#E69F00",
    "pareto": _BLUE,
}
_MAX_BOXES = 40


def plot_front(
    result: ParetoResult, ax: Axes | None = None, *, objectives: tuple[int, int] | None = None
) -> Axes:
    """The front with its confidence boxes.

    Above two objectives it is drawn in parallel coordinates, unless `objectives` names a pair.
    """
    m = result.Y.shape[-1]
    if objectives is not None and (len(objectives) != 2 or not set(objectives) <= set(range(m))):
        raise InputError(f"objectives must be two indices below {m}, got {objectives}.")
    ax = _axes(ax, result, "Pareto front")
    if not len(result.X):
        return _say(ax, "No designs to show")
    Y, lower, upper = map(_array, (result.Y, result.lower, result.upper))
    boxed = _spread_out(Y)
    boxed = boxed[np.isfinite(upper[boxed] - lower[boxed]).all(-1)]
    if m > 2 and objectives is None:
        return _parallel_coordinates(ax, Y, lower, upper, boxed)
    pair = list(objectives or (0, 1))
    if len(boxed):
        corners = _rectangles(lower[boxed][:, pair], upper[boxed][:, pair])
        boxes = PolyCollection(corners, facecolor=(_BLUE, 0.12), edgecolor=(_BLUE, 0.4), lw=0.5)
        boxes.set_label("confidence boxes")
        ax.add_collection(boxes)
    ax.plot(*Y[:, pair].T, ".", color=_BLUE, markersize=3, label="Pareto designs")
    if result.evaluated.any():
        measured = Y[_array(result.evaluated).astype(bool)][:, pair]
        ax.plot(*measured.T, "o", color=_INK, fillstyle="none", label="of which measured")
    ax.set(xlabel=f"objective {pair[0]}", ylabel=f"objective {pair[1]}")
    ax.legend()
    return ax


def plot_cells(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """The tree's cells by status, with the measured designs, for one or two inputs."""
    low, high, X = map(_array, (result.cells.lower, result.cells.upper, result.train_X))
    d = low.shape[-1]
    if d > 2:
        raise InputError(f"plot_cells needs a result with one or two inputs, got {d}.")
    ax = _axes(ax, result, "Cells")
    if d == 1:
        # A cell is as tall as it is deep, which shows where the tree looked closely.
        width = (high - low) / max(high.max() - low.min(), 1e-300)
        depth = -np.log2(np.where(width > 0, width, 0.5))
        low, high = np.hstack([low, np.zeros_like(low)]), np.hstack([high, depth.clip(0.5)])
        X = np.hstack([X, np.zeros_like(X)])
    is_flat, handles = (low == high).any(-1), []
    for status, colour in _CELL_COLOURS.items():
        mask = _array(getattr(result.cells, status)).astype(bool)
        if not mask.any():
            continue
        solid, flat = mask & ~is_flat, mask & is_flat
        edge = 0.3 if len(low) < (200 if d == 1 else 3000) else 0.0
        corners = _rectangles(low[solid], high[solid])
        ax.add_collection(PolyCollection(corners, facecolor=colour, edgecolor="w", linewidth=edge))
        # Rows of a pool and single levels have no area.
        segments = list(np.stack([low[flat], high[flat]], axis=1))
        ax.add_collection(LineCollection(segments, color=colour, linewidth=5))
        ax.plot(*low[flat & (low == high).all(-1)].T, "s", color=colour)
        handles.append(Patch(color=colour, label=status))
    points = ax.plot(*X.T, "x", color=_INK, markersize=5, clip_on=False, label="measured")
    ax.autoscale_view()
    ax.set(xlabel="input 0", ylabel="input 1" if d == 2 else "depth")
    # Cells fill the axes, so the legend goes below them.
    ax.legend(
        handles=[*handles, *points],
        fontsize="small",
        ncols=3,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.15),
    )
    return ax


def plot_history(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """The certified ε, as a multiple of the one asked for, against evaluations."""
    ax = _axes(ax, result, "Certificate")
    ax.set(xlabel="evaluations", ylabel="certified ε / ε asked for")
    if not len(result.history):
        return _say(ax, "Nothing is certified yet")
    ratio = _array((result.history / result.epsilon).amax(-1))
    finite = np.isfinite(ratio)
    if not finite.any():
        return _say(ax, "Nothing is certified yet")
    evaluations = _array(result.history_evals)[finite]
    ax.plot(evaluations, ratio[finite].clip(1e-2), ".-", color=_BLUE, label="certified")
    ax.axhline(1, color=_INK, linestyle="--", linewidth=1, label="asked for")
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def _parallel_coordinates(
    ax: Axes, Y: np.ndarray, lower: np.ndarray, upper: np.ndarray, boxed: np.ndarray
) -> Axes:
    bottom, top = np.nanmin(Y, axis=0), np.nanmax(Y, axis=0)
    span, places = np.where(top > bottom, top - bottom, 1.0), np.arange(Y.shape[-1])
    for i in _spread_out(Y):
        colour = plt.get_cmap("viridis")((Y[i, 0] - bottom[0]) / span[0])
        ax.plot(places, (Y[i] - bottom) / span, color=colour, linewidth=1)
        if i in boxed:
            ends = (lower[i] - bottom) / span, (upper[i] - bottom) / span
            ax.fill_between(places, *ends, color=colour, alpha=0.08, linewidth=0)
    ax.set_xticks(places, [f"objective {j}\n{bottom[j]:.4g} to {top[j]:.4g}" for j in places])
    ax.set_ylabel("fraction of the range over the front")
    ax.grid(axis="x", color=_INK)
    return ax


def _spread_out(Y: np.ndarray) -> np.ndarray:
    """Indices of a few rows, each the farthest from those before it."""
    Y = np.nan_to_num(Y)
    unit = Y / np.where(np.ptp(Y, axis=0) > 0, np.ptp(Y, axis=0), 1.0)
    chosen, distance = [0], np.full(len(Y), np.inf)
    while len(chosen) < min(len(Y), _MAX_BOXES):
        distance = np.minimum(distance, np.linalg.norm(unit - unit[chosen[-1]], axis=-1))
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def _rectangles(low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    is_high = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=bool)
    return list(np.where(is_high, high[:, None], low[:, None]))


def _axes(ax: Axes | None, result: ParetoResult, title: str) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set_title(f"{title}: {result.status}, {result.num_evals} evaluations", fontsize="medium")
    return ax


def _say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    return ax


def _array(values: Tensor) -> np.ndarray:
    return values.double().cpu().numpy()
