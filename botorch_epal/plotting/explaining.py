"""Which inputs matter, what each does, and whether the model can be believed."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter
from torch import Tensor

from botorch_epal.campaign.question.inputs import as_matrix
from botorch_epal.exceptions import InputError
from botorch_epal.plotting.canvas import (
    input_labels,
    literal,
    objective_labels,
    panels,
    places,
    say,
    show_input,
    titled_axes,
    wrapped,
)
from botorch_epal.result import ParetoResult, context_of, explanation_of, has_model, recommended
from botorch_epal.results.charts import MAX_BARS, Effects, Importance, Panel
from botorch_epal.results.explanation import Check
from botorch_epal.results.views import BLUE, GREY, INK, RED, SERIES, shortened

NO_MODEL = "There is no model yet"
MAX_EFFECTS = 6


def plot_importance(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """Axes with each input's share of each objective's variance, and its 90% range over paths."""
    m, count = result.Y.shape[-1], min(result.X.shape[-1], MAX_BARS)
    ax = titled_axes(ax, result, "Importance", size=(6.4, max(3, 1.4 + 0.16 * count * (m + 1))))
    if not has_model(result):
        return say(ax, NO_MODEL)
    chart = Importance.of(result, explanation_of(result))
    median, low, high = chart.shares
    for j, label in enumerate(objective_labels(result)):
        rows = np.arange(len(chart.inputs)) + 0.8 * (j + 0.5) / m - 0.4
        spread = np.stack([median - low, high - median])[..., j]
        style: dict[str, Any] = {"color": SERIES[j % len(SERIES)], "error_kw": {"linewidth": 0.8}}
        ax.barh(rows, median[:, j], 0.8 / m, xerr=spread, label=shortened(label), **style)
    ax.set_yticks(range(len(chart.inputs)), [literal(shortened(name)) for name in chart.inputs])
    ax.set(ylim=(max(len(chart.inputs), 1) - 0.5, -0.5), xlabel=chart.TITLE)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_effects(
    result: ParetoResult,
    ax: Axes | None = None,
    *,
    design: Any = None,
    inputs: Sequence[Any] | None = None,
) -> Axes:
    """Axes that hold each objective against each input, and below those each input along the front.

    Args:
        result: What a run or a certification returned.
        ax: The axes to draw inside.
        design: Where the other inputs are held: a design, or a row's place in `result.X`. By
            default, the recommended design.
        inputs: Names or indices. By default, up to six that matter most.
    """
    if not has_model(result) or (design is None and not len(result.X)):
        return say(titled_axes(ax, result, "Effects"), "No designs to show")
    explanation, labels = explanation_of(result), input_labels(result)
    shown = explanation.inputs
    if inputs is not None:
        shown = places("inputs", inputs, labels, tuple(range(1, len(labels) + 1)))
    elif len(shown) > MAX_EFFECTS:
        shown = [shown[i] for i in explanation.by_importance[:MAX_EFFECTS]]
    x, objectives = _chosen(result, design), objective_labels(result)
    size = (max(1.2 + 2 * len(shown), 6), 1.8 + 1.6 * (len(objectives) + 1))
    ax = titled_axes(ax, result, "Effects", size=size)
    if not shown:
        return say(ax, "No input can be varied")
    chart = Effects.of(result, explanation, x, shown)
    *rows, last = grid = panels(ax, len(chart.titles), len(shown))
    for column, own in enumerate(chart.panels):
        for j, row in enumerate(rows):
            _draw_effect(row[column], own, j)
            row[column].set_ylim(*chart.limits[j])
        last[column].plot(own.on_front, chart.front, "o", color=RED, ms=3, alpha=0.7)
        for panel in (row[column] for row in grid):
            show_input(panel, "x", own.axis)
            panel.tick_params(labelsize="small", labelleft=not column, labelbottom=panel in last)
            panel.locator_params(axis="y", nbins=4)
        role = own.role and f"({wrapped(own.role, 20)})"
        last[column].set_xlabel(
            f"{literal(shortened(own.axis.name, 20))}\n{role}", fontsize="small"
        )
    for row, title in zip(grid, chart.titles, strict=True):
        row[0].set_ylabel(wrapped(literal(title), 18), fontsize="small")
    return ax


def _chosen(result: ParetoResult, design: Any) -> Tensor:
    context, (n, d) = context_of(result), result.X.shape
    if design is None:
        one = recommended(result)
        return one.X[0] if one is not None and len(one.X) else result.X[n // 2]
    if isinstance(design, numbers.Integral):
        if not -n <= int(design) < n:
            raise InputError(f"design must be one of the {n} rows of result.X, got {design}.")
        return result.X[int(design)]
    if isinstance(design, dict | pd.Series | pd.DataFrame):
        table = design if isinstance(design, pd.DataFrame) else [dict(design)]
        design = context.names.encode("design", table)
    X = as_matrix("design", design, result.X.device, columns=d)
    if len(X) != 1:
        raise InputError(f"design must be one design, got {len(X)}.")
    return explanation_of(result).problem.space.pin(X)[0]


def _draw_effect(ax: Axes, panel: Panel, j: int) -> None:
    axis, effect, held = panel.axis, panel.effect, panel.held
    if not len(x := effect.values):
        say(ax, "inactive at\nthis design")
        return
    median, lower, upper = (values[:, j] for values in effect[1:])
    if axis.is_category:
        ax.errorbar(
            x, median, np.stack([median - lower, upper - median]), fmt="o", color=BLUE, ms=4
        )
    else:
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(x, median, ".-" if len(x) < 15 else "-", color=BLUE)
    ax.axvline(held, color=GREY, linestyle=":", linewidth=1)


def plot_cross_validation(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """Axes that hold each output's results against what the other trials predict for them."""
    checks = explanation_of(result).checks if has_model(result) else []
    rows = max(math.ceil(len(checks) / 3), 1)
    columns = max(math.ceil(len(checks) / rows), 1)
    ax = titled_axes(ax, result, "Leaving one out", size=(max(3.8 * columns, 5), 4.4 * rows))
    if not checks:
        return say(ax, "This model can't be checked" if has_model(result) else NO_MODEL)
    ax.set_axis_off()
    for i, check in enumerate(checks):
        row, column = divmod(i, columns)
        place = ((column + 0.12) / columns, (rows - row - 0.9) / rows, 0.8 / columns, 0.72 / rows)
        _draw_check(ax.inset_axes(place), check)
    return ax


def _draw_check(ax: Axes, check: Check) -> None:
    for rows, colour, marker in ((check.holds, BLUE, "o"), (~check.holds, RED, "D")):
        ax.vlines(
            check.measured[rows], check.lower[rows], check.upper[rows], color=colour, alpha=0.3
        )
        ax.plot(check.measured[rows], check.predicted[rows], marker, color=colour, ms=3)
    low, high = check.limits
    ax.plot([low, high], [low, high], "--", color=INK, linewidth=0.8)
    if check.spans_decades:
        ax.set(xscale="log", yscale="log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params(nbins=4)
    ax.set(xlim=(low, high), ylim=(low, high), xlabel="measured", ylabel="predicted")
    lines = [literal(shortened(check.output, 36)), *check.remarks]
    ax.set_title("\n".join(lines), fontsize="small")
