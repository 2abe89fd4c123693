"""A run as nested dictionaries of tensors and plain values, in this version and earlier ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from botorch_epal.exceptions import CheckpointError
from botorch_epal.methods.criteria import Affine
from botorch_epal.methods.paper.nodes import Nodes, Schedule
from botorch_epal.methods.paper.step import PaperState
from botorch_epal.methods.problem import Goal
from botorch_epal.models.fitter import Modeler, ModelFactory
from botorch_epal.models.single import Hyperparameters
from botorch_epal.options.inputs import MAX_LEVELS, as_curves
from botorch_epal.options.settings import Settings
from botorch_epal.record.observations import Observations
from botorch_epal.run.state import RunState
from botorch_epal.spaces.names import Names

FORMAT, VERSION = "botorch_epal", 3
FIT_KEYS = ("nu", "values", "shift", "scale")
SPACE_KEYS = ("bounds", "choices", "levels", "categorical", "inequalities")


def to_state_dict(state: RunState) -> dict[str, Any]:
    modeler, settings, criteria = state.modeler, state.modeler.settings, state.criteria
    options = _fields(settings) | {
        "dtype": str(settings.dtype).removeprefix("torch."),
        "levels": {str(i): values for i, values in settings.levels.items()},
        "objective": settings.objective is not None,
        "constraints": len(settings.constraints),
        "curves": len(settings.curves),
        "fixed": {str(i): value for i, value in settings.fixed.items()},
        "names": settings.names.to_plain(),
        "model": modeler.model if modeler.is_default else "custom",
        "num_initial": state.num_initial,
        "noise_std": state.noise_std,
    }
    saved = {
        "format": FORMAT,
        "version": VERSION,
        "device": str(settings.bounds.device),
        "options": options,
        "affine": None
        if criteria is None or criteria.function
        else {"weight": criteria.weight, "offset": criteria.offset},
        "data": state.data,
        "removed": state.removed,
        "pending": state.pending,
        "hyperparameters": modeler.hyperparameters,
        "fitted_at": modeler.fitted_at,
        "restarted_at": modeler.restarted_at,
        "num_drawn": state.num_drawn,
        "analysed_at": state.analysed_at,
        "history": {str(n): list(values) for n, values in state.history.items()},
        "paper": state.paper,
    }
    return map_tensors(saved, torch.clone)


def from_state_dict(
    saved: dict[str, Any],
    model: ModelFactory | None,
    objective: Any,
    constraints: Any,
    curves: Any,
    device: torch.device | str | None,
) -> RunState:
    saved = upgraded(saved, "The state")
    try:
        device = torch.device(device or saved["device"])
        if device.type == "cuda" and not torch.cuda.is_available():
            raise CheckpointError(f"{device} is not available. Pass device='cpu' to load.")
        saved = map_tensors(saved, lambda tensor: tensor.to(device, copy=True))
        return _restore(saved, model, objective, constraints, as_curves(curves))
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"The saved run is incomplete: {error!r}.") from error


def _restore(
    saved: dict[str, Any],
    model: ModelFactory | None,
    objective: Any,
    constraints: Any,
    curves: list,
) -> RunState:
    options = dict(saved["options"])
    kind, num_initial, noise_std = (options.pop(k) for k in ("model", "num_initial", "noise_std"))
    if (kind == "custom") != (model is not None):
        wanted = "its model function: pass it as model=" if model is None else "no model="
        raise CheckpointError(f"This run was saved with a {kind} model and needs {wanted}.")
    if objective is None and constraints is None and saved["affine"] is not None:
        objective, constraints = _affine_callables(options, **saved["affine"])
    if (objective is not None, len(constraints or ())) != (
        options["objective"],
        options["constraints"],
    ):
        raise CheckpointError(
            f"This run had {'an' if options['objective'] else 'no'} objective and "
            f"{options['constraints']} constraints. Pass the same objective= and constraints=."
        )
    if len(curves) != options["curves"]:
        raise CheckpointError(
            f"This run had {options['curves']} nonlinear_inequality_constraints. Pass them again."
        )
    options.update(curves=curves, names=Names.from_plain(options["names"]))
    options["fixed"] = {int(i): value for i, value in options["fixed"].items()}
    options["dtype"] = getattr(torch, options["dtype"])
    options["levels"] = {int(i): values for i, values in options["levels"].items()}
    options.update(objective=objective, constraints=list(constraints or ()))
    settings = Settings(**options)
    # Versions 1 and 2 also hold prediction errors, which are now read from the model.
    data, criteria = Observations(*(saved["data"][key] for key in ("X", "Y", "Yvar"))), None
    if len(data):
        criteria = settings.criteria(data.Y.shape[-1])
        if saved["affine"] is not None:
            if not all(torch.allclose(getattr(criteria, k), v) for k, v in saved["affine"].items()):
                raise CheckpointError("The saved run has a different objective or constraints.")
            criteria = dataclasses.replace(criteria, **saved["affine"])
    # Version 2 may also hold the fit of a second kernel for pools, beside the one that is read.
    fitted, paper = saved["hyperparameters"], saved["paper"]
    if paper is not None:
        schedule = Schedule(**paper["schedule"] | {"goal": Goal(**paper["schedule"]["goal"])})
        nodes = {name: Nodes(**paper[name]) for name in ("active", "dropped")}
        paper = PaperState(**paper | nodes | {"schedule": schedule})
    modeler = Modeler(
        settings,
        model or kind,
        None if fitted is None else Hyperparameters(*(fitted[key] for key in FIT_KEYS)),
        saved["fitted_at"],
        saved["restarted_at"],
    )
    return RunState(
        modeler=modeler,
        num_initial=num_initial,
        noise_std=noise_std,
        data=data,
        pending=saved["pending"],
        criteria=criteria,
        num_drawn=saved["num_drawn"],
        analysed_at=saved["analysed_at"],
        history={int(n): values for n, values in saved["history"].items()},
        paper=paper,
        removed=None if saved["removed"] is None else Observations(**saved["removed"]),
    )


def _affine_callables(options: dict[str, Any], weight: Tensor, offset: Tensor) -> tuple[Any, list]:
    m = len(offset) - options["constraints"]
    signs = weight.new_tensor([1.0 if flag else -1.0 for flag in options["maximize"]])
    objective = Affine(signs * weight[:, :m], signs * offset[:m])
    constraints = [Affine(-weight[:, i], -offset[i]) for i in range(m, len(offset))]
    return objective if options["objective"] else None, constraints


def differences(a: dict[str, Any], b: dict[str, Any], keys: Any) -> list[str]:
    """The options among `keys` in which two saved runs differ."""

    def same(x: Any, y: Any) -> bool:
        if isinstance(x, Tensor) and isinstance(y, Tensor):
            return torch.equal(x.cpu().nan_to_num(-1.0), y.cpu().nan_to_num(-1.0))
        if isinstance(x, dict) and isinstance(y, dict):
            return x.keys() == y.keys() and all(same(x[key], y[key]) for key in x)
        return type(x) is type(y) and x == y

    return [key for key in keys if not same(a["options"].get(key), b["options"].get(key))]


def upgraded(saved: Any, name: str) -> dict[str, Any]:
    """`saved` with every key of the current version."""
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise CheckpointError(f"{name} is not a botorch_epal checkpoint.")
    if saved.get("version") not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{name} has format version {saved.get('version')}, newer than the {VERSION} that this "
            "release reads. Upgrade botorch_epal."
        )
    if saved["version"] == VERSION:
        return saved
    try:
        options, levels = saved["options"], saved["options"]["levels"]
        integers = [
            int(i)
            for i, values in levels.items()
            if len(values) > MAX_LEVELS + 1 and (values.diff() == 1).all() and values[0] % 1 == 0
        ]
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{name} is incomplete: {error!r}.") from error
    integers = sorted(integers) * (options.get("choices") is None)
    listed = {i: values for i, values in levels.items() if int(i) not in integers}
    added = {"levels": listed, "integers": integers, "confirm": False, "log_dims": []}
    added |= {"fixed": {}, "curves": 0, "names": Names().to_plain()}
    return saved | {"version": VERSION, "removed": None, "options": options | added}


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def map_tensors(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """Also turns dataclasses into dictionaries."""
    if isinstance(value, Tensor):
        return function(value)
    if dataclasses.is_dataclass(value):
        value = _fields(value)
    if isinstance(value, dict):
        return {key: map_tensors(item, function) for key, item in value.items()}
    return list(value) if isinstance(value, list) else value
