"""The question that a run answers, as the user stated it. Every option is declared here."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias, TypeVar

import pandas as pd
from botorch.models.model import Model
from torch import Tensor

ModelFactory: TypeAlias = Callable[[Tensor, Tensor], Model]
# One value for all, a list in order, or a dict by name.
Each: TypeAlias = float | str | Sequence[Any] | Mapping[Any, Any]
Inputs: TypeAlias = Sequence[Any] | Mapping[Any, Any]
Documented = TypeVar("Documented")


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """The user's own values. `stating.py` makes one, and `compiling.py` turns it into tensors.

    Args:
        bounds: A `2 x d` tensor of limits, whose device and dtype are the run's. Or a dict from
            names to `Real`, `Integer`, `Choice` and lists of categories, which makes the run named.
            None with `choices`.
        choices: An `n x d` pool or a DataFrame of the only legal designs. Default None. A
            DataFrame's text columns are categories, and with a dict as `maximize` the run is named.
        maximize: One flag, or one for each objective. Default True. In a named run this and the
            other options take dicts by name, and its keys say which results are objectives.
            `Target(value)` in place of a flag asks for an objective as near that value as can be.
        epsilon: The loss that doesn't matter, in each objective's units, or as a share of its
            value, such as "5%". The default, None, is 5% of each one's range over the estimated
            front.
        prefer: Asks for one design in place of the front: `{"best": "accuracy"}`, `{"weights":
            {"yield": 1, "cost": 0.2}}`, `{"aim": {"yield": 90, "waste": 3}}` or "balanced". A dict
            may also have limits on any output, as in `"at_most": {"size": 1500}`, and `at_least`.
            Without names, keys are positions. Default None.
        delta: The promise holds with probability 1 − δ under the model. Default 0.05.
        method: "paths" certifies by posterior sample paths, "posterior" by a wider confidence band,
            and "paper" is the published Algorithm 1. The default is "paths", but "posterior" for a
            delta below 0.005, and in `certify` and `qEpsilonPAL` for a Gaussian model of your own.
        confirm: Whether to return only measured designs, and go on until they keep the promise.
            Default False.
        repeats: Whether a design may be measured again, to average its noise. Default True.
        ref_point: Designs that don't beat it in every objective are left out. Default None.
        objective: Maps `... x outputs` to `... x objectives`, or in a named run a dict of tensors
            to another. One that takes `X` gets the designs, and it may be a risk measure for a
            model with `InputPerturbation`. By default every output is an objective.
        constraints: Functions of the outputs, feasible at <= 0, such as `[lambda Y: Y[..., 2] - 5]`
            or in a named run `[lambda Y: Y["memory"] - 5]`. Default None.
        known: In a named run, outputs that are formulas of the inputs, as in `{"cost": function}`.
            A function gets one design as a dict. They are never measured. Default None.
        constraint_tolerance: How far above 0 a returned design's constraints may be. By default
            they must be met, and the promise is about designs that meet them with a small margin.
        discrete_dims: Inputs that are integers, or a dict from inputs to ordered levels. Default
            None.
        cat_dims: The same for categories, which have no order. Default None.
        log_dims: Positive inputs to search and model on a log scale. Default None.
        inequality_constraints: A list of `(indices, coefficients, rhs)`, each meaning
            `sum(coefficients * x[indices]) >= rhs`, as in `optimize_acqf`. Default None.
        equality_constraints: The same with `=`. Default None.
        nonlinear_inequality_constraints: A list of `(function, True)`, where a function maps one
            design to a number that is feasible at >= 0. Default None.
        max_nonzero: A list of `(inputs, k)`: at most k of those inputs, whose lower limits are 0,
            are above 0 in a design. Default None.
        shared: Inputs that have one value in each batch, such as an oven's temperature. The run
            chooses that value. Default None.
        fixed_features: A dict from inputs to the values that they are held at. Default None.
        max_depth: A limit on the tree's depth. By default there is none, or the paper's own.
        max_cells: A limit on the tree's cells. The default, up to a million, keeps them under 2 GB.
        limits: Values that an output can't pass, as in `{"yield": (0, 100)}`, or by position in a
            run that is not named. None leaves a side open. Default None.
        policy: "certify" spends evaluations on reaching a stop, and "hypervolume" on the measured
            front. Both stop once certified. By default a run uses "certify", and `qEpsilonPAL` a
            blend.
        costs: What each output costs, as a list or a dict. It says that they can be measured apart.
            A tuple as a key is a group that is measured together. Default None.
        target_fidelities: Inputs that are fidelities, with the values that the promise is about, as
            in `{"epochs": 100}`. Proposals may be at any value. Default None.
        fidelity_cost: A factor on the cost: a dict by level, or a function of the design, such as
            `AffineFidelityCostModel`. By default all levels cost the same, so the target is
            proposed.
        earlier: Related campaigns, each a frame such as `trials()`, a sheet's path or a pair `(X,
            Y)`. They teach the default model, and never count as evaluations. Default None.
        device: Where to compute, as in "cuda". By default, where `bounds` or `choices` are.
        seed: The same seed gives the same run. By default a run draws one, and a model gets 0.
        model: "independent" (the default), "multitask" for correlated outputs, or your own function
            `(train_X, train_Y) -> Model`, which is called at every step.
        max_evals: The budget that the run plans for. It spends nothing on a proof that is out of
            reach, its last evaluations measure the designs that it will print, and then it is
            done. Default None.
        num_initial: Quasi-random designs before the model leads. The default is 2 (d + 1), at most
            24, and fewer for a small pool.
        noise_std: A number, or one for each output. 0 is deterministic. The default, None, is
            inferred, and so is that of an output which a dict leaves out.
    """

    bounds: Tensor | Mapping[Any, Any] | None = None
    choices: Tensor | pd.DataFrame | None = None
    maximize: Each = True
    epsilon: Each | None = None
    prefer: str | Mapping[str, Any] | None = None
    delta: float = 0.05
    method: str | None = None
    confirm: bool = False
    repeats: bool = True
    ref_point: Each | None = None
    objective: Callable[..., Any] | None = None
    constraints: Sequence[Callable[..., Tensor]] | None = None
    known: Mapping[Any, Callable[..., Any]] | None = None
    constraint_tolerance: Each | None = None
    discrete_dims: Inputs | None = None
    cat_dims: Inputs | None = None
    log_dims: Inputs | None = None
    inequality_constraints: Sequence[Any] | None = None
    equality_constraints: Sequence[Any] | None = None
    nonlinear_inequality_constraints: Sequence[Any] | None = None
    max_nonzero: Sequence[Any] | None = None
    shared: Sequence[Any] | None = None
    fixed_features: Mapping[Any, Any] | None = None
    max_depth: int | None = None
    max_cells: int | None = None
    limits: Each | None = None
    policy: str | None = None
    costs: Each | None = None
    target_fidelities: Mapping[Any, Any] | None = None
    fidelity_cost: Mapping[Any, float] | Callable[..., Any] | None = None
    earlier: Sequence[Any] | None = None
    device: str = "cpu"
    seed: int | None = None
    model: str | ModelFactory = "independent"
    max_evals: int | None = None
    num_initial: int | None = None
    noise_std: Each | None = None

    @property
    def is_named(self) -> bool:
        """Whether the user's functions and tables go by name, and not by position."""
        is_table = isinstance(self.choices, pd.DataFrame) and isinstance(self.maximize, Mapping)
        return is_table or isinstance(self.bounds, Mapping)


OPTIONS = tuple(field.name for field in fields(Question))
# These say how to come by a model and its data, so they have no place beside a fitted one.
OF_RUNS = ("model", "max_evals", "num_initial", "noise_std", "shared")
# A change to these leaves the certificates of earlier steps as they were.
SAME_GOAL = {"epsilon", "max_cells", "max_evals", "num_initial", "policy", "seed", "shared"}
# These may differ when `checkpoint=` resumes, since every result stays as useful as it was.
RENEWED = {"epsilon", "delta", "max_cells", "limits", "policy", "costs", "fidelity_cost", "earlier"}
RENEWED |= {"prefer", "max_evals", "shared"}


def explains_options(without: Collection[str] = ()) -> Callable[[Documented], Documented]:
    """Add the options to the `Args:` that end a docstring."""
    entries = re.findall(r"(\n    (\w+): .*(?:\n        .*)*)", inspect.getdoc(Question) or "")

    def extend(item: Documented) -> Documented:
        added = "".join(text for text, name in entries if name not in without)
        item.__doc__ = inspect.cleandoc(item.__doc__ or "").rstrip() + added
        return item

    return extend
