"""Optuna support. Needs the `optuna` extra."""

from botorch_epal.campaign.extras import needs_extra

with needs_extra("optuna"):
    from botorch_epal.optuna.sampler import EpsilonPALSampler, certify_study

__all__ = ["EpsilonPALSampler", "certify_study"]
