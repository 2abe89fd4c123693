"""Equalities, curves and fixed inputs, given to us or to BoTorch's optimiser alone."""

import warnings

import pytest
import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize_acqf
from helpers import UNIT_1D, UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, metrics, qEpsilonPAL
from botorch_epal.exceptions import CheckpointError, InputError

EXACT = {"epsilon": 0.03, "noise_std": 0, "seed": 0}
DISC = [(lambda x: 0.5 - x.square().sum(), True)]
CASES = {
    "equality": (
        {"equality_constraints": [([0, 1], [1, -2], 0)]},
        lambda X: -(X @ double([1, -2])).abs(),
    ),
    "curve": ({"nonlinear_inequality_constraints": DISC}, lambda X: 0.5 - X.square().sum(-1)),
    "fixed": ({"fixed_features": {1: 0.9}}, lambda X: -(X[:, 1] - 0.9).abs()),
}


@pytest.mark.parametrize("method", ["paths", "posterior", "paper"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:The model fails its checks")
def test_the_promise_covers_the_legal_designs(case, method):
    (options, slack), X = CASES[case], points(25, 2)
    options = options | EXACT | {"method": method}
    if method == "paper":
        options |= {"epsilon": 0.15, "max_depth": 9, "model": smooth_model}
    legal = two_bowls(grid(2)[slack(grid(2)) > -1e-9])
    results = [find_pareto_set(two_bowls, UNIT_2D, **options)]
    assert slack(results[0].train_X).min() > -1e-9
    if method == "posterior":
        del options["noise_std"]
        results.append(certify(smooth_model(X, two_bowls(X), 1e-3, 1.0), UNIT_2D, **options))
        assert any("no probe met" in c for c in results[1].caveats) == (case == "curve")
    for result in results:
        assert result.converged and slack(result.X).min() > -1e-9
        assert_promise(two_bowls(result.X), legal, options["epsilon"])


def test_several_equalities_leave_designs_spread_over_their_intersection():
    rules = [([0, 1, 2, 3, 4], [1] * 5, 1), ([0, 1], [1, -2], 0.1)]
    run = AdaptiveEpsilonPAL(UNIT_1D.repeat(1, 5), equality_constraints=rules, **EXACT)
    run.tell(X := run.ask(32), two_bowls(X))
    X = torch.cat([X, run.result().X])
    assert (X.sum(-1) - 1).abs().max() < 1e-9 and (X[:, 0] - 2 * X[:, 1] - 0.1).abs().max() < 1e-9
    assert X.min() >= 0 and (X[:32].std(0) > 0.03).all() and torch.pdist(X[:32]).min() > 1e-3


def test_curves_cut_a_pool_and_need_not_be_written_in_torch():
    curve = [lambda x: 1.0 if float(x[0]) < 0.5 else -1.0]
    run = AdaptiveEpsilonPAL(choices=grid(2, 5), nonlinear_inequality_constraints=curve)
    assert len(X := run.ask(25)) == 10 and X[:, 0].max() < 0.5
    with pytest.raises(CheckpointError, match="nonlinear_inequality_constraints"):
        AdaptiveEpsilonPAL.load(run.state_dict())
    loaded = AdaptiveEpsilonPAL.load(run.state_dict(), nonlinear_inequality_constraints=curve)
    assert torch.equal(loaded.pending, X)


def test_results_at_other_values_of_a_fixed_input_teach_the_model():
    X = points(30, 2) * double([1, 1000])
    run = AdaptiveEpsilonPAL([[0, 0], [1, 1000]], fixed_features={1: 500}, **EXACT)
    run.tell(X, two_bowls(X / double([1, 1000])))
    result = AdaptiveEpsilonPAL.load(run.state_dict()).result()
    assert (result.X[:, 1] == 500).all() and (result.certified_epsilon < 0.03).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equality_constraints": [([0, 1], [1, 1], 3)]}, "no design"),
        ({"equality_constraints": [([0, 5], [1, 1], 1)]}, "equality_constraints must name"),
        ({"fixed_features": {0: 2}}, r"fixed_features\[0\] must be"),
        ({"fixed_features": {2: 0}}, "inputs from 0 to 1"),
        ({"nonlinear_inequality_constraints": [(sum, False)]}, "optimize_acqf alone"),
        ({"nonlinear_inequality_constraints": [lambda x: x[0] - 2]}, "none of the designs"),
        ({"nonlinear_inequality_constraints": [lambda x: x[0] > 0.5]}, "not True or False"),
        ({"nonlinear_inequality_constraints": [lambda x: x]}, "one design"),
    ],
)
def test_bad_constraints_on_inputs(options, message):
    with pytest.raises(InputError, match=message):
        AdaptiveEpsilonPAL(UNIT_2D, **options)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("case", ["sum", "fixed"])
def test_proposals_stay_distinct_and_useful_under_what_only_the_optimiser_knows(case, q):
    torch.manual_seed(0)
    X, quick = points(6, 2) / 2, {"n_burnin": 100, "n_thinning": 2}
    if case == "sum":
        rule = {"inequality_constraints": [(torch.arange(2), -double([1, 1]), -1.0)]}
        legal = grid(2)[grid(2).sum(-1) <= 1]
    else:
        rule, legal = {"fixed_features": {1: 0.9}}, grid(2)[90::101]
        X[:, 1] = 0.9
    for _ in range(12 // q):
        acqf = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D, epsilon=0.03)
        X = torch.cat(
            [X, optimize_acqf(acqf, UNIT_2D, q, 2, 64, quick, sequential=True, **rule)[0]]
        )
    assert torch.pdist(X[6:]).min() > 5e-3
    assert metrics.epsilon_indicator(two_bowls(X), two_bowls(legal), 0.04) < 1


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_the_optimiser_of_botorchs_tutorials_never_fails(method):
    torch.manual_seed(0)
    X, options = points(6, 2), {"batch_limit": 5, "maxiter": 200}
    goal = {"objective": lambda Y: Y[..., :2], "constraints": [lambda Y: Y[..., 2]]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(5):
            model = smooth_model(X, torch.cat([two_bowls(X), X[:, :1] - 0.6], dim=-1))
            acqf = qEpsilonPAL(
                model, UNIT_2D, epsilon=0.02, ref_point=[-1, -1], method=method, **goal
            )
            X = torch.cat([X, optimize_acqf(acqf, UNIT_2D, 4, 10, 64, options, sequential=True)[0]])
    assert not [w for w in caught if issubclass(w.category, OptimizationWarning | RuntimeWarning)]
