"""The printout claims nothing that is false, and nothing twice."""

import io
import math
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.test_functions import BraninCurrin
from helpers import UNIT_1D, UNIT_2D, double, grid, noisy, points, smooth_model, two_bowls
from test_verdict import has_caveat

from botorch_epal import AdaptiveEpsilonPAL, Real, certify, find_pareto_set, fit_model, metrics
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.verdict.drift import find_drift
from botorch_epal.engine.verdict.forecast import forecast
from botorch_epal.result import printed
from botorch_epal.results.outlook import outlook_of
from botorch_epal.results.words import as_percent, each

LINE = {"x": Real(0, 1)}
GOAL = {"maximize": {"u": True, "v": True}, "noise_std": 0, "seed": 0}


def told(X, Y, **options):
    run = AdaptiveEpsilonPAL(UNIT_1D.repeat(1, X.shape[-1]), **options)
    run.tell(X, Y)
    return run.result()


def test_no_design_is_feasible_where_its_constraint_was_never_read():
    x = np.linspace(0, 1, 21)
    run = AdaptiveEpsilonPAL(LINE, **GOAL, constraints=[lambda Y: Y["g"] - 2])
    run.tell({"x": x, "u": x, "v": 1 - x * x, "g": np.where(x < 0.61, x, math.nan)})
    frame = (result := run.result()).to_frame()
    assert not frame.feasible[frame.x > 0.63].any() and frame.feasible[frame.x < 0.55].all()
    assert has_caveat(result, "results of 'g' are missing")


@pytest.mark.parametrize("confirm", [False, True])
def test_a_design_is_measured_only_once_it_has_every_output(confirm):
    X = grid(1, 11)
    Y = two_bowls(X)
    Y[[3, 5], 0] = math.nan
    second = two_bowls(X[5:6]) * double([1, math.nan])
    result = told(
        torch.cat([X, X[5:6]]), torch.cat([Y, second]), epsilon=0.2, noise_std=0, confirm=confirm
    )
    measured = result.X[result.evaluated, 0].tolist()
    assert float(X[3]) not in measured and float(X[5]) in measured and float(X[4]) in measured
    assert result.evaluated.all() or not confirm


def test_before_there_is_a_model_an_output_with_no_result_is_named():
    run = AdaptiveEpsilonPAL({"x": Real(0, 1)}, maximize={"u": True, "v": True}, seed=0)
    for x in (0.1, 0.3, 0.5, 0.7, 0.9):
        run.tell({"x": x, "u": x, "v": None})
    assert run.result().evaluated.tolist() == [False]
    assert "no result of 'v' yet" in repr(run.result())
    run.tell({"x": 0.2, "u": 0.2, "v": 1.0})
    assert run.result().to_frame().set_index("x").measured.to_dict() == {0.9: False, 0.2: True}
    assert "no result of" not in repr(run.result())


def test_a_large_epsilon_is_printed_without_an_exponent():
    assert each("uvw", [51.62, 12345.0, 0.012345], [True, False, False]) == (
        "5160% in u, 12300 in v and 0.0123 in w"
    )


def test_a_certificate_of_nothing_has_no_sign():
    choices = grid(1, 9)
    run = AdaptiveEpsilonPAL(choices=choices, epsilon=0.01, noise_std=0, confirm=True)
    run.tell(choices, torch.cat([choices, choices], dim=-1))
    result = run.result()
    assert not result.certified_epsilon.signbit().any() and " -0," not in repr(result)


@pytest.mark.parametrize(("n", "epsilon"), [(8, 0.002), (10, 0.03)])
def test_the_printed_chance_and_certificate_are_the_tables(n, epsilon):
    X = points(n, 2)
    result = told(X, two_bowls(X), epsilon=epsilon, noise_std=0)
    table, text = printed(result), repr(result)
    rows = [line for line in text.splitlines() if re.match(r"  [A-Z]+ +[\d.]+ ", line)]
    assert len(rows) == len(table.X) <= (12 if n == 8 else 40) < len(result.X)
    assert f"the shortlist misses nothing that matters is {as_percent(table.chance)}" in text
    sure = re.findall(r"shortlist of \d+ gives up at most (\S+) in y0", text)
    assert sure == [f"{table.certified_epsilon[0]:.3g}"] or n == 8 and not sure
    assert f"probably gives up about {table.likely_epsilon[0]:.3g} in y0" in text


def test_a_shortlist_is_of_measured_designs_where_those_will_do():
    X = torch.cat([points(24, 2), (0.2 + 0.5 * grid(1, 21)).repeat(1, 2) + double([0.03, -0.03])])
    result = told(X, two_bowls(X), epsilon=0.05, noise_std=0)
    assert (
        result.evaluated.double().mean() < 0.4
        and result.shortlist().evaluated.double().mean() > 0.7
    )


