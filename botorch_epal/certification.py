"""What a fitted model proves, whoever chose its data."""

from __future__ import annotations

from functools import cached_property
from typing import Unpack

from botorch.models.model import Model
from torch import Tensor

from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.paper.step import PaperStep
from botorch_epal.methods.problem import Status, Step
from botorch_epal.result import ParetoResult
from botorch_epal.run.inputs import Numbers
from botorch_epal.run.reporting import report
from botorch_epal.run.settings import Options, Settings
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.tensors import rows_in
from botorch_epal.verdict import checks


def certify(
    model: Model,
    bounds: Numbers | None = None,
    *,
    X_failed: Numbers | None = None,
    **options: Unpack[Options],
) -> ParetoResult:
    """The Pareto set of a fitted BoTorch model, and the ε that the model certifies for it.

    Args:
        model: Any BoTorch model over the inputs of `bounds`. It is not changed.
        bounds: `2 x d`, or None with `choices`.
        X_failed: Designs whose evaluation failed, in all outputs or in some.
        **options: `epsilon`, `delta` and the other options in docs/interface.md.
    """
    return Certification(model, bounds, X_failed, options).result


class Certification:
    def __init__(
        self, model: Model, bounds: Numbers | None, X_failed: Numbers | None, options: Options
    ) -> None:
        # The same model gives the same answer, so there is no reason to draw a seed.
        self.settings = settings = Settings.read(
            bounds, options | {"seed": options.get("seed") or 0}
        )
        surrogate = Surrogate.read(model, settings.space.sample(1, seed=0))
        self._train_X, self._train_Y = surrogate.training_data()
        failed = settings.designs("X_failed", X_failed)
        failed_in_part = rows_in(self._train_X, failed) & self._train_Y.isnan().any(-1)
        self.problem = settings.problem(
            surrogate,
            settings.criteria(surrogate.num_outputs),
            X_measured=self._train_X[~failed_in_part],
            X_exhausted=self._train_X[:0],
            X_failed=failed,
            step=len(self._train_X),
        )

    @cached_property
    def posterior_step(self) -> PosteriorStep:
        return PosteriorStep(self.problem)

    @cached_property
    def step(self) -> Step:
        if self.settings.method == "paper":
            return PaperStep(self.problem, tau=len(self._train_X), state=None)
        return self.posterior_step

    @cached_property
    def result(self) -> ParetoResult:
        outcome, caveats = self.step.outcome(), []
        status = outcome.status
        if status in (Status.converged, Status.infeasible) and not self._is_tested():
            status, caveats = Status.running, [checks.UNTESTED]
        no_predictions, left_out = self._train_Y[:0], self.problem.surrogate.residuals()
        caveats += checks.model_caveats(no_predictions, left_out, warn=status == Status.converged)
        return report(
            self.settings, self.problem, outcome, status, self._train_X, self._train_Y, {}, caveats
        )

    def _is_tested(self) -> bool:
        """The order of the data is unknown, so ask for as many as a run would need to stop."""
        space, X = self.problem.space, self._train_X
        if not len(X):
            # Formulas need no data. Any other model without data is only a prior.
            std: Tensor = self.problem.surrogate.predict(space.sample(8, seed=0))[1]
            return bool((std < 1e-100).all())
        if space.is_exhausted_by(X):
            return True
        return len(X) >= 2 * (space.d + 1) + checks.MIN_CHECKS
