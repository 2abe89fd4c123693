"""The charts of the front, and of the way to it."""

from __future__ import annotations

import numpy as np

from botorch_epal.report.figures import Spec, axis, columns, figure, literal, numbers, scatter
from botorch_epal.results.charts import Progress
from botorch_epal.results.contents import Contents
from botorch_epal.results.views import BLUE, INK, RED


def front(contents: Contents) -> Spec | None:
    """The trials by all their objectives, so that the page can draw any pair.

    The page adds the designs, from their table.
    """
    chart = contents.front
    if not chart.trials and contents.catalogue is None:
        return None
    axes = [
        axis(name, ends, remark=better)
        for (name, better), ends in zip(chart.titles, chart.limits.T, strict=True)
    ]
    return {
        "trials": [
            {
                "name": group.name,
                "numbers": group.numbers.tolist(),
                "Y": columns(group.Y),
                "marker": {
                    "color": group.colour,
                    "symbol": "circle-open" if group.is_usable else "x-thin-open",
                    "line": {"width": 1.5},
                },
            }
            for group in chart.trials
        ],
        "axes": axes,
        "trialAxis": axis("trial"),
        "names": [literal(name, 18) for name in contents.objectives],
        "layout": figure([], 420)["layout"],
        "colours": {"found": BLUE, "shortlist": RED, "marked": INK},
    }


def progress(chart: Progress) -> Spec:
    spent, ratios, end = chart.spent, chart.ratios, chart.spent[-1]
    text = [f"{x:.3g} times, at {chart.unit}: {at:g}" for at, x in zip(spent, ratios, strict=True)]
    line = {"line": {"color": BLUE}, "marker": {"size": 5}}
    traces = [scatter(spent, ratios, "lines+markers", name="proved", text=text) | line]
    if (stop := chart.stop) is not None:
        bars = {"array": [stop.high - stop.median], "arrayminus": [stop.median - stop.low]}
        traces.append(
            scatter([stop.median], [1], "markers", name="probable end")
            | {"marker": {"color": RED, "symbol": "diamond", "size": 10}, "error_x": bars}
        )
        end = max(min(stop.high, 3 * end), 1.05 * stop.median)  # it must not squeeze the history
    goal = {"color": INK, "dash": "dash", "width": 1}
    traces.append(scatter([spent[0], end], [1, 1], "lines", name="goal", line=goal))
    is_wide = ratios.max() > 300 * min(ratios.min(), 1)
    y = axis(chart.TITLE, is_log=True, dtick=1 if is_wide else "D2")
    y |= {"minorloglabels": "complete", "tickformat": ",~g"}
    margin = 0.03 * (end - spent[0]) or 1
    return figure(traces, 340, xaxis=axis(chart.unit, (spent[0] - margin, end + margin)), yaxis=y)


def spending(contents: Contents) -> Spec | None:
    """The cost trial by trial, if there are prices."""
    if (costs := contents.context.costs) is None or not (told := contents.context.numbers):
        return None
    total, steps = np.cumsum([costs[number] for number in told]), numbers(range(1, len(told) + 1))
    text = [f"Trial {i} cost {costs[i]:.4g}" for i in told]
    trace = scatter(steps, total, "lines", text=text, line={"color": BLUE, "shape": "hv"})
    return figure([trace], 340, xaxis=axis("finished trials"), yaxis=axis("cost so far"))
