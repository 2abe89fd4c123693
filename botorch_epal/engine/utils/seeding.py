"""Repeatable random numbers that leave torch's global generators alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

HAVE_GENERATORS = ("cpu", "cuda")
_FACTORIES = ("rand", "randint", "randn", "randperm")
_OF_TENSORS = ("bernoulli", "binomial", "multinomial", "normal", "poisson")
_OF_LAWS = ("_sample_dirichlet", "_standard_gamma")
_IN_PLACE = (
    "bernoulli",
    "cauchy",
    "exponential",
    "geometric",
    "log_normal",
    "normal",
    "random",
    "uniform",
)
_RANDOM = {
    *_FACTORIES,
    *_OF_TENSORS,
    *_OF_LAWS,
    *(f"{name}_" for name in _IN_PLACE),
    "kaiming_uniform_",
}
_LIKE = {"rand_like": "uniform_", "randn_like": "normal_"}


class Normals:
    """Standard normal values like `reference`. Each kind of device draws other ones."""

    def __init__(self, rng: np.random.Generator, reference: Tensor) -> None:
        device = reference.device if reference.device.type in HAVE_GENERATORS else "cpu"
        self._generator = torch.Generator(device).manual_seed(int(rng.integers(2**63)))
        self._reference = reference

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        own = self._generator
        values = torch.randn(shape, generator=own, dtype=torch.float32, device=own.device)
        return values.to(self._reference)


class seeded(TorchFunctionMode):
    """For code that is not ours: in this thread, torch draws from generators with this seed.

    Seeding the global ones would make other threads draw the same numbers twice.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed, self._global_seed = seed, torch.initial_seed()
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        is_random = (name in _RANDOM or name in _LIKE) and kwargs.get("generator") is None
        # Code that has seeded the global generators itself means to draw from those.
        if not is_random or torch.initial_seed() != self._global_seed:
            return func(*args, **kwargs)
        tensors = (x.device for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
        device = torch.device(kwargs.get("device") or next(tensors, torch.get_default_device()))
        if device.type not in HAVE_GENERATORS:
            return func(*args, **kwargs)
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(
                self._seed + len(self._generators)
            )
        own = {"generator": self._generators[device]}
        if name in _LIKE:
            empty = torch.empty_like(*args, **{k: x for k, x in kwargs.items() if k != "generator"})
            getattr(empty.detach(), _LIKE[name])(**own)
            return empty
        return func(*args, **kwargs | own)
