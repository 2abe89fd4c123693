"""The acquisition function for existing BoTorch loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.base import MultiObjectiveAnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_epal.campaign.question.cost_utility import with_prices
from botorch_epal.campaign.question.inputs import Numbers, as_batch_size, as_matrix
from botorch_epal.campaign.question.question import OF_RUNS, explains_options
from botorch_epal.certification import analyse_model, conclude
from botorch_epal.engine.methods.prices import Measurements
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.policies.leading import RawSamples, under_dome
from botorch_epal.engine.policies.legality import OptimiserWatch, penalty
from botorch_epal.engine.policies.score import Score
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import RowIndex, exact_arithmetic
from botorch_epal.exceptions import InputError
from botorch_epal.result import ParetoResult

# L-BFGS stops at a gain of about 10⁻⁹, which is below the rounding in a tight posterior's variance.
# Its line search would fail there, so the score is scaled until it stops first.
SCALE = 0.01
RIGHT_CALL = (
    "qEpsilonPAL takes the 2 x d bounds second, or choices=, and all else by name. In place of "
    "qLogNEHVI(model, ref_point, X), write qEpsilonPAL(model, bounds, ref_point=ref_point)."
)


@explains_options(without=OF_RUNS)
class qEpsilonPAL(MultiObjectiveAnalyticAcquisitionFunction):
    """In place of qLogNEHVI: what a design adds to the measured front and to the certificate.

    Args:
        model: A fitted BoTorch model. It is read once, here, and never changed.
        X_pending: Designs being evaluated. They steer proposals, and are no evidence. Default None.
        X_failed: Designs whose evaluation failed. Default None.
        X_evaluation_mask: `q x outputs` booleans: the outputs that each design is scored for, per
            unit of their cost. By default, those that are the best value there.
        X_pending_evaluation_mask: The same for `X_pending`. By default, all outputs.
        cost_aware_utility: An `InverseCostWeightedUtility`, in place of `costs` if its model has a
            cost for each output, and otherwise of `fidelity_cost`. Default None.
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
        X_evaluation_mask: Tensor | None = None,
        X_pending_evaluation_mask: Tensor | None = None,
        cost_aware_utility: InverseCostWeightedUtility | None = None,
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
        **options: Any,
    ) -> None:
        if misplaced or _is_vector(bounds) or (bounds is None and options.get("choices") is None):
            raise InputError(RIGHT_CALL)
        has_masks = X_evaluation_mask is not None or X_pending_evaluation_mask is not None
        options = with_prices(options, model, cost_aware_utility, has_masks)
        settings, analysis = analyse_model(model, bounds, X_failed, options)
        super().__init__(model)
        self._settings, self._analysis = settings, analysis
        self._held: list[tuple[int, float]] = []
        self._is_confined = settings.inequalities is not None or bool(
            settings.nonlinear_constraints
        )
        self._watch = OptimiserWatch(settings.proposal_space)
        self._known_masks = Measurements(settings.bounds[:0], self._all_outputs(0))
        self.X_evaluation_mask = X_evaluation_mask
        self.set_X_pending(X_pending, X_pending_evaluation_mask)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_score": None}  # a closure, which a call makes again

    def set_X_pending(
        self, X_pending: Tensor | None = None, X_pending_evaluation_mask: Tensor | None = None
    ) -> None:
        """A design keeps the mask that it was last given, since `optimize_acqf` passes none."""
        X, known = self._settings.designs("X_pending", X_pending), self._known_masks
        if (mask := self._as_mask("X_pending_evaluation_mask", X_pending_evaluation_mask)) is None:
            mask = self._all_outputs(len(X))
            if len(known):
                row = RowIndex(known.X).find(X)
                mask = known.mask[row].where((row >= 0).unsqueeze(-1), mask)
        elif len(mask) != len(X):
            raise InputError(f"X_pending_evaluation_mask must have {len(X)} rows, got {len(mask)}.")
        else:
            self._known_masks = Measurements(X, mask)
        self._pending = Measurements(X, mask)
        self._score: Callable[..., Tensor] | None = None
        self._raw_samples = RawSamples(self._settings.proposal_space)
        self._peaks: dict[int, tuple[Tensor, Tensor] | None] = {}
        self.X_pending = None if X_pending is None else X.to(self._settings.dtype, copy=True)

    @property
    def X_evaluation_mask(self) -> Tensor | None:
        return self._mask

    @X_evaluation_mask.setter
    def X_evaluation_mask(self, mask: Tensor | None) -> None:
        self._mask, self._score = self._as_mask("X_evaluation_mask", mask), None

    def evaluation_mask(self, designs: Tensor) -> Tensor:
        """`q x outputs` booleans: which outputs to measure at `q x d` designs."""
        X = self._settings.designs("designs", designs)
        if (mask := self._mask_for(len(X))) is not None:
            return mask.clone()
        if self._settings.costs is None:
            return self._all_outputs(len(X))
        with exact_arithmetic():
            return self._analysis.outputs_at(X, self._pending)

    def _all_outputs(self, n: int) -> Tensor:
        Y = self._analysis.data.Y
        return Y.new_ones(n, Y.shape[-1], dtype=torch.bool)

    def _as_mask(self, name: str, mask: Any) -> Tensor | None:
        if mask is None:
            return None
        if self._settings.costs is None:
            raise InputError(f"{name} needs costs, or a mask when the qEpsilonPAL is made.")
        Y = self._analysis.data.Y
        mask = as_matrix(name, torch.as_tensor(mask, device=Y.device).double(), columns=Y.shape[-1])
        if not ((mask == 0) | (mask == 1)).all() or not mask.any(-1).all():
            raise InputError(f"{name} must hold booleans, with some output True in each row.")
        return mask.bool()

    def _mask_for(self, q: int) -> Tensor | None:
        """A mask whose rows are all alike serves any number of designs."""
        if (mask := self._mask) is None or len(mask) == q:
            return mask
        if not (mask == mask[0]).all():
            raise InputError(f"X_evaluation_mask has {len(mask)} rows, but there are {q} designs.")
        return mask[0].expand(q, -1)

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
            if settings.is_priced:
                X = self._analysis.measurements(q, self._pending).X
            else:
                X = self._analysis.propose(q, self._pending.X)
        return X.to(settings.dtype)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """`batch x q x d` to `batch`: the scaled sum of log scores, each given those before it."""
        if X.shape[-1] != (d := self._settings.d):
            raise InputError(f"X must have shape batch x q x {d}, got {tuple(X.shape)}.")
        designs = self._settings.pin(X.flatten(0, -3).to(self._pending.X))
        first, space = designs.detach().flatten(0, 1), self._settings.proposal_space
        # The score follows the inputs that an optimiser holds fixed, until it lets one of them go.
        if self._score is None or any((first[:, i] != x).any() for i, x in self._held):
            is_held = (first == first[0]).all(0)
            inputs = (is_held & ~is_held.all()).nonzero()[:, 0].tolist()
            self._held = [(i, float(first[0, i])) for i in inputs]
            with exact_arithmetic():
                self._score = self._new_score(first)
            self._is_confined |= not Box.contains(space, first).all()  # its bounds are wider
        with exact_arithmetic(with_gradients=True):
            mask = self._mask_for(X.shape[-2])
            score = self._score(designs) if mask is None else self._score(designs, mask)
            if self._is_confined:
                score = score - penalty(space, designs.flatten(0, 1)).view(len(designs), -1).sum(-1)
            if self._raw_samples.may_lead(designs, X.requires_grad) and (
                peak := self._peak(X.shape[-2])
            ):
                score = under_dome(score, designs, *peak, space.scale)
        self._watch.see(first, is_climbing=X.requires_grad)
        return (SCALE * score).view(X.shape[:-2]).to(X)

    @exact_arithmetic()
    def _peak(self, q: int) -> tuple[Tensor, Tensor] | None:
        """The best `q x d` designs by the score's own search, if it has one, and their score."""
        if q not in self._peaks and isinstance(score := self._score, Score):
            X = score.best(self._analysis.certificate.candidates, q, self._pending.X[:0])
            self._peaks[q] = (X, score(X[None])[0]) if len(X) == q else None
        return self._peaks.get(q)

    def _new_score(self, X_first: Tensor) -> Callable[..., Tensor]:
        if not self._settings.is_priced:
            return self._analysis.score(self._pending.X, X_first)
        outputs = None if self._mask is None else self._mask.any(0)
        return self._analysis.priced_score(self._pending, X_first, outputs)


def _is_vector(bounds: Any) -> bool:
    """As a reference point is."""
    if isinstance(bounds, list | tuple):
        return all(isinstance(x, int | float) for x in bounds)
    return getattr(bounds, "ndim", None) == 1
