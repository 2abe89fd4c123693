"""`qEpsilonPAL` in place of qLogNEHVI: its score under noise, its arguments and its objectives."""

import inspect

import pytest
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.monte_carlo import qNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
)
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RQKernel
from helpers import (
    UNIT_2D,
    assert_promise,
    double,
    grid,
    noisy,
    points,
    run_steps,
    smooth_model,
    two_bowls,
)

from botorch_epal import AdaptiveEpsilonPAL, fit_model, qEpsilonPAL
from botorch_epal.acquisition import SCALE
from botorch_epal.exceptions import CheckpointError, InputError

X = points(20, 2)
SEARCH = {"num_restarts": 4, "raw_samples": 128}


def has_warned(caught):
    return any("may be illegal" in str(warning.message) for warning in caught)


def three_outputs(X):
    return torch.cat([two_bowls(X), X[:, :1] - 0.55], dim=-1)


def other_kernel(X, Y, noise):
    kernel = RQKernel(batch_shape=torch.Size([Y.shape[-1]]))
    return SingleTaskGP(X, Y, torch.full_like(Y, noise**2), covar_module=kernel)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make, noise, kind",
    [
        (smooth_model, 0.1, "plain"),
        (smooth_model, 0.001, "plain"),
        (smooth_model, 0.1, "pending"),
        (smooth_model, 0.1, "constrained"),
        (smooth_model, 0.1, "three objectives"),
        (other_kernel, 0.1, "plain"),
    ],
)
def test_the_score_is_botorchs_noisy_expected_hypervolume_improvement(make, noise, kind):
    Y = noisy(two_bowls if kind in ("plain", "pending") else three_outputs, noise)(X)
    goal = {"ref_point": [-0.7] * (3 if kind == "three objectives" else 2)}
    if kind == "pending":
        goal["X_pending"] = double([[0.4, 0.4], [0.55, 0.6]])
    if kind == "constrained":
        goal |= {
            "objective": IdentityMCMultiOutputObjective([0, 1]),
            "constraints": [lambda Y: Y[..., 2]],
        }
    model, designs = make(X, Y, noise), points(40, 2, seed=1).unsqueeze(1)
    sampler = SobolQMCNormalSampler(torch.Size([512]), seed=0)
    theirs = qNoisyExpectedHypervolumeImprovement(model, X_baseline=X, sampler=sampler, **goal)(
        designs
    )
    # One seed's 32 draws are off by up to a third, so several are averaged.
    options = {"epsilon": 0.01, "policy": "hypervolume", **goal}
    scores = [qEpsilonPAL(model, UNIT_2D, seed=seed, **options)(designs) for seed in range(6)]
    ours = (torch.stack(scores) / SCALE).exp().mean(0) * 0.01 ** len(goal["ref_point"])
    assert (ours - theirs).abs().mean() < 0.1 * theirs.max() and ours.sum() == pytest.approx(
        theirs.sum().item(), rel=0.3
    )
    assert theirs[ours.argmax()] > 0.6 * theirs.max()


def test_nothing_is_spent_on_a_certificate_that_is_out_of_reach():
    model, designs = (
        smooth_model(X, noisy(two_bowls, 0.1)(X), 0.1),
        points(9, 2, seed=1).unsqueeze(1),
    )
    for epsilon, is_same in ((0.01, True), (None, True), (0.3, False)):
        scores = (
            qEpsilonPAL(model, UNIT_2D, epsilon=epsilon, policy=x)(designs)
            for x in (None, "hypervolume")
        )
        assert torch.equal(*scores) == is_same


def test_it_takes_and_explains_every_argument_of_qlognehvi():
    model = smooth_model(X, two_bowls(X))
    theirs = inspect.signature(qLogNoisyExpectedHypervolumeImprovement).parameters
    defaults = {name: p.default for name, p in theirs.items() if p.default is not p.empty}
    assert theirs.keys() - defaults.keys() == {"model", "ref_point", "X_baseline"}
    assert qEpsilonPAL(model, UNIT_2D, ref_point=[-1, -1], X_baseline=X, **defaults)(
        X[:1]
    ).isfinite()
    assert all(f"{name}: " in qEpsilonPAL.__doc__ for name in theirs)


def test_the_call_of_qlognehvi_gets_the_right_one():
    model, point = smooth_model(X, two_bowls(X)), [-1.0, -1.0]
    for args, named in (
        ((point, X), {}),
        ((double(point),), {"X_baseline": X}),
        ((), {"ref_point": point, "X_baseline": X}),
    ):
        with pytest.raises(InputError, match=r"qEpsilonPAL\(model, bounds, ref_point=ref_point\)"):
            qEpsilonPAL(model, *args, **named)


