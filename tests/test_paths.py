"""`method="paths"`, against BoTorch's own posterior and brute force."""

import math
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.models import ModelList, ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Bilog, Log, Power
from gpytorch.kernels import RQKernel
from helpers import UNIT_1D, UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls
from linear_operator.utils.warnings import NumericalWarning
from scipy import stats

from botorch_epal import AdaptiveEpsilonPAL, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.benchmarks.priors import KnownPrior
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.paths import budget
from botorch_epal.engine.methods.paths.errors import gap_bounds, largest_leads, worst_designs
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.exceptions import EpalWarning, InputError

STUDIES = Path(__file__).parents[1] / "studies"
sharpness = runpy.run_path(str(STUDIES / "sharpness.py"))
calibration = runpy.run_path(str(STUDIES / "calibration.py"))


def assert_paths_match_posterior(model, X):
    """Blocks of paths have features of their own, as in a certificate, so it takes many."""
    surrogate, rng = read_model(model, X), np.random.default_rng(0)
    draws = torch.cat([surrogate.paths(PathDraw(30, 40, 256, X, rng))(X) for _ in range(10)])
    draws = draws.permute(1, 2, 0, 3).flatten(2).flatten(0, 1)
    with torch.no_grad():
        posterior = model.posterior(X)
        mean, covariance = posterior.mean.T.flatten(), posterior.distribution.covariance_matrix
    std = covariance.diag().sqrt()
    assert ((draws.mean(-1) - mean).abs() < 0.06 * std).all()
    assert ((draws.cov() - covariance).abs() < 0.1 * std.outer(std)).all()
    return std


@pytest.mark.parametrize(
    ("nu", "d", "n", "lengthscale", "shrinks_to"),
    [
        (math.inf, 2, 6, 0.3, 1),
        (math.inf, 2, 60, 0.6, 1e-6),
        (math.inf, 6, 150, 6.0, 1e-6),
        (2.5, 2, 60, 4.0, 1e-6),
        (1.5, 1, 60, 2.0, 1e-6),
        (0.5, 1, 60, 9e3, 1e-6),
        (0.5, 3, 20, 0.5, 1),
    ],
)
def test_paths_have_the_posteriors_moments(nu, d, n, lengthscale, shrinks_to):
    X = points(n, d)
    model = KnownPrior((1e4, 1e4), (lengthscale,) * 2, 1e-3, nu)(X, two_bowls(X))
    std = assert_paths_match_posterior(model, torch.cat([X[:2], points(10, d, seed=1)]))
    assert std[2:12].square().median() < 1e4 * shrinks_to


@pytest.mark.parametrize("nu", [math.inf, 2.5])
def test_paths_of_correlated_tasks(nu):
    X, mixing = points(40, 2), double([[30, 0], [-24, 18]])
    model = calibration["CorrelatedPrior"](mixing, 1.0 if nu > 3 else 4.0, nu)(X, two_bowls(X))
    assert assert_paths_match_posterior(model, points(8, 2, seed=1)).min() < 0.03


@pytest.mark.parametrize("method", ["paths", "posterior"])
@pytest.mark.parametrize("kind", ["independent", "multitask"])
@pytest.mark.parametrize("pool", [False, True])
def test_paths_of_the_default_models_with_categories_and_missing_values(pool, kind, method):
    X = torch.cat([points(40, 3), (3 * points(40, 1, seed=1)).floor()], dim=-1)
    Y = two_bowls(X / 2) + 0.3 + 0.02 * points(40, 2, seed=3)
    Y[::3, 1] = math.nan
    space = {"choices": X} if pool else {"bounds": [[0, 0, 0, 0], [1, 1, 1, 2]]}
    run = AdaptiveEpsilonPAL(**space, cat_dims=[3], model=kind, noise_std=0.01, method=method)
    run.tell(X[:30], Y[:30])
    assert_paths_match_posterior(run.model, X[27:37])


