# %% [markdown]
# # Stopping sooner on cheaper information
#
# One reaction is optimised four times: with every measurement at full price, with a quick assay
# beside a slow one, with a simulator beside the rig, and with last month's campaign on another
# substrate. Each run makes the same promise, so their costs can be compared.

# %%
import math
import os

from botorch_epal import Real, find_pareto_set

QUICK = bool(os.environ.get("SMOKE_TEST"))
space = {"heat": Real(0, 1), "time": Real(0, 1), "base": Real(0, 1)}
goal = {
    "maximize": {"purity": True, "conversion": True},
    "epsilon": 0.02,
    "noise_std": 0,
    "max_evals": 10 if QUICK else 300,
    "seed": 0,
}


def purity(heat, time, base):
    return 0.9 - 0.5 * heat * time - 0.4 * (base - 0.3) ** 2 + 0.05 * math.sin(9 * heat)


def conversion(heat, time, base):
    return (1 - math.exp(-3 * time * (0.2 + heat))) * (1 - (base - 0.6) ** 2)


def rig(**design):
    return {"purity": purity(**design), "conversion": conversion(**design)}


# %% [markdown]
# Purity costs 1 and conversion 10, so a whole evaluation costs 11.

# %%
whole = {("purity", "conversion"): 11}
results = {"in full": find_pareto_set(rig, space, costs=whole, **goal)}

# %% [markdown]
# With a cost and a function for each output, the dear one is measured only where it matters.

# %%
assays = {"purity": purity, "conversion": conversion}
results["apart"] = find_pareto_set(assays, space, costs={"purity": 1, "conversion": 10}, **goal)
print(results["apart"].trials()["asked"].value_counts())

# %% [markdown]
# The simulator costs a tenth, and is biased. The model learns by how much.


# %%
def either(source, **design):
    values = rig(**design)
    if source == "simulator":
        return {name: 0.8 * value + 0.05 * design["time"] for name, value in values.items()}
    return values


results["with a simulator"] = find_pareto_set(
    either,
    space | {"source": ["simulator", "rig"]},
    costs=whole,
    target_fidelities={"source": "rig"},
    fidelity_cost={"simulator": 0.1, "rig": 1},
    **goal,
)
print(results["with a simulator"].trust)

# %% [markdown]
# Last month's substrate needed more base, and its results were written down in percent.


# %%
def other_substrate(heat, time, base):
    return {name: 100 * value for name, value in rig(heat=heat, time=time, base=base - 0.1).items()}


last_month = find_pareto_set(other_substrate, space, **goal | {"epsilon": 2, "seed": 1}).trials()
results["after last month"] = find_pareto_set(rig, space, costs=whole, earlier=[last_month], **goal)
print(results["after last month"].trust)

# %%
for name, result in results.items():
    print(f"{name}: {result.status} after {result.num_evals} evaluations, cost {result.cost:.0f}")
