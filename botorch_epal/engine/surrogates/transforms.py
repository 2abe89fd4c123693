"""The default model's scale for an output, as a BoTorch outcome transform."""

from __future__ import annotations

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from botorch_epal.engine.utils.output_scale import OutputScale


class Rescale(OutcomeTransform):
    """Unlike `Log` it takes negative outputs, known noise, and a scale for each task.

    Args:
        scale: For each task.
        outputs: The tasks that the model gives, if not all.
        task_feature: The column of `X` that holds the task, in a multi-task model.
    """

    def __init__(
        self, scale: OutputScale, outputs: list[int] | None = None, task_feature: int | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("sign", scale.sign.clone())
        if scale.width.any():
            self.register_buffer("asinh", torch.stack([scale.centre, scale.width]))
        self.outputs, self.task_feature = outputs, task_feature

    @property
    def scale(self) -> OutputScale:
        if hasattr(self, "asinh"):
            return OutputScale(self.sign, *self.asinh)
        return OutputScale.of_signs(self.sign)

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        scale = self._scale_at(Y.shape[-1], X)
        latent = scale.latent(Y)
        return latent, None if Yvar is None else Yvar / scale.slope(latent).square()

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        scale = self._scale_at(Y.shape[-1], X)
        return scale.observed(Y), None if Yvar is None else Yvar * scale.slope(Y).square()

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        scale = self._scale_at(posterior._extended_shape()[-1], X)
        return TransformedPosterior(posterior, scale.observed, scale.mean, scale.variance)

    def _scale_at(self, outputs: int, X: Tensor | None) -> OutputScale:
        has_tasks = (
            X is not None and self.task_feature is not None and X.shape[-1] > self.task_feature
        )
        if X is None or not has_tasks or outputs > 1:
            tasks = self.sign.new_tensor(self.outputs or range(len(self.sign)), dtype=torch.long)
            return self.scale[tasks]
        return self.scale[X[..., self.task_feature, None].long()]


SignedLog = Rescale  # its name in the models that version 0.2 pickled