@pytest.mark.parametrize(("m", "n"), [(2, 300), (3, 300), (2, 2000), (3, 2000)])
def test_errors_equal_brute_force(m, n):
    rng = np.random.default_rng(m)
    values, rows = double(rng.normal(size=(m + 1, n, 20))), double(rng.normal(size=(m, 40, 20)))
    floor = double([-1.0] + [-math.inf] * (m - 1) + [0.0])
    gap = (values[:m, :, None] - rows[:, None]).amax(0).amin(1)
    gap[(values < floor[:, None, None]).any(0)] = -math.inf
    bound = gap_bounds(values.unflatten(2, (2, 10)), rows.unflatten(2, (2, 10)), floor).flatten(1)
    found, design = worst_designs(values, rows, bound, torch.full((20,), -math.inf).double())
    torch.testing.assert_close(found.clamp_min(0), gap.amax(0).clamp_min(0))
    assert torch.equal(design[found > 0], gap.argmax(0)[found > 0]) and (found > 0).any()
    lead = (rows[:, :, None] - rows[:, None]).amin(0).amax((0, 1))
    torch.testing.assert_close(largest_leads(rows, 0 * lead)[0], lead, atol=1e-5, rtol=0)


@pytest.mark.parametrize("delta", [0.005, 0.05, 0.5])
def test_monte_carlo_error_and_every_look_fit_in_delta(delta):
    count, risk = budget.num_paths(delta), (1 - TRUST.looks_share) * delta
    ranks = np.array([budget.certifying_rank(count, delta, n) for n in range(2000)])
    assert ranks.min() > 5 and risk + stats.binom.cdf(ranks - 1, count, risk).sum() <= delta


@pytest.mark.parametrize("spread", [0.0, 3.0])
def test_members_that_disagree_lower_the_rank(spread):
    """An error is its member's offset plus a normal, so the true rate of breaks is known."""
    rng, rank, rates = np.random.default_rng(0), budget.certifying_rank(1008, 0.05, 40), []
    for _ in range(600):
        errors = torch.tensor(spread * rng.normal(size=(16, 1)) + rng.normal(size=(16, 63)))
        worst, paths = errors.flatten().topk(rank)
        own = budget.rank_among_members(paths[:, None] // 63 == torch.arange(16), 1008, 0.05)
        rates.append(stats.norm.sf(worst[[own - 1, -1]], scale=math.hypot(1, spread)))
    allowing, ignoring = np.mean(rates, axis=0)
    assert 0.015 < allowing < 0.04
    assert allowing / ignoring < 0.9 if spread else allowing / ignoring > 0.98


@pytest.mark.parametrize(("d", "n", "nu"), [(1, 6, 2.5), (1, 15, math.inf), (2, 40, math.inf)])
def test_the_certificate_is_a_little_above_the_exact_quantile(d, n, nu):
    assert 1 <= sharpness["against_exact_draws"](d, n, nu, seed=0, count=1500) <= 1.5


@pytest.mark.parametrize("n", [None, 3])
def test_a_shortlist_is_certified_as_sharply_as_the_whole(n):
    X = points(9, 1)
    model = smooth_model(X, two_bowls(X), noise_std=0.01)
    short = certify(model, UNIT_1D, epsilon=0.04, method="paths").shortlist(n)
    quantile = sharpness["exact_errors"](model, short, grid(1, 300), 1500).quantile(0.95)
    assert len(short.X) < 10 and 1 <= short.certified_epsilon[0] / 0.04 / quantile <= 1.5


def test_more_search_hardly_raises_the_certificate():
    assert sharpness["effort_ratio"](sharpness["told"]("DTLZ2/6", 100, 0), 4) < 1.05


def test_it_is_far_tighter_than_the_band_on_the_same_model():
    """With room to spare, a result would trade its certificate for a shorter list."""
    X = points(60, 5)
    model = smooth_model(X, two_bowls(X), lengthscale=2.0)
    band, paths = (
        certify(model, UNIT_1D.repeat(1, 5), epsilon=0.03, method=method, max_cells=2000)
        for method in ("posterior", "paths")
    )
    assert (3 * paths.certified_epsilon < band.certified_epsilon).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_stop_on_a_function_from_the_prior_is_true(seed):
    run = calibration["run"](seed, True, "paths")
    assert run["stopped"] and run["error"] <= 1


LINE = points(14, 1)
POSITIVE = (3 * two_bowls(LINE)).exp()
NOISY = POSITIVE * (1 + 0.02 * (points(14, 2, seed=1) - 0.5))


def variational():
    members = [SingleTaskVariationalGP(LINE, y, inducing_points=8) for y in NOISY.split(1, -1)]
    for member in members:
        member.posterior(LINE)  # sets the variational distribution up
    return ModelList(*members)


def ensemble():
    return ModelListGP(*(EnsembleMapSaasSingleTaskGP(LINE, y) for y in NOISY.split(1, -1)))


OTHER_MODELS = {
    "Bilog": lambda: SingleTaskGP(LINE, NOISY, outcome_transform=Bilog()),
    "Power": lambda: SingleTaskGP(LINE, NOISY, outcome_transform=Power(1 / 3)),
    "Log": lambda: SingleTaskGP(LINE, NOISY, outcome_transform=Log()),
    "Log and RQ": lambda: SingleTaskGP(
        LINE, NOISY, outcome_transform=Log(), covar_module=RQKernel(batch_shape=torch.Size([2]))
    ),
    "variational": variational,
    "ensemble": ensemble,
    "formula": lambda: ModelList(
        SingleTaskGP(LINE, NOISY[:, :1]), GenericDeterministicModel(lambda X: X.square())
    ),
}


def own_samples(model, X, count):
    members = model.models if isinstance(model, ModelList) else [model]
    # So dense a covariance needs jitter, of which GPyTorch warns.
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=NumericalWarning):
        draws = [member.posterior(X).rsample(torch.Size([count])) for member in members]
    return torch.cat([d.reshape(-1, len(X), d.shape[-1])[:count] for d in draws], dim=-1)


