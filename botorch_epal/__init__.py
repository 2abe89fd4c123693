"""Multi-objective Bayesian optimisation that knows when to stop: Adaptive ε-PAL for BoTorch."""

from botorch_epal import exceptions, metrics, theory
from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.campaign.names.entries import Choice, Integer, Real, Target
from botorch_epal.certification import certify
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.fitting import fit_model
from botorch_epal.loop import find_pareto_set
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.result import ParetoResult

__version__ = "0.3.0"

__all__ = [
    "AdaptiveEpsilonPAL",
    "Choice",
    "Forecast",
    "Integer",
    "ParetoResult",
    "Real",
    "Status",
    "Target",
    "certify",
    "exceptions",
    "find_pareto_set",
    "fit_model",
    "metrics",
    "qEpsilonPAL",
    "theory",
]
