"""Pictures of a `ParetoResult`. Each takes and returns matplotlib axes. Needs the `plot` extra."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from botorch_epal.campaign.extras import needs_extra
from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.results.printing import as_percent

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

__all__ = ["plot_cells", "plot_front", "plot_history"]

_BLUE, _RED, _INK, _GREY = "#0072B2", "#D55E00", "#222222", "#777777"
_CELL_COLOURS = {
    "discarded": "#DDDDDD",
    "failed": "#CC79A7",
    "undecided": "#E69F00",
    "pareto": _BLUE,
}
_MAX_INTERVALS = 24


def plot_front(
    result: ParetoResult, ax: Axes | None = None, *, objectives: Sequence[Any] | None = None
) -> Axes:
    """Axes with every measurement, the estimated front, and the shortlist with its intervals.

    Above two objectives it draws all pairs, inside the returned axes, unless `objectives` gives one
    pair of names or indices. One objective is drawn against the evaluations.
    """
    labels = _objective_labels(result)
    shown = (
        list(range(len(labels)))
        if objectives is None
        else _places("objectives", objectives, labels, (2,))
    )
    ax = _axes(ax, result, "Pareto front", len(shown))
    if not len(result.X):
        return _say(ax, "No designs to show")
    if len(shown) == 1:
        return _draw_best(ax, result)
    return _in_pairs(ax, shown, lambda panel, pair: _draw_front(panel, result, pair))


def _draw_front(ax: Axes, result: ParetoResult, pair: list[int]) -> list[Artist]:
    short, context, labels = result.shortlist(), context_of(result), _directed_labels(result)
    tables = (result.Y, short.Y, short.lower, short.upper, context.measured_Y)
    Y, best, lower, upper, measured = (_array(table)[:, pair] for table in tables)
    handles: list[Artist] = [
        *ax.plot(*Y.T, ".", color=_BLUE, ms=3, label="estimated front", zorder=3)
    ]
    is_eligible = context.is_eligible.cpu().numpy()
    for marks, marker, label in (
        (measured[is_eligible], "o", "measured"),
        (measured[~is_eligible], "x", "measured, not usable"),
    ):
        if np.isfinite(marks).all(-1).any():
            handles += ax.plot(*marks.T, marker, color=_GREY, ms=4, fillstyle="none", label=label)
    few = _spread_out(best)
    handles += ax.plot(
        *best[few].T, "D", color=_RED, ms=4, label="shortlist, with intervals", zorder=4
    )
    ax.autoscale_view()
    # An early interval can be far wider than the data, and must not set the scale.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    few = few[np.isfinite(upper[few] - lower[few]).all(-1)]
    style: dict[str, Any] = {"color": _RED, "alpha": 0.45, "linewidth": 0.8}
    ax.hlines(best[few, 1], lower[few, 0], upper[few, 0], **style)
    ax.vlines(best[few, 0], lower[few, 1], upper[few, 1], **style)
    return handles


def _draw_best(ax: Axes, result: ParetoResult) -> Axes:
    measured = _array(context_of(result).measured_Y)[:, 0]
    ax.plot(
        1 + np.arange(len(measured)),
        measured,
        "o",
        color=_GREY,
        ms=4,
        fillstyle="none",
        label="measured",
    )
    ax.axhline(float(result.Y[0, 0]), color=_RED, label="the returned design, with its interval")
    if np.isfinite(ends := [float(result.lower[0, 0]), float(result.upper[0, 0])]).all():
        ax.axhspan(ends[0], ends[1], color=_RED, alpha=0.15, linewidth=0)
    ax.set(xlabel="evaluation", ylabel=_directed_labels(result)[0])
    ax.legend(fontsize="small")
    return ax


def _in_pairs(ax: Axes, shown: list[int], draw: Callable[[Axes, list[int]], list[Artist]]) -> Axes:
    """Draw one view in `ax`, or a triangle of views of all pairs inside it."""
    if (side := len(shown) - 1) <= 1:
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 3}
        ax.legend(handles=draw(ax, shown), fontsize="small", **below)
        return ax
    ax.set_axis_off()
    handles: dict[object, Artist] = {}
    for j, i in itertools.combinations(range(side + 1), 2):
        panel = ax.inset_axes((j / side, 1 - i / side, 0.94 / side, 0.94 / side))
        handles |= {handle.get_label(): handle for handle in draw(panel, [shown[j], shown[i]])}
        panel.tick_params(which="both", labelsize="small", labelleft=j == 0, labelbottom=i == side)
        panel.set_xlabel(panel.get_xlabel() * (i == side), fontsize="small")
        panel.set_ylabel(panel.get_ylabel() * (j == 0), fontsize="small")
    ax.legend(handles=list(handles.values()), fontsize="small", loc="upper right")
    return ax


def plot_cells(
    result: ParetoResult, ax: Axes | None = None, *, inputs: Sequence[Any] | None = None
) -> Axes:
    """Axes with the cells by status, and with the measured designs and the shortlist.

    `inputs` gives one or two names or indices to show. Without it, more than two inputs are shown
    in all pairs, inside the returned axes. Where cells overlap in a view, a cell is paler the less
    it spans of the inputs that are not shown.
    """
    labels = _input_labels(result)
    d = len(labels)
    shown = list(range(d)) if inputs is None else _places("inputs", inputs, labels, (1, 2))
    ax = _axes(ax, result, "Cells", len(shown))
    return _in_pairs(ax, shown, lambda panel, pair: _draw_cells(panel, result, pair))


def _draw_cells(ax: Axes, result: ParetoResult, shown: list[int]) -> list[Artist]:
    cells, columns = result.cells, context_of(result).names.columns(result.X.shape[-1])
    tables = (cells.lower, cells.upper, result.train_X, result.shortlist().X)
    low, high, X, best = (_array(table)[:, shown] for table in tables)
    # A level gets some width, or its cells would have no area.
    pad = np.array([0.5 * (columns[i].levels is not None or columns[i].is_integer) for i in shown])
    is_row = (low == high).all() and len(low) > 1
    low, high = low - pad * (not is_row), high + pad * (not is_row)
    if len(shown) == 1:
        # A cell is as tall as it is deep, which shows where the tree looked closely.
        width = (high - low) / max(high.max() - low.min(), 1e-300)
        depth = -np.log2(np.where(width > 0, width, 0.5))
        low, high = np.hstack([low, np.zeros_like(low)]), np.hstack([high, depth.clip(0.5)])
        X, best = (np.hstack([x, np.zeros_like(x)]) for x in (X, best))
    # A cell that spans little of the hidden inputs is only a thin layer of what this view shows.
    sides = _array(cells.upper - cells.lower)
    extent = _array(cells.upper.amax(0) - cells.lower.amin(0))
    hidden = [i for i in range(len(extent)) if i not in shown and extent[i] > 0]
    shares = (sides[:, hidden] / extent[hidden]).clip(0.2, 1).prod(-1)
    strength, is_whole = (shares**0.5).clip(0.03, 1), not hidden
    is_flat, handles = (low == high).any(-1), list[Artist]()
    for status, colour in _CELL_COLOURS.items():
        mask = _array(getattr(cells, status)).astype(bool)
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
            PolyCollection(corners, facecolor=shades, edgecolor="w", linewidth=edge * is_whole)
        )
        # Boxes of a pool and single levels have no area.
        segments = list(np.stack([low[flat], high[flat]], axis=1))
        ax.add_collection(LineCollection(segments, color=colour, linewidth=5))
        ax.plot(*low[flat & (low == high).all(-1)].T, "s", color=colour, markersize=8)
        handles.append(Patch(color=colour, label=status))
    handles += ax.plot(
        *X.T, "x", color=_INK, mew=0.7, markersize=4, clip_on=False, label="measured"
    )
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
            axis.set_major_locator(LogLocator(numticks=4))
            axis.set_minor_formatter(NullFormatter())
        else:
            axis.set_major_locator(MaxNLocator(4, integer=columns[i].is_integer))
    ax.autoscale_view()
    return handles


def plot_history(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """Axes with the certified multiple of ε at each step, the chance now, and the forecast."""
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
    if result.status in ("running", "max_evals"):
        _draw_forecast(ax, result, ratio[finite][-1])
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def _draw_forecast(ax: Axes, result: ParetoResult, ratio: float) -> None:
    n, (low, median, high) = result.num_evals, result.forecast
    label = f"chance of being within ε now: {as_percent(result.chance)}"
    ax.plot(n, max(ratio, 1e-2), "o", color=_BLUE, label=label)
    if np.isfinite(median):
        label = "80% range of the stop" if np.isfinite(high) else "the stop, which may never come"
        end = n + (high if np.isfinite(high) else 2 * median)
        ax.axvspan(n + low, end, color=_RED, alpha=0.12, linewidth=0, label=label)
        ax.plot(
            [n, n + median],
            [max(ratio, 1e-2), min(max(ratio, 1e-2), 1)],
            ":D",
            color=_RED,
            markevery=[1],
            label="forecast",
        )


def _directed_labels(result: ParetoResult) -> list[str]:
    pairs = zip(_objective_labels(result), context_of(result).signs.tolist(), strict=True)
    return [f"{label} ({'higher' if sign > 0 else 'lower'} is better)" for label, sign in pairs]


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


def _spread_out(Y: np.ndarray, count: int = _MAX_INTERVALS) -> np.ndarray:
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


def _axes(ax: Axes | None, result: ParetoResult, title: str, shown: int = 2) -> Axes:
    """`ax` with a title, or new axes with room for all pairs of `shown` quantities."""
    size = (max(2 * (shown - 1), 6.4), max(1.8 * (shown - 1), 5.6 if shown > 2 else 4.8))
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.set_title(f"{title}: {result.status}, {result.num_evals} evaluations", fontsize="medium")
    return ax


def _say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    return ax


def _array(values: Tensor) -> np.ndarray:
    return values.double().cpu().numpy()
