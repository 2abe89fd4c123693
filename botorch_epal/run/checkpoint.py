"""The saved form of a run: a NumPy `.npz` archive of arrays, with one JSON header.

Nothing in it is pickled, so loading runs no code. docs/checkpoints.md describes the format.
"""

from __future__ import annotations

import dataclasses
import json
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_epal.exceptions import CheckpointError
from botorch_epal.methods.criteria import Criteria
from botorch_epal.methods.paper.nodes import Nodes, Schedule
from botorch_epal.methods.paper.step import PaperState
from botorch_epal.methods.problem import Goal
from botorch_epal.models.single import Hyperparameters
from botorch_epal.run.modeling import Modeler, ModelFactory
from botorch_epal.run.observations import Observations
from botorch_epal.run.settings import Settings
from botorch_epal.run.state import RunState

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
        "pending": state.pending,
        "hyperparameters": modeler.hyperparameters,
        "fitted_at": modeler.fitted_at,
        "restarted_at": modeler.restarted_at,
        "num_drawn": state.num_drawn,
        "analysed_at": state.analysed_at,
        "history": {str(n): list(values) for n, values in state.history.items()},
        "paper": state.paper,
    }
    return _map_tensors(saved, torch.clone)


def from_state_dict(
    saved: dict[str, Any],
    model: ModelFactory | None,
    objective: Any,
    constraints: Any,
    device: torch.device | str | None,
) -> RunState:
    _check_header(saved, "The state")
    try:
        device = torch.device(device or saved["device"])
        if device.type == "cuda" and not torch.cuda.is_available():
            raise CheckpointError(f"{device} is not available. Pass device='cpu' to load.")
        saved = _map_tensors(saved, lambda tensor: tensor.to(device, copy=True))
        return _restore(saved, model, objective, constraints)
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"The saved run is incomplete: {error!r}.") from error


def _restore(
    saved: dict[str, Any], model: ModelFactory | None, objective: Any, constraints: Any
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
            criteria = Criteria(criteria.num_objectives, **saved["affine"])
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
    )


def _affine_callables(options: dict[str, Any], weight: Tensor, offset: Tensor) -> tuple[Any, list]:
    m = len(offset) - options["constraints"]
    signs = weight.new_tensor([1.0 if flag else -1.0 for flag in options["maximize"]])

    def objective(Y: Tensor) -> Tensor:
        return signs * (Y @ weight[:, :m] + offset[:m])

    constraints = [lambda Y, i=i: -(Y @ weight[:, i] + offset[i]) for i in range(m, len(offset))]
    return objective if options["objective"] else None, constraints


def differences(a: dict[str, Any], b: dict[str, Any], keys: Any) -> list[str]:
    """The options among `keys` in which two saved runs differ."""

    def same(x: Any, y: Any) -> bool:
        if isinstance(x, Tensor) and isinstance(y, Tensor):
            return torch.equal(x.cpu(), y.cpu())
        if isinstance(x, dict) and isinstance(y, dict):
            return x.keys() == y.keys() and all(same(x[key], y[key]) for key in x)
        return type(x) is type(y) and x == y

    return [key for key in keys if not same(a["options"].get(key), b["options"].get(key))]


def write(saved: dict[str, Any], path: str | os.PathLike[str]) -> None:
    path = Path(path).resolve()
    exists = path.exists() and path.stat().st_size > 0
    if exists and (changed := differences(saved, read(path), SPACE_KEYS)):
        raise CheckpointError(
            f"{path} holds a different problem (its {', '.join(changed)} differ), so it was not "
            "overwritten. Choose another file."
        )
    arrays: dict[str, Any] = {}

    def store(tensor: Tensor) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.cpu().numpy()
        return {"__array__": name}

    header = json.dumps(_map_tensors(saved, store)).encode()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("wb") as file:
            np.savez(file, header=np.frombuffer(header, dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)

            def fetch(entry: dict[str, Any]) -> Any:
                name = entry.get("__array__")
                return entry if name is None else torch.as_tensor(archive[name], device="cpu")

            saved = json.loads(archive["header"].tobytes(), object_hook=fetch)
        except (
            EOFError,
            LookupError,
            OSError,
            RuntimeError,
            ValueError,
            zipfile.BadZipFile,
        ) as error:
            raise CheckpointError(
                f"{path} is truncated, damaged or not a botorch_epal checkpoint. "
                "It was left as it is."
            ) from error
    _check_header(saved, str(path))
    return saved


def _check_header(saved: Any, name: str) -> None:
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise CheckpointError(f"{name} is not a botorch_epal checkpoint.")
    if saved.get("version") not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{name} has format version {saved.get('version')}, newer than the {VERSION} that this "
            "release reads. Upgrade botorch_epal."
        )


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _map_tensors(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """Also turns dataclasses into dictionaries."""
    if isinstance(value, Tensor):
        return function(value)
    if dataclasses.is_dataclass(value):
        value = _fields(value)
    if isinstance(value, dict):
        return {key: _map_tensors(item, function) for key, item in value.items()}
    return list(value) if isinstance(value, list) else value
