"""The boundary of the engine: the user's question, put as tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.options.objectives import RISK_MEASURES
from botorch_epal.campaign.options.settings import Settings
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.problem import Problem
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.registry import METHODS
from botorch_epal.engine.spaces.failures import Failures
from botorch_epal.engine.spaces.region import Region
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import is_first, rows_in
from botorch_epal.engine.verdict.missing import failing_outputs
from botorch_epal.exceptions import InputError


def pose(
    settings: Settings,
    surrogate: Surrogate,
    criteria: Criteria,
    data: Observations,
    X_failed: Tensor | None = None,
    steps: Sequence[int] = (),
) -> Problem:
    """The question under this model.

    `X_failed` holds failures besides those in `data`, and `steps` the number of results at each
    earlier ask.
    """
    space, method = settings.space, METHODS[settings.method]
    surrogate = replace(surrogate, limits=settings.output_limits(surrogate.num_outputs))
    if surrogate.perturb is not None and not isinstance(criteria.derived, Risk):
        raise InputError(f"A model with InputPerturbation needs an objective: {RISK_MEASURES}.")
    if criteria.derived is not None:
        surrogate = criteria.derived.of_model(surrogate, settings.probes)
    if criteria.source is not None:
        mean, std = surrogate.predict(torch.cat([data.X[-256:], space.spread(128, seed=0)]))
        criteria = criteria.checked(*(surrogate.observed(mean + z * std) for z in (-6, 6)))
    epsilon, tolerance, ref_point = settings.targets(criteria)
    seed = np.random.default_rng([settings.seed * method.follows_seed, len(data)]).integers(2**31)
    X_failed = data.X[:0] if X_failed is None else X_failed

    def given(has_failed: Tensor) -> Problem:
        X_measured, failed = data.X, X_failed
        if data.has_gaps:
            X_measured, failed = data.X[~has_failed], data.X[has_failed]
            failed = torch.cat([failed, X_failed[~rows_in(X_failed, failed)]])
        failures = Failures(space, X_measured, failed, method.seeks_edge)
        return Problem(
            space=space,
            surrogate=surrogate,
            criteria=criteria,
            region=Region(failures, ref_point, X_measured if settings.confirm else None),
            X_measured=X_measured[space.contains(X_measured) & is_first(X_measured)],
            X_exhausted=data.X[data.exact],
            epsilon=epsilon,
            tolerance=tolerance,
            delta=settings.delta,
            max_depth=settings.max_depth,
            max_cells=settings.max_cells,
            seed=int(seed),
            num_results=len(data),
            num_successes=len(data.successes),
            dtype=settings.dtype,
        )

    has_failed = data.failed | (rows_in(data.X, X_failed) & data.Y.isnan().any(-1))
    problem = given(has_failed)
    if steps and (outputs := failing_outputs(problem, data, list(steps))):
        return given(has_failed | data.Y[:, outputs].isnan().any(-1))
    return problem
