"""The acquisition function for existing BoTorch loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Unpack

from botorch.acquisition.multi_objective.base import MultiObjectiveAnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_epal.campaign.options import manual
from botorch_epal.campaign.options.inputs import Numbers, as_batch_size
from botorch_epal.campaign.options.settings import Options
from botorch_epal.certification import analyse_model, conclude
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.policies.legality import OptimiserWatch, penalty
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult

# L-BFGS stops at a gain of about 10⁻⁹, which is below the rounding in a tight posterior's variance.
# Its line search would fail there, so the score is scaled until it stops first.
SCALE = 0.01
RIGHT_CALL = (
    "qEpsilonPAL takes the 2 x d bounds second, or choices=, and all else by name. In place of "
    "qLogNEHVI(model, ref_point, X), write qEpsilonPAL(model, bounds, ref_point=ref_point)."
)


@manual.explains(manual.OPTIONS)
class qEpsilonPAL(MultiObjectiveAnalyticAcquisitionFunction):
    """In place of qLogNEHVI: what a design adds to the measured front and to the certificate.

    Args:
        model: A fitted BoTorch model. It is read once, here, and never changed.
        X_pending: Designs being evaluated. They steer proposals, and are no evidence. Default None.
        X_failed: Designs whose evaluation failed. Default None.
        X_baseline: No effect. The measured designs are read from `model`.
        sampler: No effect. The score is in closed form, given draws of its own at those designs.
        prune_baseline: No effect. Designs that are surely dominated are always dropped.
        cache_root: No effect. The Cholesky factor is always cached.
        eta: No effect. A constraint counts by its probability, and not by a sigmoid of samples.
        alpha: No effect. The partition of the front is exact, up to its 192 largest boxes.
        cache_pending: No effect, and neither have the next two. Pending designs always join the
            measured ones in the draws.
        max_iep: No effect.
        incremental_nehvi: No effect.
        tau_relu: No effect, and neither have the next two. No sample has to be smoothed.
        tau_max: No effect.
        fat: No effect.
        marginalize_dim: No effect. An ensemble's members are found without it.
    """

    def __init__(
        self,
        model: Model,
        bounds: Numbers | None = None,
        *misplaced: object,
        X_pending: Tensor | None = None,
        X_failed: Numbers | None = None,
        X_baseline: Tensor | None = None,
        sampler: object = None,
        prune_baseline: bool = True,
        cache_root: bool | None = None,
        eta: Tensor | float = 1e-3,
        alpha: float = 0.0,
        cache_pending: bool = True,
        max_iep: int = 0,
        incremental_nehvi: bool = True,
        tau_relu: float = 1e-6,
        tau_max: float = 1e-3,
        fat: bool = True,
        marginalize_dim: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        if misplaced or _is_vector(bounds) or (bounds is None and options.get("choices") is None):
            raise InputError(RIGHT_CALL)
        settings, analysis = analyse_model(model, bounds, X_failed, options)
        super().__init__(model)
        self._settings, self._analysis = settings, analysis
        self._held: list[tuple[int, float]] = []
        self._is_confined = settings.inequalities is not None or bool(settings.curves)
        self._watch = OptimiserWatch(settings.space)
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
        first, space = designs.detach().flatten(0, 1), self._settings.space
        # The score follows the inputs that an optimiser holds fixed, until it lets one of them go.
        if self._score is None or any((first[:, i] != x).any() for i, x in self._held):
            is_held = (first == first[0]).all(0)
            inputs = (is_held & ~is_held.all()).nonzero()[:, 0].tolist()
            self._held = [(i, float(first[0, i])) for i in inputs]
            with exact_arithmetic():
                self._score = self._analysis.score(self._pending, first)
            self._is_confined |= not Box.contains(space, first).all()  # its bounds are wider
        with exact_arithmetic(with_gradients=True):
            score = self._score(designs)
            if self._is_confined:
                score = score - penalty(space, designs.flatten(0, 1)).view(len(designs), -1).sum(-1)
        self._watch.see(first, is_climbing=X.requires_grad)
        return (SCALE * score).view(X.shape[:-2]).to(X)


def _is_vector(bounds: Any) -> bool:
    """As a reference point is."""
    if isinstance(bounds, list | tuple):
        return all(isinstance(x, int | float) for x in bounds)
    return getattr(bounds, "ndim", None) == 1
