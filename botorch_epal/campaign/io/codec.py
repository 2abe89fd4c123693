"""Names and records in JSON's own types."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import from_json, to_json
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.trials.record import Correction, Record, SheetState, Trial


def names_to_json(names: Names) -> dict[str, Any]:
    inputs = None if names.inputs is None else list(map(_to_json, names.inputs))
    return _to_json(dataclasses.replace(names, inputs=None)) | {"inputs": inputs}


def names_from_json(saved: dict[str, Any]) -> Names:
    inputs = saved["inputs"] and [Column(**_from_json(column)) for column in saved["inputs"]]
    return dataclasses.replace(Names(**_from_json(saved | {"inputs": None})), inputs=inputs)


def record_to_json(record: Record) -> dict[str, Any]:
    trials = [_to_json(trial) | {"state": str(trial.state)} for trial in record.trials]
    return {
        "trials": trials,
        "order": list(record.order),
        "corrections": list(map(_to_json, record.corrections)),
        "sheets": list(map(_to_json, record.sheets.values())),
    }


def record_from_json(saved: dict[str, Any]) -> Record:
    trials = (Trial(**_from_json(t | {"state": State(t["state"])})) for t in saved["trials"])
    corrections = (Correction(**_from_json(x)) for x in saved.get("corrections", ()))
    sheets = {x["name"]: SheetState(**_from_json(x)) for x in saved.get("sheets", ())}
    return Record(tuple(trials), tuple(saved["order"]), tuple(corrections), sheets)


def fields_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def map_tensors(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """`value` with `function` applied to its tensors, and dictionaries for its dataclasses."""
    if isinstance(value, Tensor):
        return function(value)
    if dataclasses.is_dataclass(value):
        value = fields_of(value)
    if isinstance(value, dict):
        return {key: map_tensors(item, function) for key, item in value.items()}
    return list(value) if isinstance(value, list) else value


def _to_json(instance: Any) -> dict[str, Any]:
    return {name: to_json(value) for name, value in fields_of(instance).items()}


def _from_json(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: from_json(value) for name, value in saved.items()}
