# %% [markdown]
# # Reproducing the paper
#
# Section 7 of Nika et al. (TMLR 2025) draws ten two-objective functions on [0, 1] from a known
# prior, and runs each five times with ε = 0.05. Here seed s uses function s mod 10.
#
# `epal-paper-10` is Algorithm 1 with a depth limit of 10, `epal-paper` has no limit, and `epal`
# is the default method. The paper's thresholds ε′ = 0.05, 0.01, 0.005 and 0.001 are the scores
# at 1, 0.2, 0.1 and 0.02 ε.

# %%
import os

from botorch_epal.benchmarks import run_benchmark

QUICK = bool(os.environ.get("SMOKE_TEST"))
methods = ["epal-paper-9"] + ([] if QUICK else ["epal-paper-10", "epal-paper", "epal"])
print(run_benchmark(["paper"], methods, seeds=1 if QUICK else 50, budget=400))

# %% [markdown]
# The paper's baselines run for 100 evaluations each. They take minutes a run, so this keeps
# finished runs in a folder and can be interrupted.

# %%
if not QUICK:
    baselines = ["qlognehvi", "parego", "usemo", "pesmo"]
    print(run_benchmark(["paper"], baselines, seeds=3, budget=100, output="bench-results"))