def test_under_heavy_noise_there_is_one_forecast_and_an_epsilon_within_reach():
    X, std = points(64, 2), double([15.19, 0.63])
    Y = BraninCurrin(negate=True)(X) + std * double(np.random.default_rng(0).normal(size=(64, 2)))
    result = certify(fit_model(X, Y, UNIT_2D, noise_std=std), UNIT_2D, epsilon=[2, 0.4])
    text = repr(result)
    assert result.forecast.median > 500 and len(re.findall(r"\d more evaluations", text)) == 1
    assert "Stop: a proof is out of reach" in text and "Go on" not in text


@pytest.mark.parametrize(("noise", "is_stated"), [(0.0, False), (0.5, False), (0.5, True)])
def test_noise_is_not_blamed_in_a_run_that_goes_on_to_stop(noise, is_stated):
    problem = instantiate("DTLZ7/3", seed=0)
    std, rng = noise * problem.epsilon, np.random.default_rng(0)
    options = {"epsilon": problem.epsilon, "noise_std": std if is_stated else None, "seed": 0}
    run = AdaptiveEpsilonPAL(problem.bounds, **options)
    for q in (11, 4, 5):
        if not len(X := run.ask(q)):
            break
        run.tell(X, problem.f(X) + std * double(rng.normal(size=(len(X), len(std)))))
        assert not has_caveat(result := run.result(), "Noise") and result.forecast.median < 200


def test_stated_noise_is_blamed_early_and_the_epsilon_within_reach_follows_from_it():
    X, options = points(24, 1), {"epsilon": 0.001, "noise_std": 0.03, "seed": 0}
    run = AdaptiveEpsilonPAL(UNIT_1D, **options)
    run.tell(X, (f := noisy(two_bowls, 0.03))(X))
    reach = float(re.findall(r"within reach is a loss of .* ([\d.]+) in y1", repr(run.result()))[0])
    assert 0.01 < reach < 0.1
    run.update(epsilon=reach)
    while not run.done and len(run.trials()) < 150:
        run.tell(X := run.ask(8), f(X))
    assert run.done


def test_a_certificate_that_has_stalled_is_further_from_a_stop():
    falling, stalled = ({n: 2 * (100 / n) ** power for n in range(10, 100)} for power in (2, 0))
    assert forecast(100, 2.0, stalled).median > 1.2 * forecast(100, 2.0, falling).median > 30
    medians = [forecast(100, gap, {}).median for gap in (0.5, 1, 2, 5, 20, 1e6, math.inf)]
    assert medians == sorted(medians)


@pytest.mark.parametrize(("gap", "power", "stalls"), [(3, 0, True), (3, 1, False), (1.2, 0, False)])
def test_only_a_stall_well_short_of_epsilon_puts_a_stop_out_of_reach(gap, power, stalls):
    X, options = points(40, 2), {"noise_std": 0, "method": "posterior", "seed": 0}
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.01, **options)
    run.tell(X, two_bowls(X))
    analysis = replace(run._run.analysis)
    vars(analysis)["outcome"] = replace(analysis.outcome, gap=gap)
    gaps = {n: gap * (40 / n) ** power for n in range(6, 40)}
    outlook = outlook_of(analysis, Status.running, gaps, list(range(41)), 1.0)
    assert (outlook.evaluations.high == math.inf) == stalls == ((outlook.reachable or 0) > gap)


def test_designs_below_the_reference_point_are_marked_or_not_printed():
    X = points(10, 2)
    model = smooth_model(X, noisy(two_bowls, 0.1)(X), noise_std=0.1)
    for point in ([-0.5, -0.5], [0.5, 0.5]):
        result = certify(model, UNIT_2D, epsilon=0.02, ref_point=point)
        is_above = (double(point) <= printed(result).Y).all(-1)
        assert is_above.all() != ("beats the reference" in repr(result)) and is_above.all() == (
            point[0] < 0
        )


def test_drift_is_named_and_is_the_advice():
    X = points(40, 2)
    X[::4] = 0.5
    Y = noisy(two_bowls, 0.003)(X) - 0.007 * torch.arange(40.0)[:, None] * double([0, 1])
    result = told(X, Y, epsilon=0.02)
    assert has_caveat(result, "drift: output 'y1'") and "Pause: " in repr(result)


def test_replicates_without_drift_are_seldom_blamed():
    rng = np.random.default_rng(0)
    X = double(rng.integers(6, size=(30, 1)))
    alarms = [find_drift(X, X + double(rng.normal(size=(30, 2)))) for _ in range(500)]
    assert sum(alarm is not None for alarm in alarms) <= 5 and find_drift(X, X / 3) is None


@pytest.mark.parametrize("descending", [False, True])
def test_a_table_that_was_sorted_by_a_result_has_no_drift(descending):
    X = points(8, 2).repeat(5, 1)
    Y = noisy(two_bowls, 0.01)(X)
    order = Y[:, 0].argsort(descending=descending)
    assert find_drift(X[order], Y[order]) is None


