"""Whether another model, or another method, would certify far more from the same results."""

from __future__ import annotations

import math
from dataclasses import replace

from botorch_epal.campaign.question.fitter import Fitter
from botorch_epal.campaign.question.posing import pose
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.registry import DEFAULT_METHOD, METHODS
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.exceptions import InputError


@exact_arithmetic()
def model_advice(settings: Settings, analysis: Analysis, knows_noise: bool) -> str:
    """A sentence for each of the two that would at least halve the certificate of a
    user's model."""
    problem, outcome = replace(analysis.problem, epsilon=analysis.epsilon), analysis.outcome
    if outcome.gap <= 1 or settings.delta < TRUST.least_delta:
        return ""
    sentences = []
    if not analysis.method.trusts_fit:
        own = _gap_on_paths(analysis, problem)
        if own < outcome.gap / 2:
            sentences.append(
                f"Most of the certificate is room for error in your model's fit: method='paths', "
                f"which takes the fit on trust, certifies about {own:.2g} ε."
            )
    given = problem.epsilon if settings.epsilon is None else settings.epsilon
    settings = replace(settings, method=DEFAULT_METHOD, epsilon=given)
    if (gap := _gap_of_default_model(settings, analysis, knows_noise)) < outcome.gap / 2:
        sentences.append(
            f"fit_model would help: from the same results it certifies about {gap:.2g} ε, against "
            f"{outcome.gap:.3g} ε here."
        )
    return " ".join(sentences)


def _gap_of_default_model(settings: Settings, analysis: Analysis, knows_noise: bool) -> float:
    problem, data = analysis.problem, analysis.data
    surrogate, criteria = problem.surrogate, problem.criteria
    if (
        isinstance(criteria.derived, Risk)
        or len(data) > TRUST.fitted_designs
        or data.Y.isnan().all(0).any()
    ):
        return math.inf
    if knows_noise:
        slope = surrogate.slope(surrogate.latent(criteria.outputs(data.X, data.Y)))
        data = replace(data, Yvar=(surrogate.noise * slope.square())[:, : data.Y.shape[-1]])
    try:
        ours = read_model(Fitter(settings).fit(data), settings.probes)
    except InputError:
        return math.inf
    return _gap_on_paths(analysis, pose(settings, ours, criteria, data, problem.region.failures.X))


def _gap_on_paths(analysis: Analysis, problem: PosedProblem) -> float:
    return replace(analysis, method=METHODS[DEFAULT_METHOD], problem=problem).certificate.gap
