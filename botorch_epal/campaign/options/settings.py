"""The options that every way in shares, checked once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.options import inputs, naming
from botorch_epal.campaign.options.functions import OfDesigns, OfOutputs
from botorch_epal.campaign.options.inputs import Inequalities, Levels, Numbers, one_each
from botorch_epal.campaign.options.objectives import check_objective, read_criteria
from botorch_epal.engine.methods.criteria import CONSTRAINT_FORM, Criteria
from botorch_epal.engine.registry import METHODS, POLICIES, method_for
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.curved import Curves, on_rows
from botorch_epal.engine.spaces.factory import make_space
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError, warn

# The default number of quasi-random designs is at most the first, and a pool lowers it no further
# than the second.
MAX_INITIAL, MIN_POOL_INITIAL = 24, 8


class Options(TypedDict, total=False):
    """`manual.py` describes each option."""

    epsilon: Numbers | None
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


@dataclass(frozen=True)
class Settings:
    """Tensors are float64 on the run's device. `dtype` is what designs and results leave in."""

    dtype: torch.dtype
    bounds: Tensor
    choices: Tensor | None
    levels: dict[int, Tensor]
    categorical: list[int]
    inequalities: Tensor | None
    epsilon: Tensor | None
    delta: float
    method: str
    max_depth: int | None
    max_cells: int
    maximize: list[bool]
    ref_point: Tensor | None
    objective: Callable[[Tensor], Tensor] | None
    constraints: list[Callable[[Tensor], Tensor]]
    constraint_tolerance: Tensor | None
    seed: int
    integers: list[int]  # inputs with too many levels to list
    confirm: bool
    log_dims: list[int]
    fixed: dict[int, float]
    curves: list[Callable[..., Tensor]]
    names: Names
    limits: dict[Any, tuple[float | None, float | None]]  # by output
    policy: str | None

    @staticmethod
    def read(
        bounds: Numbers | None, given: Options, device: torch.device | None = None
    ) -> Settings:
        """`device` serves where neither `bounds` nor `choices` is a tensor."""
        if unknown := given.keys() - Options.__annotations__.keys():
            raise TypeError(f"Unexpected keyword arguments: {', '.join(sorted(unknown))}.")
        tensors = [x for x in (bounds, given.get("choices")) if isinstance(x, Tensor)]
        chosen = None if given.get("device") is None else inputs.as_device(given["device"])
        device = chosen or (tensors[0].device if tensors else device)
        bounds, options, names = naming.by_position(bounds, given, device)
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
                raise InputError(
                    f"{name} must be one of {', '.join(map(repr, table))}; got {value!r}."
                )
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
            fixed=inputs.as_fixed(
                options.get("fixed_features"), limits, discrete | categories, dtype
            ),
            curves=inputs.as_curves(options.get("nonlinear_inequality_constraints")),
            names=names,
            limits=inputs.as_limits(options.get("limits"), names.is_named),
            policy=options.get("policy"),
        )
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

    @property
    def d(self) -> int:
        return self.bounds.shape[-1]

    def pin(self, X: Tensor) -> Tensor:
        """`X` with each inactive input at the value at which it rests."""
        return X if self.conditions is None else self.conditions.pin(X)

    @property
    def conditions(self) -> Conditions | None:
        return Conditions(self.names.rules, self._rest) if self.names.rules else None

    @cached_property
    def space(self) -> Box:
        return self._make_space(self.fixed, self.levels)

    @cached_property
    def model_space(self) -> Box:
        """The space without fixed features: a model also learns from results at other values."""
        return self._make_space({}, self.levels) if self.fixed else self.space

    def holding(self, fixed: Any) -> Box:
        """The part of the space in which these further inputs are active and have these values."""
        if not isinstance(fixed := naming.as_dict_if_labelled(fixed), Mapping):
            raise InputError(f"fixed must map inputs to their values, got {fixed!r}.")
        placed = {"fixed_features": fixed}
        if self.names.inputs is not None:
            naming.place_inputs(self.names.inputs, placed, self.names.is_named)
        held = inputs.as_fixed(placed["fixed_features"], self.bounds, self.levels, self.dtype)
        levels, needed = dict(self.levels), set(held)
        for child, parent, values in reversed(self.names.rules):
            if child in needed:
                allowed = like(sorted(values), self.bounds)
                levels[parent] = allowed[torch.isin(allowed, levels.get(parent, allowed))]
                if (self.fixed | held).get(parent, values[0]) not in values or not len(
                    levels[parent]
                ):
                    child_name, parent_name = (self.names.input_names[i] for i in (child, parent))
                    raise InputError(
                        f"fixed holds {child_name!r}, which {parent_name!r} makes inactive."
                    )
                needed.add(parent)
        return self._make_space(self.fixed | held, levels)

    def _make_space(self, fixed: dict[int, float], levels: dict[int, Tensor]) -> Box:
        bounds, names = self.bounds.clone(), self.names
        for i, value in fixed.items():
            bounds[:, i] = value
        levels = {i: bounds[:1, i] if i in fixed else x for i, x in levels.items()}
        curves = [
            OfDesigns(f, names) if names.is_named else partial(on_rows, f) for f in self.curves
        ]
        space = make_space(
            bounds,
            self.choices,
            levels,
            self.categorical,
            self.inequalities,
            self.integers,
            Curves(curves) if curves else None,
            self.conditions,
        )
        space.on_log_scale[self.log_dims] = True
        return space

    @cached_property
    def _rest(self) -> Tensor:
        """`d`: where each input rests while it is inactive. The middle is nearest to all values."""
        low, high = self.bounds
        rest = (low + high) / 2
        rest[self.log_dims] = (low * high)[self.log_dims].sqrt()
        rest[self.integers] = rest[self.integers].round()
        for i, values in self.levels.items():
            rest[i] = values[(values - rest[i]).abs().argmin()]
        for i, value in self.fixed.items():
            rest[i] = value
        return rest

    def with_names(self, names: Names) -> Settings:
        """The same settings under names that results have shown, with the space already made."""
        settings = replace(self, names=names)
        vars(settings).update(space=self.space, model_space=self.model_space)
        return settings

    @cached_property
    def probes(self) -> Tensor:
        """A few designs at which to try a model."""
        return self.space.sample(8, seed=0)

    @property
    def default_num_initial(self) -> int:
        """2 (d + 1), but no more than a user can afford, or than a third of a pool."""
        space = self.space
        wanted = min(2 * (int((space.high > space.low).sum()) + 1), MAX_INITIAL)
        return wanted if space.size is None else min(wanted, max(space.size // 3, MIN_POOL_INITIAL))

    def designs(self, name: str, X: Numbers | None) -> Tensor:
        """`n x d` designs, rounded as those that the run hands out are."""
        if X is None:
            return self.bounds[:0]
        names = self.names
        if names.inputs is not None and frames.is_table(X):
            if not names.is_named and isinstance(X, pd.DataFrame):
                X = frames.by_name_or_order(name, X, names.input_names)
            if (
                names.is_named
                or not isinstance(X, pd.DataFrame)
                or any(c.levels for c in names.inputs)
            ):
                X = names.encode(name, X)
        matrix = inputs.as_matrix(name, X, self.bounds.device, columns=self.d)
        return self.pin(matrix.to(self.dtype).double())

    def encode(self, name: str, table: Any) -> np.ndarray:
        """A named table's designs on the host, with NaN where it leaves out a known output."""
        X = self.names.encode(name, table, list(self.names.known_outputs.values()))
        return self.pin(like(X, self.bounds)).cpu().numpy()

    def criteria(self, k: int) -> Criteria:
        """What is judged, for a model or measurements with `k` outputs."""
        objective, constraints, names = self.objective, self.constraints, self.names
        if names.is_named and names.outputs and names.objectives is not None:
            outputs = names.outputs
            if len(outputs) != k:
                raise InputError(f"There must be {len(outputs)} outputs, {outputs}; got {k}.")
            constraints = [OfOutputs(constraint, outputs) for constraint in constraints]
            if objective is not None or len(names.objectives) < k:
                objective = OfOutputs(objective or dict, outputs, names.objectives)
        criteria = read_criteria(k, objective, constraints, self.maximize, self.bounds)
        self.targets(criteria)
        self.output_limits(k)
        return criteria

    def output_limits(self, k: int) -> Tensor | None:
        """`2 x k`: the lowest and highest possible value of each output, if any are given."""
        if not self.limits:
            return None
        keys: list[Hashable] = self.names.is_named and self.names.outputs or list(range(k))
        pairs = naming.in_order("limits", self.limits, keys, default=(None, None))
        lowest = [-math.inf if low is None else low for low, _ in pairs]
        return like(
            [lowest, [math.inf if high is None else high for _, high in pairs]], self.bounds
        )

    def read_noise(self, noise_std: Any) -> Tensor | None:
        """`noise_std` by output, with NaN for one that a dict leaves out and so is inferred."""
        names, device = self.names, self.bounds.device
        if names.is_named:
            noise_std = naming.as_dict_if_labelled(noise_std)
        if not isinstance(noise_std, Mapping):
            return None if noise_std is None else inputs.as_vector("noise_std", noise_std, device)
        if not names.is_named:
            raise InputError(naming.NEEDS_NAMES.format("noise_std"))
        if names.outputs is None or names.objectives is None:
            raise InputError("noise_std may be a dict only if maximize is one too.")
        given = {key: value for key, value in noise_std.items() if not frames.is_missing(value)}
        listed = naming.in_order("noise_std", given, names.outputs, 0.0)
        noise = inputs.as_vector("noise_std", listed, device)
        return noise * like([1.0 if key in given else math.nan for key in names.outputs], noise)

    def signs(self, m: int) -> Tensor:
        return like([1.0 if flag else -1.0 for flag in self.maximize], self.bounds).expand(m)

    def targets(self, criteria: Criteria) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        m = criteria.num_objectives
        objectives = "objective"
        if self.objective is None:
            objectives += " (every output is one, unless objective= chooses some)"
        epsilon, tolerance, ref_point = self.epsilon, self.constraint_tolerance, self.ref_point
        if epsilon is not None:
            epsilon = one_each("epsilon", epsilon, m, objectives)
        if tolerance is not None:
            count = len(criteria.offset) - m
            tolerance = one_each("constraint_tolerance", tolerance, count, "constraint")
        if ref_point is not None:
            ref_point = one_each("ref_point", ref_point, m, objectives) * self.signs(m)
        return epsilon, tolerance, ref_point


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
