# %% [markdown]
# # A lab campaign: ask and tell, a pool, and resuming
#
# The lab can run any of 252 recipes, four a day. We want a high yield at a low cost. The
# catalyst is a category, coded 0, 1 or 2. The reaction below is simulated.

# %%
import math
import tempfile
from pathlib import Path

import torch

from botorch_epal import AdaptiveEpsilonPAL

temperatures, hours = torch.linspace(40, 150, 12), torch.tensor([0.5, 1, 2, 3, 4, 6, 8])
recipes = torch.cartesian_prod(temperatures, hours, torch.arange(3.0)).double()
generator = torch.Generator().manual_seed(0)


def run_in_the_lab(X):
    temperature, time, catalyst = X.T
    activity = torch.tensor([0.3, 0.9, 0.5])[catalyst.long()]
    product = (
        100 * (1 - torch.exp(-activity * time)) * torch.exp(-(((temperature - 110) / 50) ** 2))
    )
    cost = time * temperature / 50 + torch.tensor([1.0, 8.0, 3.0])[catalyst.long()]
    Y = torch.stack([product, cost], dim=-1)
    return Y + torch.tensor([0.5, 0.05]) * torch.randn(Y.shape, generator=generator)


# %% [markdown]
# On the first day, set the campaign up and save it. Designs stay pending until they are told.

# %%
path = Path(tempfile.mkdtemp()) / "campaign.npz"
campaign = AdaptiveEpsilonPAL(
    choices=recipes,
    cat_dims={2: [0, 1, 2]},
    epsilon=[5.0, 1.0],
    noise_std=[0.5, 0.05],
    maximize=[True, False],
    seed=0,
)
print("Run the recipes in rows", campaign.indices(campaign.ask(q=4)).tolist())
campaign.save(path)

# %% [markdown]
# On each later day, load it, enter the results and ask for more. One cost was never recorded,
# which NaN says. A whole row of NaN would mean that the experiment failed.

# %%
for day in range(1, 60):
    campaign = AdaptiveEpsilonPAL.load(path)
    X = campaign.pending
    Y = run_in_the_lab(X)
    if day == 3:
        Y[0, 1] = math.nan
    campaign.tell(X, Y)
    campaign.save(path)
    if campaign.done:
        break
    campaign.ask(q=4)
    campaign.save(path)

# %%
result = campaign.result().shortlist()
print(result)
print("Their rows in the recipe table:", result.indices.tolist())
