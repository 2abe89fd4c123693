"""Notes that show some results to be of another function, such as those on another substrate."""

from __future__ import annotations

from collections import Counter

from botorch_epal.campaign.state import RunState
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.default import DefaultModel
from botorch_epal.engine.utils.tensors import like

# Each group takes a fit, so only the largest few are tried, of each note and of all.
GROUPS_OF_A_NOTE, MAX_GROUPS = 2, 6


def about_splits(state: RunState, model: DefaultModel) -> list[str]:
    """A sentence about the first note that does so."""
    names, trials = state.settings.names, [state.record.trials[n] for n in state.numbers]
    if len(trials) > TRUST.fitted_designs:
        return []
    groups: dict[tuple[bool, ...], tuple[object, str]] = {}
    for key in dict.fromkeys(key for trial in trials for key in trial.results):
        cells = [repr(trial.results.get(key)) for trial in trials]
        counts = Counter(cells).most_common() if key not in (names.outputs or ()) else []
        for value, count in counts[len(counts) == 2 : GROUPS_OF_A_NOTE]:
            if TRUST.fewest_values <= count <= len(cells) - TRUST.fewest_values:
                groups.setdefault(tuple(cell == value for cell in cells), (key, value))
    if not (tried := sorted(groups, key=lambda rows: -min(sum(rows), len(rows) - sum(rows)))):
        return []
    gains = model.gains_from_parting([like(rows, state.data.X) for rows in tried[:MAX_GROUPS]])
    for (note, value), gain in zip(map(groups.__getitem__, tried), gains, strict=False):
        if gain > TRUST.split_evidence:
            which = f"have no {note!r}" if value == "None" else f"have {note!r} = {value}"
            return [
                f"The results that {which} differ from the others by more than the model can "
                "reconcile, yet all count as results of this campaign. If some are of another one, "
                f"move them to a table of their own, and give that as earlier. If {note!r} is "
                "something that you choose, make it an input."
            ]
    return []
