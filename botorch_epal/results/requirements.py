"""What the outputs must meet, in words: the constraints, and then the limits of a preference."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from botorch_epal.campaign.question.naming import constraint_reads
from botorch_epal.campaign.question.prefer import SIDES
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.criteria import Criteria, WithInputs, make_criteria
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.results.words import listed


@dataclass(frozen=True)
class Requirement:
    """If it bounds one output, its slack is `slope * (value - bound)`."""

    text: str
    reads: list[Hashable]  # as far as that is known
    slope: float | None = None
    bound: float = 0.0
    is_limit: bool = False
    broken_by: list[int] = field(default_factory=list)  # trials, by their results as told

    @property
    def role(self) -> str | None:
        return None if self.slope is None else "at_least" if self.slope > 0 else "at_most"


@dataclass(frozen=True)
class Requirements:
    """In the order of their slacks."""

    each: Sequence[Requirement] = ()
    # The outputs that they read and that are no objective, each with its position.
    outputs: dict[Hashable, int] = field(default_factory=dict)
    # For each of those, a share of its results' range. It stands in for an ε where digits are cut.
    steps: Sequence[float] = ()

    @property
    def constraints(self) -> list[Requirement]:
        return [x for x in self.each if not x.is_limit]

    @property
    def limits(self) -> list[Requirement]:
        return [x for x in self.each if x.is_limit]

    @property
    def broken(self) -> dict[int, list[str]]:
        """For each trial that breaks any, those in words."""
        found: dict[int, list[str]] = {}
        for own in self.each:
            for number in own.broken_by:
                found.setdefault(number, []).append(own.text)
        return found

    def output_values(self, problem: PosedProblem, X: Tensor, slacks: Tensor) -> Tensor:
        """From `3 x n x slacks` to `3 x n x outputs`: the estimates, then both ends of the ranges.

        An output has a range only if some requirement bounds it alone.
        """
        values = X.new_full((3, len(X), len(self.outputs)), math.nan)
        if not values.numel():
            return values
        values[0] = problem.surrogate.observed(problem.surrogate.predict(X)[0])[
            :, list(self.outputs.values())
        ]
        for j, own in enumerate(self.each):
            if own.slope is not None and own.reads[0] in self.outputs:
                middle, *ends = own.bound + slacks[..., j] / own.slope
                place = list(self.outputs).index(own.reads[0])
                values[..., place] = torch.stack([middle, *(ends if own.slope > 0 else ends[::-1])])
        return values


def requirements_of(
    settings: Settings, criteria: Criteria, X: Tensor, Y: Tensor, numbers: Sequence[int]
) -> Requirements:
    """`X` and `Y` are the results of the trials of these `numbers`."""
    m, outputs = criteria.num_objectives, criteria.outputs(X, Y)
    objectives = settings.names.objective_labels(m)
    labels = _output_labels(settings, criteria, Y.shape[-1])
    found = [
        _constraint(settings, criteria, i, labels, outputs) for i in range(len(criteria.offset) - m)
    ]
    if settings.prefer and (preference := settings.preference(criteria, Y.shape[-1])):
        for (role, _, bound), limit in zip(settings.prefer.limits, preference.limits, strict=False):
            name = (objectives if limit.is_objective else labels)[limit.position]
            found.append(replace(_bounded(name, SIDES[role], bound), is_limit=True))
        criteria = preference.limited(criteria)
    if not found:
        return Requirements()
    is_broken = (criteria(outputs)[:, m:] < 0).T.tolist()
    found = [
        replace(own, broken_by=[n for n, flag in zip(numbers, flags, strict=True) if flag])
        for own, flags in zip(found, is_broken, strict=False)
    ]
    shown = [*objectives, *settings.names.input_names]
    read = [name for own in found for name in own.reads if name not in shown]
    places = {name: labels.index(name) for name in read}
    values = [y[y.isfinite()] for y in outputs.T[list(places.values())]]
    steps = [TRUST.default_epsilon * float(y.max() - y.min()) if len(y) else 0.0 for y in values]
    return Requirements(found, places, steps)


def _output_labels(settings: Settings, criteria: Criteria, k: int) -> list[Hashable]:
    """One for each output that the criteria read. None is that of a different objective."""
    names, m = settings.names, criteria.num_objectives
    labels = list(names.output_labels(k))
    if isinstance(criteria.derived, WithInputs):
        labels += names.input_names
    elif criteria.derived is not None:
        return [f"risk measure {i}" for i in range(len(criteria.weight))]
    if settings.objective is None or names.is_named:
        return labels
    # Both have generated names, which run from y0.
    for j, name in enumerate(names.objective_labels(m)):
        column = criteria.weight[:, j].abs()
        if name in labels and not (column[labels.index(name)] == column.sum() == 1):
            labels[labels.index(name)] = f"output {labels.index(name)}"
    return labels


def _constraint(
    settings: Settings, criteria: Criteria, i: int, labels: list[Hashable], outputs: Tensor
) -> Requirement:
    j, function = criteria.num_objectives + i, criteria.function
    if function is not None:  # it may be affine where the objective or another constraint is not
        alone = make_criteria(len(labels), lambda Y: function(Y)[..., j], (), [True], outputs)
        criteria, j = alone.checked(outputs, outputs), 0
    weights = {labels[row]: w for row, w in enumerate(criteria.weight[:, j].tolist()) if w}
    if criteria.function is not None or not weights:
        reads = constraint_reads(settings.question)[i] if settings.names.is_named else []
        name = getattr(settings.constraints[i], "__name__", "<lambda>")
        text = f"constraint {i + 1}" if name == "<lambda>" else f"the constraint {name}"
        return Requirement(f"{text} on {listed(reads)}" if reads else text, reads)
    (first, slope), *others = weights.items()
    bound = -float(criteria.offset[j]) / slope
    if not others:
        return _bounded(first, slope, bound)
    terms = [
        f"{'+' if w / slope > 0 else '-'} {'' if abs(w) == abs(slope) else f'{abs(w / slope):g} '}"
        + str(name)
        for name, w in others
    ]
    return Requirement(_bounded(" ".join([str(first), *terms]), slope, bound).text, list(weights))


def _bounded(name: Hashable, slope: float, bound: float) -> Requirement:
    text = f"{name} {'at least' if slope > 0 else 'at most'} {bound:z.9g}"
    return Requirement(text, [name], slope, bound)
