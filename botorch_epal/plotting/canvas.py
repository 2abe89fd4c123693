"""What the pictures share: colours, labels and axes."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult, context_of
from botorch_epal.results.views import InputAxis


def in_pairs(ax: Axes, shown: list[int], draw: Callable[[Axes, list[int]], list[Artist]]) -> Axes:
    """Draw one view in `ax`, or a triangle of views of all pairs inside it."""
    if (side := len(shown) - 1) <= 1:
        drawn = draw(ax, shown)
        # Upright labels of levels take room below the axes.
        depth = max(
            (len(x.get_text()) for x in ax.get_xticklabels() if x.get_rotation()), default=0
        )
        below = ax.transAxes + ScaledTranslation(0, -0.5 - 0.08 * depth, ax.figure.dpi_scale_trans)
        place: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        ax.legend(handles=drawn, fontsize="small", loc="upper center", ncols=2, **place)
        return ax
    ax.set_axis_off()
    handles: dict[object, Artist] = {}
    for j, i in itertools.combinations(range(side + 1), 2):
        panel = ax.inset_axes((j / side, 1 - i / side, 0.9 / side, 0.9 / side))
        handles |= {handle.get_label(): handle for handle in draw(panel, [shown[j], shown[i]])}
        panel.tick_params(which="both", labelsize="small", labelleft=j == 0, labelbottom=i == side)
        panel.set_xlabel(wrapped(panel.get_xlabel(), 20) if i == side else "", fontsize="small")
        panel.set_ylabel(wrapped(panel.get_ylabel(), 20) if j == 0 else "", fontsize="small")
    ax.legend(handles=list(handles.values()), fontsize="small", loc="upper right")
    return ax


def objective_labels(result: ParetoResult) -> list[str]:
    return list(map(literal, context_of(result).names.objective_labels(result.Y.shape[-1])))


def input_labels(result: ParetoResult) -> list[str]:
    return list(map(literal, context_of(result).names.input_names))


def literal(name: object) -> str:
    """matplotlib reads what stands between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def places(name: str, keys: Sequence[Any], labels: list[str], counts: tuple[int, ...]) -> list[int]:
    keys = [keys] if isinstance(keys, str) else keys
    places = [
        labels.index(literal(key)) if isinstance(key, str) and literal(key) in labels else key
        for key in keys
    ]
    if len(places) not in counts or not set(places) <= set(range(len(labels))):
        count = {(2,): "two", (1, 2): "one or two"}.get(counts, "some")
        raise InputError(
            f"{name} must be {count} indices below {len(labels)} or names in {labels}, got {keys}."
        )
    return places


def titled_axes(
    ax: Axes | None,
    result: ParetoResult,
    title: str,
    shown: int = 2,
    size: tuple[float, float] | None = None,
) -> Axes:
    """`ax` with a title, or new axes with room for all pairs of `shown` quantities."""
    size = size or (max(2 * (shown - 1), 6.4), max(1.8 * (shown - 1), 5.6 if shown > 2 else 4.8))
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.set_title(f"{title}: {result.status}, {result.num_evals} evaluations", fontsize="medium")
    return ax


def say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    return ax


def show_input(ax: Axes, name: str, axis: InputAxis) -> None:
    """Give the "x" or the "y" axis an input's scale and ticks."""
    ax.set(**{f"{name}scale": "log" if axis.is_log else "linear", f"{name}lim": axis.limits})
    own, texts = getattr(ax, f"{name}axis"), list(map(literal, axis.ticks.values()))
    is_crowded = name == "x" and max(map(len, texts)) * len(texts) > 18
    own.set_ticks(list(axis.ticks), texts, rotation=90 if is_crowded else 0)
    own.set_minor_locator(NullLocator())


def panels(ax: Axes, rows: int, columns: int, gap: float = 0.08) -> list[list[Axes]]:
    """A grid of axes inside `ax`. `gap` is the share of each one's width that is left free."""
    ax.set_axis_off()
    width, height = 1 / (columns - gap), 1 / (rows - 0.1)
    size = ((1 - gap) * width, 0.9 * height)
    return [
        [ax.inset_axes((j * width, (rows - 1 - i) * height, *size)) for j in range(columns)]
        for i in range(rows)
    ]


def wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(text, width, max_lines=3, placeholder="…"))
