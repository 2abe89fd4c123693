"""What programs written against a release may rely on. There is a fixture for each."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import UNIT_2D, assert_promise, grid, points, smooth_model, two_bowls
from test_names import LAB, measured, recipes, train

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Integer,
    Real,
    Status,
    certify,
    find_pareto_set,
    fit_model,
    qEpsilonPAL,
)

FIXTURES = Path(__file__).parent / "fixtures"
OPTIONS = {
    "epsilon": 0.1,
    "delta": 0.1,
    "method": "posterior",
    "max_depth": 12,
    "max_cells": 500,
    "maximize": True,
    "ref_point": [-2, -2],
    "objective": lambda Y: Y,
    "constraints": [lambda Y: Y[..., 0] - 1],
    "constraint_tolerance": 0.1,
    "inequality_constraints": [([0], [1], 0)],
    "choices": None,
    "discrete_dims": {0: [0, 0.5, 1]},
    "cat_dims": None,
    "seed": 1,
    "confirm": False,
    "log_dims": None,
    "fixed_features": {0: 0.5},
    "equality_constraints": [([0], [1], 0.5)],
    "nonlinear_inequality_constraints": [(lambda x: 2 - x.sum(), True)],
}


def test_released_options_work_in_all_four_ways_in():
    X = points(12, 2)
    model = smooth_model(X, two_bowls(X))
    results = [
        find_pareto_set(two_bowls, UNIT_2D, max_evals=8, **OPTIONS),
        AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS).result(),
        certify(model, UNIT_2D, **OPTIONS),
        qEpsilonPAL(model, UNIT_2D, **OPTIONS).result,
    ]
    assert [result.delta for result in results] == [0.1] * 4


@pytest.mark.parametrize("q", [1, 4])
def test_a_program_written_for_the_release(q, tmp_path):
    optimizer = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.03, noise_std=0, seed=0)
    while not optimizer.done:
        X = optimizer.ask(q=q)
        optimizer.tell(X, two_bowls(X))
    optimizer.save(tmp_path / "run.npz")
    result = AdaptiveEpsilonPAL.load(tmp_path / "run.npz").result()
    assert result.status == Status.converged == "converged" and result.caveats == ()
    assert torch.equal(result.history[-1], result.certified_epsilon)
    for rows in (result, result.shortlist()):
        assert rows.Y.shape == rows.lower.shape == rows.upper.shape == (len(rows.X), 2)
        # The certificate itself may break one time in twenty. ε leaves it room.
        assert (rows.certified_epsilon <= rows.epsilon).all()
        assert_promise(two_bowls(rows.X), two_bowls(grid(2)), rows.epsilon)
    assert qEpsilonPAL(optimizer.model, UNIT_2D, epsilon=0.03).propose(q=4).shape == (4, 2)
    assert certify(optimizer.model, UNIT_2D, epsilon=0.03).converged
    early = AdaptiveEpsilonPAL(UNIT_2D).result()
    assert early.caveats and all(isinstance(caveat, str) for caveat in early.caveats)


@pytest.mark.parametrize("method", ["paths", "posterior", "paper"])
def test_a_named_program_written_for_the_release(method):
    def f(x, n, kind):
        return {"gain": x + n - (kind == "b"), "cost": x + 2 * n, "log": "text"}

    space = {"x": Real(0, 1, False), "n": Integer(1, 3), "kind": ["a", "b"]}
    curve = [(lambda x: torch.sqrt(x["n"] + 1.0) - x["x"], True)]
    options = {"maximize": {"gain": True, "cost": False}, "epsilon": 1.5, "method": method}
    run = AdaptiveEpsilonPAL(
        space, nonlinear_inequality_constraints=curve, confirm=method != "paper", seed=0, **options
    )
    for _ in range(3):
        batch = run.ask(4)
        run.tell(batch, pd.DataFrame([f(**row) for row in batch.to_dict("records")]))
    before = run.result().train_X
    run.remove([0, -1])
    result = run.result()
    assert torch.equal(result.train_X, before[1:-1]) and len(result.shortlist(1).X) == 1
    assert list(result.to_frame())[:5] == [*space, "gain", "cost"]
    assert method == "paper" or result.evaluated.all()


def test_a_named_checkpoint_of_version_3_opens_whole():
    path = FIXTURES / "version_3_named.npz"
    run = AdaptiveEpsilonPAL.load(path)
    trials = run.trials()
    assert trials.state.tolist() == ["done"] * 11 + ["failed"] + ["pending"] * 2 + ["removed"]
    assert run.pending.index.tolist() == [12, 13] and len(run.result().history) >= 1
    for row in trials[trials.state.isin(["done", "removed"])].itertuples():
        assert train(row.rate, row.depth, row.optimiser)["accuracy"] == row.accuracy
    run.update(bounds={"optimiser": ["lion", "adam", "sgd"]})
    pd.testing.assert_frame_equal(AdaptiveEpsilonPAL.load(run.state_dict()).trials(), trials)
    assert run.result().to_frame().depth.between(2, 8).all()


def test_a_lab_and_a_box_of_version_3_go_on_in_their_files(tmp_path, recwarn):
    path = Path(shutil.copy(FIXTURES / "version_3_lab.npz", tmp_path))
    lab = AdaptiveEpsilonPAL.load(path)
    assert lab.pending.index.tolist() == ["R06", "R14"]
    done = lab.trials().query("state == 'done'")
    assert done["yield"].tolist() == measured(recipes().loc[done.choice])["yield"].tolist()
    lab.tell(measured(lab.pending))
    lab.save(path)
    resumed = find_pareto_set(print, choices=recipes(), **LAB, checkpoint=path, max_evals=0)
    assert resumed.num_evals == 11
    path = shutil.copy(FIXTURES / "version_3_box.npz", tmp_path)
    result = find_pareto_set(two_bowls, UNIT_2D, epsilon=0.03, noise_std=0, checkpoint=path)
    assert result.converged and not list(tmp_path.glob("*kept*")) and not recwarn


def test_a_checkpoint_and_a_model_of_version_4_open_whole():
    run = AdaptiveEpsilonPAL.load(FIXTURES / "version_4_named.npz")
    trials = run.trials()
    assert trials.state.tolist() == ["removed", *["done"] * 10, "failed", "withdrawn", "pending"]
    for row in trials[:11].itertuples():
        assert train(row.rate, row.depth, row.optimiser)["accuracy"] == row.accuracy
    assert run.result().history_evals.tolist() == [11] and len(run.ask(2)) == 2

    saved, X = torch.load(FIXTURES / "version_4_models.pt", weights_only=True), points(12, 2)
    model = fit_model(X, X, UNIT_2D)
    model.load_state_dict(saved["fit_model"])
    mean = model.posterior(points(3, 2, seed=1)).mixture_mean
    torch.testing.assert_close(mean, saved["mean"], rtol=0, atol=0.02)
    best = model.best_fit()
    best.load_state_dict(saved["best_fit"])
    torch.testing.assert_close(
        best.posterior(points(3, 2, seed=1)).mean, saved["best_mean"], rtol=0, atol=1e-4
    )


def test_a_version_5_file_keeps_its_prices_and_what_is_awaited():
    run = AdaptiveEpsilonPAL.load(FIXTURES / "version_5_priced.npz")
    assert list(run.trials().cost) == [11] * 5 + [2.75] * 2 and run.result().cost == 47.75
    assert run.evaluation_mask(run.pending).to_numpy().tolist() == [[False, True], [True, True]]
    run.tell(run.pending.assign(quick=[None, 0.1], slow=[0.2, 0.3]))
    assert list(run.result().trust.index) == ["size=small", "earlier[0]"]
