"""Turn what users pass into float64 tensors, or say exactly what is wrong with it."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.engine.utils.tensors import device_within
from botorch_epal.exceptions import InputError

Numbers: TypeAlias = (
    "Tensor | np.ndarray | pd.DataFrame | Sequence[Any] | Mapping[Any, Any] | float"
)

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
    # `return f1, f2` gives an array for each output, and a loop over designs one for each design.
    raise InputError(
        f"{name} is a {type(value).__name__} of {n} arrays of {n} values, so each may be an output "
        "or a design. Give one array with a row for each design, such as torch.stack([f1, f2], "
        "dim=-1) of outputs, or torch.stack(rows) of designs."
    )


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


def as_delta(delta: Any) -> float:
    if not isinstance(delta, numbers.Real) or not 0 < float(delta) < 1:
        raise InputError(f"delta must be between 0 and 1, got {delta!r}.")
    return float(delta)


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
        form = "torch.tensor({}, dtype=torch.float64)"
        rows, pairs = form.format(bounds.tolist()), form.format(bounds.T.tolist())
        if torch.equal(*bounds):
            raise InputError(f"bounds hold both inputs at one value. For pairs, pass {pairs}.")
        if device_within(value) is None:  # BoTorch's tensors are not in doubt
            raise InputError(
                f"bounds may be SciPy's pairs of limits, one for each input: then pass {pairs}. If "
                f"they are [lower limits, upper limits], pass {rows}."
            )
    return bounds


def dtype_of(bounds: Any, choices: Any = None) -> torch.dtype:
    """The one in which a run hands out its designs."""
    table = choices if bounds is None else bounds
    return table.dtype if isinstance(table, Tensor) and table.is_floating_point() else torch.float64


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
