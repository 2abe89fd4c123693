"""These run on `$DEVICE`, and by default on a GPU if there is one. `make gpu` runs them."""

import contextlib
import os
from functools import partial

import pandas as pd
import pytest
import torch
from helpers import (
    UNIT_2D,
    assert_wrong_indices_are_named,
    noisy,
    points,
    run_steps,
    smooth_model,
    two_bowls,
    uneven_table,
)
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Integer,
    Real,
    certify,
    find_pareto_set,
    fit_model,
    qEpsilonPAL,
)
from botorch_epal.benchmarks.operations import as_on_a_gpu
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils import factor
from botorch_epal.engine.utils.linalg import solve_lower
from botorch_epal.exceptions import CheckpointError, InputError

DEVICE = torch.device(os.environ.get("DEVICE", "cuda" if torch.cuda.is_available() else "cpu"))
CODE = ("objective", "constraints", "nonlinear_inequality_constraints")


class RefuseMeta(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and that wrapper is slow

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        for value in (*args, *(kwargs or {}).values()):
            for leaf in value if isinstance(value, (list, tuple)) else (value,):
                assert not getattr(leaf, "is_meta", False), f"a stray tensor reached {func}"
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def guard():
    """A tensor made without naming a device lands on `meta`, and any use of it fails."""
    with torch.device("meta"), RefuseMeta():
        yield


def test_the_guard_catches_a_stray_tensor():
    with guard(), pytest.raises(AssertionError, match="stray"):
        UNIT_2D @ torch.ones(2, dtype=torch.float64)
    with guard(), pytest.raises(AssertionError, match="stray"):
        torch.cat([UNIT_2D, torch.ones(1, 2)])


def three_outputs(X):
    Y = torch.cat([two_bowls(X), X[:, :1] - 0.6], dim=-1)
    return Y.masked_fill(X[:, 1:] > 0.9, torch.nan)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "multitask", "maximize": [True, True, False], "ref_point": [-2, -2, 2]},
        {"method": "posterior"},
        {"method": "paper", "max_depth": 5},
        {"method": "paper", "epsilon": None},
        {"choices": points(40, 2), "objective": lambda Y: Y[..., :2]},
        {"cat_dims": {0: [0, 0.5, 1]}, "inequality_constraints": [([1], [-1], -0.95)]},
        {"objective": lambda Y: Y[..., :2].exp(), "constraints": [lambda Y: Y[..., 2]]},
        {"equality_constraints": [([0, 1], [1, 1], 0.8)], "confirm": True},
        {
            "nonlinear_inequality_constraints": [lambda x: 0.8 - x.norm()],
            "fixed_features": {0: 0.5},
        },
    ],
)
def test_a_run_stays_on_the_device_of_bounds(options):
    bounds = UNIT_2D.to(DEVICE)
    with guard():
        run = AdaptiveEpsilonPAL(bounds, **{"epsilon": 0.1, "max_cells": 300, "seed": 0} | options)
        run_steps(run, three_outputs, 4, q=3)
        result = run.result().shortlist()
        loaded = AdaptiveEpsilonPAL.load(
            run.state_dict(),
            **{k: options[k] for k in CODE if k in options},
        )
        tensors = [*vars(result).values(), *vars(result.cells).values(), loaded.ask()]
    assert {t.device.type for t in tensors if torch.is_tensor(t)} == {DEVICE.type}


def test_a_long_run_on_a_table_stays_on_the_device_of_choices():
    choices, Y = (part.to(DEVICE) for part in uneven_table())
    with guard():
        run = AdaptiveEpsilonPAL(choices=choices, cat_dims=[0], epsilon=0.02, seed=0)
        run.tell(choices[::2], Y[::2])
        X, result, saved = run.ask(2), run.result(), run.state_dict()
        tensors = [X, result.upper, AdaptiveEpsilonPAL.load(saved).ask()]
    assert {t.device.type for t in tensors} == {DEVICE.type}


