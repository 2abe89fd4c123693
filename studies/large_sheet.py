"""Time a sheet of many trials: reading it beside pandas and `tell`, and then an ask.

python studies/large_sheet.py 10000
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from botorch_epal import AdaptiveEpsilonPAL, Real

torch.set_num_threads(1)
n, rng, path = int(sys.argv[1]), np.random.default_rng(0), Path(tempfile.mkdtemp()) / "sheet.csv"
space = {f"x{i}": Real(0, 1) for i in range(5)} | {"solvent": ["DMF", "THF", "water"]}
X = rng.random((n, 5))
sheet = pd.DataFrame(X, columns=list(space)[:5]).assign(solvent=rng.choice(space["solvent"], n))
for name, centre in (("a", 0.2), ("b", 0.7)):
    sheet[name] = ((X - centre) ** 2).sum(-1) + 0.01 * rng.normal(size=n)
sheet.assign(state="done").rename_axis("trial").to_csv(path)


def timed(name, action):
    start = time.thread_time()
    action()
    print(f"{name}: {time.thread_time() - start:.2f} s", flush=True)


told, read = (
    AdaptiveEpsilonPAL(space, maximize={"a": False, "b": False}, epsilon=1e-3) for _ in range(2)
)
timed("pandas and tell", lambda: told.tell(pd.read_csv(path)))
timed("read_sheet", lambda: read.read_sheet(path))
timed("read_sheet again", lambda: read.read_sheet(path))
if "--no-ask" not in sys.argv:
    timed("ask", read.ask)
    print(f"Peak: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
