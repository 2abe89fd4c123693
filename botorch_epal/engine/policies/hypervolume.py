"""The policy that spends evaluations on the measured front."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.policies.score import Score


class Hypervolume:
    """Expected hypervolume improvement, averaged over samples of the hyperparameters."""

    seeks_stop = comes_before_proof = False

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        return self.score.best(self.certificate.candidates, q, X_pending)

    @cached_property
    def score(self) -> Score:
        problem, goal = self.certificate.problem, self.certificate.goal
        return Score.of(problem, goal, self.certificate.candidates, b=None).under_members()
