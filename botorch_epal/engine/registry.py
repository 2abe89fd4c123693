"""The table of methods and policies. Nothing else asks which one it is serving."""

from __future__ import annotations

from dataclasses import dataclass

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.band.certificate import BandCertificate
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.paper.certificate import PaperCertificate
from botorch_epal.engine.methods.paths.certificate import PathCertificate
from botorch_epal.engine.models.averaged import AveragedFit
from botorch_epal.engine.models.single import SingleFit
from botorch_epal.engine.models.training_set import Fitted
from botorch_epal.engine.policies.certify import Certify, CertifyAndFill
from botorch_epal.engine.policies.hypervolume import Hypervolume
from botorch_epal.engine.policies.policy import Policy
from botorch_epal.engine.verdict.guards import (
    Audited,
    Averaged,
    EnoughResults,
    Guard,
    NoSurprise,
    OutputsVary,
)
from botorch_epal.exceptions import warn


@dataclass(frozen=True)
class Method:
    fitter: type[Fitted]  # of its default model
    certifier: type[Certificate]
    guards: tuple[type[Guard], ...]
    policy: type[Policy] = Certify  # in a run, unless the user names one
    drop_in_policy: type[Policy] = CertifyAndFill  # the same in `qEpsilonPAL`
    min_delta: float = 0.0
    # A verdict from random paths must not depend on the seed, which a lab may draw anew each day.
    follows_seed: bool = True
    picks_by: str | None = None  # the method for one design, if it can't prove that itself
    has_forecast: bool = False  # fitted to its own runs, so that a budget may go by it


CHECKS = (EnoughResults, OutputsVary, NoSurprise)
METHODS = {
    "paths": Method(
        AveragedFit,
        PathCertificate,
        (*CHECKS, Audited, Averaged),
        min_delta=TRUST.least_delta,
        follows_seed=False,
        has_forecast=True,
    ),
    "posterior": Method(SingleFit, BandCertificate, CHECKS),
    "paper": Method(SingleFit, PaperCertificate, CHECKS, picks_by="posterior"),
}
POLICIES: dict[str, type[Policy]] = {
    "certify": Certify,
    "hypervolume": Hypervolume,
}


def method_for(name: str, delta: float) -> str:
    """The method of that name if it can take this δ, and otherwise the band, with a warning."""
    if delta >= (least := METHODS[name].min_delta):
        return name
    warn(
        f"delta={delta:g} is below the {least} that method={name!r} can take, so "
        "method='posterior' is used. It has a simpler default model and wider bounds, and needs "
        "more evaluations. Pass method='posterior' to choose that, or a larger delta."
    )
    return "posterior"
