"""A result's designs and trials as frames, in the user's names."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd
from torch import Tensor

from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.results.findings import Findings


def of_designs(result: Findings, columns: list[tuple[Hashable, list]]) -> pd.DataFrame:
    """A row for each design: its inputs, these columns, and whether it was measured."""
    names = result._context.names
    index = None if result.indices is None else names.choice_index(result.indices.tolist())
    frame, known = names.to_frame(result.X, index), names.known_outputs.values()
    columns = [*columns, ("measured", result.evaluated.tolist())]
    if (trials := result._context.trials_at) is not None:
        columns.append(("measured_in", [", ".join(map(str, trials))] * len(frame)))
    if len(result.constraint_tolerance):
        columns.append(("feasible", result.feasible.tolist()))
    for label, values in columns:
        if label not in [names.input_names[i] for i in known]:
            while label in frame.columns:
                label = f"{label}_"
            frame[label] = values
    return frame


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
