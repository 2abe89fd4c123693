"""The table of methods and policies. Nothing else asks which one it is serving."""

from __future__ import annotations

from dataclasses import dataclass

from botorch_epal.engine.methods.band.certificate import BandCertificate
from botorch_epal.engine.methods.certificate import Certifier
from botorch_epal.engine.methods.paper.certificate import PaperCertificate
from botorch_epal.engine.methods.paths.budget import MIN_DELTA
from botorch_epal.engine.methods.paths.certificate import PathCertificate
from botorch_epal.engine.models.averaged import AveragedFit
from botorch_epal.engine.models.default import Fitted
from botorch_epal.engine.models.single import SingleFit
from botorch_epal.engine.policies.certify import Certify, CertifyAndFill
from botorch_epal.engine.policies.hypervolume import Hypervolume
from botorch_epal.engine.policies.policy import Policy
from botorch_epal.engine.verdict.guards import (
    Audited,
    Averaged,
    EnoughResults,
    FrontMeasured,
    Guard,
    NoOpenHole,
    NoSurprise,
    OutputsVary,
)


@dataclass(frozen=True)
class Method:
    kernel: type[Fitted]  # of its default model
    certifier: Certifier
    guards: tuple[type[Guard], ...]
    policy: type[Policy] = Certify  # in a run, unless the user names one
    drop_in_policy: type[Policy] = CertifyAndFill  # the same in `qEpsilonPAL`
    min_delta: float = 0.0
    # A verdict from random paths must not depend on the seed, which a lab may draw anew each day.
    follows_seed: bool = True
    # A failing region's edge moves with every result, so a method that drops cells can't use it.
    seeks_edge: bool = True


CHECKS = (EnoughResults, OutputsVary, NoSurprise)
METHODS = {
    "paths": Method(
        AveragedFit,
        PathCertificate,
        (*CHECKS, FrontMeasured, NoOpenHole, Audited, Averaged),
        min_delta=MIN_DELTA,
        follows_seed=False,
    ),
    "posterior": Method(SingleFit, BandCertificate, CHECKS),
    "paper": Method(SingleFit, PaperCertificate, CHECKS, seeks_edge=False),
}
POLICIES: dict[str, type[Policy]] = {
    "certify": Certify,
    "hypervolume": Hypervolume,
}


def default_method(delta: float, needs_slack: bool = False) -> str:
    """A single fit understates its own error. The band is wide enough to absorb that."""
    return "posterior" if needs_slack or delta < MIN_DELTA else "paths"


def method_for(name: str, delta: float) -> str:
    """The method of that name if it can take this δ, and otherwise the default."""
    return name if delta >= METHODS[name].min_delta else default_method(delta)
