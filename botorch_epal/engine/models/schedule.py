"""When the default model is refitted. A fit depends on the results, in order, and on nothing else.

Hyperparameters are fitted to the results up to the last rung of a fixed ladder, and the model is
then conditioned on all of them. So a run, the same run loaded, and `fit_model` on its results are
one model, however the results were told.
"""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable

import numpy as np
import torch

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.default import DefaultModel, Fitted
from botorch_epal.engine.models.training_set import TrainingSet
from botorch_epal.engine.surrogates import checks
from botorch_epal.engine.surrogates.conditioned import check_size
from botorch_epal.exceptions import FitWarning, InputError, warn

# A fit needs this many values of each output, unless there are no more.
MIN_VALUES = 5
NUM_REMEMBERED = 16

_remembered: OrderedDict[bytes, Fitted] = OrderedDict()
_lock = threading.Lock()


def fit_on_ladder(
    kernel: type[Fitted], data: TrainingSet, conditioned: Callable[[Fitted], DefaultModel]
) -> DefaultModel:
    """The model of all the data, under the latest fit that they don't contradict."""
    n, ladder = len(data.X), _Ladder(kernel, data)
    tasks = max(group.stop - group.start for group in data.groups)
    check_size(n * tasks, tasks)
    rungs = ladder.rungs(TRUST.rung_steps, 2)
    if not rungs or not (fitted := ladder.climb(rungs)).explains(data.Y):
        return conditioned(ladder.fit(n, None))
    model, finer = conditioned(fitted), ladder.rungs(TRUST.surprised_rung_steps, 1)[-1]
    if finer > rungs[-1]:
        errors = model.surrogate.forecast_errors(min(n - rungs[-1], TRUST.checked_results))
        if checks.is_surprising(errors):
            fitted = ladder.fit(finer, None)
            return conditioned(fitted if fitted.explains(data.Y) else ladder.fit(n, None))
    return model


class _Ladder:
    def __init__(self, kernel: type[Fitted], data: TrainingSet) -> None:
        self._kernel, self._data = kernel, data
        geometry, (n, k) = data.geometry, data.Y.shape
        columns = [data.X, data.Y, data.Yvar, data.fallback_scale.expand(n, k)]
        self._rows = torch.cat(columns, dim=-1).cpu().numpy()
        self._Y = self._rows[:, -3 * k : -2 * k]
        self._counts = (~np.isnan(self._Y)).cumsum(0).min(-1)
        setup = (
            kernel,
            data.groups,
            geometry.is_pool,
            geometry.on_log_scale.tolist(),
            data.X.device,
        )
        self._setup = repr(setup).encode() + geometry.warp.digest

    def rungs(self, steps: int, least: int) -> list[int]:
        """The ladder's rungs up to the number of results, less those with too few for a fit."""
        rungs = [0]
        while (higher := rungs[-1] + max(least, rungs[-1] // steps)) <= len(self._rows):
            rungs.append(higher)
        return [rung for rung in rungs[1:] if self._counts[rung - 1] >= MIN_VALUES]

    def climb(self, rungs: list[int]) -> Fitted:
        """The fit at the last of these rungs."""
        is_warm = (len(rungs) - 1) % TRUST.restart_every and self._has_like_spread(*rungs[-2:])
        previous = self.climb(rungs[:-1]) if is_warm else None
        if previous is not None and not previous.explains(self._data.Y[: rungs[-1]]):
            previous = None
        return self.fit(rungs[-1], previous)

    def fit(self, size: int, previous: Fitted | None) -> Fitted:
        """The fit of the first `size` results. The latest few are remembered, to save time."""
        start = b"fresh" if previous is None else b"warm"
        key = hashlib.sha256(self._setup + start + self._rows[:size].tobytes()).digest()
        with _lock:
            if key in _remembered:
                _remembered.move_to_end(key)
                return _remembered[key]
        try:
            fitted = self._kernel.of(self._data.first(size), previous)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return self._earlier_fit(size, error)
        with _lock:
            _remembered[key] = fitted
            while len(_remembered) > NUM_REMEMBERED:
                _remembered.popitem(last=False)
        return fitted

    def _has_like_spread(self, earlier: int, later: int) -> bool:
        before, after = (np.nanstd(self._Y[:size], axis=0) for size in (earlier, later))
        return bool((after <= TRUST.restart_spread * before).all())

    def _earlier_fit(self, size: int, error: Exception) -> Fitted:
        advice = "Check the data for outliers, or pass noise_std."
        rungs = [rung for rung in self.rungs(TRUST.rung_steps, 2) if rung < size]
        if not rungs or not (fitted := self.climb(rungs)).explains(self._data.Y):
            raise InputError(f"Fitting the model failed ({error}). {advice}") from error
        warn(
            f"Fitting the model failed ({error}), so the last hyperparameters are kept. {advice}",
            FitWarning,
        )
        return fitted
