"""The acquisition function for existing BoTorch loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Unpack

from botorch.acquisition.multi_objective.base import MultiObjectiveAnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_epal.campaign.options import manual
from botorch_epal.campaign.options.inputs import Numbers, as_batch_size
from botorch_epal.campaign.options.settings import Options
from botorch_epal.certification import analyse_model, conclude
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult

# L-BFGS stops at a gain of about 10⁻⁹, which is below the rounding in a tight posterior's variance.
# Its line search would fail there, so the score is scaled until it stops first.
SCALE = 0.01


@manual.explains(manual.OPTIONS)
class qEpsilonPAL(MultiObjectiveAnalyticAcquisitionFunction):
    """In place of qLogNEHVI: what a design adds to the measured front and to the certificate.

    Args:
        model: A fitted BoTorch model. It is read once, here, and never changed.
        X_pending: Designs being evaluated. They steer proposals, and are no evidence. Default None.
        X_failed: Designs whose evaluation failed. Default None.
        X_baseline: Ignored. The measured designs are read from `model`.
        sampler: Ignored. The score is in closed form.
        prune_baseline: Ignored. Dominated designs are always dropped.
        cache_root: Ignored. The Cholesky factor is always cached.
    """

    def __init__(
        self,
        model: Model,
        bounds: Numbers | None = None,
        *,
        X_pending: Tensor | None = None,
        X_failed: Numbers | None = None,
        X_baseline: Tensor | None = None,
        sampler: object = None,
        prune_baseline: bool = True,
        cache_root: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        settings, analysis = analyse_model(model, bounds, X_failed, options)
        super().__init__(model)
        self._settings, self._analysis = settings, analysis
        self._held: Tensor
        self._held_values: Tensor
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self._pending = self._settings.designs("X_pending", X_pending)
        self._score: Callable[[Tensor], Tensor] | None = None
        dtype = self._settings.dtype
        self.X_pending = None if X_pending is None else self._pending.to(dtype, copy=True)

    @cached_property
    def result(self) -> ParetoResult:
        """What `certify` returns for this model. It is computed on first use."""
        return conclude(self._settings, self._analysis, self.model)

    @property
    def done(self) -> bool:
        """Whether `result.status` would say that the loop can end. It is far quicker to know."""
        with exact_arithmetic():
            return self._analysis.status != Status.running

    def propose(self, q: int = 1) -> Tensor:
        """Up to `q x d` designs from a fast search of its own, with no need of an optimiser."""
        settings = self._settings
        q = as_batch_size(q, settings.space.size)
        with exact_arithmetic():
            X = self._analysis.propose(q, self._pending)
        return X.to(settings.dtype)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """`batch x q x d` to `batch`: the scaled sum of log scores, each given those before it."""
        if X.shape[-1] != (d := self._pending.shape[-1]):
            raise InputError(f"X must have shape batch x q x {d}, got {tuple(X.shape)}.")
        designs = self._settings.pin(X.flatten(0, -3).to(self._pending))
        first = designs.detach().flatten(0, 1)
        # The score follows the inputs that an optimiser holds fixed, until it lets one of them go.
        if self._score is None or (first[:, self._held] != self._held_values).any():
            is_held = (first == first[0]).all(0)
            self._held = is_held & ~is_held.all()
            self._held_values = first[0, self._held]
            with exact_arithmetic():
                self._score = self._analysis.score(self._pending, first)
        with exact_arithmetic(with_gradients=True):
            score = self._score(designs)
        return (SCALE * score).view(X.shape[:-2]).to(X)
