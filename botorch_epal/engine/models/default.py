"""The default model, as the BoTorch model that `fit_model` returns and that runs use."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import torch
from botorch.models import ModelList, ModelListGP, MultiTaskGP
from botorch.models.deterministic import AffineDeterministicModel
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.engine.models import export
from botorch_epal.engine.models.training_set import TrainingSet
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.surrogates.column import ColumnProcess
from botorch_epal.engine.surrogates.model import EnsembleModel
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.surrogate import Members, Surrogate
from botorch_epal.engine.utils.tensors import moved
from botorch_epal.exceptions import InputError

Part = TypeVar("Part")


class Fitted(Protocol):
    """The hyperparameters of one of the default kernels."""

    @property
    def groups(self) -> list[slice]: ...

    @staticmethod
    def of(data: TrainingSet, previous: Any) -> Fitted:
        """A fit from fresh starts, or else from the `previous` one."""

    def explains(self, Y: Tensor) -> bool:
        """Whether it can be conditioned on these values."""

    def processes(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> tuple[list[Process], Members | None]:
        """The best single fit of each group, and any samples of the hyperparameters."""

    def exported(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> list[export.Group]:
        """The best single fit of each group, in the form that BoTorch's own classes take."""


class DefaultModel(EnsembleModel):
    """Gaussian processes in the user's units, averaged over samples of their hyperparameters.

    A posterior has a batch dimension for those samples, as in BoTorch's fully Bayesian models.
    """

    def __init__(
        self,
        fitted: Fitted,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor,
        known: dict[int, int],
        conditions: Conditions | None,
    ) -> None:
        """`known` maps an output that is an input to that input."""
        super().__init__(X, Y, Yvar)
        self._fitted, self._known, self._conditions = fitted, known, conditions

    def make_surrogate(self, device: torch.device) -> Surrogate:
        X, Y, Yvar = self._data(device)
        processes, members = moved(self._fitted, device).processes(X, Y, Yvar)
        columns: dict[int, Process] = {j: ColumnProcess(i, X) for j, i in self._known.items()}
        if members is not None and columns:
            members = Members(
                partial(_batch_with, members, self._fitted.groups, columns), members.count
            )
        return Surrogate(_in_order(processes, self._fitted.groups, columns), members)

    def pin(self, X: Tensor) -> Tensor:
        return X if self._conditions is None else self._conditions.pin(X)

    def best_fit(self) -> Model:
        """The likeliest single fit, as a `ModelListGP` or a `MultiTaskGP`."""
        X, Y, Yvar = self._data(self.train_X.device)
        models = list(map(export.as_botorch, moved(self._fitted, X.device).exported(X, Y, Yvar)))
        if not self._known:
            return models[0] if isinstance(models[0], MultiTaskGP) else ModelListGP(*models).eval()
        axes = X.new_ones(X.shape[-1]).diag()
        columns = {
            j: AffineDeterministicModel(axes[:, i, None], X.new_zeros(1))
            for j, i in self._known.items()
        }
        return ModelList(*_in_order(models, self._fitted.groups, columns)).eval()

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """The model with `n x d` more designs and `n x m` results, under the same hyperparameters.

        Without `noise`, the variances of `Y`, the results are as noisy as the latest one.
        """
        train_X, train_Y, train_Yvar = self._data(self.train_X.device)
        if X.dim() != 2 or Y.shape != (len(X), self.num_outputs):
            raise InputError(
                f"X and Y must have shapes n x d and n x {self.num_outputs}, got {tuple(X.shape)} "
                f"and {tuple(Y.shape)}. Batches of fantasies are not supported."
            )
        if not moved(self._fitted, train_Y.device).explains(Y):
            raise InputError(
                "Y changes the sign of an output that is modelled by its logarithm. Fit again."
            )
        variance = (train_Yvar[-1] if noise is None else noise).expand_as(Y)
        new = (self.pin(X.double()), Y, variance.masked_fill(Y.isnan(), math.nan))
        pairs = zip((train_X, train_Y, train_Yvar), new, strict=True)
        X, Y, Yvar = (torch.cat([old, added.detach().to(old)]) for old, added in pairs)
        return type(self)(self._fitted, X, Y, Yvar, self._known, self._conditions)

    def _data(self, device: torch.device) -> list[Tensor]:
        return [x.to(device, torch.float64) for x in (self.train_X, self.train_Y, self.train_Yvar)]


def _in_order(parts: list[Part], groups: list[slice], known: dict[int, Any]) -> list[Part]:
    """A part for each group and for each known output, by their first outputs."""
    by_start = {group.start: part for group, part in zip(groups, parts, strict=True)} | known
    return [by_start[start] for start in sorted(by_start)]


def _batch_with(
    members: Members, groups: list[slice], known: dict[int, Process], which: range
) -> list[Process]:
    return _in_order(members(which), groups, known)
