"""Turn what users pass into float64 tensors, or say exactly what is wrong with it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.entries import MAX_LEVELS
from botorch_epal.engine.utils.tensors import device_within
from botorch_epal.exceptions import InputError, warn

Numbers: TypeAlias = (
    "Tensor | np.ndarray | pd.DataFrame | Sequence[Any] | Mapping[Any, Any] | float"
)
Levels: TypeAlias = "Mapping[Any, Sequence[Any]] | Sequence[Any]"
Inequalities: TypeAlias = "Sequence[tuple[Numbers, Numbers, float]]"

MAX_BATCH = 10_000
BOUNDS_FORM = "Write [[lower limits], [upper limits]], with a column for each input."


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A copy, so that later changes to `value` don't reach the run."""
    try:
        if isinstance(value, list | tuple) and (home := device_within(value)) is not None:
            value = torch.stack([as_tensor(name, row, home) for row in value])
        if isinstance(value, Tensor):
            return value.detach().to(device=device or value.device, dtype=torch.float64, copy=True)
        if value is None:
            raise TypeError
        return torch.tensor(np.array(_unmasked(value), dtype=np.float64), device=device or "cpu")
    except (RuntimeError, TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, got {value!r:.200}.") from None


def _unmasked(value: Any) -> Any:
    """With NaN for what a mask hides, and for pandas' NA."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _unmasked(item) for item in value]
    return np.nan if value is pd.NA else value


def as_results(name: str, value: Any, n: int, k: int | None = None) -> Tensor:
    """`n x m`, also from m numbers for one design, or a tuple or list of m columns."""
    Y = as_tensor(name, value)
    if Y.dim() <= 1 and n == 1:
        return Y.reshape(1, -1)
    if Y.shape == (n,) and k == 1:
        return Y.unsqueeze(-1)
    if not isinstance(value, list | tuple) or Y.dim() < 2 or Y.shape[1:] not in ((n,), (n, 1)):
        return Y
    if len(Y) != n or Y.dim() == 3:
        return Y.flatten(1).T
    if n == 1 or isinstance(value[0], list | tuple):
        return Y
    # `return f1, f2` makes a tuple, and a loop over designs makes a list.
    is_columns = isinstance(value, tuple)
    warn(
        f"{name} is a {type(value).__name__} of {n} arrays of {n} values, which is ambiguous. Each "
        f"was taken for {'an output' if is_columns else 'a design'}. To be sure, give one array "
        "with a row for each design, such as torch.stack([f1, f2], dim=-1)."
    )
    return Y.T if is_columns else Y


def as_matrix(
    name: str,
    value: Any,
    device: torch.device | None = None,
    columns: int | None = None,
    allow_nan: bool = False,
) -> Tensor:
    matrix = as_tensor(name, value, device)
    if matrix.dim() != 2 or columns not in (None, matrix.shape[-1]):
        raise InputError(
            f"{name} must have shape n x {columns or 'columns'}, got {tuple(matrix.shape)}."
        )
    bad = matrix.isinf() if allow_nan else ~matrix.isfinite()
    if bad.any():
        row = int(bad.any(-1).byte().argmax())
        hint = " Use NaN for a value that was not measured." if allow_nan else ""
        raise InputError(f"{name} must be finite, got {matrix[row].tolist()} in row {row}.{hint}")
    return matrix


def as_vector(
    name: str, value: Any, device: torch.device, positive: bool = False, signed: bool = False
) -> Tensor:
    """A number or a list of numbers. Unless `signed`, none may be negative."""
    vector = as_tensor(name, value, device)
    if vector.dim() > 1 or not vector.numel():
        raise InputError(f"{name} must be a number or a list, got shape {tuple(vector.shape)}.")
    valid = vector.isfinite() & ((vector > 0 if positive else vector >= 0) | signed)
    if not valid.all():
        wanted = "finite" if signed else "finite and " + ("positive" if positive else "at least 0")
        raise InputError(f"{name} must be {wanted}, got {vector.tolist()}.")
    return vector


def one_each(name: str, vector: Tensor, count: int, what: str) -> Tensor:
    if vector.dim() and len(vector) != count:
        raise InputError(
            f"{name} must be a number or have one entry per {what}, of which there are {count}; "
            f"got {vector.tolist()}."
        )
    return vector.expand(count)


def as_count(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def as_batch_size(q: Any, available: int | None) -> int:
    """A pool has only so many designs, whatever is asked for."""
    q = min(as_count("q", q, 1), available or q)
    if q > MAX_BATCH:
        raise InputError(f"q must be at most {MAX_BATCH:,}, got {q:,}.")
    return q


def as_bounds(value: Any) -> Tensor:
    bounds = as_tensor("bounds", value)
    if bounds.dim() != 2 or len(bounds) != 2 or not bounds.shape[-1]:
        raise InputError(f"bounds must have shape 2 x d, got {tuple(bounds.shape)}. {BOUNDS_FORM}")
    if not bounds.isfinite().all():
        raise InputError(f"bounds must be finite, got {bounds.tolist()}.")
    if (bounds[0] > bounds[1]).any():
        raise InputError(
            f"bounds must have the lower limits in the first row, got {bounds.tolist()}. "
            + BOUNDS_FORM
        )
    if bounds.shape == (2, 2) and (bounds[:, 0] < bounds[:, 1]).all():
        is_pairs = isinstance(value, list | tuple) and isinstance(value[0], tuple)
        if is_pairs or torch.equal(bounds[0], bounds[1]):
            (a, b), (c, d) = bounds.tolist()
            warn(
                f"bounds were read as [lower limits, upper limits], so inputs run from {a:g} to "
                f"{c:g} and from {b:g} to {d:g}. If they are SciPy's pairs of limits, pass "
                f"{bounds.T.tolist()}."
            )
    return bounds


def wide_integers(value: Levels | None, bounds: Tensor) -> list[int]:
    """The inputs among `discrete_dims` that stand for too many integers to list."""
    d, width = bounds.shape[-1], (bounds[1] - bounds[0]).tolist()
    indices = value if isinstance(value, Sequence) else ()
    if isinstance(value, Mapping):
        indices = [index for index, levels in value.items() if levels is None]
    valid = (int(i) % d for i in indices if isinstance(i, numbers.Integral) and -d <= int(i) < d)
    return sorted(i for i in valid if width[i] > MAX_LEVELS)


def as_levels(
    name: str, value: Levels | None, bounds: Tensor, dtype: torch.dtype, choices: Tensor | None
) -> dict[int, Tensor]:
    """Sorted levels by input. With none given, the integers in bounds, or a pool's values."""
    if value is None:
        return {}
    if not isinstance(value, Mapping | Sequence):
        raise InputError(f"{name} must map input indices to their levels, got {value!r}.")
    levels: dict[int, Tensor] = {}
    d = bounds.shape[-1]
    for index in value:
        if not isinstance(index, numbers.Integral) or not -d <= int(index) < d:
            raise InputError(f"{name} must name inputs from 0 to {d - 1}, got {index!r}.")
        low, high = bounds[:, index].tolist()
        if isinstance(value, Mapping) and value[index] is not None:
            listed: Any = value[index]
        elif choices is None and high - low > MAX_LEVELS:
            if name == "discrete_dims":
                continue
            raise InputError(f"{name}[{index}] stands for over {MAX_LEVELS:,} categories.")
        else:
            listed = (
                np.arange(np.ceil(low), np.floor(high) + 1)
                if choices is None
                else choices[:, index]
            )
        values = as_vector(f"{name}[{index}]", listed, bounds.device, signed=True)
        # Designs leave in the run's dtype, and must come back as the same level.
        values = values.to(dtype).double().unique()
        if choices is None and (values[0] < low or values[-1] > high):
            raise InputError(
                f"{name}[{index}] must lie within bounds [{low}, {high}], got {values.tolist()}."
            )
        levels[int(index) % d] = values
    return levels


def as_inequalities(
    inequalities: Inequalities | None, equalities: Inequalities | None, bounds: Tensor
) -> Tensor | None:
    """A row `[a, rhs]` for each `a · x ≥ rhs`. An equality is two opposite ones."""
    equal = _linear_rows("equality_constraints", "=", equalities, bounds)
    rows = _linear_rows("inequality_constraints", ">=", inequalities, bounds)
    rows += [sign * row for row in equal for sign in (1, -1)]
    return torch.stack(rows) if rows else None


def _linear_rows(
    name: str, relation: str, value: Inequalities | None, bounds: Tensor
) -> list[Tensor]:
    d, rows = bounds.shape[-1], []
    form = (
        f"{name} must be a list of (indices, coefficients, rhs), each meaning "
        f"sum(coefficients * x[indices]) {relation} rhs with indices below {d}"
    )
    for entry in () if value is None else value:
        if not isinstance(entry, tuple | list) or len(entry) != 3:
            raise InputError(f"{form}; got {entry!r}.")
        if as_tensor(name, entry[0]).dim() == 2 and as_tensor(name, entry[0]).shape[-1] == 2:
            raise InputError(
                f"{name} has pairs of indices, so it is about several designs of a batch. It can't "
                "be part of the space: give it to optimize_acqf alone."
            )
        indices, coefficients, rhs = (
            as_vector(name, part, bounds.device, signed=True) for part in entry
        )
        in_range = ((indices == indices.round()) & (indices >= -d) & (indices < d)).all()
        if indices.shape != coefficients.shape or rhs.numel() != 1 or not in_range:
            raise InputError(f"{form}; got {entry!r}.")
        a = coefficients.flatten() @ bounds.new_ones(d).diag()[indices.long().flatten() % d]
        rows.append(torch.cat([a, rhs.flatten()]))
    return rows


def as_curves(value: Any) -> list[Callable[[Tensor], Tensor]]:
    """From BoTorch's pairs `(callable, is_about_one_design)`, or from bare callables."""
    curves = []
    for entry in value if isinstance(value, list | tuple) else [] if value is None else [None]:
        function, is_single = (
            entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, True)
        )
        if not callable(function) or not is_single:
            raise InputError(
                "nonlinear_inequality_constraints must be a list of (callable, True), each about "
                f"one design and feasible at >= 0; got {value!r:.200}. Give a constraint between "
                "the designs of a batch to optimize_acqf alone."
            )
        curves.append(function)
    return curves


