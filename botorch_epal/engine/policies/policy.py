"""What a policy is given, and what it gives back."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.policies.score import Score


class Policy(Protocol):
    seeks_stop: bool  # whether it measures where the full check of a stop has failed

    def __init__(self, certificate: Certificate) -> None: ...

    @property
    def comes_before_proof(self) -> bool:
        """Whether its designs go before those that the checks of a stop ask for."""

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` distinct designs, none of them pending."""

    @property
    def score(self) -> Score:
        """The same preference as a smooth function, for BoTorch's optimisers."""
