"""A result from what an earlier release pickled of it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.io.remains import as_dataclass
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.trials.record import Record, Trial, inputs_of
from botorch_epal.engine.methods.problem import Boxes, Goal, Outcome
from botorch_epal.engine.methods.shortlist import BoxShortlist
from botorch_epal.engine.verdict.forecast import UNKNOWN
from botorch_epal.results.context import Context
from botorch_epal.results.scale import Scale
from botorch_epal.results.views import InputAxis

CAVEAT = (
    "This result was pickled by an earlier release, and opens without its model, so it can't be "
    "explained. A new shortlist rests on its saved bounds, and may have twice its delta. For an "
    "explanation or a sharper shortlist, tell its trials() to a run."
)


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """Today's attributes. Every figure is the one that was saved."""
    outcome, cells = old["_outcome"], old["cells"]
    parts = dict(vars(old["_context"])) if "_context" in old else _context_before_trials(old)
    corners = torch.cat([cells.lower, cells.upper, old["X"], old["train_X"]])
    bounds = torch.stack([corners.amin(0), corners.amax(0)])
    axes = InputAxis.all_of(parts["names"], bounds, parts.pop("log_dims"))
    chance = 0.0 if outcome is None else old.get("chance", vars(outcome).get("chance"))
    forecast = old.get("forecast", UNKNOWN)
    context = Context(axes=axes, **parts)
    if outcome is not None:
        outcome, delta = _outcome(vars(outcome), old["delta"])
        scale = Scale(context.signs, outcome.goal.unit[: outcome.goal.m])
        context = replace(context, scale=scale, shortlist_delta=delta)
    gone = ("_chance_of", "_names", "_log_dims")
    return {name: value for name, value in old.items() if name not in gone} | {
        "feasible": old.get("feasible", old["evaluated"] & False)
        | (not len(old["constraint_tolerance"])),
        "is_relative": torch.zeros_like(old["epsilon"], dtype=torch.bool),
        "forecast": forecast,
        "forecast_cost": forecast,
        "cost": float(len(old["train_X"])),
        "history_cost": old["history_evals"].to(old["history"]),
        "trust": pd.DataFrame(dtype=float),
        "caveats": (*old["caveats"], *[CAVEAT] * (outcome is not None)),
        "chance": math.nan if chance is None else chance,
        "_context": context,
        "_outcome": outcome,
    }


def _outcome(old: dict[str, Any], delta: float) -> tuple[Outcome, float]:
    """One that certifies shortlists with no model, and the δ at which it does."""
    boxes = as_dataclass(Boxes, old.get("rows") or old["boxes"])
    goal = as_dataclass(Goal, old["goal"])
    saved = vars(own) if (own := old.get("shortlister") or old.get("certifier")) else old
    if "targets" in saved:
        required = saved["X_required"] if own else boxes.X[old["required"]]
        shortlister = BoxShortlist(saved["targets"], required)
    else:
        # Paths are gone. If both the certificate and the intervals hold, no design is above these.
        shortlister = BoxShortlist(boxes.upper[:, : goal.m] + old["gap"], boxes.X[:0])
        delta = min(2 * delta, 1.0)
    cells = (old["cell_low"], old["cell_high"], old["cell_status"])
    return Outcome(boxes, old["gap"], goal, *cells, shortlister, []), delta


def _context_before_trials(old: dict[str, Any]) -> dict[str, Any]:
    """Such a result kept its outputs, but not how the objectives follow from them."""
    names, X, Y = old.get("_names", Names()), old["train_X"].double(), old["train_Y"].double()
    keys = names.is_named and names.outputs or range(Y.shape[-1])
    states = [State.failed if is_failed else State.done for is_failed in Y.isnan().all(-1).tolist()]
    results = [dict(zip(keys, y, strict=True)) for y in Y.tolist()]
    trials = map(Trial, inputs_of(names, X), states, results)
    return {
        "names": names,
        "log_dims": old.get("_log_dims", []),
        "record": Record().with_trials((None, trial) for trial in trials),
        "signs": _signs(old),
        "measured_Y": Y.new_full((len(Y), len(old["epsilon"])), math.nan),
        "is_eligible": Y.new_zeros(len(Y), dtype=torch.bool),
        "numbers": list(range(len(Y))),
    }


def _signs(old: dict[str, Any]) -> Tensor:
    """The method's boxes are of values to maximise, and the result's of the user's own."""
    own = (old["lower"] + old["upper"]).double()
    if (outcome := old["_outcome"]) is None:
        return own.new_ones(own.shape[-1])
    boxes = vars(outcome).get("rows") or outcome.boxes
    agreement = own * (boxes.lower + boxes.upper)[:, : own.shape[-1]]
    return 1 - 2 * (agreement.nansum(0) < 0).to(own)
