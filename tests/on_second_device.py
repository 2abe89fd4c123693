"""Tiny cases of every way in and every method, on a simulated device. A test runs it."""

import warnings

import second_device  # isort: skip
import pytest
import torch
from botorch.optim import optimize_acqf
from helpers import (
    UNIT_1D,
    UNIT_2D,
    assert_wrong_indices_are_named,
    points,
    smooth_model,
    two_bowls,
)

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Choice,
    Integer,
    Real,
    certify,
    find_pareto_set,
    fit_model,
    qEpsilonPAL,
)
from botorch_epal.engine.utils.linalg import solve_lower

DEVICE = second_device.DEVICE
QUICK = {"epsilon": 0.3, "delta": 0.5, "max_cells": 150, "seed": 0}


def check(*values):
    """Each is a tensor or a result, and must be on the device."""
    for value in values:
        held = [value] if torch.is_tensor(value) else [*vars(value).values(), value.cells.lower]
        assert {x.device for x in held if torch.is_tensor(x)} == {DEVICE}


def the_device_refuses_what_cuda_does():
    X = points(4, 2).to(DEVICE)
    wide = X.new_ones(1, 2, 524_281)
    for mistake in (
        lambda: X + UNIT_2D[0],
        lambda: X.median(0),
        lambda: UNIT_2D[X[0].long()],
        lambda: X[:, [2]],
        lambda: torch.linalg.solve_triangular(X[None, :2], wide, upper=False),
    ):
        with pytest.raises((IndexError, RuntimeError)):
            mistake()
    assert len(second_device.refusals) == 5
    second_device.refusals.clear()
    lower = X[None, :2].tril()
    torch.testing.assert_close((lower @ solve_lower(lower, wide)).cpu(), wide.cpu())


def a_wrong_index_never_reaches_it():
    assert_wrong_indices_are_named(DEVICE)


def runs_of_every_method():
    def nested_scalars(X):
        return [list(row) for row in two_bowls(X)]

    for options in (
        {"policy": "hypervolume", "limits": [(None, 0), None]},
        {"method": "posterior", "model": "multitask"},
        {"method": "paper", "max_depth": 4},
        {"choices": points(120, 2), "noise_std": 0},
    ):
        result = find_pareto_set(
            nested_scalars, UNIT_2D.to(DEVICE), q=6, max_evals=7, **QUICK, **options
        )
        check(result, result.shortlist(2))


def whole_runs_keep_their_tensors_there():
    for options in ({"bounds": UNIT_1D.to(DEVICE)}, {"choices": points(60, 2).to(DEVICE)}):
        second_device.transfers.clear()
        result = find_pareto_set(two_bowls, q=4, noise_std=0, **QUICK, **options)
        assert result.converged and len(result.shortlist(1).X) == 1
        # The record of trials is on the host. The engine sends it a number for each member at most.
        sizes = [size for size, file in second_device.transfers if "engine" in file]
        assert len(second_device.transfers) > len(sizes) and max(sizes, default=0) <= 32


def one_design_and_a_budget():
    wishes = ("balanced", {"weights": [1, 2]}, {"best": 0, "at_least": {1: -0.3}})
    for space in ({"bounds": UNIT_2D.to(DEVICE)}, {"choices": points(60, 2).to(DEVICE)}):
        for prefer in wishes:
            result = find_pareto_set(two_bowls, q=6, max_evals=12, prefer=prefer, **QUICK, **space)
            check(result)
        check(result.pick(aim=[0, -0.2]), result.pick(0, at_least={1: 5}))


def a_named_run():
    space = {
        "x": Real(0.01, 1, log=True),
        "kind": Choice(["u", "v"]),
        "n": Integer(1, 3, when={"kind": "u"}),
    }
    limit = torch.full((1,), 2.5, dtype=torch.float64, device=DEVICE)
    options = QUICK | {
        "maximize": {"a": True, "b": False},
        "constraints": [lambda Y: Y["c"] - limit],
    }
    curves = {"nonlinear_inequality_constraints": [lambda x: 0.95 - x["x"]]}
    run = AdaptiveEpsilonPAL(space, device=DEVICE, **options, **curves)
    batch = run.ask(8)
    run.tell(batch.assign(a=batch.x, b=batch.x**2, c=batch.n.fillna(0)))
    run.update(epsilon=0.2)
    run = AdaptiveEpsilonPAL.load(run.state_dict(), **curves)
    assert len(run.predict(run.ask(fixed={"kind": "v"}))) == 1 and "Goal" in repr(run.result())
    check(result := run.result())
    assert len(result.importance()) == 3 and len(result.cross_validation()) == 8


def a_failing_region():
    def f(X):
        return two_bowls(X).masked_fill(X > 0.6, torch.nan)

    run = AdaptiveEpsilonPAL(UNIT_1D.to(DEVICE), noise_std=0, **QUICK)
    run.tell(X := points(16, 1).to(DEVICE), f(X))
    check(result := run.result())
    assert result.cells.failed.any()


def botorch_loops():
    X, bounds = points(8, 2).to(DEVICE), UNIT_2D.to(DEVICE)
    ours = fit_model(X.cpu(), two_bowls(X.cpu()), UNIT_2D, noise_std=0.01).to(DEVICE)
    check(ours.posterior(X).rsample(), certify(ours, UNIT_2D.tolist(), **QUICK))
    for model in (ours, smooth_model(X, two_bowls(X))):
        acqf = qEpsilonPAL(model, bounds, X_pending=X[:1] / 2, **QUICK)
        check(acqf.propose(2), optimize_acqf(acqf, bounds, 2, 1, 4, {"maxiter": 2})[0])


def prices_and_sources():
    bounds, old = UNIT_2D.to(DEVICE), points(6, 2).to(DEVICE)
    prices = {"costs": [1, 10], "target_fidelities": {1: 1.0}, "fidelity_cost": {0: 0.1, 0.5: 0.3}}
    f = [lambda X, j=j: two_bowls(X)[:, j] for j in range(2)]
    earlier = [(old, two_bowls(old))]
    result = find_pareto_set(f, bounds, q=4, max_evals=8, earlier=earlier, **QUICK, **prices)
    assert "Trust" in repr(result)
    model = fit_model(result.train_X, result.train_Y, bounds, **prices)
    acqf = qEpsilonPAL(model, bounds, **QUICK, **prices)
    X = optimize_acqf(acqf, bounds, 2, 1, 4, {"maxiter": 2})[0]
    check(result, X, acqf.evaluation_mask(X))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.use_deterministic_algorithms(True)
    for case in (
        the_device_refuses_what_cuda_does,
        a_wrong_index_never_reaches_it,
        runs_of_every_method,
        whole_runs_keep_their_tensors_there,
        one_design_and_a_budget,
        a_named_run,
        a_failing_region,
        botorch_loops,
        prices_and_sources,
    ):
        case()
        assert not second_device.refusals, (case.__name__, second_device.refusals)
        print(case.__name__, flush=True)
