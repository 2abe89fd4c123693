"""A row's results in a trial, and warnings about trials that look wrong."""

from __future__ import annotations

from dataclasses import replace

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.trials.observations import designs_of, measurement
from botorch_epal.campaign.trials.reading import Row
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.utils.caveat import format_list


def with_result(trial: Trial, row: Row, settings: Settings, is_new: bool = False) -> Trial:
    """The trial with what the row says added to it."""
    if trial.state == State.withdrawn:  # nothing is asked of it any more
        trial, is_new = replace(trial, asked=None, awaited=()), True
    names, before = settings.names, trial.results
    keys = names.outputs or []
    if (
        trial.state == State.failed
        and row.state != State.failed
        and any(key in row.results for key in keys)
    ):
        before = {key: x for key, x in before.items() if key not in keys or frames.is_missing(x)}
    results = before | row.results
    if settings.costs is not None:  # a gap leaves an earlier part of the trial as it is
        results |= {key: x for key, x in before.items() if frames.is_missing(results[key])}
    lacking = [key for key in keys if frames.is_missing(results.get(key))]
    state = State.done if len(lacking) < len(keys) else State.failed
    if row.state in (State.failed, State.withdrawn, State.removed):
        state = row.state
    elif row.state == State.pending and trial.state != State.done:
        # With costs a part counts at once. Without them, a result is all its outputs together.
        is_open = settings.costs is None and any(key in names.measured for key in lacking)
        state = State.pending if is_open or state == State.failed else state
    told = replace(trial, state=state, results=results, variances=trial.variances | row.variances)
    if settings.costs is None:
        return replace(told, awaited=())
    if is_new and row.asked is not None:
        trial, is_new = replace(trial, asked=row.asked), False
    absent = () if row.state == State.failed else row.absent
    own = parts.outputs_told(settings, results)
    if row.state == State.pending:  # its empty cells are still to come
        absent, is_new = tuple(k for k in settings.priced_outputs or () if k not in own), False
    return parts.after_telling(settings, trial, told, absent, is_new)


def beyond_limits(settings: Settings, before: Record, after: Record) -> list[str]:
    """A warning for each output that has a new result beyond its limits."""
    warnings = []
    for key, (low, high) in settings.limits.items():
        for number in after.order:
            value = measurement(trial := after.trials[number], key)[0]
            is_new = number >= len(before.trials) or before.trials[number] != trial
            if is_new and (value < low or value > high):
                warnings.append(
                    f"Trial {number} has {value:g} for output {key!r}, beyond its limits "
                    f"{(low, high)}. It is recorded as told, but no estimate will pass a limit. If "
                    "it is not noise, remove the trial, or correct the limits with update()."
                )
                break
    return warnings


def about_strangers(settings: Settings, record: Record, numbers: list[int]) -> str | None:
    """A warning if some of these trials lie outside the space."""
    if not numbers or "inputs" in settings.names.generated:
        return None
    X = designs_of(settings, record, numbers)
    is_inside = (settings.model_space.contains(X) | X.isnan().any(-1)).tolist()
    outside = [
        i for i, n in enumerate(numbers) if not is_inside[i] and record.trials[n].choice is None
    ]
    if not outside:
        return None
    return (
        f"Trials {format_list([numbers[i] for i in outside])} lie outside the space, the first "
        f"at {settings.names.describe(X[outside[0]])}. They are recorded as told: they teach the "
        "model, and are never returned. If one is a slip, correct it or remove it."
    )
