"""Bring a saved run of any earlier version up to the current one."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from botorch_epal.campaign.io import codec
from botorch_epal.campaign.names.entries import MAX_LEVELS
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import to_json
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.trials.record import Record, Trial, inputs_of
from botorch_epal.engine.utils.tensors import RowIndex
from botorch_epal.exceptions import CheckpointError

FORMAT, VERSION = "botorch_epal", 5
SPACE_KEYS = ("bounds", "choices", "levels", "categorical", "inequalities")


def upgraded(saved: Any, name: str) -> dict[str, Any]:
    """`saved` with every key of the current version."""
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise CheckpointError(f"{name} is not a botorch_epal checkpoint.")
    if saved.get("version") not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{name} has format version {saved.get('version')}, newer than the {VERSION} that this "
            "release reads. Upgrade botorch_epal."
        )
    try:
        if saved["version"] < 3:
            saved = _to_version_3(saved)
        if saved["version"] == 3:
            saved = _to_version_4(saved)
        return _to_version_5(saved) if saved["version"] == 4 else saved
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{name} is incomplete: {error!r}.") from error


def space_digest(options: dict[str, Any]) -> str:
    """A short text that differs between spaces."""
    space = codec.map_tensors({key: options[key] for key in SPACE_KEYS}, lambda x: x.tolist())
    return hashlib.sha256(repr(space).encode()).hexdigest()[:16]


def _to_version_3(saved: dict[str, Any]) -> dict[str, Any]:
    """Wide ranges of integers are no longer listed, and options that didn't exist are off."""
    options, levels = saved["options"], saved["options"]["levels"]
    integers = [
        int(i)
        for i, values in levels.items()
        if len(values) > MAX_LEVELS + 1 and (values.diff() == 1).all() and values[0] % 1 == 0
    ]
    integers = sorted(integers) * (options.get("choices") is None)
    listed = {i: values for i, values in levels.items() if int(i) not in integers}
    added = {"levels": listed, "integers": integers, "confirm": False, "log_dims": []}
    added |= {"fixed": {}, "curves": 0, "names": codec.names_to_json(Names())}
    return saved | {"version": 3, "removed": None, "options": options | added}


def _to_version_4(saved: dict[str, Any]) -> dict[str, Any]:
    """Results, pending designs and removed results become trials, numbered in that order."""
    options, pending = saved["options"], saved["pending"]
    names, choices = codec.names_from_json(options["names"]), options["choices"]

    def trials_at(X: Tensor) -> list[Trial]:
        rows = [-1] * len(X) if choices is None else RowIndex(choices).find(X).tolist()
        labels = [None if row < 0 else names.choice_label(row) for row in rows]
        return [Trial(x, choice=c) for x, c in zip(inputs_of(names, X), labels, strict=True)]

    def finished(table: dict[str, Tensor] | None, state: State | None) -> list[Trial]:
        if table is None or not len(table["X"]):
            return []
        Y, Yvar, noise = table["Y"], table["Yvar"], options["noise_std"]
        # A variance that came from `noise_std` must follow that option if it changes.
        Yvar = Yvar if noise is None else Yvar.masked_fill(noise.square() == Yvar, torch.nan)
        keys, found = names.is_named and names.outputs or range(Y.shape[-1]), []
        for trial, y, variances in zip(
            trials_at(table["X"]), Y.tolist(), Yvar.tolist(), strict=True
        ):
            results, told = (
                {key: x for key, x in zip(keys, row, strict=True) if keeps or not math.isnan(x)}
                for row, keeps in ((y, not names.is_named), (variances, False))
            )
            own = State.failed if all(map(math.isnan, y)) else State.done
            found.append(Trial(trial.inputs, state or own, results, told, trial.choice))
        return found

    trials = [*finished(saved["data"], None), *trials_at(pending)]
    trials += finished(saved["removed"], State.removed)
    added: dict[str, Any] = {"names": codec.names_to_json(names), "limits": [], "policy": None}
    return saved | {
        "version": 4,
        "options": options | added,
        "record": codec.record_to_json(Record().with_trials((None, trial) for trial in trials)),
        "is_out_of_budget": False,
        "earlier_spaces": [],
    }


def _to_version_5(saved: dict[str, Any]) -> dict[str, Any]:
    """There are no prices and no earlier campaigns, so each trial is of all outputs."""
    added: dict[str, Any] = {
        "costs": None,
        "target_fidelities": to_json({}),
        "fidelity_cost": None,
        "earlier": [],
        "relative": [],
    }
    record = codec.record_to_json(codec.record_from_json(saved["record"]))
    return saved | {"version": 5, "options": saved["options"] | added, "record": record}
