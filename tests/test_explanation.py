"""Importance, effects and cross-validation, against known indices, brute force and refits."""

import copy
import math
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import GenericDeterministicModel, ModelListGP, MultiTaskGP, SingleTaskGP
from helpers import UNIT_2D, double, noisy, points, smooth_model, two_bowls
from test_devices import guard

from botorch_epal import AdaptiveEpsilonPAL, Choice, Integer, Real, certify, fit_model, plotting
from botorch_epal.exceptions import InputError
from botorch_epal.result import explanation_of
from botorch_epal.results.explanation import role_on_front

QUICK = {"delta": 0.3, "max_cells": 200, "seed": 0}
Z = 1.036433  # the normal quantile of that δ


def result_of(X, Y=None, bounds=None, **options):
    run = AdaptiveEpsilonPAL(bounds, **QUICK | options)
    run.tell(X, Y)
    return run.result()


def total_indices(table, inputs, output):
    """By the definition, on a table with a row for every combination."""
    others = ([name for name in inputs if name != own] for own in inputs)
    variances = [table.groupby(rest)[output].transform("var", ddof=0).mean() for rest in others]
    return np.array(variances) / table[output].var(ddof=0)


def test_importance_has_the_known_indices_of_the_ishigami_function():
    X = math.pi * (2 * points(150, 3) - 1)
    Y = X[:, :1].sin() * (1 + 0.1 * X[:, 2:] ** 4) + 7 * X[:, 1:2].sin() ** 2
    found = result_of(X, Y, [[-math.pi] * 3, [math.pi] * 3], noise_std=0, epsilon=1).importance()
    assert found.iloc[:, 0].tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.05)


