"""Count the work of a step as a GPU would see it, on whatever device it runs."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from botorch_epal.engine.utils import tensors

# Operations whose result, or whose result's shape, the host must wait for.
WAITING = {
    "_linalg_check_errors",
    "_local_scalar_dense",
    "_unique2",
    "allclose",
    "bincount",
    "equal",
    "isin",
    "masked_select",
    "nonzero",
    "unique_dim",
}
LARGE = 10**5


@dataclass
class Operations:
    kernels: int = 0
    synchronisations: int = 0
    seconds: float = 0.0  # in kernels
    seconds_in_large: float = 0.0  # in those with an operand or a result of `LARGE` elements


def as_on_a_gpu() -> AbstractContextManager[Any]:
    """Meanwhile a CPU takes the chunks and the batches of a GPU of 16 GB."""
    return patch.object(tensors, "CACHE_BOUND_DEVICES", ())


@contextmanager
def count_operations() -> Iterator[Operations]:
    counts = Operations()
    with as_on_a_gpu(), _HostReads(counts), _Kernels(counts):
        yield counts


class _Kernels(TorchDispatchMode):
    def __init__(self, counts: Operations) -> None:
        super().__init__()
        self._counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, start = func.overloadpacket.__name__, time.perf_counter()
        result = func(*args, **(kwargs or {}))
        seconds = time.perf_counter() - start
        by_mask = name.startswith("index") and isinstance(args[1], list | tuple)
        by_mask = by_mask and any(i is not None and i.dtype == torch.bool for i in args[1])
        self._counts.synchronisations += name in WAITING or by_mask
        if not func.is_view:
            self._counts.kernels += 1
            self._counts.seconds += seconds
            sizes = [x.numel() for x in tree_leaves((args, result)) if isinstance(x, Tensor)]
            self._counts.seconds_in_large += seconds * (max(sizes, default=0) >= LARGE)
        return result


class _HostReads(TorchFunctionMode):
    """Copies to the host, and indices from it, which never reach the dispatcher on a CPU."""

    def __init__(self, counts: Operations) -> None:
        super().__init__()
        self._counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            self._counts.synchronisations += sum(isinstance(i, list) for i in index)
        self._counts.synchronisations += name in ("cpu", "tolist")
        return func(*args, **(kwargs or {}))
