"""The boundary of the engine: the user's question, put as tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.question.objectives import RISK_MEASURES
from botorch_epal.campaign.question.relative import with_logarithms
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.prices import MeasurementLog
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.registry import METHODS
from botorch_epal.engine.spaces.failures import Attempts, Failures
from botorch_epal.engine.spaces.region import Region
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import arange, is_first, like, rows_in
from botorch_epal.exceptions import InputError


def pose(
    settings: Settings,
    surrogate: Surrogate,
    criteria: Criteria,
    data: Observations,
    X_failed: Tensor | None = None,
    steps: Sequence[int] = (),
    asked: Tensor | None = None,
) -> PosedProblem:
    """The question under this model.

    `X_failed` holds failures besides those in `data`, and `steps` the number of results at each
    earlier ask. `asked` marks the outputs that each result was meant to have.
    """
    space, method, criteria = settings.space, METHODS[settings.method], criteria.plain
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
    num_results, priced, own = len(data), None, data
    if settings.is_priced:
        priced = measurements_of(settings, criteria, data, asked)
        own, (data, rows) = data[priced.prices.is_target(data.X)], priced.complete
        steps = sorted(set(torch.searchsorted(rows, like(list(steps), rows)).tolist()))
        X_failed = priced.prices.at_target(X_failed[priced.prices.is_target(X_failed)])

    if settings.relative:
        m, values = criteria.num_objectives, criteria(criteria.outputs(own.X, own.Y))
        criteria = with_logarithms(
            criteria, settings.is_relative(m), values, settings.names.objective_labels(m)
        )
        ref_point = None if ref_point is None else criteria.logged(ref_point)
    is_needed = _needed(settings, criteria, data.Y.shape[-1])
    attempts = _attempts(data, is_needed, X_failed, steps)
    X_measured = data.X
    if data.has_gaps:  # an output that is missing from one trial of a design may be in another
        X_measured = data.X[~attempts.has_failed[: len(data)]]
        has_value = torch.stack([rows_in(X_measured, data.X[~y.isnan()]) for y in data.Y.T], -1)
        X_measured = X_measured[(has_value | ~is_needed).all(-1)]
    leeway, least_slack, X_confirmed = _constraints(criteria, tolerance, own, X_measured)
    if X_confirmed is None and settings.confirm:
        X_confirmed = X_measured
    failures = Failures(space, attempts, X_measured)
    return PosedProblem(
        space=space,
        surrogate=surrogate,
        criteria=criteria,
        region=Region(failures, ref_point, X_confirmed),
        X_measured=X_measured[space.contains(X_measured) & is_first(X_measured)],
        X_exhausted=data.X[data.exact] if settings.repeats else data.X,
        epsilon=epsilon,
        leeway=leeway,
        least_slack=least_slack,
        delta=settings.delta,
        max_depth=settings.max_depth,
        max_cells=settings.max_cells,
        seed=int(seed),
        num_results=num_results,
        num_successes=len(data.successes),
        dtype=settings.dtype,
        measurements=priced,
    )


def _needed(settings: Settings, criteria: Criteria, k: int) -> Tensor:
    """`k`: the outputs that the question depends on."""
    preference = settings.preference(criteria, k)
    needed = criteria.needed if preference is None else preference.needed(criteria)
    return needed.any().expand(k) if isinstance(criteria.derived, Risk) else needed[:k]


def _constraints(
    criteria: Criteria, tolerance: Tensor | None, data: Observations, X_measured: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Their leeways and least slacks, and the only designs to return, if a flag limits those.

    A flag is exactly 0 wherever it is met. No model can be sure of that, so once a result has
    broken a flag, only a measurement shows that a design meets it.
    """
    if tolerance is not None:
        return tolerance, torch.zeros_like(tolerance), None
    slacks = criteria(criteria.outputs(data.X, data.Y))[:, criteria.num_objectives :]
    is_flag = (slacks == 0).any(0) & ~(slacks > 0).any(0)
    leeway = slacks.new_full(is_flag.shape, torch.nan)
    least_slack, breaks = 1 - 1.5 * is_flag.to(slacks), is_flag & (slacks < 0)
    if not breaks.any():
        return leeway, least_slack, None
    # The promise is about designs that are nearer to 0 than to the slightest break.
    worst, slightest = slacks.where(breaks, 0.0).amin(0), slacks.where(breaks, -torch.inf).amax(0)
    leeway = (-worst).where(is_broken := breaks.any(0), leeway)
    least_slack = (slightest / leeway / 2).where(is_broken, least_slack)
    return leeway, least_slack, X_measured[~rows_in(X_measured, data.X[breaks.any(-1)])]


def _attempts(
    data: Observations, is_needed: Tensor, X_failed: Tensor, steps: Sequence[int]
) -> Attempts:
    """The results, and then those failures that are not among them."""
    has_failed = data.failed | (rows_in(data.X, X_failed) & data.Y.isnan().any(-1))
    lacks, rows = data.Y.isnan() & is_needed & ~has_failed.unsqueeze(-1), arange(len(data), data.X)
    batch = torch.full_like(rows, -1)
    if steps:
        batch = torch.searchsorted(like(list(steps), rows), rows, right=True)
    attempts = Attempts(data.X, has_failed, lacks, batch)
    if not len(X_failed):
        return attempts
    n = len(X := X_failed[~rows_in(X_failed, data.X[has_failed])])
    blank = lacks.new_zeros(n, lacks.shape[-1])
    return Attempts.cat([attempts, Attempts(X, lacks.new_ones(n), blank, rows.new_full((n,), -1))])


def measurements_of(
    settings: Settings, criteria: Criteria, data: Observations, asked: Tensor | None
) -> MeasurementLog:
    if isinstance(criteria.derived, Risk):
        raise InputError("costs and target_fidelities can't go with a risk measure as objective.")
    prices = settings.prices(k := data.Y.shape[-1])
    if asked is None:  # a model knows only which outputs it was given
        asked = prices.outputs(prices.touched(~data.Y.isnan() | data.failed.unsqueeze(-1)))
    is_needed = prices.touched(_needed(settings, criteria, k))
    return MeasurementLog(prices, data, asked, is_needed | ~is_needed.any())
