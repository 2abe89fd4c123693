"""What a run or a certification returns."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import pandas as pd

from botorch_epal.campaign.question.inputs import as_count
from botorch_epal.engine.methods.problem import Status
from botorch_epal.exceptions import InputError
from botorch_epal.results import tables
from botorch_epal.results.contents import Contents
from botorch_epal.results.context import Context
from botorch_epal.results.explanation import Explanation
from botorch_epal.results.findings import Cells, Findings
from botorch_epal.results.printing import Standing
from botorch_epal.results.shortlist import shortened, unjudged
from botorch_epal.results.standing import standing_of

__all__ = ["Cells", "ParetoResult"]

# The most designs that are printed, and the most unless they are measured or have such a chance.
MAX_PRINTED, MAX_PRINTED_EARLY, LEAST_CHANCE = 40, 12, 0.2


class ParetoResult(Findings):
    """The designs found, what is certified about them, and how far a stop is.

    Under the model, with probability 1 − δ, every feasible design is matched by one of `X` to
    within `certified_epsilon` in every objective, and none beats one of `X` by twice that in every
    objective. Objectives are in your own signs and units. Printing a result explains it.

    With `prefer`, and from `pick`, it has one design, or none while none is sure to meet the
    limits. `certified_epsilon` is then the multiple of ε by which that may fall short of the best,
    and says nothing of the objectives that the preference leaves out.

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
        constraint_tolerance: How far above 0 each constraint may be at a returned design. It is 0
            unless you stated it.
        constraint_margin: How far below 0 each must be at the designs that the promise is about.
        delta: δ.
        status: Why the run ended, or that it has not.
        forecast: The evaluations that a stop still needs: `low`, `median` and `high`.
        caveats: Sentences that say where the promise is weaker than it reads.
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

    def shortlist(self, n: int | None = None) -> ParetoResult:
        """This result with only a few designs, and their own `certified_epsilon`.

        Args:
            n: How many designs to keep. By default, a few that are still certified within ε.
                Before a stop, a few of those that were measured or have narrow intervals.
                Measured designs are preferred.
        """
        return self._shortlist if n is None else shortened(self, as_count("n", n, 1))

    def pick(
        self,
        best: Any = None,
        *,
        weights: Any = None,
        aim: Any = None,
        at_least: Any = None,
        at_most: Any = None,
    ) -> ParetoResult:
        """A result of one design, with its own `chance` and `certified_epsilon`.

        With none of `best`, `weights` and `aim`, it aims at each objective's estimated best. Keys
        are names, or positions in a run that has none. If no design is sure to meet the limits,
        the result has none, and its printout shows the nearest.

        Args:
            best: The objective in which the design is to be best.
            weights: The worth of a unit of each objective. The design has the best weighted sum.
            aim: A value for each objective. The design's worst lead over it, in ε, is the largest.
            at_least: The least values of some objectives or other outputs.
            at_most: The largest such values.
        """
        assert self._pick is not None
        parts = {"weights": weights, "aim": aim, "at_least": at_least, "at_most": at_most}
        return self._pick(self, {"best": best} | parts)

    def to_frame(self) -> pd.DataFrame:
        """A row for each design: inputs, estimated objectives, intervals, and `measured`.

        An output that a constraint or a limit reads has its estimate and interval too, and
        `feasible` marks the designs that have no need of a tolerance. One preferred design also has
        the trials that it was `measured_in`. The index is that of `choices`, if there are any.
        """
        return tables.of_designs(self)

    def trials(self) -> pd.DataFrame:
        """A row for each trial, by its number: inputs, results, notes and `state`."""
        return tables.of_trials(self)

    def measured_front(self) -> pd.DataFrame:
        """The rows of `trials()` that no other trial beats, by their results as they were told.

        Only feasible trials within the space count, and only those that have every objective.
        With prices, a design counts once it has them all at the target, under its last trial.
        """
        return tables.of_results(self, tables.measured_front(self))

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
        are kept at the likeliest fit to all the trials, and poor forecasts don't widen it.
        """
        return explanation_of(self).cross_validation()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs no network. It needs the `report` extra."""
        from botorch_epal.report.writing import write_report

        write_report(contents_of(self), path)

    def __repr__(self) -> str:
        return self._standing.as_text()

    def _repr_html_(self) -> str:
        return self._standing.as_html()

    @cached_property
    def _standing(self) -> Standing:
        return standing_of(self, self._answer, self._recommended)

    @cached_property
    def _recommended(self) -> ParetoResult | None:
        """The design that was asked for, or else the balanced one."""
        if self._context.wish is not None or self.Y.shape[-1] == 1 == len(self._answer.X):
            return self._answer
        return self.pick() if len(self.X) and self.status != Status.infeasible else None

    @cached_property
    def _shortlist(self) -> ParetoResult:
        return self if self._is_shortlist else shortened(self, None)

    @cached_property
    def _answer(self) -> ParetoResult:
        """The designs that are printed. A long list is worth reading only if it may be right."""
        if self._outcome is None:
            return self.shortlist()
        if self.converged and len(self.X) > 2 * MAX_PRINTED < len(unjudged(self, 1.0).X):
            return self.shortlist(MAX_PRINTED)  # no list that is short enough will be certified
        is_hopeless = self._outcome.gap > 1 and self.chance <= LEAST_CHANCE
        short = unjudged(self) if is_hopeless else self.shortlist()
        most = min(max(MAX_PRINTED_EARLY, int(short.evaluated.sum())), MAX_PRINTED)
        if self.converged or not is_hopeless and short.chance > LEAST_CHANCE:
            most = MAX_PRINTED
        if len(short.X) <= most:
            return self.shortlist()
        return (self if self.converged else short).shortlist(most)


def context_of(result: ParetoResult) -> Context:
    return result._context


def has_model(result: ParetoResult) -> bool:
    return result._explanation is not None


def explanation_of(result: ParetoResult) -> Explanation:
    if result._explanation is None:
        raise InputError("There are too few results for a model, so there is nothing to explain.")
    return result._explanation


def contents_of(result: ParetoResult) -> Contents:
    return Contents(result, result._answer, result._recommended, result._standing)


def printed(result: ParetoResult) -> ParetoResult:
    """The result of only those designs that printing this one shows."""
    return result._answer


def recommended(result: ParetoResult) -> ParetoResult | None:
    return result._recommended
