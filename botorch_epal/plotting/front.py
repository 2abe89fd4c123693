"""The front among the measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from botorch_epal.plotting.canvas import (
    in_pairs,
    literal,
    objective_labels,
    places,
    say,
    titled_axes,
)
from botorch_epal.result import ParetoResult, printed
from botorch_epal.results.charts import Front, Trials
from botorch_epal.results.views import BLUE, GREY, RED, array, is_within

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
    chart = Front.of(result)
    if len(shown) == 1:
        return _draw_best(ax, result, chart)
    return in_pairs(ax, shown, lambda panel, pair: _draw_front(panel, result, chart, pair))


def _draw_front(ax: Axes, result: ParetoResult, chart: Front, pair: list[int]) -> list[Artist]:
    short, limits = printed(result), chart.limits[:, pair]
    Y, best, lower, upper = (
        array(x)[:, pair] for x in (result.Y, short.Y, short.lower, short.upper)
    )
    handles: list[Artist] = [
        *ax.plot(*Y.T, ".", color=BLUE, ms=3, label="estimated front", zorder=3)
    ]
    handles += [_draw_trials(ax, group, *group.Y[:, pair].T) for group in chart.trials]
    if len(few := _spread_out(best)):
        style: dict[str, Any] = {"color": RED, "ms": 4, "zorder": 4}
        handles += ax.plot(*best[few].T, "D", label="shortlist, with intervals", **style)
        few = few[np.isfinite(upper[few] - lower[few]).all(-1)]
        style = {"color": RED, "alpha": 0.45, "linewidth": 0.8}
        ax.hlines(best[few, 1], lower[few, 0], upper[few, 0], **style)
        ax.vlines(best[few, 0], lower[few, 1], upper[few, 1], **style)
    measured = np.vstack([Y[:0], *(group.Y[:, pair] for group in chart.trials)])
    if (is_far := np.isfinite(measured).all(-1) & ~is_within(measured, limits)).any():
        style = {"color": GREY, "ms": 3, "alpha": 0.6, "clip_on": False}
        handles += ax.plot(*measured[is_far].clip(*limits).T, "s", label="further out", **style)
    x, y = (literal(" ".join(chart.titles[j])) for j in pair)
    ax.set(xlim=limits[:, 0], ylim=limits[:, 1], xlabel=x, ylabel=y)
    ax.locator_params(nbins=5)
    return handles


def _draw_best(ax: Axes, result: ParetoResult, chart: Front) -> Axes:
    for group in chart.trials:
        _draw_trials(ax, group, group.numbers, group.Y[:, 0])
    ax.axhline(float(result.Y[0, 0]), color=RED, label="the returned design, with its interval")
    if np.isfinite(ends := [float(result.lower[0, 0]), float(result.upper[0, 0])]).all():
        ax.axhspan(ends[0], ends[1], color=RED, alpha=0.15, linewidth=0)
    ax.set(xlabel="trial", ylabel=literal(" ".join(chart.titles[0])))
    ax.legend(fontsize="small")
    return ax


def _draw_trials(ax: Axes, group: Trials, x: np.ndarray, y: np.ndarray) -> Artist:
    marker = "o" if group.is_usable else "x"
    return ax.plot(x, y, marker, color=group.colour, ms=4, fillstyle="none", label=group.name)[0]


def _spread_out(Y: np.ndarray, count: int = _MAX_INTERVALS) -> np.ndarray:
    """Indices of a few rows, each the farthest from those before it."""
    if len(Y) <= count:
        return np.arange(len(Y))
    Y = np.nan_to_num(Y)
    unit = Y / np.where(np.ptp(Y, axis=0) > 0, np.ptp(Y, axis=0), 1.0)
    chosen, distance = [0], np.full(len(Y), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(unit - unit[chosen[-1]], axis=-1))
        chosen.append(int(distance.argmax()))
    return np.array(chosen)
