"""What each chart shows. `plotting` draws these with matplotlib, and `report` with Plotly."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.results.explanation import Effect, Explanation, role_on_front
from botorch_epal.results.findings import Findings
from botorch_epal.results.losses import gap_of
from botorch_epal.results.tables import measured_front
from botorch_epal.results.views import GREY, PINK, InputAxis, array, shown_inputs, view_of

MAX_BARS = 20
# A logarithmic axis has no room for a certificate of 0.
LEAST_RATIO = 0.01


class Trials(NamedTuple):
    name: str
    colour: str
    is_usable: bool
    numbers: np.ndarray
    Y: np.ndarray


@dataclass(frozen=True)
class Front:
    titles: list[tuple[str, str]]  # of the objectives' axes: each name, and what is better
    limits: np.ndarray  # 2 x m: neither a far-off result nor a wide early range sets them
    trials: list[Trials]

    @staticmethod
    def of(result: Findings) -> Front:
        context, Y = result._context, array(result.Y)
        measured, numbers = array(context.measured_Y), np.array(context.numbers, dtype=int)
        if context.wish is not None:  # one design is seen among its rivals
            Y = np.vstack([Y, array(context.measured_Y[measured_front(result)])])
        typical = np.median(np.abs(Y), axis=0) if len(Y) else 0.0
        epsilon = array(result.epsilon) * np.where(array(result.is_relative), typical, 1.0)
        is_broken = np.isin(numbers, list(context.requirements.broken))
        is_usable = context.is_eligible.cpu().numpy() & ~is_broken
        groups = [
            Trials(name, colour, rows is is_usable, numbers[rows], measured[rows])
            for name, colour, rows in (
                ("trials that break a requirement", PINK, is_broken),
                ("trials that are incomplete or out of bounds", GREY, ~is_usable & ~is_broken),
                ("trials", GREY, is_usable),
            )
        ]
        ways = zip(result._labels, context.directions, strict=True)
        return Front(
            titles=[(str(name), f"({way} is better)") for name, way in ways],
            limits=view_of(Y, measured, np.nan_to_num(epsilon)),
            trials=[group for group in groups if np.isfinite(group.Y).all(-1).any()],
        )


@dataclass(frozen=True)
class Progress:
    """What the designs may give up at each step, in multiples of ε."""

    unit: str
    spent: np.ndarray
    ratios: np.ndarray
    now: float
    stop: Forecast | None  # by when, in the units of `spent`
    chance: float

    TITLE = "largest loss (the goal is 1)"

    @staticmethod
    def of(result: Findings, shown: Findings) -> Progress | None:
        """It ends at the certificate of the designs that are `shown`, as the printout does."""
        if not len(result.history):
            return None
        context, ratios = result._context, array(result.history)
        if context.scale is not None:  # a share of ε is a multiple of its logarithm
            ratios = np.where(array(result.is_relative), np.log1p(ratios), ratios)
            ratios = ratios / array(context.scale.unit)
        ratios = np.append(ratios.max(-1)[:-1], gap_of(shown))
        if not (is_finite := np.isfinite(ratios)).any():
            return None
        is_open = result.status in (Status.running, Status.max_evals)
        stop = Forecast(*(result.cost + x for x in result.forecast_cost))
        return Progress(
            unit=f"{context.voice.unit}s" if context.costs is None else "cost",
            spent=array(result.history_cost)[is_finite],
            ratios=ratios[is_finite].clip(LEAST_RATIO),
            now=ratios[-1],
            stop=stop if is_open and stop.high < math.inf else None,
            chance=shown.chance,
        )


@dataclass(frozen=True)
class Importance:
    inputs: list[str]  # the one that matters most first
    objectives: list[Hashable]
    shares: np.ndarray  # 3 x inputs x m: the medians, and the ends of their 90% ranges

    TITLE = "share of the variation"

    @staticmethod
    def of(result: Findings, explanation: Explanation) -> Importance:
        order = explanation.by_importance[:MAX_BARS]
        names = [result._context.axes[explanation.inputs[i]].name for i in order]
        return Importance(names, result._labels, explanation.shares[:, order])


class Panel(NamedTuple):
    """One input's effect, and its values along the front."""

    axis: InputAxis
    effect: Effect
    held: float
    on_front: np.ndarray
    role: str


@dataclass(frozen=True)
class Effects:
    panels: list[Panel]
    titles: list[str]  # of the rows: each objective, and then the front
    limits: np.ndarray  # m x 2
    front: np.ndarray  # the first objective of the designs found

    @staticmethod
    def of(result: Findings, explanation: Explanation, x: Tensor, inputs: Sequence[int]) -> Effects:
        """The other inputs are held at the design `x`."""
        context, Y, panels = result._context, array(result.Y), []
        front = shown_inputs(context.names, result.X)
        for i in inputs:
            axis, effect = context.axes[i], explanation.effect(x, i)
            role = role_on_front(axis, front[:, i], Y)
            panels.append(Panel(axis, effect, float(x[i]), axis.placed(front[:, i]), role))
        ends = [end for panel in panels for end in (panel.effect.lower, panel.effect.upper)]
        values = np.vstack([np.full((1, Y.shape[-1]), np.nan), *ends])
        values[~np.isfinite(values)] = np.nan
        low, high = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])
        margin = np.where(high > low, 0.05 * (high - low), 1.0)
        titles = [*map(str, result._labels), f"front: {result._labels[0]}"]
        return Effects(panels, titles, np.stack([low - margin, high + margin], -1), Y[:, 0])