PRICES = {
    "affine": lambda Y, X=None: Y - 0.1 * X.sum(-1, keepdim=True),
    "curved": lambda Y, X=None: Y if X is None else Y - 0.3 * X[..., :1].sqrt(),
}


@pytest.mark.parametrize("price", PRICES)
@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_an_objective_gets_the_designs(price, method):
    objective = GenericMCMultiOutputObjective(PRICES[price])
    options = {"epsilon": 0.05, "objective": objective, "method": method, "seed": 0}
    run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, noise_std=0, **options), two_bowls, 40, q=2)

    def truth(X):
        return objective(two_bowls(X), X)

    result = run.result()
    assert result.converged and torch.equal(result.train_Y, two_bowls(result.train_X))
    assert_promise(truth(result.X), truth(grid(2)), 0.05)
    torch.testing.assert_close(result.Y, truth(result.X), rtol=0, atol=0.02)
    torch.testing.assert_close(
        double(run.predict(X)[["y0", "y1"]].values), truth(X), rtol=0, atol=0.05
    )
    assert len(result.measured_front()) and "Goal" in repr(result)
    with pytest.raises(CheckpointError, match="objective"):
        AdaptiveEpsilonPAL.load(run.state_dict())
    assert AdaptiveEpsilonPAL.load(run.state_dict(), objective=objective).done
    for model in (smooth_model(X, two_bowls(X)), fit_model(X, two_bowls(X), UNIT_2D)):
        acqf = qEpsilonPAL(
            model, UNIT_2D, constraints=[lambda Y: Y[..., -1]], max_cells=500, **options
        )
        assert optimize_acqf(acqf, UNIT_2D.clamp_min(0.01), 2, 2, 16, {"maxiter": 5})[1].isfinite()
        torch.testing.assert_close(acqf.result.Y, truth(acqf.result.X), rtol=0, atol=0.03)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    "options, is_legal",
    [
        ({"inequality_constraints": [([0, 1], [-1, -1], -0.8)]}, lambda X: X.sum(-1) <= 0.8),
        (
            {"nonlinear_inequality_constraints": [(lambda x: 0.3 - x @ x, True)]},
            lambda X: X.square().sum(-1) <= 0.3,
        ),
        ({"bounds": 0.4 * UNIT_2D}, lambda X: (X <= 0.4001).all(-1)),
    ],
)
def test_the_score_leads_inside_constraints_that_only_it_was_given(
    options, is_legal, sequential, recwarn
):
    torch.manual_seed(0)
    acqf = qEpsilonPAL(
        smooth_model(X, two_bowls(X)), **{"bounds": UNIT_2D, "epsilon": 0.01} | options
    )
    assert is_legal(optimize_acqf(acqf, UNIT_2D, 4, sequential=sequential, **SEARCH)[0]).all()
    assert not has_warned(recwarn)


SUM_TO_ONE = {"equality_constraints": [(torch.arange(2), double([1, 1]), 1.0)]}


@pytest.mark.parametrize(
    "options",
    [
        SUM_TO_ONE,
        {"discrete_dims": {0: [0, 0.5, 1]}},
        {"choices": X},
        {"nonlinear_inequality_constraints": [(lambda x: 0.7 - float(x.detach().sum()), True)]},
    ],
)
def test_it_warns_where_it_cannot(options, recwarn):
    torch.manual_seed(0)
    acqf = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D, **options)
    optimize_acqf(acqf, UNIT_2D, 1, **SEARCH)
    assert has_warned(recwarn)


def test_it_is_quiet_when_the_optimiser_was_told_too(recwarn):
    acqf = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D, **SUM_TO_ONE)
    assert optimize_acqf(acqf, UNIT_2D, 1, **SEARCH, **SUM_TO_ONE)[0].sum() == pytest.approx(1)
    assert not has_warned(recwarn)


def test_a_loop_with_no_epsilon_turns_to_the_certificate_once_the_front_is_full():
    def is_filling(X):
        return (
            qEpsilonPAL(smooth_model(X, two_bowls(X), 1e-3), UNIT_2D)._analysis.policy.score.gap
            is None
        )

    assert is_filling(X) and not is_filling(torch.cat([X, (0.2 + grid(1, 200) / 2).repeat(1, 2)]))


def test_a_steep_front_gets_designs_that_are_close_together():
    def f(X):
        return torch.cat([(X + 1e-4).log(), -1000 * X], dim=-1)

    designs = torch.cat([grid(1, 4) / 100, grid(1, 5)[1:]])
    formula = GenericDeterministicModel(f, num_outputs=2)
    acqf = qEpsilonPAL(
        formula,
        [[0.0], [1.0]],
        epsilon=0.1,
        ref_point=[-10, -10],
        X_pending=designs,
        policy="hypervolume",
    )
    assert 5e-4 < acqf.propose(1) < 2.5e-3
