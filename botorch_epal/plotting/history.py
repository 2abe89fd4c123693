"""The certificate step by step, and the forecast."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from botorch_epal.plotting.canvas import say, titled_axes
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.results.printing import as_percent
from botorch_epal.results.views import BLUE, INK, RED, array


def plot_history(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """Axes with the certified multiple of ε at each step, the chance now, and the forecast."""
    ax = titled_axes(ax, result, "Certificate")
    is_priced = context_of(result).costs is not None
    ax.set(xlabel="cost" if is_priced else "evaluations", ylabel="certified ε / ε asked for")
    if not len(result.history):
        return say(ax, "Nothing is certified yet")
    ratio = array((result.history / result.epsilon).amax(-1))
    finite = np.isfinite(ratio)
    if not finite.any():
        return say(ax, "Nothing is certified yet")
    spent = array(result.history_cost)[finite]  # without prices, each evaluation costs 1
    ax.plot(spent, ratio[finite].clip(1e-2), ".-", color=BLUE, label="certified")
    ax.axhline(1, color=INK, linestyle="--", linewidth=1, label="asked for")
    if result.status in ("running", "max_evals"):
        _draw_forecast(ax, result, ratio[finite][-1])
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(integer=not is_priced))
    ax.legend()
    return ax


def _draw_forecast(ax: Axes, result: ParetoResult, ratio: float) -> None:
    n, (low, median, high) = result.cost, result.forecast_cost
    label = f"chance of being within ε now: {as_percent(result.chance)}"
    ax.plot(n, max(ratio, 1e-2), "o", color=BLUE, label=label)
    if np.isfinite(median):
        label = "80% range of the stop" if np.isfinite(high) else "the stop, which may never come"
        end = n + (high if np.isfinite(high) else 2 * median)
        ax.axvspan(n + low, end, color=RED, alpha=0.12, linewidth=0, label=label)
        ax.plot(
            [n, n + median],
            [max(ratio, 1e-2), min(max(ratio, 1e-2), 1)],
            ":D",
            color=RED,
            markevery=[1],
            label="forecast",
        )
