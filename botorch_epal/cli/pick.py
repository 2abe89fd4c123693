"""`botorch-epal pick`: one design from the results of a saved run. No file changes."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any

from botorch_epal.campaign.names import frames
from botorch_epal.cli.next import result_as_it_stands
from botorch_epal.exceptions import InputError
from botorch_epal.result import context_of

# Entries may be parted by commas too.
NEXT_ENTRY = re.compile(r"(?<=[\d.]),\s*(?=[^=,]+=)")


def show_pick(args: argparse.Namespace) -> None:
    roles = ("weights", "aim", "at_least", "at_most")
    stated = {role: _entries(role, texts) for role in roles if (texts := getattr(args, role))}
    result = result_as_it_stands(args.file, "pick(...)")

    def key(name: str) -> Any:
        return int(name) if name.isdecimal() and not context_of(result).names.is_named else name

    parts = {role: {key(name): x for name, x in own.items()} for role, own in stated.items()}
    print(result.pick(args.best and key(args.best), **parts))


def _entries(role: str, texts: Sequence[str]) -> dict[str, float]:
    flag, entries = "--" + role.replace("_", "-"), {}
    for entry in (part for text in texts for part in NEXT_ENTRY.split(text)):
        name, _, value = (part.strip() for part in entry.rpartition("="))
        if not name or not frames.parses(value):
            raise InputError(f"{flag} takes NAME=NUMBER, such as waste=4.5; got {entry!r}.")
        if name in entries:
            raise InputError(f"{flag} has {name!r} twice.")
        entries[name] = float(value)
    return entries
