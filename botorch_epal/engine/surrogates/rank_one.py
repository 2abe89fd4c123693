"""A posterior over a whole pool, kept from step to step by rank-one updates.

It is worked out in full for the results that the prior was fitted to, and then updated for each
later one. A loaded run goes through the same updates, so it gets the same numbers.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.utils.tensors import RowIndex, chunk_rows, digest

# The most numbers that are kept for one pool: 128 MB.
MAX_KEPT = 16_000_000


@dataclass(frozen=True)
class _PoolPosterior:
    """At the n rows of a pool, for k independent outputs."""

    fitted: Tensor  # k x n x N: the whitened covariance with the results of the fit
    later: Tensor  # k x n x N': the same for those since
    mean: Tensor  # k x n
    explained: Tensor  # k x n: the variance that the results have taken away

    @staticmethod
    def of(process: ConditionedProcess, rows: Tensor) -> _PoolPosterior:
        means, whitened = [], []
        for chunk in rows.split(chunk_rows(4 * process.weights.numel(), rows.device)):
            means.append(process.mean(cross := process.cross_covariance(chunk)))
            whitened.append(process.whiten(cross)[:, 0])
        fitted = torch.cat(whitened, dim=1)
        explained = torch.linalg.vecdot(fitted, fitted)
        return _PoolPosterior(fitted, fitted[..., :0], torch.cat(means).T, explained)

    def given(self, process: ConditionedProcess, i: int, rows: Tensor, row: int) -> _PoolPosterior:
        """With the process's result `i`, which is of that `row`."""
        column = process.prior_covariance(rows, rows[row, None])[:, 0]
        for whitened in (self.fitted, self.later):
            column = column - whitened @ whitened[:, row, :, None]
        pivot = (column[:, row].clamp_min(0) + process.noise_at_data[:, i, None]).sqrt()
        column = column.squeeze(-1) / pivot
        error = (process.y[:, i, None] - self.mean[:, row, None]).nan_to_num(0.0) / pivot
        later = torch.cat([self.later, column.unsqueeze(-1)], dim=-1)
        mean, explained = self.mean + error * column, self.explained + column.square()
        return _PoolPosterior(self.fitted, later, mean, explained)


# The latest two, by their keys. Threads share them, and they only save time.
_remembered: deque[tuple[tuple, _PoolPosterior]] = deque(maxlen=2)


def predict_pool(process: Process, rows: Tensor, index: RowIndex) -> tuple[Tensor, Tensor]:
    """`process.predict(rows)`, where `index` finds designs among those rows."""
    if not isinstance(process, ConditionedProcess) or process.num_tasks > 1:
        return process.predict(rows)
    if process.where is not None:
        return process.predict(rows)
    start, N = process.num_fitted, len(process.X)
    if start is None or start > N or len(rows) * process.weights.numel() > MAX_KEPT:
        return process.predict(rows)
    if -1 in (places := index.find(process.X[start:]).tolist()):
        return process.predict(rows)
    setup = (digest(process.fingerprint(), index.keys, index.order), rows.device, start)

    def key(count: int) -> tuple:
        return setup, digest(process.X[:count], process.y[:, :count], process.y_variance[:, :count])

    count, known = N, dict(_remembered.copy())
    while (found := known.get(key(count))) is None and count > start:
        count -= 1
    if found is None:
        y, variance = process.y[:, :start], process.y_variance[:, :start]
        at_fit = replace(
            process, X=process.X[:start], task=process.task[:start], y=y, y_variance=variance
        )
        found = _PoolPosterior.of(process if start == N else at_fit, rows)
    for i in range(count, N):
        found = found.given(process, i, rows, places[i - start])
    if (latest := key(N)) not in known:
        _remembered.append((latest, found))
    return found.mean.T, process.deviation(found.explained.T)
