# %% [markdown]
# # Running on a GPU or a Dask cluster
#
# A run lives on the device of `bounds`, or on `device=`. Nothing else changes for CUDA.
# No GPU has been timed, and small problems are likely to be faster on the CPU.
# `botorch-epal bench --suite phases --device cuda` prints an ask's time on both.

# %%
import tempfile
import time
from pathlib import Path

import torch
from distributed import Client, LocalCluster

from botorch_epal import find_pareto_set


def simulate(X):
    time.sleep(0.05)
    return -torch.stack([(X - 0.2).square().sum(-1), (X - 0.7).square().sum(-1)], dim=-1)


device = "cuda" if torch.cuda.is_available() else "cpu"
bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64, device=device)

if __name__ == "__main__":
    result = find_pareto_set(simulate, bounds, epsilon=0.02, noise_std=0, seed=0)
    print(f"On {result.X.device}: {result.status} after {result.num_evals} evaluations")

# %% [markdown]
# With an executor, `q` evaluations are in flight at all times, and a new one starts as soon as
# any finishes. Dask runs a task again if its worker dies. The checkpoint is written after every
# result, and the same call resumes from it. For a real cluster, pass its address to `Client`.

# %%
if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        result = find_pareto_set(
            simulate,
            bounds.cpu(),
            epsilon=0.02,
            noise_std=0,
            q=4,
            executor=client,
            checkpoint=Path(tempfile.mkdtemp()) / "run.npz",
        )
    print(f"On the cluster: {result.status} after {result.num_evals} evaluations")
