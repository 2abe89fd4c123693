"""The returned designs follow from ε, and a result far from a stop takes few paths."""

import io
import warnings

import numpy as np
import pytest
import torch
from helpers import UNIT_1D, UNIT_2D, assert_promise, double, grid, noisy, points, two_bowls
from scipy import stats

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set, metrics
from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.paths import budget
from botorch_epal.engine.methods.paths.errors import largest_leads
from botorch_epal.engine.methods.paths.final import FinalCheck
from botorch_epal.engine.utils import progress
from botorch_epal.exceptions import EpalWarning


def parabola(X):
    return torch.cat([X, 1 - X**2], dim=-1)


def plane(X):
    """Every design is on the front."""
    return torch.cat([X, X.shape[-1] - X.sum(-1, keepdim=True)], dim=-1)


@pytest.mark.parametrize(
    ("f", "space", "epsilon"),
    [
        (parabola, {"bounds": UNIT_1D}, 0.004),
        (parabola, {"choices": grid(1, 1500)}, 0.003),
        (plane, {"bounds": UNIT_2D}, None),
    ],
)
def test_a_long_front_is_proved_as_soon_as_it_is_known(f, space, epsilon):
    result = find_pareto_set(f, **space, epsilon=epsilon, noise_std=0, max_evals=30, seed=0)
    assert result.converged and result.num_evals <= 15 and len(result.X) > 256
    everything = f(space.get("choices", points(20_000, result.X.shape[-1], seed=1)))
    assert_promise(f(result.X), everything, result.certified_epsilon * 1.1)
    assert "takes more designs than are shown" in repr(result)


def test_a_long_shortlist_keeps_the_promise():
    result = find_pareto_set(parabola, UNIT_1D, epsilon=0.01, noise_std=0, seed=1)
    short = result.shortlist()
    assert 45 < len(short.X) < 0.8 * len(result.X) and (short.certified_epsilon <= 0.01).all()
    assert_promise(parabola(short.X), parabola(grid(1, 5000)), short.certified_epsilon * 1.05)


def test_a_front_that_is_too_large_says_so_at_once_and_ends_once_it_is_known():
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.005, noise_std=0, seed=0)
    run.tell(X := run.ask(8), plane(X))
    with pytest.warns(EpalWarning, match="too large to be proved.*2,000 designs.*State prefer"):
        X = run.ask()
    assert "no number of evaluations will prove" in repr(run.result())
    with warnings.catch_warnings(action="error", category=EpalWarning):
        while len(X) and run.result().num_evals < 30:
            run.tell(X, plane(X))
            X = run.ask()
    result = run.result()
    assert result.status == "max_designs" and not result.converged
    missed = metrics.epsilon_indicator(plane(result.X), plane(grid(2)), result.certified_epsilon)
    assert 0.7 < missed < 1.1
    run.update(prefer="balanced")
    assert not any("too large" in caveat for caveat in run.result().caveats)
    assert result.pick().chance > 0.9


def test_a_front_that_just_outgrows_the_limit_is_filled_and_then_given_up(monkeypatch):
    monkeypatch.setitem(vars(EFFORT), "max_designs", 175)
    result = find_pareto_set(parabola, UNIT_1D, epsilon=0.004, noise_std=0, seed=0, max_evals=40)
    assert result.status == "max_designs" and 165 < len(result.X) < 200
    assert any("too large" in caveat for caveat in result.caveats)


@pytest.mark.parametrize("m", [2, 3])
def test_leads_in_a_long_list_equal_brute_force(m):
    rng = np.random.default_rng(m)
    front = 20 * rng.dirichlet(np.ones(m), size=600).T[..., None]
    rows, to_beat = double(front + 0.2 * rng.normal(size=(m, 600, 12))), double([0.0, 0.6] * 6)
    exact = (rows[:, :, None] - rows[:, None]).amin(0).amax((0, 1))
    lead, leader, beaten = largest_leads(rows, to_beat)
    torch.testing.assert_close(lead.maximum(to_beat), exact.maximum(to_beat), atol=1e-4, rtol=0)
    own = (rows[:, leader, range(12)] - rows[:, beaten, range(12)]).amin(0)
    torch.testing.assert_close(own[::2], exact[::2], atol=1e-4, rtol=0)
    assert (exact[::2] > 0.1).all()


@pytest.mark.parametrize("delta", [0.005, 0.05, 0.5])
def test_the_fewer_paths_of_one_look_fit_in_delta(delta):
    count, risk = budget.num_light_paths(delta), (1 - TRUST.looks_share) * delta
    rank = budget.rank_for_share(count, delta, 1.0)
    assert rank > 2 and risk + stats.binom.cdf(rank - 1, count, risk) <= delta


@pytest.mark.parametrize("n", [12, 210])
def test_a_light_certificate_is_near_a_full_one_and_holds_on_its_paths(n):
    run = AdaptiveEpsilonPAL([[0.0] * 3, [1.0] * 3], epsilon=0.003, seed=0)
    run.tell(X := points(n, 3), noisy(two_bowls, 0.03)(X))
    light = run._run.analysis.certificate.final
    with torch.no_grad():
        full = FinalCheck(light.listing, is_light=False).sampler.full(light.X, stream=1)
        errors = full.challenges.error
    assert len(light.sample.challenges) < len(errors) / 3
    assert 0.75 < light.sample.gap / full.gap < 1.6
    assert (errors > light.sample.gap).double().mean() < 0.05


def test_very_many_results_are_searched_from_the_best_of_them(monkeypatch):
    def told():
        options = {"objective": lambda Y: Y[..., :2], "constraints": [lambda Y: Y[..., 2]]}
        run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.05, noise_std=0, seed=0, **options)
        run.tell(X, torch.cat([two_bowls(X), X[:, :1] - 0.5], dim=-1))
        points = run._run.analysis.certificate.candidates
        return points.X[points.measured]

    X = points(120, 2)
    assert len(told()) == 120
    monkeypatch.setitem(vars(EFFORT), "many_results", 50)
    monkeypatch.setitem(vars(EFFORT), "searched_results", 20)
    kept, feasible = told(), X[X[:, 0] < 0.499]
    assert 20 <= len(kept) < 50
    lead = two_bowls(feasible)[:, None] - two_bowls(kept[kept[:, 0] <= 0.5])
    assert lead.amax(-1).amin(-1).max() < 1e-4


def test_long_work_shows_its_stages_and_short_work_nothing(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)

    def shown(quiet_seconds, seed):
        monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
        run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.01)
        run.tell(X := points(11, 2, seed), two_bowls(X))
        run.result()
        return terminal.getvalue()

    assert shown(1e6, 41) == ""
    assert "Fitting the model" in shown(0, 42)
