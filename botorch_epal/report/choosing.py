"""What the page needs to choose a design, and to write the command that proves the choice."""

from __future__ import annotations

import shlex
from collections.abc import Hashable

from botorch_epal.campaign.question.prefer import SIDES, Prefer
from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.one_design import TIE
from botorch_epal.report.figures import Spec, columns, numbers
from botorch_epal.results import tables
from botorch_epal.results.catalogue import Catalogue
from botorch_epal.results.contents import Contents
from botorch_epal.results.views import array

# It stands for the number that the reader types.
BLANK = "NUMBER"


def choosing(contents: Contents, catalogue: Catalogue) -> Spec:
    file, values = contents.context.voice.file, array(catalogue.values)
    return {
        "goals": _goals(contents, catalogue),
        "limits": _limits(contents),
        "estimates": columns(values[:, 0]),
        "lower": columns(values[:, 1]),
        "upper": columns(values[:, 2]),
        "merits": columns(array(catalogue.merits)),
        "bonus": numbers(EFFORT.measured_slack * array(catalogue.is_measured)),
        "tie": TIE,
        "mayBePicked": catalogue.may_be_picked.tolist(),
        "isShortlisted": catalogue.is_shortlisted.tolist(),
        "recommended": catalogue.recommended,
        "command": _python() if file is None else _shell(file),
    }


def _goals(contents: Contents, catalogue: Catalogue) -> list[Spec]:
    """Each has the worth of every design, except the balance, which depends on the limits."""
    context, merits = contents.context, array(catalogue.merits)
    labels = contents.objectives
    goals: list[Spec] = [
        {"text": f"{label} ({way})", "worth": numbers(worth), "argument": _best(contents, label)}
        for label, way, worth in zip(labels, context.directions, merits.T, strict=True)
    ]
    balance = {"text": "a balance of all", "worth": None, "argument": ""}
    goals, wish = [*goals, balance] if len(goals) > 1 else goals, context.wish
    if wish is not None and wish.prefer.best is not None:
        return [goals.pop(wish.counted[0]), *goals]
    if wish is not None and catalogue.worth is not None and (own := _stated(contents, wish.prefer)):
        return [
            {"text": wish.text, "worth": numbers(array(catalogue.worth)), "argument": own},
            *goals,
        ]
    return [goals.pop(), *goals]


def _limits(contents: Contents) -> list[Spec]:
    """A field for each side from which it makes sense to limit a quantity."""
    context, labels = contents.context, tables.quantities(contents.result)
    fields: dict[tuple[Hashable, str], str] = {}
    for label, way in zip(labels, context.directions, strict=False):
        roles = {"higher": ["at_least"], "lower": ["at_most"]}.get(way, SIDES)
        fields |= {(label, role): "" for role in roles}
    # A pick knows only the model's own outputs by name.
    named = {*contents.objectives, *(context.names.outputs or labels)}
    for own in context.requirements.each:
        if own.role is not None and own.reads[0] in named and own.reads[0] in labels:
            stated = f"{own.bound:z.12g}" if own.is_limit else ""
            fields[own.reads[0], own.role] = stated or fields.get((own.reads[0], own.role), "")
    return [
        {
            "text": f"{label} {role.replace('_', ' ')}",
            "quantity": labels.index(label),
            "role": role,
            "value": value,
            "entry": _entry(contents, label, BLANK).rsplit(BLANK, 1),
        }
        for (label, role), value in sorted(fields.items(), key=lambda x: labels.index(x[0][0]))
    ]


def _python() -> Spec:
    lists = {role: [f"{role}={{", ", ", "}"] for role in SIDES}
    return {"call": ["result.pick(", ", ", ")"], **lists}


def _shell(file: str) -> Spec:
    lists = {role: [f"--{role.replace('_', '-')} ", " ", ""] for role in SIDES}
    return {"call": [f"botorch-epal pick {shlex.quote(file)} ", " ", ""], **lists}


def _entry(contents: Contents, label: Hashable, value: object) -> str:
    if contents.context.voice.file is None:
        return f"{label!r}: {value}"
    return shlex.quote(f"{label}={value}")


def _best(contents: Contents, label: Hashable) -> str:
    is_python = contents.context.voice.file is None
    return repr(label) if is_python else f"--best {shlex.quote(str(label))}"


def _stated(contents: Contents, prefer: Prefer) -> str:
    """The argument for a preference's weights or aim, if it has either."""
    role, stated = ("weights", prefer.weights) if prefer.weights else ("aim", prefer.aim)
    labels = tables.quantities(contents.result)
    keys = [key if key in labels else labels[key] for key in stated]  # type: ignore[call-overload]
    entries = [_entry(contents, k, f"{x:.12g}") for k, x in zip(keys, stated.values(), strict=True)]
    if not entries:
        return ""
    if contents.context.voice.file is None:
        return f"{role}={{{', '.join(entries)}}}"
    return f"--{role} {' '.join(entries)}"
