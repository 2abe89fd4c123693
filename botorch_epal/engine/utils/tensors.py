"""Small tensor helpers that every layer uses."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

# Elements in the largest temporary tensor of a chunked operation: 8 MB in float64.
CHUNK_ELEMENTS = 1 << 20
# These are fastest while a chunk stays in the cache. Other devices pay for each kernel call.
CACHE_BOUND_DEVICES = ("cpu",)
# In bytes: what is assumed of a device that doesn't say, and the most that chunks grow with.
USUAL_MEMORY, LARGEST_MEMORY = 16 << 30, 64 << 30


def is_accelerator(device: torch.device | None) -> bool:
    return device is not None and device.type not in CACHE_BOUND_DEVICES


def memory_of(device: torch.device) -> int:
    """An accelerator's, in bytes. It is the total, so that no result depends on other load."""
    return _cuda_memory(device) if device.type == "cuda" else USUAL_MEMORY


@functools.cache
def _cuda_memory(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).total_memory


def growth_on(device: torch.device | None) -> int:
    """How many times as large as a CPU's its chunks are: once for each gigabyte."""
    if device is None or not is_accelerator(device):
        return 1
    return max(1, min(memory_of(device), LARGEST_MEMORY) >> 30)


def chunk_rows(elements_per_row: int, device: torch.device | None = None) -> int:
    """Without a `device`, the same on all of them."""
    return max(1, CHUNK_ELEMENTS * growth_on(device) // max(1, elements_per_row))


def like(values: Any, reference: Tensor) -> Tensor:
    """`values` with the dtype and device of `reference`."""
    if isinstance(values, Tensor):
        return values.to(reference)
    return _upload(torch.as_tensor(values, dtype=reference.dtype, device="cpu"), reference)


def device_within(value: Any) -> torch.device | None:
    """The device of the first tensor in nested lists."""
    if not isinstance(value, list | tuple):
        return value.device if isinstance(value, Tensor) else None
    found = (device_within(item) for item in value if type(item) is not float)
    return next((device for device in found if device is not None), None)


def arange(n: int, reference: Tensor) -> Tensor:
    return torch.arange(n, device=reference.device)


def random_indices(rng: np.random.Generator, size: int, n: int, reference: Tensor) -> Tensor:
    return _upload(torch.as_tensor(rng.integers(size, size=n), device="cpu"), reference)


def _upload(values: Tensor, reference: Tensor) -> Tensor:
    """CUDA stages a copy from pageable memory at once, so the host need not wait for the queue."""
    return values.to(reference.device, non_blocking=reference.is_cuda)


@contextlib.contextmanager
def exact_arithmetic(with_gradients: bool = False) -> Iterator[None]:
    """Without the caller's autocast, which would round sample paths to a few digits, or inference
    mode, whose tensors would break gradients once they are cached."""
    is_cast = any(map(torch.is_autocast_enabled, _AUTOCAST_DEVICES))
    if with_gradients and not is_cast and not torch.is_inference_mode_enabled():
        yield  # an optimiser comes this way thousands of times
        return
    with contextlib.ExitStack() as stack:
        for kind in _AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        with_gradients &= torch.is_grad_enabled()
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(with_gradients))
        yield


_AUTOCAST_DEVICES = [
    kind for kind in ("cpu", "cuda", "xpu", "mps") if torch.amp.is_autocast_available(kind)
]


def sobol(n: int, d: int, seed: int, reference: Tensor) -> Tensor:
    """The first `n` points of a scrambled Sobol sequence, the same on every device."""
    draw = _sobol if n <= 128 else _sobol.__wrapped__
    return like(draw(n, d, seed).copy(), reference)


@functools.lru_cache(maxsize=16)
def _sobol(n: int, d: int, seed: int) -> np.ndarray:
    """Every step asks for the same few short sequences, and scrambling one is slow."""
    return qmc.Sobol(d, rng=seed).random_base2(max(n - 1, 0).bit_length())[:n]


def distances(A: Tensor, B: Tensor) -> Tensor:
    """Euclidean, between all pairs of rows, and exactly 0 between equal ones."""
    if not is_accelerator(A.device):
        return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")
    # That kernel is very slow on CUDA. Matrix products leave rounding where rows are equal.
    squared = A.square().sum(-1, keepdim=True) + B.square().sum(-1).unsqueeze(-2) - 2 * A @ B.mT
    is_equal = row_keys(A).unsqueeze(-1) == row_keys(B).unsqueeze(-2)
    return squared.clamp_min(1e-300).sqrt().masked_fill(is_equal, 0.0)


def median(values: Tensor, dim: int = 0) -> Tensor:
    """The lower median of what is not NaN. CUDA has no deterministic `median(dim)`."""
    ordered = values.sort(dim).values
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    return ordered.gather(dim, middle).squeeze(dim)


