import gc
import os

import matplotlib
import torch
from botorch.acquisition.multi_objective import logei

# Two workers share two cores, and the tests' matrices are small.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
matplotlib.use("Agg")
# Compiling qLogNEHVI's kernel takes most of a minute and changes only its speed.
logei._load_attempted = True


def pytest_collection_finish():
    # Otherwise every full collection walks through all that torch and Ax have imported.
    gc.freeze()
