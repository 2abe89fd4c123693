"""The charts of the front, and of the way to it."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from botorch_epal.report.figures import (
    HALF,
    WHOLE,
    Spec,
    axis,
    cells,
    figure,
    hover_texts,
    literal,
    numbers,
    scatter,
)
from botorch_epal.results.contents import Contents, Designs, sizes_of_epsilon
from botorch_epal.results.views import BLUE, GREY, INK, RED, array, view_of

MAX_DESIGNS = 400


def front(contents: Contents) -> Spec | None:
    """Every group of points by all its objectives, so that the page can draw any pair."""
    standing, context = contents.standing, contents.context
    measured, found = array(context.measured_Y), _thinned(contents.found)
    if not standing.objectives or not np.isfinite(measured).all(-1).any() and not len(found.X):
        return None
    Y, is_eligible = array(found.Y), context.is_eligible.cpu().numpy()
    epsilon = sizes_of_epsilon(np.array(standing.epsilon), np.array(standing.is_relative), Y)
    limits = view_of(np.vstack([Y, array(contents.shown.Y)]), measured, np.nan_to_num(epsilon))
    trials = contents.trials.loc[context.numbers].iloc[:, :-1]
    told = np.array(hover_texts(trials, (f"Trial {i}" for i in context.numbers)), dtype=object)
    designs = _frame(contents, found)
    hovered = hover_texts(designs, ["A design that was found"] * len(Y))
    listed = hover_texts(standing.table, (f"Design {i}" for i in standing.table.index))
    for row, text in enumerate(listed):  # its point lies under the shortlist's
        for same in (contents.shown.X[row] == found.X).all(-1).nonzero()[:, 0].tolist():
            hovered[same] = text
    groups = [
        _group("infeasible or incomplete", measured, told, GREY, "x-thin-open", 6, ~is_eligible),
        _group("measured", measured, told, GREY, "circle-open", 7, is_eligible),
        _group("designs found (estimates)", Y, hovered, BLUE, "circle", 6) | {"is_filtered": True},
        _group("shortlist, with intervals", array(contents.shown.Y), listed, RED, "diamond", 10)
        | {key: _columns(array(getattr(contents.shown, key))) for key in ("lower", "upper")}
        | {"is_filtered": True},
    ]
    titles = [
        f"{name} ({way} is better)"
        for name, way in zip(standing.objectives, standing.directions, strict=True)
    ]
    axes = [axis(title, ends) for title, ends in zip(titles, limits.T, strict=True)]
    if len(axes) == 1:  # the trials in turn, and the designs after them
        steps = [np.array(context.numbers)[rows] for rows in (~is_eligible, is_eligible)]
        steps += [np.full(len(x), len(contents.trials)) for x in (Y, contents.shown.Y)]
        for group, x in zip(groups, steps, strict=True):
            group["Y"].append(numbers(x))
        axes.append(axis("trial"))
    return {
        "groups": [group for group in groups if group["text"]],
        "axes": axes,
        "pair": [1, 0] if len(titles) == 1 else [0, 1],
        "layout": figure([], WHOLE, 480)["layout"],
        "parallel": _parallel(contents, Y) if len(titles) > 2 and len(Y) else None,
        "header": list(map(str, designs.columns)),
        "rows": cells(designs) if len(titles) > 2 else [],
    }


def _thinned(found: Designs) -> Designs:
    step = max(math.ceil(len(found.X) / MAX_DESIGNS), 1)
    return Designs(*(x[::step] for x in (found.X, found.Y, found.lower, found.upper)))


def _frame(contents: Contents, designs: Designs) -> pd.DataFrame:
    inputs = contents.context.names.to_frame(designs.X, None).reset_index(drop=True)
    estimates = pd.DataFrame(array(designs.Y), columns=list(contents.standing.objectives))
    return pd.concat([inputs.drop(columns=estimates.columns, errors="ignore"), estimates], axis=1)


def _group(
    name: str,
    Y: np.ndarray,
    texts: np.ndarray | list[str],
    colour: str,
    symbol: str,
    size: int,
    rows: np.ndarray | slice = slice(None),
) -> Spec:
    marker = {"color": colour, "symbol": symbol, "size": size}
    text = np.array(texts, dtype=object)[rows].tolist()
    return {"name": name, "Y": _columns(Y[rows]), "text": text, "marker": marker}


def _columns(Y: np.ndarray) -> list[list[float | None]]:
    return [numbers(y) for y in Y.T]


def _parallel(contents: Contents, Y: np.ndarray) -> Spec:
    """Each axis has its better end at the top."""
    standing, dimensions = contents.standing, []
    for name, way, y in zip(standing.objectives, standing.directions, Y.T, strict=True):
        margin = 0.02 * np.ptp(y[np.isfinite(y)]) if np.isfinite(y).any() else 0.0
        ends = np.array([np.fmin.reduce(y), np.fmax.reduce(y)]) + np.array([-1, 1]) * (margin or 1)
        up, label = way != "lower", literal(name, 110 // len(Y.T))
        dimensions.append(
            {"label": label, "values": numbers(y), "range": numbers(ends if up else ends[::-1])}
        )
    trace = {
        "type": "parcoords",
        "dimensions": dimensions,
        "line": {"color": BLUE},
        "unselected": {"line": {"color": "#cccccc", "opacity": 0.5}},
        "labelfont": {"size": 14},
        "tickfont": {"size": 12},
        "rangefont": {"size": 1, "color": "white"},
    }
    return figure([trace], WHOLE, 380, margin={"l": 90, "r": 90, "t": 50, "b": 24})


def progress(contents: Contents) -> list[Spec]:
    """The certificate step by step, and the cost trial by trial if there are prices."""
    charts, standing = list[Spec](), contents.standing
    spent, ratio = array(contents.spent), array(contents.certified).clip(1e-2)
    unit = "evaluations" if standing.cost is None else "cost"
    if (finite := np.isfinite(ratio)).sum() > 1:
        spent, ratio = spent[finite], ratio[finite]
        text = [f"{x:.3g} ε after {unit}: {at:g}" for at, x in zip(spent, ratio, strict=True)]
        traces = [
            scatter(spent, ratio, "lines+markers", name="certified", text=text)
            | {"line": {"color": BLUE}, "marker": {"size": 5}}
        ]
        end, (low, median, high) = spent[-1], standing.forecast_cost
        if median and math.isfinite(high):
            bars = {"type": "data", "array": [high - median], "arrayminus": [median - low]}
            traces.append(
                scatter([end + median], [1], "markers", name="forecast stop, 80% range")
                | {"marker": {"color": RED, "symbol": "diamond", "size": 10}, "error_x": bars}
            )
            # A long range must not squeeze the history.
            end += max(min(high, 2 * end), 1.1 * median)
        goal = {"color": INK, "dash": "dash", "width": 1}
        traces.append(scatter([spent[0], end], [1, 1], "lines", name="goal", line=goal))
        is_wide = ratio.max() > 300 * min(ratio.min(), 1)
        y = axis("certified, in multiples of ε", is_log=True, dtick=1 if is_wide else "D2")
        y |= {"minorloglabels": "complete", "tickformat": ",~g"}
        margin = 0.03 * (end - spent[0])
        x = axis(unit, (spent[0] - margin, end + margin))
        charts.append({"data": traces, "xaxis": x, "yaxis": y})
    if (costs := contents.context.costs) is not None and (told := contents.context.numbers):
        total = np.cumsum([costs[number] for number in told])
        text = [f"Trial {i} cost {costs[i]:.4g}" for i in told]
        line = {"color": BLUE, "shape": "hv"}
        trace = scatter(np.arange(len(told)) + 1, total, "lines", text=text, line=line)
        charts.append({"data": [trace], "xaxis": axis("evaluations"), "yaxis": axis("cost so far")})
    width = WHOLE if len(charts) == 1 else HALF
    return [figure(chart.pop("data"), width, 320, **chart) for chart in charts]
