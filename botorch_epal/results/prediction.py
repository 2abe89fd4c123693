"""Estimates and intervals at the user's designs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

from botorch_epal.campaign.options.settings import Settings
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.utils.tensors import chunk_rows, exact_arithmetic, like, sobol

NUM_DRAWS = 256


@exact_arithmetic()
def predict(settings: Settings, analysis: Analysis, designs: Any) -> pd.DataFrame:
    """The designs with the median of each objective and output, and its central interval."""
    problem = analysis.problem
    names, surrogate, X = settings.names, problem.surrogate, settings.designs("designs", designs)
    k, m = surrogate.num_outputs, problem.criteria.num_objectives
    unit = sobol(TRUST.members * NUM_DRAWS, k, 0, X).cpu().numpy().clip(1e-9, 1 - 1e-9)
    normals = like(stats.norm.ppf(unit), X).view(TRUST.members, NUM_DRAWS, 1, k)
    levels = like([0.5, settings.delta / 2, 1 - settings.delta / 2], X)
    parts = [X.new_empty(3, 0, m + k)]
    for chunk in X.split(chunk_rows(normals.numel())) if len(X) else ():
        moments = [
            [x.expand(len(batch), -1, -1) for x in surrogate.batch(batch).predict(chunk)]
            for batch in surrogate.batches(TRUST.members, EFFORT.quick_members)
        ]
        mean, std = (torch.cat(part).unsqueeze(1) for part in zip(*moments, strict=True))
        Y = surrogate.observed(mean + std * normals).flatten(0, 1)
        objectives = settings.signs(m) * problem.criteria.of_paths(Y)[..., :m]
        parts.append(torch.cat([objectives, Y], dim=-1).quantile(levels, dim=0))
    values = np.moveaxis(torch.cat(parts, dim=1).cpu().numpy(), -1, 0)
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