def sampled_errors(Y, R):
    lead = Y[:, :, None] - Y[:, None, :R]
    return lead.amax(-1).amin(-1).amax(-1).maximum(lead.amin(-1).amax((1, 2)) / 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", OTHER_MODELS)
def test_any_model_is_certified_by_its_own_samples(name):
    torch.manual_seed(0)
    model = OTHER_MODELS[name]()
    result = certify(model, UNIT_1D, epsilon=0.05, method="paths")
    Y = own_samples(model, torch.cat([result.X, grid(1, 80)]), 600).float()
    quantile = sampled_errors(Y, len(result.X)).quantile(0.95)
    assert 0.97 * quantile <= result.certified_epsilon[0] <= 1.8 * quantile
    assert not any("finite differences" in caveat for caveat in result.caveats)
    assert qEpsilonPAL(model, UNIT_1D, epsilon=0.05, method="paths").propose(2).shape == (2, 1)


def test_an_objective_that_is_not_monotone_applies_to_the_paths():
    def objective(Y):
        return torch.stack([-(Y[..., 0] + 0.1).abs(), (9 * Y[..., 1]).cos()], dim=-1)

    X = points(5, 1)
    model = smooth_model(X, two_bowls(X), lengthscale=0.4)
    result = certify(model, UNIT_1D, epsilon=0.05, objective=objective, method="paths")
    torch.manual_seed(0)
    Y = objective(own_samples(model, torch.cat([result.X, grid(1, 150)]), 600)).float()
    assert 1 <= result.certified_epsilon[0] / sampled_errors(Y, len(result.X)).quantile(0.95) < 1.8
    assert not any("affine" in caveat for caveat in result.caveats)


def test_the_cells_are_a_partition_that_keeps_the_pareto_set():
    result = find_pareto_set(two_bowls, UNIT_2D, epsilon=0.02, noise_std=0, seed=0)
    cells, size = result.cells, (result.cells.upper - result.cells.lower).prod(-1)
    assert result.converged and size.sum() == pytest.approx(1) and size[cells.discarded].sum() > 0.4
    # At its very ends, the Pareto set gives up several ε in one objective for nothing in the other.
    pareto_set = (0.25 + 0.4 * grid(1)).repeat(1, 2).unsqueeze(1)
    holds = ((cells.lower <= pareto_set) & (pareto_set <= cells.upper)).all(-1)
    assert (holds & cells.pareto).any(-1).all() and not cells.undecided.any()
    assert_promise(two_bowls(result.X), two_bowls(grid(2)), result.certified_epsilon)


def test_a_delta_too_small_for_paths_gets_the_band():
    with pytest.warns(EpalWarning, match="method='posterior' is used"):
        run = AdaptiveEpsilonPAL(UNIT_1D, delta=1e-6)
    assert run._run.settings.method == "posterior"
    with pytest.raises(InputError, match="delta of at least"):
        AdaptiveEpsilonPAL(UNIT_1D, delta=1e-6, method="paths")
