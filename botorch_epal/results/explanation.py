"""Which inputs matter, what each does, and whether the model can be believed."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from botorch_epal.engine.diagnostics.cross_validation import left_out, measured_model
from botorch_epal.engine.diagnostics.importance import total_indices
from botorch_epal.engine.diagnostics.marginals import central_intervals
from botorch_epal.engine.methods.problem import PosedProblem
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.spaces.conditions import is_active
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.utils.caveat import Kind
from botorch_epal.engine.utils.tensors import arange, exact_arithmetic, like
from botorch_epal.exceptions import InputError
from botorch_epal.results.context import Context
from botorch_epal.results.views import InputAxis, array
from botorch_epal.results.words import trial_numbers

NUM_STEPS = 41
# A result is named if it is so many deviations from its prediction, and among the worst few.
SURPRISING, MAX_NAMED = 3.0, 5
# Good designs share a setting if most lie within this share of its range. An input makes the
# trade-off if it goes with some objective by this correlation.
COMMON, TRADED = 0.15, 0.6


class Effect(NamedTuple):
    """The objectives along one input. Where its values are not legal there are no rows."""

    values: np.ndarray  # n
    median: np.ndarray  # n x m
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Check:
    """One output's results beside what the other trials predict for them."""

    output: Hashable
    trials: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    deviations: np.ndarray
    is_log: bool  # whether the model takes its logarithm
    has_failed: bool  # whether the latest forecasts, which had no hindsight, were far off

    @property
    def holds(self) -> np.ndarray:
        return (self.lower <= self.measured) & (self.measured <= self.upper)

    @property
    def spans_decades(self) -> bool:
        return self.is_log and self.measured.max() > 30 * self.measured.min()

    @property
    def limits(self) -> tuple[float, float]:
        """They hold the results and the predictions, but not every interval."""
        values = np.concatenate([self.measured, self.predicted])
        if self.spans_decades:
            return values.min() / 1.3, values.max() * 1.3
        margin = 0.06 * np.ptp(values) or 1.0
        return values.min() - margin, values.max() + margin

    @property
    def surprising(self) -> np.ndarray:
        """The places of the worst few, the worst first."""
        worst = np.argsort(-np.abs(self.deviations), kind="stable")[:MAX_NAMED]
        return worst[(np.abs(self.deviations[worst]) > SURPRISING) & ~self.holds[worst]]

    @property
    def remarks(self) -> list[str]:
        """What is said beside its chart."""
        lines = [f"{self.holds.sum()} of {len(self.trials)} results lie in their ranges."]
        if self.has_failed:
            lines = ["The latest forecasts failed.", "This chart has the benefit of hindsight."]
        if surprising := self.trials[self.surprising].tolist():
            lines.append(f"Surprising: {trial_numbers(surprising)}.")
        return lines


