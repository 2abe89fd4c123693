"""The checked options of a run, and the spaces, criteria and prices that follow from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question import inputs, naming, pricing
from botorch_epal.campaign.question.earlier import Table, campaign_of
from botorch_epal.campaign.question.functions import OfDesigns, OfOutputs
from botorch_epal.campaign.question.inputs import Numbers, one_each
from botorch_epal.campaign.question.objectives import read_criteria
from botorch_epal.campaign.question.pricing import Group
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.prices import Prices
from botorch_epal.engine.models.training_set import Campaign
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.factory import make_space
from botorch_epal.engine.spaces.fidelities import Fidelities
from botorch_epal.engine.spaces.nonlinear import NonlinearConstraints, on_rows
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError

# The default number of quasi-random designs is at most the first, and a pool lowers it no further
# than the second.
MAX_INITIAL, MIN_POOL_INITIAL = 24, 8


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
    costs: dict[Group, float] | None = None
    target_fidelities: dict[int, float] = field(default_factory=dict)
    fidelity_cost: dict[float, float] | Callable[..., Any] | None = None
    earlier: list[Table] = field(default_factory=list)
    relative: list[bool] = field(default_factory=list)  # for each ε, if any of them is a share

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
        return self._make_space(self.fixed | self.target_fidelities, self.levels)

    @cached_property
    def model_space(self) -> Box:
        """The space with nothing held: a model also learns from results at other values."""
        is_held = self.fixed or self.target_fidelities
        return self._make_space({}, self.levels) if is_held else self.space

    @property
    def proposal_space(self) -> Box:
        """One that holds every design which may be proposed."""
        return self.model_space if self.target_fidelities else self.space

    @cached_property
    def fidelities(self) -> Fidelities | None:
        if not (target := self.target_fidelities):
            return None
        space, priced = self.model_space, self.fidelity_cost
        levels = {
            i: pricing.proposed_levels(space, i, x, priced, self.integers)
            for i, x in target.items()
        }
        return Fidelities(space, target, levels)

    @property
    def is_priced(self) -> bool:
        """Whether measurements differ in their cost, or in what they say about the target."""
        return bool(self.costs or self.target_fidelities or self.fidelity_cost)

    @property
    def priced_outputs(self) -> list[Hashable] | None:
        """The outputs' keys, if `costs` shows them."""
        if self.costs is None:
            return None
        return self.names.outputs if self.names.is_named else list(range(sum(map(len, self.costs))))

    def prices(self, k: int) -> Prices:
        """Without `costs`, all `k` outputs together cost 1."""
        keys = self.priced_outputs or list(range(k))
        if len(keys) != k:
            raise InputError(f"costs has {len(keys)} outputs, but there are {k}.")
        costs = self.costs or {tuple(keys): 1.0}
        groups = like([[key in group for key in keys] for group in costs], self.bounds).bool()
        return Prices(
            groups, like(list(costs.values()), self.bounds), self.fidelities, self.cost_factor
        )

    @property
    def cost_factor(self) -> Callable[[Tensor], Tensor] | None:
        if isinstance(cost := self.fidelity_cost, dict):
            return pricing.ByLevel(next(iter(self.target_fidelities)), cost)
        return None if cost is None else pricing.CostFunction(cost, self.names, self.dtype)

    def campaigns(self, k: int) -> list[Campaign]:
        """The earlier campaigns as tensors, with `k` outputs."""
        if k not in self._campaigns:
            rest = self._rest if self.fidelities is None else self.fidelities.at_target(self._rest)
            self._campaigns[k] = [
                campaign_of(f"earlier[{j}]", table, self.names, k, rest, self.conditions)
                for j, table in enumerate(self.earlier)
            ]
        return self._campaigns[k]

    @cached_property
    def _campaigns(self) -> dict[int, list[Campaign]]:
        return {}

    def holding(self, fixed: Any) -> Box:
        """The part of the space in which these further inputs are active and have these values."""
        if not isinstance(fixed := naming.as_dict_if_labelled(fixed), Mapping):
            raise InputError(f"fixed must map inputs to their values, got {fixed!r}.")
        placed = {"fixed_features": fixed}
        if self.names.inputs is not None:
            naming.place_inputs(self.names.inputs, placed, self.names.is_named)
        held = inputs.as_fixed(placed["fixed_features"], self.bounds, self.levels, self.dtype)
        if held.keys() & self.target_fidelities.keys():
            raise InputError("fixed can't hold a fidelity. Tell a result at any level instead.")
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
        return self._make_space(self.fixed | self.target_fidelities | held, levels)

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
            NonlinearConstraints(curves) if curves else None,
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
        vars(settings).update(
            space=self.space, model_space=self.model_space, fidelities=self.fidelities
        )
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
        self.campaigns(k)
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

    def is_relative(self, m: int) -> Tensor:
        return like(self.relative or [False], self.bounds).bool().expand(m)

    def targets(self, criteria: Criteria) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        m = criteria.num_objectives
        objectives = "objective"
        if self.objective is None:
            objectives += " (every output is one, unless objective= chooses some)"
        epsilon, tolerance, ref_point = self.epsilon, self.constraint_tolerance, self.ref_point
        if epsilon is not None:
            epsilon = one_each("epsilon", epsilon, m, objectives)
            epsilon = (
                epsilon.log1p().where(self.is_relative(m), epsilon) if self.relative else epsilon
            )
        if tolerance is not None:
            count = len(criteria.offset) - m
            tolerance = one_each("constraint_tolerance", tolerance, count, "constraint")
        if ref_point is not None:
            ref_point = one_each("ref_point", ref_point, m, objectives) * self.signs(m)
        return epsilon, tolerance, ref_point
