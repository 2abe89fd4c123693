"""Replay tuning grids and test problems as pools: `python studies/grids.py [SEEDS [NAME...]]`.

A tuning grid trains a scikit-learn model at every setting, and trades its score against its size.
"""

from __future__ import annotations

import itertools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.test_functions import multi_objective
from sklearn import datasets, decomposition, ensemble, model_selection, neighbors, svm, tree
from tables import Table, report


def tabulate(f: Callable[..., tuple[float, float]], *levels: Sequence[Any]) -> Table:
    """`f` gives a score and a size. Inputs whose levels are names are categories."""
    categorical = [i for i, values in enumerate(levels) if isinstance(values[0], str)]
    codes = [range(len(values)) if i in categorical else values for i, values in enumerate(levels)]
    choices = torch.tensor(list(itertools.product(*codes)), dtype=torch.float64)
    Y = choices.new_tensor([f(*setting) for setting in itertools.product(*levels)])
    return Table(choices, Y, categorical, [True, False])


def digits(train_size: int, seed: int, rotate: bool = False) -> list[np.ndarray]:
    X, y = datasets.load_digits(return_X_y=True)
    train, test, *labels = model_selection.train_test_split(
        X / 16, y, train_size=train_size, random_state=seed
    )
    if rotate:
        train, test = map(decomposition.PCA().fit(train).transform, (train, test))
    return [train, test, *labels]


def support_vectors() -> Table:
    train, test, y_train, y_test = digits(600, 0, rotate=True)

    def f(kernel: str, log_C: float, log_gamma: float, d: int) -> tuple[float, float]:
        model = svm.SVC(
            kernel=kernel, C=10**log_C, gamma=10**log_gamma, coef0=int(kernel == "poly")
        )
        model.fit(train[:, :d], y_train)
        return model.score(test[:, :d], y_test), model.n_support_.sum() * d / 1000

    kernels = ["rbf", "poly", "sigmoid"]
    return tabulate(f, kernels, np.linspace(-1, 2, 7), np.linspace(-2.5, 0, 6), [4, 6, 9, 14, 20])


def forest() -> Table:
    train, test, y_train, y_test = digits(600, 0)

    def f(kind: str, depth: int, leaf: int, features: int, n: int) -> tuple[float, float]:
        model = getattr(ensemble, f"{kind}Classifier")(
            n, max_depth=depth, min_samples_leaf=leaf, max_features=features, random_state=0
        ).fit(train, y_train)
        return model.score(test, y_test), np.log(sum(t.tree_.node_count for t in model.estimators_))

    kinds = ["RandomForest", "ExtraTrees"]
    return tabulate(f, kinds, [2, 3, 5, 8, 12], [1, 3, 8, 20], [2, 6, 16, 40], [1, 3, 8, 20])


def nearest_neighbours() -> Table:
    train, test, y_train, y_test = digits(900, 1, rotate=True)

    def f(metric: str, weights: str, k: int, d: int, n: int) -> tuple[float, float]:
        model = neighbors.KNeighborsClassifier(k, weights=weights, metric=metric, algorithm="brute")
        return model.fit(train[:n, :d], y_train[:n]).score(test[:, :d], y_test), np.log(n * d)

    names = ["euclidean", "cosine", "chebyshev"], ["uniform", "distance"]
    return tabulate(f, *names, [1, 3, 7, 15], [3, 5, 8, 14, 24], [50, 100, 200, 400, 900])


def decision_tree() -> Table:
    train, test, y_train, y_test = digits(900, 1)

    def f(
        criterion: str, splitter: str, depth: int, leaf: int, features: int
    ) -> tuple[float, float]:
        model = tree.DecisionTreeClassifier(
            criterion=criterion,
            splitter=splitter,
            max_depth=depth,
            min_samples_leaf=leaf,
            max_features=features,
            random_state=0,
        ).fit(train, y_train)
        return model.score(test, y_test), model.tree_.node_count

    names = ["gini", "entropy"], ["best", "random"]
    return tabulate(f, *names, [2, 3, 4, 6, 8, 12], [1, 2, 5, 10, 25], [2, 6, 16, 32, 64])


def boosting() -> Table:
    X, y = datasets.make_friedman1(1200, noise=0.5, random_state=0)

    def f(loss: str, n: int, depth: int, rate: float) -> tuple[float, float]:
        model = ensemble.GradientBoostingRegressor(
            loss=loss, n_estimators=n, max_depth=depth, learning_rate=rate, random_state=0
        ).fit(X[:250], y[:250])
        error = np.abs(model.predict(X[250:]) - y[250:]).mean()
        return -error, np.log(sum(t.tree_.node_count for t in model.estimators_[:, 0]))

    losses, rates = ["squared_error", "absolute_error", "huber"], [0.05, 0.1, 0.2, 0.4, 0.7, 1]
    return tabulate(f, losses, [2, 4, 8, 16, 32, 64], [1, 2, 3, 4, 6], rates)


def gridded(problem: multi_objective.MultiObjectiveTestProblem, *sides: int) -> Table:
    levels = (
        np.linspace(*ends, n) for ends, n in zip(problem.bounds.T.tolist(), sides, strict=True)
    )
    choices = torch.tensor(list(itertools.product(*levels)))
    return Table(
        choices, problem.evaluate_true(choices).double(), [], [False] * problem.num_objectives
    )


GRIDS = {
    "boosting": boosting,
    "neighbours": nearest_neighbours,
    "tree": decision_tree,
    "forest": forest,
    "svm": support_vectors,
    "ZDT3": lambda: gridded(multi_objective.ZDT3(3), 12, 7, 7),
    "GMM": lambda: gridded(multi_objective.GMM(), 12, 12),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or GRIDS:
        report(name, GRIDS[name](), int(sys.argv[1]) if len(sys.argv) > 1 else 5)
