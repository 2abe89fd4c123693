"""A result's designs and trials as frames, in the user's names."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import State
from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.engine.utils.tensors import row_keys
from botorch_epal.results.findings import Findings
from botorch_epal.results.words import estimate_and_range, trial_numbers

Columns: TypeAlias = list[tuple[Hashable, list]]


def of_designs(result: Findings) -> pd.DataFrame:
    """What `to_frame` returns."""
    context, labels = result._context, result._labels
    columns: Columns = list(zip(labels, result.Y.T.tolist(), strict=True))
    for label, lower, upper in zip(labels, result.lower.T, result.upper.T, strict=True):
        columns += [(f"{label}_lower", lower.tolist()), (f"{label}_upper", upper.tolist())]
    outputs = result._outputs.permute(2, 1, 0).tolist()
    for label, values in zip(context.requirements.outputs, outputs, strict=True):
        columns += zip((label, f"{label}_lower", f"{label}_upper"), values, strict=True)
    columns.append(("measured", result.evaluated.tolist()))
    if context.wish is not None:
        columns.append(
            ("measured_in", [", ".join(map(str, x)) for x in trials_at(result, result.X)])
        )
    if len(result.constraint_tolerance):
        columns.append(("feasible", result.feasible.tolist()))
    frame = with_inputs(result, result.X, columns)
    if result.indices is None:
        return frame
    return frame.set_axis(context.names.choice_index(result.indices.tolist()))


def with_inputs(
    result: Findings, X: Tensor, columns: Iterable[tuple[Hashable, list]]
) -> pd.DataFrame:
    """The designs `X` by name, and then these columns."""
    names = result._context.names
    frame, known = names.to_frame(X), [names.input_names[i] for i in names.known_outputs.values()]
    for label, values in columns:
        if label not in known:
            frame[frames.free_label(label, frame.columns)] = values
    return frame


def quantities(result: Findings) -> list[Hashable]:
    """What is estimated of a design: the objectives, then the outputs that must meet something."""
    return [*result._labels, *result._context.requirements.outputs]


def values_of(result: Findings) -> Tensor:
    """`k x 3 x quantities`: the estimates, and both ends of their ranges."""
    return torch.cat([torch.stack([result.Y, result.lower, result.upper], 1), result._outputs], -1)


def estimates(
    result: Findings, values: Tensor | None = None
) -> dict[Hashable, list[tuple[str, str]]]:
    """Those in words, by quantity and by design. Other designs' `values` may be given."""
    values, m = values_of(result) if values is None else values, result.Y.shape[-1]
    middle, lower, upper = values.unbind(1)
    sizes = result.epsilon * middle[:, :m].abs().where(result.is_relative, 1.0)
    steps = sizes.new_tensor(result._context.requirements.steps).expand(len(sizes), -1)
    sizes = torch.cat([sizes, steps], dim=-1)
    cells = torch.stack([middle, lower, upper, sizes], dim=-1).transpose(0, 1).tolist()
    return {
        label: [estimate_and_range(*cell) for cell in own]
        for label, own in zip(quantities(result), cells, strict=True)
    }


def remarks(result: Findings, X: Tensor) -> Columns:
    """Where each design was run, and its label among the choices if it has one."""
    context, trials = result._context, trials_at(result, X)
    columns: Columns = [("run", [f"in {trial_numbers(x)}" if x else "no" for x in trials])]
    if (rows := context.space.indices(X.double())) is not None:
        columns.append(("choice", [context.names.choice_label(x) for x in rows.tolist()]))
    return columns


def trials_at(result: Findings, X: Tensor) -> list[list[int]]:
    """For each design, the trials that measured it."""
    context, keys = result._context, row_keys(torch.cat([X, result.train_X]).double()).tolist()
    by_key: dict[int, list[int]] = {key: [] for key in keys}
    for key, number in zip(keys[len(X) :], context.numbers, strict=True):
        if context.record.trials[number].state != State.failed:
            by_key[key].append(number)
    return [by_key[key] for key in keys[: len(X)]]


def of_trials(result: Findings) -> pd.DataFrame:
    context = result._context
    return context.record.to_frame(context.names, result.indices is not None, context.costs)


def of_results(result: Findings, rows: Tensor) -> pd.DataFrame:
    """The trials behind these rows of `train_Y`."""
    context = result._context
    frame = of_trials(result).loc[[context.numbers[row] for row in rows.tolist()]]
    for label, values in zip(result._labels, context.measured_Y[rows].T.tolist(), strict=True):
        # The trial that completed a design lacks what earlier ones measured there.
        if label not in frame.columns or frame[label].isna().any():
            frame[label] = values
    return frame


def measured_front(result: Findings) -> Tensor:
    """Rows of `train_Y`, in the order of the first objective."""
    context = result._context
    if len(rows := context.is_eligible.nonzero()[:, 0]):
        rows = rows[pareto_mask(context.gains(context.measured_Y[rows]))]
        rows = rows[context.measured_Y[rows, 0].argsort(stable=True)]
    return rows
