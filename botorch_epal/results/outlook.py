"""What a stop would still take, and which ε is within reach if this one is not."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch.nn.functional import pad

from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.tensors import like, median
from botorch_epal.engine.verdict.forecast import Forecast, forecast, progress

# A certificate has stalled if the last half of the results cut its logarithm by less than this,
# in a run with at least so many times its first designs. Few runs that stall go on to a stop.
STALLED, SETTLED_IN = 0.1, 6
# Up to this multiple of ε, a shortfall is laid neither to noise nor to a stall.
SMALL_SHORTFALL = 1.5
# Under noise of deviation σ, a stop takes about this many times (σ / ε)² results: the upper end of
# what smooth functions take. Noise puts it out of reach if that is over so many more.
AVERAGED, OUT_OF_REACH = 150, 200


@dataclass(frozen=True)
class Outlook:
    evaluations: Forecast
    cost: Forecast
    reachable: float | None = None  # a multiple of ε, if ε itself is out of reach
    is_noisy: bool = False  # whether noise is why


def outlook_of(
    analysis: Analysis, status: Status, gaps: dict[int, float], spent: list[float], whole: float
) -> Outlook:
    """`gaps` and `spent` are by the number of results. `whole` is the cost of one in full."""
    if status in (Status.converged, Status.infeasible):
        return Outlook(Forecast(0, 0, 0), Forecast(0, 0, 0))
    problem, gap = analysis.problem, analysis.outcome.gap
    # The rule counts whole evaluations, so with prices it is given the cost.
    n = problem.num_successes if problem.measurements is None else spent[-1] / whole
    history = {n * spent[count] / (spent[-1] or 1): x for count, x in gaps.items()}
    least = max(analysis.num_initial + TRUST.checked_results - problem.num_successes, 1)
    most = math.inf
    # Exact results use a pool up.
    if problem.space.size is not None and len(problem.X_exhausted) >= len(problem.X_measured):
        most = max(problem.space.size - len(problem.X_measured), 1)
    needed, reachable = forecast(n, gap, history, least, most), None
    is_settled = n >= SETTLED_IN * max(analysis.num_initial, TRUST.checked_results)
    width = _averaged_width(analysis, n, is_settled)
    averaging = round(n * (width**2 - 1)) if width > SMALL_SHORTFALL else 0
    needed = Forecast(*map(max, needed, (averaging // 4, averaging, 2 * averaging)))
    if is_noisy := averaging > OUT_OF_REACH:
        needed, reachable = needed._replace(high=math.inf), width
    elif is_settled and SMALL_SHORTFALL < gap < math.inf:
        fall = progress(n, history)
        if fall is not None and fall < STALLED and most > n:
            needed, reachable = needed._replace(high=math.inf), gap / (1 - 2 * TRUST.shortlist_room)
    if analysis.too_large:
        needed = needed._replace(high=math.inf)
    if problem.measurements is None:
        return Outlook(needed, Forecast(*(whole * x for x in needed)), reachable, is_noisy)
    start = (len(spent) - 1) // 2
    typical = max(
        (spent[-1] - spent[start]) / max(len(spent) - 1 - start, 1) / whole, EFFORT.least_cost
    )
    evaluations = Forecast(*(x if x == math.inf else math.ceil(x / typical) for x in needed))
    return Outlook(evaluations, Forecast(*(whole * x for x in needed)), reachable, is_noisy)


def _averaged_width(analysis: Analysis, n: float, is_settled: bool) -> float:
    """The part of the gap that only averaging can close, and so only as 1/√n, or else 0."""
    outcome, surrogate = analysis.outcome, analysis.problem.surrogate
    if not len(boxes := outcome.boxes):
        return 0.0
    m, (mean, std) = outcome.goal.m, surrogate.predict(boxes.X)
    Yvar = analysis.data.Yvar
    is_stated = pad(~Yvar.isnan().all(0), (0, surrogate.num_outputs - Yvar.shape[-1]))
    # Early on, a model takes for noise whatever it can't explain yet.
    inferred = surrogate.noise / like(surrogate.widenings(), std).square() * is_settled
    noise = surrogate.noise.where(is_stated, inferred) * (median(std).square() < surrogate.noise)
    observed = noise * median(surrogate.slope(mean)).square()
    in_units = observed @ outcome.goal.slopes[:, :m].square()  # (σ / ε)² of each objective
    width = median((boxes.upper - boxes.lower)[:, :m])
    return min(float(width.minimum((AVERAGED * in_units / max(n, 1)).sqrt()).max()), outcome.gap)
