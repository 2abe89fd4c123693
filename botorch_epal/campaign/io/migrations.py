"""Bring a saved run of any earlier version up to the current one.

Versions 1 to 5 held compiled options, so the question has to be worked out from their tensors.
"""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.io import codec, keys
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.entries import MAX_LEVELS, Choice, Integer, Real
from botorch_epal.campaign.names.names import Names, generated
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.earlier import Earlier
from botorch_epal.campaign.question.functions import Absent, as_weighted_sums
from botorch_epal.campaign.question.goal import UNBOUNDED
from botorch_epal.campaign.question.question import Question
from botorch_epal.campaign.question.relative import with_shares
from botorch_epal.campaign.question.settings import digest_of_space
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.utils.tensors import RowIndex
from botorch_epal.exceptions import CheckpointError

# The options that some version lacked, each as it was until then.
ADDED: dict[str, Any] = {"confirm": False, "log_dims": [], "fixed": {}, "curves": 0, "names": {}}
ADDED |= {"limits": [], "target_fidelities": {}, "earlier": [], "relative": [], "integers": []}
ADDED |= dict.fromkeys(["policy", "costs", "fidelity_cost"])
UNCHANGED = (
    "delta",
    "method",
    "confirm",
    "policy",
    "max_depth",
    "max_cells",
    "seed",
    "num_initial",
)


def upgraded(saved: Any, name: str) -> dict[str, Any]:
    """`saved` with every key of the current version."""
    if not isinstance(saved, dict) or saved.get("format") != keys.FORMAT:
        raise CheckpointError(f"{name} is not a botorch_epal checkpoint.")
    if saved.get("version") not in range(1, keys.VERSION + 1):
        raise CheckpointError(
            f"{name} has format version {saved.get('version')}, newer than the {keys.VERSION} that "
            "this release reads. Upgrade botorch_epal."
        )
    try:
        return saved if saved["version"] == keys.VERSION else from_compiled(_decoded(saved))
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{name} is incomplete: {error!r}.") from error


