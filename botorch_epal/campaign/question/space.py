"""Compile what a question says of the inputs: their extent, levels, constraints and held values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.entries import MAX_LEVELS, Integer
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question import naming
from botorch_epal.campaign.question.inputs import (
    as_count,
    as_matrix,
    as_tensor,
    as_vector,
    dtype_of,
)
from botorch_epal.campaign.question.question import Question
from botorch_epal.engine.spaces.sparsity import Sparsity
from botorch_epal.exceptions import InputError


def space_fields(question: Question, names: Names) -> dict[str, Any]:
    """The fields of `Settings` that are about the inputs."""
    extent = _extent(question, names)
    discrete, categorical, logs = _kinds(question, names)
    if both := sorted(discrete.keys() & categorical.keys()):
        raise InputError(f"discrete_dims and cat_dims must not share inputs, got {both}.")
    if bad := [i for i in logs if extent.bounds[0, i] <= 0 or i in categorical]:
        raise InputError(f"log_dims must name numeric inputs with positive limits, got {bad}.")
    integers = sorted(i for i, listed in discrete.items() if extent.is_too_wide(i, listed))
    levels = {
        i: extent.levels(option, i, listed)
        for option, kind in (("discrete_dims", discrete), ("cat_dims", categorical))
        for i, listed in kind.items()
        if i not in integers
    }
    equal = extent.linear_rows("equality_constraints", "=", question.equality_constraints)
    rows = extent.linear_rows("inequality_constraints", ">=", question.inequality_constraints)
    rows += [sign * row for row in equal for sign in (1, -1)]
    fixed = extent.held("fixed_features", question.fixed_features, levels)
    targets = extent.held("target_fidelities", question.target_fidelities, levels)
    taken = {*fixed, *(i for rule in names.rules for i in rule[:2]), *names.known_outputs.values()}
    for i, x in targets.items():
        name, pool = f"target_fidelities[{names.input_names[i]!r}]", extent.choices
        if i in taken:
            raise InputError(f"{name} is an input that is fixed, an output or in a condition.")
        if (pool is not None and x not in pool[:, i]) or (i in integers and x % 1):
            raise InputError(f"{name} must be one value that the input can take, got {x:g}.")
    return {
        "dtype": extent.dtype,
        "bounds": extent.bounds,
        "choices": extent.choices,
        "levels": levels,
        "categorical": sorted(categorical),
        "integers": integers,
        "log_dims": sorted(logs),
        "inequalities": torch.stack(rows) if rows else None,
        "nonlinear_constraints": _nonlinear(question.nonlinear_inequality_constraints),
        "sparsity": extent.sparsity(question.max_nonzero, levels),
        "shared": shared_inputs(question.shared, names, targets),
        "fixed_features": fixed,
        "target_fidelities": targets,
    }


@dataclass(frozen=True)
class InputExtent:
    """Where designs lie. Values are rounded to `dtype`, in which designs leave and come back."""

    names: Names
    dtype: torch.dtype
    bounds: Tensor
    choices: Tensor | None

    def is_too_wide(self, i: int, listed: Any) -> bool:
        """Whether the input stands for more whole numbers than can be listed."""
        is_range = listed is None and self.choices is None
        return is_range and float(self.bounds[1, i] - self.bounds[0, i]) > MAX_LEVELS

    def levels(self, option: str, i: int, listed: Any) -> Tensor:
        """Sorted. If none are listed, they are a pool's values, or the integers in bounds."""
        name, (low, high) = f"{option}[{i}]", self.bounds[:, i].tolist()
        if self.is_too_wide(i, listed):
            raise InputError(f"{name} stands for over {MAX_LEVELS:,} categories.")
        if listed is None and self.choices is not None:
            listed = self.choices[:, i]
        elif listed is None:
            listed = np.arange(np.ceil(low), np.floor(high) + 1)
        values = self._rounded(name, listed).unique()
        if self.choices is None and (values[0] < low or values[-1] > high):
            raise InputError(f"{name} must lie within bounds {[low, high]}, got {values.tolist()}.")
        return values

    def held(self, option: str, values: Any, levels: dict[int, Tensor]) -> dict[int, float]:
        if values is not None and not isinstance(values, Mapping):
            raise InputError(f"{option} must map inputs to their values, got {values!r}.")
        held = {}
        for key, value in (values or {}).items():
            i, name = self.names.position(option, key), f"{option}[{key!r}]"
            column, (low, high) = self.names.inputs[i], self.bounds[:, i]
            x = self._rounded(name, column.code_of(option, value) if column.levels else value)
            if x.numel() != 1 or not (x in levels[i] if i in levels else low <= x <= high):
                raise InputError(
                    f"{name} must be one value that the input can take, got {value!r}."
                )
            held[i] = float(x)
        return held

    def linear_rows(self, option: str, relation: str, entries: Any) -> list[Tensor]:
        """A row `[a, rhs]` for each constraint."""
        rows, device = [], self.bounds.device
        form = (
            f"{option} must be a list of (indices, coefficients, rhs), each meaning "
            f"sum(coefficients * x[indices]) {relation} rhs"
        )
        for entry in entries or ():
            if not isinstance(entry, tuple | list) or len(entry) != 3:
                raise InputError(f"{form}; got {entry!r}.")
            keys = entry[0] if isinstance(entry[0], list | tuple) else [entry[0]]
            positions = [self._term(option, key) for key in keys]
            weights, rhs = (as_vector(option, x, device, signed=True).flatten() for x in entry[1:])
            if len(weights) != len(positions) or len(rhs) != 1:
                raise InputError(f"{form}; got {entry!r}.")
            a = weights @ self.bounds.new_ones(self.names.d).diag()[positions]
            rows.append(torch.cat([a, rhs]))
        return rows

    def sparsity(self, entries: Any, levels: dict[int, Tensor]) -> Sparsity | None:
        """Without the groups that have too few inputs to break their limit."""
        form = 'max_nonzero must be a list of (inputs, k), as in [(["a", "b", "c"], 2)]'
        if not isinstance(entries, list | tuple | None):
            raise InputError(f"{form}; got {entries!r:.200}.")
        groups = []
        for entry in entries or ():
            is_pair = isinstance(entry, list | tuple) and len(entry) == 2
            if not is_pair or not isinstance(entry[0], list | tuple):
                raise InputError(f"{form}; got {entry!r:.200}.")
            inputs = tuple(dict.fromkeys(self._term("max_nonzero", key) for key in entry[0]))
            for i in inputs:
                least = float(levels[i][0] if i in levels else self.bounds[0, i])
                if least < 0 or (least > 0 and self.choices is None):
                    raise InputError(
                        f"max_nonzero is about inputs whose lowest value is 0, but that of "
                        f"{self.names.input_names[i]!r} is {least:g}."
                    )
            if (most := as_count("The k of max_nonzero", entry[1], 1)) < len(inputs):
                groups.append((inputs, most))
        return Sparsity(tuple(groups)) if groups else None

    def _term(self, option: str, key: Any) -> int:
        if isinstance(key, list):
            raise InputError(
                f"{option} has pairs of indices, so it is about several designs of a batch. It "
                "can't be part of the space: give it to optimize_acqf alone."
            )
        column = self.names.inputs[i := self.names.position(option, key)]
        if not column.is_numeric:
            raise InputError(
                f"{option} must be about numeric inputs, but {column.name!r} is a category. "
                "Numbers in order may be listed as Choice(levels, ordered=True)."
            )
        if column.when:
            raise InputError(
                f"{option} can't be about {column.name!r}, which has no value where it is "
                "inactive. Use nonlinear_inequality_constraints, whose functions get None there."
            )
        return i

    def _rounded(self, name: str, values: Any) -> Tensor:
        return as_vector(name, values, self.bounds.device, signed=True).to(self.dtype).double()


