"""The designs that a report's reader may choose among, each judged as `pick` would judge it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.dominance import gaps, pareto_front, thin
from botorch_epal.engine.methods.ranges import Ranges
from botorch_epal.engine.utils.tensors import distinct_rows, exact_arithmetic, rows_in
from botorch_epal.results import tables
from botorch_epal.results.findings import Findings
from botorch_epal.results.scale import Scale, in_own_units

# At most so many of the designs found, and as many of the measured ones.
MAX_DESIGNS = 600


@dataclass(frozen=True)
class Catalogue:
    """The shortlist comes first, so that its designs have the letters of the printout."""

    X: Tensor
    values: Tensor  # n x 3 x quantities: the estimates, and ranges that hold for each design alone
    merits: Tensor  # n x m: cautious objectives, as values to maximise in units of ε
    worth: Tensor | None  # n: of those merits, under the result's own preference
    is_shortlisted: Tensor
    is_measured: Tensor
    may_be_picked: Tensor  # whether it is well known, and surely meets the constraints
    recommended: int | None


@exact_arithmetic()
def catalogue_of(result: Findings, shown: Findings, one: Findings | None) -> Catalogue | None:
    """`shown` has the designs that are printed, and `one` the recommended one."""
    ranges, context = result._ranges, result._context
    if ranges is None or (scale := context.scale) is None:
        return None
    problem, m = ranges.problem, ranges.goal.m
    found = result.X[result._is_established]
    found = found[thin(scale.in_units(result.Y[result._is_established]), MAX_DESIGNS)]
    listed = torch.cat([shown.X, shown.X[:0] if one is None else one.X]).double()
    others = torch.cat([found.double(), _best_measured(ranges, result.X.dtype)])
    others = others[(scale.signs[0] * problem.expected(others)[:, 0]).argsort(stable=True)]
    X = distinct_rows(torch.cat([listed, others]))
    if not len(X):
        return None

    boxes, estimate = ranges.at(X)
    values = in_own_units(problem, ranges.goal, scale, context.requirements, boxes, estimate)
    row = None
    if one is not None and len(one.X):  # it has the very figures of the printout
        row = int(rows_in(X, one.X.double()).nonzero()[0, 0])
        values[row] = tables.values_of(one)[0]
    merits, is_known = _judged(values[..., :m], scale, problem.delta)
    is_measured = rows_in(X, problem.X_measured.to(result.X.dtype).double())
    # The reader may change a preference's limits, and nothing else.
    is_met = (boxes.lower[:, m:] >= ranges.goal.returnable).T
    limits = [j for j, own in enumerate(context.requirements.each) if own.is_limit]
    is_met[limits] = True
    is_allowed = is_met.all(0) & (merits + 1 >= ranges.goal.floor[:m]).all(-1)
    is_allowed &= problem.region.admits(X) & ~problem.region.leaves_out(X)

    keep, worth = is_allowed | rows_in(X, listed), None
    if context.worth is not None:
        worth = context.worth.of_objectives(problem.criteria.unlogged(merits * scale.unit))[keep]
    return Catalogue(
        X=X[keep].to(result.X.dtype),
        values=values[keep],
        merits=merits[keep],
        worth=worth,
        is_shortlisted=rows_in(X, shown.X.double())[keep] & (shown is not one),
        is_measured=is_measured[keep],
        may_be_picked=(is_allowed & (is_known | is_measured))[keep],
        recommended=row,
    )


def _best_measured(ranges: Ranges, dtype: torch.dtype) -> Tensor:
    """A limit can make a design the best that is not on the front."""
    problem, m = ranges.problem, ranges.goal.m
    if len(X := problem.X_measured) > MAX_DESIGNS:
        values = (problem.expected(X) / ranges.goal.unit)[:, :m]
        X = X[gaps(values, pareto_front(values))[0].topk(MAX_DESIGNS).indices]
    return X.to(dtype).double()


def _judged(values: Tensor, scale: Scale, delta: float) -> tuple[Tensor, Tensor]:
    """From `n x 3 x m` objectives: the merits, and whether each design's ranges are narrow."""
    middle, *ends = map(scale.in_units, values.unbind(1))
    worst, deviations = torch.minimum(*ends), -ndtri(TRUST.limit_share * delta)
    deviation = (middle - worst).nan_to_num(math.inf) / deviations
    is_narrow = (TRUST.member_deviations * deviation <= TRUST.narrow_interval).all(-1)
    return middle - EFFORT.caution * deviation, is_narrow