def test_a_console_without_greek_can_print_a_result(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    goal = GOAL | {"maximize": {"Δu": True, "v": True}, "epsilon": 1e-4, "noise_std": 0.3}
    with pytest.warns(UserWarning, match="Noise"):
        result = find_pareto_set(lambda x: {"Δu": x, "v": 1 - x * x}, LINE, max_evals=12, **goal)
    print(result, flush=True)
    assert b"too large for epsilon" in console.buffer.getvalue()


@pytest.mark.parametrize("seed", range(3))
def test_before_a_stop_a_printed_design_is_measured_or_well_known(seed):
    X = points(12, 3, seed)
    result = told(X, noisy(two_bowls, 0.01, seed)(X), epsilon=0.01, seed=seed)
    shown = printed(result)
    is_narrow = (shown.upper - shown.lower <= 2 * 0.01 + 1e-9).all(-1)
    assert not result.evaluated.all() and (shown.evaluated | is_narrow).all()
    assert "too uncertain to rely on" in repr(result)


@pytest.mark.parametrize("seed", range(3))
def test_the_printed_table_is_as_good_as_the_measured_designs(seed):
    choices = points(300, 4, seed)
    Y = two_bowls(choices) + double(np.random.default_rng(seed).normal(0, 0.05, (300, 2)))
    run = AdaptiveEpsilonPAL(choices=choices, epsilon=0.03, noise_std=0, seed=seed)
    run.tell(choices[:30], Y[:30])
    shown, measured = (
        metrics.epsilon_indicator(own, Y, double([0.03, 0.03]))
        for own in (Y[printed(run.result()).indices], Y[:30])
    )
    assert shown <= measured + 0.4


def test_a_shortlist_of_a_given_length_covers_the_estimates():
    def three_bowls(X):
        return torch.cat([two_bowls(X), -(X - double([0.2, 0.8])).square().sum(-1, True)], -1)

    X = points(14, 2)
    result = certify(smooth_model(X, three_bowls(X)), UNIT_2D, epsilon=0.01, max_cells=2000)
    lead = (result.Y[:, None] - result.Y).amax(-1)  # of each design over each other
    greedy = torch.full_like(lead[0], math.inf)
    for _ in range(12):
        greedy = greedy.minimum(lead[:, greedy.argmax()])
    ours = (result.Y[:, None] - result.shortlist(12).Y).amax(-1).amin(-1)
    assert len(result.X) > 24 and ours.max() <= greedy.max()


def test_constraints_are_named_and_their_outputs_are_predicted():
    def balanced(Y):
        return (Y["ph"] - 7).abs() - 3

    x = np.linspace(0, 1, 11)
    constraints = [
        lambda Y: 2 * (95 - Y["purity"]),
        lambda Y: Y["u"] - 0.5 * Y["ph"] - 4,
        balanced,
        lambda Y: Y["v"] - 1.5,
    ]
    run = AdaptiveEpsilonPAL(LINE, **GOAL, epsilon=0.1, constraints=constraints)
    run.tell({"x": x, "u": x, "v": 1 - x * x, "purity": 99.5 - 6 * x, "ph": 6 + x})
    frame, text = (result := run.result()).to_frame(), repr(result)
    assert re.findall(r"Required: (.*?)\. ", text) == [
        "purity at least 95",
        "u - 0.5 ph at most 4",
        "the constraint balanced on ph",
        "v at most 1.5",
    ]
    margin = float(result.constraint_margin[0]) / 2
    assert f"within {margin:.2g} of that" in text and "Broken by trials 8 to 10." in text
    truth = 99.5 - 6 * frame.x
    assert (frame.purity - truth).abs().max() < 0.02 and (frame.ph - 6 - frame.x).abs().max() < 0.02
    assert truth.between(frame.purity_lower - 1e-3, frame.purity_upper + 1e-3).all()
    short = result.shortlist(2).to_frame()
    assert (short.purity - (99.5 - 6 * short.x)).abs().max() < 0.02 and "v_" not in frame


def test_an_output_is_not_taken_for_the_objective_that_has_its_name():
    X = grid(1, 9)
    Y = torch.cat([X + 5, two_bowls(X)], dim=-1)
    goal = {"objective": lambda Y: Y[..., 1:], "constraints": [lambda Y: Y[..., 0] - 5.6]}
    result = told(X, Y, **goal, epsilon=0.1, noise_std=0)
    frame = result.to_frame()
    assert "Required: output 0 at most 5.6." in repr(result)
    assert (frame["output 0"] - 5 - frame.x0).abs().max() < 0.01 and (frame.y0 <= 0.01).all()


def test_an_answer_that_is_probably_good_enough_says_why_it_goes_on():
    X = grid(1, 7)
    result = told(X, two_bowls(X), epsilon=0.1, noise_std=0)
    assert not result.converged and (printed(result).likely_epsilon < 0.1).all()
    assert "Go on: the answer is probably good enough already, but" in repr(result)


def test_a_recommended_design_is_the_balanced_pick_and_keeps_its_digits():
    run = AdaptiveEpsilonPAL({"x": Real(1000, 1001)}, **GOAL, epsilon=0.1)
    batch = run.ask(8)
    run.tell(batch.assign(u=batch.x - 1000, v=1 - (batch.x - 1000) ** 2))
    (x,) = (result := run.result()).pick().to_frame().x
    assert f"x = {x}\n" in repr(result)
