"""What a fitted model proves, whoever chose its data."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Unpack

import torch
from botorch.models.model import Model

from botorch_epal.exceptions import warn
from botorch_epal.options import manual
from botorch_epal.options.inputs import Numbers
from botorch_epal.options.settings import Options, Settings
from botorch_epal.record.observations import Observations, record_of
from botorch_epal.result import ParetoResult
from botorch_epal.run.analysis import Analysis, pose
from botorch_epal.run.reporting import report
from botorch_epal.surrogates.family import FamilyProcess
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.tensors import rows_in


@manual.explains(manual.OPTIONS)
def certify(
    model: Model,
    bounds: Numbers | None = None,
    *,
    X_failed: Numbers | None = None,
    **options: Unpack[Options],
) -> ParetoResult:
    """The Pareto set of a fitted BoTorch model, and the ε that the model certifies for it.

    Args:
        model: Any BoTorch model over the inputs of `bounds`. It is not changed.
        X_failed: Designs whose evaluation failed, in all outputs or in some. Default None.
    """
    return conclude(analyse_model(model, bounds, X_failed, options))


def analyse_model(
    model: Model, bounds: Numbers | None, X_failed: Numbers | None, options: Options
) -> Analysis:
    # The same model gives the same answer, so there is no reason to draw a seed.
    held = [*model.parameters(), *model.buffers()] if isinstance(model, Model) else []
    device = next((x.device for x in held if x.device.type != "cpu"), None)
    settings = Settings.read(bounds, options | {"seed": options.get("seed") or 0}, device)
    surrogate = Surrogate.read(model, settings.probes)
    # One setting of the hyperparameters needs the band's slack. It has no bound for our own
    # kernel, or for a posterior that is not Gaussian.
    is_ours = any(isinstance(process, FamilyProcess) for process in surrogate.processes)
    if not options.get("method") and not is_ours and surrogate.is_gaussian:
        settings = replace(settings, method="posterior")
    X, Y = surrogate.training_data()
    low, high = settings.bounds
    margin = 0.01 * (high - low)
    if len(X) and not ((X - X.clamp(low, high)).abs() <= margin).all(-1).any():
        warn(
            f"None of the model's {len(X)} training designs lies within the bounds. If it was "
            "trained on normalised inputs, pass the unit cube as bounds."
        )
    data, failed = (
        Observations(X, Y, torch.full_like(Y, math.nan)),
        settings.designs("X_failed", X_failed),
    )
    failed_in_part = rows_in(X, failed) & Y.isnan().any(-1)
    criteria = settings.criteria(surrogate.num_outputs)
    problem = pose(settings, surrogate, criteria, data, failed, failed_in_part, settings.seed)
    return Analysis(settings, problem, data, settings.default_num_initial)


@torch.no_grad()
def conclude(analysis: Analysis) -> ParetoResult:
    return report(
        analysis,
        analysis.final_status,
        {},
        analysis.data.Y,
        record_of(analysis.settings, analysis.data),
    )
