"""Few rows, no useless ones, measured ones, and trade-off preferences."""

import pytest
import torch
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

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, metrics, qEpsilonPAL
from botorch_epal.exceptions import InputError

METHODS = pytest.mark.parametrize("method", ["paths", "posterior"])
OPTIONS = {"epsilon": 0.03, "noise_std": 0.003, "seed": 0}
EVERYTHING = two_bowls(grid(2))


@METHODS
def test_shorter_lists_have_their_own_true_certificates(method):
    result = find_pareto_set(noisy(two_bowls, 0.003), UNIT_2D, method=method, **OPTIONS)
    short, lists = result.shortlist(), [result.shortlist(n) for n in (1, 3, 8)]
    assert (short.certified_epsilon <= 0.03).all() and short.shortlist() is short
    # By paths, eight seeds give 9 to 15 designs.
    assert len(short.X) <= (20 if method == "paths" else 40) < len(result.X)
    assert [len(rows.X) for rows in lists] == [1, 3, 8]
    sizes = [float(rows.certified_epsilon[0]) for rows in lists]
    assert sizes == sorted(sizes, reverse=True)
    for rows in [short, *lists]:
        assert_promise(two_bowls(rows.X), EVERYTHING, rows.certified_epsilon)
    # The best single row is the middle of the front, which is 0.125 from either end.
    assert metrics.epsilon_indicator(two_bowls(lists[0].X), EVERYTHING, 0.125) < 1.2
    with pytest.raises(InputError, match="n must be"):
        result.shortlist(0)


@METHODS
def test_a_problem_with_one_answer_returns_no_row_far_behind_it(method):
    options = OPTIONS | {"epsilon": 0.02, "maximize": False, "method": method}
    result = find_pareto_set(noisy(torch.reciprocal, 0.003), UNIT_2D + 1, **options)
    assert result.converged and (1 / result.X - 0.5).max() < 0.04


@METHODS
@pytest.mark.parametrize("q", [1, 3])
def test_confirm_returns_only_measured_designs(method, q):
    run = AdaptiveEpsilonPAL(UNIT_2D, confirm=True, method=method, **OPTIONS)
    run = AdaptiveEpsilonPAL.load(run.state_dict())
    result = run_steps(run, noisy(two_bowls, 0.003), 70, q).result()
    assert result.converged and (result.X[:, None] == result.train_X).all(-1).any(-1).all()
    assert_promise(two_bowls(result.X), EVERYTHING, 0.03)


def test_confirm_on_a_fitted_model_is_no_better_than_its_data():
    X = points(30, 2)
    model = smooth_model(X, two_bowls(X), lengthscale=1.0)
    result = certify(model, UNIT_2D, epsilon=0.02, confirm=True, method="paths")
    assert result.evaluated.all() and not result.converged
    assert_promise(two_bowls(result.X), EVERYTHING, result.certified_epsilon)


def test_an_ordering_cone_keeps_only_the_trade_offs_that_it_allows():
    # A unit of the first is worth between 1 and 3 of the second.
    weights = double([[1, 3], [1, 1]])
    result = find_pareto_set(
        two_bowls, UNIT_2D, objective=lambda Y: Y @ weights, epsilon=0.01, noise_std=0, seed=0
    )
    assert result.converged and not result.caveats
    assert_promise(two_bowls(result.X) @ weights, EVERYTHING @ weights, 0.01)
    # The two weightings peak at 0.45 and at 0.325, where the whole front runs from 0.2 to 0.7.
    assert result.X.mean(-1).min() > 0.3 and result.X.mean(-1).max() < 0.48


@METHODS
def test_once_the_certificate_holds_proposals_fill_the_measured_front(method):
    X = grid(2, 6)
    assert metrics.epsilon_indicator(two_bowls(X), EVERYTHING, 0.035) > 1.5
    for _ in range(5):
        acqf = qEpsilonPAL(smooth_model(X, two_bowls(X)), UNIT_2D, epsilon=0.2, method=method)
        assert (acqf.result.certified_epsilon <= 0.2).all()
        # A grid holds few probes, so only an audit may hold up the stop.
        assert acqf.result.converged != any("unaudited" in text for text in acqf.result.caveats)
        X = torch.cat([X, acqf.propose(3)])
    assert acqf.result.converged
    assert metrics.epsilon_indicator(two_bowls(X), EVERYTHING, 0.035) < 1