def test_the_acquisition_function_stays_on_the_device_of_bounds():
    X, bounds = points(12, 2).to(DEVICE), UNIT_2D.to(DEVICE)
    model = smooth_model(X, two_bowls(X))
    with guard():
        acqf = qEpsilonPAL(model, bounds, epsilon=0.1, X_pending=X[:2] / 2)
        batch = (0.9 * X).view(4, 3, 2).requires_grad_()
        (gradient,) = torch.autograd.grad(acqf(batch).sum(), batch)
        tensors = [gradient, acqf.propose(2), acqf.result.X]
    assert {t.device.type for t in tensors} == {DEVICE.type}


def test_a_named_run_makes_no_stray_tensor():
    def f(x, n, kind):
        return {"a": x * n, "b": -x - (kind == "v")}

    with guard():
        space = {"x": Real(0.01, 1, log=True), "n": Integer(1, 3), "kind": ["u", "v"]}
        assert "Recommended" in repr(find_pareto_set(f, space, max_evals=10, seed=0))


@pytest.mark.skipif(DEVICE.type == "cpu", reason="needs another device")
def test_bounds_given_as_a_list_follow_the_model():
    X = points(12, 2).to(DEVICE)
    assert (
        certify(smooth_model(X, two_bowls(X)), UNIT_2D.tolist(), epsilon=0.1).X.device == X.device
    )


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_a_seed_repeats_a_run_under_deterministic_algorithms(method):
    options = {"epsilon": 0.1, "noise_std": 0, "method": method, "seed": 0, "max_evals": 20}
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (
            find_pareto_set(lambda X: three_outputs(X)[:, :2], UNIT_2D.to(DEVICE), **options)
            for _ in range(2)
        )
        assert torch.equal(first.shortlist().X, second.shortlist().X)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first.train_X, second.train_X)


def test_a_wrong_index_is_named_and_leaves_the_device_usable():
    assert_wrong_indices_are_named(DEVICE)
    assert UNIT_2D.to(DEVICE).sum() == 2


def test_a_wide_triangular_solve_is_right():
    lower = (points(8, 2).view(4, 2, 2) + 1).tril().to(DEVICE)
    columns = torch.linspace(0, 1, 1_200_000, dtype=torch.float64, device=DEVICE).view(2, -1)
    torch.testing.assert_close(lower @ solve_lower(lower, columns), columns.expand(4, -1, -1))


def on_the_device():
    """Without one, the CPU stands in with a GPU's chunks and batches, and so with other paths."""
    return as_on_a_gpu() if DEVICE.type == "cpu" else contextlib.nullcontext()


def results(device, n=20):
    X = points(n, 2).to(device)
    return X, noisy(two_bowls, 0.02)(X)


def told(device, n=20, **options):
    """A run's result. A third output is there for constraints."""
    X, Y = results(device, n)
    if "constraints" in options:
        Y = torch.cat([Y, X[:, :1] - 0.6], dim=-1)
    run = AdaptiveEpsilonPAL(UNIT_2D.to(device), **AGREED | options)
    run.tell(X, Y)
    return run.result()


def of_a_model(way_in, device, **options):
    model = smooth_model(*results(device))
    return way_in(model, UNIT_2D.to(device), **AGREED | options)


def of_fit_model(device):
    bounds = UNIT_2D.to(device)
    return certify(fit_model(*results(device), bounds), bounds, **AGREED)


def of_the_loop(device):
    """Its budget is its first designs, so both devices have the same results."""
    options = {"num_initial": 20, "max_evals": 20, "q": 20}
    return find_pareto_set(noisy(two_bowls, 0.02), UNIT_2D.to(device), **AGREED, **options)


def by_name(device):
    X, Y = (part.numpy() for part in results("cpu"))
    space, maximize = {"x": Real(0, 1), "y": Real(0, 1)}, {"a": True, "b": True}
    run = AdaptiveEpsilonPAL(space, maximize=maximize, device=device, **AGREED)
    run.tell(pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "a": Y[:, 0], "b": Y[:, 1]}))
    return AdaptiveEpsilonPAL.load(run.state_dict()).result()


