"""Pictures of a `ParetoResult`. Each takes and returns matplotlib axes. Needs the `plot` extra."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.utils.extras import needs_extra

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import Normalize
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_cells", "plot_front", "plot_history"]

_BLUE, _RED, _INK = "#0072B2", "#D55E00", "#222222"
_CELL_COLOURS = {
    "discarded": "#DDDDDD",
    "failed": "#CC79A7",
    "undecided": "#E69F00",
    "pareto": _BLUE,
}
_MAX_BOXES = 40


def plot_front(
    result: ParetoResult, ax: Axes | None = None, *, objectives: Sequence[Any] | None = None
) -> Axes:
    """The front, its measured designs, and the shortlist with its confidence boxes.

    Above two objectives it is drawn in parallel coordinates, unless `objectives` gives a pair of
    names or indices.
    """
    labels = _objective_labels(result)
    pair = None if objectives is None else _places("objectives", objectives, labels, (2,))
    ax = _axes(ax, result, "Pareto front")
    if not len(result.X):
        return _say(ax, "No designs to show")
    short = result.shortlist()
    Y, best, lower, upper = map(_array, (result.Y, short.Y, short.lower, short.upper))
    measured = Y[_array(result.evaluated).astype(bool)]
    if len(labels) > 2 and pair is None:
        return _parallel_coordinates(ax, labels, Y, best[_spread_out(best)], measured)
    pair, boxed = pair or [0, 1], _spread_out(best)
    if len(boxed := boxed[np.isfinite(upper[boxed] - lower[boxed]).all(-1)]):
        corners = _rectangles(lower[boxed][:, pair], upper[boxed][:, pair])
        boxes = PolyCollection(corners, facecolor=(_RED, 0.1), edgecolor=(_RED, 0.4), lw=0.5)
        boxes.set_label("confidence boxes")
        ax.add_collection(boxes)
    ax.plot(*Y[:, pair].T, ".", color=_BLUE, markersize=3, label="Pareto designs")
    ax.plot(*best[:, pair].T, "D", color=_RED, markersize=4, label="shortlist")
    if len(measured):
        ax.plot(*measured[:, pair].T, "o", color=_INK, ms=9, fillstyle="none", label="measured")
    ax.set(xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    ax.legend(fontsize="small")
    return ax


def plot_cells(
    result: ParetoResult, ax: Axes | None = None, *, inputs: Sequence[Any] | None = None
) -> Axes:
    """The tree's cells by status, with the measured designs and the shortlist.

    `inputs` gives one or two names or indices to show. Without it, more than two inputs are shown
    in all pairs, inside the returned axes. Where cells overlap in a view, Pareto ones lie on top.
    """
    labels = _input_labels(result)
    d = len(labels)
    shown = list(range(d)) if inputs is None else _places("inputs", inputs, labels, (1, 2))
    side = len(shown) - 1
    if ax is None and side > 1:
        ax = plt.subplots(figsize=(max(2 * side, 6.4), max(1.8 * side, 5.6)), layout="constrained")[
            1
        ]
    ax = _axes(ax, result, "Cells")
    if side <= 1:
        # Cells fill the axes, so the legend goes below them.
        handles = _draw_cells(ax, result, shown)
        ax.legend(
            handles=handles,
            fontsize="small",
            ncols=3,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.15),
        )
        return ax
    ax.set_axis_off()
    for j, i in itertools.combinations(range(d), 2):
        panel = ax.inset_axes((j / side, 1 - i / side, 0.94 / side, 0.94 / side))
        handles = _draw_cells(panel, result, [j, i])
        panel.tick_params(labelsize="small", labelleft=j == 0, labelbottom=i == side)
        panel.set(xlabel=labels[j] if i == side else "", ylabel=labels[i] if j == 0 else "")
    ax.legend(handles=handles, fontsize="small", loc="upper right")
    return ax


def _draw_cells(ax: Axes, result: ParetoResult, shown: list[int]) -> list[Artist]:
    cells, columns = result.cells, context_of(result).names.columns(result.X.shape[-1])
    tables = (cells.lower, cells.upper, result.train_X, result.shortlist().X)
    low, high, X, best = (_array(table)[:, shown] for table in tables)
    # A level gets some width, or its cells would have no area.
    pad = np.array([0.4 * (columns[i].levels is not None or columns[i].is_integer) for i in shown])
    is_row = (low == high).all() and len(low) > 1
    low, high = low - pad * (not is_row), high + pad * (not is_row)
    if len(shown) == 1:
        # A cell is as tall as it is deep, which shows where the tree looked closely.
        width = (high - low) / max(high.max() - low.min(), 1e-300)
        depth = -np.log2(np.where(width > 0, width, 0.5))
        low, high = np.hstack([low, np.zeros_like(low)]), np.hstack([high, depth.clip(0.5)])
        X, best = (np.hstack([x, np.zeros_like(x)]) for x in (X, best))
    is_flat, handles = (low == high).any(-1), list[Artist]()
    for status, colour in _CELL_COLOURS.items():
        mask = _array(getattr(cells, status)).astype(bool)
        if not mask.any():
            continue
        solid, flat = mask & ~is_flat, mask & is_flat
        edge = 0.3 if len(low) < (200 if len(shown) == 1 else 3000) else 0.0
        corners = _rectangles(low[solid], high[solid])
        ax.add_collection(PolyCollection(corners, facecolor=colour, edgecolor="w", linewidth=edge))
        # Boxes of a pool and single levels have no area.
        segments = list(np.stack([low[flat], high[flat]], axis=1))
        ax.add_collection(LineCollection(segments, color=colour, linewidth=5))
        ax.plot(*low[flat & (low == high).all(-1)].T, "s", color=colour, markersize=8)
        handles.append(Patch(color=colour, label=status))
    handles += ax.plot(*X.T, "x", color=_INK, markersize=5, clip_on=False, label="measured")
    handles += ax.plot(*best.T, "D", color=_RED, ms=4, mec="w", mew=0.5, label="shortlist")
    labels = _input_labels(result)
    ax.set(xlabel=labels[shown[0]], ylabel=labels[shown[1]] if shown[1:] else "depth")
    for i, axis, name in zip(shown, (ax.xaxis, ax.yaxis), "xy", strict=False):
        if (levels := columns[i].levels) is not None:
            texts = [_literal(level) for level in levels]
            is_crowded = name == "x" and sum(map(len, texts)) > 16
            axis.set_ticks(range(len(texts)), texts, rotation=90 * is_crowded)
        elif i in context_of(result).log_dims:
            ax.set(**{f"{name}scale": "log"})
    ax.autoscale_view()
    return handles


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
    ax: Axes, labels: list[str], Y: np.ndarray, best: np.ndarray, measured: np.ndarray
) -> Axes:
    bottom, top = np.nanmin(Y, axis=0), np.nanmax(Y, axis=0)
    span, places = np.where(top > bottom, top - bottom, 1.0), np.arange(Y.shape[-1])
    colours = ScalarMappable(Normalize(bottom[0], top[0]), "viridis")
    others = (Y[_spread_out(Y, 200)] - bottom) / span
    handles = ax.plot(places, others.T, color="#BBBBBB", lw=0.4, label="Pareto designs")[:1]
    for y in best:
        ax.plot(places, (y - bottom) / span, color=colours.to_rgba(y[0]), linewidth=1.4)
    handles.append(
        Line2D([], [], color=colours.to_rgba(top[:1] / 2 + bottom[:1] / 2)[0], label="shortlist")
    )
    marks = (measured - bottom) / span
    handles += ax.plot(places, marks.T, "o", color=_INK, ms=4, fillstyle="none", label="measured")[
        :1
    ]
    for j in range(len(labels)):
        ax.text(j, -0.03, f"{bottom[j]:.3g}", ha="center", va="top", fontsize="small")
        ax.text(j, 1.03, f"{top[j]:.3g}", ha="center", va="bottom", fontsize="small")
    ax.vlines(places, 0, 1, color=_INK, linewidth=0.8)
    is_crowded = len(labels) * max(map(len, labels)) > 50
    ax.set_xticks(places, labels, rotation=30 * is_crowded, ha="right" if is_crowded else "center")
    ax.set(
        ylim=(-0.12, 1.28), xlim=(-0.4, len(labels) - 0.6), yticks=[], ylabel="range over the front"
    )
    ax.legend(handles=handles, fontsize="small", ncols=3, loc="upper center", frameon=False)
    ax.figure.colorbar(colours, ax=ax, label=f"colour: {labels[0]}")
    return ax


def _objective_labels(result: ParetoResult) -> list[str]:
    names, m = context_of(result).names.objectives or [], result.Y.shape[-1]
    return [_literal(names[j]) if len(names) == m else f"objective {j}" for j in range(m)]


def _input_labels(result: ParetoResult) -> list[str]:
    inputs = context_of(result).names.inputs
    return [_literal(inputs[i].name) if inputs else f"input {i}" for i in range(result.X.shape[-1])]


def _literal(name: object) -> str:
    """matplotlib reads what stands between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def _places(
    name: str, keys: Sequence[Any], labels: list[str], counts: tuple[int, ...]
) -> list[int]:
    keys = [keys] if isinstance(keys, str) else keys
    places = [
        labels.index(_literal(key)) if isinstance(key, str) and _literal(key) in labels else key
        for key in keys
    ]
    if len(places) not in counts or not set(places) <= set(range(len(labels))):
        count = "two" if counts == (2,) else "one or two"
        raise InputError(
            f"{name} must be {count} indices below {len(labels)} or names in {labels}, got {keys}."
        )
    return places


def _spread_out(Y: np.ndarray, count: int = _MAX_BOXES) -> np.ndarray:
    """Indices of a few rows, each the farthest from those before it."""
    Y = np.nan_to_num(Y)
    unit = Y / np.where(np.ptp(Y, axis=0) > 0, np.ptp(Y, axis=0), 1.0)
    chosen, distance = [0], np.full(len(Y), np.inf)
    while len(chosen) < min(len(Y), count):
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
