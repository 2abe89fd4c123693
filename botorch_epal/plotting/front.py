"""The front among the measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from botorch_epal.plotting.canvas import (
    directed_labels,
    in_pairs,
    objective_labels,
    places,
    say,
    titled_axes,
)
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.results.contents import sizes_of_epsilon
from botorch_epal.results.views import BLUE, GREY, RED, array, is_within, view_of

_MAX_INTERVALS = 24


def plot_front(
    result: ParetoResult, ax: Axes | None = None, *, objectives: Sequence[Any] | None = None
) -> Axes:
    """Axes with every measurement, the estimated front, and the shortlist with its intervals.

    Above two objectives it draws all pairs, inside the returned axes, unless `objectives` gives one
    pair of names or indices. One objective is drawn against the evaluations.
    """
    labels = objective_labels(result)
    shown = (
        list(range(len(labels)))
        if objectives is None
        else places("objectives", objectives, labels, (2,))
    )
    ax = titled_axes(ax, result, "Pareto front", len(shown))
    if not len(result.X):
        return say(ax, "No designs to show")
    if len(shown) == 1:
        return _draw_best(ax, result)
    return in_pairs(ax, shown, lambda panel, pair: _draw_front(panel, result, pair))


def _draw_front(ax: Axes, result: ParetoResult, pair: list[int]) -> list[Artist]:
    short, context, labels = result.shortlist(), context_of(result), directed_labels(result)
    tables = (result.Y, short.Y, short.lower, short.upper, context.measured_Y)
    Y, best, lower, upper, measured = (array(table)[:, pair] for table in tables)
    handles: list[Artist] = [
        *ax.plot(*Y.T, ".", color=BLUE, ms=3, label="estimated front", zorder=3)
    ]
    is_eligible = context.is_eligible.cpu().numpy()
    for marks, marker, label in (
        (measured[is_eligible], "o", "measured"),
        (measured[~is_eligible], "x", "measured, not usable"),
    ):
        if np.isfinite(marks).all(-1).any():
            handles += ax.plot(*marks.T, marker, color=GREY, ms=4, fillstyle="none", label=label)
    few = _spread_out(best)
    handles += ax.plot(
        *best[few].T, "D", color=RED, ms=4, label="shortlist, with intervals", zorder=4
    )
    # Neither a far-off measurement nor a wide early interval may set the scale.
    epsilon = sizes_of_epsilon(array(result.epsilon), array(result.is_relative), array(result.Y))
    limits = view_of(array(result.Y), array(context.measured_Y), epsilon)[:, pair]
    ax.set(xlim=limits[:, 0], ylim=limits[:, 1], xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    ax.locator_params(nbins=5)
    if (is_far := np.isfinite(measured).all(-1) & ~is_within(measured, limits)).any():
        edge: dict[str, Any] = {"color": GREY, "ms": 3, "alpha": 0.6, "clip_on": False}
        handles += ax.plot(
            *measured[is_far].clip(*limits).T, "s", label="measured, further out", **edge
        )
    few = few[np.isfinite(upper[few] - lower[few]).all(-1)]
    style: dict[str, Any] = {"color": RED, "alpha": 0.45, "linewidth": 0.8}
    ax.hlines(best[few, 1], lower[few, 0], upper[few, 0], **style)
    ax.vlines(best[few, 0], lower[few, 1], upper[few, 1], **style)
    return handles


def _draw_best(ax: Axes, result: ParetoResult) -> Axes:
    measured = array(context_of(result).measured_Y)[:, 0]
    ax.plot(
        1 + np.arange(len(measured)),
        measured,
        "o",
        color=GREY,
        ms=4,
        fillstyle="none",
        label="measured",
    )
    ax.axhline(float(result.Y[0, 0]), color=RED, label="the returned design, with its interval")
    if np.isfinite(ends := [float(result.lower[0, 0]), float(result.upper[0, 0])]).all():
        ax.axhspan(ends[0], ends[1], color=RED, alpha=0.15, linewidth=0)
    ax.set(xlabel="evaluation", ylabel=directed_labels(result)[0])
    ax.legend(fontsize="small")
    return ax


def _spread_out(Y: np.ndarray, count: int = _MAX_INTERVALS) -> np.ndarray:
    """Indices of a few rows, each the farthest from those before it."""
    Y = np.nan_to_num(Y)
    unit = Y / np.where(np.ptp(Y, axis=0) > 0, np.ptp(Y, axis=0), 1.0)
    chosen, distance = [0], np.full(len(Y), np.inf)
    while len(chosen) < min(len(Y), count):
        distance = np.minimum(distance, np.linalg.norm(unit - unit[chosen[-1]], axis=-1))
        chosen.append(int(distance.argmax()))
    return np.array(chosen)
