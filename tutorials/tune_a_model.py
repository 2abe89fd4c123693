# %% [markdown]
# # Tuning a model for accuracy and latency
#
# A small network on scikit-learn's digits. `train` takes one design by name and returns a dict.
# Both results are noisy, and the noise is inferred.

# %%
import os
import timeit
import warnings

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

from botorch_epal import Integer, Real, find_pareto_set

QUICK = bool(os.environ.get("SMOKE_TEST"))
images, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(images / 16, digits, random_state=0)


def train(rate, depth, optimiser):
    network = MLPClassifier([32] * depth, solver=optimiser, learning_rate_init=rate, max_iter=20)
    with warnings.catch_warnings(action="ignore"):  # twenty epochs are not meant to converge
        network.fit(X, y)
    seconds = min(timeit.repeat(lambda: network.predict(X_test), number=10, repeat=3))
    return {"accuracy": network.score(X_test, y_test), "latency": 1000 * seconds}


# %%
space = {"rate": Real(1e-5, 0.1, log=True), "depth": Integer(1, 12), "optimiser": ["sgd", "adam"]}
result = find_pareto_set(
    train,
    space,
    maximize={"accuracy": True, "latency": False},
    epsilon={"accuracy": 0.01, "latency": 1.0},
    max_evals=10 if QUICK else 80,
)
print(result)

# %% [markdown]
# Repeats of one training differ by about as much as this ε, so the budget may end before a stop.
# The result then says what is certified so far. Here are up to five designs to hand on.

# %%
print(result.shortlist(5).to_frame())
