"""Estimates and intervals at the user's designs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.diagnostics.marginals import central_intervals
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.utils.tensors import exact_arithmetic


@exact_arithmetic()
def predict(settings: Settings, analysis: Analysis, designs: Any) -> pd.DataFrame:
    """The designs with the median of each objective and output, and its central interval."""
    problem = replace(analysis.problem, criteria=analysis.problem.criteria.as_measured)
    names, surrogate, X = settings.names, problem.surrogate, settings.designs("designs", designs)
    k, m = surrogate.num_outputs, problem.criteria.num_objectives
    values = np.moveaxis(central_intervals(problem, X, settings.signs(m)).cpu().numpy(), -1, 0)
    frame = names.to_frame(X, designs.index if isinstance(designs, pd.DataFrame) else None)
    labels = names.objective_labels(m) if settings.objective is not None else []
    is_robust = isinstance(problem.criteria.derived, Risk)
    outputs = names.output_labels(
        k if problem.criteria.derived is None else analysis.data.Y.shape[-1]
    )
    columns = [
        *zip(labels, values, strict=False),
        *zip([] if is_robust else outputs, values[m:], strict=False),
    ]
    for label, (median, lower, upper) in columns:
        if label not in frame.columns:
            frame[label], frame[f"{label}_lower"], frame[f"{label}_upper"] = median, lower, upper
    return frame
