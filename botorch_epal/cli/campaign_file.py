"""Read a campaign's TOML file as a run's options. Errors name the key."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import Choice, Integer, Real
from botorch_epal.campaign.question.functions import WeightedSum
from botorch_epal.campaign.question.relative import read_shares
from botorch_epal.campaign.tables.files import decoded
from botorch_epal.campaign.tables.table import Table, input_frame
from botorch_epal.exceptions import InputError

NUMBER = (int, float)
KINDS = {
    NUMBER: "a number",
    int: "a whole number",
    bool: "true or false",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}
GOALS = {"maximize": True, "maximise": True, "minimize": False, "minimise": False}
OF_OUTPUTS = ("at_least", "at_most", "tolerance", "limits", "noise", "cost", "measured_with")
TOP = (
    "sheet",
    "choices",
    "categories",
    "ignore",
    "past",
    "inputs",
    "objectives",
    "outputs",
    "constraints",
    "fidelity",
    "earlier",
    "delta",
    "confirm",
    "policy",
    "num_initial",
    "seed",
)


@dataclass(frozen=True)
class CampaignFile:
    sheet: Path
    options: dict[str, Any]  # all of them, so that a key which was deleted goes back to its default
    past: dict[str, Any]  # what new inputs were in earlier trials


@dataclass(frozen=True)
class Section:
    """A table of the file, which knows where in the file it is."""

    name: str
    values: dict[str, Any]

    def key(self, key: str) -> str:
        shown = key if re.fullmatch(r"[\w-]+", key) else f'"{key}"'
        return f"{self.name}.{shown}" if self.name else shown

    def only(self, known: Collection[str]) -> Section:
        for key in self.values:
            if key not in known:
                # A line after a header belongs to that header's table.
                advice = (
                    " Move it above the first [table]."
                    if self.name and key in TOP
                    else frames.suggestion(key, list(known))
                )
                raise InputError(f"{self.key(key)} is not a known key.{advice}")
        return self

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        value = self.values.get(key, default)
        is_right = isinstance(value, kind) and (kind is bool or not isinstance(value, bool))
        if value is not None and (not is_right or (isinstance(value, float) and math.isnan(value))):
            raise InputError(f"{self.key(key)} must be {KINDS[kind]}, got {value!r}.")
        return value

    def need(self, key: str, kind: Any) -> Any:
        if key not in self.values:
            raise InputError(f"{self.key(key)} is missing.")
        return self.get(key, kind)

    def size(self, key: str, may_be_zero: bool = False) -> float | None:
        value = self.get(key, NUMBER)
        if value is not None and not (0 < value < math.inf or (may_be_zero and value == 0)):
            raise InputError(
                f"{self.key(key)} must be above 0{' or 0' * may_be_zero}, got {value}."
            )
        return value

    def section(self, key: str) -> Section:
        return Section(self.key(key), self.get(key, dict, {}))

    def sections(self, key: str) -> dict[str, Section]:
        return {name: self.section(key).section(name) for name in self.section(key).values}

    def texts(self, key: str) -> list[str]:
        value = self.values.get(key, [])
        values = [value] if isinstance(value, str) else self.get(key, list, [])
        if not all(isinstance(x, str) for x in values):
            raise InputError(f"{self.key(key)} must be a list of texts in quotes, got {value!r}.")
        return values


def read_campaign(path: Path) -> CampaignFile:
    try:
        text = re.sub(r"\r\n?", "\n", decoded(path, path.read_bytes()))
        top = Section("", tomllib.loads(text)).only(TOP)
        objectives = {
            k: x.only(("goal", "epsilon", "reference", *OF_OUTPUTS))
            for k, x in top.sections("objectives").items()
        }
        outputs = {k: x.only(OF_OUTPUTS) for k, x in top.sections("outputs").items()}
        options = _space(top, path.parent) | _goal(objectives) | _of_outputs(objectives, outputs)
        inputs = list(options["bounds"] or options["choices"].columns)
        options |= _linear(top, inputs) | _fidelity(top.section("fidelity"), inputs)
        options["earlier"] = [path.parent / name for name in top.texts("earlier")] or None
        options |= {
            "delta": top.get("delta", NUMBER, 0.05),
            "confirm": top.get("confirm", bool, False),
        }
        options |= {"policy": top.get("policy", str), "num_initial": top.get("num_initial", int)}
        options |= {"seed": top.get("seed", int)} if "seed" in top.values else {}
        sheet = path.parent / top.get("sheet", str, path.with_suffix(".csv").name)
        used = [
            path.with_suffix(".npz"),
            *(options["earlier"] or ()),
            path.parent / top.get("choices", str, path.name),
        ]
        if sheet.resolve() in [file.resolve() for file in [path, *used]]:
            raise InputError(f"sheet must be a file of its own, but {sheet.name} has another use.")
        return CampaignFile(sheet, options, top.section("past").values)
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def _space(top: Section, folder: Path) -> dict[str, Any]:
    inputs, name = top.sections("inputs"), top.get("choices", str)
    if bool(inputs) == (name is not None):
        raise InputError(
            "There must be either [inputs.NAME] tables, or choices with a file's name."
        )
    if name is None:
        return {
            "bounds": {key: _entry(x) for key, x in inputs.items()},
            "choices": None,
            "cat_dims": None,
        }
    named = [*top.texts("categories"), *top.texts("ignore")]
    known = [*top.sections("objectives"), *top.sections("outputs")]
    try:
        table = Table.read(folder / name, known, named)
    except OSError as error:
        raise InputError(
            f"choices names {folder / name}, which can't be read: {error.strerror}."
        ) from None
    return {
        "bounds": None,
        "choices": input_frame(table, top.texts("ignore"), top.texts("categories")),
        "cat_dims": None,
    }


def _entry(section: Section) -> Real | Integer | Choice:
    when = section.get("when", dict)
    if "levels" in section.values:
        section.only(("levels", "ordered", "when"))
        kind: Any = Choice
        arguments = [section.get("levels", list), section.get("ordered", bool, False)]
        more = {"when": when}
    else:
        section.only(("low", "high", "step", "log", "integer", "when", "levels"))
        kind = Integer if section.get("integer", bool) else Real
        arguments = [
            section.need("low", NUMBER),
            section.need("high", NUMBER),
            section.get("log", bool, False),
        ]
        more = {"when": when, "step": section.size("step")}
    try:
        return kind(*arguments, **more)
    except InputError as error:
        raise InputError(f"{section.name}: {error}") from None


def _goal(objectives: dict[str, Section]) -> dict[str, Any]:
    if not objectives:
        raise InputError("There must be at least one [objectives.NAME] table.")
    maximize, epsilon = {}, {}
    for name, section in objectives.items():
        if (goal := section.need("goal", str).strip().lower()) not in GOALS:
            raise InputError(
                f'{section.key("goal")} must be "maximize" or "minimize", got {goal!r}.'
            )
        maximize[name], epsilon[name] = GOALS[goal], section.values.get("epsilon")
        try:
            read_shares(epsilon[name]) if isinstance(epsilon[name], str) else section.size(
                "epsilon"
            )
        except InputError as error:
            raise InputError(f"{section.name}: {error}") from None
    _all_or_none(list(objectives.values()), "epsilon")
    reference = {
        k: x.get("reference", NUMBER) for k, x in objectives.items() if "reference" in x.values
    }
    return {
        "maximize": maximize,
        "epsilon": None if None in epsilon.values() else epsilon,
        "ref_point": reference or None,
    }


def _of_outputs(objectives: dict[str, Section], others: dict[str, Section]) -> dict[str, Any]:
    constraints, bounded = [], []
    for name, section in others.items():
        if name in objectives or not {"at_least", "at_most"} & section.values.keys():
            raise InputError(f"{section.name} must have at_least or at_most, and be no objective.")
    for name, section in (outputs := objectives | others).items():
        for key, sign in (("at_least", -1.0), ("at_most", 1.0)):
            if (bound := section.get(key, NUMBER)) is not None:
                constraints.append(WeightedSum({name: sign}, -sign * bound))
                bounded.append(section)
        if section.get("at_least", NUMBER, -math.inf) > section.get("at_most", NUMBER, math.inf):
            raise InputError(f"{section.key('at_least')} must not be above at_most.")
        pair = section.get("limits", list, [0, 1])
        if len(pair) != 2 or not all(type(x) in NUMBER for x in pair) or not pair[0] < pair[1]:
            raise InputError(
                f"{section.key('limits')} must be like [0, 100] or [0, inf], got {pair}."
            )
    has_tolerance = _all_or_none(bounded, "tolerance")
    limits = {
        name: tuple(x if math.isfinite(x) else None for x in section.values["limits"])
        for name, section in outputs.items()
        if "limits" in section.values
    }
    return {
        "constraints": constraints,
        "constraint_tolerance": [x.size("tolerance") for x in bounded] if has_tolerance else None,
        "limits": limits,
        "noise_std": {k: x.size("noise", True) for k, x in outputs.items() if "noise" in x.values}
        or None,
        "costs": _costs(outputs),
    }


def _costs(outputs: dict[str, Section]) -> dict[tuple[str, ...], float | None] | None:
    groups = {name: [name] for name, section in outputs.items() if "cost" in section.values}
    for name, section in outputs.items():
        if (other := section.get("measured_with", str)) is not None:
            if other not in groups or name in groups:
                raise InputError(
                    f"{section.key('measured_with')} must name another output that has a cost, in "
                    "place of a cost of its own."
                )
            groups[other].append(name)
    return {tuple(own): outputs[name].size("cost", True) for name, own in groups.items()} or None


def _all_or_none(sections: list[Section], key: str) -> bool:
    given = [section for section in sections if key in section.values]
    for section in sections if given else ():
        if key not in section.values:
            raise InputError(
                f"{section.key(key)} is missing, which it may not be beside {given[0].key(key)}."
            )
    return bool(given)


def _linear(top: Section, inputs: list[str]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {"inequality_constraints": [], "equality_constraints": []}
    for i, entry in enumerate(top.get("constraints", list, [])):
        section = Section("", {(name := f"constraints[{i + 1}]"): entry}).section(name)
        section = Section(name, section.values).only(("weights", "at_least", "at_most", "equals"))
        terms = section.section("weights").only(inputs)
        weights = [terms.get(key, NUMBER) for key in section.need("weights", dict)]
        if len(section.values) < 2 or not weights:
            raise InputError(f"{name} must have weights, and at_least, at_most or equals.")
        for key, sign in (("at_least", 1), ("at_most", -1), ("equals", 1)):
            if (bound := section.get(key, NUMBER)) is not None:
                kind = "equality_constraints" if key == "equals" else "inequality_constraints"
                found[kind].append((list(terms.values), [sign * w for w in weights], sign * bound))
    return found


def _fidelity(section: Section, inputs: list[str]) -> dict[str, Any]:
    if not section.only(("input", "target", "cost")).values:
        return {"target_fidelities": None, "fidelity_cost": None}
    if (name := section.need("input", str)) not in inputs:
        raise InputError(
            f"fidelity.input has the unknown input {name!r}.{frames.suggestion(name, inputs)}"
        )
    target, costs = section.need("target", object), section.section("cost")
    # A key is always text, so it is a number wherever the target is one.
    levels = {
        key: float(key) if type(target) in NUMBER and frames.parses(key) else key
        for key in costs.values
    }
    factors = {levels[key]: costs.size(key, True) for key in section.need("cost", dict)}
    return {"target_fidelities": {name: target}, "fidelity_cost": factors}
