"""How far the model trusts each fidelity level and each earlier campaign."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Names
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.sources import Sources
from botorch_epal.engine.surrogates.surrogate import Surrogate


def trust_of(surrogate: Surrogate, names: Names, k: int) -> pd.DataFrame:
    """Sources by the first `k` outputs: the squared correlation with the target across designs."""
    priors = [p.prior for p in surrogate.processes if isinstance(p, ConditionedProcess)]
    found = [prior.discrepancy.sources for prior in priors if prior.discrepancy is not None]
    if not found:
        return pd.DataFrame(columns=names.output_labels(k), dtype=float)
    members = surrogate.batch(range(surrogate.members.count if surrogate.members else 1))
    shares = torch.cat([_shares(process, found[0]) for process in members.processes])
    return pd.DataFrame(shares[:k].T.tolist(), _labels(found[0], names), names.output_labels(k))


def _shares(process: object, sources: Sources) -> Tensor:
    """`outputs x L`."""
    if not isinstance(process, ConditionedProcess) or process.where is None:
        return sources.position[:1] * math.nan
    assert (discrepancy := process.prior.discrepancy) is not None
    share = discrepancy.shares().reshape(-1, process.num_groups, 1, len(sources)).mean(0)
    is_own = (process.output_tasks.unsqueeze(-1) == process.task) & ~process.y.isnan().unsqueeze(-2)
    is_untried = is_own.to(share) @ process.where.weights < 1e-3
    return share.where(~is_untried, math.nan).flatten(0, 1)


def _labels(sources: Sources, names: Names) -> list[str]:
    columns = [names.inputs[i] for i in sources.column.tolist()]
    levels = [
        c.decode(np.array([x]))[0] for c, x in zip(columns, sources.knots[1].tolist(), strict=True)
    ]
    labels = [
        f"{c.name}={x:.4g}" if type(x) is float else f"{c.name}={x}"
        for c, x in zip(columns, levels, strict=True)
    ]
    return labels + [f"earlier[{j}]" for j in range(len(sources) - len(labels))]
