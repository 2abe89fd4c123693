"""The options that every way in shares, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from botorch_epal.exceptions import InputError, warn
from botorch_epal.methods.criteria import CONSTRAINT_FORM, Affine, Criteria, make_criteria
from botorch_epal.methods.paths.budget import MIN_DELTA
from botorch_epal.options import inputs, naming
from botorch_epal.options.inputs import Inequalities, Levels, Numbers, one_each
from botorch_epal.record import tables
from botorch_epal.spaces.box import Box
from botorch_epal.spaces.curved import Curves
from botorch_epal.spaces.factory import make_space
from botorch_epal.spaces.names import Names
from botorch_epal.utils.tensors import like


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

    @staticmethod
    def read(
        bounds: Numbers | None, given: Options, device: torch.device | None = None
    ) -> Settings:
        """`device` serves where neither `bounds` nor `choices` is a tensor."""
        if unknown := given.keys() - Options.__annotations__.keys():
            raise TypeError(f"Unexpected keyword arguments: {', '.join(sorted(unknown))}.")
        bounds, options, names = naming.by_position(bounds, given)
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
        method = options.get("method") or ("paths" if float(delta) >= MIN_DELTA else "posterior")
        if method == "paths" and float(delta) < MIN_DELTA:
            raise InputError(
                f"method='paths' needs a delta of at least {MIN_DELTA}, got {delta}: it draws "
                "50 / delta paths. method='posterior' takes any delta."
            )
        if method not in ("paths", "posterior", "paper"):
            raise InputError(f"method must be 'paths', 'posterior' or 'paper', got {method!r}.")
        objective = options.get("objective")
        if objective is not None and not callable(objective):
            raise InputError(f"objective must be callable, got {objective!r}.")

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

    @cached_property
    def space(self) -> Box:
        return self._make_space(self.fixed)

    @cached_property
    def model_space(self) -> Box:
        """A model also learns from results at other values of a fixed input."""
        return self._make_space({}) if self.fixed else self.space

    def _make_space(self, fixed: dict[int, float]) -> Box:
        bounds, curves = self.bounds.clone(), self.curves
        for i, value in fixed.items():
            bounds[:, i] = value
        levels = {i: bounds[:1, i] if i in fixed else x for i, x in self.levels.items()}
        if self.names.is_named:
            labels = [column.name for column in self.names.inputs or ()]
            curves = [naming.ByName(curve, labels) for curve in curves]
        space = make_space(
            bounds,
            self.choices,
            levels,
            self.categorical,
            self.inequalities,
            self.integers,
            Curves(curves) if curves else None,
        )
        space.on_log_scale[self.log_dims] = True
        return space

    @cached_property
    def probes(self) -> Tensor:
        """A few designs at which to try a model."""
        return self.space.sample(8, seed=0)

    @property
    def default_num_initial(self) -> int:
        return 2 * (int((self.space.high > self.space.low).sum()) + 1)

    def designs(self, name: str, X: Numbers | None) -> Tensor:
        """`n x d` designs, rounded as those that the run hands out are."""
        if X is None:
            return self.bounds[:0]
        X = tables.designs_of(self.names, name, X)
        matrix = inputs.as_matrix(name, X, self.bounds.device, columns=self.space.d)
        return matrix.to(self.dtype).double()

    def criteria(self, k: int) -> Criteria:
        """For a model, or measurements, with `k` outputs."""
        objective, constraints, names = self.objective, self.constraints, self.names
        if names.is_named and names.outputs and names.objectives is not None:
            outputs = names.outputs
            if len(outputs) != k:
                raise InputError(f"There must be {len(outputs)} outputs, {outputs}; got {k}.")

            def by_name(function: Any, returns: Sequence[Hashable] | None = None) -> Any:
                is_placed = isinstance(function, Affine)
                return function if is_placed else naming.ByName(function, outputs, returns)

            constraints = list(map(by_name, constraints))
            if objective is not None or len(names.objectives) < k:
                objective = by_name(objective or dict, names.objectives)
        criteria = make_criteria(k, objective, constraints, self.maximize, self.bounds)
        self.targets(criteria)
        return criteria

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
    if torch.is_tensor(choices) and not torch.is_tensor(bounds):
        device = choices.device
    elif limits is not None and (torch.is_tensor(bounds) or limits.device.type != "cpu"):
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
