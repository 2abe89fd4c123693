"""Whether a run's model has earned the trust that a stop puts in it."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from botorch_epal.run.observations import Observations
from botorch_epal.spaces.box import Box
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.verdict import checks

# A surprise delays a stop, but not for ever: after this many steps the run ends with a caveat.
PATIENCE = 10


def may_stop(space: Box, data: Observations, steps_at_stop: int) -> bool:
    if space.is_exhausted_by(data.X):
        return True
    is_calm = not checks.is_surprising(checks.latest(data.surprise))
    return is_tested(space, data) and (is_calm or steps_at_stop > PATIENCE)


def is_tested(space: Box, data: Observations) -> bool:
    return len(checks.latest(data.surprise)) == checks.MIN_CHECKS or space.is_exhausted_by(data.X)


def with_surprises(
    data: Observations, start: int, surrogate: Surrogate, uses_Yvar: bool, dtype: torch.dtype
) -> Observations:
    """Compare the rows from `start` on with what the model of the earlier rows predicted."""
    if surrogate.num_outputs != data.Y.shape[-1]:
        return data
    new = data[start:]
    mean, std = surrogate.predict(new.X)
    noise = torch.where(new.Yvar > 0, new.Yvar, surrogate.noise) if uses_Yvar else surrogate.noise
    rounding = 1e-12 + 2 * torch.finfo(dtype).eps
    z = (surrogate.latent(new.Y) - mean) / (std.square() + noise + (rounding * mean) ** 2).sqrt()
    z = torch.where(new.Y.isnan(), math.nan, z.nan_to_num(1e9, 1e9, -1e9))
    return replace(data, surprise=torch.cat([data.surprise[:start], z]))
