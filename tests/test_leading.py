"""`optimize_acqf` finds the highest of a score's many peaks."""

import pytest
import torch
from botorch.optim import optimize_acqf
from helpers import UNIT_2D, double, grid, points, smooth_model, two_bowls

from botorch_epal import fit_model, qEpsilonPAL

REF_POINT = [-0.6, -0.6]
# The front is measured at every twentieth of its length, but for two holes. The wider is lower.
STEPS = double([i for i in range(21) if i not in (6, 7, 8, 15, 16)])
X = torch.cat([points(12, 2), (0.2 + 0.025 * STEPS).unsqueeze(-1).repeat(1, 2)])


def acquisition():
    model = smooth_model(X, two_bowls(X))
    return qEpsilonPAL(model, UNIT_2D, ref_point=REF_POINT, policy="hypervolume")


def highest(acqf, designs):
    with torch.no_grad():
        return designs[acqf(designs.unsqueeze(1)).argmax()]


@pytest.mark.parametrize("seed", range(5))
def test_one_start_is_enough_and_values_stay_as_they_were(seed):
    torch.manual_seed(seed)
    acqf, probes = acquisition(), points(9, 2, seed).unsqueeze(1)
    before, best = acquisition()(probes), highest(acquisition(), grid(2))
    found, _ = optimize_acqf(acqf, UNIT_2D, 1, num_restarts=1, raw_samples=32)
    assert (found[0] - best).norm() < 0.02 and torch.equal(acqf(probes), before)


def test_a_joint_batch_fills_both_holes():
    torch.manual_seed(0)
    found, _ = optimize_acqf(acquisition(), UNIT_2D, 2, num_restarts=1, raw_samples=32)
    assert found.mean(-1).sort().values.tolist() == pytest.approx([0.375, 0.5875], abs=0.03)


@pytest.mark.parametrize("kind", ["bounds", "inequality"])
def test_an_optimiser_that_cant_reach_the_peak_finds_the_best_that_it_can(kind):
    torch.manual_seed(0)
    bounds, options = double([[0.5, 0.5], [1, 1]]), {}
    if kind == "inequality":
        constraint = (torch.arange(2), double([1, 1]), 1.0)
        bounds, options = UNIT_2D, {"inequality_constraints": [constraint]}
    best = highest(acquisition(), grid(2)[grid(2).amin(-1) >= 0.5])
    found, _ = optimize_acqf(acquisition(), bounds, 1, 12, 256, **options)
    assert (found[0] - best).norm() < 0.02


def test_with_no_epsilon_the_front_is_filled_before_a_stop_is_checked():
    designs = torch.cat([points(7, 2), (0.2 + 0.5 * grid(1, 10)).repeat(1, 2)])
    model = fit_model(designs, two_bowls(designs), UNIT_2D, noise_std=0)
    plain = qEpsilonPAL(model, UNIT_2D)
    proving = qEpsilonPAL(model, UNIT_2D, epsilon=plain.result.epsilon)
    assert any("unaudited" in caveat for caveat in plain.result.caveats)
    off_front = [acqf.propose(4).diff().abs().max() for acqf in (plain, proving)]
    assert off_front[0] < 0.02 < 0.1 < off_front[1]
