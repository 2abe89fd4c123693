"""Tuning tasks with real noise, from the package `simple-hpo-bench`.

Each design was trained two to five times. An evaluation draws one of those repeats, and the truth
is their mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from hpo_benchmarks import HPOBench, HPOLib, NASBench201

from botorch_epal.campaign.names.entries import Integer
from botorch_epal.exceptions import InputError

# For each kind of task: its quality, its cost, and one point of accuracy if the quality is that.
KINDS = {
    HPOBench: ("val_acc", "train_time", 0.01),
    HPOLib: ("val_loss", "train_time", None),
    NASBench201: ("val_acc", "latency", 1.0),
}
TASKS = {name: kind for kind in KINDS for name in kind.available_dataset_names}
LOSS_SHARE, COST_SHARE = 0.1, 0.2
# The cap on the cost lets this share of the designs in.
UNDER_CAP = 0.25


@dataclass(frozen=True)
class Task:
    """A design has the position of each input's level. Its results are a quality and a cost."""

    name: str
    sizes: dict[str, int]  # the levels of each input
    categories: list[str]
    repeats: dict[str, np.ndarray]  # by a design's digits: `repeats x 2`
    point: float | None  # the quality's ε if it is an accuracy, and None for a loss
    truth: np.ndarray  # `designs x 2`, in the order of `repeats`

    @property
    def median_quality(self) -> float:
        return float(np.median(self.truth[:, 0]))

    @property
    def cap(self) -> float:
        return float(np.quantile(self.truth[:, 1], UNDER_CAP))

    @property
    def options(self) -> dict[str, Any]:
        """The space and the goal, as a run takes them."""
        return {
            "bounds": {
                name: list(range(size)) if name in self.categories else Integer(0, size - 1)
                for name, size in self.sizes.items()
            },
            "maximize": {"quality": self.point is not None, "cost": False},
            "epsilon": {"quality": self.point or f"{LOSS_SHARE:.0%}", "cost": f"{COST_SHARE:.0%}"},
        }

    def noisy(self, seed: int) -> Callable[..., dict[str, float]]:
        rng = np.random.default_rng([seed, 1])

        def f(**design: int) -> dict[str, float]:
            quality, cost = rng.choice(self._of(design))
            return {"quality": float(quality), "cost": float(cost)}

        return f

    def true_values(self, designs: list[dict[str, int]]) -> np.ndarray:
        return np.array([self._of(design).mean(0) for design in designs]).reshape(-1, 2)

    def in_units(self, Y: Any) -> np.ndarray:
        """`... x 2` results as values to maximise, in units of ε."""
        quality, cost = np.moveaxis(np.asarray(Y, dtype=float), -1, 0)
        if self.point is None:
            quality = -np.log(quality) / math.log1p(LOSS_SHARE)
        return np.stack([quality / (self.point or 1), -np.log(cost) / math.log1p(COST_SHARE)], -1)

    def _of(self, design: dict[str, int]) -> np.ndarray:
        return self.repeats["".join(str(int(design[name])) for name in self.sizes)]


@lru_cache(maxsize=2)
def load_task(name: str) -> Task:
    if name not in TASKS:
        raise InputError(f"A tuning task must be one of {', '.join(TASKS)}; got {name!r}.")
    (quality, cost, point), benchmark = KINDS[TASKS[name]], TASKS[name](name)
    # The package's own call gives one repeat at a time, and the truth needs them all.
    repeats = {key: np.array([x[quality], x[cost]]).T for key, x in benchmark._dataset.items()}
    return Task(
        name,
        {key: len(levels) for key, levels in benchmark.search_space.items()},
        [key for key, kind in benchmark.param_types.items() if kind is str],
        repeats,
        point,
        np.array([values.mean(0) for values in repeats.values()]),
    )
