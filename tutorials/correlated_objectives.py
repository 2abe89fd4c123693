# %% [markdown]
# # Correlated objectives with `MultiTaskGP`
#
# Strength and weight rise together here, and the strength test is so costly that it is run on
# only every third design. NaN marks what was not measured. With `model="multitask"`, each
# weighing also teaches the model about strength.

# %%
import itertools
import math
import os

import torch

from botorch_epal import find_pareto_set

QUICK = bool(os.environ.get("SMOKE_TEST"))
bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def make_experiment():
    count, generator = itertools.count(), torch.Generator().manual_seed(0)

    def experiment(X):
        weight = 2 + torch.sin(5 * X[:, 0]) * torch.cos(4 * X[:, 1])
        strength = 3 * weight + 0.3 * torch.sin(4 * X[:, 1])
        Y = torch.stack([strength, weight], dim=-1)
        Y += 0.01 * torch.randn(Y.shape, generator=generator)
        if next(count) % 3:
            Y[:, 0] = math.nan
        return Y

    return experiment


# %%
for model in ("independent", "multitask"):
    result = find_pareto_set(
        make_experiment(),
        bounds,
        epsilon=[0.3, 0.1],
        noise_std=0.01,
        maximize=[True, False],
        model=model,
        max_evals=12 if QUICK else 200,
        seed=0,
    )
    print(f"{model}: {result.status} after {result.num_evals} evaluations")

# %% [markdown]
# The objectives of a multi-task model share their lengthscales. If they vary on different
# scales, the independent model is the better choice. Your own `MultiTaskGP` works too: pass a
# function as `model=`, or hand the fitted model to `qEpsilonPAL` or `certify`.
