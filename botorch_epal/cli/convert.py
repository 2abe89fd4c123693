"""`botorch-epal convert`: the trials and the question in a pickle of any release."""

from __future__ import annotations

import functools
import io
import pickle
import types
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from botorch_epal.campaign.io import checkpoint, migrations, saving
from botorch_epal.campaign.run import Run
from botorch_epal.engine.utils.warp import signed_exp
from botorch_epal.exceptions import InputError

# Classes from anywhere else may have moved or gone, and none of the user's code is needed.
LIBRARIES = {"builtins", "collections", "copyreg", "datetime", "dateutil", "decimal", "functools"}
LIBRARIES |= {"numpy", "pandas", "pyarrow", "pytz", "torch", "zoneinfo", "_codecs", "__builtin__"}
RUNS = ("AdaptiveEpsilonPAL", "RescuedRun", "_revived")
RESULTS = ("ParetoResult", "DefaultModel")
PARTIAL = (
    "It comes from a result or a model, which doesn't keep the whole question: noise, costs and "
    "earlier campaigns are never there, and in the oldest, nor are levels, constraints "
    "on inputs or an objective function. Load it, and state those again with update()."
)


def convert(old: Path, new: Path) -> None:
    """A pickle that holds several runs or results gives a numbered file for each."""
    found = list(_instances(_unpickled(old), (*RUNS, *RESULTS), set()))
    if not found:
        raise InputError(f"{old} holds no optimiser, result or model of botorch_epal.")
    numbered = [new.with_stem(f"{new.stem}-{i + 1}") for i in range(len(found))]
    paths = numbered if len(found) > 1 else [new]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists, so it was not overwritten.")
    for item, path in zip(found, paths, strict=True):
        is_run = type(item).__name__ in RUNS
        stored = _of_run(item) if is_run else _of_result(item)
        state = checkpoint.from_state_dict(stored, device="cpu")
        saving.save(Run(state), path)
        print(f"Wrote {path}, with {len(state.record.trials)} trials.")
        if not is_run:
            print(PARTIAL)
        if options := checkpoint.lacking(state):
            print(f"To go on, pass your {' and '.join(options)} to AdaptiveEpsilonPAL.load.")


class _AnyMethod(type):
    """A pickle names a method as an attribute of its class or object."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return Remains


class Remains(metaclass=_AnyMethod):
    """The arguments and attributes of an object, without its class."""

    def __new__(cls, *arguments: Any, **_: Any) -> Remains:
        vars(remains := super().__new__(cls))["arguments"] = arguments
        return remains

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})

    def __getattr__(self, name: str) -> Any:
        return type(Remains).__getattr__(Remains, name)

    def __call__(self, *arguments: Any) -> Remains:
        return Remains(*arguments)

    def __setitem__(self, key: Any, value: Any) -> None: ...


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("torch.storage", "_load_from_bytes"):  # they may be a GPU's
            return lambda data: torch.load(io.BytesIO(data), "cpu", weights_only=True)
        if module.partition(".")[0] in LIBRARIES:
            return super().find_class(module, name)
        return _AnyMethod(name, (Remains,), {})


def _unpickled(path: Path) -> Any:
    with path.open("rb") as file:
        try:
            if not zipfile.is_zipfile(path) or file.peek(2)[:2] != b"PK":
                return _Unpickler(file).load()
            module: Any = types.SimpleNamespace(Unpickler=_Unpickler, __name__="pickle")
            return torch.load(file, "cpu", module, weights_only=False)  # from torch.save
        except Exception as error:  # a pickle raises whatever its contents do
            raise InputError(f"{path} can't be read as a pickle: {error!r}") from None


def _instances(value: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[Remains]:
    """The outermost objects whose classes have these names."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Remains) and type(value).__name__ in names:
        yield value
        return
    parts = value.args if isinstance(value, functools.partial) else value
    parts = vars(value) if isinstance(value, Remains | BaseException) else parts
    parts = list(parts.values()) if isinstance(parts, dict) else parts
    for part in parts if isinstance(parts, list | tuple) else ():
        yield from _instances(part, names, seen)


def _plain(value: Any) -> Any:
    """With a dict for each object, and the text of each state."""
    if isinstance(value, Remains):
        parts = {key: x for key, x in vars(value).items() if key != "arguments"}
        return value.arguments[0] if type(value).__name__ == "State" else _plain(parts)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _first(within: Any, *names: str) -> dict[str, Any]:
    return next(map(vars, _instances(within, names, set())), {})


def _record(within: Any) -> dict[str, Any] | None:
    record = _plain(_first(within, "Record"))
    return record | {"sheets": list(record.get("sheets", {}).values())} if record else None


def _affine(criteria: Any) -> dict[str, Any] | None:
    parts = vars(criteria) if criteria else {"function": True}
    is_affine = parts["function"] is None and parts.get("derived") is None
    return {key: parts[key] for key in ("weight", "offset")} if is_affine else None


