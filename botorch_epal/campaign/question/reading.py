"""The options that every way in shares, read and checked once."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.question import inputs, naming, pricing
from botorch_epal.campaign.question.earlier import as_earlier
from botorch_epal.campaign.question.inputs import Inequalities, Levels, Numbers
from botorch_epal.campaign.question.objectives import check_objective
from botorch_epal.campaign.question.relative import read_shares
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.methods.criteria import CONSTRAINT_FORM
from botorch_epal.engine.registry import METHODS, POLICIES, method_for
from botorch_epal.exceptions import InputError, warn

SOURCE_OPTIONS = ("costs", "target_fidelities", "fidelity_cost", "earlier")


class Options(TypedDict, total=False):
    """`manual.py` describes each option."""

    epsilon: Numbers | str | None
    delta: float
    method: str | None
    max_depth: int | None
    max_cells: int | None
    maximize: bool | Sequence[bool] | Mapping[Any, bool]
    ref_point: Numbers | None
    objective: Callable[..., Any] | None
    constraints: Sequence[Callable[..., Tensor]] | None
    constraint_tolerance: Numbers | None
    inequality_constraints: Inequalities | None
    equality_constraints: Inequalities | None
    nonlinear_inequality_constraints: Sequence[Any] | None
    fixed_features: Mapping[Any, Any] | None
    choices: Numbers | None
    log_dims: Sequence[Any] | None
    discrete_dims: Levels | None
    cat_dims: Levels | None
    seed: int | None
    confirm: bool
    limits: Mapping[Any, Any] | Sequence[Any] | None
    policy: str | None
    device: torch.device | str | None
    costs: Mapping[Any, float] | Numbers | None
    target_fidelities: Mapping[Any, Any] | None
    fidelity_cost: Mapping[Any, float] | Callable[..., Any] | None
    earlier: Sequence[Any] | None


def read_settings(
    bounds: Numbers | None, given: Options, device: torch.device | None = None
) -> Settings:
    """`device` serves where neither `bounds` nor `choices` is a tensor."""
    if unknown := given.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unexpected keyword arguments: {', '.join(sorted(unknown))}.")
    tensors = [x for x in (bounds, given.get("choices")) if isinstance(x, Tensor)]
    chosen = None if given.get("device") is None else inputs.as_device(given["device"])
    device = chosen or (tensors[0].device if tensors else device)
    bounds, options, names = naming.by_position(bounds, given, device)
    options["epsilon"], relative = read_shares(options.get("epsilon"))
    limits, choices, dtype = _read_extent(bounds, options.get("choices"), device)
    discrete = inputs.as_levels(
        "discrete_dims", options.get("discrete_dims"), limits, dtype, choices
    )
    categories = inputs.as_levels("cat_dims", options.get("cat_dims"), limits, dtype, choices)
    integers = inputs.wide_integers(options.get("discrete_dims"), limits) * (choices is None)
    if both := sorted(discrete.keys() & categories.keys()):
        raise InputError(f"discrete_dims and cat_dims must not share inputs, got {both}.")
    delta = options.get("delta", 0.05)
    if not isinstance(delta, numbers.Real) or not 0 < float(delta) < 1:
        raise InputError(f"delta must be between 0 and 1, got {delta!r}.")
    method = options.get("method") or method_for("paths", float(delta))
    for name, value, table in (
        ("method", method, METHODS),
        ("policy", options.get("policy"), POLICIES),
    ):
        if value not in (*table, None):
            raise InputError(f"{name} must be one of {', '.join(map(repr, table))}; got {value!r}.")
    if float(delta) < (least := METHODS[method].min_delta):
        raise InputError(
            f"method={method!r} needs a delta of at least {least}, got {delta}: it draws "
            "50 / delta paths. method='posterior' takes any delta."
        )
    check_objective(objective := options.get("objective"), options.get("constraints"))

    def vector(name: str, **kind: bool) -> Tensor | None:
        value = options.get(name)
        return None if value is None else inputs.as_vector(name, value, limits.device, **kind)

    def count(name: str, minimum: int) -> int | None:
        value = options.get(name)
        return None if value is None else inputs.as_count(name, value, minimum)

    seed = count("seed", 0)
    settings = Settings(
        dtype=dtype,
        bounds=limits,
        choices=choices,
        levels=discrete | categories,
        categorical=sorted(categories),
        inequalities=inputs.as_inequalities(
            options.get("inequality_constraints"), options.get("equality_constraints"), limits
        ),
        epsilon=vector("epsilon", positive=True),
        delta=float(delta),
        method=method,
        max_depth=count("max_depth", 0),
        # About 2 GB, allowing for the copies that a round makes of each cell's columns.
        max_cells=count("max_cells", 1) or min(10**6, 10**9 // (128 * limits.shape[-1] + 640)),
        maximize=_read_flags(options.get("maximize", True)),
        ref_point=vector("ref_point", signed=True),
        objective=objective,
        constraints=_read_constraints(options.get("constraints")),
        constraint_tolerance=vector("constraint_tolerance", positive=True),
        seed=int(np.random.default_rng().integers(2**31)) if seed is None else seed,
        integers=integers,
        confirm=bool(options.get("confirm")),
        log_dims=inputs.as_log_dims(options.get("log_dims"), limits, sorted(categories)),
        fixed=inputs.as_fixed(options.get("fixed_features"), limits, discrete | categories, dtype),
        curves=inputs.as_curves(options.get("nonlinear_inequality_constraints")),
        names=names,
        limits=inputs.as_limits(options.get("limits"), names.is_named),
        policy=options.get("policy"),
        relative=relative,
    )
    settings = _with_sources(settings, options)
    if names.objectives is not None:
        settings.criteria(len(names.outputs or ()))
    _ = settings.space  # an empty space is an error now, not at the first step
    steps = (limits[1] - limits[0]) / (limits.abs().amax(0) * torch.finfo(dtype).eps)
    if choices is None and len(coarse := ((steps > 0) & (steps < 1000)).nonzero()):
        warn(
            f"In {dtype}, input {int(coarse[0])} has only about {float(steps[coarse[0]]):.0f} "
            "values between its bounds. Use float64 for more precision, or shift the input."
        )
    return settings


def _with_sources(settings: Settings, options: Mapping[str, Any]) -> Settings:
    """With the options that say what else can be measured, and at what price."""
    if not (given := [key for key in SOURCE_OPTIONS if options.get(key) is not None]):
        return settings
    if settings.method == "paper":
        raise InputError(f"method='paper' has no {given[0]}. Use the default method.")
    names, labels = settings.names, settings.names.input_names * settings.names.is_named
    target = options.get("target_fidelities")
    target = inputs.as_fixed(
        target, settings.bounds, settings.levels, settings.dtype, "target_fidelities", labels
    )
    conditional = {i for rule in names.rules for i in rule[:2]}
    for i, value in target.items():
        name, rows = f"target_fidelities[{labels[i] if labels else i!r}]", settings.choices
        if i in {*settings.fixed, *conditional, *names.known_outputs.values()}:
            raise InputError(
                f"{name} is about an input that is fixed, an output or in a condition."
            )
        if (rows is not None and value not in rows[:, i]) or (i in settings.integers and value % 1):
            raise InputError(f"{name} must be one value that the input can take, got {value:g}.")
    settings = replace(
        settings,
        costs=pricing.as_costs(options.get("costs"), names),
        target_fidelities=target,
        fidelity_cost=pricing.as_fidelity_cost(
            options.get("fidelity_cost"), target, names, settings.model_space
        ),
        earlier=as_earlier(options.get("earlier"), names, settings.d, target),
    )
    if (fidelities := settings.fidelities) and (factor := settings.cost_factor):
        sites = fidelities.versions(settings.probes).flatten(0, 1)
        if not factor(sites[fidelities.space.contains(sites)])[0].any():
            raise InputError("fidelity_cost must be above 0 at the target.")
    return settings


def _read_extent(
    bounds: Any, choices: Any, device: torch.device | None
) -> tuple[Tensor, Tensor | None, torch.dtype]:
    if bounds is None and choices is None:
        raise InputError("Pass bounds (2 x d) or choices (n x d); got neither.")
    dtype = getattr(choices if bounds is None else bounds, "dtype", None)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        dtype = torch.float64
    limits = None if bounds is None else inputs.as_bounds(bounds)
    if device is None and limits is not None:
        device = limits.device
    limits, d = (None, None) if limits is None else (limits.to(device), limits.shape[-1])
    if choices is None:
        assert limits is not None
        return limits, None, dtype
    rows = inputs.as_matrix("choices", choices, device, columns=d).to(dtype).double()
    if not rows.numel():
        raise InputError(f"choices must not be empty, got shape {tuple(rows.shape)}.")
    return torch.stack([rows.amin(0), rows.amax(0)]) if limits is None else limits, rows, dtype


def _read_flags(maximize: Any) -> list[bool]:
    flags = maximize.tolist() if hasattr(maximize, "tolist") else maximize
    flags = list(flags) if isinstance(flags, list | tuple) else [flags]
    if not flags or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise InputError(f"maximize must be True, False or a list of them, got {maximize!r}.")
    return [bool(flag) for flag in flags]


def _read_constraints(constraints: Any) -> list[Callable[[Tensor], Tensor]]:
    if constraints is None:
        return []
    is_list = isinstance(constraints, Sequence)
    if not is_list or not all(map(callable, constraints)):
        raise InputError(f"{CONSTRAINT_FORM}. Got {constraints!r}.")
    return list(constraints)
