"""With costs, a trial measures some of the outputs: which ones, and what that costs."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials.observations import designs_of, values_of
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.methods.prices import Measurements
from botorch_epal.engine.utils.tensors import like


def with_groups(settings: Settings, outputs: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """These outputs and those that are measured along with them."""
    own = set(outputs)
    return tuple(key for group in settings.costs or () if own & {*group} for key in group)


def outputs_listed(cell: object, keys: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """The keys that a cell lists, in their own order. A key may itself hold a comma."""
    keys, rest, found = list(keys), f", {cell}, ", set()
    for key in sorted(keys, key=lambda key: -len(str(key))):
        if f", {key}, " in rest:
            rest = rest.replace(f", {key}, ", ", ", 1)
            found.add(key)
    return tuple(key for key in keys if key in found)


def outputs_told(settings: Settings, results: dict[Hashable, object]) -> list[Hashable]:
    return list(values_of(Trial({}, results=results), settings.priced_outputs or ()))


def asked_of(settings: Settings, trial: Trial) -> tuple[Hashable, ...]:
    """A trial that nobody asked for under these costs was meant to measure what it has."""
    told = outputs_told(settings, trial.results)
    asked = with_groups(settings, [*(trial.asked or ()), *told])
    return asked or with_groups(settings, settings.priced_outputs or ())


def awaited_of(settings: Settings, trial: Trial) -> tuple[Hashable, ...]:
    if trial.state == State.pending:
        return tuple(
            k for k in asked_of(settings, trial) if not trial.awaited or k in trial.awaited
        )
    return trial.awaited if trial.is_finished else ()


def after_telling(
    settings: Settings, before: Trial, after: Trial, absent: Collection[Hashable], is_new: bool
) -> Trial:
    """`after`, still awaiting those of its outputs that the row was silent about."""
    if is_new and after.state != State.pending and not after.awaited:
        told = outputs_told(settings, after.results)
        present = [key for key in settings.priced_outputs or () if key not in absent]
        return replace(after, asked=with_groups(settings, told or present))
    awaited = tuple(key for key in awaited_of(settings, before) if key in absent)
    asked = asked_of(settings, replace(after, asked=asked_of(settings, before)))
    return replace(after, asked=asked, awaited=awaited)


def given_up(settings: Settings, trial: Trial) -> Trial:
    """The trial without what it still awaits."""
    if trial.state == State.pending:
        if not values_of(trial, settings.names.measured):
            return replace(trial, state=State.withdrawn)
        trial = replace(trial, state=State.done)
    if settings.costs is None:
        return replace(trial, awaited=())
    told = outputs_told(settings, trial.results)
    asked = tuple(
        key for key in asked_of(settings, trial) if key not in trial.awaited or key in told
    )
    return replace(trial, asked=asked, awaited=())


def masks(settings: Settings, trials: Sequence[Trial], k: int) -> tuple[Tensor, Tensor]:
    """`n x k`: the outputs that each trial has tried, and those that it awaits."""
    table = np.zeros((2, len(trials), k), dtype=bool)
    for row, trial in enumerate(trials):
        if (keys := settings.priced_outputs) is None:
            table[int(trial.state == State.pending), row] = True
            continue
        asked, awaited = asked_of(settings, trial), awaited_of(settings, trial)
        table[:, row] = [
            [key in asked and key not in awaited for key in keys],
            [key in awaited for key in keys],
        ]
    tried, waiting = like(table, settings.space.is_categorical)
    return tried, waiting


def costs_of(settings: Settings, record: Record) -> tuple[list[float], list[float]]:
    """What each trial has cost, and what it is still to cost. Without prices, each costs 1."""
    k, trials = len(settings.priced_outputs or [0]), record.trials
    X = designs_of(settings, record, range(len(trials))) if settings.fidelity_cost else None
    X = (
        settings.bounds[:1].expand(len(trials), -1)
        if X is None
        else X.where(X.isfinite(), settings.probes[0])
    )
    prices, (tried, awaited) = settings.prices(k), masks(settings, trials, k)
    tried &= like([trial.state != State.withdrawn for trial in trials], tried).unsqueeze(-1)
    spent, whole = (prices(Measurements(X, mask)) for mask in (tried, tried | awaited))
    return spent.tolist(), (whole - spent).tolist()


def frame_of(settings: Settings, record: Record) -> pd.DataFrame:
    """What `trials()` returns."""
    costs = shown_costs(settings, record)
    return record.to_frame(settings.names, settings.choices is not None, costs)


def shown_costs(settings: Settings, record: Record) -> list[float] | None:
    """Each trial's cost with what it awaits, in a run that has prices."""
    if not settings.is_priced:
        return None
    return [spent + to_come for spent, to_come in zip(*costs_of(settings, record), strict=True)]


def whole_cost(settings: Settings) -> float:
    """Of all outputs at the target, for a typical design."""
    prices = settings.prices(len(settings.priced_outputs or [0]))
    return float(prices.of_groups(settings.probes).sum(-1).mean())
