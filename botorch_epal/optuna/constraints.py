"""The constraints that a study's trials set, each of which is met at 0 or less."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from botorch_epal.campaign.question.functions import WeightedSum
from botorch_epal.campaign.question.stating import copied

# Optuna's own key among a trial's system attributes.
CONSTRAINTS = "constraints"


@dataclass(frozen=True)
class StudyConstraints:
    """A flag says only that it is met, by 0 or by silence, and not by how much.

    No Gaussian process fits that, so the trials that break a flag are failures.
    """

    names: dict[str, str]  # of the outputs, by the constraints' keys
    flags: list[str]
    # A constraint that a trial doesn't set is met, and as well as in any trial that does.
    when_unset: dict[str, float] = field(compare=False)

    @staticmethod
    def of(finished: Sequence[FrozenTrial], output: Callable[[str], str]) -> StudyConstraints:
        told = list(map(_set_by, finished))
        complete = list(compress(told, (t.state == TrialState.COMPLETE for t in finished)))
        keys = dict.fromkeys(key for values in told for key in values)
        return StudyConstraints(
            names={key: output(f"constraint {key}") for key in keys},
            flags=[key for key in keys if min((x.get(key, 0) for x in complete), default=0) == 0],
            when_unset={key: min(0.0, *(x.get(key, 0.0) for x in told)) for key in keys},
        )

    def results(self, trial: FrozenTrial) -> dict[str, float]:
        told = self.when_unset | _set_by(trial)
        return {name: told[key] for key, name in self.names.items()}

    def breaks_a_flag(self, trial: FrozenTrial) -> bool:
        return any(_set_by(trial).get(key, 0) > 0 for key in self.flags)

    def options(self, stated: Mapping[str, Any]) -> dict[str, Any]:
        """The user's own constraints and then the study's, with no tolerance for a flag."""
        own = list(stated.get("constraints") or ())
        is_kept = [True] * len(own) + [key not in self.flags for key in self.names]
        every = own + [WeightedSum({name: 1.0}) for name in self.names.values()]
        tolerance = copied(stated.get("constraint_tolerance")) if any(is_kept) else None
        if isinstance(tolerance, Mapping):
            flags = [self.names[key] for key in self.flags]
            tolerance = {name: x for name, x in tolerance.items() if name not in flags}
        elif isinstance(tolerance, list | tuple) and len(tolerance) == len(is_kept):
            tolerance = list(compress(tolerance, is_kept))
        return {"constraints": list(compress(every, is_kept)), "constraint_tolerance": tolerance}


def _set_by(trial: FrozenTrial) -> dict[str, float]:
    """Before Optuna 5, only a sampler's `constraints_func` gave any, and as a list."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    return {str(i): x for i, x in enumerate(trial.system_attrs.get(CONSTRAINTS) or ())}