def shared_inputs(stated: Any, names: Names, fidelities: Collection[int]) -> list[int]:
    keys = [stated] if isinstance(stated, str) else stated
    if not isinstance(keys, list | tuple | None):
        raise InputError(f'shared must be a list of inputs, as in ["oven"]; got {stated!r:.200}.')
    inputs = list(dict.fromkeys(names.position("shared", key) for key in keys or ()))
    for i in inputs:
        if names.inputs[i].when or i in fidelities or i in names.known_outputs.values():
            raise InputError(
                f"shared can't have {names.input_names[i]!r}, which is a fidelity, an output or "
                "an input with a condition."
            )
    return inputs


def _extent(question: Question, names: Names) -> InputExtent:
    bounds: Any = question.bounds
    rows, device = question.choices, torch.device(question.device)
    dtype = dtype_of(bounds, rows)
    if isinstance(rows, pd.DataFrame):
        rows = names.encode("choices", rows if names.is_named else naming.as_numbers(rows))
    if isinstance(bounds, Mapping):
        pairs = zip(names.inputs, bounds.values(), strict=True)
        ends = [(min(c.codes), max(c.codes)) if c.levels else (x.low, x.high) for c, x in pairs]
        bounds = list(zip(*ends, strict=True))
    if rows is not None:
        d = None if bounds is None else len(bounds[0])
        rows = as_matrix("choices", rows, device, columns=d).to(dtype).double()
        bounds = torch.stack([rows.amin(0), rows.amax(0)]) if bounds is None else bounds
    return InputExtent(names, dtype, as_tensor("bounds", bounds, device), rows)


def _kinds(question: Question, names: Names) -> tuple[dict[int, Any], dict[int, Any], set[int]]:
    """The discrete and the categorical inputs, each with any listed levels, and the log scales."""
    stated: dict[str, dict[int, Any]] = {}
    for option in ("discrete_dims", "cat_dims", "log_dims"):
        value = getattr(question, option)
        if value is not None and not isinstance(value, Mapping | list | tuple):
            raise InputError(f"{option} must be a list or a dict of inputs, got {value!r}.")
        if value and isinstance(question.bounds, Mapping):
            raise InputError(f"{option} is not needed: the entries of bounds say what inputs are.")
        entries = value.items() if isinstance(value, Mapping) else [(x, None) for x in value or ()]
        stated[option] = {names.position(option, key): listed for key, listed in entries}
    discrete, categorical, logs = stated.values()
    for i, entry in enumerate(
        question.bounds.values() if isinstance(question.bounds, Mapping) else ()
    ):
        if names.inputs[i].is_ordered or isinstance(entry, Integer):
            discrete[i] = names.inputs[i].codes or None
        if getattr(entry, "log", False):
            logs[i] = None
    categorical |= {i: None for i, column in enumerate(names.inputs) if column.is_category}
    return discrete, categorical, set(logs)


def _nonlinear(entries: Any) -> list[Callable[..., Tensor]]:
    """From BoTorch's pairs `(callable, is_about_one_design)`, or from bare callables."""
    listed: Sequence[Any] = entries if isinstance(entries, list | tuple) else [None]
    pairs = [x if isinstance(x, tuple) and len(x) == 2 else (x, True) for x in listed]
    if entries is not None and not all(callable(f) and is_single for f, is_single in pairs):
        raise InputError(
            "nonlinear_inequality_constraints must be a list of (callable, True), each about one "
            f"design and feasible at >= 0; got {entries!r:.200}. Give a constraint between the "
            "designs of a batch to optimize_acqf alone."
        )
    return [] if entries is None else [function for function, _ in pairs]
