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

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        return self.certificate.propose(q, X_pending)

    @cached_property
    def score(self) -> Score:
        return self._with_gaps()

    def _with_gaps(self) -> Score:
        certificate = self.certificate
        return Score.of(
            certificate.problem, certificate.goal, certificate.candidates, certificate.band
        )


class CertifyAndFill(Certify):
    """The same while a proof is closing. Before and after that, it also fills the front.

    Whoever states no ε has asked for no proof, so then the front is filled first.
    """

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        if self._filling is None and self.certificate.is_closing:
            return super().propose(q, X_pending)
        return self.score.best(self.certificate.candidates, q, X_pending)

    @cached_property
    def score(self) -> Score:
        return self._filling or self._with_gaps()

    @cached_property
    def _filling(self) -> Score | None:
        problem, points = self.certificate.problem, self.certificate.candidates
        if problem.epsilon is not None:
            return None
        score = Score.of(problem, self.certificate.goal, points, b=None)
        return score if score.highest(points) > math.log(EFFORT.filled_front) else None
