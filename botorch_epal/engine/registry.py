"""The table of methods and policies. Other code asks what a method can do, never its name."""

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
from botorch_epal.engine.surrogates.family import FamilyProcess
from botorch_epal.engine.surrogates.surrogate import Surrogate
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
    trusts_fit: bool = False  # whether it leaves no room for error in the hyperparameters
    lacks: tuple[str, ...] = ()  # options that it can't serve


CHECKS = (EnoughResults, OutputsVary, NoSurprise)
METHODS = {
    "paths": Method(
        AveragedFit,
        PathCertificate,
        (*CHECKS, Audited, Averaged),
        min_delta=TRUST.least_delta,
        follows_seed=False,
        has_forecast=True,
        trusts_fit=True,
    ),
    "posterior": Method(SingleFit, BandCertificate, CHECKS),
    "paper": Method(
        SingleFit,
        PaperCertificate,
        CHECKS,
        picks_by="posterior",
        lacks=("costs", "target_fidelities", "fidelity_cost", "earlier", "prefer"),
    ),
}
# That of a run, and the one that needs least: no audit, no averaged model and no least δ.
DEFAULT_METHOD, ROBUST_METHOD = "paths", "posterior"
POLICIES: dict[str, type[Policy]] = {
    "certify": Certify,
    "hypervolume": Hypervolume,
}


def default_method(delta: float) -> str:
    return DEFAULT_METHOD if delta >= METHODS[DEFAULT_METHOD].min_delta else ROBUST_METHOD


def method_for_model(surrogate: Surrogate, delta: float) -> str:
    """A single fit understates its own error, and the band absorbs most of that.

    But the band has no bound for our own kernel, or for a posterior that is not Gaussian.
    """
    is_ours = any(isinstance(process, FamilyProcess) for process in surrogate.processes)
    if is_ours or not surrogate.is_gaussian or surrogate.perturb is not None:
        return method_for(DEFAULT_METHOD, delta)
    return ROBUST_METHOD


def method_for(name: str, delta: float) -> str:
    """The method of that name if it can take this δ, and otherwise the band, with a warning."""
    if delta >= (least := METHODS[name].min_delta):
        return name
    warn(
        f"delta={delta:g} is below the {least} that method={name!r} can take, so "
        "method='posterior' is used. It has a simpler default model and wider bounds, and needs "
        "more evaluations. Pass method='posterior' to choose that, or a larger delta."
    )
    return ROBUST_METHOD
