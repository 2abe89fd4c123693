"""What a run or a certification returns."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.question.inputs import as_count
from botorch_epal.engine.methods.dominance import is_covered, pareto_mask
from botorch_epal.engine.methods.problem import CellStatus, Judged, Outcome, Status
from botorch_epal.engine.methods.shortlist import greedy_cover
from botorch_epal.engine.utils.tensors import exact_arithmetic, median
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.exceptions import InputError
from botorch_epal.results import pickles
from botorch_epal.results.contents import Contents, Designs
from botorch_epal.results.context import Context
from botorch_epal.results.explanation import Explanation
from botorch_epal.results.printing import Standing, with_interval
from botorch_epal.results.scale import Scale

# The most designs that are printed, and the most while they are unlikely to be within ε.
MAX_PRINTED, MAX_PRINTED_EARLY = 40, 12
# In units of ε, an interval so wide that a shortlist avoids its design as much as any.
WIDE = 4.0


@dataclass(frozen=True, eq=False)
class Cells:
    """The n boxes into which the method has cut the space. Each is in one of the four masks.

    Attributes:
        lower: `n x d` lower corners. A choice of a pool is a cell whose corners are equal.
        upper: `n x d` upper corners.
    """

    lower: Tensor
    upper: Tensor
    _status: Tensor

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def pareto(self) -> Tensor:
        """Holds designs that are within ε of a returned one, and that none beats by ε for free."""
        return self._status == CellStatus.pareto

    @property
    def undecided(self) -> Tensor:
        """May still hold a design that beats the returned ones by more than ε."""
        return self._status == CellStatus.undecided

    @property
    def discarded(self) -> Tensor:
        """Holds nothing that would be missed: designs that are infeasible, or gain under ε."""
        return self._status == CellStatus.discarded

    @property
    def failed(self) -> Tensor:
        """Left out of the promise, because evaluations fail there."""
        return self._status == CellStatus.failed


@dataclass(frozen=True, eq=False, repr=False)
class ParetoResult:
    """The designs found, what is certified about them, and how far a stop is.

    Under the model, with probability 1 − δ, every feasible design is matched by one of `X` to
    within `certified_epsilon` in every objective, and none beats one of `X` by twice that in every
    objective. Objectives are in your own signs and units. Printing a result explains it.

    Attributes:
        X: `k x d` designs.
        Y: `k x m` estimates of their objectives.
        lower: `k x m`. With probability 1 − δ or more under the model, the noise-free objectives of
            all k designs lie between `lower` and `upper` together.
        upper: `k x m`.
        evaluated: `k`: whether each design was measured: with prices, in all outputs at the target.
        feasible: `k`: whether each is confidently feasible, with no need of the tolerance.
        indices: `k`: their places in `choices`, or None without any.
        epsilon: `m`: the ε that was asked for, or its default.
        certified_epsilon: `m`: the ε for which the promise holds now.
        is_relative: `m`: whether each ε is a share of the value. 0.05 then stands for 5%, in
            `epsilon`, `certified_epsilon`, `likely_epsilon` and `history`.
        constraint_tolerance: How far above 0 each constraint may be at a returned design.
        delta: δ.
        status: Why the run ended, or that it has not.
        forecast: The evaluations that a stop still needs: `low`, `median` and `high`.
        caveats: Sentences that say where the promise is weaker than it reads.
        cells: How the method has cut up the space.
        train_X: `n x d` evaluated designs, in the order of their results.
        train_Y: `n x outputs` results.
        history: `steps x m`: the certified ε at each ask, and now.
        history_evals: `steps`: the evaluations made by then.
        history_cost: `steps`: what those had cost.
        cost: What the results have cost. Without prices, each costs 1.
        forecast_cost: The forecast in those units.
        trust: For each fidelity level and earlier campaign, the share of each output's variation
            at the target that the model takes it to explain. NaN if it has no such result.
    """

    X: Tensor
    Y: Tensor
    lower: Tensor
    upper: Tensor
    evaluated: Tensor
    feasible: Tensor
    indices: Tensor | None
    epsilon: Tensor
    certified_epsilon: Tensor
    is_relative: Tensor
    constraint_tolerance: Tensor
    delta: float
    status: Status
    forecast: Forecast
    caveats: tuple[str, ...]
    cells: Cells
    train_X: Tensor
    train_Y: Tensor
    history: Tensor
    history_evals: Tensor
    history_cost: Tensor
    cost: float
    forecast_cost: Forecast
    trust: pd.DataFrame
    _context: Context
    _outcome: Outcome | None = None
    _errors_of: Callable[[Outcome], Tensor] | None = None
    _explanation: Explanation | None = None
    _is_shortlist: bool = False
    _advice: Callable[[], str] = str  # worked out only for the printout

    @property
    def converged(self) -> bool:
        """Whether the run stopped because the promise holds at ε."""
        return self.status == Status.converged

    @property
    def num_evals(self) -> int:
        """The number of results, failures included."""
        return len(self.train_X)

    @cached_property
    def chance(self) -> float:
        """The probability, under the model, that these designs keep the promise at ε already."""
        if (errors := self._errors) is None:  # an earlier release's pickle has no paths
            return 0.0 if self._outcome is None else math.nan
        return (float((errors <= 1).sum()) + 0.5) / (len(errors) + 1)  # no sample makes it certain

    @cached_property
    def likely_epsilon(self) -> Tensor:
        """`m`: the median, under the model, of what these designs still miss.

        It is what going on would probably gain.
        """
        if (errors := self._errors) is None or (scale := self._context.scale) is None:
            return torch.full_like(self.certified_epsilon, math.inf)
        likely = scale.epsilon(float(median(errors)) + 0.0).to(self.certified_epsilon)
        return likely.minimum(self.certified_epsilon)

    @cached_property
    @exact_arithmetic()
    def _errors(self) -> Tensor | None:
        if self._outcome is None or self._errors_of is None:
            return None
        return self._errors_of(self._outcome)

    def shortlist(self, n: int | None = None) -> ParetoResult:
        """This result with only a few designs, and their own `certified_epsilon`.

        Args:
            n: How many designs to keep. By default, a few that are still certified within ε, or
                before a stop a few whose estimates come within ε of all the others'. Measured
                designs are preferred, and then those with narrow intervals.
        """
        return self._shortlist if n is None else self._shortened(as_count("n", n, 1))

    def to_frame(self) -> pd.DataFrame:
        """A row for each design: inputs, estimated objectives, intervals, and `measured`.

        With constraints, `feasible` marks the designs that have no need of the tolerance. The index
        is that of `choices`, if there are any.
        """
        columns = list(zip(self._labels, self.Y.T.tolist(), strict=True))
        for label, lower, upper in zip(self._labels, self.lower.T, self.upper.T, strict=True):
            columns += [(f"{label}_lower", lower.tolist()), (f"{label}_upper", upper.tolist())]
        return self._table(columns)

    def trials(self) -> pd.DataFrame:
        """A row for each trial, by its number: inputs, results, notes and `state`."""
        context = self._context
        has_choices = self.indices is not None
        return context.record.to_frame(context.names, self.X.shape[-1], has_choices, context.costs)

    def measured_front(self) -> pd.DataFrame:
        """The rows of `trials()` that no other trial beats, by their results as they were told.

        Only feasible trials within the space count, and only those that have every objective.
        With prices, a design counts once it has them all at the target, under its last trial.
        """
        return self._trials_at(self._measured_front)

    def importance(self) -> pd.DataFrame:
        """Inputs by objectives: each input's share of the variance, with its interactions.

        These are total Sobol indices over the legal space, and medians over sample paths. An
        interaction counts for each of its inputs, so a column may add up to more than 1.
        """
        return explanation_of(self).importance()

    def cross_validation(self) -> pd.DataFrame:
        """By trial: each output, and `<name>_predicted`, `_lower` and `_upper` from the
        other trials.

        The interval holds a measurement, noise included, with probability 1 − δ. Hyperparameters
        are kept at the likeliest fit to all the trials.
        """
        return explanation_of(self).cross_validation()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs no network. It needs the `report` extra."""
        from botorch_epal.report.writing import write_report

        write_report(contents_of(self), path)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes if "cost" in attributes else pickles.upgraded(attributes))

    def __repr__(self) -> str:
        return self._standing().as_text()

    def _repr_html_(self) -> str:
        return self._standing().as_html()

    @cached_property
    def _model_advice(self) -> str:
        return self._advice()

    @property
    def _labels(self) -> list[Hashable]:
        return self._context.names.objective_labels(self.Y.shape[-1])

    @cached_property
    def _measured_front(self) -> Tensor:
        """Rows of `train_Y`, in the order of the first objective."""
        context = self._context
        rows = context.is_eligible.nonzero()[:, 0]
        if len(rows):
            rows = rows[pareto_mask(context.signs * context.measured_Y[rows])]
            rows = rows[context.measured_Y[rows, 0].argsort(stable=True)]
        return rows

    def _trials_at(self, rows: Tensor) -> pd.DataFrame:
        context = self._context
        frame = self.trials().loc[[context.numbers[row] for row in rows.tolist()]]
        for label, values in zip(self._labels, context.measured_Y[rows].T.tolist(), strict=True):
            # The trial that completed a design lacks what earlier ones measured there.
            if label not in frame.columns or frame[label].isna().any():
                frame[label] = values
        return frame

    def _table(self, columns: list[tuple[Hashable, list]]) -> pd.DataFrame:
        names = self._context.names
        index = None if self.indices is None else names.choice_index(self.indices.tolist())
        frame, known = names.to_frame(self.X, index), names.known_outputs.values()
        columns = [*columns, ("measured", self.evaluated.tolist())]
        if len(self.constraint_tolerance):
            columns.append(("feasible", self.feasible.tolist()))
        for label, values in columns:
            if label not in [names.input_names[i] for i in known]:
                while label in frame.columns:
                    label = f"{label}_"
                frame[label] = values
        return frame

    @cached_property
    def _shortlist(self) -> ParetoResult:
        return self if self._is_shortlist else self._shortened(None)

    @exact_arithmetic()
    def _shortened(self, n: int | None) -> ParetoResult:
        outcome = self._outcome
        if outcome is None or len(self.X) <= (n or 1):
            return replace(self, _is_shortlist=True) if n else self
        scale = self._context.scale
        assert scale is not None
        if n is None and outcome.gap > 1:
            keep = self._cover_of_estimates(scale)
            own = outcome.shortlister.judge(outcome.boxes[keep]) if not keep.all() else Judged(0.0)
        else:
            keep, own = outcome.shortlister.shortlist(
                outcome.boxes, outcome.gap, self._penalty(), n
            )
        if keep.all() and self._errors_of is None:
            return self
        gap = max(outcome.gap, own.gap)
        return replace(
            self,
            X=self.X[keep],
            Y=self.Y[keep],
            lower=self.lower[keep],
            upper=self.upper[keep],
            evaluated=self.evaluated[keep],
            feasible=self.feasible[keep],
            indices=None if self.indices is None else self.indices[keep],
            certified_epsilon=scale.epsilon(gap).to(self.epsilon),
            delta=self._context.shortlist_delta or self.delta,
            _outcome=outcome
            if keep.all()
            else replace(outcome, boxes=outcome.boxes[keep], gap=gap, errors=own.errors),
            _is_shortlist=True,
        )

    def _penalty(self) -> Tensor:
        """From 0 to 1. Measured designs come first, unless surely feasible ones are scarcer."""
        assert self._outcome is not None
        boxes, is_preferred = (
            self._outcome.boxes,
            self.evaluated if self.feasible.all() else self.feasible,
        )
        width = (boxes.upper - boxes.lower)[:, : self.Y.shape[-1]].amax(-1).clamp(0, WIDE)
        return (~is_preferred * (1 + width / WIDE) / 2).where(self._beats_ref_point, 1.0)

    @property
    def _beats_ref_point(self) -> Tensor:
        """By its estimates."""
        if self._outcome is None or (scale := self._context.scale) is None:
            return torch.ones_like(self.evaluated)
        return (scale.in_units(self.Y) >= self._outcome.goal.floor[: self.Y.shape[-1]]).all(-1)

    def _cover_of_estimates(self, scale: Scale) -> Tensor:
        """Measured designs are covered by measured ones, so that no estimate hides them."""
        values, counts, is_preferred = (
            scale.in_units(self.Y),
            self._beats_ref_point,
            self._penalty() == 0,
        )
        # A list that is all but done must leave room for what the estimates still miss.
        likely = math.inf if self._errors is None else float(median(self._errors))
        reach = values + min(max(abs(likely - 1) / 2, 0.35), 1.0)
        keep = torch.zeros_like(counts)
        for some in (self.evaluated & counts, counts | ~counts.any()):
            if some.any():
                keep[some] = greedy_cover(values[some], reach[some], keep[some], is_preferred[some])
        return keep

    @cached_property
    def _answer(self) -> ParetoResult:
        """The designs that are printed. A long list is worth reading only if it may be right."""
        short = self.shortlist()
        most = MAX_PRINTED if self.converged or short.chance > 0.2 else MAX_PRINTED_EARLY
        if len(short.X) <= most or self._outcome is None:
            return short
        return short.shortlist(most) if not self.converged else self.shortlist(most)

    def _standing(self) -> Standing:
        short, context, rows = self._answer, self._context, self._measured_front
        sizes = torch.where(self.is_relative, self.epsilon * short.Y.abs(), self.epsilon)
        cells = torch.stack([short.Y, short.lower, short.upper, sizes], dim=-1).transpose(0, 1)
        columns: list[tuple[Hashable, list]] = [
            (label, [with_interval(*cell) for cell in own])
            for label, own in zip(self._labels, cells.tolist(), strict=True)
        ]
        table = short._table(columns)
        if not short._beats_ref_point.all():
            table["beats ref_point"] = short._beats_ref_point.tolist()
        if (scale := context.scale) is None or self._outcome is None or not len(rows):
            rows = rows[:0]
        else:
            values = scale.in_units(context.measured_Y[rows])
            is_wanted = (values >= self._outcome.goal.floor[: values.shape[-1]]).all(-1)
            rows = rows[is_wanted & ~is_covered(values, by=scale.in_units(short.Y) + 1)]
        inputs = [column.name for column in context.names.columns(self.X.shape[-1])]
        return Standing(
            status=self.status,
            num_evals=self.num_evals,
            objectives=self._labels,
            maximize=(context.signs > 0).tolist(),
            epsilon=self.epsilon.tolist(),
            is_relative=self.is_relative.tolist(),
            certified=short.certified_epsilon.tolist(),
            is_vacuous=short._is_vacuous,
            likely=self.likely_epsilon.tolist(),
            chance=short.chance,
            delta=short.delta,
            tolerance=self.constraint_tolerance.tolist(),
            forecast=self.forecast,
            waiting_for=context.waiting_for,
            reachable=context.reachable,
            has_drift=context.has_drift,
            num_designs=len(self.X),
            table=table,
            better_measured=self._trials_at(rows)[list(dict.fromkeys([*inputs, *self._labels]))],
            caveats=self.caveats,
            model_advice=self._model_advice,
            cost=None if context.costs is None else self.cost,
            forecast_cost=self.forecast_cost,
            trust=self.trust,
        )

    @property
    def _is_vacuous(self) -> bool:
        """Whether the certificate is wider than all that was measured or estimated."""
        if self._outcome is None or (scale := self._context.scale) is None or not len(self.Y):
            return not len(self.Y) or bool(self.certified_epsilon.isinf().any())
        values = scale.in_units(torch.cat([self._context.measured_Y, self.Y.double()]))
        spread = values.nan_to_num(-math.inf).amax(0) - values.nan_to_num(math.inf).amin(0)
        return self._outcome.gap > max(float(spread.max()), 1.0)


def context_of(result: ParetoResult) -> Context:
    return result._context


def has_model(result: ParetoResult) -> bool:
    return result._explanation is not None


def explanation_of(result: ParetoResult) -> Explanation:
    if result._explanation is None:
        lacking = "There are too few results for a model, so there is nothing to explain."
        raise InputError(pickles.CAVEAT if pickles.CAVEAT in result.caveats else lacking)
    return result._explanation


def contents_of(result: ParetoResult) -> Contents:
    """All that a report shows."""
    ratios = (
        (result.history / result.epsilon).amax(-1) if len(result.history) else result.history_cost
    )
    return Contents(
        standing=result._standing(),
        context=result._context,
        trials=result.trials(),
        found=Designs(result.X, result.Y, result.lower, result.upper),
        shown=Designs(*(getattr(result._answer, name) for name in ("X", "Y", "lower", "upper"))),
        train_X=result.train_X,
        spent=result.history_cost,
        certified=ratios,
        explanation=result._explanation,
    )


def printed(result: ParetoResult) -> ParetoResult:
    """The result of only those designs that printing this one shows."""
    return result._answer
