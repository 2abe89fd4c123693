"""A run as nested dictionaries of tensors and plain values."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_epal.campaign.io import codec
from botorch_epal.campaign.io.migrations import FORMAT, VERSION, upgraded
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.plain import from_json, to_json
from botorch_epal.campaign.question.fitter import Fitter
from botorch_epal.campaign.question.functions import WeightedSum, WeightedSums
from botorch_epal.campaign.question.inputs import as_curves, as_device
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.state import RunState
from botorch_epal.engine.methods.criteria import Affine
from botorch_epal.engine.methods.paper.certificate import PaperState
from botorch_epal.engine.methods.paper.nodes import Nodes, Schedule
from botorch_epal.engine.methods.problem import Goal
from botorch_epal.exceptions import AbsentFunction, CheckpointError, InputError

FIT_KEYS = ("nu", "values", "shift", "scale")
# What a checkpoint has in place of a function of the user's.
CUSTOM = "custom"
# Options that hold the user's own keys and values.
AS_JSON = ("costs", "target_fidelities", "earlier")


@dataclass(frozen=True)
class Code:
    """The user's functions, which a checkpoint never holds."""

    model: Any = None
    objective: Any = None
    constraints: Any = None
    curves: Any = None
    fidelity_cost: Any = None

    @staticmethod
    def of(state: RunState) -> Code:
        settings, model = state.settings, state.fitter.model
        own = None if isinstance(model, str) else model
        cost = settings.fidelity_cost if callable(settings.fidelity_cost) else None
        return Code(own, settings.objective, settings.constraints, settings.curves, cost)

    def picklable(self) -> Code:
        """Without the functions that can't be pickled."""
        has_goal = _pickles((self.objective, self.constraints))
        return Code(
            self.model if _pickles(self.model) else None,
            self.objective if has_goal else None,
            self.constraints if has_goal else None,
            self.curves if _pickles(self.curves) else None,
            self.fidelity_cost if _pickles(self.fidelity_cost) else None,
        )

    def lacking(self, saved: dict[str, Any]) -> list[str]:
        """The arguments of `load` that the saved run needs, and that are not here."""
        options = saved["options"]
        has_goal = self.objective is not None or self.constraints or saved["affine"] is not None
        needs = {
            "model": options["model"] == CUSTOM and self.model is None,
            "objective": options["objective"] and not has_goal,
            "constraints": options["constraints"] and not has_goal,
            "nonlinear_inequality_constraints": options["curves"] and not self.curves,
            "fidelity_cost": options["fidelity_cost"] == CUSTOM and self.fidelity_cost is None,
        }
        return [name for name, is_needed in needs.items() if is_needed]

    def or_stand_ins(self, saved: dict[str, Any]) -> Code:
        """With a stand-in for each function that is lacking. The record can then be used."""
        lacking, options = self.lacking(saved), saved["options"]
        stand_ins: dict[str, Any] = {
            "model": _Absent("model"),
            "objective": _Absent("objective"),
            "fidelity_cost": _Absent("fidelity_cost"),
            "constraints": [_Absent("constraints")] * options["constraints"],
        }
        code = replace(self, **{name: stand_ins[name] for name in lacking if name in stand_ins})
        if "nonlinear_inequality_constraints" in lacking:
            return replace(
                code, curves=[_Absent("nonlinear_inequality_constraints")] * options["curves"]
            )
        return code


@dataclass(frozen=True)
class _Absent:
    name: str

    def __call__(self, *args: Any) -> Any:
        raise AbsentFunction(
            f"This copy of the run lacks its {self.name}. Pass that to AdaptiveEpsilonPAL.load, "
            "with the copy's state_dict()."
        )


def options_of(state: RunState) -> dict[str, Any]:
    settings, model = state.settings, state.fitter.model
    return codec.fields_of(settings) | {
        "dtype": str(settings.dtype).removeprefix("torch."),
        "levels": {str(i): values for i, values in settings.levels.items()},
        "objective": settings.objective is not None,
        "constraints": len(settings.constraints),
        "curves": len(settings.curves),
        "fixed": {str(i): value for i, value in settings.fixed.items()},
        "names": codec.names_to_json(settings.names),
        "limits": to_json(list(settings.limits.items())),
        **{key: to_json(getattr(settings, key)) for key in AS_JSON},
        "fidelity_cost": CUSTOM
        if callable(settings.fidelity_cost)
        else to_json(settings.fidelity_cost),
        "model": model if isinstance(model, str) else CUSTOM,
        "num_initial": state.num_initial,
        "noise_std": state.noise_std,
    }


def to_state_dict(state: RunState) -> dict[str, Any]:
    fitter, criteria = state.fitter, state.criteria
    is_affine = criteria is not None and criteria.function is None and criteria.derived is None
    saved = {
        "format": FORMAT,
        "version": VERSION,
        "device": str(state.settings.bounds.device),
        "options": options_of(state),
        "affine": {key: getattr(criteria, key) for key in ("weight", "offset")}
        if is_affine
        else None,
        "record": codec.record_to_json(state.record),
        # These two follow from the record. They are for programs that read a file with NumPy.
        "data": state.data,
        "pending": state.pending_designs(),
        "hyperparameters": fitter.saved,
        "history": {str(n): list(values) for n, values in state.history.items()},
        "paper": state.paper,
        "is_out_of_budget": state.is_out_of_budget,
        "earlier_spaces": list(state.earlier_spaces),
    }
    return codec.map_tensors(saved, torch.clone)


