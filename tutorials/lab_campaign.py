# %% [markdown]
# # A lab campaign: a table of recipes, and a new process for each round
#
# We want a high yield at a low cost, and the lab runs eight recipes a round. To replay real
# measurements, set `RECIPES` to a CSV file whose first column numbers the rows and whose last two
# are `yield` and `cost`, such as the direct arylation data of EDBO+ (`doyle-lab-ucla/edboplus`).
# Otherwise the chemistry is simulated.

# %%
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from botorch_epal import AdaptiveEpsilonPAL

QUICK = bool(os.environ.get("SMOKE_TEST"))


def simulated():
    levels = {
        "ligand": ["PPh3", "XPhos", "dppf"],
        "heat": range(40, 151, 10),
        "hours": [1, 2, 4, 8],
    }
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    activity = table.ligand.map({"PPh3": 0.3, "XPhos": 0.9, "dppf": 0.5})
    product = (1 - np.exp(-activity * table.hours)) * np.exp(-(((table.heat - 110) / 50) ** 2))
    cost = table.hours * table.heat / 5000 + activity**2 / 10
    return table.assign(**{"yield": 100 * product, "cost": cost})


path = os.environ.get("RECIPES")
truth = pd.read_csv(path, index_col=0) if path else simulated()
recipes = truth.drop(columns="yield")  # the cost of a recipe is known without making it

# %% [markdown]
# On the first day, set the campaign up, and hand the lab a sheet. Text columns are categories.

# %%
folder = Path(tempfile.mkdtemp())
lab = AdaptiveEpsilonPAL(
    choices=recipes,
    maximize={"yield": True, "cost": False},
    epsilon={"yield": 5, "cost": 0.02},
    limits={"yield": (0, 100)},
    noise_std=0,
    seed=0,
)
lab.ask(8)
lab.write_sheet(folder / "sheet.csv")
lab.save(folder / "campaign.npz")

# %% [markdown]
# This is all that a later round runs. A row's number says which trial it is, and a row with no
# result stays pending. `botorch-epal next` does the same with no Python.

# %%
ROUND = """
from botorch_epal import AdaptiveEpsilonPAL

lab = AdaptiveEpsilonPAL.load("campaign.npz")
lab.read_sheet("sheet.csv")
lab.ask(8)
lab.write_sheet("sheet.csv")
lab.save("campaign.npz")
"""

for _ in range(2 if QUICK else 25):
    sheet = pd.read_csv(folder / "sheet.csv", index_col=0)
    if sheet["yield"].notna().all():
        break
    sheet["yield"] = truth["yield"][sheet.choice].to_numpy()  # the lab's part
    sheet.to_csv(folder / "sheet.csv")
    subprocess.run([sys.executable, "-c", ROUND], cwd=folder, check=True)

# %%
print(AdaptiveEpsilonPAL.load(folder / "campaign.npz").result())
