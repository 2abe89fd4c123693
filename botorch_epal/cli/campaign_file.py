"""Read a campaign's TOML file as a `Question`. Errors name the key."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.question.formulas import Formula
from botorch_epal.campaign.question.functions import WeightedSum
from botorch_epal.campaign.question.naming import names_of
from botorch_epal.campaign.question.question import OPTIONS, Question
from botorch_epal.campaign.question.stating import question_of
from botorch_epal.campaign.tables.files import decoded
from botorch_epal.campaign.tables.table import Table, input_frame
from botorch_epal.cli.schema import KEYS, Document, Output
from botorch_epal.exceptions import InputError


@dataclass(frozen=True)
class CampaignFile:
    sheet: Path
    question: Question
    past: dict[str, Any]  # what new inputs were in earlier trials


def read_campaign(path: Path) -> CampaignFile:
    try:
        text = re.sub(r"\r\n?", "\n", decoded(path, path.read_bytes())[0])
        document = Document.model_validate(tomllib.loads(text))
        earlier = [path.parent / name for name in document.earlier]
        options = _space(document, path.parent) | _goal(document) | {"earlier": earlier or None}
        # Any other option of a run may stand at the top of the file, under its own name.
        others = document.model_extra or {}
        if unknown := [key for key in others if key not in OPTIONS or key in options]:
            raise InputError(_unknown(unknown[:1]))
        sheet = path.parent / (document.sheet or path.with_suffix(".csv").name)
        used = [
            path,
            path.with_suffix(".npz"),
            *earlier,
            path.parent / (document.choices or path.name),
        ]
        if sheet.resolve() in [file.resolve() for file in used]:
            raise InputError(f"sheet must be a file of its own, but {sheet.name} has another use.")
        question = question_of(**options, **others)
        _check_formulas(document, question)
        return CampaignFile(sheet, question, document.past)
    except ValidationError as error:
        # A misspelt key also leaves one missing, and is the cause.
        first = min(error.errors(), key=lambda x: x["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_in_words(first)}") from None
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def _check_formulas(document: Document, question: Question) -> None:
    """Each is tried at every level of every input."""
    if not question.known:
        return
    levels: Any = {c.name: c.levels or [1.0] for c in names_of(question, None).inputs}
    count = max(map(len, levels.values()))
    columns = {key: [own[i % len(own)] for i in range(count)] for key, own in levels.items()}
    for name, formula in question.known.items():
        try:
            assert isinstance(formula, Formula)
            formula.of_columns(columns)
        except InputError as error:
            table = "objectives" if name in document.objectives else "outputs"
            raise InputError(f"{table}.{name}.formula: {error}") from None


def _in_words(error: Mapping[str, Any]) -> str:
    key = _dotted(error["loc"])
    if error["type"] == "extra_forbidden":
        return _unknown(error["loc"])
    if error["type"] == "missing":
        return f"{key} is missing."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    wanted = "a table" if error["type"] in ("dict_type", "model_type") else error["msg"]
    return f"{key} must be {wanted.removeprefix('Input should be ')}, got {error['input']!r}."


def _unknown(place: Any) -> str:
    advice = frames.nearest(key := place[-1], sorted({*KEYS, *OPTIONS} - {key}))
    # A line after a header belongs to that header's table.
    if len(place) > 1 and key in {*Document.model_fields, *OPTIONS} - {"epsilon", "limits"}:
        advice = " Move it above the first [table]."
    return f"{_dotted(place)} is not a known key.{advice}"


def _dotted(place: Any) -> str:
    parts = [f"[{x + 1}]" if type(x) is int else f".{x}" for x in place]
    return "".join(parts).removeprefix(".")


def _space(document: Document, folder: Path) -> dict[str, Any]:
    bounds, choices = {name: x.entry() for name, x in document.inputs.items()} or None, None
    if document.choices is not None:
        path, named = folder / document.choices, [*document.categories, *document.ignore]
        try:
            table = Table.read(path, [*document.objectives, *document.outputs], named)
        except OSError as error:
            raise InputError(
                f"choices names {path}, which can't be read: {error.strerror}."
            ) from None
        choices = input_frame(table, document.ignore, document.categories)
    inputs = list(document.inputs if choices is None else choices.columns)

    def check(key: str, name: str) -> None:
        if name not in inputs:
            raise InputError(f"{key} is not an input.{frames.suggestion(name, inputs)}")

    options: dict[str, Any] = {"inequality_constraints": [], "equality_constraints": []}
    for i, rule in enumerate(document.constraints, 1):
        for name in rule.weights:
            check(f"constraints[{i}].weights.{name}", name)
        for name in rule.inputs:
            check(f"constraints[{i}].inputs {name!r}", name)
        if rule.max_nonzero is not None:
            options.setdefault("max_nonzero", []).append((rule.inputs, rule.max_nonzero))
        sides = [("inequality", 1, rule.at_least), ("inequality", -1, rule.at_most)]
        for kind, sign, bound in [*sides, ("equality", 1, rule.equals)]:
            if bound is not None:
                weights = [sign * weight for weight in rule.weights.values()]
                options[f"{kind}_constraints"].append((list(rule.weights), weights, sign * bound))
    options |= {"target_fidelities": None, "fidelity_cost": None}
    if (fidelity := document.fidelity) is not None:
        check(f"fidelity.input {fidelity.input!r}", fidelity.input)
        options["target_fidelities"] = {fidelity.input: fidelity.target}
        options["fidelity_cost"] = fidelity.cost_by_level()
    if shared := [name for name, x in document.inputs.items() if x.shared]:
        options["shared"] = shared
    return options | {"bounds": bounds, "choices": choices}


def _goal(document: Document) -> dict[str, Any]:
    objectives, outputs = document.objectives, document.objectives | document.outputs

    def given(key: str, sections: Mapping[str, Output]) -> dict[str, Any] | None:
        values = {name: getattr(section, key) for name, section in sections.items()}
        return {name: x for name, x in values.items() if x is not None} or None

    constraints, tolerances = [], []
    for name, section in outputs.items():
        for sign, bound in ((-1.0, section.at_least), (1.0, section.at_most)):
            if bound is not None:
                constraints.append(WeightedSum({name: sign}, -sign * bound))
                tolerances.append(section.tolerance)
    costs = {
        (name, *(other for other, x in outputs.items() if x.measured_with == name)): cost
        for name, cost in (given("cost", outputs) or {}).items()
    }
    return {
        "maximize": {name: x.direction for name, x in objectives.items()},
        "epsilon": given("epsilon", objectives),
        "ref_point": given("reference", objectives),
        "prefer": document.prefer and document.prefer.model_dump(exclude_unset=True),
        "known": {
            name: Formula(x.formula, x.values)
            for name, x in outputs.items()
            if x.formula is not None
        }
        or None,
        "constraints": constraints,
        "constraint_tolerance": tolerances if any(tolerances) else None,
        "limits": given("limits", outputs),
        "noise_std": given("noise", outputs),
        "costs": costs or None,
    }
