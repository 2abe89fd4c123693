"""The band of a pool with heavy-tailed errors."""

import math

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from helpers import double, points, smooth_model, two_bowls
from scipy import stats

from botorch_epal import qEpsilonPAL
from botorch_epal.certification import analyse_model

CHOICES = points(600, 2)


def model_with_outliers(n):
    X = CHOICES[:n]
    Y = torch.cat([two_bowls(X), X[:, :1] - 0.5], dim=-1)
    Y[::25] += 0.03
    return smooth_model(X, Y, lengthscale=0.4)


def step_of(n, **options):
    options |= {"choices": CHOICES, "objective": lambda Y: Y[..., :2], "epsilon": 0.012}
    return analyse_model(model_with_outliers(n), None, None, options).step


@pytest.mark.parametrize("n", [80, 150])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delta": 0.5},
        {"ref_point": [-0.2, -0.2]},
        {"constraints": [lambda Y: Y[..., 2]]},
        {"constraints": [lambda Y: Y[..., 2] + 0.5], "constraint_tolerance": 1e-6},
    ],
)
def test_the_chances_of_all_intervals_sum_to_at_most_delta(n, options):
    step = step_of(n, **options)
    widths, delta = (step.b * step.points.stretch).numpy(), options.get("delta", 0.05)
    assert widths.shape == (600, 3) and np.isfinite(widths).all() and (widths >= step.b).all()
    for law in (stats.norm(), stats.logistic(scale=math.sqrt(3) / math.pi)):
        assert 2 * law.sf(widths).sum() <= delta * (1 + 1e-9)


def test_delta_is_shared_evenly_at_first_and_then_goes_where_it_tightens_the_certificate():
    early, late = step_of(80), step_of(150)
    even = math.log(2 * 600 * 3 / 0.05) * math.sqrt(3) / math.pi
    torch.testing.assert_close(early.b * early.points.stretch, double(even).expand(600, 3))

    def gap(widths):
        half = (widths * late.points.std)[:, :2]
        mean = late.points.mean[:, :2]
        return ((mean + half).unsqueeze(1) - (mean - half)).amax(-1).amin(-1).max() / 0.012

    assert late.gap == pytest.approx(float(gap(late.b * late.points.stretch)))
    assert gap(late.b) <= late.gap < gap(even)


def test_botorchs_optimiser_sees_the_same_band():
    options = {"choices": CHOICES, "objective": lambda Y: Y[..., :2]}
    model = model_with_outliers(80)
    epsilon = 0.9 * qEpsilonPAL(model, epsilon=0.01, **options).result.certified_epsilon
    acqf = qEpsilonPAL(model, epsilon=epsilon, **options)
    # Only the wider band leaves a gap above 1.
    assert not acqf.result.converged
    assert optimize_acqf_discrete(acqf, q=1, choices=CHOICES)[1] > 1
