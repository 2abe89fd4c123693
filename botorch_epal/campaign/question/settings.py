"""A compiled question, and the spaces, criteria and prices that follow from it."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question import inputs, naming, pricing
from botorch_epal.campaign.question.earlier import Earlier, campaign_of
from botorch_epal.campaign.question.formulas import KnownOutput
from botorch_epal.campaign.question.functions import OfDesigns, OfOutputs
from botorch_epal.campaign.question.goal import UNBOUNDED
from botorch_epal.campaign.question.inputs import Numbers, one_each
from botorch_epal.campaign.question.objectives import read_criteria
from botorch_epal.campaign.question.prefer import Prefer
from botorch_epal.campaign.question.pricing import Group
from botorch_epal.campaign.question.question import ModelFactory, Question
from botorch_epal.campaign.question.space import InputExtent
from botorch_epal.campaign.question.stating import copied
from botorch_epal.engine.methods.criteria import Criteria, nearness
from botorch_epal.engine.methods.preference import Preference
from botorch_epal.engine.methods.prices import Prices
from botorch_epal.engine.models.training_set import Campaign
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.spaces.factory import make_space
from botorch_epal.engine.spaces.fidelities import Fidelities
from botorch_epal.engine.spaces.nonlinear import NonlinearConstraints, on_rows
from botorch_epal.engine.spaces.sparsity import Sparsity
from botorch_epal.engine.surrogates.column import Source
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import InputError

# The default number of quasi-random designs is at most the first, and a pool lowers it no further
# than the second.
MAX_INITIAL, MIN_POOL_INITIAL = 24, 8


@dataclass(frozen=True)
class Settings:
    """Tensors are float64 on the run's device. `dtype` is what designs and results leave in."""

    question: Question = field(compare=False)
    names: Names
    dtype: torch.dtype
    bounds: Tensor
    choices: Tensor | None
    levels: dict[int, Tensor]
    categorical: list[int]
    integers: list[int]  # inputs with too many levels to list
    log_dims: list[int]
    inequalities: Tensor | None  # a row `[a, rhs]` for each `a · x ≥ rhs`
    nonlinear_constraints: list[Callable[..., Tensor]]
    sparsity: Sparsity | None
    shared: list[int]
    fixed_features: dict[int, float]
    target_fidelities: dict[int, float]
    maximize: list[bool]  # True for one that has a target
    aims_at: list[float]  # for each objective, its target or NaN, if any has one
    epsilon: Tensor | None
    relative: list[bool]  # for each ε, if any of them is a share
    ref_point: Tensor | None
    constraint_tolerance: Tensor | None
    limits: dict[Hashable, tuple[float, float]]  # by output
    noise_std: Tensor | None
    costs: dict[Group, float] | None
    objective: Callable[..., Any] | None
    constraints: list[Callable[..., Tensor]]
    known: dict[Hashable, Callable[..., Any]]
    prefer: Prefer | None
    delta: float
    method: str
    policy: str | None
    confirm: bool
    repeats: bool
    max_depth: int | None
    max_cells: int
    seed: int
    model: str | ModelFactory
    max_evals: int | None
    num_initial: int
    earlier: Sequence[Earlier]

    @property
    def d(self) -> int:
        return self.names.d

    def replaced(self, **changes: Any) -> Settings:
        """With changes that leave the space as it is, so that it need not be made again."""
        settings, made = replace(self, **changes), ("space", "model_space", "fidelities", "probes")
        vars(settings).update({key: x for key, x in vars(self).items() if key in made})
        return settings

    def with_earlier(self, earlier: Sequence[Earlier]) -> Settings:
        """The question gets them too, since it is what a checkpoint holds."""
        question = replace(self.question, earlier=earlier or None)
        return self.replaced(question=question, earlier=earlier)

    def differences(self, other: Settings) -> set[str]:
        """The fields in which the two differ, however each was stated."""
        keys = {x.name for x in fields(self) if x.compare}
        if not (self.names.is_named or other.names.is_named):
            keys.remove("names")
        return {key for key in keys if not _is_same(getattr(self, key), getattr(other, key))}

    @property
    def exact_outputs(self) -> dict[int, Source]:
        """By position, each output that is not measured: its column of `choices` or its formula."""
        names, outputs = self.names, self.names.outputs or []
        formulas = {outputs.index(k): KnownOutput(k, f, names) for k, f in self.known.items()}
        sources: dict[int, Source] = {**names.known_outputs, **formulas}
        return dict(sorted(sources.items()))

    def pin(self, X: Tensor) -> Tensor:
        """`X` with each inactive input at the value at which it rests."""
        return X if self.conditions is None else self.conditions.pin(X)

    @property
    def conditions(self) -> Conditions | None:
        return Conditions(self.names.rules, self._rest) if self.names.rules else None

    @cached_property
    def space(self) -> Box:
        return self._make_space(self.fixed_features | self.target_fidelities, self.levels)

    @cached_property
    def model_space(self) -> Box:
        """The space with nothing held: a model also learns from results at other values."""
        is_held = self.fixed_features or self.target_fidelities
        return self._make_space({}, self.levels) if is_held else self.space

    @property
    def proposal_space(self) -> Box:
        """One that holds every design which may be proposed."""
        return self.model_space if self.target_fidelities else self.space

    @cached_property
    def space_digest(self) -> str:
        return digest_of_space(vars(self))

    @cached_property
    def fidelity_cost(self) -> dict[float, float] | Callable[..., Any] | None:
        if (stated := self.question.fidelity_cost) is None:
            return None
        return pricing.as_fidelity_cost(
            stated, self.target_fidelities, self.names, self.model_space
        )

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
        return bool(self.costs or self.target_fidelities or self.question.fidelity_cost)

    @property
    def priced_outputs(self) -> list[Hashable] | None:
        """The outputs, if they have costs."""
        return None if self.costs is None else self.names.outputs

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
        extent = InputExtent(self.names, self.dtype, self.bounds, self.choices)
        held = extent.held("fixed", copied(fixed), self.levels)
        if held.keys() & self.target_fidelities.keys():
            raise InputError("fixed can't hold a fidelity. Tell a result at any level instead.")
        levels, needed = dict(self.levels), set(held)
        for child, parent, values in reversed(self.names.rules):
            if child in needed:
                allowed = like(sorted(values), self.bounds)
                levels[parent] = allowed[torch.isin(allowed, levels.get(parent, allowed))]
                if (self.fixed_features | held).get(parent, values[0]) not in values or not len(
                    levels[parent]
                ):
                    child_name, parent_name = (self.names.input_names[i] for i in (child, parent))
                    raise InputError(
                        f"fixed holds {child_name!r}, which {parent_name!r} makes inactive."
                    )
                needed.add(parent)
        return self._make_space(self.fixed_features | self.target_fidelities | held, levels)

    def _make_space(self, fixed: dict[int, float], levels: dict[int, Tensor]) -> Box:
        bounds, names = self.bounds.clone(), self.names
        for i, value in fixed.items():
            bounds[:, i] = value
        levels = {i: bounds[:1, i] if i in fixed else x for i, x in levels.items()}
        nonlinear = [
            OfDesigns(f, names) if names.is_named else partial(on_rows, f)
            for f in self.nonlinear_constraints
        ]
        space = make_space(
            bounds,
            self.choices,
            levels,
            self.categorical,
            self.inequalities,
            self.integers,
            NonlinearConstraints(nonlinear) if nonlinear else None,
            self.conditions,
            self.sparsity,
        )
        space.on_log_scale[self.log_dims], space.is_weighed = True, names.is_named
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
        for i, value in self.fixed_features.items():
            rest[i] = value
        return rest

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
        if frames.is_table(X) and "inputs" not in names.generated:
            if not names.is_named and isinstance(X, pd.DataFrame):
                X = frames.by_name_or_order(name, X, names.input_names)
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
        if names.is_named and (outputs := names.outputs):
            if len(outputs) != k:
                raise InputError(f"There must be {len(outputs)} outputs, {outputs}; got {k}.")
            constraints = [OfOutputs(constraint, outputs) for constraint in constraints]
            if objective is not None or names.objectives != outputs:
                objective = OfOutputs(objective or dict, outputs, names.objectives)
        criteria = read_criteria(k, objective, constraints, self.maximize, self.bounds)
        if self.aims_at:
            criteria = criteria.aiming_at(self.target_values(criteria.num_objectives))
        self.targets(criteria)
        self.preference(criteria, k)
        self.output_limits(k)
        self.campaigns(k)
        return criteria

    def preference(self, criteria: Criteria, k: int) -> Preference | None:
        if self.prefer is None:
            return None
        if (ref_point := self.targets(criteria)[2]) is not None:
            ref_point = ref_point.masked_fill(ref_point <= -UNBOUNDED, -math.inf)
        m, k = criteria.num_objectives, 0 if isinstance(criteria.derived, Risk) else k
        return self.prefer.compiled(self.names, self.signs(m), self.target_values(m), k, ref_point)

    def output_limits(self, k: int) -> Tensor | None:
        """`2 x k`: the lowest and highest possible value of each output, if any are given."""
        if not self.limits:
            return None
        keys, unlimited = self.names.output_labels(k), (-math.inf, math.inf)
        pairs = naming.in_order("limits", self.limits, keys, default=unlimited)
        return like(list(zip(*pairs, strict=True)), self.bounds)

    def signs(self, m: int) -> Tensor:
        return like([1.0 if flag else -1.0 for flag in self.maximize], self.bounds).expand(m)

    def target_values(self, m: int) -> Tensor:
        """`m`: NaN for an objective that has none."""
        return like(self.aims_at or [math.nan], self.bounds).expand(m)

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
            ref_point = nearness(ref_point, self.target_values(m))
        return epsilon, tolerance, ref_point


def digest_of_space(parts: Mapping[str, Any]) -> str:
    """A short text that differs between spaces, from the fields of `Settings` that make one."""
    levels = sorted(parts["levels"].items())
    digest = hashlib.sha256(repr([[i for i, _ in levels], parts["categorical"]]).encode())
    for x in (parts["bounds"], parts["choices"], parts["inequalities"], *(x for _, x in levels)):
        digest.update(b"-" if x is None else (x + 0.0).cpu().numpy().tobytes())  # −0 is 0
    if parts.get("sparsity") is not None:
        digest.update(repr(parts["sparsity"].groups).encode())
    return digest.hexdigest()[:16]


def _is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b or (frames.is_number(a) and frames.is_number(b) and a == b)
    if isinstance(a, Tensor):
        return torch.equal(a.cpu().nan_to_num(-1.0), b.cpu().nan_to_num(-1.0))
    if is_dataclass(a):
        return all(_is_same(getattr(a, x.name), getattr(b, x.name)) for x in fields(a) if x.compare)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_is_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_is_same, a, b))
    return a == b or (a != a and b != b)
