"""An ε that is a share of the value, in every way in."""

import math

import pandas as pd
import pytest
import torch
from helpers import UNIT_1D, assert_promise, double, grid, smooth_model

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Real,
    certify,
    cli,
    find_pareto_set,
    fit_model,
    qEpsilonPAL,
)
from botorch_epal.benchmarks import Problem
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.tables import read_table
from botorch_epal.exceptions import InputError

GOAL = {"maximize": [True, False], "epsilon": [0.05, "10%"]}
UNIT = double([0.05, math.log(1.1)])


def f(X):
    """A quality, and a latency that spans two decades."""
    return torch.cat([X.sqrt() + 0.03 * (9 * X).sin(), 3 * (4.6 * X).exp()], dim=-1)


def logged(Y):
    return torch.stack([Y[:, 0], -Y[:, 1].log()], dim=-1)


@pytest.mark.parametrize("options", [{}, {"choices": grid(1, 200)}, {"method": "posterior"}])
def test_a_stop_keeps_the_promise_as_a_share_and_prints_the_users_units(options):
    result = find_pareto_set(f, UNIT_1D, **GOAL, noise_std=0, seed=0, **options)
    assert result.converged and result.is_relative.tolist() == [False, True]
    assert (
        result.epsilon.tolist() == [0.05, 0.1]
        and (result.certified_epsilon <= result.epsilon).all()
    )
    for some in (result, result.shortlist()):
        assert_promise(logged(f(some.X)), logged(f(options.get("choices", grid(1)))), UNIT)
    torch.testing.assert_close(result.Y, f(result.X), rtol=0.15, atol=0.2)
    assert ((result.lower <= result.Y) & (result.upper >= result.Y)).all()
    assert "10% in y1 doesn" in repr(result) and torch.equal(
        result.history[-1], result.certified_epsilon
    )


def test_a_share_is_the_logarithms_own_epsilon():
    X = grid(1, 7)
    Y = f(X)
    model = fit_model(X, Y, UNIT_1D, noise_std=0, **GOAL)
    relative = certify(model, UNIT_1D, **GOAL, ref_point=[0.3, 100])
    by_hand = certify(
        model,
        UNIT_1D,
        objective=lambda Y: torch.stack([Y[..., 0], -Y[..., 1].abs().log()], -1),
        epsilon=UNIT,
        ref_point=[0.3, -math.log(100)],
    )
    assert float(relative.certified_epsilon[1].log1p()) == pytest.approx(
        float(by_hand.certified_epsilon[1]), rel=0.4
    )
    assert relative.Y[:, 1].max() < 120


def test_a_model_of_your_own_has_a_score_with_a_gradient():
    X, Z = grid(1, 6), grid(1, 9)[:, None].requires_grad_()
    acqf = qEpsilonPAL(smooth_model(X, f(X), lengthscale=0.2), UNIT_1D, **GOAL)
    assert torch.autograd.grad(acqf(Z).sum(), Z)[0].isfinite().all() and not acqf.done


def test_a_share_survives_a_checkpoint_and_an_update():
    goal = {"maximize": {"a": True, "b": False}, "epsilon": {"a": 0.05, "b": "7.5 %"}}
    run = AdaptiveEpsilonPAL({"x": Real(0, 1)}, **goal, noise_std=0)
    X = grid(1, 6)
    run.tell(pd.DataFrame(torch.cat([X, f(X)], dim=-1).numpy(), columns=[*"xab"]))
    run = AdaptiveEpsilonPAL.load(run.state_dict())
    run.update(epsilon={"a": 0.1})
    result = run.result()
    assert result.epsilon.tolist() == [0.1, 0.075] and result.is_relative.tolist() == [False, True]
    assert run.predict({"x": 0.4}).b[0] == pytest.approx(3 * math.exp(1.84), rel=0.01)
    assert result.measured_front().b.tolist() == f(X)[:, 1].tolist()
    run.tell({"x": 0.5, "a": 1.0, "b": -9.0})
    with pytest.raises(InputError, match="share of 'b'"):
        run.ask()
    run.update(epsilon={"b": 2})
    assert len(run.ask()) == 1 and len(run.trials()) == 8


@pytest.mark.parametrize("zero", [0.0, -0.001])
def test_a_run_goes_on_after_a_result_of_zero(zero):
    goal = {"maximize": {"a": True, "b": False}, "epsilon": {"a": 0.1, "b": "10%"}, "seed": 0}
    run = AdaptiveEpsilonPAL({"x": Real(0, 1)}, **goal)
    run.tell([{"x": x / 7, "a": x / 7, "b": 4.0 * x or zero} for x in range(8)])
    result = run.result()
    assert len(run.ask(2)) == 2 and result.Y.isfinite().all() and result.X.min() < 0.1
    assert any("'b' is 0" in text and "below 0.004" in text for text in result.caveats)


def test_a_minimised_zero_is_printed_without_a_sign():
    run = AdaptiveEpsilonPAL({"x": Real(0, 1)}, maximize={"a": True, "b": False})
    run.tell([{"x": 0.5, "a": 1, "b": 0}, {"x": 0.6, "a": 2, "b": 1}])
    result = run.result()
    assert result.Y[:, 1].tolist() == [0, 1] and not result.Y.signbit().any()


@pytest.mark.parametrize("text", ["5", "-5%", "0%", "five%"])
def test_other_text_is_refused(text):
    with pytest.raises(InputError, match="such as '5%'"):
        AdaptiveEpsilonPAL(UNIT_1D, epsilon=[1, text])


def test_the_benchmark_takes_a_share(tmp_path, capsys):
    X, path = grid(1, 30), tmp_path / "table.csv"
    pd.DataFrame(torch.cat([X, f(X)], dim=-1).numpy(), columns=[*"xab"]).to_csv(path, index=False)
    table = read_table(path, ["a"], ["b"], epsilon={"a": 0.05, "b": "10%"})
    problem = instantiate(
        Problem("p", lambda X: f(X) * double([1, -1]), UNIT_1D, epsilon=GOAL["epsilon"]), 0
    )
    for instance in (table, problem):
        torch.testing.assert_close(instance.epsilon, UNIT)
        torch.testing.assert_close(instance.f(table.choices), logged(f(X)))
    with pytest.raises(SystemExit):
        cli.main(f"bench --table {path} --maximize a --minimize b --epsilon c=5%".split())
    assert "unknown name 'c'" in capsys.readouterr().err
