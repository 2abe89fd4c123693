"""Runs and models from what an earlier release pickled of them."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch

from botorch_epal.campaign.io import codec
from botorch_epal.campaign.io.checkpoint import CUSTOM, Code, from_state_dict
from botorch_epal.campaign.io.migrations import FORMAT
from botorch_epal.campaign.io.remains import Remains, as_dataclass, become
from botorch_epal.campaign.names.plain import to_json
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.run import Run
from botorch_epal.engine.models.averaged import AveragedFit
from botorch_epal.engine.models.default import DefaultModel, Layout
from botorch_epal.engine.models.single import SingleFit
from botorch_epal.engine.models.training_set import Geometry, TrainingSet
from botorch_epal.engine.utils.tensors import exact_arithmetic, like
from botorch_epal.engine.utils.warp import InputWarp


def run_in(attributes: dict[str, Any]) -> Run:
    """The run of a pickled optimiser. An earlier one goes through its release's checkpoint."""
    if isinstance(run := attributes.get("_run"), Run):
        return run
    state = vars(attributes["_state"] if run is None else run.state)
    fitter = vars(state.get("fitter") or state["modeler"])
    settings, model = vars(fitter["settings"]), fitter["model"]
    is_affine = (criteria := state["criteria"]) is not None and criteria.function is None
    options = _options(settings) | {key: state[key] for key in ("num_initial", "noise_std")}
    saved = {
        "format": FORMAT,
        "version": 4 if "record" in state else 3 if "names" in settings else 2,
        "device": str(settings["bounds"].device),
        "options": options | {"model": model if isinstance(model, str) else CUSTOM},
        "affine": {"weight": criteria.weight, "offset": criteria.offset} if is_affine else None,
        "hyperparameters": _as_dicts(fitter.get("saved", fitter.get("hyperparameters"))),
        "record": codec.record_to_json(state["record"]) if "record" in state else None,
        **{key: _as_dicts(state.get(key)) for key in ("data", "removed", "pending", "paper")},
        **{key: state.get(key) for key in ("history", "is_out_of_budget", "earlier_spaces")},
    }
    functions = (settings.get(key) for key in ("objective", "constraints", "curves"))
    code = Code(None if isinstance(model, str) else model, *functions)
    return Run(from_state_dict(saved, code, None))


def _options(settings: dict[str, Any]) -> dict[str, Any]:
    def by_input(values: dict[int, Any]) -> dict[str, Any]:
        return {str(i): value for i, value in values.items()}

    encoders: dict[str, Any] = {
        "dtype": lambda dtype: str(dtype).removeprefix("torch."),
        "levels": by_input,
        "fixed": by_input,
        "objective": lambda function: function is not None,
        "constraints": len,
        "curves": len,
        "names": codec.names_to_json,
        "limits": lambda limits: to_json(list(limits.items())),
    }
    keys = [field.name for field in dataclasses.fields(Settings) if field.name in settings]
    return {key: encoders[key](settings[key]) if key in encoders else settings[key] for key in keys}


def _as_dicts(value: Any) -> Any:
    if not isinstance(value, Remains):
        return value
    return {name: _as_dicts(part) for name, part in vars(value).items()}


@exact_arithmetic()
def refit(old: Any) -> None:
    """Turn the remains of a default model into today's, fitted to the same results."""
    given = old._buffers
    X, Y, Yvar = (given[f"train_{name}"].double() for name in ("X", "Y", "Yvar"))
    known, k, space = old._known, Y.shape[-1], old._fitted.geometry
    order = [j for j in range(k) if j not in known]
    warp = as_dataclass(InputWarp, space.warp)
    geometry = Geometry(warp, like(space.on_log_scale, warp.is_categorical), space.is_pool)
    is_multitask = any(group.stop - group.start > 1 for group in old._fitted.groups)
    Y, Yvar = Y[:, order], Yvar[:, order]
    data = TrainingSet(geometry, is_multitask, X, Y, Yvar, torch.ones_like(Y[0]))
    outputs = list(map([*order, *known].index, range(k)))
    layout = Layout(list(known.values()), outputs, old._conditions)
    fitter = SingleFit if type(old._fitted).__name__ == "SingleFit" else AveragedFit
    become(old, DefaultModel.fit(fitter, data, layout).to(given["train_X"]))
