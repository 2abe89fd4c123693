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
from botorch_epal.result import ParetoResult, context_of, explanation_of, has_model, printed
from botorch_epal.results.contents import best_compromise
from botorch_epal.results.explanation import Check, Effect, role_on_front
from botorch_epal.results.views import (
    BLUE,
    GREY,
    INK,
    RED,
    SERIES,
    InputAxis,
    array,
    shortened,
    shown_inputs,
)

NO_MODEL = "There is no model yet"
MAX_BARS, MAX_EFFECTS = 20, 6


def plot_importance(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """Axes with each input's share of each objective's variance, and its 90% range over paths."""
    m, count = result.Y.shape[-1], min(result.X.shape[-1], MAX_BARS)
    ax = titled_axes(ax, result, "Importance", size=(6.4, max(3, 1.4 + 0.16 * count * (m + 1))))
    if not has_model(result):
        return say(ax, NO_MODEL)
    explanation, labels = explanation_of(result), input_labels(result)
    order = explanation.by_importance[:MAX_BARS]
    median, low, high = explanation.shares[:, order]
    for j, label in enumerate(objective_labels(result)):
        rows = np.arange(len(order)) + 0.8 * (j + 0.5) / m - 0.4
        spread = np.stack([median - low, high - median])[..., j]
        style: dict[str, Any] = {"color": SERIES[j % len(SERIES)], "error_kw": {"linewidth": 0.8}}
        ax.barh(rows, median[:, j], 0.8 / m, xerr=spread, label=shortened(label), **style)
    ax.set_yticks(range(len(order)), [shortened(labels[explanation.inputs[i]]) for i in order])
    ax.set(ylim=(max(len(order), 1) - 0.5, -0.5), xlabel="share of the variance, with interactions")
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
            default, the best compromise among the printed designs.
        inputs: Names or indices. By default, up to six that matter most.
    """
    if not has_model(result) or (design is None and not len(result.X)):
        return say(titled_axes(ax, result, "Effects"), "No designs to show")
    explanation, context, labels = explanation_of(result), context_of(result), input_labels(result)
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
    *rows, last = panels(ax, len(objectives) + 1, len(shown))
    front, Y = shown_inputs(context.names, result.X), array(result.Y)
    for column, i in enumerate(shown):
        axis, effect = context.axes[i], explanation.effect(x, i)
        for j, row in enumerate(rows):
            _draw_effect(row[column], axis, effect, j, float(x[i]))
        last[column].plot(axis.placed(front[:, i]), Y[:, 0], "o", color=RED, ms=3, alpha=0.7)
        for panel in [*(row[column] for row in rows), last[column]]:
            show_input(panel, "x", axis)
            panel.tick_params(labelsize="small", labelleft=not column, labelbottom=panel in last)
        role = wrapped(role_on_front(axis, front[:, i], Y), 20)
        last[column].set_xlabel(
            f"{shortened(labels[i], 20)}\n{role and f'({role})'}", fontsize="small"
        )
    for row, label in zip([*rows, last], [*objectives, f"front: {objectives[0]}"], strict=True):
        ends = [panel.get_ylim() for panel in row if len(panel.lines)] or [(0, 1)]
        for panel in row:
            panel.set_ylim(np.min(ends), np.max(ends))
            panel.locator_params(axis="y", nbins=4)
        row[0].set_ylabel(wrapped(label, 18), fontsize="small")
    return ax


def _chosen(result: ParetoResult, design: Any) -> Tensor:
    context, (n, d) = context_of(result), result.X.shape
    if design is None:
        short = printed(result)
        return short.X[best_compromise(context.gains(short.Y))]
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


def _draw_effect(ax: Axes, axis: InputAxis, effect: Effect, j: int, held: float) -> None:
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
        _draw_check(ax.inset_axes(place), check, 1 - result.delta)
    return ax


def _draw_check(ax: Axes, check: Check, level: float) -> None:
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
    named = ", ".join(map(str, check.trials[check.surprising]))
    lines = [
        literal(shortened(check.output, 36)),
        f"{check.holds.mean():.0%} of the {level:.0%} intervals hold",
        f"Surprising trials: {named or 'none'}",
    ]
    ax.set_title("\n".join(lines), fontsize="small")
