# %% [markdown]
# # Quick start
#
# Find the Pareto front of a noisy two-objective problem, and stop when it is certified.
# `epsilon` is the loss that you would not care about, in each objective's own units.

# %%
import matplotlib.pyplot as plt
import torch
from botorch.test_functions import BraninCurrin

from botorch_epal import find_pareto_set, plotting

torch.manual_seed(0)
noise_std = [0.2, 0.05]
problem = BraninCurrin(noise_std=noise_std)

result = find_pareto_set(
    problem,
    problem.bounds,
    epsilon=[0.9, 0.2],
    noise_std=noise_std,
    maximize=False,
    seed=0,
    progress=True,
)
print(result)

# %% [markdown]
# The rows of `result.X` trace the whole front, and most are predictions rather than
# measurements. `shortlist()` keeps only as many as the promise needs.

# %%
short = result.shortlist()
print(f"\n{len(short.X)} of the {len(result.X)} designs are enough to keep the promise.")

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
plotting.plot_front(result, axes[0])
plotting.plot_cells(result, axes[1])
plotting.plot_history(result, axes[2])
