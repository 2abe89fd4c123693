"""Check objectives and constraints, and read those that need the design or its perturbations."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition.multi_objective.multi_output_risk_measures import MVaR
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from torch import Tensor

from botorch_epal.engine.methods.criteria import (
    CONSTRAINT_FORM,
    Criteria,
    WithInputs,
    make_criteria,
)
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.utils.indexing import checked_indices
from botorch_epal.engine.utils.tensors import sobol
from botorch_epal.exceptions import InputError

RISK_MEASURES = "MultiOutputExpectation, MultiOutputWorstCase, IndependentVaR or IndependentCVaR"


def check_functions(objective: Any, constraints: Any) -> None:
    is_list = isinstance(constraints, Sequence) and all(map(callable, constraints))
    if constraints is not None and not is_list:
        raise InputError(
            f"{CONSTRAINT_FORM}, or by name [lambda Y: Y['memory'] - 5]. Got {constraints!r}."
        )
    if objective is not None and not callable(objective):
        raise InputError(f"objective must be callable, got {objective!r}.")
    if isinstance(objective, MVaR):
        raise InputError(
            f"MVaR gives a set of values for each design, so it has no ε. Use {RISK_MEASURES}."
        )
    if isinstance(objective, RiskMeasureMCObjective) and constraints:
        raise InputError(
            "constraints can't go with a risk measure, since a perturbed design has several values "
            "of each. Weigh them in its preprocessing_function."
        )


def read_criteria(
    k: int,
    objective: Any,
    constraints: Sequence[Callable[[Tensor], Tensor]],
    maximize: Sequence[bool],
    bounds: Tensor,
) -> Criteria:
    """For `k` measured outputs."""
    if isinstance(objective, RiskMeasureMCObjective):
        try:
            with checked_indices(bounds.device):
                m = (risk := Risk(objective)).of_results(bounds, bounds.new_ones(2, k)).shape[-1]
        except (IndexError, RuntimeError) as error:
            raise InputError(f"objective failed on a tensor of {k} outputs: {error}") from error
        return replace(make_criteria(m, None, [], maximize, bounds), derived=risk)
    if not _reads_designs(objective, k, bounds):
        return make_criteria(k, objective, constraints, maximize, bounds)
    size, of_outputs = k + bounds.shape[-1], [_OfFirst(constraint, k) for constraint in constraints]
    criteria = make_criteria(size, _WithDesigns(objective, k, bounds), of_outputs, maximize, bounds)
    # It is tried far outside the bounds only to see if it is affine.
    with suppress(ValueError):
        unbounded = make_criteria(size, _WithDesigns(objective, k), of_outputs, maximize, bounds)
        criteria = unbounded if unbounded.function is None else criteria
    return replace(criteria, derived=WithInputs())


def _reads_designs(objective: Any, k: int, bounds: Tensor) -> bool:
    """Whether it takes `X`, and fails without that or gives other values."""
    try:
        if "X" not in inspect.signature(objective).parameters:
            return False
    except (TypeError, ValueError):
        return False
    unit = sobol(128, k + bounds.shape[-1], 0, bounds)
    Y, X = unit[:, :k], bounds[0].lerp(bounds[1], unit[:, k:])
    values = []
    for given in ({"X": X}, {}):
        errors = (AttributeError, IndexError, RuntimeError, TypeError, ValueError)
        with suppress(*errors), checked_indices(X.device):
            values.append(objective(Y, **given).nan_to_num())
    return len(values) == 1 or (len(values) == 2 and not torch.equal(*values))


@dataclass(frozen=True)
class _WithDesigns:
    objective: Callable[..., Tensor]
    k: int
    bounds: Tensor | None = None

    def __call__(self, values: Tensor) -> Tensor:
        X = values[..., self.k :]
        return self.objective(
            values[..., : self.k], X=X if self.bounds is None else X.clamp(*self.bounds)
        )


@dataclass(frozen=True)
class _OfFirst:
    function: Callable[[Tensor], Tensor]
    k: int

    def __call__(self, values: Tensor) -> Tensor:
        return self.function(values[..., : self.k])
