import math

import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.models import ModelList
from botorch.models.deterministic import AffineDeterministicModel, GenericDeterministicModel
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from helpers import UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, certify, qEpsilonPAL
from botorch_epal.benchmarks.methods import make_method
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.runner import take_steps
from botorch_epal.exceptions import InputError

X = points(10, 2)
SEARCH = {"num_restarts": 4, "raw_samples": 128}


@pytest.fixture
def acqf():
    torch.manual_seed(0)
    return qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D, epsilon=0.02)


def assert_distinct(designs):
    assert torch.pdist(designs).min() > 1e-3


@pytest.mark.parametrize("q", [1, 3])
def test_gradients_equal_finite_differences(acqf, q):
    assert isinstance(acqf, AcquisitionFunction)
    acqf.set_X_pending(points(2, 2, seed=4))
    batch = points(4 * q, 2, seed=1).view(2, 2, q, 2).requires_grad_()
    assert acqf(batch).shape == (2, 2)
    assert torch.autograd.gradcheck(acqf, batch, atol=1e-6)
    assert torch.autograd.grad(acqf(batch).sum(), batch)[0].norm(dim=-1).min() > 1e-5


def test_the_optimiser_finds_the_maximum_over_a_grid(acqf):
    _, value = optimize_acqf(acqf, UNIT_2D, q=1, **SEARCH)
    assert value >= 0.98 * acqf(grid(2, 41).unsqueeze(1)).max()


def test_a_far_reference_point_does_not_draw_the_optimiser_to_a_weakly_optimal_edge():
    problem = instantiate("ZDT1", 0)  # its front is where all inputs but the first are 0
    torch.manual_seed(0)
    method = make_method("epal-acqf", problem, 0)
    list(take_steps(method, problem, 0, 38))
    assert (method.X[:, 1:].amax(-1) < 0.05).sum() >= 9


@pytest.mark.parametrize("sequential", [False, True])
def test_batches_are_new_and_leave_the_pending_set_alone(acqf, sequential):
    pending = acqf.propose(4)
    acqf.set_X_pending(pending)
    batch, _ = optimize_acqf(acqf, UNIT_2D, q=5, sequential=sequential, **SEARCH)
    assert batch.shape == (5, 2) and torch.equal(acqf.X_pending, pending)
    assert_distinct(torch.cat([batch, pending]))


def test_discrete_and_mixed_optimisers(acqf):
    choices = points(50, 2, seed=2)
    batch, _ = optimize_acqf_discrete(acqf, q=3, choices=choices)
    assert (batch[:, None] == choices).all(-1).any(-1).all()
    batch, _ = optimize_acqf_mixed(
        acqf, UNIT_2D, q=2, fixed_features_list=[{0: 0.25}, {0: 0.5}], **SEARCH
    )
    assert set(batch[:, 0].tolist()) <= {0.25, 0.5}
    assert_distinct(batch)


def test_pending_designs_lower_the_score_nearby_but_not_the_certificate():
    # Scores compare only under one band, and this ε keeps a gap open under the narrowest.
    acqf = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D, epsilon=0.002)
    best = acqf.propose()
    nearby = best + 0.02 * (0.5 - best).sign()
    waiting = qEpsilonPAL(
        acqf.model,
        UNIT_2D,
        epsilon=0.002,
        X_pending=best,
        X_baseline=X,
        sampler=SobolQMCNormalSampler(torch.Size([8])),
        prune_baseline=True,
    )
    assert waiting(nearby) < acqf(nearby) and (waiting.propose() - best).norm() > 0.05
    assert torch.equal(waiting.result.certified_epsilon, acqf.result.certified_epsilon)
    assert torch.equal(acqf.result.X, certify(acqf.model, UNIT_2D, epsilon=0.002).X)


def test_objective_constraints_and_ref_point_steer_the_optimiser():
    outputs = torch.cat([X[:, :1] - 0.5, -two_bowls(X)], dim=-1)
    objective = WeightedMCMultiOutputObjective(double([-1, -1]), outcomes=[1, 2])
    options = {"epsilon": 0.02, "objective": objective}
    torch.manual_seed(0)
    left = qEpsilonPAL(
        smooth_model(X, outputs), UNIT_2D, constraints=[lambda Y: Y[..., 0]], **options
    )
    right = qEpsilonPAL(smooth_model(X, outputs), UNIT_2D, ref_point=[-9, -0.03], **options)
    assert optimize_acqf(left, UNIT_2D, q=3, sequential=True, **SEARCH)[0][:, 0].max() < 0.56
    assert optimize_acqf(right, UNIT_2D, q=3, sequential=True, **SEARCH)[0].sum(-1).min() > 1


@pytest.mark.parametrize("method", ["paths", "posterior", "paper"])
@pytest.mark.parametrize("affine", [False, True])
def test_an_objective_that_is_a_known_formula(affine, method):
    cost = GenericDeterministicModel(lambda X: X.sum(-1, keepdim=True))
    if affine:
        cost = AffineDeterministicModel(torch.ones(2, 1).double(), 0.0)

    def f(X):
        return torch.cat([two_bowls(X)[:, :1], X.sum(-1, keepdim=True)], dim=-1)

    def model(X, Y):
        return ModelList(smooth_model(X, Y[:, :1]), cost)

    depth = 8 if method == "paper" else None
    run = AdaptiveEpsilonPAL(
        UNIT_2D, epsilon=0.15, model=model, method=method, max_depth=depth, seed=0
    )
    while not run.done:
        designs = run.ask(2)
        run.tell(designs, f(designs))
    result = run.result()
    assert result.converged
    assert_promise(f(result.X), f(grid(2)), 0.15)
    if method == "posterior":
        torch.testing.assert_close(result.lower[:, 1], result.X.sum(-1))
        assert any("No bound" in caveat for caveat in result.caveats) != affine
        acqf = qEpsilonPAL(run.model, UNIT_2D, epsilon=0.2)
        assert acqf.result.converged and optimize_acqf(acqf, UNIT_2D, q=2, **SEARCH)[1].isfinite()


@pytest.mark.parametrize("options", [{}, {"method": "paper", "max_depth": 9}])
def test_a_large_batch_comes_back_in_any_order_or_never(options):
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.01, noise_std=0.01, seed=0, **options)
    run.tell(X, two_bowls(X))
    before = run.result().certified_epsilon
    batch = torch.cat([run.ask(100), run.ask(3)])
    assert len(batch.unique(dim=0)) == 103
    assert torch.equal(run.result().certified_epsilon, before)
    run.tell(batch[50:].flip(0), two_bowls(batch[50:].flip(0)))
    run.tell(batch[:1].round(decimals=4), [[math.nan, math.nan]])
    run.withdraw(batch[1:40])
    assert torch.equal(run.pending, batch[40:50])
    with pytest.raises(InputError, match="only pending"):
        run.withdraw(batch[39:41])
    assert len(run.pending) == 10 and (run.result().certified_epsilon < before).all()
