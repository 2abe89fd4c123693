"""Go on with a checkpoint, if it is one of the problem that is posed."""

from __future__ import annotations

import os
from collections.abc import Collection
from typing import Any

from botorch_epal.campaign.io import archive, checkpoint
from botorch_epal.campaign.state import RunState
from botorch_epal.engine.registry import method_for
from botorch_epal.exceptions import CheckpointError

# Options that a resumed run takes anew, since every result stays as useful as it was.
RENEWED = (
    "epsilon",
    "relative",
    "delta",
    "max_cells",
    "limits",
    "policy",
    "costs",
    "fidelity_cost",
    "earlier",
)


def resumed(fresh: RunState, path: str | os.PathLike[str], given: Collection[str]) -> RunState:
    """The saved run, under the ε and δ of `fresh`. `given` are the options that the user set."""
    saved, wanted = archive.read(path), checkpoint.to_state_dict(fresh)
    old, new = saved["options"], wanted["options"]
    if checkpoint.differences(saved, wanted, ("epsilon", "delta")):
        saved["paper"] = None  # its discards were made under the old ones
    if old["relative"] != new["relative"]:
        saved["history"], saved["paper"] = {}, None
    old |= {key: new[key] for key in RENEWED}
    if "method" not in given:
        old["method"] = method_for(old["method"], new["delta"])
    ignored = {name for name in ("method", "num_initial", "seed") if name not in given}
    if not new["names"]["is_named"] and not old["names"]["is_named"]:
        ignored.add("names")
    new["names"] = _with_what_was_learnt(new["names"], old["names"])
    if changed := checkpoint.differences(saved, wanted, sorted(new.keys() - ignored)):
        raise CheckpointError(
            f"{path} is a checkpoint of a different problem: its {', '.join(changed)} differ. It "
            "was left as it is. Use the same options, choose another file, or load it and call "
            "update()."
        )
    return checkpoint.from_state_dict(
        saved, checkpoint.Code.of(fresh), fresh.settings.bounds.device
    )


def _with_what_was_learnt(new: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    """The new names, with those parts of the old ones that no option states."""
    learnt = ["index", "index_names"] + ["outputs", "objectives"] * (new["objectives"] is None)
    names = new | {key: old[key] for key in learnt}
    if new["inputs"] and len(new["inputs"]) == len(old["inputs"] or ()):
        pairs = zip(new["inputs"], old["inputs"], strict=True)
        names["inputs"] = [column | {"former": before["former"]} for column, before in pairs]
    return names
