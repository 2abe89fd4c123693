# %% [markdown]
# # Quick start
#
# Name the inputs, say which way each result should go, and how much of a loss in each would not
# matter. The run stops when its designs are certified. A formula stands in for training here.

# %%
import math

import matplotlib.pyplot as plt

from botorch_epal import Integer, Real, find_pareto_set, plotting


def train(rate, depth, optimiser):
    mistuned = 0.02 * math.log10(rate * depth / 0.004) ** 2 + 0.03 * (optimiser == "sgd")
    return {"accuracy": 0.95 - 0.2 / depth - mistuned, "latency": 0.6 * depth}


space = {"rate": Real(1e-5, 0.1, log=True), "depth": Integer(1, 12), "optimiser": ["sgd", "adam"]}
result = find_pareto_set(
    train,
    space,
    maximize={"accuracy": True, "latency": False},
    epsilon={"accuracy": 0.01, "latency": 1.0},
    seed=0,
    progress=True,
)
print(result)

# %% [markdown]
# The printout recommends the balanced design. `pick` answers any other wish, and proves it.

# %%
print(result.pick("accuracy", at_most={"latency": 4}))

# %% [markdown]
# `result` holds the whole front, and prints its shortlist: as few designs as keep the promise. Most
# are predictions, not measurements; `confirm=True` would measure them. A list of any other length
# has its own certificate.

# %%
three = result.shortlist(3)
print(three.to_frame().round(4), three.certified_epsilon, sep="\n")

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plotting.plot_front(result, axes[0], objectives=["latency", "accuracy"])
plotting.plot_cells(result, axes[1], inputs=["rate", "depth"])
plotting.plot_history(result, axes[2])
