# %% [markdown]
# # Tuning a model for error and size
#
# A support vector classifier on scikit-learn's digits. Only the polynomial kernel has a degree, so
# that input has a condition. `train` takes one design by name and returns a dict.

# %%
import os

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from botorch_epal import Integer, Real, find_pareto_set

QUICK = bool(os.environ.get("SMOKE_TEST"))
images, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(images / 16, digits, test_size=0.5, random_state=0)

space = {
    "kernel": ["rbf", "poly"],
    "degree": Integer(2, 5, when={"kernel": ["poly"]}),
    "C": Real(0.01, 1000, log=True),
    "gamma": Real(1e-3, 1, log=True),
}


def train(kernel, degree, C, gamma):
    # `degree` is None for the RBF kernel, which ignores it.
    model = SVC(kernel=kernel, degree=degree or 3, C=C, gamma=gamma).fit(X, y)
    return {"error": 1 - model.score(X_test, y_test), "size": len(model.support_)}


# %% [markdown]
# The same design always gives the same results, so there is no noise. No error is below 0, and
# saying so keeps the model from searching for one.

# %%
result = find_pareto_set(
    train,
    space,
    maximize={"error": False, "size": False},
    epsilon={"error": 0.01, "size": 20},
    limits={"error": (0, 1)},
    noise_std=0,
    max_evals=12 if QUICK else 80,
    seed=0,
)
print(result)

# %% [markdown]
# If the budget ends before a stop, the result gives the chance that it is good enough already, and
# how many more evaluations a stop would take. These are the best trials as they were measured.

# %%
print(result.measured_front())
