import contextlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import UNIT_2D, points, run_steps, smooth_model, two_bowls, uneven_table
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_epal import AdaptiveEpsilonPAL, Integer, Real, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.benchmarks.operations import count_operations
from botorch_epal.benchmarks.phase_times import ready_to_ask, round_of_phases
from botorch_epal.engine.utils import tensors
from botorch_epal.exceptions import CheckpointError, InputError

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
CODE = ("objective", "constraints", "nonlinear_inequality_constraints")
DEVICES = ["cpu", pytest.param("cuda", marks=NO_GPU)]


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


@pytest.mark.parametrize("device", DEVICES)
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
def test_a_run_stays_on_the_device_of_bounds(device, options, tmp_path):
    bounds = UNIT_2D.to(device)
    with guard():
        run = AdaptiveEpsilonPAL(bounds, **{"epsilon": 0.1, "max_cells": 300, "seed": 0} | options)
        run_steps(run, three_outputs, 4, q=3).save(tmp_path / "run")
        result = run.result().shortlist()
        loaded = AdaptiveEpsilonPAL.load(
            run.state_dict(),
            **{k: options[k] for k in CODE if k in options},
        )
        tensors = [*vars(result).values(), *vars(result.cells).values(), loaded.ask()]
    assert {t.device.type for t in tensors if torch.is_tensor(t)} == {device}


@pytest.mark.parametrize("device", DEVICES)
def test_a_long_run_on_a_table_stays_on_the_device_of_choices(device):
    choices, Y = (part.to(device) for part in uneven_table())
    with guard():
        run = AdaptiveEpsilonPAL(choices=choices, cat_dims=[0], epsilon=0.02, seed=0)
        run.tell(choices[::2], Y[::2])
        X, result, saved = run.ask(2), run.result(), run.state_dict()
        tensors = [X, result.upper, AdaptiveEpsilonPAL.load(saved).ask()]
    assert {t.device.type for t in tensors} == {device}


@pytest.mark.parametrize("device", DEVICES)
def test_the_acquisition_function_stays_on_the_device_of_bounds(device):
    X, bounds = points(12, 2).to(device), UNIT_2D.to(device)
    model = smooth_model(X, two_bowls(X))
    with guard():
        acqf = qEpsilonPAL(model, bounds, epsilon=0.1, X_pending=X[:2] / 2)
        batch = (0.9 * X).view(4, 3, 2).requires_grad_()
        (gradient,) = torch.autograd.grad(acqf(batch).sum(), batch)
        tensors = [gradient, acqf.propose(2), acqf.result.X]
    assert {t.device.type for t in tensors} == {device}


def test_synchronisations_do_not_grow_with_the_cells():
    X, counts = points(12, 2), []
    step = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D)._analysis.certificate
    for n in (100, 50_000):
        phases = round_of_phases(step, n)
        with count_operations() as counter:
            for phase in phases:
                phase()
        counts.append(counter.synchronisations)
    assert 0 < counts[0] == counts[1]


def test_the_counter_sees_every_kind_of_wait():
    X = points(4, 2)
    with count_operations() as counts:
        _ = X[[0, 1]], X[X > 0.5], X.tolist(), X.cpu(), float(X[0, 0]), X[:2] + 1
    assert counts.synchronisations == 5


def test_an_ask_without_a_fit_seldom_waits():
    run = ready_to_ask("BraninCurrin", 48, "cpu")
    with count_operations() as counts:
        run.ask(1)
    assert 0 < counts.synchronisations <= 40 and counts.kernels < 2800


def test_a_named_run_makes_no_stray_tensor():
    def f(x, n, kind):
        return {"a": x * n, "b": -x - (kind == "v")}

    with guard():
        space = {"x": Real(0.01, 1, log=True), "n": Integer(1, 3), "kind": ["u", "v"]}
        assert "measured" in repr(find_pareto_set(f, space, max_evals=10, seed=0))


@NO_GPU
def test_bounds_given_as_a_list_follow_the_model():
    X = points(12, 2).cuda()
    assert certify(smooth_model(X, two_bowls(X)), UNIT_2D.tolist(), epsilon=0.1).X.is_cuda


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_a_seed_repeats_a_run_under_deterministic_algorithms(device, method):
    options = {"epsilon": 0.1, "noise_std": 0, "method": method, "seed": 0, "max_evals": 20}
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (
            find_pareto_set(lambda X: three_outputs(X)[:, :2], UNIT_2D.to(device), **options)
            for _ in range(2)
        )
        assert torch.equal(first.shortlist().X, second.shortlist().X)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first.train_X, second.train_X)


@pytest.mark.parametrize("is_pool", [False, True])
def test_the_larger_chunks_of_a_gpu_give_the_same_certificate(is_pool, monkeypatch):
    X = points(1500, 4)

    def certified():
        run = AdaptiveEpsilonPAL(
            [[0.0] * 4, [1.0] * 4], choices=X if is_pool else None, epsilon=0.05, seed=0
        )
        run.tell(X[:20], two_bowls(X[:20]))
        return run.result().certified_epsilon

    on_cpu = certified()
    monkeypatch.setattr(tensors, "CACHE_BOUND_DEVICES", ())
    assert tensors.chunk_rows(100, X.device) > tensors.chunk_rows(100)
    torch.testing.assert_close(certified(), on_cpu, rtol=1e-3, atol=0)


def test_every_way_in_on_a_simulated_device():
    script = Path(__file__).with_name("on_second_device.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode == 0 and "botorch_loops" in run.stdout, run.stderr[-3000:]


def test_a_device_that_is_not_there_is_named():
    saved = AdaptiveEpsilonPAL(UNIT_2D).state_dict() | {"device": "cuda:99"}
    with pytest.raises(CheckpointError, match="'cuda:99' is not available.*device='cpu'"):
        AdaptiveEpsilonPAL.load(saved)
    with pytest.raises(InputError, match="not available"):
        AdaptiveEpsilonPAL({"x": Real(0, 1)}, device="cuda:99")