def as_fixed(
    value: Any,
    bounds: Tensor,
    levels: dict[int, Tensor],
    dtype: torch.dtype,
    option: str = "fixed_features",
    labels: Sequence[Any] = (),
) -> dict[int, float]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{option} must map input indices to values, got {value!r}.")
    fixed = {}
    for index, given in (value or {}).items():
        (i,) = as_indices(option, [index], bounds)
        name = f"{option}[{labels[i] if labels else index!r}]"
        x = as_vector(name, given, bounds.device, signed=True).to(dtype).double()
        if x.numel() != 1 or not (
            x in levels[i] if i in levels else bounds[0, i] <= x <= bounds[1, i]
        ):
            raise InputError(f"{name} must be one value that the input can take, got {given!r}.")
        fixed[i] = float(x)
    return fixed


def as_log_dims(value: Any, bounds: Tensor, categorical: list[int]) -> list[int]:
    indices = as_indices("log_dims", () if value is None else value, bounds)
    if bad := [i for i in indices if bounds[0, i] <= 0 or i in categorical]:
        raise InputError(f"log_dims must name numeric inputs with positive limits, got {bad}.")
    return sorted(set(indices))


def as_indices(name: str, value: Any, bounds: Tensor) -> list[int]:
    d, listed = bounds.shape[-1], value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(listed, Sequence) or not all(
        isinstance(i, numbers.Integral) and -d <= int(i) < d for i in listed
    ):
        raise InputError(f"{name} must name inputs from 0 to {d - 1}, got {value!r}.")
    return [int(i) % d for i in listed]