def from_state_dict(
    saved: dict[str, Any], code: Code, device: torch.device | str | None
) -> RunState:
    saved = upgraded(saved, "The state")
    try:
        try:
            device = as_device(device or saved["device"])
        except InputError as error:
            raise CheckpointError(f"{error} Pass device='cpu' to load.") from None
        return _restore(codec.map_tensors(saved, lambda x: x.to(device, copy=True)), code)
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"The saved run is incomplete: {error!r}.") from error


def _restore(saved: dict[str, Any], code: Code) -> RunState:
    options, affine = dict(saved["options"]), saved["affine"]
    kind, num_initial, noise_std = (options.pop(k) for k in ("model", "num_initial", "noise_std"))
    if (kind == CUSTOM) != (code.model is not None):
        wanted = "its model function: pass it as model=" if code.model is None else "no model="
        raise CheckpointError(f"This run was saved with a {kind} model and needs {wanted}.")
    settings = _settings(options, affine, code)
    fitted, paper = saved["hyperparameters"], saved["paper"]
    if paper is not None:
        schedule = Schedule(**paper["schedule"] | {"goal": Goal(**paper["schedule"]["goal"])})
        nodes = {name: Nodes(**paper[name]) for name in ("active", "dropped")}
        paper = PaperState(**paper | nodes | {"schedule": schedule})
    fitter = Fitter(settings, code.model or kind, fitted and {key: fitted[key] for key in FIT_KEYS})
    state = RunState.of(fitter, num_initial, noise_std, codec.record_from_json(saved["record"]))
    if affine is not None and (criteria := state.criteria) is not None:
        if not all(torch.allclose(getattr(criteria, key), x) for key, x in affine.items()):
            raise CheckpointError("The saved run has a different objective or constraints.")
        state = replace(state, criteria=replace(criteria, **affine))
    return replace(
        state,
        history={int(n): values for n, values in saved["history"].items()},
        paper=paper,
        is_out_of_budget=saved["is_out_of_budget"],
        earlier_spaces=tuple(saved["earlier_spaces"]),
    )


def _settings(options: dict[str, Any], affine: dict[str, Tensor] | None, code: Code) -> Settings:
    names, curves = codec.names_from_json(options["names"]), as_curves(code.curves)
    objective, constraints = code.objective, code.constraints
    if objective is None and constraints is None and affine is not None:
        objective, constraints = _affine_functions(options, names, **affine)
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
    if (has_function := options["fidelity_cost"] == CUSTOM) and not callable(code.fidelity_cost):
        raise CheckpointError("This run had a function as its fidelity_cost. Pass it again.")
    restored: dict[str, Any] = {
        **{key: from_json(options[key]) for key in AS_JSON},
        "fidelity_cost": code.fidelity_cost
        if has_function
        else from_json(options["fidelity_cost"]),
        "objective": objective,
        "constraints": list(constraints or ()),
        "curves": curves,
        "names": names,
        "dtype": getattr(torch, options["dtype"]),
        "limits": dict(from_json(options["limits"])),
    }
    by_input: dict[str, Any] = {
        key: {int(i): x for i, x in options[key].items()} for key in ("fixed", "levels")
    }
    return Settings(**options | restored | by_input)


def _affine_functions(
    options: dict[str, Any], names: Names, weight: Tensor, offset: Tensor
) -> tuple[Any, list[Any]]:
    """The objective and constraints that the saved coefficients stand for."""
    m = len(offset) - options["constraints"]
    signs = -torch.ones_like(offset)
    signs[:m] = weight.new_tensor([1.0 if flag else -1.0 for flag in options["maximize"]])
    weight, offset = signs * weight, signs * offset
    objective: Any = Affine(weight[:, :m], offset[:m])
    functions: list[Any] = list(map(Affine, weight.T, offset))
    if names.is_named and names.outputs:
        for i, (column, constant) in enumerate(
            zip(weight.T.tolist(), offset.tolist(), strict=True)
        ):
            terms = {name: w for name, w in zip(names.outputs, column, strict=True) if w}
            functions[i] = WeightedSum(terms or {names.outputs[0]: 0.0}, constant)
        objective = WeightedSums(dict(zip(names.objectives or (), functions, strict=False)))
    return objective if options["objective"] else None, functions[m:]


def differences(a: dict[str, Any], b: dict[str, Any], keys: Any) -> list[str]:
    """The options among `keys` in which two saved runs differ."""

    def same(x: Any, y: Any) -> bool:
        if isinstance(x, Tensor) and isinstance(y, Tensor):
            return torch.equal(x.cpu().nan_to_num(-1.0), y.cpu().nan_to_num(-1.0))
        if isinstance(x, dict) and isinstance(y, dict):
            return x.keys() == y.keys() and all(same(x[key], y[key]) for key in x)
        return type(x) is type(y) and x == y

    return [key for key in keys if not same(a["options"].get(key), b["options"].get(key))]


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (AttributeError, TypeError, pickle.PicklingError):
        return False
    return True
