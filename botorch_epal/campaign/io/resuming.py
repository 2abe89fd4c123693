"""Go on with a checkpoint, if it is one of the problem that is posed."""

from __future__ import annotations

import os
from dataclasses import replace

from botorch_epal.campaign.io import archive, checkpoint
from botorch_epal.campaign.question.compiling import settings_of
from botorch_epal.campaign.question.inputs import as_delta
from botorch_epal.campaign.question.question import RENEWED, Question
from botorch_epal.campaign.state import RunState
from botorch_epal.engine.registry import method_for
from botorch_epal.exceptions import CheckpointError


def resumed(question: Question, path: str | os.PathLike[str]) -> RunState:
    """The saved trials under this question, which may leave out the method, the seed and
    `num_initial`."""
    functions = {k: x for k, x in checkpoint.functions_of(question).items() if k not in RENEWED}
    saved = checkpoint.from_state_dict(archive.read(path), functions, question.device)
    old = saved.settings
    method = method_for(old.method, as_delta(question.delta))
    question = replace(
        question,
        method=question.method or method,
        seed=old.seed if question.seed is None else question.seed,
        num_initial=old.num_initial if question.num_initial is None else question.num_initial,
    )
    new = settings_of(question, old.names if old.names.is_named == question.is_named else None)
    changed = replace(old, method=method).differences(new)
    if refused := sorted(changed - RENEWED - {"relative"}):
        raise CheckpointError(
            f"{path} is a checkpoint of a different problem: its {', '.join(refused)} differ. It "
            "was left as it is. Use the same options, choose another file, or load it and call "
            "update()."
        )
    state = saved.with_record(saved.record.following(old.names, new.names), new)
    if changed & {"epsilon", "relative", "delta"}:
        state = replace(state, paper=None)  # its discards were made under the old ones
    return replace(state, history={}) if changed & {"relative", "prefer"} else state
