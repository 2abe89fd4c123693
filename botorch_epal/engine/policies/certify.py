"""Policies that spend evaluations on reaching a stop."""

from __future__ import annotations

import math
from functools import cached_property

from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.policies.score import Score


class Certify:
    """The designs that would tighten the certificate most."""

    seeks_stop = True

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate

    @property
    def comes_before_proof(self) -> bool:
        return False

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        return self.certificate.propose(q, X_pending)

    @cached_property
    def score(self) -> Score:
        return self._score(self.certificate.band)

    def _score(self, b: float | None) -> Score:
        """Where parts of a design have prices, completing one is no end in itself."""
        problem, goal = self.certificate.problem, self.certificate.goal
        return Score.of(problem, goal, self.certificate.candidates, b, problem.measurements is None)


class CertifyAndFill(Certify):
    """The same while a proof is closing. Before and after that, it also fills the front.

    Whoever states no ε has asked for no proof, so then the front is filled first.
    """

    @property
    def comes_before_proof(self) -> bool:
        return self._filling is not None

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        if self._filling is None and self.certificate.is_closing:
            return super().propose(q, X_pending)
        return self.score.best(self.certificate.candidates, q, X_pending)

    @cached_property
    def score(self) -> Score:
        return self._filling or self._score(self.certificate.band)

    @cached_property
    def _filling(self) -> Score | None:
        problem, points = self.certificate.problem, self.certificate.candidates
        if problem.epsilon is not None:
            return None
        score = self._score(b=None).under_members()
        return score if score.highest(points) > math.log(EFFORT.filled_front) else None
