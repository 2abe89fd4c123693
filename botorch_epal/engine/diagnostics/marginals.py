"""The law of each objective and output, one design at a time."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from scipy import stats
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.paths.sampling import num_members
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.utils.tensors import chunk_rows, like, sobol

NUM_DRAWS = 256


def central_intervals(
    problem: PosedProblem, X: Tensor, signs: Tensor, for_picture: bool = False
) -> Tensor:
    """`3 x n x (m + k)`: the median and the ends at 1 − δ of the signed objectives, then outputs.

    A picture has no outputs, and needs fewer members.
    """
    m, delta, k = len(signs), problem.delta, 0 if for_picture else problem.surrogate.num_outputs
    levels, parts = like([0.5, delta / 2, 1 - delta / 2], X), [X.new_empty(3, 0, m + k)]
    for Y in _draws(problem, X, with_noise=False, is_light=for_picture):
        objectives = signs * problem.criteria.plain.of_paths(Y)[..., :m]
        parts.append(torch.cat([objectives, Y[..., :k]], dim=-1).quantile(levels, dim=0))
    return torch.cat(parts, dim=1)


def output_moments(problem: PosedProblem, X: Tensor, with_noise: bool) -> Tensor:
    """`2 x n x k`: the means and the variances of the outputs."""
    parts = [torch.stack([Y.mean(0), Y.var(0)]) for Y in _draws(problem, X, with_noise)]
    return torch.cat([X.new_empty(2, 0, problem.surrogate.num_outputs), *parts], dim=1)


def _draws(
    problem: PosedProblem, X: Tensor, with_noise: bool, is_light: bool = False
) -> Iterator[Tensor]:
    """`S x n x k` outputs under all the members, for one stretch of the designs at a time."""
    surrogate = problem.surrogate
    k, members = surrogate.num_outputs, num_members(problem, is_light)
    unit = sobol(members * NUM_DRAWS, k, 0, X).cpu().numpy().clip(1e-9, 1 - 1e-9)
    normals = like(stats.norm.ppf(unit), X).view(members, NUM_DRAWS, 1, k)
    for chunk in X.split(chunk_rows(normals.numel())) if len(X) else ():
        moments = [
            [x.expand(len(batch), -1, -1) for x in surrogate.batch(batch).predict(chunk)]
            for batch in surrogate.batches(members, EFFORT.quick_members)
        ]
        mean, std = (torch.cat(part).unsqueeze(1) for part in zip(*moments, strict=True))
        if with_noise:
            std = (std.square() + surrogate.noise).sqrt()
        yield surrogate.observed(mean + std * normals).flatten(0, 1)