@dataclass(frozen=True)
class Explanation:
    """Each part is computed when first needed."""

    problem: PosedProblem
    data: Observations
    context: Context

    @cached_property
    def inputs(self) -> list[int]:
        """Those that can be varied."""
        space, known = self.problem.space, self.context.names.known_outputs.values()
        return [i for i in (space.high > space.low).nonzero()[:, 0].tolist() if i not in known]

    @cached_property
    @exact_arithmetic()
    def shares(self) -> np.ndarray:
        """`3 x inputs x m`: the median of the total indices over paths, and their 5% and 95%."""
        known = list(self.context.names.known_outputs.values())
        indices = total_indices(self.problem, self.inputs, known)
        if not self.inputs:
            return np.empty((3, *indices.shape[1:]))
        return np.quantile(array(indices), [0.5, 0.05, 0.95], axis=0)

    @property
    def by_importance(self) -> list[int]:
        """Places in `inputs`, the one that matters most to any objective first."""
        return np.argsort(-np.nan_to_num(self.shares[0]).max(-1), kind="stable").tolist()

    def importance(self) -> pd.DataFrame:
        names, m = self.context.names, len(self.context.signs)
        columns = names.inputs
        index = pd.Index([columns[i].name for i in self.inputs], name="input", tupleize_cols=False)
        return pd.DataFrame(self.shares[0].copy(), index, names.objective_labels(m))

    @exact_arithmetic()
    def effect(self, x: Tensor, i: int) -> Effect:
        """Input `i` is varied, and the others are held at the design `x`.

        Under an equality, the others make room. A pool's inputs take its values in any combination.
        """
        space, signs, x = self.problem.space, self.context.signs, x.to(self.data.X)
        unit = (arange(NUM_STEPS, x).to(x) / (NUM_STEPS - 1)).clamp_max(1 - 1e-12)
        if isinstance(space, Pool):
            values = space.rows[:, i].unique()
            values = values if space.is_categorical[i] else values[(unit * len(values)).long()]
        elif space.is_categorical[i]:
            values = space.levels[i]  # type: ignore[attr-defined]
        else:
            values = space.evenly(unit.unsqueeze(-1).expand(-1, space.d))[:, i]
        X = x.repeat(len(values := torch.cat([values, x[i, None]]).unique()), 1)
        X[:, i] = values
        X = space.pin(X) if is_active(self.context.names.rules, x)[i] else X[:0]
        if not isinstance(space, Pool) and len(X):
            is_legal = space.contains(X)
            if is_legal.sum() <= 1:
                X, is_legal = space.project(X, space.low, space.high)
            X = X[is_legal]
            X = X[X[:, i].argsort(stable=True)]
        ends = array(central_intervals(self.problem, X, signs, for_picture=True))
        if isinstance(space, Pool) and self._is_known.any():  # it is known only at the pool's rows
            ends[:, ~space.contains(X).cpu().numpy()[:, None] & self._is_known] = np.nan
        return Effect(array(X[:, i]), *ends)

    @cached_property
    @exact_arithmetic()
    def checks(self) -> list[Check]:
        """One for each output that is modelled, and that can be checked."""
        mean, std = left_out(self.problem, self.data)
        surrogate, k = measured_model(self.problem), mean.shape[-1]
        z, spare = stats.norm.isf(self.problem.delta / 2), (0, surrogate.num_outputs - k)
        mean, std, Y = (torch.nn.functional.pad(x, spare) for x in (mean, std, self.data.Y))
        std = std / like(surrogate.widenings(), std)  # a surprise would hide behind what it widens
        columns = [Y, *(surrogate.observed(mean + x * std) for x in (0, -z, z))]
        deviations = (surrogate.latent(Y) - mean) / std
        table = array(torch.stack([*columns, deviations]))
        signs = [0] * k if surrogate.output_scale is None else surrogate.output_scale.sign.tolist()
        trials = np.array(self.context.numbers, dtype=int)
        labels = self.context.names.output_labels(k)
        failures = [x for x in self.context.caveats if x.kind == Kind.failed_check]
        failed = [j for caveat in failures for j in caveat.outputs or range(k)]
        return [
            Check(labels[j], trials[rows], *table[:, rows, j], signs[j] > 0, j in failed)  # type: ignore[call-arg]
            for j in range(k)
            if (rows := ~np.isnan(table[1, :, j])).any()
        ]

    def cross_validation(self) -> pd.DataFrame:
        if not self.checks:
            raise InputError(NO_CHECK)
        labels = self.context.names.output_labels(self.data.Y.shape[-1])
        index = pd.Index(self.context.numbers, name="trial")
        frame = pd.DataFrame(index=index)
        told = dict(zip(labels, array(self.data.Y).T, strict=True))
        for check in self.checks:
            frame[check.output] = told[check.output]
            for part in ("predicted", "lower", "upper"):
                frame[f"{check.output}_{part}"] = pd.Series(getattr(check, part), check.trials)
        return frame.dropna(how="all").sort_index()

    @cached_property
    def _is_known(self) -> np.ndarray:
        """`m`: the objectives that read a column of `choices`."""
        rows = list(self.context.names.known_outputs)
        return self.problem.criteria.weight[rows, : len(self.context.signs)].any(0).cpu().numpy()


NO_CHECK = (
    "This model can't be cross-validated. That needs two results, and an exact Gaussian process "
    "whose outputs are at most standardised or logarithmic."
)


def role_on_front(axis: InputAxis, values: np.ndarray, Y: np.ndarray) -> str:
    """What an input does among the good designs, whose objectives are `Y`, in a few words."""
    if (inactive := np.isnan(values).mean()) > 0.85:
        return "inactive on the front" if inactive == 1 else "seldom active on the front"
    if len(values) < 3:
        return ""
    ranks = stats.rankdata(Y, axis=0) - (len(Y) + 1) / 2
    if axis.is_category:
        levels, counts = np.unique(axis.placed(values), return_inverse=True, return_counts=True)[1:]
        is_common = counts.max() >= 0.85 * len(values)
        if is_common and len(counts) > 1:
            return "common to most good designs"
        fitted = np.stack([np.bincount(levels, y) / counts for y in ranks.T], -1)[levels]
        strength = np.sqrt(np.square(fitted).sum(0) / np.square(ranks).sum(0).clip(1e-300))
    else:
        shares = axis.share(axis.placed(values))
        is_common = (width := np.ptp(np.quantile(shares, [0.1, 0.9]))) <= COMMON
        own = stats.rankdata(shares) - (len(Y) + 1) / 2
        strength = np.abs(own @ ranks) / (
            np.linalg.norm(own) * np.linalg.norm(ranks, axis=0) + 1e-300
        )
        if is_common and width > COMMON / 5 and strength.max() >= (1 + TRADED) / 2:
            return "trades off in a narrow range"
    if is_common:
        return "common to good designs"
    return "makes the trade-off" if strength.max() >= TRADED else "varies, with no clear trend"
