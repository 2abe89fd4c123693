"""What a preference asks for, in the user's words."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.question.prefer import Prefer
from botorch_epal.engine.methods.preference import Preference
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.results.words import listed


@dataclass(frozen=True)
class Wish:
    text: str  # which design is wanted
    prefer: Prefer
    counted: list[int]  # the objectives that its worth reads
    sum_epsilon: float | None = None  # of a weighted sum

    @staticmethod
    def of(
        prefer: Prefer,
        preference: Preference,
        worth: Worth | None,
        names: Names,
        signs: Tensor,
        targets: Tensor,
    ) -> Wish:
        """Without a model there may be no `worth`, and so no estimate of the best values."""
        labels, counted = names.objective_labels(len(signs)), list(preference.counted)
        rising, sum_epsilon = signs.tolist(), None
        aimed_at = {j: x for j, x in enumerate(targets.tolist()) if not math.isnan(x)}
        if preference.weights is not None:
            pairs = zip(counted, preference.weights, strict=True)
            terms = " ".join(
                f"- {x:g} * |{labels[j]} - {aimed_at[j]:.12g}|"
                if j in aimed_at
                else f"{'+' if rising[j] > 0 else '-'} {x:g} * {labels[j]}"
                for j, x in pairs
            )
            text = f"the highest worth = {terms.removeprefix('+ ')}"
            sum_epsilon = None if worth is None else preference.weights[0] / float(worth.factors[0])
        elif len(counted) == 1 and counted[0] in aimed_at:
            text = f"the {labels[counted[0]]} nearest to {aimed_at[counted[0]]:.12g}"
        elif len(counted) == 1:
            text = f"the {'highest' if rising[counted[0]] > 0 else 'lowest'} {labels[counted[0]]}"
        elif worth is None or worth.aim is None:
            text = f"the best balance of {listed(labels[j] for j in counted)}"
        else:
            values = worth.base.unlogged(
                signs.new_zeros(len(signs)).index_copy(0, worth.counted, worth.aim)
            )
            aim = {labels[j]: float(signs[j] * values[j]) + 0.0 for j in counted}
            for j in aimed_at.keys() & counted:  # the aim was minus a distance
                stated = (x for key, x in prefer.aim.items() if key in (labels[j], j))
                aim[labels[j]] = next(stated, aimed_at[j] - aim[labels[j]])
            digits = ".12g" if prefer.aim else ".4g"
            point = listed(f"{name} {x:{digits}}" for name, x in aim.items())
            text = f"the best balance, aiming at {point}"
        return Wish(text, prefer, counted, sum_epsilon)
