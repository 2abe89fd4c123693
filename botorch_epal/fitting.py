"""The default model for BoTorch loops."""

from __future__ import annotations

from typing import Any

from botorch.models.model import Model

from botorch_epal.campaign.question.inputs import Numbers
from botorch_epal.campaign.question.question import OF_RUNS, explains_options
from botorch_epal.campaign.question.stating import question_of
from botorch_epal.campaign.run import Run
from botorch_epal.engine.utils.tensors import device_within
from botorch_epal.exceptions import InputError


@explains_options(without=OF_RUNS)
def fit_model(
    train_X: Numbers,
    train_Y: Numbers | None,
    bounds: Numbers | None = None,
    *,
    train_Yvar: Numbers | None = None,
    noise_std: Numbers | None = None,
    model: str = "independent",
    **options: Any,
) -> Model:
    """The model that a run would have of these results, as a fitted BoTorch model.

    It takes designs and gives outputs in your own units. Its batch dimension holds 16 samples of
    the hyperparameters, as in BoTorch's fully Bayesian models. Of a run's options, those about the
    space matter here. So do `maximize`, `objective` and `constraints`, which bear on each output's
    scale. The others may be passed along.

    Args:
        train_X: `n x d` designs, in the order in which they were measured.
        train_Y: `n x m` results, with NaN for what was not measured. None if `train_X` is a table
            by name that holds them.
        train_Yvar: `n x m` variances of the noise. Default None.
        noise_std: A number, or one for each output. 0 is deterministic. By default it is inferred.
        model: "independent" (the default), or "multitask" for correlated outputs.
    """
    if not isinstance(model, str):
        raise InputError(f"model must be 'independent' or 'multitask', got {model!r}.")
    options |= {"bounds": bounds, "model": model, "noise_std": noise_std, "num_initial": 0}
    run = Run.of(question_of(device_within(train_X), **options))
    run.tell(train_X, train_Y, train_Yvar)
    if (fitted := run.fit()) is None:
        raise InputError("train_Y must hold at least one value of each output.")
    return fitted
