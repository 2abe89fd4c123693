"""The user's function, or one for each group of outputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from botorch_epal.campaign.question.pricing import Group, by_group, shown
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.exceptions import InputError, warn

# The key of a function that measures all outputs is None.
Functions: TypeAlias = dict[Group | None, Callable[..., Any]]


def as_functions(f: Any, settings: Settings) -> Functions:
    costs = settings.costs
    if callable(f):
        if costs is not None and len(costs) > 1:
            warn(
                "f is one function, so every evaluation measures all outputs and pays for them. To "
                "measure them apart, give a dict or a list of functions with the keys of costs."
            )
        return {None: f}
    if costs is None or not isinstance(f, dict | list | tuple):
        advice = " Several functions need costs." if isinstance(f, dict | list | tuple) else ""
        raise InputError(f"f must be callable, got {f!r}.{advice}")
    if isinstance(f, list | tuple) and len(f) == len(costs) and any(len(g) > 1 for g in costs):
        f = dict(zip(costs, f, strict=True))
    functions = by_group("f", f, settings.names)
    if functions.keys() != costs.keys():
        keys = [list(map(shown, table)) for table in (costs, functions)]
        raise InputError(f"f must have the keys of costs, {keys[0]}; got {keys[1]}.")
    for group, function in functions.items():
        if not callable(function):
            raise InputError(f"f must hold functions, but has {function!r} for {list(group)}.")
    return {group: functions[group] for group in sorted(costs, key=costs.__getitem__)}
