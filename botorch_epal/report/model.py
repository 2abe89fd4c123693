"""The charts of what the model says of its inputs, and of how well it predicts."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_epal.report.figures import (
    HALF,
    THIRD,
    WHOLE,
    Spec,
    axis,
    cell,
    error_bars,
    figure,
    hover_texts,
    input_axis,
    literal,
    numbers,
    scatter,
)
from botorch_epal.results.contents import Contents, best_compromise
from botorch_epal.results.explanation import Check, Effect, Explanation, role_on_front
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

MAX_BARS, MAX_EFFECTS, MAX_ON_FRONT = 20, 12, 100
PALE_BLUE, PALE_RED = "rgba(0, 114, 178, 0.25)", "rgba(213, 94, 0, 0.45)"
# Bars differ by more than colour, for a printer that has none.
PATTERNS = ("", "/", ".", "\\", "x", "-", "|")


def importance(contents: Contents, explanation: Explanation) -> Spec | None:
    if not (order := explanation.by_importance[:MAX_BARS]):
        return None
    names = [literal(contents.context.axes[explanation.inputs[i]].name) for i in order]
    traces = []
    for j, objective in enumerate(contents.standing.objectives):
        median, low, high = explanation.shares[:, order, j]
        pattern = {"shape": PATTERNS[j % len(PATTERNS)], "fillmode": "overlay", "fgcolor": "white"}
        traces.append(
            {
                "type": "bar",
                "orientation": "h",
                "name": literal(objective),
                "x": numbers(median),
                "y": list(range(len(order))),
                "error_x": error_bars(median, low, high, INK),
                "marker": {"color": SERIES[j % len(SERIES)], "pattern": pattern | {"size": 6}},
                "hoverinfo": "text",
                "hovertext": [
                    f"{name} on {literal(objective)}: {x:.0%} ({a:.0%} to {b:.0%})"
                    for name, x, a, b in zip(names, median, low, high, strict=True)
                ],
            }
        )
    rows: Spec = {"tickvals": list(range(len(order))), "ticktext": names, "showgrid": False}
    return figure(
        traces,
        WHOLE,
        110 + len(order) * (12 + 13 * len(traces)),
        xaxis=axis(
            "share of the variance, with interactions", tickformat=".0%", rangemode="tozero"
        ),
        yaxis=axis("", (len(order) - 0.5, -0.5), **rows),
        showlegend=True,
    )


def effects(contents: Contents, explanation: Explanation) -> Spec | None:
    """A chart for each input, and the label of the design at which the others are held."""
    shown, context, found = contents.shown, contents.context, contents.found
    if not len(shown.X) or not explanation.inputs:
        return None
    row = best_compromise(context.gains(shown.Y))
    inputs = [explanation.inputs[i] for i in explanation.by_importance[:MAX_EFFECTS]]
    curves = [explanation.effect(shown.X[row], i) for i in inputs]
    ends = np.vstack([array(shown.Y[row]), *(x for curve in curves for x in curve[2:])])
    ends = np.where(np.isfinite(ends), ends, np.nan)
    low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
    margin = np.where(high > low, 0.05 * (high - low), 1.0)
    limits = np.stack([low - margin, high + margin], axis=-1)
    front, Y, charts = shown_inputs(context.names, found.X), array(found.Y), []
    some = slice(None, None, len(Y) // MAX_ON_FRONT + 1)
    designs = context.names.to_frame(found.X[some], None)
    text = hover_texts(designs, ["A design that was found"] * len(designs))
    for i, curve in zip(inputs, curves, strict=True):
        own = context.axes[i]
        along = scatter(own.placed(front[some, i]), Y[some, 0], "markers", text=text)
        chart = _effect(contents, own, curve, float(shown.X[row, i]), limits, along)
        charts.append(
            {"name": own.name, "role": role_on_front(own, front[:, i], Y), "chart": chart}
        )
    return {
        "design": contents.standing.table.index[row],
        "charts": charts,
        "left_out": len(explanation.inputs) - len(inputs),
    }


def _effect(
    contents: Contents, own: InputAxis, curve: Effect, held: float, limits: np.ndarray, along: Spec
) -> Spec:
    objectives, x, traces, layout = contents.standing.objectives, curve.values, [], dict[str, Any]()
    titles = [shortened(name, 15) for name in (*objectives, f"front: {objectives[0]}")]
    for j, title in enumerate(titles):
        top = 1 - j / len(titles)
        domain: Spec = {"domain": [top - 0.88 / len(titles), top], "nticks": 5, "automargin": False}
        layout[f"yaxis{j + 1}"] = axis(title, limits[j] if j < len(limits) else None, **domain)
    for j in range(len(objectives)):
        median, lower, upper = (values[:, j] for values in curve[1:])
        text = [
            f"{literal(own.name)} = {literal(own.marks.get(at, cell(at)))}<br>"
            f"{literal(objectives[j])}: {cell(y)} ({cell(a)} to {cell(b)})"
            for at, y, a, b in zip(x, median, lower, upper, strict=True)
        ]
        mode = "markers" if own.is_category else "lines+markers" if len(x) < 15 else "lines"
        parts = [scatter(x, median, mode, text=text, line={"color": BLUE}, marker={"color": BLUE})]
        if own.is_category:
            parts[0]["error_y"] = error_bars(median, lower, upper, BLUE)
        else:
            edge = {"line": {"width": 0}, "fillcolor": PALE_BLUE}
            band = [scatter(x, lower, "lines"), scatter(x, upper, "lines", fill="tonexty")]
            parts = [*(part | edge for part in band), *parts]
        traces += [part | {"yaxis": f"y{j + 1}"} for part in parts]
    traces.append(along | {"yaxis": f"y{len(titles)}", "marker": {"color": RED, "size": 5}})
    if len(x):
        place = {"x0": held, "x1": held, "y0": 1 / len(titles), "y1": 1, "yref": "paper"}
        layout["shapes"] = [{"type": "line", "line": {"color": GREY, "dash": "dot"}} | place]
    else:
        place = {"x": 0.5, "y": 0.7, "xref": "paper", "yref": "paper", "showarrow": False}
        layout["annotations"] = [{"text": "inactive at this design"} | place]
    return figure(
        traces,
        THIRD,
        70 + 125 * len(titles),
        xaxis=input_axis(own, anchor=f"y{len(titles)}"),
        showlegend=False,
        margin={"l": 68, "r": 10, "t": 6, "b": 52},
        **layout,
    )


def checks(contents: Contents, explanation: Explanation) -> list[Spec]:
    """For each output, its chart with the figures that go under it."""
    width = HALF if len(explanation.checks) in (1, 2, 4) else THIRD
    return [
        {
            "name": check.output,
            "share": check.holds.mean(),
            "count": len(check.trials),
            "surprising": check.trials[check.surprising].tolist(),
            "chart": _check(check, width),
        }
        for check in explanation.checks
    ]


def _check(check: Check, width: int) -> Spec:
    diagonal = {"color": INK, "dash": "dash", "width": 1}
    traces = [scatter(check.limits, check.limits, "lines", line=diagonal, showlegend=False)]
    for rows, name, colour, pale, symbol in (
        (check.holds, "in its interval", BLUE, PALE_BLUE, "circle"),
        (~check.holds, "outside", RED, PALE_RED, "diamond"),
    ):
        columns = [x[rows] for x in (check.measured, check.predicted, check.lower, check.upper)]
        text = [
            f"<b>Trial {i}</b><br>measured {cell(y)}<br>"
            f"predicted {cell(x)} ({cell(a)} to {cell(b)})"
            for i, y, x, a, b in zip(check.trials[rows], *columns, strict=True)
        ]
        traces.append(
            scatter(columns[0], columns[1], "markers", name=name, text=text)
            | {"marker": {"color": colour, "symbol": symbol, "size": 6}}
            | {"error_y": error_bars(columns[1], columns[2], columns[3], pale)}
        )
    x, y = (axis(name, check.limits, check.spans_decades) for name in ("measured", "predicted"))
    return figure(traces, width, min(width, 380), xaxis=x, yaxis=y, showlegend=True)