def of_optuna(device):
    optuna = pytest.importorskip("optuna")
    from botorch_epal.optuna import certify_study

    study = optuna.create_study(directions=["maximize"] * 2)
    ranges = dict.fromkeys("xy", optuna.distributions.FloatDistribution(0, 1))
    for x, y in zip(*(part.tolist() for part in results("cpu")), strict=True):
        params = dict(zip("xy", x, strict=True))
        study.add_trial(optuna.create_trial(params=params, distributions=ranges, values=y))
    return certify_study(study, device=device, **AGREED)


AGREED = {"epsilon": 0.04, "seed": 0, "max_cells": 2000}
WAYS = {
    "paths": told,
    "band": partial(told, method="posterior"),
    "paper": partial(told, method="paper", max_depth=6),
    "multitask": partial(told, model="multitask"),
    "pool": lambda device: told(device, choices=points(600, 2).to(device)),
    "levels": lambda device: told(device, cat_dims={0: points(20, 2)[:, 0].tolist()}),
    "constraints": partial(told, objective=lambda Y: Y[..., :2], constraints=[lambda Y: Y[..., 2]]),
    "costs": partial(told, costs=[1, 10]),
    "prefer": partial(told, prefer={"weights": [1, 2]}),
    "pick": lambda device: told(device).pick(0, at_least={1: -0.3}),
    "loop": of_the_loop,
    "names": by_name,
    "certify": partial(of_a_model, certify),
    "certify by paths": partial(of_a_model, certify, method="paths"),
    "fit_model": of_fit_model,
    "acquisition": lambda device: of_a_model(qEpsilonPAL, device).result,
    "optuna": of_optuna,
}


@pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.EpalWarning")
@pytest.mark.parametrize("way", WAYS)
def test_a_certificate_agrees_with_the_cpus(way):
    theirs = WAYS[way]("cpu")
    with on_the_device():
        ours = WAYS[way](DEVICE)
        likely = ours.likely_epsilon.cpu()
    assert ours.X.device.type == DEVICE.type and ours.status == theirs.status
    # A quantile of a few hundred paths has an error of about a tenth. Their median has less.
    ratio = ours.certified_epsilon.cpu() / theirs.certified_epsilon
    assert ratio.log().abs().max() < (0.05 if way in ("band", "paper", "certify") else 0.5)
    torch.testing.assert_close(likely, theirs.likely_epsilon, rtol=0.25, atol=0.004)


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("model", ["independent", "multitask"])
def test_a_posterior_agrees_with_the_cpus(model, n, monkeypatch):
    monkeypatch.setattr(factor, "LARGE", 100)
    monkeypatch.setattr(factor, "HEIGHT", 16)
    monkeypatch.setitem(vars(TRUST), "fitted_designs", 50)

    def posterior(device):
        fitted = fit_model(*results(device, n), UNIT_2D.to(device), model=model)
        return fitted.surrogate.predict(points(50, 2, seed=1).to(device))

    mean, std = posterior("cpu")
    with on_the_device():
        our_mean, our_std = posterior(DEVICE)
    assert ((our_mean.cpu() - mean).abs() < 0.05 * std).all()
    torch.testing.assert_close(our_std.cpu(), std, rtol=0.05, atol=0)


def test_a_device_that_is_not_there_is_named():
    saved = AdaptiveEpsilonPAL(UNIT_2D).state_dict() | {"device": "cuda:99"}
    with pytest.raises(CheckpointError, match="'cuda:99' is not available.*device='cpu'"):
        AdaptiveEpsilonPAL.load(saved)
    with pytest.raises(InputError, match="not available"):
        AdaptiveEpsilonPAL({"x": Real(0, 1)}, device="cuda:99")