def map_tensors(value: Any, change: Callable[[str, Tensor], Tensor], path: str = "") -> Any:
    """Nested dataclasses and lists, with `change(path, tensor)` in place of each tensor."""
    if isinstance(value, Tensor):
        return change(path, value)
    if isinstance(value, list):
        new = [map_tensors(item, change, f"{path}.{i}") for i, item in enumerate(value)]
        return value if all(map(operator.is_, new, value)) else new
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return value
    old = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    fields = {name: map_tensors(x, change, f"{path}.{name}") for name, x in old.items()}
    is_same = all(map(operator.is_, fields.values(), old.values()))
    return value if is_same else dataclasses.replace(value, **fields)


def sample_by_size(size: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """`count` indices along the last dimension, and the inverse of the chance that each was drawn.

    Multiplying by that keeps a sum unbiased. It is 0 where there were too few to draw.
    """
    chance = size
    for _ in range(4):
        chance = (chance / chance.sum(-1, keepdim=True)).mul_(count).clamp_max_(1)
    # Whole numbers add up to the same in any order, as a deterministic run on CUDA needs.
    units = (chance * 2**30).long()
    marks = like((np.arange(count) + rng.random((*units.shape[:-1], 1))) * 2**30, units)
    drawn = torch.searchsorted(units.cumsum(-1), marks, right=True)
    is_drawn, drawn = drawn < units.shape[-1], drawn.clamp_max(units.shape[-1] - 1)
    return drawn, is_drawn.to(size) * 2**30 / units.gather(-1, drawn).clamp_min(1)


def row_keys(X: Tensor) -> Tensor:
    """A 64-bit hash of each row of `... x d`, to match rows without comparing all pairs."""
    bits = (X.detach() + 0.0).contiguous().view(torch.int64)  # adding 0 turns -0.0 into 0.0
    bits = bits + (arange(X.shape[-1], X) + 1) * 0x2545F4914F6CDD1D
    for multiplier in (0x3F58476D1CE4E5B9, 0x14D049BB133111EB):
        bits = (bits ^ (bits >> 31)) * multiplier
    return (bits ^ (bits >> 29)).sum(-1)


def digest(*tensors: Tensor) -> int:
    """A hash of the values in order, which is all that has to reach the host."""
    values = torch.cat([x.flatten().double() for x in tensors])
    return int(row_keys(values.nan_to_num(-1e300)))


def rows_in(X: Tensor, among: Tensor) -> Tensor:
    return RowIndex(among).holds(X)


class RowIndex:
    """Looks designs up among distinct rows."""

    def __init__(self, rows: Tensor) -> None:
        self.keys, self.order = row_keys(rows).sort(stable=True)

    def find(self, X: Tensor) -> Tensor:
        """Each design's row, or −1."""
        keys = row_keys(X)
        place = torch.searchsorted(self.keys, keys).clamp_max(len(self.keys) - 1)
        return torch.where(self.keys[place] == keys, self.order[place], -1)

    def holds(self, X: Tensor) -> Tensor:
        if not len(self.keys):
            return X.new_zeros(X.shape[:-1], dtype=torch.bool)
        keys = row_keys(X)
        return self.keys[torch.searchsorted(self.keys[:-1], keys)] == keys


def is_first(X: Tensor) -> Tensor:
    """A mask of the rows that equal no earlier one."""
    keys, order = row_keys(X).sort(stable=True)
    is_new = torch.ones_like(keys, dtype=torch.bool)
    is_new[1:] = keys[1:] != keys[:-1]
    return is_new[order.argsort()]


def first_occurrences(X: Tensor) -> Tensor:
    """Ascending indices of the distinct rows of `X`."""
    return is_first(X).nonzero()[:, 0]


def distinct_rows(X: Tensor) -> Tensor:
    return X[first_occurrences(X)]


def first_argmax(values: Tensor) -> Tensor:
    """The first index of the maximum. Values equal up to rounding tie, whatever the units."""
    best = values.max()
    return (values >= best - 1e-9 * best.abs().nan_to_num(posinf=0.0)).byte().argmax()


@dataclasses.dataclass(frozen=True)
class TensorTable:
    """A dataclass of tensors that share their first dimension."""

    def columns(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __len__(self) -> int:
        return len(next(iter(self.columns().values())))

    def __getitem__(self, rows: Tensor | slice) -> Self:
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            rows = rows.nonzero()[:, 0]  # one synchronisation, not one for each column
        return type(self)(**{name: column[rows] for name, column in self.columns().items()})

    @classmethod
    def cat(cls, tables: Sequence[Self]) -> Self:
        if len(tables) == 1:
            return tables[0]
        names = tables[0].columns()
        return cls(**{name: torch.cat([t.columns()[name] for t in tables]) for name in names})
