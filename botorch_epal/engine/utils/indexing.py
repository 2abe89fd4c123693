"""Try a user's code on a device where a wrong index can't be caught afterwards.

On CUDA it is an assertion inside a kernel, after which every later call in the process fails.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# Operations whose arguments are a tensor, a dimension and indices along that, none negative.
ALONG_A_DIMENSION = ("gather", "index_add", "index_copy", "index_select", "scatter", "scatter_add")


def checked_indices(device: torch.device) -> AbstractContextManager[Any]:
    """Within it, a wrong index raises an `IndexError` before it reaches the device."""
    return nullcontext() if device.type == "cpu" else _Checked()


class _Checked(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__.rstrip("_")
        if name in ALONG_A_DIMENSION and args[0].dim():
            _check(args[2], 0, args[0].shape[args[1]])
        elif name == "take":
            _check(args[1], -args[0].numel(), args[0].numel())
        elif name in ("index", "index_put"):
            sizes = iter(args[0].shape)
            for index in args[1]:
                is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
                own = [next(sizes, 0) for _ in range(index.dim() if is_mask else 1)]
                if index is not None and not is_mask:
                    _check(index, -own[0], own[0])
        return func(*args, **(kwargs or {}))


def _check(index: Tensor, least: int, size: int) -> None:
    for value in torch.stack(index.aminmax()).tolist() if index.numel() else ():
        if not least <= value < size:
            raise IndexError(f"index {value} is out of bounds for a dimension of size {size}")