def as_limits(value: Any, is_named: bool) -> dict[Any, tuple[float | None, float | None]]:
    """The lowest and highest possible value by output, with None for an open side."""
    form = "limits must map outputs to pairs (lowest, highest), with None for an open side"
    if isinstance(value, list | tuple) and not is_named:
        value = {j: pair for j, pair in enumerate(value) if pair is not None}
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{form}; got {value!r:.200}.")
    limits = {}
    for key, pair in (value or {}).items():
        pair = pair.tolist() if hasattr(pair, "tolist") else pair
        if (
            not isinstance(pair, list | tuple)
            or len(pair) != 2
            or not (is_named or type(key) is int)
        ):
            raise InputError(f"{form}; got {key!r}: {pair!r}.")
        ends = [end if x is None else x for x, end in zip(pair, (-np.inf, np.inf), strict=True)]
        low, high = as_tensor(f"limits[{key!r}]", ends).tolist()
        if not low < high:
            raise InputError(f"limits[{key!r}] must have the lower limit first, got {pair!r}.")
        limits[key] = (low if low > -np.inf else None, high if high < np.inf else None)
    return limits


def as_device(value: Any) -> torch.device:
    """A device that this machine has."""
    try:
        return torch.zeros(1, device=value).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The device {value!r} is not available: {reason}") from None


def as_numbers_below(name: str, value: Any, n: int, from_end: bool = False) -> list[int]:
    """Distinct whole numbers from 0 to `n` − 1. With `from_end`, −1 stands for the last."""
    listed = list(value) if isinstance(value, set | range | pd.Index) else value
    index = as_tensor(name, listed).flatten()
    plain = listed.tolist() if hasattr(listed, "tolist") else listed
    is_mask = np.array(plain if not device_within(plain) else 0).dtype == bool
    if is_mask or not ((index == index.round()) & (index >= -n * from_end) & (index < n)).all():
        raise InputError(f"{name} must be numbers of {name} below {n}, got {value!r:.200}.")
    return list(dict.fromkeys(int(i) % n for i in index.tolist()))
