"""What a GPU would be asked to do, seen from a CPU."""

import subprocess
import sys
from pathlib import Path

import torch
from helpers import UNIT_2D, points, smooth_model, two_bowls

from botorch_epal import fit_model, qEpsilonPAL
from botorch_epal.benchmarks.operations import as_on_a_gpu, count_operations
from botorch_epal.benchmarks.phase_times import ready_to_ask, round_of_phases
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils import factor, tensors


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
    run = ready_to_ask("VehicleSafety", 49, "cpu")
    with count_operations() as counts:
        run.ask(1)
    assert 0 < counts.synchronisations <= 55 and counts.kernels < 3600


def test_every_way_in_on_a_simulated_device():
    script = Path(__file__).with_name("on_second_device.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode == 0 and "botorch_loops" in run.stdout, run.stderr[-3000:]


def test_the_members_follow_a_devices_memory(monkeypatch):
    monkeypatch.setitem(vars(TRUST), "member_entries", 100)
    X = points(30, 2)
    model = fit_model(X, two_bowls(X), UNIT_2D)

    def count(memory):
        monkeypatch.setattr(tensors, "USUAL_MEMORY", memory)
        with as_on_a_gpu():
            members = model.make_surrogate(X.device).members
        return 0 if members is None else members.count

    one = 2 * 30 * 30 * 8  # the bytes of one member's factors
    assert model.surrogate.members is None
    assert [count(8 * members * one) for members in (3, 4, 15, 16)] == [0, 4, 4, 16]


def test_a_factor_waits_as_often_however_many_its_panels(monkeypatch):
    X, waits = points(400, 2), []
    K = (-torch.cdist(X, X)).exp() + torch.eye(400)
    for height in (2, 20):
        monkeypatch.setattr(factor, "HEIGHT", height)
        with count_operations() as counts:
            found = factor.Factor.by_panels(lambda a, b: K[a:b, :b], height, tensors.row_keys(X))
        torch.testing.assert_close(K @ found.solve(X), X)
        waits.append(counts.synchronisations)
    assert waits == [2, 2]
