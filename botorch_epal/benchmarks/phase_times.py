"""Time and device-to-host synchronisations of the tensor phases, by number of cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_epal.benchmarks.meters import Clock, peak_memory
from botorch_epal.benchmarks.methods import fit_model
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.report import markdown
from botorch_epal.certification import analyse_model
from botorch_epal.methods import phases
from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.band.tree import bound_leaves, judge_points
from botorch_epal.spaces.box import Box

# Operations whose result, or whose result's shape, the host must wait for.
SYNCHRONISING = ("_local_scalar_dense", "nonzero", "masked_select", "_unique2", "equal")


class SyncCounter(TorchDispatchMode):
    """Counts the operations that would wait for a GPU, on whatever device they run."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        by_mask = name.startswith("index") and isinstance(args[1], list | tuple)
        by_mask = by_mask and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.count += name in SYNCHRONISING or by_mask
        return func(*args, **(kwargs or {}))


def phase_times(sizes: Sequence[int], device: str) -> str:
    rows = []
    for name in ("BraninCurrin", "DTLZ2/4/3"):
        problem = instantiate(name, 0).to(device)
        X = Box(problem.bounds).sample(50, seed=0)
        model = fit_model(problem, X, problem.noisy(0)(X))
        step = PosteriorStep(
            analyse_model(model, problem.bounds, None, {"epsilon": problem.epsilon}).problem
        )
        for n in sizes:
            times, syncs = [], SyncCounter()
            with peak_memory(X.device) as peak:
                for phase in round_of_phases(step, n):
                    with Clock() as clock:
                        phase()
                    times.append(f"{1000 * clock.seconds:.1f}")
                    with syncs:
                        phase()
            rows.append([name, f"{n:,}", *times, str(syncs.count), f"{peak.megabytes:.0f}"])
    names = ["Modeling", "Discarding", "Covering", "Refining"]
    return markdown(["Problem", "Cells", *(f"{n} (ms)" for n in names), "Syncs", "Peak (MB)"], rows)


def round_of_phases(step: PosteriorStep, n: int) -> list[Callable[[], object]]:
    """The four phases on `n` small cells spread over the space."""
    problem, goal, space = step.problem, step.goal, step.problem.space
    low = space.sample(n, seed=1)
    high = (low + space.scale / n ** (1 / space.d)).minimum(space.high)
    depth = torch.zeros_like(low[:, 0], dtype=torch.long)
    witnesses, _ = judge_points(problem, goal, step.b, step.points)
    mean, std = problem.surrogate.predict(low)
    lower, upper = (end / goal.unit for end in problem.box(mean, step.b * std))

    def discard() -> Tensor:
        pessimistic = phases.pessimistic_set(goal, lower, depth == 0)
        return phases.is_discardable(goal, upper, lower[pessimistic])

    return [
        lambda: bound_leaves(problem, goal, step.b, low, high, depth, witnesses),
        discard,
        lambda: phases.is_epsilon_pareto(goal, lower, upper),
        lambda: space.split(low, high, depth),
    ]
