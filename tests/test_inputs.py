import math

import numpy as np
import pytest
import torch
from helpers import UNIT_2D, points, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.exceptions import InputError

X = points(8, 2)
Y = two_bowls(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [[1, 0], [0, 1]]}, r"bounds.*lower limits.*\[1.0, 0.0\]"),
        ({"bounds": [[0, 0], [1, math.inf]]}, "bounds must be finite.*inf"),
        ({"bounds": [0, 1]}, r"bounds.*2 x d.*\(2,\)"),
        ({"bounds": [[0], [1, 2]]}, "bounds must be an array"),
        ({"bounds": None}, "bounds.*or choices"),
        ({"epsilon": 0}, "epsilon.*positive.*0"),
        ({"epsilon": [0.1, math.nan]}, "epsilon.*nan"),
        ({"delta": 1}, "delta.*1"),
        ({"method": "best"}, "method.*best"),
        ({"model": "gp"}, "model.*gp"),
        ({"model": smooth_model(X, Y)}, "qEpsilonPAL or certify"),
        ({"noise_std": -1}, "noise_std.*-1"),
        ({"maximize": [1, -1]}, "maximize.*-1"),
        ({"max_cells": 0}, "max_cells.*0"),
        ({"max_evals": 2.5}, "max_evals.*2.5"),
        ({"q": 0}, "q must.*0"),
        ({"constraints": {"cost": 5}}, r"lambda Y: Y\[..., 2\] - 5"),
        ({"discrete_dims": {5: [0, 1]}}, "discrete_dims.*5"),
        ({"cat_dims": {0: [0, 7]}}, r"cat_dims\[0\].*within bounds"),
        ({"discrete_dims": [0], "cat_dims": [0]}, "must not share"),
        ({"inequality_constraints": [([0, 1], [1, 1], 3)]}, "leave no design"),
        ({"inequality_constraints": [([0, 2], [1, 1], 1)]}, "inputs from 0 to 1"),
        ({"choices": [[0.0, math.nan]]}, "choices must be finite"),
    ],
)
def test_bad_options_are_named_before_anything_is_evaluated(options, message):
    with pytest.raises(InputError, match=message):
        find_pareto_set(lambda X: pytest.fail("evaluated"), **{"bounds": UNIT_2D} | options)


def test_a_misspelt_option():
    with pytest.raises(TypeError, match="epsilom"):
        AdaptiveEpsilonPAL(UNIT_2D, epsilom=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[0], Y[0]), r"X must have shape n x 2, got \(2,\)"),
        ((X, Y[:3]), "as many rows, got 8 and 3"),
        ((X, Y[:, :1]), "Y must have shape n x 2"),
        ((X, Y / 0), "Y must be finite.*inf"),
        ((X * math.nan, Y), "X must be finite"),
        ((X, Y, Y), "Yvar must not be negative"),
        ((X, None), "Y must be given"),
    ],
)
def test_a_bad_tell_changes_nothing(arguments, message):
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.1, seed=0)
    run.tell(X, Y)
    pending = run.ask(2)
    with pytest.raises(InputError, match=message):
        run.tell(*arguments)
    assert torch.equal(run.state_dict()["data"]["Y"], Y) and torch.equal(run.pending, pending)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": [1, 1, 1]}, "epsilon.*there are 2"),
        ({"ref_point": [1, 1, 1]}, "ref_point.*there are 2"),
        ({"maximize": [True] * 3}, "maximize.*2"),
        ({"constraints": [lambda Y: Y[..., 0] < 1]}, "feasible at <= 0.*torch.bool"),
        ({"constraints": [lambda Y: Y[..., 5]]}, "failed on a tensor of 2 outputs"),
        ({"objective": lambda Y: Y.sum()}, "objective must map"),
    ],
)
def test_options_that_do_not_fit_the_outputs(options, message):
    for way_in in (certify, qEpsilonPAL):
        with pytest.raises(InputError, match=message):
            way_in(smooth_model(X, Y), UNIT_2D, **options)
    with pytest.raises(InputError, match=message):
        AdaptiveEpsilonPAL(UNIT_2D, **options).tell(X, Y)


def test_a_model_of_the_wrong_size():
    with pytest.raises(InputError, match="model has 2 inputs.*has 1"):
        certify(smooth_model(X, Y), [[0], [1]])
    run = AdaptiveEpsilonPAL(UNIT_2D, model=lambda X, Y: smooth_model(X, Y.repeat(1, 2)))
    run.tell(X, Y)
    with pytest.raises(InputError, match="2 outputs of Y, got 4"):
        run.ask()


@pytest.mark.parametrize(
    ("bounds", "dtype"),
    [
        ([[0, 0], [1, 1]], torch.float64),
        (UNIT_2D.numpy(), torch.float64),
        (UNIT_2D.float(), torch.float32),
    ],
)
def test_lists_arrays_and_single_precision(bounds, dtype):
    run = AdaptiveEpsilonPAL(bounds, epsilon=np.array([0.03, 0.03]), noise_std=0, seed=0)
    while not run.done:
        designs = run.ask(2)
        assert designs.dtype == dtype
        run.tell(designs.tolist(), two_bowls(designs).numpy())
    result = run.result()
    assert result.converged and not len(run.pending) and run.ask().shape == (0, 2)
    assert {result.X.dtype, result.Y.dtype, result.certified_epsilon.dtype} == {dtype}


def test_a_result_at_any_time():
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.1)
    assert "Not finished" in str(run.result()) and not len(run.result().X)
    values = Y.clone()
    run.tell(X[:1], values[:1])
    values += 1
    result = run.result()
    assert torch.equal(result.Y, Y[:1]) and result.certified_epsilon.isinf().all()
    assert result.shortlist().evaluated.all()
