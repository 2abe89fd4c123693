"""The tensors that a record gives under the current question."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.inputs import one_each
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.surrogates.column import values_at
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import AbsentFunction


def designs_of(settings: Settings, record: Record, numbers: Sequence[int]) -> Tensor:
    """`n x d` for these trials, with NaN for a value that the space has no number for."""
    X = like(record.encode(settings.names, numbers), settings.bounds)
    return settings.pin(X.to(settings.dtype).double())


def observe(
    settings: Settings, record: Record, keys: Sequence[Hashable], noise_std: Tensor | None
) -> tuple[Observations, list[int]]:
    """The finished trials that can teach the model, in order, and their numbers."""
    X, trials = designs_of(settings, record, record.order), [record.trials[n] for n in record.order]
    pairs = [[measurement(trial, key) for key in keys] for trial in trials]
    Y, Yvar = like(np.array(pairs).reshape(len(X), len(keys), 2), X).unbind(-1)
    if noise_std is not None:
        Yvar = Yvar.where(~Yvar.isnan(), one_each("noise_std", noise_std, len(keys), "output") ** 2)
    # What a failed trial was told with, such as zeros, is no result.
    has_failed = like([trial.state == State.failed for trial in trials], X).bool()
    Y = Y.masked_fill(has_failed.unsqueeze(-1), math.nan)
    is_blank, Y, Yvar = Y.isnan().all(-1), Y.contiguous(), Yvar.contiguous()
    is_placed = X.isfinite().all(-1)
    if exact := settings.exact_outputs:
        is_blank = Y[:, like([j not in exact for j in range(len(keys))], is_placed)].isnan().all(-1)
    for j, source in exact.items():
        Y[:, j], Yvar[:, j] = math.nan, 0.0
        with suppress(AbsentFunction):  # the record is of use without it
            if len(told := (is_placed & ~is_blank).nonzero()[:, 0]):
                Y[told, j] = values_at(source, X[told])
    # A trial that worked has not failed just because it lacks today's outputs.
    rows = (is_placed & (has_failed | ~is_blank)).nonzero()[:, 0]
    return Observations(X, Y, Yvar)[rows], [record.order[row] for row in rows.tolist()]


def measurement(trial: Trial, key: Hashable) -> tuple[float, float]:
    """A result's value and variance, each NaN if it was not told."""
    value, variance = split_error(trial.results.get(key))
    is_usable = frames.is_number(value) and math.isfinite(value)
    return float(value) if is_usable else math.nan, trial.variances.get(key, variance)


def values_of(trial: Trial, keys: Iterable[Hashable]) -> dict[Hashable, float]:
    """Those of these outputs that it has a value for."""
    values = {key: measurement(trial, key)[0] for key in keys}
    return {key: value for key, value in values.items() if not math.isnan(value)}


def split_error(cell: Any) -> tuple[Any, float]:
    """The mean and variance of a pair (mean, standard error), and any other value with NaN."""
    if not isinstance(cell, tuple) or len(cell) != 2:
        return cell, math.nan
    mean, error = map(frames.plain, cell)
    error = math.nan if error is None else error
    if not frames.is_number(mean) or not frames.is_number(error) or error < 0:
        return cell, math.nan
    return mean, float(error) ** 2


def record_of(settings: Settings, data: Observations) -> Record:
    """A record with a trial for each row of a model's training data."""
    names = settings.names
    keys = names.output_labels(data.Y.shape[-1])
    rows = settings.proposal_space.indices(data.X)
    places = [-1] * len(data) if rows is None else rows.tolist()
    labels = [None if row < 0 else names.choice_label(row) for row in places]
    results = (dict(zip(keys, y, strict=False)) for y in data.Y.tolist())
    trials = zip(names.designs(data.X), results, labels, strict=True)
    return Record().with_trials((None, Trial(x, State.done, y, {}, c)) for x, y, c in trials)
