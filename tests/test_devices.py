import contextlib

import pytest
import torch
from helpers import UNIT_2D, points, run_steps, smooth_model, two_bowls, uneven_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from botorch_epal import AdaptiveEpsilonPAL, qEpsilonPAL
from botorch_epal.benchmarks.phase_times import SyncCounter, round_of_phases

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=NO_GPU)]


class RefuseMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        for leaf in tree_leaves((args, kwargs)):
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
            **{k: options[k] for k in ("objective", "constraints") if k in options},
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
    step = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D)._analysis.step
    for n in (100, 50_000):
        phases = round_of_phases(step, n)
        with SyncCounter() as counter:
            for phase in phases:
                phase()
        counts.append(counter.count)
    assert 0 < counts[0] == counts[1]
