"""Fidelities and earlier campaigns: the model of them, and runs that use them."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import UNIT_1D, UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls

from botorch_epal import (
    AdaptiveEpsilonPAL,
    Choice,
    Integer,
    Real,
    certify,
    find_pareto_set,
    fit_model,
    qEpsilonPAL,
)
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.exceptions import CheckpointError, EpalWarning, InputError, ModelCheckWarning

UNIT_3D = UNIT_1D.repeat(1, 3)
SPACE = {"x": Real(0, 1), "y": Real(0, 1)}
GOAL = {"maximize": {"a": True, "b": True}, "epsilon": 0.05, "noise_std": 0, "seed": 0}
AFFINE = AffineFidelityCostModel({2: 0.9}, 0.1)


def wavy(X):
    return two_bowls(X[:, :2]) + 0.1 * (7 * X[:, :2]).sin()


def with_fidelity(X):
    return wavy(X) * (2 - X[:, 2:]) + (1 - X[:, 2:]) * (1 + 0.05 * X[:, :1])


def by_name(x, y, **_):
    return dict(zip("ab", wavy(double([[x, y]]))[0].tolist(), strict=True))


def table(X, Y):
    return pd.DataFrame(torch.cat([X, Y], dim=-1).numpy(), columns=[*"xyab"])


def mixed_model(kind, is_pool):
    """Results at three levels, and an earlier campaign."""
    rows = torch.cat(
        [torch.cat([points(14, 2), torch.full((14, 1), s)], -1) for s in (0.0, 0.5, 1.0)]
    )
    X, old = rows[[*range(9), *range(18, 24), *range(28, 35)]], rows[28:40].flip(0)
    Y = with_fidelity(X)
    Y[3, 0] = Y[-1, 1] = math.nan
    space = {"choices": rows} if is_pool else {"bounds": UNIT_3D}
    sources = {"target_fidelities": {2: 1.0}, "earlier": [(old, 5 * wavy(old) + old[:, :1])]}
    return fit_model(X, Y, model=kind, noise_std=0.01, **space, **sources), rows


@pytest.mark.parametrize("is_pool", [False, True])
@pytest.mark.parametrize("kind", ["independent", "multitask"])
def test_the_posterior_is_that_of_the_stated_prior(kind, is_pool):
    """Against the documented covariance, written out pair by pair."""
    model, rows = mixed_model(kind, is_pool)
    process, Z = model.surrogate.processes[0], rows[[12, 26, 27, 40, 41]]
    prior, parts, sources = (
        process.prior,
        process.prior.discrepancy,
        process.prior.discrepancy.sources,
    )
    X = torch.cat([process.X, Z])
    task = torch.cat([process.task, torch.zeros(len(Z)).long()])
    campaign = torch.cat([process.campaign, torch.zeros(len(Z)).long()])
    knots = [0.0, 0.5, 1.0] if is_pool else [0.0, 1 / 3, 2 / 3, 1.0]
    hats = double(np.array([np.interp(X[:, 2], knots, row) for row in np.eye(len(knots))[:-1]]).T)
    weights = torch.cat([hats, (campaign == 1).double()[:, None]], dim=-1)
    scaled = weights * double([1 - s for s in knots[:-1]] + [1.0])
    gain = (scaled @ parts.log_gain[0]).exp()
    a, t, w = (
        gain * (1 + scaled @ parts.loading[0]),
        gain * (scaled @ parts.smooth[0]),
        gain * (scaled @ parts.rough[0]),
    )
    alike = (-parts.rate[0] * (X[:, 2, None] - X[:, 2]).square()).exp() * (
        campaign[:, None] == campaign
    )
    B, designs = prior.task_covariance[0][task][:, task], sources.at_target(X)
    K = B * prior.kernel.against(designs)(designs)[0]
    if is_pool:
        K += prior.nugget[0][task] * (designs[:, None] == designs).all(-1) * (task[:, None] == task)
    is_same = (X[:, None] == X).all(-1) & (campaign[:, None] == campaign)
    K = (a.outer(a) + t.outer(t) * alike) * K + B * (
        100 * weights @ weights.T + w.outer(w) * is_same
    )
    seen, new = (~process.y[0].isnan()).nonzero()[:, 0], slice(len(process.X), None)
    solved = torch.linalg.solve(K[seen][:, seen] + process.y_variance[0, seen].diag(), K[seen, new])
    mean, covariance = (
        prior.mean[0, 0] + process.centred[0, seen] @ solved,
        K[new, new] - K[new][:, seen] @ solved,
    )
    close = {"rtol": 1e-4, "atol": 1e-7}
    torch.testing.assert_close(process.predict(Z)[0][:, 0], mean, **close)
    torch.testing.assert_close(process.predict(Z)[1][:, 0] ** 2, covariance.diag(), **close)
    torch.testing.assert_close(process.covariance(Z)[0], covariance, **close)
    torch.testing.assert_close(process.joint(Z)[1][:5, :5], covariance, **close)
    assert model.posterior(Z.expand(3, 5, 3)).mean.shape == (3, 16, 5, 2)

    at_target = rows[-7:]
    draw = PathDraw(32, 128, 256, at_target, np.random.default_rng(0))
    paths = process.paths(draw)(at_target).permute(2, 1, 0, 3).flatten(2)
    mean, std = process.predict(at_target)
    assert ((paths.mean(-1) - mean).abs() < 0.15 * std).all()
    assert ((paths.std(-1) / std).log().abs() < 0.25).all()


def test_a_run_with_a_fidelity_is_cheaper_and_all_about_the_target():
    options = {"epsilon": 0.03, "noise_std": 0, "seed": 0}
    plain = find_pareto_set(wavy, UNIT_2D, **options)
    result = find_pareto_set(
        with_fidelity, UNIT_3D, target_fidelities={2: 1}, fidelity_cost=AFFINE, **options
    )
    assert result.converged and result.cost < plain.cost == plain.num_evals
    assert result.cost == pytest.approx(float(AFFINE(result.train_X).sum()))
    assert (result.X[:, 2] == 1).all() and (result.measured_front().x2 == 1).all()
    assert_promise(wavy(result.X), wavy(grid(2)), 0.03)
    assert result.trust.loc["x2=0"].min() > 0.7 and "Trust in x2=0:" in repr(result)


@pytest.mark.parametrize(
    ("entry", "target", "cost"),
    [
        (["rig", "simulator"], "rig", {"simulator": 0.1, "rig": 1}),
        (Integer(10, 100, step=30), 100, lambda design: design["level"] / 100),
        (Integer(1, 1000, log=True), 1000, {10: 0.05, 100: 0.2}),
    ],
)
def test_named_fidelities_are_legal_saved_and_confirmed(entry, target, cost, tmp_path):
    def f(x, y, level):
        return {key: value + (level != target) for key, value in by_name(x, y).items()}

    options = GOAL | {
        "epsilon": 0.15,
        "target_fidelities": {"level": target},
        "fidelity_cost": cost,
    }
    path = tmp_path / "run.npz"
    result = find_pareto_set(
        f, SPACE | {"level": entry}, confirm=True, checkpoint=path, q=2, **options
    )
    trials, frame = result.trials(), result.to_frame()
    assert result.converged and (frame.level == target).all() and (trials.level != target).any()
    assert len(
        frame.merge(trials[trials.level == target].drop_duplicates(["x", "y"]), on=["x", "y"])
    ) == len(frame)
    assert set(trials.level) <= ({10, 40, 70, 100} if callable(cost) else {*cost, target})
    if callable(cost):
        with pytest.raises(CheckpointError, match="fidelity_cost"):
            AdaptiveEpsilonPAL.load(path)
    run = AdaptiveEpsilonPAL.load(path, fidelity_cost=cost if callable(cost) else None)
    run.update(epsilon=0.1)
    assert run.trials().cost.sum() == pytest.approx(result.cost)


def test_a_misleading_level_is_dropped():
    rng, rows = np.random.default_rng(0), grid(2, 12)
    choices = torch.cat([torch.cat([rows, torch.full((144, 1), s)], -1) for s in (0.0, 1.0)])

    def f(X):
        return wavy(X.where(X[:, 2:] == 1, double(rng.random(X.shape))))

    prices = {"target_fidelities": {2: 1}, "fidelity_cost": {0: 0.1}}
    result = find_pareto_set(f, choices=choices, epsilon=0.02, noise_std=0, seed=0, **prices)
    # A handful of cheap results may agree with one output by chance.
    assert result.converged and result.trust.mean(axis=None) < 0.6
    assert (result.train_X[:, 2] == 0).sum() * 0.1 < 0.25 * result.cost
    assert_promise(wavy(result.X), wavy(rows), 0.02)


def test_cheap_results_alone_prove_nothing():
    X = torch.cat([points(60, 2), torch.full((60, 1), 0.9)], -1)
    prices = {"target_fidelities": {2: 1.0}, "fidelity_cost": AFFINE}
    model = fit_model(X, with_fidelity(X), UNIT_3D, noise_std=0, **prices)
    acqf = qEpsilonPAL(model, UNIT_3D, epsilon=10.0, **prices)
    assert not acqf.done and not acqf.result.evaluated.any() and acqf.result.measured_front().empty
    assert acqf.propose()[0, 2] == 1 == optimize_acqf(acqf, UNIT_3D, 1, 4, 64)[0][0, 2]


@pytest.mark.parametrize("kind", ["botorch", "fit_model"])
def test_in_a_loop_the_price_decides_the_fidelity(kind):
    X = points(16, 3)
    X[:, 2] = double([0, 1] * 8)
    Y, target = wavy(X) + 0.02 * X[:, 2:], {2: 1.0}
    if kind == "botorch":
        torch.manual_seed(0)
        model = SingleTaskMultiFidelityGP(X, Y, torch.full_like(Y, 1e-6), data_fidelities=[2])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        model = fit_model(X, Y, UNIT_3D, noise_std=0, target_fidelities=target)
    chosen, X_scored = [], grid(3, 6).unsqueeze(1)
    for slope in (0.97, 0.0):
        utility = InverseCostWeightedUtility(AffineFidelityCostModel({2: slope}, 1 - slope))
        acqf = qEpsilonPAL(
            model, UNIT_3D, epsilon=0.01, target_fidelities=target, cost_aware_utility=utility
        )
        chosen.append([X_scored[acqf(X_scored).argmax(), 0, 2], acqf.propose()[0, 2]])
        assert optimize_acqf(acqf, UNIT_3D, 1, 2, 16, {"maxiter": 10})[1].isfinite()
    assert max(chosen[0]) < 0.5 and min(chosen[1]) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target_fidelities": {"x": 2}}, r"target_fidelities\['x'\] must be one value"),
        ({"target_fidelities": {"level": "rigg"}}, "unknown level 'rigg'"),
        ({"target_fidelities": {"z": 1}}, "unknown input 'z'"),
        ({"target_fidelities": {"x": 1}, "fixed_features": {"x": 1}}, "fixed"),
        ({"fidelity_cost": {0: 1}}, "needs target_fidelities"),
        ({"target_fidelities": {"x": 1}, "fidelity_cost": {0.1: -1}}, "not negative"),
        ({"target_fidelities": {"x": 1}, "fidelity_cost": {3: 1}}, "can't take"),
        ({"target_fidelities": {"x": 1}, "fidelity_cost": lambda x: x["x"] - 0.5}, "not negative"),
        ({"target_fidelities": {"level": "rig"}, "fidelity_cost": {"rig": 1}}, "lacks.*model"),
        ({"earlier": [pd.DataFrame({"p": [1, 2], "a": [1, 2]})]}, "shares no inputs"),
        ({"earlier": [pd.DataFrame({"x": [0, 1], "y": 0, "level": "rig", "A": 1})]}, "outputs"),
        (
            {"earlier": [pd.DataFrame({"x": [0, 1], "y": 0, "level": "rig", "a": [1, "n/a"]})]},
            "n/a",
        ),
        ({"earlier": "old.csv"}, "old.csv, which can't be read"),
    ],
)
def test_bad_sources_are_refused_before_any_evaluation(options, cause):
    with pytest.raises(InputError, match=cause):
        find_pareto_set(pytest.fail, SPACE | {"level": ["model", "rig"]}, **GOAL | options)


def test_an_earlier_campaign_teaches_in_any_units_and_never_counts():
    old, X, fresh = points(50, 2, seed=1), points(8, 2), points(64, 2, seed=2)
    Y = wavy(old)

    def error(earlier):
        model = fit_model(X, wavy(X), UNIT_2D, noise_std=0, earlier=earlier)
        assert len(model.train_X) == 8
        return (model.posterior(fresh.unsqueeze(1)).mixture_mean[:, 0] - wavy(fresh)).abs().mean(0)

    alone, plain = error(None), error([(old, Y)])
    assert (plain < 0.5 * alone).all() and (error((old, (Y / 2).exp())) < 0.7 * alone).all()
    assert (error([(old, 1.8 * Y + 32)]) < 0.5 * alone).all()
    assert (error([(old, -Y)]) < 0.7 * alone).all() and (
        error([(old, Y.roll(7, 0))]) < 2 * alone
    ).all()


def test_the_result_says_how_far_each_campaign_was_trusted(tmp_path):
    old = 1.2 * points(40, 2, seed=1) - 0.1
    related, shuffled = (
        table(old, 3 * wavy(old)).drop(columns="b"),
        table(old, wavy(old).roll(9, 0)),
    )
    path, earlier = tmp_path / "run.npz", [related, shuffled]
    result = find_pareto_set(by_name, SPACE, earlier=earlier, checkpoint=path, q=2, **GOAL)
    assert result.converged and result.num_evals == len(result.trials()) == result.cost
    assert_promise(wavy(result.X), wavy(grid(2)), 0.05)
    trust = result.trust
    assert (
        trust.a["earlier[0]"] > 0.6
        and math.isnan(trust.b["earlier[0]"])
        and trust.iloc[1].max() < 0.4
    )
    pd.testing.assert_frame_equal(AdaptiveEpsilonPAL.load(path).result().trust, trust)


def test_earlier_trials_may_have_other_levels_states_and_inputs():
    space = SPACE | {"kind": Choice(["u", "v"])}
    before = AdaptiveEpsilonPAL(space | {"kind": ["u", "w"]}, **GOAL)
    batch = before.ask(14)[:12]
    before.tell(batch.join(pd.DataFrame([by_name(**row) for row in batch.to_dict("records")])))
    before.remove(trials=[0])
    run = AdaptiveEpsilonPAL(space, **GOAL)
    run.update(earlier=[before.trials()])
    run.update(bounds={"kind": ["v", "u", "w"]})
    assert len(run._run.settings.campaigns(2)[0]) == 11 and run.trials().empty
    with pytest.warns(EpalWarning, match=r"lacks the inputs \['kind'\]"):
        run.update(earlier=before.trials().drop(columns="kind"))


def test_a_model_with_a_fidelity_is_not_certified_as_if_that_were_a_design():
    X, target = points(12, 2), {"target_fidelities": {1: 1.0}}
    X[:6, 1] = 1
    model = fit_model(X, wavy(X), UNIT_2D, **target)
    with pytest.raises(InputError, match=r"inputs \[1\] as fidelities"):
        certify(model, UNIT_2D)
    assert (certify(model, UNIT_2D, **target).X[:, 1] == 1).all()


def test_earlier_needs_the_default_model_and_the_same_outputs():
    X = points(8, 2)
    with pytest.raises(InputError, match="Pass it to fit_model"):
        certify(smooth_model(X, wavy(X)), UNIT_2D, earlier=[(X, wavy(X))])
    with pytest.raises(InputError, match="your own model"):
        AdaptiveEpsilonPAL(UNIT_2D, model=smooth_model, earlier=[(X, wavy(X))])
    with pytest.raises(InputError, match="column of NaN"):
        fit_model(X, wavy(X), UNIT_2D, earlier=[(X, wavy(X)[:, :1])])


@pytest.mark.parametrize("change", [None, "shifted", "reshaped"])
def test_a_note_that_splits_the_results_points_to_earlier(change):
    X, run = points(40, 2), AdaptiveEpsilonPAL(SPACE, **GOAL | {"noise_std": None})
    old = {None: wavy(X), "shifted": wavy(X) + 0.3, "reshaped": wavy(1 - X)}[change][:20]
    run.tell(table(X[:20], old).assign(substrate="old"))
    run.tell(table(X[20:], wavy(X[20:])).assign(substrate="new", day=range(20)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        run.ask()
    found = [str(w.message) for w in caught if w.category is ModelCheckWarning]
    assert len(found) == (change is not None)
    assert all("'substrate'" in text and "as earlier" in text for text in found)
