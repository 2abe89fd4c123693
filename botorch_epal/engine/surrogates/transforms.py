"""The default model's logarithm, as a BoTorch outcome transform."""

from __future__ import annotations

from collections.abc import Callable

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from botorch_epal.engine.utils.warp import signed_exp, signed_log


class SignedLog(OutcomeTransform):
    """Unlike `Log` it takes negative outputs, known noise, and a choice for each task.

    Args:
        sign: For each task, as in `signed_log`.
        outputs: The tasks that the model gives, if not all.
        task_feature: The column of `X` that holds the task, in a multi-task model.
    """

    def __init__(
        self, sign: Tensor, outputs: list[int] | None = None, task_feature: int | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("sign", sign.clone())
        self.outputs, self.task_feature = outputs, task_feature

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        sign = self._sign(Y.shape[-1], X)
        return signed_log(Y, sign), None if Yvar is None else Yvar / _slope(Y, sign).square()

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        sign = self._sign(Y.shape[-1], X)
        Y = signed_exp(Y, sign)
        return Y, None if Yvar is None else Yvar * _slope(Y, sign).square()

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        sign = self._sign(posterior._extended_shape()[-1], X)

        return TransformedPosterior(posterior, *log_normal_maps(sign))

    def _sign(self, outputs: int, X: Tensor | None) -> Tensor:
        has_tasks = (
            X is not None and self.task_feature is not None and X.shape[-1] > self.task_feature
        )
        if X is None or not has_tasks or outputs > 1:
            return self.sign if self.outputs is None else self.sign[self.outputs]
        return self.sign[X[..., self.task_feature, None].long()]


def log_normal_maps(sign: Tensor) -> tuple[Callable[..., Tensor], ...]:
    """From a `signed_log`'s samples, mean and variance to those of the outputs."""

    def mean(latent: Tensor, variance: Tensor) -> Tensor:
        return signed_exp(latent + sign * variance / 2, sign)

    def variance(latent: Tensor, variance: Tensor) -> Tensor:
        spread = (sign.abs() * variance).expm1() * mean(latent, variance).square()
        return torch.where(sign == 0, variance, spread)

    return lambda samples: signed_exp(samples, sign), mean, variance


def _slope(Y: Tensor, sign: Tensor) -> Tensor:
    return torch.where(sign == 0, 1.0, Y)