def from_compiled(saved: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint from the parts of an earlier one, whose values are Python's own."""
    options = ADDED | saved["options"]
    for key in ("levels", "fixed"):
        options[key] = {int(i): x for i, x in options[key].items()}
    # Versions 1 and 2 listed a wide range of integers.
    for i, x in list(options["levels"].items()) if options["choices"] is None else ():
        if len(x) > MAX_LEVELS + 1 and (x.diff() == 1).all() and x[0] % 1 == 0:
            options["integers"] = sorted([*options["integers"], i])
            del options["levels"][i]
    names = _names(options, saved)
    if saved.get("record") is None:
        record = _record_of_tensors(saved, options, names)
    else:
        sheets = list(map(_sheet, saved["record"].get("sheets", ())))
        record = keys.record_of(saved["record"] | {"sheets": sheets})
    if not names.is_named:  # such a run's trials went by position
        record = record.renamed(
            *(dict(enumerate(x or ())) for x in (names.input_names, names.outputs))
        )
    stated = {key: options[key] for key in UNCHANGED} | {"device": saved["device"]}
    question = Question(
        **stated, **_space(options, names), **_goal(options, names, saved["affine"])
    )
    return {
        "format": keys.FORMAT,
        "version": keys.VERSION,
        "run": f"seed {options['seed']}",
        "revision": "",
        **keys.question_to_json(question),
        "names": keys.names_to_json(names),
        **keys.record_to_json(record),
        **{key: saved.get(key) for key in ("data", "pending", "history", "paper")},
        "is_out_of_budget": bool(saved.get("is_out_of_budget")),
        "spaces": [digest_of_space(options)],
    }


def _decoded(saved: dict[str, Any]) -> dict[str, Any]:
    """In these versions a tag had no `$`, and every dict of the user's was under one."""

    def retagged(value: Any) -> Any:
        if isinstance(value, dict):
            return {f"${tag}": retagged(content) for tag, content in value.items()}
        return list(map(retagged, value)) if isinstance(value, list) else value

    def read(item: dict[str, Any]) -> dict[str, Any]:
        return {key: codec.from_json(retagged(value)) for key, value in item.items()}

    options, record = saved["options"], saved.get("record")
    tagged = ("limits", "costs", "target_fidelities", "fidelity_cost", "earlier")
    options = options | read({key: options[key] for key in tagged if key in options})
    if names := options.get("names"):
        inputs = names["inputs"] and list(map(read, names["inputs"]))
        options["names"] = read(names | {"inputs": None}) | {"inputs": inputs}
    record = record and {k: x if k == "order" else list(map(read, x)) for k, x in record.items()}
    return saved | {"options": options, "record": record}


def _names(options: dict[str, Any], saved: dict[str, Any]) -> Names:
    def made(kind: Any, values: dict[str, Any]) -> Any:
        return kind(**{x.name: values[x.name] for x in fields(kind) if x.name in values})

    old = {"is_named": False, "inputs": None, "outputs": None} | options["names"]
    inputs = old["inputs"] or [{"name": x} for x in generated("x", options["bounds"].shape[-1])]
    names = made(Names, old | {"inputs": [made(Column, column) for column in inputs]})
    if names.is_named:
        return replace(names, outputs=names.objectives and names.outputs)
    told = (
        [x["results"] for x in saved["record"]["trials"]]
        if saved.get("record")
        else saved["data"]["Y"]
    )
    k = sum(map(len, options["costs"] or ())) or max(map(len, told), default=0)
    unseen = frozenset(part for part in ("inputs", "outputs") if not old[part])
    return replace(names, outputs=names.outputs or generated("y", k) or None, generated=unseen)


def _sheet(old: dict[str, Any]) -> dict[str, Any]:
    """Version 5 knew which trials a sheet had, but not its cells."""
    if "cells" in old:
        return old
    cells: Any = {n: {} for n in [*range(old["num_trials"] or 0), *old["added"]]}
    return {key: old[key] for key in ("name", "unnumbered", "num_corrections")} | {"cells": cells}


def _record_of_tensors(saved: dict[str, Any], options: dict[str, Any], names: Names) -> Record:
    """Before version 4: results, pending designs and removed results, numbered in that order."""

    def trials_at(X: Tensor) -> list[Trial]:
        choices = options["choices"]
        rows = [-1] * len(X) if choices is None else RowIndex(choices).find(X).tolist()
        labels = [None if row < 0 else names.choice_label(row) for row in rows]
        return [Trial(x, choice=c) for x, c in zip(names.designs(X), labels, strict=True)]

    def finished(table: dict[str, Tensor] | None, state: State | None) -> list[Trial]:
        if table is None or not len(table["X"]):
            return []
        Y, Yvar, noise = table["Y"], table["Yvar"], options["noise_std"]
        # A variance that came from `noise_std` must follow that option if it changes.
        Yvar = Yvar if noise is None else Yvar.masked_fill(noise.square() == Yvar, torch.nan)
        outputs, found = names.output_labels(Y.shape[-1]), []
        for trial, *rows in zip(trials_at(table["X"]), Y.tolist(), Yvar.tolist(), strict=True):
            results, variances = (
                {key: x for key, x in zip(outputs, row, strict=True) if not math.isnan(x)}
                for row in rows
            )
            own = state or (State.done if results else State.failed)
            found.append(Trial(trial.inputs, own, results, variances, trial.choice))
        return found

    trials = [*finished(saved["data"], None), *trials_at(saved["pending"])]
    trials += finished(saved.get("removed"), State.removed)
    return Record().with_trials((None, trial) for trial in trials)


def _space(options: dict[str, Any], names: Names) -> dict[str, Any]:
    bounds, rows, dtype = options["bounds"], options["choices"], getattr(torch, options["dtype"])
    labels = names.input_names if names.is_named else list(range(names.d))

    def value(i: int, code: float) -> Any:
        return names.inputs[i].decode(np.array([code]))[0]

    def held(option: str) -> dict[Any, Any] | None:
        return {labels[i]: value(i, code) for i, code in options[option].items()} or None

    stated: dict[str, Any] = {"bounds": bounds.to(dtype), "choices": rows}
    if rows is not None:
        stated["choices"] = rows.to(dtype)
        if names.index_names is not None:
            table = names.to_frame(rows, names.choice_index(range(len(rows))))
            text = [c.name for c in names.inputs if c.is_category and not names.is_named]
            stated["choices"] = table.astype(dict.fromkeys(text, "category"))
        if _are_implied(bounds, rows, names):
            stated["bounds"] = None
    if names.is_named and stated["bounds"] is not None:
        ranges = zip(names.inputs, bounds.T.tolist(), strict=True)
        entries = (_entry(c, ends, i in options["log_dims"]) for i, (c, ends) in enumerate(ranges))
        stated["bounds"] = dict(zip(labels, entries, strict=True))
    else:
        stated |= {"discrete_dims": dict.fromkeys(options["integers"]), "cat_dims": {}}
        for i, levels in options["levels"].items():
            is_implied = rows is not None and torch.equal(levels, rows[:, i].unique())
            option = "cat_dims" if i in options["categorical"] else "discrete_dims"
            stated[option][labels[i]] = None if is_implied else levels.tolist()
        stated["log_dims"] = [labels[i] for i in options["log_dims"]]
    if isinstance(cost := options["fidelity_cost"], dict):
        (i,) = options["target_fidelities"]
        cost = {value(i, code): x for code, x in cost.items()}
    return stated | {
        **_linear(options["inequalities"], labels),
        "nonlinear_inequality_constraints": [Absent("")] * options["curves"] or None,
        "fixed_features": held("fixed"),
        "target_fidelities": held("target_fidelities"),
        "fidelity_cost": Absent("") if cost == "custom" else cost,
    }


def _are_implied(bounds: Tensor, rows: Tensor, names: Names) -> bool:
    """Whether the bounds say nothing that these choices don't."""
    for column, codes in zip(names.inputs, rows.T.tolist(), strict=True):
        is_reordered = column.levels and list(dict.fromkeys(codes)) != column.codes
        if column.when or column.is_ordered or is_reordered:
            return False
    is_table = names.index_names is not None or not names.is_named
    return is_table and torch.equal(bounds, torch.stack([rows.amin(0), rows.amax(0)]))


def _entry(column: Column, ends: Any, is_log: bool) -> Real | Integer | Choice:
    low, high = ends
    when: Any = column.when or None
    if column.levels is None:
        return (Integer if column.is_integer else Real)(low, high, is_log, when=when)
    if not column.is_integer:
        return Choice(column.levels, column.is_ordered, when)
    step = column.levels[1] - column.levels[0] if high > low else 1
    return Integer(int(low), int(high), step=step, when=when)


def _linear(rows: Tensor | None, labels: list[Any]) -> dict[str, list[Any]]:
    """Equalities came last, each as two opposite rows."""
    left, equalities = [] if rows is None else rows.tolist(), list[Any]()
    while len(left) > 1 and left[-1] == [-x for x in left[-2]]:
        left, equalities = left[:-2], [left[-2], *equalities]

    def stated(row: list[float]) -> tuple[list[Any], list[float], float]:
        used = [i for i, weight in enumerate(row[:-1]) if weight] or [0]
        return [labels[i] for i in used], [row[i] for i in used], row[-1]

    kinds = {"inequality_constraints": left, "equality_constraints": equalities}
    return {option: list(map(stated, some)) for option, some in kinds.items()}


def _goal(options: dict[str, Any], names: Names, affine: Any) -> dict[str, Any]:
    def by_name(value: Any, labels: Any) -> Any:
        if not (names.is_named and labels and isinstance(value, list)):
            return value
        pairs = zip(labels, value, strict=True)
        return {k: x for k, x in pairs if x == x and x not in (-UNBOUNDED, UNBOUNDED)}

    vectors = ("epsilon", "ref_point", "constraint_tolerance", "noise_std")
    stated = {key: None if options[key] is None else options[key].tolist() for key in vectors}
    if flags := options["relative"]:
        shares = with_shares(options["epsilon"].flatten().tolist(), flags)
        stated["epsilon"] = shares if options["epsilon"].dim() else shares[0]
    flags = options["maximize"]
    stated["maximize"] = flags if len(flags) > 1 or len(names.objectives or ()) == 1 else flags[0]
    stated |= {k: by_name(stated[k], names.objectives) for k in ("maximize", *vectors[:2])}
    functions: Any = Absent(""), [Absent("")] * options["constraints"]
    if affine is not None:
        m = len(affine["offset"]) - options["constraints"]
        functions = as_weighted_sums(affine["weight"], affine["offset"], m, flags, names)
    earlier = list(map(Earlier, options["earlier"]))
    for letter, own in () if names.is_named else (("x", names.input_names), ("y", names.outputs)):
        learnt = dict(zip(generated(letter, len(own or ())), own or (), strict=True))
        earlier = [x.renamed(learnt) if learnt.keys() <= x.columns.keys() else x for x in earlier]
    return stated | {
        "noise_std": by_name(stated["noise_std"], names.outputs),
        "objective": functions[0] if options["objective"] else None,
        "constraints": functions[1],
        "limits": dict(options["limits"]),
        "costs": options["costs"],
        "earlier": earlier or None,
        "model": Absent("") if options["model"] == "custom" else options["model"],
    }
