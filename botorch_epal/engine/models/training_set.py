"""Everything that a fit of a default model depends on, and the scales on which it sees that."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.sources import Sources
from botorch_epal.engine.surrogates.track_record import TrackRecord
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import TensorTable, like
from botorch_epal.engine.utils.warp import InputWarp, signed_log


@dataclass(frozen=True)
class Geometry:
    """What a kernel knows of the space."""

    warp: InputWarp
    on_log_scale: Tensor  # d: by the user's word
    is_pool: bool
    sources: Sources | None = None


@dataclass(frozen=True)
class Campaign(TensorTable):
    """Earlier results, in units of their own."""

    X: Tensor
    Y: Tensor  # NaN where not measured

    def standardised(self, sign: Tensor) -> Tensor:
        """An output is taken by its logarithm if the target's is, and if it has one."""
        Y = self.Y
        least, most = Y.nan_to_num(math.inf).amin(0), Y.nan_to_num(-math.inf).amax(0)
        latent = signed_log(Y, sign.abs() * most.sign() * (least * most > 0))
        latent = (latent - latent.nanmean(0)).masked_fill(least >= most, math.nan)
        return latent / latent.square().nanmean(0).sqrt()


@dataclass(frozen=True)
class TrainingSet:
    geometry: Geometry
    is_multitask: bool  # whether the outputs are one group that shares a kernel, or a group each
    X: Tensor
    Y: Tensor  # NaN where not measured
    Yvar: Tensor  # NaN where the noise is to be inferred
    fallback_scale: Tensor  # k: for an output that is constant
    earlier: list[Campaign] = field(default_factory=list)
    prefers_log: Tensor | None = None  # k: outputs to model by their logarithm, if they have one
    # k: 1 where higher results are better, −1 where lower ones are, and 0 where neither is known
    direction: Tensor | None = None
    may_cross_zero: Tensor | None = None  # k: outputs whose sign a model must leave open

    @property
    def size(self) -> int:
        """The rows that a model is conditioned on."""
        return len(self.X) + sum(map(len, self.earlier))

    @property
    def num_tasks(self) -> int:
        return self.Y.shape[-1] if self.is_multitask else 1

    @property
    def is_target(self) -> Tensor:
        """`n`: which rows are at the target fidelity."""
        if (sources := self.geometry.sources) is None:
            return torch.ones_like(self.X[:, 0], dtype=torch.bool)
        return sources.locate(self.X).weights.sum(-1) < 1e-5

    def rows(self, which: slice | Tensor) -> TrainingSet:
        return replace(self, X=self.X[which], Y=self.Y[which], Yvar=self.Yvar[which])

    def affordable(self, size: int | None = None) -> TrainingSet:
        """The rows with a result, or a random part of them where a fit would take too long."""
        data = self.rows((~self.Y.isnan().all(-1)).nonzero()[:, 0])
        step = math.ceil(sum(map(len, self.earlier)) / TRUST.fitted_earlier)
        data = replace(data, earlier=[campaign[::step] for campaign in self.earlier])
        most = (size or TRUST.fitted_designs) * min(1, 2 / self.num_tasks)
        most = int(min(most, (TRUST.fitted_pair_terms / self.X.shape[-1]) ** 0.5))
        if len(data.X) <= most:
            return data
        # An output that was seldom measured keeps its share of the rows.
        is_measured = (~data.Y.isnan()).to(data.X)
        rarest = (is_measured / is_measured.sum(0)).amax(-1)
        turn = like(np.random.default_rng(0).random(len(rarest)), rarest) / rarest
        return data.rows(turn.topk(most, largest=False).indices.sort().values)


@dataclass(frozen=True)
class Scaling:
    """Each output is modelled as (its value on the `output` scale − shift) / scale."""

    output: OutputScale
    shift: Tensor  # k
    scale: Tensor

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "sign" in state:  # as version 0.2 pickled it
            state["output"] = OutputScale.of_signs(state.pop("sign"))
        vars(self).update(state)

    @staticmethod
    def of(data: TrainingSet, output: OutputScale) -> Scaling:
        latent = output.latent(data.Y)
        if data.geometry.sources is not None:
            is_other = ~data.is_target.unsqueeze(-1)
            has_enough = (~latent.isnan() & ~is_other).sum(0) >= TRUST.fewest_values - 1
            latent = latent.masked_fill(is_other & has_enough, math.nan)
        shift = latent.nanmean(0)
        scale = (latent - shift).square().nanmean(0).sqrt()
        return Scaling(output, shift, scale.where(scale > 1e-13 * shift.abs(), data.fallback_scale))

    def latent(self, data: TrainingSet) -> tuple[Tensor, Tensor]:
        """The values on the `output` scale, and the variances of their noise there."""
        latent = self.output.latent(data.Y)
        return latent, data.Yvar / self.output.slope(latent).square()

    def observations(self, data: TrainingSet) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The designs, `latent`, and each row's campaign. Earlier ones are put on this scale."""
        if not data.earlier:
            return data.X, *self.latent(data), None
        (y, variance), parts = self.latent(data), data.earlier
        old = self.shift + self.scale * torch.cat(
            [part.standardised(self.output.sign) for part in parts]
        )
        numbers = np.repeat([*range(1, len(parts) + 1), 0], [*map(len, parts), len(y)])
        return (
            torch.cat([*(part.X for part in parts), data.X]),
            torch.cat([old, y]),
            torch.cat([old * math.nan, variance]),
            like(numbers, y).long(),
        )

    def explains(self, Y: Tensor) -> bool:
        return self.output.explains(Y)


class Fitted(Protocol):
    """Hyperparameters. They keep their scaling, so the prior stays fixed while results
    are added."""

    @property
    def scaling(self) -> Scaling: ...

    @property
    def track_record(self) -> TrackRecord | None: ...

    @staticmethod
    def of(data: TrainingSet, previous: Any) -> Fitted:
        """A fit from fresh starts, or else from the `previous` one."""

    def processes(
        self, data: TrainingSet, members: range | None = None
    ) -> list[ConditionedProcess]:
        """The posterior under the best single fit, or under these samples as a batch."""

    def num_members(self, data: TrainingSet) -> int:
        """How many samples of the hyperparameters there are for so much data."""
