"""The one rule that decides a stop, for every method and every way in."""

from __future__ import annotations

from collections.abc import Sequence

from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.verdict.guards import Evidence, Guard


def decide(evidence: Evidence, guards: Sequence[Guard]) -> Status:
    """The certificate's status, once the guards pass or there is nothing left to test them with."""
    certificate = evidence.certificate

    def has_nothing_to_measure() -> bool:
        may_run_out = evidence.has_tried_all or len(certificate.problem.X_exhausted) > 0
        return may_run_out and not certificate.can_propose

    status = Status.running
    if certificate.is_near_stop and (
        evidence.has_tried_all or all(guard.passes for guard in guards) or has_nothing_to_measure()
    ):
        status = certificate.status
    if status == Status.running and evidence.has_tried_all and has_nothing_to_measure():
        return Status.max_evals
    return status