def reactions():
    levels = {"base": ["a", "b", "c"], "heat": [20, 40, 60, 80], "hours": [1, 2, 4, 8, 16]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    strength = table.base.map({"a": 0.2, "b": 1.0, "c": 0.6})
    return table.assign(u=strength * table.heat / 8 + np.log(table.hours), v=table.hours**0.5)


def circuits():
    levels = {"a": [0, 1], "b": [1, 2, 4, 8], "c": [1, 2, 3], "d": [0, 1, 2]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    rough = np.random.default_rng(0).normal(size=len(table))
    return table.assign(u=table.b * (1 + table.a) + table.d, v=table.c * table.d + 0.3 * rough)


@pytest.mark.parametrize("table", [reactions(), circuits()])
def test_importance_in_a_pool_is_that_of_brute_force(table):
    inputs, options = list(table.columns[:-2]), {"maximize": {"u": True, "v": False}}
    told = table.sample(frac=0.8, random_state=0)
    found = result_of(told, choices=table[inputs], noise_std=0, **options).importance()
    assert list(found.index) == inputs and list(found.columns) == ["u", "v"]
    for output in "uv":
        expected = total_indices(table, inputs, output)
        assert found[output].to_numpy() == pytest.approx(expected, abs=0.05)


def test_importance_is_over_the_legal_space():
    model = GenericDeterministicModel(lambda X: X.sum(-1, keepdim=True))
    free = certify(model, UNIT_2D, **QUICK).importance()
    assert free.iloc[:, 0].tolist() == pytest.approx([0.5, 0.5], abs=0.03)
    # With x₁ ≤ 1/3, the variances are as 9 to 1.
    narrow = certify(model, UNIT_2D, inequality_constraints=[([1], [-1], -1 / 3)], **QUICK)
    assert narrow.importance().iloc[:, 0].tolist() == pytest.approx([0.9, 0.1], abs=0.03)
    held = certify(model, UNIT_2D, fixed_features={0: 0.5}, **QUICK).importance()
    assert list(held.index) == ["x1"] and held.iloc[0, 0] == pytest.approx(1, abs=0.03)


@pytest.fixture(scope="module")
def conditional():
    """`extra` adds a uniform from −1 to 1 where it exists, which is half of the space."""
    space = {
        "kind": Choice(["plain", "$x^$"]),
        "extra": Real(0, 1, when={"kind": "$x^$"}),
        "size": Integer(1, 5),
    }
    run = AdaptiveEpsilonPAL(space, maximize={"u": True, "v": False}, num_initial=30, **QUICK)
    batch = run.ask(30)
    run.tell(batch.assign(u=(1 - 2 * batch.extra).fillna(0.0), v=batch["size"] * 1.0))
    return run.result()


def test_importance_counts_an_input_only_where_it_is_active(conditional):
    found = conditional.importance()
    assert found["u"].tolist() == pytest.approx([0.5, 1, 0], abs=0.08)
    assert found["v"].tolist() == pytest.approx([0, 0, 1], abs=0.03)


def test_an_effect_is_the_posterior_along_one_input():
    X = points(20, 2)
    model = smooth_model(X, two_bowls(X), noise_std=0.05)
    result, x = certify(model, UNIT_2D, maximize=[True, False], **QUICK), double([0.3, 0.6])
    effect = explanation_of(result).effect(x, 0)
    posterior = model.posterior(double([[value, 0.6] for value in effect.values]))
    mean, std = posterior.mean.detach().numpy(), posterior.variance.detach().sqrt().numpy()
    assert effect.median == pytest.approx(mean, abs=0.02 * std.max())
    assert effect.upper - effect.lower == pytest.approx(2 * Z * std, rel=0.03)


def test_the_pictures_show_an_inactive_input_as_such(conditional):
    design = {"kind": "plain", "extra": None, "size": 2}
    panels = plotting.plot_effects(conditional, design=design).child_axes
    texts = [text.get_text() for panel in panels for text in panel.texts]
    assert texts == ["inactive at\nthis design"] * 2
    bars = plotting.plot_importance(conditional).containers
    assert len([bar for bar in bars if hasattr(bar, "patches")]) == 2
    for plot in (plotting.plot_cells, plotting.plot_effects, plotting.plot_cross_validation):
        plot(conditional).figure.canvas.draw()
    labels = [
        label.get_text()
        for panel in plotting.plot_cells(conditional).child_axes
        for label in panel.get_xticklabels()
    ]
    assert "inactive" in labels
    plt.close("all")


def test_inputs_are_sorted_by_their_role_on_the_front():
    def f(X):
        return torch.stack([X[:, 0], 1 - X[:, 0] ** 2], -1) - (X[:, 1:] - 0.3) ** 2

    result = result_of(X := points(30, 2), f(X), UNIT_2D, noise_std=0, epsilon=0.03)
    labels = [" ".join(x.get_xlabel().split()) for x in plotting.plot_effects(result).child_axes]
    assert labels[-2:] == ["x0 (makes the trade-off)", "x1 (common to good designs)"]
    plt.close("all")


def test_a_far_measurement_does_not_squeeze_the_front():
    X = points(30, 2)
    Y = two_bowls(X) - 300 * (X[:, :1] - X[:, 1:]) ** 4
    result = result_of(X, Y, UNIT_2D, noise_std=0, epsilon=0.05)
    ax = plotting.plot_front(result)
    assert np.ptp(ax.get_xlim()) < 0.1 * np.ptp(Y[:, 0].numpy())
    assert ax.get_xlim()[0] < result.Y[:, 0].min() and result.Y[:, 0].max() < ax.get_xlim()[1]
    plt.close("all")


def refitted(model, keep):
    """The same hyperparameters, with only these of its training rows."""
    model = copy.deepcopy(model).train()
    model.set_train_data(model.train_inputs[0][keep], model.train_targets[keep], strict=False)
    return model.eval()


def assert_left_out(row, name, posterior, j=0):
    mean, std = posterior.mean[0, j].item(), posterior.variance[0, j].sqrt().item()
    found = row[[f"{name}_{part}" for part in ("predicted", "lower", "upper")]].tolist()
    assert found == pytest.approx([mean, mean - Z * std, mean + Z * std], abs=1e-5)


def test_cross_validation_of_a_users_model_equals_refitting():
    X = points(12, 2)
    Y = noisy(two_bowls, 0.05)(X)
    rows = [torch.arange(12), torch.arange(2, 12)]
    members = [SingleTaskGP(X[own], Y[own, j, None]) for j, own in enumerate(rows)]
    table = certify(ModelListGP(*members), UNIT_2D, **QUICK).cross_validation()
    assert table[["y0", "y1"]].count().tolist() == [12, 10] and table.index.name == "trial"
    for j, own in enumerate(rows):
        for i in own.tolist():
            others = refitted(members[j], own != i)
            assert_left_out(table.loc[i], f"y{j}", others.posterior(X[i, None], None, True))


def test_correlated_outputs_are_left_out_together():
    X = points(8, 2)
    tasks = torch.cat([torch.cat([X, torch.full_like(X[:, :1], j)], -1) for j in range(2)])
    torch.manual_seed(0)
    model = MultiTaskGP(tasks, two_bowls(X).T.reshape(-1, 1), task_feature=-1)
    table = certify(model, UNIT_2D, **QUICK).cross_validation()
    for i in range(8):
        others = refitted(model, torch.arange(16) % 8 != i)
        for j in range(2):
            posterior = others.posterior(tasks[8 * j + i, None], observation_noise=True)
            assert_left_out(table.loc[i], f"y{j}", posterior)


def test_cross_validation_of_a_run_equals_refitting_and_names_a_slip():
    X = points(24, 2)
    Y = noisy(two_bowls, 0.02)(X) + 0.9
    Y[7, 0], Y[3] = Y[7, 0] + 1, math.nan
    run = AdaptiveEpsilonPAL(UNIT_2D, noise_std=0.02, **QUICK)
    run.tell(X, Y)
    with guard():
        result = run.result()
        table, _ = result.cross_validation(), result.importance()
    assert 3 not in table.index and table.y0.tolist() == Y[table.index.tolist(), 0].tolist()
    surrogate = run._run.analysis.problem.surrogate
    for i in table.index:
        is_own = (torch.arange(24) == i).unsqueeze(-1) & ~Y.isnan()
        others = surrogate.without(X[i, None], is_own[i, None])
        expected = others.observed(others.predict(X[i, None])[0])[0].tolist()
        assert table.loc[i, ["y0_predicted", "y1_predicted"]].tolist() == pytest.approx(expected)
    titles = [panel.get_title() for panel in plotting.plot_cross_validation(result).child_axes]
    assert "Surprising: trial 7" in titles[0]
    plt.close("all")


def test_the_ensemble_can_be_explained_and_no_model_cannot():
    X = points(14, 2)
    result = certify(fit_model(X, two_bowls(X), UNIT_2D), UNIT_2D, **QUICK)
    assert result.importance().to_numpy() == pytest.approx(0.5, abs=0.1)
    assert len(result.cross_validation()) == 14
    early = result_of(X[:1], two_bowls(X[:1]), UNIT_2D)
    for method in (early.importance, early.cross_validation):
        with pytest.raises(InputError, match="too few results"):
            method()
    for plot in (plotting.plot_importance, plotting.plot_effects, plotting.plot_cross_validation):
        assert plot(early).texts
    plt.close("all")


def test_a_role_on_the_front_allows_for_its_exceptions():
    Y, axis = np.arange(20.0)[:, None], SimpleNamespace(is_category=True, placed=np.asarray)
    one = np.arange(20) == 3
    assert role_on_front(axis, np.full(20, np.nan), Y) == "inactive on the front"
    assert role_on_front(axis, np.where(one, 1.0, np.nan), Y) == "seldom active on the front"
    assert role_on_front(axis, np.zeros(20), Y) == "common to good designs"
    assert role_on_front(axis, one.astype(float), Y) == "common to most good designs"
