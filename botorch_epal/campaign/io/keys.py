"""The keys under which a checkpoint holds names, trials and the paper's tree.

They are the format, which docs/checkpoints.md lists. A field that is renamed keeps its key here.
"""

from __future__ import annotations

from typing import Any

from botorch_epal.campaign.io.codec import from_json, keyed, to_json
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.question import OPTIONS, Question
from botorch_epal.campaign.trials.record import Correction, Record, SheetState, Trial
from botorch_epal.engine.methods.paper.certificate import PaperState
from botorch_epal.engine.methods.paper.nodes import Nodes, Schedule
from botorch_epal.engine.methods.problem import Goal

FORMAT, VERSION = "botorch_epal", 6
TRIAL = ("inputs", "state", "results", "variances", "choice", "asked", "awaited")
CORRECTION = ("trial", "key", "old", "source")
SHEET = ("name", "cells", "unnumbered", "worksheet", "digest", "num_corrections")
NODES = ["low", "high", "depth", "X", "has_design", "parent_X", "parent_variation", "variation"]
NODES += ["std", "lower", "upper", "decided"]
GOAL = ("m", "unit", "floor", "slopes")
SCHEDULE = ("output_unit", "constant", "alpha", "h_max")


def question_to_json(question: Question) -> dict[str, Any]:
    options = {key: to_json(getattr(question, key)) for key in OPTIONS}
    return {"device": options.pop("device"), "question": options}


def question_from_json(saved: dict[str, Any], device: str) -> Question:
    """An option that is newer than the file has its default."""
    return Question(**{k: from_json(x, k) for k, x in saved["question"].items()}, device=device)


def names_to_json(names: Names) -> dict[str, Any]:
    levels = {column.name: column.known for column in names.inputs if column.is_category}
    saved = keyed(names, ("is_named", "outputs", "objectives")) | {"levels": levels}
    return to_json({"inputs": names.input_names, "generated": sorted(names.generated)} | saved)


def names_from_json(saved: dict[str, Any]) -> Names:
    """As far as the question may not state them."""
    names = from_json(saved["names"])
    inputs = [Column(name, former=names["levels"].get(name, [])) for name in names["inputs"]]
    generated = frozenset(names["generated"])
    return Names(names["is_named"], inputs, names["outputs"], names["objectives"], generated)


def record_to_json(record: Record) -> dict[str, Any]:
    return {
        "trials": [to_json(keyed(x, TRIAL) | {"state": str(x.state)}) for x in record.trials],
        "order": list(record.order),
        "corrections": [to_json(keyed(x, CORRECTION)) for x in record.corrections],
        "sheets": [to_json(keyed(x, SHEET)) for x in record.sheets.values()],
    }


def record_from_json(saved: dict[str, Any]) -> Record:
    return record_of(
        {key: from_json(saved[key]) for key in ("trials", "order", "corrections", "sheets")}
    )


def record_of(parts: dict[str, Any]) -> Record:
    trials = (Trial(**x | {"state": State(x["state"])}) for x in parts["trials"])
    corrections = (Correction(**x) for x in parts.get("corrections", ()))
    sheets = {x["name"]: SheetState(**x) for x in parts.get("sheets", ())}
    return Record(tuple(trials), tuple(parts["order"]), tuple(corrections), sheets)


def paper_to_json(paper: PaperState) -> dict[str, Any]:
    schedule = keyed(paper.schedule, SCHEDULE) | {"goal": keyed(paper.schedule.goal, GOAL)}
    nodes = {"active": keyed(paper.active, NODES), "dropped": keyed(paper.dropped, NODES)}
    return to_json(keyed(paper, ("fingerprint", "num_resets")) | nodes | {"schedule": schedule})


def paper_from_json(saved: dict[str, Any]) -> PaperState:
    paper = from_json(saved)
    schedule = Schedule(**paper["schedule"] | {"goal": Goal(**paper["schedule"]["goal"])})
    nodes = {name: Nodes(**paper[name]) for name in ("active", "dropped")}
    return PaperState(**paper | nodes | {"schedule": schedule})
