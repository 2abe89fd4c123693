"""The pieces of a Plotly figure, as plain values that JSON can hold."""

from __future__ import annotations

import html
import math
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botorch_epal.results.views import INK, InputAxis, shortened
from botorch_epal.results.words import setting

Spec: TypeAlias = dict[str, Any]


def figure(traces: list[Spec], height: int, **layout: Any) -> Spec:
    """The page gives it a width."""
    common = {
        "height": height,
        "margin": {"l": 56, "r": 12, "t": 36, "b": 52},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
        "hovermode": "closest",
        "hoverlabel": {"align": "left", "bgcolor": "white", "font": {"color": INK}},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
    }
    return {"data": traces, "layout": common | layout}


def scatter(x: Any, y: Any, mode: str, **more: Any) -> Spec:
    hover = {"hoverinfo": "text" if "text" in more else "skip"}
    return {"type": "scatter", "x": numbers(x), "y": numbers(y), "mode": mode} | hover | more


def error_bars(centre: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str) -> Spec:
    lengths = {"array": numbers(upper - centre), "arrayminus": numbers(centre - lower)}
    return {"type": "data", "color": colour, "thickness": 1, "width": 0} | lengths


def axis(
    title: object, limits: Any = None, is_log: bool = False, remark: str = "", **more: Any
) -> Spec:
    """A phone has room for a title of 32 letters."""
    lines = filter(None, [literal(title, 32), remark])
    spec: Spec = {
        "title": {"text": "<br>".join(lines), "standoff": 6},
        "type": "log" if is_log else "linear",
        "automargin": True,
        "zeroline": False,
        "showline": True,
        "linecolor": "#999999",
        "gridcolor": "#ececec",
        "exponentformat": "e",
    }
    if limits is not None:
        spec["range"] = numbers(np.log10(limits) if is_log else limits)
    return spec | more


def input_axis(of: InputAxis, **more: Any) -> Spec:
    ticks: Spec = {
        "tickvals": list(of.ticks),
        "ticktext": [literal(x, 16) for x in of.ticks.values()],
    }
    return axis(of.name, of.limits, of.is_log, **ticks, **more)


def numbers(values: Any) -> list[float | None]:
    """JSON has no NaN, and a chart has no use for every digit."""
    return [float(f"{x:.12g}") if math.isfinite(x) else None for x in np.ravel(values).tolist()]


def columns(values: np.ndarray) -> list[list[float | None]]:
    return [numbers(column) for column in values.T]


def literal(text: object, most: int = 40) -> str:
    """Plotly reads tags in its labels, and a name must stay text."""
    return html.escape(shortened(text, most), quote=False)


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    return setting(value)
