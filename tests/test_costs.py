"""Outputs with costs of their own: what is measured, what is paid, and what is claimed."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.models import ModelListGP
from botorch.models.cost import FixedCostModel
from botorch.optim import optimize_acqf
from helpers import UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, Real, find_pareto_set, fit_model, plotting, qEpsilonPAL
from botorch_epal.engine.methods.prices import MeasurementLog, Prices
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.fidelities import Fidelities
from botorch_epal.exceptions import EpalWarning, InputError

SPACE = {"x": Real(0, 1), "y": Real(0, 1)}
GOAL = {"maximize": {"quick": True, "slow": True}, "epsilon": 0.05, "noise_std": 0, "seed": 0}
COSTS = {"quick": 1, "slow": 10}


def quick(x, y):
    return -((x - 0.2) ** 2) - (y - 0.2) ** 2


def slow(x, y):
    return -((x - 0.7) ** 2) - (y - 0.7) ** 2


def lab(**options):
    return AdaptiveEpsilonPAL(SPACE, costs=COSTS, **GOAL | options)


def measured(run, batch):
    results = pd.DataFrame({"quick": quick(batch.x, batch.y), "slow": slow(batch.x, batch.y)})
    return batch.join(results.where(run.evaluation_mask(batch)))


class Counted:
    def __init__(self, column):
        self.column, self.calls = column, 0

    def __call__(self, X):
        self.calls += len(X)
        return two_bowls(X)[:, self.column]


@pytest.mark.parametrize("options", [{}, {"q": 3}, {"method": "posterior"}, {"confirm": True}])
def test_a_run_calls_only_what_it_pays_for_and_stops_truly(options):
    f = [Counted(0), Counted(1)]
    result = find_pareto_set(f, UNIT_2D, costs=[1, 10], epsilon=0.1, noise_std=0, seed=0, **options)
    assert result.converged and f[1].calls < result.num_evals
    assert result.cost == f[0].calls + 10 * f[1].calls == result.trials().cost.sum()
    assert result.history_cost[-1] == result.cost and f"a cost of {result.cost:g}" in repr(result)
    assert_promise(two_bowls(result.X), two_bowls(grid(2)), 0.1)
    has = [
        (result.X[:, None] == result.train_X[~y.isnan()]).all(-1).any(-1) for y in result.train_Y.T
    ]
    assert torch.equal(result.evaluated, has[0] & has[1])
    assert result.evaluated.all() or not options.get("confirm")
    assert result.measured_front()[["y0", "y1"]].notna().all(axis=None)


@pytest.mark.parametrize("q", [1, 3])
def test_max_cost_is_never_passed_and_a_checkpoint_counts_towards_it(q, tmp_path):
    options = GOAL | {"epsilon": 1e-3, "costs": COSTS, "checkpoint": tmp_path / "run.npz", "q": q}
    f = {"slow": slow, "quick": lambda x, y: {"quick": quick(x, y), "who": "me"}}
    with ThreadPoolExecutor(2) as pool:
        first = find_pareto_set(f, SPACE, max_cost=70, executor=pool, **options)
    later = find_pareto_set(f, SPACE, max_cost=95, **options)
    assert 59 < first.cost <= 70 and 84 < later.cost <= 95 and later.status == "max_evals"
    pd.testing.assert_frame_equal(later.trials()[: first.num_evals], first.trials())
    assert "max_cost" in repr(later) and later.forecast_cost.median > 0
    assert plotting.plot_history(later).get_xlabel() == "cost"


def test_an_error_in_one_function_loses_nothing_of_the_other(tmp_path):
    def broken(x, y):
        raise OSError("the instrument is off")

    calls, options = [], GOAL | {"costs": COSTS, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(OSError, match="instrument") as raised:
        find_pareto_set({"quick": quick, "slow": broken}, SPACE, **options)
    run = raised.value.optimizer
    assert run.trials().quick.notna().all() and list(run.trials().state) == ["pending"]
    assert run.evaluation_mask(run.pending).to_numpy().tolist() == [[False, True]]
    f = {"quick": lambda x, y: calls.append(x), "slow": slow}
    result = find_pareto_set(f, SPACE, max_evals=1, **options)
    assert not calls and result.cost == 11 and list(result.trials().state) == ["done"]


def test_a_group_is_measured_together_and_a_constraint_apart():
    f = {("quick", "slow"): lambda x, y: (quick(x, y), slow(x, y)), "load": lambda x, y: x + y}
    limit = {"constraints": [lambda Y: Y["load"] - 1], "constraint_tolerance": 0.05}
    result = find_pareto_set(f, SPACE, costs={("quick", "slow"): 10, "load": 1}, **GOAL, **limit)
    trials, everything = result.trials(), grid(2)
    assert result.converged and trials.quick.isna().equals(trials.slow.isna())
    assert trials.quick.isna().any() and result.X.sum(-1).max() <= 1.05
    rivals = two_bowls(everything[everything.sum(-1) <= 1])
    assert ((rivals[:, None] - two_bowls(result.X)).amax(-1).amin(-1) <= 0.05).all()


def test_one_function_pays_for_all_outputs():
    with pytest.warns(EpalWarning, match="f is one function"):
        result = find_pareto_set(two_bowls, UNIT_2D, costs=[1, 10], max_evals=8, seed=0)
    assert result.cost == 88 and result.train_Y.isfinite().all()


def test_an_assay_that_is_skipped_on_purpose_is_no_failure():
    choices = pd.DataFrame(grid(2, 12).numpy(), columns=["x", "y"])
    run = AdaptiveEpsilonPAL(choices=choices, costs=COSTS, **GOAL | {"epsilon": 0.002})
    for _, some in choices.sample(40, random_state=0).groupby(np.arange(40) // 4):
        run.tell(
            some.assign(quick=quick(some.x, some.y), slow=slow(some.x, some.y).where(some.x < 0.5))
        )
        run.withdraw(run.ask())
    result = run.result()
    assert not result.cells.failed.any() and not any("failed" in c for c in result.caveats)
    assert result.cost == 40 + 10 * run.trials().slow.notna().sum()


def test_an_output_that_was_asked_for_can_fail():
    run = lab()
    batch = run.ask(2)
    with pytest.warns(EpalWarning, match="count as failed"):
        run.tell(batch.assign(quick=[1.0, math.nan], slow=math.nan))
    assert list(run.trials().state) == ["done", "failed"] and run.result().cost == 22


def test_pending_work_is_per_output(tmp_path):
    run = lab()
    batch = run.ask(3)
    run.tell(batch.assign(quick=quick(batch.x, batch.y)))
    run.save(tmp_path / "run.npz")
    run = AdaptiveEpsilonPAL.load(tmp_path / "run.npz")
    assert run.pending.equals(batch) and run.result().cost == 3
    mask = run.evaluation_mask(batch[::-1])
    assert list(mask.index) == [2, 1, 0] and mask.slow.all() and not mask.quick.any()
    run.withdraw(batch[:1])
    run.tell(batch[1:2].assign(slow=5.0))
    run.tell(batch[2:].assign(quick=quick(batch.x, batch.y), slow=6.0))
    trials = run.trials()
    assert run.pending.empty and list(trials.cost) == [1, 11, 11] and trials.quick.notna().all()
    assert list(trials.asked) == ["quick", "quick, slow", "quick, slow"]


@pytest.mark.parametrize("dear", ["slow", "slow, %", "quick, again"])
def test_trials_told_to_a_new_run_keep_what_they_were_asked_for(dear):
    options = GOAL | {"maximize": {"quick": True, dear: True}, "costs": {"quick": 1, dear: 10}}
    run, copy = (AdaptiveEpsilonPAL(SPACE, **options) for _ in range(2))
    run.tell(pd.DataFrame({"x": [0.1], "y": 0.5, "quick": 1.0, dear: math.nan}))
    run.tell(pd.DataFrame({"x": [0.2], "y": 0.5, "quick": math.nan, dear: 2.0}))
    run.tell(run.ask(1).assign(**{"quick": 3.0, dear: math.nan}))  # the dear one failed
    copy.tell(run.trials())
    assert list(copy.trials().asked) == ["quick", dear, f"quick, {dear}"]
    assert list(copy.trials().cost) == [1, 10, 11]


def test_without_prices_the_advice_names_max_cost():
    result = find_pareto_set(two_bowls, UNIT_2D, epsilon=0.05, max_cost=3, seed=0)
    assert result.num_evals == 3 and "max_cost" in str(result)


def test_a_sheet_told_again_and_again_counts_each_measurement_once():
    choices = pd.DataFrame(grid(2, 7).numpy(), columns=["x", "y"])
    run = AdaptiveEpsilonPAL(choices=choices, costs=COSTS, confirm=True, **GOAL)
    sheet = choices.assign(quick=quick(choices.x, choices.y), slow=math.nan)
    run.tell(sheet)
    with warnings.catch_warnings(action="ignore", category=EpalWarning):
        for step in range(4):
            batch = run.ask(3)
            if step:
                assert not run.evaluation_mask(batch).quick.any()
            run.tell(sheet)
            assert run.pending.equals(batch)
            sheet.loc[batch.index, "slow"] = slow(batch.x, batch.y)
            for _ in range(2):
                run.tell(sheet.sample(frac=1, random_state=step))
            assert run.pending.empty
            assert run.result().cost == len(choices) + 10 * sheet.slow.notna().sum()


def test_a_misspelt_output_is_not_taken_for_one_that_is_still_to_come():
    run = lab()
    with pytest.raises(InputError, match="no column 'slow'.*'Slow'"):
        run.tell(run.ask().assign(quick=1.0, Slow=2.0))


@pytest.mark.parametrize("seed", range(20))
def test_complete_results_agree_with_a_loop(seed):
    rng = np.random.default_rng(seed)
    X = double(np.column_stack([rng.integers(4, size=40), rng.random(40) < 0.8]))
    groups = torch.tensor([[True, True, False], [False, False, True]])
    asked = torch.tensor([[1, 1, 0], [0, 0, 1], [1, 1, 1]]).bool()[rng.integers(3, size=40)]
    Y = double(rng.random((40, 3))).masked_fill(
        ~asked | torch.tensor(rng.random((40, 3)) < 0.1), math.nan
    )
    fidelities = Fidelities(Box(double([[0, 0], [3, 1]])), {1: 1.0}, {1: [0.0, 1.0]})
    prices = Prices(groups, double([1, 2]), fidelities)
    found, rows = MeasurementLog(
        prices, Observations(X, Y, 0 * Y), asked, groups[:, 0] | True
    ).complete
    expected, latest, counts = {}, torch.full((4, 3), math.nan).double(), torch.zeros(4, 3)
    for row, ((design, level), y, own) in enumerate(zip(X.long(), Y, asked, strict=True)):
        if level and y.isnan().all():
            expected[row] = y
        elif level:
            before, latest[design, own] = counts[design].min(), y[own]
            counts[design] += own
            if counts[design].min() > before:
                expected[row] = latest[design].clone()
    assert rows.tolist() == list(expected)
    torch.testing.assert_close(found.Y, torch.stack(list(expected.values())), equal_nan=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"costs": {"quick": -1, "slow": 1}}, r"costs\['quick'\].*not negative"),
        ({"costs": {"quick": math.nan, "slow": 1}}, "finite"),
        ({"costs": {"quick": 1, "slwo": 1}}, "unknown output 'slwo'.*'slow'"),
        ({"costs": {"quick": 1}}, r"lacks \['slow'\]"),
        ({"costs": {"quick": 1, ("quick", "slow"): 1}}, "more than once"),
        ({"costs": [0, 0]}, "above 0"),
        ({"costs": [1, 2, 3]}, "an entry for each"),
        ({"costs": COSTS, "method": "paper"}, "paper"),
        ({"costs": COSTS, "max_cost": -1}, "max_cost"),
        ({"costs": {("quick", "slow"): 1}}, "keys of costs"),
        ({}, "need costs"),
    ],
)
def test_bad_costs_are_refused_before_any_evaluation(options, cause):
    with pytest.raises(InputError, match=cause):
        find_pareto_set({"quick": pytest.fail, "slow": pytest.fail}, SPACE, **GOAL | options)


def test_costs_survive_an_update_and_can_come_late():
    run = AdaptiveEpsilonPAL(SPACE, **GOAL)
    run.tell(measured(run, run.ask(6)))
    waiting = run.ask()
    run.update(costs=COSTS)
    run.update(epsilon=0.01)
    assert run.result().cost == 66 and run.evaluation_mask(waiting).all(axis=None)
    run.update(costs=None)
    assert run.result().cost == 6


def uneven_model(n_first, n_second):
    designs = [points(n, 2) for n in (n_first, n_second)]
    return ModelListGP(
        *(smooth_model(X, two_bowls(X), lengthscale=0.4).models[j] for j, X in enumerate(designs))
    )


@pytest.mark.parametrize("known", [0, 1])
@pytest.mark.parametrize("kind", ["list", "fit_model"])
def test_in_a_loop_the_output_in_doubt_is_measured(known, kind):
    model = uneven_model(*[(128, 4), (4, 128)][known])
    if kind == "fit_model":
        Y = two_bowls(X := points(32, 2))
        Y[4:, 1 - known] = math.nan
        model = fit_model(X, Y, UNIT_2D, noise_std=0)
    utility = InverseCostWeightedUtility(FixedCostModel(double([1, 1])))
    for prices in ({"costs": [1, 1]}, {"cost_aware_utility": utility}):
        acqf = qEpsilonPAL(model, UNIT_2D, epsilon=0.03, **prices)
        for X in (optimize_acqf(acqf, UNIT_2D, 2, 2, 32, sequential=True)[0], acqf.propose(2)):
            assert acqf.evaluation_mask(X)[0].tolist() == [known == 1, known == 0]


def test_masks_are_scored_per_cost_and_pending_ones_per_output():
    model, X = uneven_model(6, 6), points(16, 2, seed=1).unsqueeze(1)
    first, second = torch.eye(2).bool().split(1)

    def score(**options):
        return qEpsilonPAL(model, UNIT_2D, epsilon=0.03, **options)(X) / 0.01

    cheap, dear = (score(costs=c, X_evaluation_mask=first) for c in ([1, 9], [5, 5]))
    torch.testing.assert_close(cheap - dear, torch.full_like(cheap, math.log(5)))
    best, free = X[cheap.argmax()], score(X_evaluation_mask=first)
    drops = [
        (free - score(X_evaluation_mask=first, X_pending=best, X_pending_evaluation_mask=mask))[
            cheap.argmax()
        ]
        for mask in (first, second)
    ]
    assert drops[0] > 3 and drops[1] < 0.1
    acqf = qEpsilonPAL(model, UNIT_2D, epsilon=0.03, costs=[1, 1])
    acqf.X_evaluation_mask = first
    torch.testing.assert_close(acqf(X) / 0.01, free)
    assert acqf.evaluation_mask(X[:3, 0]).tolist() == [[True, False]] * 3
    with pytest.raises(InputError, match="n x 2"):
        acqf.X_evaluation_mask = torch.ones(1, 3).bool()


def test_trials_carry_over_with_what_each_was_asked_for(tmp_path):
    run, other = lab(), lab()
    batch = run.ask(8)
    run.tell(measured(run, batch[:3]))
    run.tell(batch[3:4].assign(quick=0.0))
    run.tell(batch.loc[[5]].assign(quick=math.nan, state="failed"))
    run.trials().to_csv(tmp_path / "trials.csv")
    other.tell(pd.read_csv(tmp_path / "trials.csv"))
    pd.testing.assert_frame_equal(other.trials(), run.trials())
    assert other.evaluation_mask(other.pending).equals(run.evaluation_mask(run.pending))
    assert other.result().cost == run.result().cost == 35


def test_a_withdrawn_trial_pays_only_for_what_is_told_after_all():
    run = lab()
    run.withdraw(batch := run.ask())
    run.tell(batch.assign(quick=1.0, slow=math.nan))
    assert list(run.trials().asked) == ["quick"] and run.result().cost == 1
