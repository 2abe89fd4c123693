"""What a fitted model proves, whoever chose its data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.question.compiling import settings_of, with_num_outputs
from botorch_epal.campaign.question.inputs import Numbers
from botorch_epal.campaign.question.posing import pose
from botorch_epal.campaign.question.question import OF_RUNS, OPTIONS, explains_options
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.stating import check_known, question_of
from botorch_epal.campaign.trials.observations import record_of
from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.models.default import DefaultModel
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.registry import METHODS, POLICIES, ROBUST_METHOD, method_for_model
from botorch_epal.engine.surrogates.model import (
    EnsembleModel,
    accelerator_of,
    has_known_noise,
    read_model,
    training_data,
)
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult
from botorch_epal.results.advice import model_advice
from botorch_epal.results.assembly import assemble
from botorch_epal.results.told import Told
from botorch_epal.results.voice import LOOP


@explains_options(without=OF_RUNS)
def certify(
    model: Model,
    bounds: Numbers | None = None,
    *,
    X_failed: Numbers | None = None,
    **options: Any,
) -> ParetoResult:
    """The Pareto set of a fitted BoTorch model, and the ε that the model certifies for it.

    Args:
        model: Any BoTorch model over the inputs of `bounds`. It is not changed.
        X_failed: Designs whose evaluation failed, in all outputs or in some. Default None.
    """
    return conclude(*analyse_model(model, bounds, X_failed, options), model)


@exact_arithmetic()
def analyse_model(
    model: Model, bounds: Numbers | None, X_failed: Numbers | None, options: dict[str, Any]
) -> tuple[Settings, Analysis]:
    check_known(options, {*OPTIONS} - {*OF_RUNS})
    device = accelerator_of(model)
    # The same model gives the same answer, so there is no reason to draw a seed.
    defaults = {"seed": options.get("seed") or 0, "method": options.get("method") or ROBUST_METHOD}
    settings = settings_of(question_of(device, bounds=bounds, **options | defaults))
    surrogate = read_model(model, settings.probes)
    settings = with_num_outputs(settings, surrogate.num_outputs)
    is_ours = isinstance(model, DefaultModel)
    if settings.earlier and not (is_ours and model.has_earlier):
        raise InputError(
            "earlier can't teach a model that is fitted already. Pass it to fit_model."
        )
    if settings.known and sum(surrogate.is_input) < len(settings.exact_outputs):
        raise InputError("known must be part of the model. Pass it to fit_model too.")
    targets = settings.fidelities.target if settings.fidelities else {}
    if is_ours and (lacking := [i for i in model.fidelity_inputs if i not in targets]):
        raise InputError(
            f"The model was fitted with inputs {lacking} as fidelities. Pass the same "
            "target_fidelities here, or cheap levels would be returned as designs."
        )
    if not options.get("method"):
        settings = settings.replaced(method=method_for_model(surrogate, settings.delta))
    data = Observations(*training_data(model, surrogate, settings.probes))
    _check_not_normalised(data.X, settings.bounds)
    criteria = settings.criteria(surrogate.num_outputs)
    problem = pose(settings, surrogate, criteria, data, settings.designs("X_failed", X_failed))
    method = METHODS[settings.method]
    policy = POLICIES[settings.policy] if settings.policy else method.drop_in_policy
    preference = settings.preference(criteria, surrogate.num_outputs)
    return settings, Analysis(method, problem, data, settings.num_initial, policy, None, preference)


def _check_not_normalised(X: Tensor, bounds: Tensor) -> None:
    margin = 0.01 * (bounds[1] - bounds[0])
    is_inside = ((X - X.clamp(*bounds)).abs() <= margin).all(-1)
    is_in_unit_cube = [((x - 0.5).abs() <= 0.51).all() for x in (X, bounds)]
    if len(X) and not is_inside.any() and is_in_unit_cube[0] and not is_in_unit_cube[1]:
        raise InputError(
            f"The model's {len(X)} training designs lie in the unit cube, and none within the "
            "bounds. If it was trained on normalised inputs, pass the unit cube as bounds. If not, "
            "give it a result within them."
        )


@exact_arithmetic()
def conclude(settings: Settings, analysis: Analysis, model: Model) -> ParetoResult:
    data, status = analysis.data, analysis.status
    result = assemble(Told(settings, data.Y, record_of(settings, data), LOOP), analysis, status, {})
    if status != Status.running or isinstance(model, EnsembleModel) or not len(data):
        return result
    return replace(
        result, _advice=partial(model_advice, settings, analysis, has_known_noise(model))
    )