def _of_run(run: Remains) -> dict[str, Any]:
    if type(run).__name__ == "_revived":
        return run.arguments[0]
    state = _first(run, "RunState")
    fitter = vars(state.get("fitter") or state["modeler"])
    settings = vars(fitter["settings"])
    options = {key: x for key, x in settings.items() if not isinstance(x, Remains)}
    options |= {key: state[key] for key in ("num_initial", "noise_std")}
    options |= {key: len(settings.get(key, ())) for key in ("constraints", "curves")}
    options |= {"names": _plain(settings.get("names", {})), "objective": settings["objective"]}
    for key, value in (
        ("model", fitter["model"]),
        ("fidelity_cost", settings.get("fidelity_cost")),
    ):
        options[key] = value if isinstance(value, str | dict | None) else "custom"
    parts = ("data", "removed", "pending", "paper", "history", "is_out_of_budget")
    saved = {key: _plain(state.get(key)) for key in parts} | {"record": _record(state)}
    return _checkpoint(saved, options, state["criteria"])


def _of_result(remains: Remains) -> dict[str, Any]:
    result, problem = vars(remains), _first(remains, "Problem", "PosedProblem")
    told = result.get("_buffers", result)
    X, Y = told["train_X"].double(), told["train_Y"].double()
    Yvar = told.get("train_Yvar", torch.full_like(Y, torch.nan)).double()
    names = _plain(_first(remains, "Names"))
    options = dict.fromkeys(["max_depth", "max_cells", "method", "noise_std"]) | {
        "dtype": told["train_X"].dtype,
        "model": "independent",
        "seed": 0,
        "num_initial": min(len(X), 2 * X.shape[-1] + 2),
        **_space(result, vars(problem["space"]) if problem else {}, names, X),
        **_goal(result, problem, names, Y.shape[-1]),
    }
    saved = {"data": {"X": X, "Y": Y, "Yvar": Yvar}, "pending": X[:0], "history": {}}
    return _checkpoint(saved | {"record": _record(result)}, options, problem.get("criteria"))


def _space(result: dict[str, Any], space: dict[str, Any], names: Any, X: Tensor) -> dict[str, Any]:
    """The `space` that a result kept, or else the region that its cells or its designs span."""
    corners, rows = X, None
    if "cells" in result:
        low, high = result["cells"].lower.double(), result["cells"].upper.double()
        corners, rows = torch.cat([low, high]), low if torch.equal(low, high) else None
    bounds = space.get("bounds", torch.stack([corners.amin(0), corners.amax(0)]))
    places, labels = space.get("_positions"), names.get("index")
    index = None if places is None else [labels[i] if labels else i for i in places.tolist()]
    logs = [i for i, is_log in enumerate(space.get("on_log_scale", ())) if is_log]
    return {
        "names": names | {"index": index},
        "bounds": bounds,
        "choices": space.get("rows", rows),
        "levels": space.get("levels", {}),
        "categorical": space.get("categorical", []),
        "integers": list(space.get("_integers", ())),
        "log_dims": result.get("_log_dims", logs),
        "fixed": {i: low for i, (low, high) in enumerate(bounds.T.tolist()) if low == high},
        "inequalities": torch.column_stack([space["A"], space["rhs"]]) if "A" in space else None,
        "curves": len(_first(space, "Curves", "NonlinearConstraints").get("functions", ())),
    }


def _goal(result: dict[str, Any], problem: dict[str, Any], names: Any, k: int) -> dict[str, Any]:
    epsilon = result.get("epsilon", torch.full((k,), torch.nan)).double()
    signs, m = _first(result, "Context").get("signs", _signs(result, epsilon)), len(epsilon)
    has_epsilon = m and epsilon.isfinite().all()
    ref_point = _first(problem, "Region").get("ref_point")
    objectives = names.get("objectives") if names.get("is_named") else None
    has_objective = objectives != names["outputs"][:m] if objectives else m not in (0, k)
    return {
        "delta": result.get("delta", 0.05),
        "maximize": (signs > 0).tolist() or [True],
        "epsilon": epsilon if has_epsilon else None,
        "relative": [*map(bool, result.get("is_relative", ()))] if has_epsilon else [],
        "ref_point": None if ref_point is None else signs * _unlogged(ref_point, problem),
        "objective": has_objective or _first(problem, "_Composed").get("objective"),
        "constraints": len(result.get("constraint_tolerance", ())),
        "constraint_tolerance": problem.get("tolerance", _stated(result)),
    }


def _stated(result: dict[str, Any]) -> Tensor | None:
    """Beside margins, a result has tolerances only if they were stated."""
    tolerance = result.get("constraint_tolerance")
    return tolerance if "constraint_margin" in result and tolerance.any() else None  # type: ignore[union-attr]


def _unlogged(point: Tensor, problem: dict[str, Any]) -> Tensor:
    """Under a relative ε, a problem's reference point is a logarithm."""
    logarithms = _first(problem, "Logarithms")
    return signed_exp(point, logarithms["sign"][: len(point)]) if logarithms else point


def _signs(result: dict[str, Any], epsilon: Tensor) -> Tensor:
    """A method's boxes are of values to maximise, and a result's are of the user's own."""
    if result.get("_outcome") is None:
        return torch.ones_like(epsilon)
    boxes = vars(result["_outcome"]).get("rows") or result["_outcome"].boxes
    agreement = (result["lower"] + result["upper"]) * (boxes.lower + boxes.upper)[:, : len(epsilon)]
    return torch.ones_like(epsilon).copysign(agreement.nansum(0))


def _checkpoint(saved: dict[str, Any], options: dict[str, Any], criteria: Any) -> dict[str, Any]:
    options["dtype"] = str(options["dtype"]).removeprefix("torch.")
    parts = {"options": options, "affine": _affine(criteria), "device": "cpu"}
    return migrations.from_compiled(saved | parts)
