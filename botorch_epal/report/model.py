"""The charts of what the model says of its inputs, and of how well it predicts."""

from __future__ import annotations

from botorch_epal.report.figures import (
    Spec,
    axis,
    cell,
    error_bars,
    figure,
    input_axis,
    literal,
    numbers,
    scatter,
)
from botorch_epal.results.charts import Effects, Importance, Panel
from botorch_epal.results.explanation import Check
from botorch_epal.results.views import BLUE, GREY, INK, RED, SERIES, shortened

MAX_ON_FRONT = 100
PALE_BLUE, PALE_RED = "rgba(0, 114, 178, 0.25)", "rgba(213, 94, 0, 0.45)"
# Bars differ by more than colour, for a printer that has none.
PATTERNS = ("", "/", ".", "\\", "x", "-", "|")


def importance(chart: Importance) -> Spec:
    places, traces = list(range(len(chart.inputs))), []
    for j, objective in enumerate(chart.objectives):
        median, low, high = chart.shares[..., j]
        pattern = {"shape": PATTERNS[j % len(PATTERNS)], "fillmode": "overlay", "fgcolor": "white"}
        traces.append(
            {
                "type": "bar",
                "orientation": "h",
                "name": literal(objective, 30),
                "x": numbers(median),
                "y": places,
                "error_x": error_bars(median, low, high, INK),
                "marker": {"color": SERIES[j % len(SERIES)], "pattern": pattern | {"size": 6}},
                "hoverinfo": "text",
                "hovertext": [
                    f"{literal(name)} on {literal(objective)}: {x:.0%} ({a:.0%} to {b:.0%})"
                    for name, x, a, b in zip(chart.inputs, median, low, high, strict=True)
                ],
            }
        )
    names = [literal(name, 20) for name in chart.inputs]
    return figure(
        traces,
        120 + len(places) * (12 + 13 * len(traces)),
        xaxis=axis(chart.TITLE, tickformat=".0%", rangemode="tozero"),
        yaxis=axis("", (len(places) - 0.5, -0.5), tickvals=places, ticktext=names, showgrid=False),
        showlegend=True,
    )


def effect(chart: Effects, panel: Panel) -> Spec:
    rows, traces, layout = len(chart.titles), list[Spec](), Spec()
    for j, title in enumerate(chart.titles):
        top, limits = 1 - j / rows, chart.limits[j] if j < rows - 1 else None
        place: Spec = {"domain": [top - 0.88 / rows, top], "nticks": 5, "automargin": False}
        layout[f"yaxis{j + 1}"] = axis(shortened(title, 15), limits, **place)
        own = _curve(panel, j, title) if j < rows - 1 else [_on_front(chart, panel)]
        traces += [trace | {"yaxis": f"y{j + 1}"} for trace in own]
    if len(panel.effect.values):
        place = {"x0": panel.held, "x1": panel.held, "y0": 1 / rows, "y1": 1, "yref": "paper"}
        layout["shapes"] = [{"type": "line", "line": {"color": GREY, "dash": "dot"}} | place]
    else:
        place = {"x": 0.5, "y": 0.7, "xref": "paper", "yref": "paper", "showarrow": False}
        layout["annotations"] = [{"text": "inactive at this design"} | place]
    return figure(
        traces,
        70 + 125 * rows,
        xaxis=input_axis(panel.axis, anchor=f"y{rows}"),
        showlegend=False,
        margin={"l": 68, "r": 10, "t": 6, "b": 52},
        **layout,
    )


def _curve(panel: Panel, j: int, objective: str) -> list[Spec]:
    own, x = panel.axis, panel.effect.values
    median, lower, upper = (values[:, j] for values in panel.effect[1:])
    text = [
        f"{literal(own.name)} = {literal(own.marks.get(at, cell(at)))}<br>"
        f"{literal(objective)}: about {y:z.3g}"
        for at, y in zip(x, median, strict=True)
    ]
    mode = "markers" if own.is_category else "lines+markers" if len(x) < 15 else "lines"
    line = scatter(x, median, mode, text=text, line={"color": BLUE}, marker={"color": BLUE})
    if own.is_category:
        return [line | {"error_y": error_bars(median, lower, upper, BLUE)}]
    band = [scatter(x, lower, "lines"), scatter(x, upper, "lines", fill="tonexty")]
    return [*(edge | {"line": {"width": 0}, "fillcolor": PALE_BLUE} for edge in band), line]


def _on_front(chart: Effects, panel: Panel) -> Spec:
    some = slice(None, None, len(chart.front) // MAX_ON_FRONT + 1)
    marker = {"color": RED, "size": 5}
    return scatter(panel.on_front[some], chart.front[some], "markers", marker=marker)


def check(chart: Check) -> Spec:
    diagonal = {"color": INK, "dash": "dash", "width": 1}
    traces = [scatter(chart.limits, chart.limits, "lines", line=diagonal, showlegend=False)]
    for rows, name, colour, pale, symbol in (
        (chart.holds, "in its range", BLUE, PALE_BLUE, "circle"),
        (~chart.holds, "outside", RED, PALE_RED, "diamond"),
    ):
        columns = [x[rows] for x in (chart.measured, chart.predicted, chart.lower, chart.upper)]
        text = [
            f"<b>Trial {i}</b><br>measured {cell(y)}<br>"
            f"the others predict {x:z.4g} ({a:z.4g} to {b:z.4g})"
            for i, y, x, a, b in zip(chart.trials[rows], *columns, strict=True)
        ]
        traces.append(
            scatter(columns[0], columns[1], "markers", name=name, text=text)
            | {"marker": {"color": colour, "symbol": symbol, "size": 6}}
            | {"error_y": error_bars(columns[1], columns[2], columns[3], pale)}
        )
    x, y = (axis(name, chart.limits, chart.spans_decades) for name in ("measured", "predicted"))
    return figure(traces, 320, xaxis=x, yaxis=y, showlegend=True)
