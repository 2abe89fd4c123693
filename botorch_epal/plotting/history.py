"""The certificate step by step, and the forecast."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from botorch_epal.plotting.canvas import say, titled_axes
from botorch_epal.result import ParetoResult, printed
from botorch_epal.results.charts import Progress
from botorch_epal.results.views import BLUE, INK, RED
from botorch_epal.results.words import as_percent


def plot_history(result: ParetoResult, ax: Axes | None = None) -> Axes:
    """Axes with the certified multiple of ε at each step, the chance now, and the forecast.

    The last point and the chance are those of the printed designs.
    """
    ax = titled_axes(ax, result, "Certificate")
    if (chart := Progress.of(result, printed(result))) is None:
        return say(ax, "Nothing is certified yet")
    label = f"certified; the chance of being within ε now is {as_percent(chart.chance)}"
    ax.plot(chart.spent, chart.ratios, ".-", color=BLUE, label=label)
    ax.axhline(1, color=INK, linestyle="--", linewidth=1, label="asked for")
    if (stop := chart.stop) is not None:
        ax.axvspan(stop.low, stop.high, color=RED, alpha=0.12, linewidth=0)
        ax.plot(stop.median, 1, "D", color=RED, label="forecast of the stop, with its 80% range")
    ax.set(xlabel=chart.unit, ylabel=chart.TITLE, yscale="log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(integer=chart.unit != "cost"))
    ax.legend(fontsize="small")
    return ax
